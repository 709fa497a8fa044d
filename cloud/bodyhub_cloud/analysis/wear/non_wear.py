"""Tells a sensor that lies on furniture from one on a patient who lies still.

Both can be still for an hour, which is all that the usual rules ask. But a sleeper turns from one
lying posture to another and, where the sensor can feel it, breathes. A night stand does neither.
"""

from typing import NamedTuple

import numpy as np

from bodyhub_cloud.analysis.arrays import stretches
from bodyhub_cloud.analysis.log_rows import Floats, Mask, Rows
from bodyhub_cloud.analysis.vocabulary import LEGS
from bodyhub_cloud.analysis.wear.sensor_minutes import WINDOW_COUNTS_PER_G, WINDOWS
from bodyhub_cloud.core.clock import MINUTE_US
from bodyhub_shared.placements import Placement

TRUNK_STILL_MINUTES = 60  # GGIR's window
LEG_STILL_MINUTES = 90  # as actipy and acti-motus
TURN_ALLOWANCE_MINUTES = 45  # more, for each side on which a turn in bed bounds the stillness
IN_BED_MINUTES = 15  # how long the wearer must be seen lying on that side
LYING_X_G = 0.6  # the body's long axis within 37 degrees of level
FLAT_G = 0.09  # within 5 degrees of lying on its face or back, as on a table
BREATHING_SHARE = 0.25  # of a stretch's minutes
TILT_G = 0.02  # a change of orientation, from one minute to the next
HANDLING_MINUTES = 3  # movement this short, between two stretches of non-wear, is not wear


class _Stillness(NamedTuple):
    """A stretch of minute rows in which the sensor neither moved nor tilted."""

    first: int
    end: int
    start_us: int
    end_us: int
    breathing: bool

    @property
    def minutes(self) -> int:
        return self.end - self.first


def find_non_wear(minutes: Rows, placement: Placement) -> Mask:
    """For each of a sensor's minutes, in time order, whether it was off the body."""
    off = np.zeros(len(minutes), np.bool_)
    direction_g, known = _orientation(minutes)
    still = _stillnesses(minutes, direction_g, known)
    needed = LEG_STILL_MINUTES if placement in LEGS else TRUNK_STILL_MINUTES
    suspects = [
        index
        for index, stretch in enumerate(still)
        if stretch.minutes >= needed and not stretch.breathing
    ]
    # The longest first, so that one spell on a table is not taken for the bed beside another.
    for index in sorted(suspects, key=lambda index: -still[index].minutes):
        stretch = still[index]
        turns = _sides_in_bed(stretch, minutes, direction_g, off)
        if stretch.minutes >= needed + turns * TURN_ALLOWANCE_MINUTES:
            off[stretch.first : stretch.end] = True
            _spread_over_bumps(off, stretch, still[:index][::-1], direction_g)
            _spread_over_bumps(off, stretch, still[index + 1 :], direction_g)
    for first, end in stretches(~off):
        if first > 0 and end < len(off) and end - first <= HANDLING_MINUTES:
            off[first:end] = True
    return off


def never_moved(minutes: Rows) -> bool:
    """Whether there is no sign of a wearer at all, as in a short recording made on a table."""
    return bool(
        len(minutes)
        and not minutes["moved"].any()
        and minutes["breathing"].mean() < BREATHING_SHARE
    )


def _orientation(minutes: Rows) -> tuple[Floats, Mask]:
    """The mean of each minute's first window with data, and whether there is one."""
    counts = minutes["window_mean"]
    direction = counts[:, 0].copy()
    lacking = np.flatnonzero(~direction.any(axis=1))
    for window in range(1, WINDOWS):
        direction[lacking] = counts[lacking, window]
        lacking = lacking[~direction[lacking].any(axis=1)]
    return direction / WINDOW_COUNTS_PER_G, np.asarray(direction.any(axis=1))


def _stillnesses(minutes: Rows, direction_g: Floats, known: Mask) -> list[_Stillness]:
    """A gap does not end a stillness if the sensor lies just the same after it."""
    last_known = np.maximum.accumulate(np.where(known, np.arange(len(known)), 0))
    direction_g[:] = direction_g[last_known]
    level = np.abs(np.diff(direction_g, axis=0)).max(axis=1, initial=0) < TILT_G
    time_us = minutes["time_us"].tolist()
    breaths = [0, *minutes["breathing"].cumsum(dtype=np.int64).tolist()]
    measured = [0, *known.cumsum().tolist()]
    return [
        _Stillness(
            first,
            end,
            time_us[first],
            time_us[end - 1] + MINUTE_US,
            breaths[end] - breaths[first] >= BREATHING_SHARE * (end - first),
        )
        for first, end in stretches(minutes["moved"] == 0, level)
        if 2 * (measured[end] - measured[first]) >= end - first
    ]


def _sides_in_bed(stretch: _Stillness, minutes: Rows, direction_g: Floats, off: Mask) -> int:
    """On how many sides of a stillness the wearer was lying down too.

    If the sensor lies flat, that must be in another posture, or it may be the same table.
    """
    x_g, y_g, _ = np.abs(direction_g[stretch.first])
    if x_g > LYING_X_G:
        return 0
    flat = max(x_g, y_g) < FLAT_G
    reach_us = IN_BED_MINUTES * MINUTE_US
    before, after = minutes["time_us"].searchsorted(
        (stretch.start_us - reach_us, stretch.end_us + reach_us)
    )
    sides = 0
    for rows, edge in (
        (np.arange(before, stretch.first - HANDLING_MINUTES), stretch.first),
        (np.arange(stretch.end + HANDLING_MINUTES, after), stretch.end - 1),
    ):
        if 2 * len(rows) >= IN_BED_MINUTES and not off[rows].any():
            lying = np.abs(direction_g[rows, 0]).max() <= LYING_X_G
            turned = np.abs(direction_g[rows] - direction_g[edge]).max() >= TILT_G
            sides += bool(lying and (turned or not flat))
    return sides


def _spread_over_bumps(
    off: Mask, stretch: _Stillness, side: list[_Stillness], direction_g: Floats
) -> None:
    """A knock on the table that leaves the sensor lying as it was does not end non-wear."""
    for other in side:
        if (
            other.breathing
            or _minutes_apart(stretch, other) > HANDLING_MINUTES
            or not _lies_the_same(stretch, other, direction_g)
        ):
            return
        off[min(stretch.first, other.first) : max(stretch.end, other.end)] = True
        stretch = other


def _minutes_apart(one: _Stillness, other: _Stillness) -> int:
    return max(other.start_us - one.end_us, one.start_us - other.end_us) // MINUTE_US


def _lies_the_same(one: _Stillness, other: _Stillness, direction_g: Floats) -> bool:
    earlier, later = sorted((one, other))
    return bool(np.abs(direction_g[earlier.end - 1] - direction_g[later.first]).max() < TILT_G)
