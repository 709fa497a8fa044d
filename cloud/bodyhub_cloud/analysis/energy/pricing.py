"""Gives epochs their intensity and energy, from the log's own columns and the patient's facts."""

from bisect import bisect_right
from datetime import date

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.energy import movement
from bodyhub_cloud.analysis.energy.calibrations import (
    KCAL_PER_MET_MINUTE_KG,
    Calibration,
    Equation,
    calibration_of,
)
from bodyhub_cloud.analysis.log_rows import Floats, Ints, Mask, Rows
from bodyhub_cloud.analysis.patient import PatientFacts
from bodyhub_cloud.analysis.vocabulary import (
    EPOCH_US,
    STILL_ACTIVITIES,
    Activity,
    Intensity,
    Method,
    Quality,
)
from bodyhub_cloud.core.clock import MINUTE_US
from bodyhub_cloud.core.local_days import local_time_us

EPOCHS_PER_MINUTE = MINUTE_US // EPOCH_US
QUIET_MET = 1.3
SEATED_BASAL_RATES = 1.2  # awake, fed and still
STIRRING_MG = 16.7  # MAD at the trunk from which standing is light (Vähä-Ypyä 2015)

# The 2011 Compendium of Physical Activities, with each entry's code. A sensor cannot see load or
# slope, so each is the entry for easy effort. Where movement.py has a curve, it gives only the
# intensity.
ACTIVITY_MET = {
    Activity.LYING: QUIET_MET,  # 07011
    Activity.SITTING: QUIET_MET,  # 07021
    Activity.STANDING: QUIET_MET,  # 07040
    Activity.WALKING: 3.0,  # 17170
    Activity.STAIRS_UP: 4.0,  # 17133
    Activity.STAIRS_DOWN: 3.5,  # 17070
    Activity.RUNNING: 7.0,  # 12020
    Activity.CYCLING: 4.8,  # 02017
    Activity.ROWING: 4.8,  # 02071
    Activity.CROSS_TRAINER: 5.0,  # 02048
    Activity.STEPPING: 5.5,  # 03018
    Activity.SIDE_STEPPING: 3.5,  # no entry of its own: as walking, 17190
    Activity.SIDE_STRETCHING: 2.3,  # 02101
}

# Henry 2005: kcal/day = slope × kg + intercept, from each age on
_HENRY_AGES = np.array([30, 60, 70])
_HENRY = {
    "male": np.array([(16.0, 545), (14.2, 593), (13.0, 567), (13.7, 481)]),
    "female": np.array([(13.1, 558), (9.74, 694), (10.2, 572), (10.0, 577)]),
}
_YEAR_US = round(365.2425 * 24 * 60) * MINUTE_US

_MET = np.array([ACTIVITY_MET.get(activity, np.nan) for activity in Activity])
_HAS_CURVE = np.isin(list(Activity), (*movement.CURVES, Activity.STANDING))
_STUDIED = np.isin(list(Activity), (*STILL_ACTIVITIES, Activity.WALKING, Activity.UNKNOWN))


def price(epochs: Rows, patient: PatientFacts) -> Rows:
    """A copy of the epochs with `intensity`, `kcal` and `method` derived afresh."""
    # Here and below, `.value` spares NumPy a slow inspection of each enum member.
    priced = epochs.copy()
    if not len(epochs):
        return priced
    calibration = calibration_of(patient)
    mass_kg = masses_kg(epochs["time_us"], patient)
    basal = _basal_per_minute(epochs["time_us"], mass_kg, patient)
    seated = SEATED_BASAL_RATES * basal
    intensity, active, method = _at_any_placement(epochs, mass_kg, calibration)
    per_minute = seated + active

    for equation, rows in _equations_in_use(epochs, calibration):
        metric = epochs[equation.metric]
        level = equation.level(metric)
        fitted, used = equation.kcal_per_minute(metric, mass_kg), equation.method.value
        if not calibration.covers_rest:
            still = level == Intensity.SEDENTARY.value
            fitted = np.where(still, seated, np.maximum(fitted, seated))
        per_minute[rows], intensity[rows], method[rows] = fitted[rows], level[rows], used

    in_bed = (epochs["activity"] == Activity.LYING.value) & (intensity == Intensity.SEDENTARY.value)
    at_basal = in_bed | (per_minute < basal)
    priced["kcal"] = (np.where(at_basal, basal, per_minute) / EPOCHS_PER_MINUTE).round(5)
    priced["intensity"] = intensity
    priced["method"] = np.where(at_basal | (per_minute == seated), Method.RESTING.value, method)
    return priced


def _at_any_placement(
    epochs: Rows, mass_kg: Floats, calibration: Calibration
) -> tuple[Ints, Floats, Ints]:
    """Intensity, kcal a minute above sitting, and their method, where no equation serves."""
    activity, met = epochs["activity"], _MET[epochs["activity"]]
    intensity = (met > 0).astype(np.uint8) + (met > 1.5) + (met >= 3) + (met >= 6)
    moved = movement.movement_of(epochs)
    # On foot, every placement is judged as the trunk would have been, so that they agree.
    back_mg = movement.back_mad_mg(moved)
    walking = activity == Activity.WALKING.value
    as_trunk = np.maximum(calibration.on_the_trunk.level(back_mg), Intensity.LIGHT.value)
    intensity[walking] = as_trunk[walking]
    intensity[(activity == Activity.STANDING.value) & (back_mg >= STIRRING_MG)] = Intensity.LIGHT

    still = intensity == Intensity.SEDENTARY.value
    has_curve = _HAS_CURVE[activity]
    by_curve = movement.active_w(activity, moved, mass_kg) * movement.KCAL_PER_MINUTE_PER_W
    by_met = (met - QUIET_MET) * KCAL_PER_MET_MINUTE_KG * mass_kg
    method = np.select(
        [still, has_curve, met > 0],
        [Method.RESTING.value, Method.RESPIROMETRY.value, Method.ACTIVITY_MET.value],
    )
    return intensity, np.select([still, has_curve], [0, by_curve], by_met), method


def resting_kcal(epochs: Rows, patient: PatientFacts) -> Floats:
    """Of priced epochs' energy, all if sedentary, and else what sitting still would have cost."""
    calibration = calibration_of(patient)
    mass_kg = masses_kg(epochs["time_us"], patient)
    basal = _basal_per_minute(epochs["time_us"], mass_kg, patient)
    seated = SEATED_BASAL_RATES * basal
    if calibration.covers_rest:
        for equation, rows in _equations_in_use(epochs, calibration):
            seated[rows] = equation.kcal_per_minute(np.zeros(1), mass_kg[rows])
    part = np.minimum(epochs["kcal"], (np.maximum(seated, basal) / EPOCHS_PER_MINUTE).round(5))
    return np.where(epochs["intensity"] == Intensity.SEDENTARY, epochs["kcal"], part)


def mass_on(day: date, patient: PatientFacts) -> float:
    """The body mass in force on a local day. Before the first entry it is unknown."""
    index = bisect_right(patient.weights, day, key=lambda weight: weight.day)
    return patient.weights[index - 1].mass_kg if index else np.nan


def masses_kg(time_us: NDArray[np.int64], patient: PatientFacts) -> Floats:
    starts_us = [local_time_us(weight.day, 0, patient.time_zone) for weight in patient.weights]
    masses = np.array([np.nan, *(weight.mass_kg for weight in patient.weights)])
    return masses[np.array(starts_us, np.int64).searchsorted(time_us, side="right")]


def _basal_per_minute(time_us: NDArray[np.int64], mass_kg: Floats, patient: PatientFacts) -> Floats:
    """With no sex given, the mean of both; with no year of birth, the band from 30 to 59."""
    table = _HENRY[patient.sex] if patient.sex else (_HENRY["male"] + _HENRY["female"]) / 2
    if patient.birth_year is None:
        slope, intercept = table[1]
    else:
        age = 1970 + time_us // _YEAR_US - patient.birth_year
        slope, intercept = table[_HENRY_AGES.searchsorted(age, side="right")].T
    return np.asarray((slope * mass_kg + intercept) / (24 * 60))


def _equations_in_use(epochs: Rows, calibration: Calibration) -> list[tuple[Equation, Mask]]:
    waiting = _STUDIED[epochs["activity"]] & (epochs["quality"] != Quality.VIBRATION.value)
    found = []
    for equation in calibration.equations:
        rows = (
            waiting & (epochs["site"] == equation.site.value) & ~np.isnan(epochs[equation.metric])
        )
        if rows.any():
            found.append((equation, rows))
            waiting = waiting & ~rows
    return found
