"""Whose clock is trusted, and how the others are moved onto it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bodyhub_cloud.analysis.alignment.lags import MAX_LAG_S, Stretch, changes, find_lags
from bodyhub_cloud.analysis.alignment.shifts import UNMOVED, Alignment, Shift
from bodyhub_cloud.analysis.arrays import Array
from bodyhub_cloud.analysis.log_rows import Rows, between
from bodyhub_cloud.analysis.vocabulary import BEST_FOR_STEPS
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import FOREVER_US, MINUTE_US
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import SECOND_US

REACH_US = MAX_LAG_S * SECOND_US


class Witness(NamedTuple):
    """A sensor's account of the wearer's motion."""

    placement: Placement
    minutes: Rows  # SENSOR_MINUTE
    alignment: Alignment = UNMOVED
    is_kit: bool = False


def distrust(placement: Placement, start_us: int, *, is_kit: bool = False) -> tuple[int, int, int]:
    """A key to sort by. A gateway's clock is set from the network, and so is never doubted.

    Nothing tells which of two loggers is right, so the steps stay where they were counted.
    """
    return not is_kit, BEST_FOR_STEPS.index(placement), start_us // MINUTE_US


def align(own: Witness, trusted: Sequence[Witness]) -> Alignment:
    """`trusted` are all that are trusted more, the most first, each already aligned."""
    trusted = [other for other in trusted if not _follow_each_other(own, other)]
    parts = _sessions(own.minutes) if trusted else []
    found = [one for span in parts for one in _find_shifts(own, trusted, span)]
    if not any(shift.ahead_us for shift, _ in found):
        return UNMOVED
    shifts: list[Shift] = []
    for shift, _ in found:
        start_us = -FOREVER_US
        if shifts and shift.ahead_us == shifts[-1].ahead_us:
            continue
        if shifts:  # what a clock skips by leaping ahead cannot be logged a second time
            last = shifts.pop()
            edge_us = max(shift.start_us, last.start_us)
            shifts.append(last._replace(end_us=edge_us))
            start_us = edge_us + max(shift.ahead_us - last.ahead_us, 0)
        shifts.append(Shift(start_us, FOREVER_US, shift.ahead_us))
    leader = next(leader for shift, leader in found if shift.ahead_us)
    return Alignment(tuple(shifts), leader.placement, leader.is_kit)


def _follow_each_other(one: Witness, other: Witness) -> bool:
    """As one logger's files do, which may even share a minute."""
    if one.placement != other.placement or other.is_kit:
        return False
    return len(np.intersect1d(one.minutes["time_us"], other.minutes["time_us"])) < 2


def _sessions(minutes: Rows) -> list[spans.Span]:
    """The times with motion, and all that they can be moved to. A stray date costs no memory."""
    moving_us = minutes["time_us"][minutes["motion"].any(axis=1)]
    return spans.around(moving_us.tolist(), MINUTE_US, REACH_US)


def _find_shifts(
    own: Witness, trusted: Sequence[Witness], span: spans.Span
) -> list[tuple[Shift, Witness]]:
    """Each with the most trusted sensor that has motion there."""
    others = [_series(other.minutes, other.alignment, span) for other in trusted]
    if not any(other.any() for other in others):
        return []
    joined, series = others[0], _series(own.minutes, UNMOVED, span)
    for other in others[1:]:
        joined = np.where(joined != 0, joined, other)

    recorded = np.isin(np.arange(*span, MINUTE_US), own.minutes["time_us"]).repeat(60)

    def leader(stretch: Stretch) -> Witness:
        at = stretch.first_s + np.flatnonzero(series[stretch.first_s : stretch.end_s])
        seen = (other.take(at - stretch.lag_s, mode="clip").any() for other in others)
        return next((one for one, has in zip(trusted, seen, strict=True) if has), trusted[0])

    return [
        (
            Shift(
                span[0] + stretch.first_s * SECOND_US,
                span[0] + stretch.end_s * SECOND_US,
                stretch.lag_s * SECOND_US,
            ),
            leader(stretch),
        )
        for stretch in find_lags(series, joined, recorded)
    ]


def _series(minutes: Rows, alignment: Alignment, span: spans.Span) -> Array:
    """The changes of motion in each second of a span of the log."""
    levels = np.zeros((span[1] - span[0]) // SECOND_US, np.float32)
    for shift in alignment.landing_in(span):
        rows = between(minutes, *spans.widen(shift.span, unit_us=MINUTE_US))
        time_us = rows["time_us"][:, None] + np.arange(0, MINUTE_US, SECOND_US)
        inside = (time_us >= shift.start_us) & (time_us < shift.end_us)
        levels[(time_us[inside] - shift.ahead_us - span[0]) // SECOND_US] = rows["motion"][inside]
    return changes(levels)
