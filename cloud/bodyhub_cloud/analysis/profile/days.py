"""The profile of one of the patient's local days."""

from collections.abc import Iterable
from datetime import date, timedelta

import numpy as np

from bodyhub_cloud.analysis import sources
from bodyhub_cloud.analysis.arrays import known_mean, known_sum
from bodyhub_cloud.analysis.energy.pricing import mass_on
from bodyhub_cloud.analysis.log_rows import (
    ACTIVITY_COLUMNS,
    DAY,
    DURATION_COLUMNS,
    SESSION_COLUMNS,
    Rows,
    between,
    blank,
)
from bodyhub_cloud.analysis.patient import PatientFacts
from bodyhub_cloud.analysis.profile import unseen
from bodyhub_cloud.analysis.profile.bouts import awake, find_sedentary_bouts, longest_session_s
from bodyhub_cloud.analysis.profile.rest import Rest, find_rest
from bodyhub_cloud.analysis.vocabulary import Intensity, Method
from bodyhub_cloud.core.clock import HOUR_US
from bodyhub_cloud.core.local_days import date_key_us, day_bounds_us, local_date
from bodyhub_shared.samples import SECOND_US

DAY_CONTEXT_US = 20 * HOUR_US  # to noon, the night's margin, and a clock change
PEAK_CADENCE_MINUTES = 30
RESTING_PULSE_MINUTES = 30  # the fewest sedentary minutes that give a resting heart rate
RESTING_PULSE_PERCENTILE = 10


def profile_days(minutes: Rows, days: Iterable[date], patient: PatientFacts) -> Rows:
    """A DAY row for each of these dates, as `profile_day` gives it."""
    return np.concatenate([blank(DAY, 0), *(profile_day(minutes, day, patient) for day in days)])


def profile_day(minutes: Rows, day: date, patient: PatientFacts) -> Rows:
    """One DAY row, from MINUTE rows in time order that reach `DAY_CONTEXT_US` around the day."""
    start_us, end_us = day_bounds_us(day, patient.time_zone)
    around = between(minutes, start_us - DAY_CONTEXT_US, end_us + DAY_CONTEXT_US)
    own = between(around, start_us, end_us)
    length_s = (end_us - start_us) // SECOND_US
    durations = {name: int(own[name].sum()) for name in DURATION_COLUMNS}
    last_night, tonight = (
        find_rest(around, morning, patient.time_zone) for morning in (day, day + timedelta(1))
    )
    values = {
        **durations,
        "time_us": date_key_us(day),
        "length_s": length_s,
        "no_data_s": length_s - sum(durations[name] for name in ACTIVITY_COLUMNS.values()),
        "valid": durations["wear_s"] >= max(60 * patient.valid_day_wear_minutes, 1),
        "mass_kg": _mass_kg(own, day, patient),
        "sources": sources.spell(sources.named(own)) if (own["sources"] != b"").all() else b"",
        **_heart_rate(own),
        **_rest_and_sitting(around, own, (start_us, end_us), last_night, tonight),
        **unseen.measure(around, day, patient.time_zone, last_night, tonight),
    }
    row = blank(DAY, 1)
    if durations["wear_s"]:
        values |= _movement(own) | _energy(own)
        models, minutes_of_model = np.unique(own["model"][own["wear_s"] > 0], return_counts=True)
        row["model"] = models[minutes_of_model.argmax()]
    for name, value in values.items():
        row[name] = value
    return row


def dates_with_data(minutes: Rows, zone: str) -> list[date]:
    """The local dates on which these minutes, in time order, lie."""
    time_us, dates, index = minutes["time_us"].copy(), [], 0
    while index < len(time_us):
        dates.append(local_date(time_us[index], zone))
        # Where clocks go back across midnight, the repeated time belongs to the new day.
        if time_us[index] >= day_bounds_us(dates[-1], zone)[1]:
            dates[-1] += timedelta(1)
        index = int(time_us.searchsorted(day_bounds_us(dates[-1], zone)[1]))
    return dates


def _mass_kg(minutes: Rows, day: date, patient: PatientFacts) -> float:
    """Minutes whose epochs have expired keep their energy, so the day keeps their body mass."""
    used_kg = minutes["mass_kg"][~np.isnan(minutes["kcal"] + minutes["mass_kg"])]
    if not len(used_kg):
        return mass_on(day, patient)
    return float(used_kg[0] if np.ptp(used_kg) == 0 else used_kg.mean().round(1))


def _movement(minutes: Rows) -> dict[str, float]:
    steps, gait_s = known_sum(minutes["steps"]), int(minutes["gait_s"].sum())
    counted = np.sort(minutes["steps"][~np.isnan(minutes["steps"])])
    enough = len(counted) >= PEAK_CADENCE_MINUTES
    return {
        "enmo_mg": round(known_mean(minutes["enmo_mg"], minutes["wear_s"]), 2),
        "mad_mg": round(known_mean(minutes["mad_mg"], minutes["wear_s"]), 2),
        "steps": steps,
        "cadence_spm": round(60 * steps / gait_s, 1) if gait_s else np.nan,
        "peak_30_cadence_spm": (
            round(float(counted[-PEAK_CADENCE_MINUTES:].mean()), 1) if enough else np.nan
        ),
        "sit_to_stands": int(minutes["sit_to_stands"].sum()),
        **{
            name: longest_session_s(minutes, kind)
            for kind, name in SESSION_COLUMNS.items()
            if minutes[ACTIVITY_COLUMNS[kind]].any()
        },
    }


def _energy(minutes: Rows) -> dict[str, float]:
    kcal, resting = (round(known_sum(minutes[name]), 2) for name in ("kcal", "resting_kcal"))
    # Active energy decides the method; with none, or with no body mass, time does.
    weights = np.nan_to_num(minutes["kcal"] - minutes["resting_kcal"]) + 1e-9 * minutes["wear_s"]
    by_method = np.bincount(minutes["method"], weights, len(Method))
    by_method[Method.NONE] = 0
    return {
        "kcal": kcal,
        "resting_kcal": resting,
        "active_kcal": round(kcal - resting, 2),
        "method": int(by_method.argmax()),
    }


def _heart_rate(minutes: Rows) -> dict[str, float]:
    measured = minutes[~np.isnan(minutes["heart_rate_bpm"])]
    if not len(measured):
        return {}
    bpm = measured["heart_rate_bpm"]
    values = {"heart_rate_bpm": round(float(bpm.mean()), 1), "peak_heart_rate_bpm": bpm.max()}
    calm_bpm = bpm[measured["intensity"] == Intensity.SEDENTARY]
    if len(calm_bpm) >= RESTING_PULSE_MINUTES:
        resting_bpm = np.percentile(calm_bpm, RESTING_PULSE_PERCENTILE)
        values["resting_heart_rate_bpm"] = round(float(resting_bpm), 1)
    return values


def _rest_and_sitting(
    around: Rows, own: Rows, day: tuple[int, int], last_night: Rest | None, tonight: Rest | None
) -> dict[str, float]:
    values: dict[str, float] = {}
    if last_night:
        values["rest_start_us"], values["rest_end_us"], values["rest_s"] = last_night
    if own["wear_s"].any():
        rests = [rest for rest in (last_night, tonight) if rest]
        start_us, end_us = day
        bouts = find_sedentary_bouts(around, rests)
        inside_us = (min(bout.end_us, end_us) - max(bout.start_us, start_us) for bout in bouts)
        values["sedentary_bouts"] = sum(start_us <= bout.start_us < end_us for bout in bouts)
        values["sedentary_bout_s"] = sum(max(span_us, 0) for span_us in inside_us) // SECOND_US
        values["waking_sedentary_s"] = int(own["sedentary_s"][awake(own, rests)].sum())
    return values
