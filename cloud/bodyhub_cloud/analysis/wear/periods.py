"""A sensor's day as periods: worn or not, how it is mounted, and how it is corrected."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from bodyhub_cloud.analysis.arrays import group_starts
from bodyhub_cloud.analysis.log_rows import Mask, Rows, between
from bodyhub_cloud.analysis.recognition import CONTEXT_US
from bodyhub_cloud.analysis.signal.sphere import Correction, Vector, fit_sphere
from bodyhub_cloud.analysis.vocabulary import EPOCH_US
from bodyhub_cloud.analysis.wear.mounting import Mounting, Stance
from bodyhub_cloud.analysis.wear.non_wear import find_non_wear
from bodyhub_cloud.analysis.wear.remounting import find_fits
from bodyhub_cloud.analysis.wear.sensor_minutes import still_points_g
from bodyhub_cloud.core.clock import DAY_US, HOUR_US
from bodyhub_shared.placements import Placement

LOOK_BACK_US = 3 * DAY_US  # for the correction, whose postures are rare
WEAR_LOOK_BACK_US = DAY_US  # for non-wear and mounting
LOOK_AHEAD_US = 12 * HOUR_US
MARGIN_US = max(-(-CONTEXT_US // EPOCH_US), 4) * EPOCH_US  # counts look back three epochs


@dataclass(frozen=True, slots=True)
class WearPeriod:
    """A sensor's state between two epoch edges. Corrected = (raw + offset_g) * gain."""

    start_us: int
    end_us: int
    worn: bool = True
    mounting: Mounting = Mounting.UNKNOWN
    offset_g: Vector = (0.0, 0.0, 0.0)
    gain: Vector = (1.0, 1.0, 1.0)
    stance: Stance | None = None

    @property
    def corrected(self) -> bool:
        return (self.offset_g, self.gain) != Correction()

    @property
    def turned(self) -> bool:
        return self.mounting not in (Mounting.UNKNOWN, Mounting.UPRIGHT)


def derive_periods(minutes: Rows, placement: Placement, day_us: int) -> tuple[WearPeriod, ...]:
    """Periods that cover the UTC day starting at `day_us`, from SENSOR_MINUTE rows in order."""
    end_us = day_us + DAY_US
    correction = _correction(minutes, day_us)
    minutes = between(minutes, day_us - WEAR_LOOK_BACK_US, end_us + LOOK_AHEAD_US)
    if not len(minutes):
        return (WearPeriod(day_us, end_us, True, Mounting.UNKNOWN, *correction),)
    off = find_non_wear(minutes, placement)
    wearing = _wear_changes(minutes, off)
    fits = find_fits(minutes, off, placement)
    inner = {time_us for time_us, _ in (*wearing, *fits) if day_us < time_us < end_us}
    periods = []
    for start_us, stop_us in pairwise((day_us, *sorted(inner), end_us)):
        worn = wearing[_in_force(wearing, start_us)][1]
        mounting, stance = fits[_in_force(fits, start_us)][1]
        periods.append(WearPeriod(start_us, stop_us, worn, mounting, *correction, stance))
    return tuple(periods)


def carry_forward(previous: Sequence[WearPeriod], day_us: int) -> tuple[WearPeriod, ...]:
    """The periods to use for a new day until it is derived: the last state goes on."""
    return tuple(replace(last, start_us=day_us, end_us=day_us + DAY_US) for last in previous[-1:])


def changed_spans(
    old: Sequence[WearPeriod], new: Sequence[WearPeriod], day_us: int
) -> list[tuple[int, int]]:
    """The spans to analyse again when a day's periods change, MARGIN_US either side included."""
    edges = {day_us, day_us + DAY_US}
    edges.update(edge for period in (*old, *new) for edge in (period.start_us, period.end_us))
    spans: list[tuple[int, int]] = []
    for start_us, end_us in pairwise(sorted(e for e in edges if day_us <= e <= day_us + DAY_US)):
        if _effect(old, start_us) != _effect(new, start_us):
            joins = spans and spans[-1][1] >= start_us - MARGIN_US
            spans.append((spans.pop()[0] if joins else start_us - MARGIN_US, end_us + MARGIN_US))
    return spans


def _effect(periods: Sequence[WearPeriod], time_us: int) -> tuple[object, ...]:
    """All that the analysis takes from the period in force."""
    found = (period for period in periods if period.start_us <= time_us < period.end_us)
    period = next(found, WearPeriod(0, 0))
    fit = (period.mounting if period.turned else None, period.stance) if period.worn else None
    return fit, period.offset_g, period.gain


def _in_force(changes: Sequence[tuple[int, object]], time_us: int) -> int:
    return max(bisect_right(changes, time_us, key=lambda change: change[0]) - 1, 0)


def _wear_changes(minutes: Rows, off: Mask) -> list[tuple[int, bool]]:
    """Each state and the time from which it holds. A gap belongs to the state before it."""
    starts = group_starts(off.astype(np.uint8))
    return list(zip(minutes["time_us"][starts].tolist(), (~off[starts]).tolist(), strict=True))


def _correction(minutes: Rows, day_us: int) -> Correction:
    """Fit on the days before if they suffice, so that the day's own data changes nothing."""
    before = still_points_g(between(minutes, day_us - LOOK_BACK_US, day_us))
    if correction := fit_sphere(before):
        return correction
    own = still_points_g(between(minutes, day_us, day_us + DAY_US))
    return fit_sphere(np.concatenate((before, own))) or Correction()
