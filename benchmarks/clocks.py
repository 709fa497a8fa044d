"""How well an offset between two sensors' clocks is found, on real recordings.

    python -m benchmarks.clocks DATA [--development]

The sets' sensors share a clock, so each offset is put in. People are those on whom no limit was
chosen; with --development, the others.
"""

import argparse
import time
from collections import Counter, defaultdict
from itertools import combinations, permutations
from pathlib import Path

import numpy as np

from bodyhub_cloud.analysis.alignment.aligning import Witness, align, distrust
from bodyhub_cloud.analysis.patient import PatientFacts
from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.analysis.wear.sensor_minutes import summarise_minutes
from bodyhub_cloud.core.clock import DAY_US, HOUR_US, MINUTE_US
from bodyhub_cloud.offline.feeding import Source, profile_recordings
from bodyhub_cloud.training.datasets import load_public
from bodyhub_cloud.training.validation import DEVELOPMENT_PEOPLE
from bodyhub_shared.placements import Placement
from bodyhub_shared.runs import RunCutter
from bodyhub_shared.samples import SECOND_US, Samples
from tests.support import more_sets

START_US = 1_772_442_000 * SECOND_US
OFFSETS_S = (3.4, -7, 47.5, -600, 1800, -3600, 19_800.3, -43_200)
SETS = ("harth", "har70plus", "dsads", "hugadb", "umafall", "realworld")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--development", action="store_true")
    args = parser.parse_args()
    sets = {name: dict(people(args.data, name, args.development)) for name in SETS}
    for name, own in sets.items():
        print(name, len(own), "people:", score(list(own.values())), flush=True)
    free_living = [*sets["harth"].values(), *sets["har70plus"].values()]
    print("Steps:", steps(free_living), flush=True)
    print("A week:", week(free_living))


def people(data, name, development):
    """Each one's sensors, the most trusted first, with all their trials laid end to end."""
    trials = defaultdict(list)
    if name == "realworld":
        for number, (person, arrays) in enumerate(more_sets.people(data, name)):
            if (number % 3 == 0) == development and arrays.keys() >= {"ankle", "hip"}:
                time_us = np.arange(len(arrays["hip"])) * SECOND_US // int(arrays["rate_hz"])
                sites = (Placement.ANKLE, Placement.HIP)
                trials[person].append([(site, Samples(time_us, arrays[site])) for site in sites])
    else:
        for one in load_public(name, data).recordings:
            if (one.person.id in DEVELOPMENT_PEOPLE) == development:
                trials[one.person.id].append([(t.placement, t.samples) for t in one.tracks])
    for person, own in trials.items():
        if (count := max(map(len, own))) > 1:
            joined = end_to_end([trial for trial in own if len(trial) == count])
            yield person, sorted(joined, key=lambda sensor: distrust(sensor[0], 0))


def end_to_end(trials, pauses_us=None):
    parts, at_us = defaultdict(list), START_US
    for number, trial in enumerate(trials):
        first_us = min(samples.time_us[0] for _, samples in trial)
        for index, (placement, samples) in enumerate(trial):
            parts[index, placement].append(later(samples, at_us - first_us))
        at_us += max(samples.time_us[-1] for _, samples in trial) - first_us + 20_000
        at_us += pauses_us[number] if pauses_us else 0
    return [(placement, Samples.concatenate(own)) for (_, placement), own in parts.items()]


def later(samples, by_us):
    return Samples(samples.time_us + np.rint(by_us).astype(np.int64), samples.acc_g)


def witness(sensor, by_s=0, span=(0, 2**62)):
    placement, samples = sensor
    moved = later(samples.between(*span), by_s * SECOND_US)
    return Witness(placement, summarise_minutes(moved, placement))


def aheads_s(own, trusted):
    # As a kit, so that a pair at one placement is compared however far apart they lie.
    found = align(own, [trusted._replace(is_kit=True)])
    return [shift.ahead_us / SECOND_US for shift in found.shifts]


def outcome(own, trusted, true_s):
    if not any(found_s := aheads_s(own, trusted)):
        return "missed"
    error_s = max(abs(one - true_s) for one in found_s)
    return "found" if error_s <= 1 else "within 5 s" if error_s <= 5 else "wrong"


def score(wearers):
    tally = defaultdict(Counter)

    def alarm(kind, own, trusted):
        worst_s = max(map(abs, aheads_s(own, trusted)))
        tally[kind][f"alarm of {worst_s:.0f} s" if worst_s else "quiet"] += 1

    for sensors in wearers:
        for first, second in combinations(sensors, 2):
            trusted, end_us = witness(first), int(first[1].time_us[-1])
            for offset_s in OFFSETS_S:
                tally["whole"][outcome(witness(second, offset_s), trusted, offset_s)] += 1
            for offset_s in (0, 0.5):
                alarm("right clocks", witness(second, offset_s), trusted)
            for minutes in (5, 10, 20):
                length_us = minutes * MINUTE_US
                for at_us in range(START_US, end_us - length_us, length_us):
                    span = at_us, at_us + length_us
                    own, part = witness(second, 3600.5, span), witness(first, 0, span)
                    tally[f"{minutes} min"][outcome(own, part, 3600.5)] += 1
                    alarm("right clocks", witness(second, 0, span), trusted)
            halves = (START_US, (START_US + end_us) // 2), ((START_US + end_us) // 2, end_us)
            for one, other in permutations(halves):
                alarm("other time", witness(second, 0, one), witness(first, 0, other))
    for one, other in permutations([list(map(witness, sensors)) for sensors in wearers], 2):
        alarm("two people", one[-1], other[0])
    return {kind: dict(counts) for kind, counts in tally.items()}


def steps(wearers):
    """With right clocks; then by how many they differ, for everyone together and at most."""
    recogniser, results = Recogniser.load(), {}

    def count(sensors, offset_s):
        sources = []
        for (placement, samples), by_s in zip(sensors, (0, offset_s), strict=True):
            cutter = RunCutter()
            runs = [*cutter.push(later(samples, by_s * SECOND_US)), *cutter.flush()]
            sources.append(Source(placement, runs))
        return np.nansum(profile_recordings(sources, PatientFacts(), recogniser).epochs["steps"])

    right = np.array([count(sensors, 0) for sensors in wearers])
    for offset_s in (47.5, -600, 19_800.3):
        extra = np.array([count(sensors, offset_s) for sensors in wearers]) - right
        results[offset_s] = f"{extra.sum():+.0f}, at most {np.abs(extra).max():.0f}"
    return {"right": f"{right.sum():.0f}"} | results


def week(wearers):
    """Everyone's recording in turn, spread over seven days."""
    pauses_us = [7 * DAY_US // len(wearers) - HOUR_US] * len(wearers)
    first, (placement, samples) = end_to_end(wearers, pauses_us)
    trusted, elapsed_us, results = witness(first), samples.time_us - START_US, {}
    for name, ahead_us in {
        "right": 0 * elapsed_us,
        "20 ppm": 20e-6 * elapsed_us,
        "-100 ppm and an hour": HOUR_US - 100e-6 * elapsed_us,
        "summer time begins": HOUR_US * (elapsed_us > 3.2 * DAY_US),
    }.items():
        moved = later(samples, ahead_us)
        own, cpu_s = witness((placement, moved)), time.process_time()
        found = align(own, [trusted])
        cpu_s, error_s = time.process_time() - cpu_s, np.full(len(moved), np.inf)
        for shift in found.shifts:
            rows = slice(*moved.time_us.searchsorted(shift.span))
            error_s[rows] = np.abs(ahead_us[rows] - shift.ahead_us) / SECOND_US
        within = f"{np.mean(error_s <= 2):.2%} within 2 s, {np.isinf(error_s).mean():.3%} left out"
        results[name] = f"{within}, {cpu_s:.2f} CPU s"
    other = end_to_end(wearers[1::2], pauses_us)[0], end_to_end(wearers[::2], pauses_us)[1]
    return results | {"other people": aheads_s(witness(other[1]), witness(other[0]))}


if __name__ == "__main__":
    main()
