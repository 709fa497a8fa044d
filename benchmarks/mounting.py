"""How much a sensor's mounting changes the activities that `bodyhub classify` gives.

    python -m benchmarks.mounting DATASETS

Each person's recordings are one file, analysed as recorded and after a rotation. The development
people are left out, and so is every third person of the converted sets, from the first. Each
laboratory is scored with a gait network that was fitted without it.
"""

import argparse
import os
from collections import defaultdict
from pathlib import Path
from unittest import mock

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks import gait_network
from benchmarks.recognition_accuracy import FREE_LIVING, one_file_each
from bodyhub_cloud.analysis.signal.resample import to_grid
from bodyhub_cloud.analysis.vocabulary import EPOCH_US, Activity
from bodyhub_cloud.analysis.wear import gait_evidence
from bodyhub_cloud.training.datasets import PUBLIC_SETS, load_public
from bodyhub_cloud.training.report.text import Table, percent
from bodyhub_cloud.training.validation import DEVELOPMENT_PEOPLE
from bodyhub_cloud.training.wearings import LabelledEpochs
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import SECOND_US, Samples
from tests.support import more_sets
from tests.support.motion import MONDAY, profiled

CONVERTED = ("sens", "realworld", "sisfall", "pdiot_chest", "pdiot_pocket")
_ACTIVITIES = {each.label: each for each in Activity}
_ACTIVITIES |= {"cycling_static": Activity.CYCLING, "shuffle_walking": Activity.WALKING}


def rotated(samples, rotation, since_us=0):
    acc_g, later = samples.acc_g.copy(), samples.time_us >= since_us
    acc_g[later] = rotation.apply(acc_g[later])
    return Samples(samples.time_us, acc_g)


def conditions(samples, rng):
    """The changed recordings. Signs and angles are drawn anew for each person."""

    def about(axis, degrees):
        return Rotation.from_euler(axis, degrees * rng.choice((-1, 1)), degrees=True)

    midway_us = samples.time_us[len(samples) // 2]
    return {
        "Pitch 40°": rotated(samples, about("y", 40)),
        "Roll 40°": rotated(samples, about("z", 40)),
        "Turned 30–180°": rotated(samples, about("x", rng.uniform(30, 180))),
        "Any rotation": rotated(samples, Rotation.from_quat(rng.normal(size=4))),
        "Pitch 40° from midway": rotated(samples, about("y", 40), midway_us),
    }


def files(data, name):
    """(placement, samples, each sample's activity) for the people who are scored."""
    if name in PUBLIC_SETS:
        dataset = load_public(name, data)
        for placement in sorted(dataset.placements):
            people = dataset.people.keys() - DEVELOPMENT_PEOPLE
            for _, (samples,), activity in one_file_each([placement], [dataset], people):
                yield placement, samples, activity
        return
    people = [arrays for person, arrays in more_sets.people(data, name) if "_" not in person]
    for arrays in (arrays for number, arrays in enumerate(people) if number % 3):
        index = np.arange(len(arrays["label"]))
        time_s = index / arrays["rate_hz"] + 10 * arrays["starts"].searchsorted(index, "right")
        time_us = MONDAY + (time_s * SECOND_US).astype(np.int64)
        codes = np.array([_ACTIVITIES.get(label, 0) for label in arrays["names"]], np.uint8)
        for placement in (each for each in Placement if each in arrays):
            yield placement, Samples(time_us, arrays[placement]), codes[arrays["label"]]


def measure(placement, samples, activity, rng):
    """Whether each labelled epoch is right, whether walking was found, and what changes."""
    plain = profiled(**{placement: samples})
    truth = LabelledEpochs.of("", [to_grid(samples)], samples.time_us, activity)
    truth = truth[truth.activity != 0]
    said = plain.epochs["activity"]
    right = said[plain.epochs["time_us"].searchsorted(truth.grids[0].epoch * EPOCH_US)]
    changed = {
        condition: profiled(**{placement: other}).epochs["activity"] != said
        for condition, other in conditions(samples, rng).items()
    }
    settled = not all(period.provisional for period in plain.sensors[0].periods)
    return right == truth.activity, settled, changed


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the public sets' folder")
    parser.add_argument("--sets", nargs="+", default=[*PUBLIC_SETS, *CONVERTED])
    args = parser.parse_args(argv)

    rng, results, lessons = np.random.default_rng(0), defaultdict(list), None
    for name in args.sets:
        network = gait_evidence.shipped_network()
        if name in gait_network.SETS:
            taught = (load_public(each, args.data) for each in gait_network.SETS)
            lessons = lessons or gait_network.gather_lessons(taught)
            laboratory = FREE_LIVING if name in FREE_LIVING else [name]
            network = gait_network.fit_network(lessons, laboratory)
        with mock.patch.object(gait_evidence, "shipped_network", return_value=network):
            for placement, samples, activity in files(args.data, name):
                results[placement, name].append(measure(placement, samples, activity, rng))

    rows = []
    for (placement, name), each in sorted(results.items()):
        right, settled, changed = zip(*each, strict=True)
        cells = [
            f"{percent(np.concatenate(own).mean())} ({percent(max(map(np.mean, own)))})"
            for own in zip(*(one.values() for one in changed), strict=True)
        ]
        accuracy = percent(np.concatenate(right).mean())
        rows.append((placement.value, name, f"{sum(settled)} of {len(each)}", accuracy, *cells))
    header = ("Placement", "Set", "Walking found", "Accuracy", *changed[0])
    print(Table("Epochs changed, % (in the worst file)", header, rows).markdown())


if __name__ == "__main__":
    main()
