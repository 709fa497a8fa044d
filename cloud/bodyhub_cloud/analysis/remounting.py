"""Follows how a sensor is mounted over time, as it is taken off, put back and replaced."""

from bisect import bisect_right
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.recognition.mounting import (
    Mounting,
    Stance,
    estimate_mounting,
    estimate_stance,
    to_body_frame,
)
from bodyhub_cloud.analysis.sensor_minutes import WINDOW_US, WINDOWS
from bodyhub_cloud.analysis.tables import Floats, Ints, Mask, Rows
from bodyhub_cloud.analysis.vocabulary import MINUTE_US
from bodyhub_shared.placements import Placement

# With no break in the wear, so many votes in a row are needed before a new mounting is believed.
VOTES_TO_CHANGE = 2
BREAK_US = 30 * MINUTE_US  # after so long without data, the sensor may have been off and on again


class Fit(NamedTuple):
    """How a sensor sits on its wearer."""

    mounting: Mounting
    stance: Stance | None


@dataclass(slots=True)
class _Walks:
    """Minute rows, first to last, whose walking agrees on a mounting."""

    first: int
    last: int
    mounting: Mounting
    evidence: Floats
    votes: int = 1

    def absorb(self, later: "_Walks") -> None:
        self.last = later.last
        self.evidence = self.evidence + later.evidence
        self.votes += later.votes


def find_fits(minutes: Rows, off: Mask, placement: Placement) -> list[tuple[int, Fit]]:
    """Each fit and the time from which it holds. The first holds before its time too.

    A mounting lasts until walking shows another. A stance lasts only for its wear period.
    """
    time_us = minutes["time_us"].copy()
    put_on = np.ones(len(minutes), np.bool_)
    put_on[1:] = (off[:-1] & ~off[1:]) | (np.diff(time_us) > BREAK_US)
    evidence = np.where(off[:, None], np.float32(0), minutes["evidence"])
    wear_period = put_on.cumsum()
    groups = _believed(_votes(evidence, wear_period, placement), wear_period)
    changes_us = [_change_us(minutes, put_on, *pair, placement) for pair in pairwise(groups)]

    fits: list[tuple[int, Fit]] = []
    starts_us = sorted({*time_us[put_on].tolist(), *changes_us})
    for start_us, end_us in pairwise([*starts_us, int(time_us[-1]) + MINUTE_US]):
        mounting = (
            groups[bisect_right(changes_us, start_us)].mounting if groups else Mounting.UNKNOWN
        )
        # Whole minutes only: one in which the sensor was turned shows neither stance.
        own = evidence[slice(*time_us.searchsorted((start_us, end_us - MINUTE_US + 1)))]
        fit = Fit(mounting, estimate_stance(own, mounting, placement))
        if not fits or fit != fits[-1][1]:
            fits.append((start_us, fit))
    return fits


def _votes(evidence: NDArray[np.float32], wear_period: Ints, placement: Placement) -> list[_Walks]:
    """Gather walking until it shows a mounting, start again, and join the votes that agree."""
    groups: list[_Walks] = []
    first, total = -1, np.zeros(evidence.shape[1])
    for row in np.flatnonzero(evidence.any(axis=1)).tolist():
        if first < 0 or wear_period[row] != wear_period[first]:
            first, total = row, np.zeros(evidence.shape[1])
        total += evidence[row]
        mounting = estimate_mounting(total, placement)
        if mounting != Mounting.UNKNOWN:
            _append(groups, _Walks(first, row, mounting, total))
            first = -1
    return groups


def _believed(groups: list[_Walks], wear_period: Ints) -> list[_Walks]:
    """Drop a lone vote that a neighbour in the same wear period outweighs."""
    kept: list[_Walks] = []
    for index, group in enumerate(groups):
        before = index > 0 and wear_period[groups[index - 1].last] == wear_period[group.first]
        after = (
            index + 1 < len(groups)
            and wear_period[groups[index + 1].first] == wear_period[group.last]
        )
        if group.votes >= VOTES_TO_CHANGE or not (before or after):
            _append(kept, group)
    return kept or groups[:1]


def _append(groups: list[_Walks], group: _Walks) -> None:
    if groups and groups[-1].mounting == group.mounting:
        groups[-1].absorb(group)
    else:
        groups.append(group)


def _change_us(minutes: Rows, put_on: Mask, old: _Walks, new: _Walks, placement: Placement) -> int:
    """When, between two walks, the sensor was remounted.

    When it was last put on, if it was off; else at the moment that leaves the wearer upright for
    longest, with a pause in the data counting in its own favour.
    """
    time_us = minutes["time_us"]
    breaks = np.flatnonzero(put_on[old.last + 1 : new.first + 1])
    if len(breaks):
        return int(time_us[old.last + 1 + breaks[-1]])
    rows = minutes[old.last : new.first + 1]
    means = rows["window_mean"].reshape(-1, 3).astype(np.float32)
    starts_us = (rows["time_us"][:, None] + np.arange(WINDOWS) * WINDOW_US).ravel()
    present = means.any(axis=1)
    means, starts_us = means[present], starts_us[present]
    if not len(means):
        return int(time_us[new.first])
    upright_old, upright_new = (
        to_body_frame(means, walks.mounting, placement)[:, 0] / np.linalg.norm(means, axis=1)
        for walks in (old, new)
    )
    gain = np.clip(upright_old, -0.7, 0.7) - np.clip(upright_new, -0.7, 0.7)
    score = np.cumsum(gain, dtype=np.float64) - gain
    score[1:] += np.diff(starts_us) > WINDOW_US
    return int(starts_us[score.argmax()])
