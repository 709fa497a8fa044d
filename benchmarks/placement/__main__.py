"""Scores the placement check on laboratories left out, for docs/evidence/placement.md.

python -m benchmarks.placement DATASETS [--development | --fit]
"""

import argparse
from collections import defaultdict
from pathlib import Path

import msgspec
import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.placement import wearers
from benchmarks.placement.wearers import OTHER, WALKING
from bodyhub_cloud.analysis.recognition.classifiers import Tensor
from bodyhub_cloud.analysis.signal.resample import EpochGrid, to_grid
from bodyhub_cloud.analysis.vocabulary import EPOCH_S, Region
from bodyhub_cloud.analysis.wear import regions
from bodyhub_cloud.analysis.wear.gait_evidence import GaitNetwork, describe_movement, moves_steadily
from bodyhub_cloud.core.clock import MINUTE_US
from bodyhub_cloud.training import synthetic
from bodyhub_cloud.training.perceptron import Perceptron

VARIANTS = 8  # of each sensor's recordings, the first as it is
EPOCHS_PER_VARIANT = {OTHER: 25, WALKING: 40}
SHARES = dict(zip(Region, (22, 20, 16, 10, 10), strict=True))
SIMULATED_EPOCHS = 3000
DEMO_WEIGHT = 0.1  # of a laboratory
WALKING_EPOCHS = 10 * 60 // EPOCH_S
DECLARABLE = (Region.TRUNK, Region.THIGH, Region.ANKLE)
POCKETS = ("pdiot_pocket", "oxford")
SLOW_OR_OLD = ("har70plus", "sisfall older", "slade slowly", "patients")


def described(acc_g):
    """The rows that move steadily, and their features."""
    blocks = describe_movement(EpochGrid(np.arange(len(acc_g)), acc_g.astype(np.float32)))
    return [np.concatenate(parts) for parts in zip(*blocks, strict=True)][:2] or ([], None)


def gather_lessons(everyone, random):
    """Features, with the region to be said of them and their laboratory."""
    shaken = [to_grid(synthetic.shaking(random, EPOCH_S)).acc_g for _ in range(SIMULATED_EPOCHS)]
    lessons = [(np.concatenate(shaken), Region.NONE, "simulated")]
    teachers = [each for each in everyone if each.dataset not in wearers.ONLY_SCORED]
    for wearer in (*teachers, *wearers.demo_wearers()):
        for variant in range(VARIANTS):
            acc_g, kinds = wearers.varied(wearer, random) if variant else wearers.epochs(wearer)
            moving = moves_steadily(acc_g)
            for kind, count in EPOCHS_PER_VARIANT.items():
                rows = random.permutation(np.flatnonzero(moving & (kinds == kind)))[:count]
                region = wearer.region if kind == WALKING else Region.NONE
                lessons.append((acc_g[rows].astype(np.float32), region, wearer.laboratory))
    acc_g, *labels = zip(*lessons, strict=True)
    rows, features = described(np.concatenate(acc_g))
    return features, *(np.repeat(each, list(map(len, acc_g)))[rows] for each in labels)


def fit(lessons, without=""):
    """Within a region, each laboratory weighs the same."""
    features, target, laboratory = (part[lessons[2] != without] for part in lessons)
    weight = np.zeros(len(target))
    for region, share in SHARES.items():
        _, own, sizes = np.unique(laboratory[target == region], False, True, True)
        weight[target == region] = share / len(sizes) / sizes[own]
    weight[laboratory == wearers.DEMO] *= DEMO_WEIGHT
    centre, scale = features.mean(axis=0), features.std(axis=0) + np.float32(1e-3)
    fitted = Perceptron((48, 24), members=3, steps=3000)
    fitted.fit((features - centre) / scale, target, weight)
    return GaitNetwork(Tensor.of(centre), Tensor.of(scale), fitted.network_)


def ballots(wearer, network, rate_hz, random):
    """Each epoch's votes, from a sensor turned at random, and whether it is walking."""
    acc_g, kinds = wearers.epochs(wearer, rate_hz, filtered=random.random() < 0.5)
    rows, features = described(Rotation.random(rng=random).as_matrix() @ acc_g)
    votes = np.zeros((len(acc_g), len(Region)), np.uint8)
    if len(rows):
        votes[rows, regions.vote(features, network)] = 1
    return votes, kinds == WALKING


def findings(votes, declared):
    by_minute = np.add.reduceat(votes, np.arange(0, len(votes), 60 // EPOCH_S))
    time_us, off = np.arange(len(by_minute)) * MINUTE_US, np.zeros(len(by_minute), bool)
    found = regions.find_misplacements(time_us, by_minute, off, declared)
    return [region for _, region in found if region]


def judge(region, votes, walking):
    """A recording with under ten minutes of walking is repeated until it has them."""
    repeats = -(-WALKING_EPOCHS // max(walking.sum(), 1)) if walking.any() else 1
    votes, walked = np.tile(votes, (repeats, 1)), np.tile(walking, repeats).cumsum()
    ten, three = (votes[: walked.searchsorted(WALKING_EPOCHS * n // 10) + 1] for n in (10, 3))
    if region in DECLARABLE:
        yield "false alarms", bool(findings(ten, region) or findings(votes, region))
    for declared in set(DECLARABLE) - {region} if walking.any() else ():
        found = findings(ten, declared)
        yield "caught in 10 min", bool(found)
        yield "in 3 min", bool(findings(three, declared))
        yield from [("named rightly", found == [region])] * bool(found)


def groups(wearer):
    name = wearer.dataset + " older" * wearer.person.startswith("SE")
    name += " slowly" * wearer.site.endswith("slowly")
    yield f"{name}, {wearer.region.label}"
    if wearer.dataset in POCKETS:
        yield "= loose in a pocket or pouch"
    else:
        yield from ("= fastened", f"= fastened, {wearer.region.label}")
        yield from ["= fastened, slow or older"] * (name in SLOW_OR_OLD)


def report(scored):
    tallies = defaultdict(lambda: defaultdict(list))
    for wearer, rate_hz, votes, walking in scored:
        for measure, outcome in judge(wearer.region, votes, walking):
            for group in groups(wearer):
                tallies[group, f"{rate_hz or 'own'} Hz"][measure].append(outcome)
    for (group, rate), own in sorted(tallies.items()):
        print(f"{group:30}{rate:9}", *(f"{k} {sum(v)}/{len(v)};" for k, v in own.items()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("datasets", type=Path)
    parser.add_argument("--development", action="store_true", help="score those people instead")
    parser.add_argument("--fit", action="store_true", help="rewrite the shipped network")
    options, random = parser.parse_args(), np.random.default_rng(0)
    everyone = wearers.load(options.datasets)
    lessons = gather_lessons(everyone, random)
    if options.fit:
        regions.NETWORK_FILE.write_bytes(msgspec.msgpack.encode(fit(lessons)))
        return
    networks = {name: fit(lessons, name) for name in {each.laboratory for each in everyone}}
    report(
        (wearer, rate_hz, *ballots(wearer, networks[wearer.laboratory], rate_hz, random))
        for wearer in everyone
        if wearer.development == options.development
        for rate_hz in (None, 12.5)
    )


if __name__ == "__main__":
    main()
