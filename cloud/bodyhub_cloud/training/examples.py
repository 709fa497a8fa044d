"""Rows of features to learn from. Each keeps its person, so that a fold can leave them out."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from itertools import islice
from typing import Self
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.recognition.inputs import Inputs
from bodyhub_cloud.analysis.recognition.relations import Outline
from bodyhub_cloud.analysis.signal.resample import to_grid
from bodyhub_cloud.analysis.vocabulary import EPOCH_S, Activity
from bodyhub_cloud.analysis.wear.mounting import Stance
from bodyhub_cloud.training import augment, synthetic
from bodyhub_cloud.training.datasets import Track, cached_arrays
from bodyhub_cloud.training.datasets.cache import Arrays
from bodyhub_cloud.training.pooling import Use
from bodyhub_cloud.training.wearings import (
    LabelledEpochs,
    Wearing,
    as_served,
    find_stance,
    set_right,
    wearings,
    with_stance,
)
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import SECOND_US, Samples

_VERSION = 7  # raise it when features, augmentation or sampling change, so that caches are rebuilt
_STRETCH_S = 36
_STRETCHES_PER_ROOT_SECOND = 14  # a set four times as long gives twice as many
_MIN_SHARE = 0.55  # of an epoch's samples that must have its label
_UPRIGHT_COSINE = 0.7
_BATCH_STRETCHES = 200


@dataclass(frozen=True, slots=True, eq=False)
class Examples:
    features: NDArray[np.float32]
    activity: NDArray[np.uint8]
    person: NDArray[np.str_]

    def __len__(self) -> int:
        return len(self.activity)

    def without(self, people: Iterable[str]) -> Self:
        keep = ~np.isin(self.person, list(people))
        return type(self)(self.features[keep], self.activity[keep], self.person[keep])

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))


def plain_examples(use: Use, inputs: Inputs) -> Examples:
    """Every labelled epoch once, as it was recorded."""
    epochs = map(as_served, wearings(use.dataset, use.placements))
    return _cached((_key(use), inputs), epochs, inputs, use.activities)


def augmented_examples(use: Use, inputs: Inputs, effort: float, seed: int) -> Examples:
    """Varied copies of random stretches. Rare activities are drawn more than their share."""
    key = (_key(use), inputs, effort, seed)
    rng = np.random.default_rng([seed, crc32(f"{use.dataset.name}{use.targets}".encode())])
    return _cached(key, _varied_stretches(use, effort, rng), inputs, use.activities)


def nonsense_examples(sensor_count: int, inputs: Inputs, count: int, seed: int) -> Examples:
    """Synthetic epochs labelled `unknown`, which belong to nobody."""
    rng, parts = np.random.default_rng(seed), []
    for _ in range(count // 3):
        made = [synthetic.nonsense(rng, 3 * EPOCH_S) for _ in range(sensor_count)]
        stance = (1, 0, 0, 0, 0, 1) if rng.random() < 0.5 else None
        grids = [with_stance(to_grid(samples), stance) for samples in made]
        time_us = made[0].time_us
        parts.append(LabelledEpochs.of("", grids, time_us, np.zeros(len(time_us), np.uint8)))
    return _describe(LabelledEpochs.concatenate(parts), inputs, frozenset({Activity.UNKNOWN}))


def pedalling_examples(inputs: Inputs, count: int, seed: int) -> Examples:
    """Simulated cycling at the ankle, which would otherwise be called gait and given steps."""
    rng, parts, ankle = np.random.default_rng(seed), [], Placement.ANKLE
    for _ in range(count // 3):
        made = synthetic.pedalling(rng, 4 * EPOCH_S)
        cycling = np.full(len(made), Activity.CYCLING, np.uint8)
        stretch = augment.Stretch(made, synthetic.PEDALLING_RATE_HZ, ankle, None, cycling)
        manner = augment.Manner.draw(rng, {Activity.CYCLING})
        samples, _ = augment.vary(stretch, ankle, manner, rng)
        parts.append(
            LabelledEpochs.of("", [to_grid(samples)], samples.time_us, cycling[: len(samples)])
        )
    return _describe(LabelledEpochs.concatenate(parts), inputs, frozenset({Activity.CYCLING}))


def _key(use: Use) -> object:
    sensors = [*map(str, use.placements + use.targets)]
    return _VERSION, use.dataset.fingerprint, sensors, sorted(use.activities), use.weight


def _cached(
    key: object, epochs: Iterator[LabelledEpochs], inputs: Inputs, wanted: frozenset[Activity]
) -> Examples:
    def compute() -> Arrays:
        parts = []
        while batch := list(islice(epochs, _BATCH_STRETCHES)):
            parts.append(_describe(LabelledEpochs.concatenate(batch), inputs, wanted))
        if not (parts := [part for part in parts if len(part)]):
            return {field.name: np.zeros(0) for field in fields(Examples)}
        whole = Examples.concatenate(parts)
        return {field.name: getattr(whole, field.name) for field in fields(Examples)}

    return Examples(**cached_arrays("examples", key, compute))


def _describe(epochs: LabelledEpochs, inputs: Inputs, wanted: frozenset[Activity]) -> Examples:
    if not len(epochs):
        return Examples(np.zeros((0, 0), np.float32), epochs.activity, epochs.person)
    outlines = [Outline.of(grid) for grid in epochs.grids]
    rows = inputs.rows(epochs.grids, outlines)
    count = inputs.windows_per_epoch
    clear = epochs.share >= (_MIN_SHARE if count == 1 else 1)
    keep = clear & np.isin(epochs.activity, list(wanted))
    # A sensor that stands upright on someone lying has come loose, and would teach nonsense.
    keep &= (epochs.activity != Activity.LYING) | (outlines[-1].up[:, 0] < _UPRIGHT_COSINE)
    return Examples(
        rows[keep.repeat(count)],
        epochs.activity[keep].repeat(count),
        epochs.person[keep].repeat(count),
    )


def _varied_stretches(
    use: Use, effort: float, rng: np.random.Generator
) -> Iterator[LabelledEpochs]:
    worn = list(map(set_right, wearings(use.dataset, use.placements)))
    stances = _stances(worn)
    # A mark for each second of each wearing.
    marks = [slice(None, None, max(round(each.tracks[0].rate_hz), 1)) for each in worn]
    firsts = [(each.tracks[0], mark) for each, mark in zip(worn, marks, strict=True)]
    time_us = np.concatenate([track.samples.time_us[mark] for track, mark in firsts])
    activity = np.concatenate([track.activity[mark] for track, mark in firsts])
    owner = np.repeat(np.arange(len(worn)), [len(track.activity[mark]) for track, mark in firsts])

    wanted = np.isin(activity, list(use.activities))
    if not wanted.any():
        return
    chance = wanted / np.sqrt(np.bincount(activity)[activity])
    count = effort * use.weight * _STRETCHES_PER_ROOT_SECOND * np.sqrt(wanted.sum())
    for at in rng.choice(len(chance), max(round(count), 1), p=chance / chance.sum()):
        start_us = int(time_us[at] - rng.uniform(0.4, 0.6) * _STRETCH_S * SECOND_US)
        yield _varied(worn[owner[at]], stances[owner[at]], start_us, use, rng)


def _varied(
    wearing: Wearing,
    stances: Sequence[Stance | None],
    start_us: int,
    use: Use,
    rng: np.random.Generator,
) -> LabelledEpochs:
    cuts = [_cut(track, start_us) for track in wearing.tracks]
    first, activity = cuts[0]
    present = set(np.flatnonzero(np.bincount(activity)).tolist())
    manner = augment.Manner.draw(rng, present)
    grids = []
    for (cut, labels), track, stance, at in zip(
        cuts, wearing.tracks, stances, use.targets, strict=True
    ):
        stretch = augment.Stretch(cut, track.rate_hz, track.placement, stance, labels)
        samples, new_stance = augment.vary(stretch, at, manner, rng)
        grids.append(with_stance(to_grid(samples), new_stance))
    if use.targets == (Placement.ANKLE,) and use.borrowed and len(present) > 1:
        activity = np.zeros_like(activity)  # the thigh's changes of posture are not the shin's
    time_us = (first.time_us / manner.pace).astype(np.int64)
    return LabelledEpochs.of(wearing.person, grids, time_us, activity)


def _cut(track: Track, start_us: int) -> tuple[Samples, NDArray[np.uint8]]:
    time_us = track.samples.time_us
    rows = slice(*time_us.searchsorted((start_us, start_us + _STRETCH_S * SECOND_US)))
    return Samples(time_us[rows] - start_us, track.samples.acc_g[rows]), track.activity[rows]


def _stances(worn: Sequence[Wearing]) -> list[list[Stance | None]]:
    """From each wearing's labelled walking, or else from the same person's in another."""
    found = [[_labelled_stance(track) for track in each.tracks] for each in worn]
    spare = {
        (each.person, sensor): stance
        for each, stances in zip(worn, found, strict=True)
        for sensor, stance in enumerate(stances)
        if stance
    }
    return [
        [stance or spare.get((each.person, sensor)) for sensor, stance in enumerate(stances)]
        for each, stances in zip(worn, found, strict=True)
    ]


def _labelled_stance(track: Track) -> Stance | None:
    rows = np.flatnonzero(track.activity == Activity.WALKING)[: round(300 * track.rate_hz)]
    grid = to_grid(Samples(track.samples.time_us[rows], track.samples.acc_g[rows]))
    return find_stance(grid, track.placement)
