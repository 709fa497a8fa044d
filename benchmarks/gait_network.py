"""Fits the network that finds gait and its heading, however a sensor is turned.

    python -m benchmarks.gait_network DATASETS

rewrites the shipped file. A heading is learnt from what the person's labelled recordings show as a
whole: on the thigh, the side that is uppermost in sitting; elsewhere, the way that the body speeds
up in level walking as the vertical load grows.
"""

import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.arrays import Array
from bodyhub_cloud.analysis.log_rows import Floats
from bodyhub_cloud.analysis.recognition.classifiers import Tensor
from bodyhub_cloud.analysis.signal.resample import to_grid
from bodyhub_cloud.analysis.vocabulary import EPOCH_S, Activity
from bodyhub_cloud.analysis.wear import gait_evidence
from bodyhub_cloud.analysis.wear.gait_evidence import SECTORS, GaitNetwork
from bodyhub_cloud.training import augment, synthetic
from bodyhub_cloud.training.datasets import Dataset, Track, load_public
from bodyhub_cloud.training.perceptron import Perceptron
from bodyhub_cloud.training.pooling import GAIT
from bodyhub_cloud.training.wearings import LabelledEpochs, wearings
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import SECOND_US, Samples

SETS = ("harth", "har70plus", "usc_had", "dsads", "hugadb", "umafall")
_NO_GAIT = {Activity.LYING, Activity.SITTING, Activity.CYCLING, Activity.ROWING}
_NO_GAIT |= {Activity.CROSS_TRAINER, Activity.STEPPING}  # they turn the heading round
_STRETCH_S = 16
_STRETCHES_PER_ROOT_EPOCH = 3.0  # of each person's each activity
_SIMULATED_STRETCHES = 1500
_SLOWEST_PACE = 0.5
_STEPS = 3000


class Lessons(NamedTuple):
    features: Array
    target: NDArray[np.intp]
    dataset: NDArray[np.str_]  # empty for what is simulated


def gather_lessons(datasets: Iterable[Dataset], seed: int = 0) -> Lessons:
    rng = np.random.default_rng(seed)
    parts = [(*part, "") for part in _simulated(rng)]
    for dataset in datasets:
        for placement in sorted(dataset.placements):
            by_sensor: dict[tuple[str, bool], list[Track]] = defaultdict(list)
            for wearing in wearings(dataset, [placement]):
                by_sensor[wearing.person, wearing.tracks[0].left] += wearing.tracks
            for tracks in by_sensor.values():
                parts += [(*part, dataset.name) for part in _recorded(tracks, placement, rng)]
    features, targets, names = zip(*parts, strict=True)
    sizes = [len(target) for target in targets]
    return Lessons(np.concatenate(features), np.concatenate(targets), np.repeat(names, sizes))


def fit_network(lessons: Lessons, without: Sequence[str] = (), seed: int = 0) -> GaitNetwork:
    keep = ~np.isin(lessons.dataset, without)
    features, target = lessons.features[keep], lessons.target[keep]
    centre, scale = features.mean(axis=0), features.std(axis=0) + np.float32(1e-3)
    kind = (target + SECTORS - 1) // SECTORS
    fitted = Perceptron((64, 32), steps=_STEPS, seed=seed).fit(
        (features - centre) / scale, target, 1 / np.bincount(kind)[kind]
    )
    if len(fitted.classes_) != 1 + 2 * SECTORS:
        raise ValueError("the recordings lack a kind of gait")
    return GaitNetwork(Tensor.of(centre), Tensor.of(scale), fitted.network_)


def _recorded(
    tracks: Sequence[Track], placement: Placement, rng: np.random.Generator
) -> Iterator[tuple[Array, NDArray[np.intp]]]:
    """Varied stretches of one person's sensor."""
    plain = [_labelled(track.samples, track.activity) for track in tracks]
    owner = np.repeat(np.arange(len(tracks)), [len(each) for each in plain])
    start_us = np.concatenate([each.grids[0].epoch for each in plain]) * EPOCH_S * SECOND_US
    epochs = LabelledEpochs.concatenate(plain)
    ahead = _true_heading(epochs, placement)
    lively = gait_evidence.moves_steadily(epochs.grids[0].acc_g, 0.015) & (epochs.share == 1)
    for activity in sorted(_NO_GAIT | (set() if ahead is None else GAIT)):
        rows = np.flatnonzero(lively & (epochs.activity == activity))
        count = round(_STRETCHES_PER_ROOT_EPOCH * np.sqrt(len(rows)))
        varied = [
            _varied(tracks[owner[row]], int(start_us[row]), activity, rng)
            for row in rng.choice(rows, count)
        ]
        if varied and len(acc_g := np.concatenate(varied)):
            yield _lesson(acc_g, placement, activity, ahead, rng)


def _lesson(
    acc_g: Array,
    placement: Placement,
    activity: Activity,
    ahead: Floats | None,
    rng: np.random.Generator,
) -> tuple[Array, NDArray[np.intp]]:
    features, axes = gait_evidence.network_inputs(acc_g, placement)
    if ahead is None or activity not in GAIT:
        return features, np.zeros(len(acc_g), np.intp)
    along, across = (axes[:, 1:] @ ahead).T
    # Rounding at random leaves the mean of the sectors' directions true.
    sector = np.arctan2(across, along) * SECTORS / (2 * np.pi) + rng.random(len(acc_g))
    first = 1 if activity is Activity.WALKING else 1 + SECTORS
    return features, first + np.floor(sector).astype(np.intp) % SECTORS


def _labelled(samples: Samples, activity: NDArray[np.uint8]) -> LabelledEpochs:
    return LabelledEpochs.of("", [to_grid(samples)], samples.time_us, activity)


def _true_heading(epochs: LabelledEpochs, placement: Placement) -> Floats | None:
    thigh = placement is Placement.THIGH
    rows = epochs.activity == (Activity.SITTING if thigh else Activity.WALKING)
    if not len(acc_g := epochs.grids[0].acc_g[rows & (epochs.share == 1)]):
        return None
    mean_g = acc_g.mean(axis=2)
    if thigh:
        return np.asarray(np.median(mean_g, axis=0) * (0, 1, 1))
    smooth_g = augment.moving_mean(acc_g.T, 3).T - mean_g[:, :, None]
    loading = np.gradient(np.einsum("nc,ncs->ns", mean_g, smooth_g), axis=1)
    return np.asarray(np.einsum("ncs,ns->c", smooth_g, loading))


def _varied(track: Track, start_us: int, activity: Activity, rng: np.random.Generator) -> Array:
    """Epochs around a time, slower or livelier, and through another sensor."""
    start_us -= round(rng.uniform(0, _STRETCH_S - EPOCH_S) * SECOND_US)
    time_us = track.samples.time_us
    rows = slice(*time_us.searchsorted((start_us, start_us + _STRETCH_S * SECOND_US)))
    pace = np.exp(rng.normal(0, 0.1)) * (rng.uniform(_SLOWEST_PACE, 1) if rng.random() < 0.4 else 1)
    vigour = np.exp(rng.normal(0, 0.2)) * pace ** rng.uniform(0.5, 2)
    if activity in (Activity.LYING, Activity.SITTING):
        vigour *= rng.uniform(1, 6)  # fidgeting
    acc_g = augment.restyled(track.samples.acc_g[rows], track.rate_hz, vigour, rng)
    paced_us = ((time_us[rows] - start_us) / pace).astype(np.int64)
    grid = to_grid(augment.resampled(paced_us, acc_g, track.rate_hz * pace, rng))
    epochs = LabelledEpochs.of("", [grid], paced_us, track.activity[rows])
    whole = (epochs.activity == activity) & (epochs.share > 0.9)
    return grid[whole & gait_evidence.moves_steadily(grid.acc_g)].acc_g


def _simulated(rng: np.random.Generator) -> Iterator[tuple[Array, NDArray[np.intp]]]:
    """Movement that no set has."""
    makers = [
        *((synthetic.shaking, placement, Activity.UNKNOWN, 1) for placement in Placement),
        *((synthetic.nonsense, placement, Activity.UNKNOWN, 0.2) for placement in Placement),
        (synthetic.pedalling, Placement.ANKLE, Activity.CYCLING, 1),
        (synthetic.vaulting, Placement.HIP, Activity.WALKING, 0.3),
    ]
    for make, placement, activity, share in makers:
        made = (make(rng, EPOCH_S) for _ in range(round(share * _SIMULATED_STRETCHES)))
        acc_g = np.concatenate([to_grid(samples).acc_g for samples in made])
        if len(acc_g := acc_g[gait_evidence.moves_steadily(acc_g)]):
            yield _lesson(acc_g, placement, activity, np.array([0.0, 0, 1]), rng)


if __name__ == "__main__":
    network = fit_network(gather_lessons(load_public(name, Path(sys.argv[1])) for name in SETS))
    gait_evidence.NETWORK_FILE.write_bytes(msgspec.msgpack.encode(network))
