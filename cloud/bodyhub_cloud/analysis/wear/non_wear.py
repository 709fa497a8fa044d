"""Tells a sensor that lies on furniture from one on a patient who lies still.

Both can be still for an hour, which is all that the usual rules ask. But a sleeper turns from one
lying posture to another and, where the sensor can feel it, breathes. A night stand does neither,
and when it is knocked the sensor lies just as before.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bodyhub_cloud.analysis.arrays import stretches
from bodyhub_cloud.analysis.log_rows import Floats, Mask, Rows
from bodyhub_cloud.analysis.vocabulary import LEGS
from bodyhub_cloud.analysis.wear.sensor_minutes import (
    BREATHING_SHARE,
    WINDOWS,
    orientations,
    striding_windows,
)
from bodyhub_cloud.core.clock import MINUTE_US
from bodyhub_shared.placements import Placement

TRUNK_STILL_MINUTES = 60  # GGIR's window
LEG_STILL_MINUTES = 90  # as actipy and acti-motus; and at any placement, if there are knocks
TURN_ALLOWANCE_MINUTES = 45  # more, for each side on which a turn in bed bounds the stillness
IN_BED_MINUTES = 15  # how long the wearer must be seen lying on that side
CALM_SHARE = 0.25  # of those minutes have a still moment; in a bag, few do
LYING_COSINE = 0.7  # over 45 degrees from the posture of walking
FLAT_G = 0.14  # within 8 degrees of lying on one of its faces, offsets included
TILT_G = 0.02  # a change of orientation, from one minute to the next
KNOCKED_G = 0.03  # how far knocks may shift it in all
PUT_BACK_G, TURNED_OVER_G = 0.1, 0.25  # how closely a table gives the same face, or the other
KNOCK_WINDOWS = 2  # of 10 s; a longer stir may be a sleeper's, unless the sensor lies flat
KNOCKED_SHARE = 0.2  # of the minutes, at most
HANDLING_MINUTES = 3  # movement this short, between two stretches of non-wear, is not wear
PUT_BACK_MINUTES = 6
CORE_MINUTES = 30  # the least in one orientation, of a spell in which the sensor is turned over


class _Stillness(NamedTuple):
    """A stretch of minute rows in which the sensor kept one orientation and did not breathe."""

    first: int
    end: int
    up_g: list[float]
    knocked: bool = False

    @property
    def minutes(self) -> int:
        return self.end - self.first

    @property
    def flat(self) -> bool:
        return sorted(map(abs, self.up_g))[1] < FLAT_G

    def apart_g(self, other: "_Stillness", sign: int = 1) -> float:
        (x, y, z), (u, v, w) = self.up_g, other.up_g
        return max(abs(x - sign * u), abs(y - sign * v), abs(z - sign * w))

    def turned_over(self, other: "_Stillness") -> bool:
        return self.flat and self.apart_g(other, -1) < TURNED_OVER_G


def find_non_wear(minutes: Rows, placement: Placement) -> Mask:
    """For each of a sensor's minutes, in time order, whether it lay on furniture."""
    off = np.zeros(len(minutes), np.bool_)
    direction_g, known = orientations(minutes)
    still = _stillnesses(minutes, direction_g, known)
    shortest = LEG_STILL_MINUTES if placement in LEGS else TRUNK_STILL_MINUTES
    cores = [
        one for one in (*still, *_across_knocks(still, minutes)) if one.minutes >= CORE_MINUTES
    ]
    # The longest first, so that one spell on a table is not taken for the bed beside another.
    for core in sorted(cores, key=lambda one: -one.minutes):
        if not (core.flat or core.minutes >= shortest) or off[core.first : core.end].all():
            continue
        before = _put_back(core, [s for s in still[::-1] if s.end <= core.first], minutes)
        after = _put_back(core, [s for s in still if s.first >= core.end], minutes)
        whole = core._replace(first=[core, *before][-1].first, end=[core, *after][-1].end)
        needed = LEG_STILL_MINUTES if core.knocked else shortest
        turns = _sides_in_bed(core, minutes, direction_g, off)
        if core.minutes >= needed + turns * TURN_ALLOWANCE_MINUTES or (
            whole.minutes >= LEG_STILL_MINUTES
            and any(map(core.turned_over, (*before, *after)))
            and not _sides_in_bed(whole, minutes, direction_g, off)
        ):
            off[whole.first : whole.end] = True
    for first, end in stretches(~off):
        if first > 0 and end < len(off) and end - first <= HANDLING_MINUTES:
            off[first:end] = True
    return off


def never_moved(minutes: Rows) -> bool:
    """Whether there is no sign of a wearer at all, as in a short recording made on a table."""
    return bool(len(minutes) and not minutes["moved"].any() and not _breathes(minutes))


def _stillnesses(minutes: Rows, direction_g: Floats, known: Mask) -> list[_Stillness]:
    """A gap does not end a stillness if the sensor lies just the same after it."""
    last_known = np.maximum.accumulate(np.where(known, np.arange(len(known)), 0))
    direction_g[:] = direction_g[last_known]
    level = np.abs(np.diff(direction_g, axis=0)).max(axis=1, initial=0) < TILT_G
    breaths = [0, *minutes["breathing"].cumsum(dtype=np.int64).tolist()]
    measured = [0, *known.cumsum().tolist()]
    spans = [
        (first, end)
        for first, end in stretches(minutes["moved"] == 0, level)
        if 2 * (measured[end] - measured[first]) >= end - first
        and breaths[end] - breaths[first] < max(BREATHING_SHARE * (end - first), 2)
    ]
    middles_g = direction_g[[(first + end) // 2 for first, end in spans]].tolist()
    return [_Stillness(*span, up_g) for span, up_g in zip(spans, middles_g, strict=True)]


def _across_knocks(still: Sequence[_Stillness], minutes: Rows) -> Iterator[_Stillness]:
    """Stillnesses joined where what parts them is brief, and leaves the sensor as it lay."""
    unsteady = WINDOWS - np.unpackbits(minutes["steady"][:, None], axis=1).sum(axis=1, dtype=int)
    groups: list[list[_Stillness]] = []
    for each in still:
        if (
            groups
            and each.first - (since := groups[-1][-1].end) <= HANDLING_MINUTES
            and each.apart_g(groups[-1][0]) < KNOCKED_G
            and (each.flat or unsteady[since : each.first].sum() <= KNOCK_WINDOWS)
        ):
            groups[-1].append(each)
        else:
            groups.append([each])
    for group in groups:
        own = minutes[group[0].first : group[-1].end]
        if len(group) > 1 and own["moved"].mean() <= KNOCKED_SHARE and not _breathes(own):
            yield group[0]._replace(end=group[-1].end, knocked=True)


def _breathes(minutes: Rows) -> bool:
    return bool(minutes["breathing"].mean() >= BREATHING_SHARE)


def _put_back(core: _Stillness, side: Sequence[_Stillness], minutes: Rows) -> list[_Stillness]:
    """Going away from the core, the stillnesses on the same furniture: as it lay, or over."""
    found = [core]
    for other in side:
        last = found[-1]
        parting = minutes[min(last.end, other.end) - 1 : max(last.first, other.first) + 1]
        apart = int(np.ptp(parting["time_us"])) // MINUTE_US - 1
        if apart > (PUT_BACK_MINUTES if core.flat else HANDLING_MINUTES):
            break
        if striding_windows(parting).sum() > KNOCK_WINDOWS:
            break
        limit_g = PUT_BACK_G if core.flat and apart else KNOCKED_G
        if core.apart_g(other) < limit_g or last.apart_g(other) < TILT_G or core.turned_over(other):
            found.append(other)
    return found[1:]


def _sides_in_bed(stretch: _Stillness, minutes: Rows, direction_g: Floats, off: Mask) -> int:
    """On how many sides of a stillness the wearer was lying down too.

    If the sensor lies flat, that must be in another posture, or it may be the same table.
    """
    upright = _upright(minutes, direction_g, stretch.first)
    if abs(upright @ stretch.up_g) > LYING_COSINE:
        return 0
    time_us, reach_us = minutes["time_us"], IN_BED_MINUTES * MINUTE_US
    before, after = time_us.searchsorted(
        (time_us[stretch.first] - reach_us, time_us[stretch.end - 1] + MINUTE_US + reach_us)
    )
    sides = 0
    for rows, edge in (
        (np.arange(before, stretch.first - HANDLING_MINUTES), stretch.first),
        (np.arange(stretch.end + HANDLING_MINUTES, after), stretch.end - 1),
    ):
        if 2 * len(rows) >= IN_BED_MINUTES and not off[rows].any():
            lying = np.abs(direction_g[rows] @ upright).max() <= LYING_COSINE
            turned = np.abs(direction_g[rows] - direction_g[edge]).max() >= TILT_G
            calm = (minutes["steady"][rows] > 0) | (minutes["moved"][rows] == 0)
            sides += bool(lying and calm.mean() >= CALM_SHARE and (turned or not stretch.flat))
    return sides


def _upright(minutes: Rows, direction_g: Floats, row: int) -> Floats:
    """The sensor's axis that was vertical in the nearest walking; with no walking, x."""
    walks = np.flatnonzero(striding_windows(minutes) == WINDOWS)
    if not len(walks):
        return np.array([1.0, 0, 0])
    nearest_g = direction_g[walks[np.abs(walks - row).argsort(kind="stable")[:IN_BED_MINUTES]]]
    return np.asarray(np.linalg.eigh(nearest_g.T @ nearest_g)[1][:, -1])
