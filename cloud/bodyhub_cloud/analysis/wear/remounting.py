"""Follows how a sensor is mounted over time, as it is taken off, put back and replaced."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.arrays import group_starts
from bodyhub_cloud.analysis.log_rows import Ints, Mask, Rows
from bodyhub_cloud.analysis.wear.mounting import (
    Mounting,
    Stance,
    estimate_mounting,
    estimate_stance,
    facing_votes,
    to_body_frame,
)
from bodyhub_cloud.analysis.wear.sensor_minutes import WINDOW_US, window_starts_us
from bodyhub_cloud.core.clock import HOUR_US, MINUTE_US
from bodyhub_shared.placements import Placement

# With no break in the wear, so many votes in a row are needed before a new mounting is believed.
VOTES_TO_TURN = 2
VOTES_TO_FACE_ABOUT = 10  # which way is ahead is far less plain than which is up
_FACING_EPOCHS = 30  # of level walking among those votes: running and cycling show no facing
BREAK_US = 30 * MINUTE_US  # after so long without data, the sensor may have been off and on again


class Fit(NamedTuple):
    """How a sensor sits on its wearer."""

    mounting: Mounting
    stance: Stance | None


@dataclass(slots=True)
class _Walks:
    """Minute rows, first to last, whose walking agrees on a mounting."""

    period: int
    first: int
    last: int
    mounting: Mounting
    evidence: NDArray[np.float32]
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
    votes = _votes(evidence, time_us, put_on.cumsum(), placement)
    by_period = groupby(votes, lambda walks: walks.period)
    groups = [walks for _, own in by_period for walks in _believed(list(own), placement)]
    changes_us = [_change_us(minutes, put_on, *pair) for pair in pairwise(groups)]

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


def _votes(
    evidence: NDArray[np.float32], time_us: Ints, wear_period: Ints, placement: Placement
) -> list[_Walks]:
    """Gather walking until it shows a mounting, start again, and join the votes that agree."""
    groups: list[_Walks] = []
    gathered = None
    for walks in _ballots(evidence, time_us, wear_period, placement):
        if gathered and gathered.period == walks.period:
            walks.first, walks.evidence = gathered.first, gathered.evidence + walks.evidence
        walks.mounting = walks.mounting or estimate_mounting(walks.evidence, placement)
        gathered = None if walks.mounting else walks
        if groups and (groups[-1].period, groups[-1].mounting) == (walks.period, walks.mounting):
            groups[-1].absorb(walks)
        elif walks.mounting:
            groups.append(walks)
    return groups


def _ballots(
    evidence: NDArray[np.float32], time_us: Ints, wear_period: Ints, placement: Placement
) -> Iterator[_Walks]:
    """Each minute of walking; or, for speed, a whole hour's if the hours either side agree."""
    rows = np.flatnonzero(evidence.any(axis=1))
    if not len(rows):
        return
    starts = group_starts(time_us[rows] // HOUR_US + wear_period[rows])
    totals = np.add.reduceat(evidence[rows], starts)
    hours = [
        (period, estimate_mounting(total, placement))
        for period, total in zip(wear_period[rows[starts]].tolist(), totals, strict=True)
    ]
    for index, (first, end) in enumerate(pairwise([*starts.tolist(), len(rows)])):
        (period, mounting), own = hours[index], rows[first:end].tolist()
        if mounting and index and hours[index - 1 : index + 2] == [hours[index]] * 3:
            yield _Walks(period, own[0], own[-1], mounting, totals[index], len(own))
        else:
            yield from (_Walks(period, row, row, Mounting.UNKNOWN, evidence[row]) for row in own)


def _believed(groups: list[_Walks], placement: Placement) -> list[_Walks]:
    """Of one wear period's groups, drop lone votes, and pool those that waver about the facing."""
    kept: list[_Walks] = []
    for group in groups:
        if kept and kept[-1].votes < VOTES_TO_TURN and not _pools(kept[-1], group):
            kept.pop()
        if kept and _pools(kept[-1], group):
            last = kept[-1]
            last.absorb(group)
            last.mounting = estimate_mounting(last.evidence, placement) or last.mounting
        else:
            kept.append(group)
    return kept[:-1] if len(kept) > 1 and kept[-1].votes < VOTES_TO_TURN else kept


def _pools(one: _Walks, other: _Walks) -> bool:
    return one.mounting == other.mounting or (
        _vertical(one.mounting) == _vertical(other.mounting)
        and not (_shows_facing(one) and _shows_facing(other))
    )


def _shows_facing(walks: _Walks) -> bool:
    return walks.votes >= VOTES_TO_FACE_ABOUT and facing_votes(walks.evidence) >= _FACING_EPOCHS


@cache
def _vertical(mounting: Mounting) -> tuple[float, ...]:
    """The sensor's axis that points up."""
    return tuple(to_body_frame(np.eye(3, dtype=np.float32), mounting)[:, 0].tolist())


def _change_us(minutes: Rows, put_on: Mask, old: _Walks, new: _Walks) -> int:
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
    starts_us = window_starts_us(rows)
    present = means.any(axis=1)
    means, starts_us = means[present], starts_us[present]
    if not len(means):
        return int(time_us[new.first])
    upright_old, upright_new = (
        to_body_frame(means, walks.mounting)[:, 0] / np.linalg.norm(means, axis=1)
        for walks in (old, new)
    )
    gain = np.clip(upright_old, -0.7, 0.7) - np.clip(upright_new, -0.7, 0.7)
    score = np.cumsum(gain, dtype=np.float64) - gain
    score[1:] += np.diff(starts_us) > WINDOW_US
    return int(starts_us[score.argmax()])
