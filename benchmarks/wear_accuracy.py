"""Rest, non-wear and vibration on the public recordings, for docs/evidence/wear.md.

python -m benchmarks.wear_accuracy DATASETS_FOLDER [coarse tables nights gait rides slow]
"""

import argparse
from collections import defaultdict
from datetime import date
from itertools import pairwise, product
from pathlib import Path

import numpy as np

from bodyhub_cloud.analysis.patient import PatientFacts, Weight
from bodyhub_cloud.analysis.signal.metrics import epochs_within
from bodyhub_cloud.analysis.vocabulary import EPOCH_US, Activity, Intensity, Quality
from bodyhub_cloud.analysis.wear.conditions import find_conditions
from bodyhub_cloud.analysis.wear.sensor_minutes import summarise_minutes
from bodyhub_cloud.analysis.wear.vibration import find_rides
from bodyhub_cloud.core.clock import DAY_US, HOUR_US, to_datetime
from bodyhub_cloud.training.datasets import PUBLIC_SETS, load_public
from bodyhub_cloud.training.validation import DEVELOPMENT_PEOPLE
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import Samples
from tests.support.more_sets import people
from tests.support.motion import MONDAY, profiled
from tests.support.shaking import SPECTRA, shaken

HEAVY = PatientFacts(weights=(Weight(date(2026, 1, 1), 120.0),), calibration="obesity")
SEATED = {"hip": (0.92, 0, 0.39), "lower_back": (0.9, 0.1, 0.4), "chest": (0.9, 0, 0.45)}
SEATED |= {"thigh": (0.25, 0.1, 0.96), "ankle": (0.9, 0.1, 0.4)}
LONG_SPELL_S = 90 * 60


def timed(acc_g, rate_hz, start_us=MONDAY):
    return Samples(start_us + np.rint(np.arange(len(acc_g)) * 1e6 / rate_hz).astype(int), acc_g)


def slowed(acc_g, rate_hz):
    return timed(acc_g.mean(axis=0) + (acc_g - acc_g.mean(axis=0)) / 1.5**2, rate_hz / 1.5)


def scored_people(folder, name):
    """All but every third person, on whom limits were chosen."""
    files = list(people(folder, name))
    chosen_on = sorted({stem.partition("_")[0] for stem, _ in files})[::3]
    return [(stem, arrays) for stem, arrays in files if stem.partition("_")[0] not in chosen_on]


def coarse_epochs(person):
    """Each unbroken recording as a file: the label, activity and quality of its whole epochs."""
    rows = []
    for first, end in pairwise([*person["starts"], len(person["label"])]):
        samples, label = timed(person["thigh"][first:end], person["rate_hz"]), person["label"]
        epochs = profiled(thigh=samples).epochs[:-1]
        edges = first + samples.time_us.searchsorted(epochs["time_us"] + [[0], [EPOCH_US]])
        rows += [
            (person["names"][label[a]], Activity(epoch["activity"]).label, epoch["quality"])
            for a, b, epoch in zip(*edges, epochs, strict=True)
            if 0 < label[a] == label[b - 1] and person["names"][label[a]] != "cycling_static"
        ]
    truth, found, quality = map(np.array, zip(*rows, strict=True))
    return truth, found, quality


def report_coarse(folder):
    parts = [coarse_epochs(person) for _, person in scored_people(folder, "sens")]
    truth, found, quality = map(np.concatenate, zip(*parts, strict=True))
    down = np.isin(truth, ("sitting", "lying"))
    merged = (truth == found) | down & np.isin(found, ("sitting", "lying"))
    frozen = (quality[down] == Quality.FROZEN).mean()
    print(
        f"sens, {len(parts)} files, {len(truth)} epochs: {frozen:.1%} of sitting and lying frozen; "
        f"{(truth == found).mean():.1%} right, {merged.mean():.1%} with sitting and lying as one"
    )
    for name in np.unique(truth):
        said, counts = np.unique(found[truth == name], return_counts=True)
        print(f"  {name}: {dict(zip(said.tolist(), counts.tolist(), strict=True))}")


def table_minutes(person, noise_g):
    """Minutes found and labelled in long spells off the body, and in all; worn ones lost; rests."""
    acc_g = person["thigh"] + np.random.default_rng(0).normal(0, noise_g, person["thigh"].shape)
    start_us = MONDAY + 23 * HOUR_US  # so that a table can pass for a night
    result = profiled(thigh=timed(acc_g.astype(np.float32), person["rate_hz"], start_us))
    off, time_s = result.epochs["activity"] == Activity.NON_WEAR, result.epochs["time_us"]
    time_s = (time_s - start_us) / 1e6

    def within(spans_s):
        return ((time_s >= spans_s[:, :1]) & (time_s < spans_s[:, 1:])).any(axis=0)

    spells_s = person["non_wear_spans_s"].reshape(-1, 2)
    long, spells = within(spells_s[np.diff(spells_s)[:, 0] > LONG_SPELL_S]), within(spells_s)
    masks = off & long, long, off & spells, spells, off & within(person["worn_spans_s"])
    return np.array([*(mask.sum() / 12 for mask in masks), (result.days["rest_s"] > 0).sum()])


def report_tables(folder):
    for noise_g in (0, 0.004):
        total = sum(table_minutes(person, noise_g) for _, person in people(folder, "lendt"))
        print(
            "lendt, {:g} mg of noise: {:.0f} of {:.0f} minutes in spells over 90, {:.0f} of {:.0f} "
            "in all; {:.1f} worn minutes lost; {:.0f} rests".format(1000 * noise_g, *total)
        )


def chest_days(folder, first_day=0, last_day=11):
    """Its 1.56 Hz are repeated, so only posture and stillness mean anything."""
    ((_, person),) = people(folder, "zio")
    start_us = MONDAY + int(person["start_time_of_day_s"]) * 1_000_000
    samples = timed(person["chest"].repeat(8, axis=0), 8 * person["rate_hz"], start_us)
    span = (start_us + round(day * DAY_US) for day in (first_day, last_day))
    return profiled(chest=samples.between(*span))


def report_nights(folder):
    result = chest_days(folder)
    for day in result.days[result.days["rest_s"] > 0]:
        start, end = (to_datetime(int(day[f"rest_{edge}_us"]), "UTC") for edge in ("start", "end"))
        print(f"  {start:%d %H:%M}-{end:%H:%M}, {day['rest_s'] / 3600:.1f} h")
    print(
        f"zio: {(result.days['rest_s'] > 0).sum()} nights;",
        *(f"{result.days[n].sum() / 60:.0f} min {n};" for n in ("non_wear_s", "vibration_s")),
    )
    minutes = result.sensors[0].minutes.copy()
    minutes["breathing"] = 0
    for placement in (Placement.LOWER_BACK, Placement.THIGH):
        lost = find_conditions(minutes, placement).off.sum()
        print(f"  with its breathing hidden, by the rules of the {placement}: {lost} min lost")


def labelled_tracks(folder):
    """Placement, samples and each sample's label, of the people on whom nothing was chosen."""
    for name in PUBLIC_SETS:
        for recording in load_public(name, folder).recordings:
            if recording.person.id not in DEVELOPMENT_PEOPLE:
                for track in recording.tracks:
                    labels = np.array([each.label for each in Activity])[track.activity]
                    yield track.placement, track.samples, labels
    for name in ("realworld", "sisfall", "sens", "pdiot_chest", "pdiot_pocket", "mex"):
        for _, person in scored_people(folder, name):
            for site in sorted(person.keys() & set(Placement)):
                samples = timed(person[site], person["rate_hz"])
                yield Placement(site), samples, person["names"][person["label"]]


def set_aside(samples, placement):
    """For each sample, whether it is taken for vibration."""
    rides = find_rides(summarise_minutes(samples, placement))
    return epochs_within(samples.time_us // EPOCH_US, rides)


def report_gait(folder):
    hours = defaultdict(lambda: np.zeros(2))
    for placement, samples, labels in labelled_tracks(folder):
        step_h = np.median(np.diff(samples.time_us)) / HOUR_US
        lost = set_aside(samples, placement)
        for label in np.unique(labels):
            key = f"{label} {placement}" if label == "cycling" else label
            hours[key] += step_h * np.array([lost[labels == label].sum(), (labels == label).sum()])
        if (walking := labels == "walking").sum() * step_h > 0.05:
            lost = set_aside(slowed(samples.acc_g[walking], 1 / (3600 * step_h)), placement)
            hours["walking, slowed 1.5 times"] += 1.5 * step_h * np.array([lost.sum(), len(lost)])
    for name in ("patients", "mobilised", "voisard"):
        for _, person in people(folder, name):  # too short for a ride, so each is repeated
            samples = timed(np.tile(person["back"], (10, 1)), person["rate_hz"])
            lost = set_aside(samples, Placement.LOWER_BACK)
            hours[f"{name}, ten times over"] += np.array([lost.sum(), len(lost)]) / 360_000
    for key, (lost_h, all_h) in sorted(hours.items()):
        print(f"{key}: {60 * lost_h:.1f} of {60 * all_h:.0f} min set aside")


def report_rides(_):
    """Simulated, with other seeds than those on which the limits were chosen."""
    for spectrum in SPECTRA:
        total = np.zeros(4)
        cases = product((0.04, 0.1, 0.25), SEATED.items(), (12.5, 25, 100))
        for seed, (level_g, (site, up), rate_hz) in enumerate(cases, 100):
            ride = shaken(10, up, level_g, spectrum, rate_hz=rate_hz, seed=seed, stops=seed % 2)
            epochs = profiled(HEAVY, **{site: timed(ride.acc_g, rate_hz)}).epochs
            moderate = (epochs["intensity"] >= Intensity.MODERATE).sum() / 12
            aside = (epochs["quality"] == Quality.VIBRATION).sum() / 12
            total += len(epochs) / 12, aside, np.nansum(epochs["steps"]), moderate
        print(
            "{}: {:.0f} min, {:.0f} set aside; {:.0f} steps, {:.1f} moderate min".format(
                spectrum, *total
            )
        )


def report_slow(folder):
    """Older people's walking, played 1.5 times more slowly and more gently."""
    minutes = defaultdict(lambda: np.zeros(2))
    for recording in load_public("har70plus", folder).recordings:
        for track in recording.tracks if recording.person.id not in DEVELOPMENT_PEOPLE else ():
            walk = slowed(track.samples.acc_g[track.activity == Activity.WALKING], 50)
            level = profiled(HEAVY, **{track.placement: walk}).epochs["intensity"]
            minutes[track.placement] += (level >= Intensity.MODERATE).sum() / 12, len(level) / 12
    for placement, (moderate, whole) in minutes.items():
        print(f"slow walking, {placement}: {moderate:.0f} of {whole:.0f} min moderate")


def main():
    reports = {name[7:]: value for name, value in globals().items() if name.startswith("report_")}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=list(reports))
    args = parser.parse_args()
    for part in args.parts:
        reports[part](args.folder)


if __name__ == "__main__":
    main()
