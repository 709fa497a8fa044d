"""Follows how a sensor is mounted over time, as it is taken off, put back and pushed about."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bodyhub_cloud.analysis.arrays import stretches
from bodyhub_cloud.analysis.log_rows import Floats, Mask, Rows
from bodyhub_cloud.analysis.wear.gait_evidence import AHEAD, UP, WALKED, on_the_level
from bodyhub_cloud.analysis.wear.mounting import (
    STAGES,
    Fit,
    estimate_fit,
    guess_fit,
    matrix_of,
    unit,
)
from bodyhub_cloud.analysis.wear.non_wear import FLAT_G
from bodyhub_cloud.analysis.wear.sensor_minutes import WINDOW_US, orientations, window_starts_us
from bodyhub_cloud.core.clock import MINUTE_US
from bodyhub_shared.placements import Placement

BREAK_US = 30 * MINUTE_US  # after so long without data, the sensor may have been off and on again
# A shower is too short to be told from rest. So long without data, or lying flat, may be one.
REMOVAL_MINUTES = 3
_REMOVAL_GAIN = 30  # it dates a change unless five minutes of postures speak against that


class _Sign(NamedTuple):
    """Walking that shows a new mounting, though the wear was not broken."""

    way: slice
    angle_deg: float  # from the walking before
    epochs: int  # in a row
    agreement: float  # the least length of their mean vector
    epochs_before: int
    any_gait: bool = False  # stairs and running too
    after_removal: bool = False  # only if it begins with the first walk after a possible one


_SIGNS = (
    _Sign(UP, 50, 6, 0.95, STAGES[0], any_gait=True),
    _Sign(UP, 20, 24, 0.97, 12),
    _Sign(AHEAD, 40, 36, 0.6, 12),  # which way is ahead is far less plain than which is up
    _Sign(UP, 12, 6, 0.97, 6, after_removal=True),
    _Sign(AHEAD, 28, 6, 0.7, 6, after_removal=True),
)


class _Walks(NamedTuple):
    """Minute rows, first to last, whose walking agrees on a fit."""

    first: int
    last: int
    fit: Fit


def find_fits(
    minutes: Rows, off: Mask, riding: Mask, placement: Placement
) -> list[tuple[int, Fit]]:
    """Each fit and the time from which it holds. The first holds before its time too.

    A wear period without walking has the fit before it, or else the first, provisionally.
    """
    time_us = minutes["time_us"]
    put_on = 1 + np.flatnonzero((off[:-1] & ~off[1:]) | (np.diff(time_us) > BREAK_US))
    evidence = minutes["gait"].astype(np.float64) * ~(off | riding)[:, None]
    put_back = _maybe_put_back(minutes)
    found: list[tuple[int, Fit | None]] = []
    for first, end in pairwise([0, *put_on.tolist(), len(minutes)]):
        walks = list(_walks(evidence, put_back, first, end, placement))
        found.append((int(time_us[first]), walks[0].fit if walks else None))
        found += [
            (_change_us(minutes, put_back, old, new, placement), new.fit)
            for old, new in pairwise(walks)
        ]

    last = next((fit for _, fit in found if fit), None) or guess_fit(evidence)
    fits: list[tuple[int, Fit]] = []
    for start_us, own in found:
        last = own or replace(last, stance=None, provisional=True)
        if not fits or last != fits[-1][1]:
            fits.append((start_us, last))
    return fits


def _maybe_put_back(minutes: Rows) -> Mask:
    """The minutes that follow what may have been a short removal."""
    after = np.append(False, np.diff(minutes["time_us"]) > REMOVAL_MINUTES * MINUTE_US)
    up_g = np.abs(orientations(minutes)[0])
    flat = (up_g[:, 0] < FLAT_G) & (up_g[:, 1:].min(axis=1) < FLAT_G) & (minutes["moved"] == 0)
    for first, end in stretches(flat):
        after[end : end + 1] |= end - first >= REMOVAL_MINUTES
    return after


def _walks(
    evidence: Floats, put_back: Mask, first: int, end: int, placement: Placement
) -> Iterator[_Walks]:
    rows, removals = first + np.flatnonzero(evidence[first:end, WALKED]), put_back.cumsum()
    while len(rows):
        own, after_removal = evidence[rows], np.diff(removals[rows], prepend=0) > 0
        count = min(_agreeing(own, after_removal, sign) for sign in _SIGNS)
        if fit := estimate_fit(own[:count], placement):
            yield _Walks(int(rows[0]), int(rows[count - 1]), fit)
        rows = rows[count:]


def _agreeing(evidence: Floats, after_removal: Mask, sign: _Sign) -> int:
    """How many rows come before the first that begins this sign of a change."""
    evidence = evidence if sign.any_gait else on_the_level(evidence)
    walked, ways = np.append(0, evidence[:, WALKED].cumsum()), evidence[:, sign.way]
    before = np.vstack([np.zeros(3), ways.cumsum(axis=0)])
    # One minute alone is never believed.
    end = np.maximum(walked.searchsorted(walked + sign.epochs), np.arange(len(walked)) + 2)
    first = np.flatnonzero((end < len(walked)) & (walked >= sign.epochs_before))
    limit = np.cos(np.radians(sign.angle_deg))
    if sign.after_removal:
        first = first[after_removal[first]]
        first = first[(unit(before[first]) * unit(ways[first])).sum(axis=1) < limit]
    end = end[first]
    old, new = before[first], before[end] - before[first]
    shown = np.flatnonzero(
        ((unit(old) * unit(new)).sum(axis=1) < limit)
        & (np.linalg.norm(new, axis=1) > sign.agreement * (walked[end] - walked[first]))
        & (np.linalg.norm(old, axis=1) > sign.agreement * walked[first] / 2)
    )
    if not len(shown):
        return len(evidence)
    at = shown[0]
    like_before = ways[first[at] : end[at]] @ (unit(old[at]) - unit(new[at]))
    return int(first[at] + np.argmax(like_before.cumsum() - like_before))


def _change_us(
    minutes: Rows, put_back: Mask, old: _Walks, new: _Walks, placement: Placement
) -> int:
    """When, between two walks, the sensor was moved.

    At the moment that leaves the wearer in usual postures for longest, with a pause in the data,
    and a possible removal far more, counting in its own favour.
    """
    rows = minutes[old.last : new.first + 1]
    means = rows["window_mean"].reshape(-1, 3).astype(np.float64)
    present = means.any(axis=1)
    ups, starts_us = unit(means[present]), window_starts_us(rows)[present]
    if not len(ups):
        return int(minutes["time_us"][new.first])
    gain = (_usual(ups, old.fit, placement) - _usual(ups, new.fit, placement)).round(1)
    score = np.cumsum(gain) - gain
    score[1:] += np.diff(starts_us) > WINDOW_US
    later = slice(old.last + 1, new.first + 1)
    removals = starts_us.searchsorted(minutes["time_us"][later][put_back[later]])
    score[removals[removals < len(score)]] += _REMOVAL_GAIN
    return int(starts_us[score.argmax()])


def _usual(ups: Floats, fit: Fit, placement: Placement) -> Floats:
    """How near each posture is to a usual one: upright, a seated thigh's, or lying flat."""
    x, _, z = matrix_of(fit.mounting, fit.rotation) @ ups.T
    seated = z if placement is Placement.THIGH else x
    return np.asarray(np.max([x, seated, 0.8 - np.abs(x)], axis=0).clip(-0.7, 0.95))
