"""Made-up activity with round numbers, written straight to the log, so tests know every total."""

from datetime import timedelta

import numpy as np

from bodyhub_cloud.analysis.log_rows import MINUTE, blank
from bodyhub_cloud.analysis.patient import PatientFacts
from bodyhub_cloud.analysis.profile.days import profile_day
from bodyhub_cloud.analysis.vocabulary import Activity, Intensity, Method
from bodyhub_cloud.clinic import patients
from bodyhub_cloud.core.clock import MINUTE_US, now_us
from bodyhub_cloud.core.local_days import day_bounds_us, local_date
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.sql import summaries

# activity: intensity, MAD in mg, and a minute's steps, kcal and heartbeats
_MINUTES = {
    Activity.LYING: (Intensity.SEDENTARY, 3, 0, 1.0, 60),
    Activity.SITTING: (Intensity.SEDENTARY, 6, 0, 1.0, 70),
    Activity.STANDING: (Intensity.LIGHT, 30, 0, 2.0, 80),
    Activity.WALKING: (Intensity.MODERATE, 200, 100, 6.0, 110),
    Activity.RUNNING: (Intensity.VIGOROUS, 600, 150, 11.0, 150),
    Activity.CYCLING: (Intensity.MODERATE, 90, 0, 7.0, 120),
}
_OTHER_EXERCISE = (Intensity.MODERATE, 100, 0, 5.0, 100)
NOT_WORN = [(Activity.NON_WEAR, 1440)]


def ordinary_day(exercise_minutes=30, exercise=Activity.WALKING):
    """Worn throughout. A step of the plan is an activity, or None for no data, and its minutes."""
    return [
        (Activity.LYING, 420),
        (Activity.SITTING, 120),
        (exercise, exercise_minutes),
        (Activity.SITTING, 720 - exercise_minutes),
        (Activity.STANDING, 60),
        (Activity.LYING, 180),
    ]


def today(patient):
    return local_date(now_us(), patient.time_zone)


def date_ago(days):
    """A date in UTC."""
    return local_date(now_us(), "UTC") - timedelta(days)


def minutes_of(day, plan, zone="UTC", model=b""):
    start_us, end_us = day_bounds_us(day, zone)
    pieces = [blank(MINUTE, 0)]
    for activity, length in plan:
        if activity is not None:
            rows = blank(MINUTE, length)
            rows["time_us"] = start_us + np.arange(length) * MINUTE_US
            _fill(rows, activity, model)
            pieces.append(rows[rows["time_us"] < end_us])
        start_us += length * MINUTE_US
    return np.concatenate(pieces)


def days_of(plans, facts=None, model=b""):
    """MINUTE and DAY rows for plans by date."""
    facts = facts or PatientFacts()
    dates = sorted(plans)
    minutes = np.concatenate([minutes_of(day, plans[day], facts.time_zone, model) for day in dates])
    return minutes, np.concatenate([profile_day(minutes, day, facts) for day in dates])


def write(stores, patient, plans, model=b""):
    """Store plans, by date or by how many days ago they were."""
    dated = {
        today(patient) - timedelta(key) if isinstance(key, int) else key: plan
        for key, plan in plans.items()
    }
    with stores.database.read() as db:
        facts = patients.facts(db, [patient.id])[patient.id]
    minutes, days = days_of(dated, facts, model)
    stores.log.write(Series.MINUTES, {patient.id: minutes})
    stores.log.write(Series.DAYS, {patient.id: days})
    with stores.database.write() as db:
        summaries.set_days(db, patient.id, stores.log.read(Series.DAYS, patient.id))
        summaries.advance_last_data(db, {patient.id: int(minutes["time_us"][-1]) + MINUTE_US})


def _fill(rows, activity, model):
    rows["activity"], rows[f"{activity.label}_s"] = activity, 60
    if activity == Activity.NON_WEAR:
        return
    level, mad_mg, steps, kcal, bpm = _MINUTES.get(activity, _OTHER_EXERCISE)
    rows["intensity"], rows[f"{level.label}_s"], rows["wear_s"] = level, 60, 60
    rows["mad_mg"], rows["enmo_mg"], rows["heart_rate_bpm"] = mad_mg, mad_mg / 2, bpm
    rows["steps"], rows["gait_s"] = steps, 60 if steps else 0
    rows["kcal"], rows["resting_kcal"] = kcal, 1.0
    rows["method"], rows["model"] = Method.OBESITY_HIP_MAD, model
