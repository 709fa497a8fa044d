"""What state a sensor is in as time goes by, apart from how it is mounted and corrected."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bodyhub_cloud.analysis.log_rows import Mask, Rows
from bodyhub_cloud.analysis.wear.holding import find_holding
from bodyhub_cloud.analysis.wear.non_wear import find_non_wear
from bodyhub_cloud.analysis.wear.vibration import find_no_body, find_rides, riding_minutes
from bodyhub_cloud.core.spans import Span
from bodyhub_shared.placements import Placement


class Condition(NamedTuple):
    """Each is a field of WearPeriod."""

    worn: bool = True
    holding: bool = False
    shaken: bool = False
    no_body: bool = False


class Conditions(NamedTuple):
    changes: list[tuple[int, Condition]]  # each from its time on; a gap keeps the one before it
    off: Mask  # this and the next, for each minute
    riding: Mask


def find_conditions(minutes: Rows, placement: Placement) -> Conditions:
    """From at least one SENSOR_MINUTE row, in time order."""
    rides = find_rides(minutes)
    off, riding = find_non_wear(minutes, placement), riding_minutes(minutes, rides)
    no_body = find_no_body(minutes, riding, off)
    off |= no_body
    return Conditions(_changes(minutes, off, no_body, rides), off, riding)


def _changes(
    minutes: Rows, off: Mask, no_body: Mask, rides: Sequence[Span]
) -> list[tuple[int, Condition]]:
    edges_us = np.array(rides, np.int64).ravel()
    time_us = np.union1d(minutes["time_us"], edges_us)
    row = minutes["time_us"].searchsorted(time_us, side="right") - 1
    shaken = (edges_us.searchsorted(time_us, side="right") % 2 == 1) & ~off[row]
    table = np.column_stack([~off[row], find_holding(minutes)[row], shaken, no_body[row]])
    starts = np.flatnonzero(np.append(True, (table[1:] != table[:-1]).any(axis=1)))
    return [(int(time_us[start]), Condition(*table[start].tolist())) for start in starts]
