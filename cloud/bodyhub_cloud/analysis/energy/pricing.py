"""Gives epochs their intensity and energy, from the log's own columns and the patient's facts."""

from bisect import bisect_right
from datetime import date

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.energy.calibrations import (
    KCAL_PER_MET_MINUTE_KG,
    Calibration,
    Equation,
    calibration_of,
)
from bodyhub_cloud.analysis.log_rows import Floats, Mask, Rows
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

# The 2011 Compendium of Physical Activities, with each entry's code. A sensor cannot see load or
# slope, so each is the entry for easy effort.
ACTIVITY_MET = {
    Activity.LYING: QUIET_MET,  # 07011; its energy is the basal rate
    Activity.SITTING: QUIET_MET,  # 07021
    Activity.STANDING: QUIET_MET,  # 07040
    Activity.WALKING: 3.0,  # 17170, where the cadence is not known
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
WALKING_CADENCES_SPM = np.array([80, 100, 125])
WALKING_MET = np.array([2.0, 2.8, 3.5, 4.3])  # 17151, 17152, 17190, 17200

# Henry 2005: kcal/day = slope × kg + intercept, from each age on
_HENRY_AGES = np.array([30, 60, 70])
_HENRY = {
    "male": np.array([(16.0, 545), (14.2, 593), (13.0, 567), (13.7, 481)]),
    "female": np.array([(13.1, 558), (9.74, 694), (10.2, 572), (10.0, 577)]),
}
_YEAR_US = round(365.2425 * 24 * 60) * MINUTE_US

_MET = np.array([ACTIVITY_MET.get(activity, np.nan) for activity in Activity])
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
    met = _mets(epochs)
    per_minute = met * KCAL_PER_MET_MINUTE_KG * mass_kg
    intensity = (met > 0).astype(np.uint8) + (met > 1.5) + (met >= 3) + (met >= 6)
    method = (met > 0) * Method.ACTIVITY_MET.value

    quiet = QUIET_MET * KCAL_PER_MET_MINUTE_KG * mass_kg
    for equation, rows in _equations_in_use(epochs, calibration):
        metric = epochs[equation.metric]
        level = equation.level(metric)
        fitted = equation.kcal_per_minute(metric, mass_kg)
        if not calibration.covers_rest:
            fitted = np.where(level == Intensity.SEDENTARY.value, quiet, np.maximum(fitted, quiet))
        per_minute[rows], intensity[rows] = fitted[rows], level[rows]
        method[rows] = equation.method.value

    in_bed = (epochs["activity"] == Activity.LYING.value) & (intensity == Intensity.SEDENTARY.value)
    at_basal = in_bed | (per_minute < basal)
    priced["kcal"] = (np.where(at_basal, basal, per_minute) / EPOCHS_PER_MINUTE).round(5)
    priced["intensity"] = intensity
    priced["method"] = np.where(at_basal, Method.RESTING.value, method)
    return priced


def resting_kcal(epochs: Rows, patient: PatientFacts) -> Floats:
    """Of priced epochs' energy, all if sedentary, and else what sitting still would have cost."""
    calibration = calibration_of(patient)
    mass_kg = masses_kg(epochs["time_us"], patient)
    seated = QUIET_MET * KCAL_PER_MET_MINUTE_KG * mass_kg
    if calibration.covers_rest:
        for equation in reversed(calibration.equations):
            rows = epochs["site"] == equation.site
            seated[rows] = equation.kcal_per_minute(np.zeros(1), mass_kg[rows])
    seated = np.maximum(seated, _basal_per_minute(epochs["time_us"], mass_kg, patient))
    part = np.minimum(epochs["kcal"], (seated / EPOCHS_PER_MINUTE).round(5))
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


def _mets(epochs: Rows) -> Floats:
    met: Floats = _MET[epochs["activity"]]
    cadence_spm = epochs["steps"] * EPOCHS_PER_MINUTE
    paced = (epochs["activity"] == Activity.WALKING.value) & ~np.isnan(cadence_spm)
    met[paced] = WALKING_MET[WALKING_CADENCES_SPM.searchsorted(cadence_spm[paced], side="right")]
    return met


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
