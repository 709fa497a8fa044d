"""Simulated vibration, as of a vehicle or a machine. No public set here has a real ride."""

import numpy as np

from bodyhub_shared.samples import Samples
from tests.support.motion import in_turn, still


def _resonance(hz, peak_hz, damping):
    ratio = hz / peak_hz
    return ratio / np.hypot(1 - ratio**2, 2 * damping * ratio)


# The amplitude at each frequency, given a number from 0 to 1 that varies the vehicle.
SPECTRA = {
    "car": lambda hz, v: _resonance(hz, 1 + v, 0.25) + _resonance(hz, 9 + 4 * v, 0.2) / 2,
    "bus": lambda hz, v: _resonance(hz, 0.9 + 1.2 * v, 0.12),
    "seat": lambda hz, v: _resonance(hz, 3 + 3 * v, 0.2),
    "band": lambda hz, v: 1.0 * ((hz > 0.8 + v) & (hz < 2.3 + 2 * v)),
    "rattle": lambda hz, v: 1.0 * (hz > 3 * v),
    "engine": lambda hz, v: _resonance(hz, 7 + 25 * v, 0.002) + _resonance(hz, 1.5, 0.3),
}
SPECTRA["potholes"] = SPECTRA["car"]


def shaken(minutes, direction, level_g=0.08, spectrum="car", *, rate_hz=25, seed=0, stops=False):
    """A sensor that keeps its posture while it is shaken by `level_g`, over all axes.

    The seed sets the vehicle, the directions of its shaking, the road's roughness and the bends.
    It is made at 100 Hz and sampled with no filter, so fast shaking aliases.
    """
    random, count = np.random.default_rng(seed), round(minutes * 6000)
    hz, time_s = np.fft.rfftfreq(count, 0.01), np.arange(count) / 100

    def noise(amplitude, width):
        white = np.fft.rfft(random.standard_normal((width, count)))
        coloured = np.fft.irfft(white * amplitude, count).T
        return coloured / coloured.std(axis=0)

    up = np.array(direction) / np.linalg.norm(direction)
    ways = np.vstack([up, random.normal(0, random.uniform(0.1, 0.5), (2, 3))])
    shake_g = noise(SPECTRA[spectrum](hz, random.random()), 3) @ ways
    shake_g *= np.exp(random.uniform(0, 0.5) * noise(hz < 0.05, 1))
    if spectrum == "potholes":  # a jolt about every 15 s, which the suspension damps
        jolts = (random.random(count) < 1 / 1500) * random.uniform(2, 8, count)
        ring = np.exp(-3 * time_s[:200]) * np.sin(2 * np.pi * 1.6 * time_s[:200])
        shake_g += np.convolve(jolts, ring)[:count, None] * up
    shake_g *= level_g / np.linalg.norm(shake_g.std(axis=0))
    shake_g += np.cross(up, noise((hz > 0) & (hz < 0.15), 3)) * random.uniform(0, 0.08)
    if stops:  # at the lights, for 30 s in every 2 minutes
        shake_g[time_s % 120 > 90] = 0
    rest = still(minutes, direction, rate_hz=rate_hz, seed=seed)
    picked = (rest.time_us // 10_000).clip(max=count - 1)
    return Samples(rest.time_us, rest.acc_g + shake_g[picked].astype(np.float32))


def parcel(legs, shelf_minutes=25, van_minutes=20, *, tumbled=True, seed=0, **options):
    """A logger in the post: in turn on a shelf, thrown about, and in a van."""
    random, parts = np.random.default_rng(seed), []
    for leg in range(legs):
        way = random.normal(size=3) if tumbled else (0, 0, 1)
        parts += [
            still(shelf_minutes, way, seed=leg),
            still(0.5, way, noise_g=0.3, seed=leg),
            shaken(van_minutes, way, rate_hz=12.5, seed=seed + leg, **options),
        ]
    return in_turn(*parts)
