"""HAPT cut into UCI HAR's windows, and the seven training sets of Alsareii et al. 2022."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.recognition.paper_features import Signal
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.training.datasets import Dataset
from bodyhub_cloud.training.feature_sets.uci import derive_signals
from bodyhub_shared.placements import Placement

LENGTH = 128
HOP = 64
KEPT = 100
CLASSES = (
    Activity.WALKING,
    Activity.STAIRS_UP,
    Activity.STAIRS_DOWN,
    Activity.SITTING,
    Activity.STANDING,
    Activity.LYING,
)
EXPERIMENTS = {f"E{count + 1}": CLASSES[:count] for count in range(7)}  # the classes that are cut
Rows = NDArray[np.intp]


@dataclass(frozen=True, slots=True, eq=False)
class HaptWindows:
    """The recordings' signals end to end, and a row for each labelled window."""

    signals: Signal  # as from derive_signals
    bounds: Rows  # where each recording starts, and where the last one ends
    start: Rows
    activity: NDArray[np.uint8]
    person: NDArray[np.str_]


def cut_windows(hapt: Dataset) -> HaptWindows:
    """Windows of 128 samples, every 64, that lie wholly within one labelled span."""
    signals, bounds = [], [0]
    windows: list[tuple[int, int, str]] = []
    for recording, track in hapt.tracks(Placement.HIP):
        assert track.samples.gyro_dps is not None
        derived = derive_signals(track.samples.acc_g.T, track.samples.gyro_dps.T)
        signals.append(derived.astype(np.float32))
        edges = [0, *(np.flatnonzero(np.diff(track.activity)) + 1), len(track.activity)]
        windows += [
            (bounds[-1] + start, track.activity[first], recording.person.id)
            for first, end in pairwise(edges)
            if track.activity[first] in CLASSES
            for start in range(first, end - LENGTH + 1, HOP)
        ]
        bounds.append(bounds[-1] + len(track.activity))
    starts, activity, person = zip(*windows, strict=True)
    return HaptWindows(
        np.concatenate(signals, axis=-1),
        np.array(bounds),
        np.array(starts),
        np.array(activity, np.uint8),
        np.array(person),
    )


def keep_first(rows: Rows, activity: NDArray[np.uint8], cut: tuple[Activity, ...]) -> Rows:
    """The rows that are left when each class in `cut` keeps only its first 100."""
    dropped = [rows[activity[rows] == each][KEPT:] for each in cut]
    return rows[~np.isin(rows, np.concatenate([rows[:0], *dropped]))]
