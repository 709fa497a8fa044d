"""The published feature sets, computed over the labelled windows of a data set."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from bodyhub_cloud.analysis.recognition import paper_features
from bodyhub_cloud.analysis.recognition.paper_features import Signal
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.training.datasets import Dataset, cached_arrays
from bodyhub_cloud.training.datasets.cache import Arrays
from bodyhub_cloud.training.feature_sets import uci
from bodyhub_cloud.training.feature_sets.stretches import (
    RATE_HZ,
    STEP_US,
    Stretch,
    low_pass,
    stretches,
)
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.placements import Placement

FEATURES_VERSION = 2  # raise it when a feature or `Windows` changes, so that caches are rebuilt
_WINDOW_LIMITS_S = (0.5, 60)
_BATCH_SAMPLES = 1 << 15


@dataclass(frozen=True, slots=True)
class FeatureSet:
    window_s: float  # the paper's
    overlap: float
    prepare: Callable[[Signal, Signal | None], Signal]  # filters an unbroken stretch
    compute: Callable[[Signal], NDArray[np.float32]]  # takes windows of the prepared signals


def _prepare_uci(acc_g: Signal, gyro_dps: Signal | None) -> Signal:
    if gyro_dps is None:
        raise BodyhubError(
            "The uci features need a gyroscope, and a recording has none",
            "Choose another feature set, or recordings with gx, gy and gz.",
        )
    return uci.derive_signals(acc_g, gyro_dps)


FEATURE_SETS = {
    "uci": FeatureSet(2.56, 0.5, _prepare_uci, uci.uci_features),
    "free-living": FeatureSet(
        5,
        0.5,
        lambda acc_g, _: low_pass(acc_g),
        partial(paper_features.free_living_features, rate_hz=RATE_HZ),
    ),
    "gym": FeatureSet(
        2, 0, lambda acc_g, _: acc_g, partial(paper_features.gym_features, rate_hz=RATE_HZ)
    ),
}


@dataclass(frozen=True, slots=True, eq=False)
class Windows:
    """A row for each window, in the order of the recordings."""

    features: NDArray[np.float32]
    activity: NDArray[np.uint8]  # the label of most of its samples
    person: NDArray[np.str_]
    start_us: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.activity)

    def __getitem__(self, rows: slice | NDArray[np.bool_] | NDArray[np.intp]) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))


def labelled_windows(
    dataset: Dataset,
    placements: Sequence[Placement],
    feature_set: str,
    window_s: float | None = None,
) -> Windows:
    """Each placement's features, side by side, for windows whose majority label is known.

    Windows start at multiples of their hop in UTC, so every other 5 s window is an epoch.
    """
    if feature_set not in FEATURE_SETS:
        raise BodyhubError(
            f"{feature_set!r} is not a feature set", f"Use one of: {', '.join(FEATURE_SETS)}."
        )
    chosen = FEATURE_SETS[feature_set]
    window_s = chosen.window_s if window_s is None else window_s
    if not _WINDOW_LIMITS_S[0] <= window_s <= _WINDOW_LIMITS_S[1]:
        raise BodyhubError(f"A window of {window_s:g} s is out of range", "Use 0.5 to 60 s.")
    length = round(window_s * RATE_HZ)
    key = (FEATURES_VERSION, dataset.fingerprint, [*map(str, placements)], feature_set, length)
    return Windows(
        **cached_arrays("windows", key, lambda: _all(dataset, placements, chosen, length))
    )


def features_at(
    signals: Signal,
    starts: NDArray[np.intp],
    length: int,
    compute: Callable[[Signal], NDArray[np.float32]],
) -> NDArray[np.float32]:
    """The features of the windows that begin at `starts`, in batches that fit the CPU's cache."""
    windows = np.moveaxis(sliding_window_view(signals, length, axis=-1), -2, 0)
    batches = np.array_split(starts, -(-len(starts) * length // _BATCH_SAMPLES))
    return np.concatenate([compute(np.ascontiguousarray(windows[batch])) for batch in batches])


def _all(
    dataset: Dataset, placements: Sequence[Placement], chosen: FeatureSet, length: int
) -> Arrays:
    parts = list(_by_stretch(dataset, placements, chosen, length))
    if not parts:
        raise BodyhubError(
            f"{dataset.credit.title} has no labelled window from {' with '.join(placements)}",
            f"Its placements are: {', '.join(sorted(dataset.placements))}. "
            "Check those, the labels and the window's length.",
        )
    return {f.name: np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Windows)}


def _by_stretch(
    dataset: Dataset, placements: Sequence[Placement], chosen: FeatureSet, length: int
) -> Iterator[Windows]:
    hop = round(length * (1 - chosen.overlap))
    for recording in dataset.recordings:
        tracks = [track for placement in placements if (track := recording.track(placement))]
        for stretch in stretches(tracks) if len(tracks) == len(placements) else ():
            starts, activity = _labelled_starts(stretch, length, hop)
            if not len(starts):
                continue
            signals = map(chosen.prepare, stretch.acc_g, stretch.gyro_dps)
            yield Windows(
                np.hstack([features_at(each, starts, length, chosen.compute) for each in signals]),
                activity,
                np.full(len(starts), recording.person.id),
                (stretch.first_tick + starts) * STEP_US,
            )


def _labelled_starts(stretch: Stretch, length: int, hop: int) -> tuple[NDArray[Any], NDArray[Any]]:
    starts = np.arange(-stretch.first_tick % hop, len(stretch.activity) - length + 1, hop)
    codes = np.unique(stretch.activity)
    seen = np.pad((stretch.activity[:, None] == codes).cumsum(0), ((1, 0), (0, 0)))
    majority = codes[(seen[starts + length] - seen[starts]).argmax(1)]
    known = majority > Activity.NON_WEAR
    return starts[known], majority[known]
