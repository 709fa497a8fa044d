"""Sums epochs into minutes. Minutes are recomputed, never incremented."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bodyhub_cloud.analysis.energy.pricing import EPOCHS_PER_MINUTE, masses_kg, resting_kcal
from bodyhub_cloud.analysis.log_rows import (
    ACTIVITY_COLUMNS,
    FAULT_COLUMNS,
    INTENSITY_COLUMNS,
    MINUTE,
    Floats,
    Ints,
    Rows,
)
from bodyhub_cloud.analysis.patient import PatientFacts
from bodyhub_cloud.analysis.vocabulary import (
    EPOCH_S,
    EPOCH_US,
    STEP_ACTIVITIES,
    Activity,
    Coded,
    Intensity,
    Method,
    Quality,
    Site,
)
from bodyhub_cloud.core.clock import MINUTE_US

ROLLUP_CONTEXT_US = MINUTE_US
RISING_MAD_MG = 15.0  # getting up moves a sensor at least this much; a wavering label does not
LONGEST_RISING_US = 9 * EPOCH_US

_SEATED = np.isin(list(Activity), (Activity.LYING, Activity.SITTING))
_UPRIGHT = np.isin(list(Activity), (Activity.STANDING, *STEP_ACTIVITIES))


def roll_minutes(epochs: Rows, patient: PatientFacts) -> Rows:
    """A MINUTE row for each minute in which these priced epochs, in time order, lie."""
    minute, row = np.unique(epochs["time_us"] // MINUTE_US, return_inverse=True)
    minutes = np.zeros(len(minute), MINUTE)
    if not len(minute):
        return minutes
    minutes["time_us"] = minute * MINUTE_US
    _add_durations(minutes, epochs, row)

    worn = epochs["site"] != 0
    for name in ("enmo_mg", "mad_mg"):
        minutes[name] = _mean(np.where(worn, epochs[name], np.nan), row).round(2)
    minutes["heart_rate_bpm"] = _mean(epochs["heart_rate_bpm"], row).round(1)
    minutes["kcal"] = _sum(epochs["kcal"], row).round(5)
    minutes["resting_kcal"] = _sum(resting_kcal(epochs, patient), row).round(5)
    minutes["steps"] = _sum(epochs["steps"], row)
    minutes["sit_to_stands"] = np.bincount(row[_risings(epochs)], minlength=len(minute))

    minutes["mass_kg"] = masses_kg(minutes["time_us"], patient)
    for name in ("model", "sources"):
        texts, text = np.unique(np.append(np.bytes_(), epochs[name]), return_inverse=True)
        minutes[name] = texts[_commonest_known(_tally(text[1:], row, len(texts)))]
    for name, words in (("method", Method), ("site", Site)):
        minutes[name] = _commonest_known(_tally(epochs[name], row, len(words)))
    return minutes


def _add_durations(minutes: Rows, epochs: Rows, row: Ints) -> None:
    activities = _tally(epochs["activity"], row, len(Activity))
    levels = _tally(epochs["intensity"], row, len(Intensity))
    faults = _tally(epochs["quality"], row, len(Quality))
    tallies: list[tuple[Ints, dict[Any, str]]] = [
        (activities, ACTIVITY_COLUMNS),
        (levels, INTENSITY_COLUMNS),
        (faults, FAULT_COLUMNS),
    ]
    for tally, columns in tallies:
        seconds = EPOCH_S * tally
        for code, name in columns.items():
            minutes[name] = seconds[:, code]
    minutes["activity"] = _commonest(activities, Activity)
    minutes["intensity"] = _commonest(levels, Intensity)
    minutes["wear_s"] = EPOCH_S * np.bincount(row, epochs["site"] != 0)
    minutes["gait_s"] = EPOCH_S * activities[:, STEP_ACTIVITIES].sum(axis=1)


def _risings(epochs: Rows) -> Ints:
    """The epochs that start 10 s on foot, after 10 s seated or lying and a movement in between.

    The rising itself may be lost in a short gap, or be taken for some other activity.
    """
    rows = np.flatnonzero((_SEATED | _UPRIGHT)[epochs["activity"]])
    if len(rows) < 4:
        return rows[:0]
    upright, time_us, moved = (
        sliding_window_view(values[rows], 4)
        for values in (
            _UPRIGHT[epochs["activity"]],
            epochs["time_us"],
            epochs["mad_mg"] >= RISING_MAD_MG,
        )
    )
    rose = (upright == (False, False, True, True)).all(axis=1)
    rose &= time_us[:, 3] - time_us[:, 0] <= LONGEST_RISING_US
    rose &= moved[:, 1:].any(axis=1) | (time_us[:, 2] - time_us[:, 1] > EPOCH_US)
    return rows[2:-1].compress(rose)


def _tally(codes: Ints, row: Ints, width: int) -> Ints:
    """How many epochs of each minute have each code."""
    return np.bincount(row * width + codes, minlength=(row[-1] + 1) * width).reshape(-1, width)


def _commonest(tally: Ints, words: type[Coded]) -> Ints:
    """A tie goes to the later word, which is the more active."""
    return np.asarray(len(words) - 1 - tally[:, ::-1].argmax(axis=1))


def _commonest_known(tally: Ints) -> Ints:
    """Code 0 only where there is no other."""
    weighted = tally * EPOCHS_PER_MINUTE
    weighted[:, 0] = 1
    return np.asarray(weighted.argmax(axis=1))


def _sum(values: Floats, row: Ints) -> Floats:
    known = ~np.isnan(values)
    total = np.bincount(row, np.where(known, values, 0))
    return np.where(np.bincount(row, known) > 0, total, np.nan)


def _mean(values: Floats, row: Ints) -> Floats:
    return np.asarray(_sum(values, row) / np.maximum(np.bincount(row, ~np.isnan(values)), 1))
