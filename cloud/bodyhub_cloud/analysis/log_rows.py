"""The activity log's rows, as flat NumPy records. In a float column, NaN means unknown.

Durations are whole seconds, so that they add up exactly. An epoch or a minute has a row only if
it has data.
"""

from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.vocabulary import (
    LEVELS,
    Activity,
    Coded,
    Intensity,
    Method,
    Quality,
    Site,
)

Rows: TypeAlias = NDArray[np.void]
Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]

ACTIVITY_COLUMNS = {activity: f"{activity.label}_s" for activity in Activity}
INTENSITY_COLUMNS = {level: f"{level.label}_s" for level in LEVELS}
FAULT_COLUMNS = {
    fault: f"{fault.label}_s" for fault in Quality if fault not in (Quality.GOOD, Quality.PARTIAL)
}
SESSION_COLUMNS = {
    activity: f"longest_{activity.label}_s" for activity in Activity if activity >= Activity.WALKING
}
DURATION_COLUMNS = (
    *ACTIVITY_COLUMNS.values(),  # together, the time with data
    *INTENSITY_COLUMNS.values(),
    *FAULT_COLUMNS.values(),
    "wear_s",  # worn, with a usable signal
    "gait_s",  # in an activity that has steps
)

CODED: dict[str, type[Coded]] = {
    "activity": Activity,
    "intensity": Intensity,
    "method": Method,
    "quality": Quality,
    "site": Site,
}

SOURCES = np.dtype("S64")  # see sources.py

EPOCH = np.dtype(
    [
        ("time_us", "i8"),
        ("activity", "u1"),
        ("confidence", "f8"),
        ("intensity", "u1"),
        ("enmo_mg", "f8"),
        ("mad_mg", "f8"),
        ("counts", "f8"),  # ActiGraph vector counts, only where the calibration uses them
        ("kcal", "f8"),  # resting energy included
        ("steps", "f8"),
        ("heart_rate_bpm", "f8"),
        ("method", "u1"),
        ("quality", "u1"),
        ("site", "u1"),
        ("model", "S24"),
        ("sources", SOURCES),
    ]
)

MINUTE = np.dtype(
    [
        ("time_us", "i8"),
        ("activity", "u1"),  # the commonest of the minute, as are the next four
        ("intensity", "u1"),
        ("method", "u1"),
        ("site", "u1"),
        ("model", "S24"),
        *((name, "u1") for name in DURATION_COLUMNS),
        ("enmo_mg", "f8"),
        ("mad_mg", "f8"),
        ("kcal", "f8"),
        ("resting_kcal", "f8"),
        ("steps", "f8"),
        ("sit_to_stands", "u1"),
        ("heart_rate_bpm", "f8"),
        ("mass_kg", "f8"),  # that the energy was worked out for
        ("sources", SOURCES),  # of most of its epochs
    ]
)

DAY = np.dtype(
    [
        ("time_us", "i8"),  # midnight UTC of the local calendar date
        ("length_s", "i4"),
        ("no_data_s", "i4"),
        *((name, "i4") for name in DURATION_COLUMNS),
        *((name, "i4") for name in SESSION_COLUMNS.values()),
        ("valid", "u1"),
        ("enmo_mg", "f8"),
        ("mad_mg", "f8"),
        ("kcal", "f8"),  # over the time worn: resting plus active
        ("resting_kcal", "f8"),
        ("active_kcal", "f8"),
        ("steps", "f8"),
        ("cadence_spm", "f8"),
        ("peak_30_cadence_spm", "f8"),
        ("sit_to_stands", "f8"),
        ("sedentary_bouts", "f8"),  # those over 30 minutes, outside the night's rest
        ("sedentary_bout_s", "f8"),
        ("waking_sedentary_s", "f8"),  # sedentary time outside the nights' rest
        ("rest_start_us", "f8"),  # the main rest of the night that ends on this day
        ("rest_end_us", "f8"),
        ("rest_s", "f8"),
        ("heart_rate_bpm", "f8"),
        ("resting_heart_rate_bpm", "f8"),
        ("peak_heart_rate_bpm", "f8"),
        ("mass_kg", "f8"),  # that the energy was worked out for
        ("method", "u1"),  # the one behind most of the active energy
        ("model", "S24"),
        ("sources", SOURCES),  # of all its minutes
        ("unseen_s", "f8"),  # waking time with no usable reading; see profile/unseen.py
        ("long_unseen_s", "f8"),  # the part of it in gaps of 15 minutes or more
    ]
)


def blank(dtype: np.dtype[np.void], count: int) -> Rows:
    """Rows in which every float is unknown."""
    return _blank_row(dtype).repeat(count)


@lru_cache(maxsize=64)
def _blank_row(dtype: np.dtype[np.void]) -> Rows:
    rows = np.zeros(1, dtype)
    for name in dtype.names or ():
        if dtype[name].kind == "f":
            rows[name] = np.nan
    return rows


def between(rows: Rows, start_us: int, end_us: int) -> Rows:
    """Of rows in time order, those from `start_us` up to, but not including, `end_us`."""
    first, last = rows["time_us"].searchsorted((start_us, end_us))
    return rows[first:last]


def overlay(old: Rows, new: Rows) -> Rows:
    """Both sets of rows in time order; where they share a time, the new one."""
    rows = np.concatenate([new, old])
    return rows[np.unique(rows["time_us"], return_index=True)[1]]


def differing(old: Rows, new: Rows) -> Rows:
    """The new rows that the old ones, sorted by time, do not already hold."""
    if not len(old):
        return new
    same_time = old[old["time_us"].searchsorted(new["time_us"]).clip(max=len(old) - 1)]
    changed = np.zeros(len(new), bool)
    for name in new.dtype.names or ():
        before, after = same_time[name], new[name]
        changed |= (before != after) & ((before == before) | (after == after))  # NaN equals NaN
    return new[changed]
