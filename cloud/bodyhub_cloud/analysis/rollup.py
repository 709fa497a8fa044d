"""Sums epochs into minutes. Minutes are recomputed, never incremented."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.energy import EPOCHS_PER_MINUTE, resting_kcal
from bodyhub_cloud.analysis.patient import PatientFacts
from bodyhub_cloud.analysis.tables import (
    ACTIVITY_COLUMNS,
    FAULT_COLUMNS,
    INTENSITY_COLUMNS,
    MINUTE,
    Floats,
    Ints,
    Mask,
    Rows,
)
from bodyhub_cloud.analysis.vocabulary import (
    EPOCH_S,
    EPOCH_US,
    MINUTE_US,
    STEP_ACTIVITIES,
    Activity,
    Coded,
    Intensity,
    Method,
    Quality,
    Site,
)

ROLLUP_CONTEXT_US = MINUTE_US
RISING_MAD_MG = 15.0  # getting up moves a sensor at least this much; a wavering label does not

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
    minutes["sit_to_stands"] = np.bincount(row, _sit_to_stands(epochs))

    models, model = np.unique(np.append(np.bytes_(), epochs["model"]), return_inverse=True)
    minutes["model"] = models[_commonest_known(_tally(model[1:], row, len(models)))]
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


def _sit_to_stands(epochs: Rows) -> Mask:
    """Epochs that start 10 s on foot, after 10 s seated or lying and a movement in between."""
    number = epochs["time_us"] // EPOCH_US

    def near(values: NDArray[Any], shift: int) -> Mask:
        index = np.clip(np.arange(len(number)) + shift, 0, len(number) - 1)
        return np.asarray(values[index] & (number[index] == number + shift))

    seated, upright = _SEATED[epochs["activity"]], _UPRIGHT[epochs["activity"]]
    moved = epochs["mad_mg"] >= RISING_MAD_MG
    was_seated = near(seated, -2) & (near(seated, -1) | near(seated, -3) & ~near(upright, -1))
    return np.asarray(
        upright & near(upright, 1) & was_seated & (moved | near(moved, -1) | near(moved, 1))
    )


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
