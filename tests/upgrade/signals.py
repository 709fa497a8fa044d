"""Simulated signals and calorimetry. They use none of bodyhub, so they suit any release."""

from datetime import datetime

import numpy as np

RATE_HZ = 25
# activity: (lean in degrees, steps a second, bounce in g)
_MOTIONS = {
    "lying": (85, 0, 0),
    "sitting": (25, 0, 0),
    "standing": (-10, 0, 0),
    "walking": (-12, 1.8, 0.25),
    "running": (-18, 2.7, 0.7),
}
ROUTINE = ("sitting", "standing", "walking", "running", "walking", "lying")


def at(text):
    return round(datetime.fromisoformat(text).timestamp() * 1_000_000)


def simulate(start, seconds_each, seed):
    """Times in microseconds, acceleration in mg, and labels, for the routine."""
    random, parts = np.random.default_rng(seed), []
    time_s = np.arange(seconds_each * RATE_HZ) / RATE_HZ
    for activity in ROUTINE:
        lean_deg, step_hz, bounce_g = _MOTIONS[activity]
        lean = np.radians(lean_deg + random.uniform(-4, 4) + np.sin(1.6 * time_s))
        phase = 2 * np.pi * step_hz * random.uniform(0.95, 1.05) * time_s
        gravity = np.stack([np.cos(lean), 0 * lean, np.sin(lean)], axis=1)
        gait = np.stack([np.cos(phase), 0.3 * np.cos(phase / 2), 0.6 * np.cos(phase + 2)], axis=1)
        parts.append(gravity + bounce_g * gait + random.normal(0, 0.003, gait.shape))
    acc_mg = np.rint(1000 * np.concatenate(parts)).astype(np.int16)
    time_us = at(start) + np.arange(len(acc_mg)) * (1_000_000 // RATE_HZ)
    return time_us, acc_mg, np.repeat(ROUTINE, len(time_s))


def write_recording(path, start, seconds_each, seed, *, labelled=False):
    time_us, acc_mg, labels = simulate(start, seconds_each, seed)
    times = np.datetime_as_string(time_us.astype("datetime64[us]"), "ms")
    lines = ["time,x,y,z" + ",activity" * labelled]
    for time, (x, y, z), label in zip(times, acc_mg / 1000, labels, strict=True):
        lines.append(f"{time}+00:00,{x:.3f},{y:.3f},{z:.3f}" + f",{label}" * labelled)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(lines) + "\n")
    return path


def write_labelled_people(folder, count=4):
    for number in range(count):
        path = folder / f"P{number}/hip.csv"
        write_recording(path, "2025-01-06T09:00Z", 60, 100 + number, labelled=True)
    rows = "".join(f"P{number},170,{105 + 5 * number}\n" for number in range(count))
    (folder / "people.csv").write_text("person,height_cm,mass_kg\n" + rows)
    return folder


def write_calorimetry(path, people=8):
    random = np.random.default_rng(1)
    stages = {"sitting": 3, "standing": 6, "2 km/h": 55, "4 km/h": 160, "5 km/h": 260, "jog": 480}
    lines = ["person,activity,mass_kg,vo2_ml_min,vco2_ml_min,hip_mad_mg"]
    for person in range(people):
        mass_kg, own = random.uniform(95, 150), random.normal(0, 0.1)
        for stage, typical_mg in stages.items():
            mad_mg = typical_mg * random.uniform(0.8, 1.2)
            kcal = -1.2 + 0.03 * mad_mg - 1e-5 * mad_mg**2 + 0.025 * mass_kg + own
            vo2 = 205 * (kcal + random.normal(0, 0.05))
            lines.append(f"P{person},{stage},{mass_kg:.1f},{vo2:.1f},{0.85 * vo2:.1f},{mad_mg:.1f}")
    path.write_text("\n".join(lines) + "\n")
    return path
