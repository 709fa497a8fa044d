"""Whether a patient moves much less than they used to. Missing data never says so.

A day with enough wear to be valid can still lack the very hour of the daily walk, which tends to
lie out of the gateway's range. So time without a reading counts as the patient's usual activity at
that hour, and the day is low only if it stays low even then.
"""

from collections.abc import Callable
from datetime import date, timedelta
from typing import Literal, NamedTuple

import msgspec
import numpy as np

from bodyhub_cloud.alerts.thresholds import Thresholds
from bodyhub_cloud.analysis.log_rows import Floats, Mask, Rows, between
from bodyhub_cloud.clinic.patients import Patient
from bodyhub_cloud.core.clock import HOUR_US
from bodyhub_cloud.core.formats import recent_dates
from bodyhub_cloud.core.local_days import date_key_us, date_of_key, day_bounds_us

BASELINE_DAYS = 28
MIN_BASELINE_DAYS = 7
RECOVERY_DAYS = 2
# Steps, and minutes at moderate intensity or more. A smaller baseline has no room to fall.
_FLOOR = np.array([500.0, 10.0])
_PROFILE_DAYS = 14
_HOURS = 24

ReadMinutes = Callable[[int, int], Rows]


class Baseline(msgspec.Struct, frozen=True):
    """The medians of a patient's valid days. An open alert keeps its own, or it would wear off."""

    steps: float | None
    active_minutes: float
    version: Literal[1] = 1

    def levels(self) -> Floats:
        return np.array([np.nan if self.steps is None else self.steps, self.active_minutes])


class Suspicion(NamedTuple):
    """Days whose totals are low, before their gaps are looked at."""

    recent: Rows
    earlier: Rows
    baseline: Baseline
    share: float

    @property
    def fingerprint(self) -> int:
        return hash((self.recent.tobytes(), self.earlier.tobytes(), self.share))


def suspect(days: Rows, today: date, patient: Patient, limits: Thresholds) -> Suspicion | None:
    """From DAY rows alone: were the last whole days all valid, and all low?"""
    first = today - timedelta(limits.low_activity_days)
    recent = _valid_days(days, first, today)
    if len(recent) < limits.low_activity_days:
        return None
    start = first - timedelta(BASELINE_DAYS)
    if patient.surgery_date and patient.surgery_date < today:
        start = max(start, patient.surgery_date)  # nobody is held to their pace before surgery
    earlier = _valid_days(days, start, first)
    if len(earlier) < MIN_BASELINE_DAYS:
        return None
    steps, active_minutes = np.median(_measures(earlier), axis=0).tolist()
    baseline = Baseline(None if np.isnan(steps) else steps, active_minutes)
    share = limits.low_activity_percent / 100
    if not _is_low(_measures(recent), baseline, share).all():
        return None
    return Suspicion(recent, earlier, baseline, share)


def confirm(suspicion: Suspicion, zone: str, read_minutes: ReadMinutes) -> bool:
    """Whether the days stay low when their gaps are filled with the usual for that hour."""
    earlier, recent = suspicion.earlier[-_PROFILE_DAYS:], suspicion.recent
    keys_us = [*earlier["time_us"], *recent["time_us"]]
    bounds = [day_bounds_us(date_of_key(key_us), zone) for key_us in keys_us]
    minutes = read_minutes(bounds[0][0], bounds[-1][1])
    hourly = np.array([_by_hour(minutes, *day) for day in bounds])
    wear_s, amounts = hourly[..., :1], hourly[..., 1:]
    if not wear_s.any(axis=1).all():
        return False  # the minutes have expired, or are being rewritten
    count = len(earlier)
    usual_per_s = amounts[:count].sum(axis=0) / np.maximum(wear_s[:count].sum(axis=0), 1)
    unseen_s = np.maximum(wear_s[:count].mean(axis=0) - wear_s[count:], 0)
    filled = _measures(recent) + (unseen_s * usual_per_s).sum(axis=1)
    return bool(_is_low(filled, suspicion.baseline, suspicion.share).all())


def has_recovered(days: Rows, today: date, baseline: Baseline, limits: Thresholds) -> bool:
    """Whether the last valid days are a third of the way from the threshold to the baseline."""
    last = _valid_days(days, date(1970, 1, 1), today)[-RECOVERY_DAYS:]
    share = limits.low_activity_percent / 100
    low = _is_low(_measures(last), baseline, share + (1 - share) / 3)
    return len(last) == RECOVERY_DAYS and not low.any()


def describe(suspicion: Suspicion) -> str:
    steps, active_minutes = _measures(suspicion.recent).mean(axis=0)
    first, last = (date_of_key(key_us) for key_us in suspicion.recent["time_us"][[0, -1]])
    baseline = suspicion.baseline
    now, usual = f"{active_minutes:.0f} active min", f"{baseline.active_minutes:.0f}"
    if baseline.steps is not None and not np.isnan(steps):
        now, usual = f"{steps:,.0f} steps and {now}", f"{baseline.steps:,.0f} and {usual}"
    return f"{recent_dates(first, last)}: {now} a day, against a usual {usual}."


def _valid_days(days: Rows, start: date, end: date) -> Rows:
    rows = between(days, date_key_us(start), date_key_us(end))
    return rows[rows["valid"] > 0]


def _measures(rows: Rows) -> Floats:
    active_s = rows["moderate_s"].astype(float) + rows["vigorous_s"]
    return np.column_stack([rows["steps"], active_s / 60])


def _is_low(measures: Floats, baseline: Baseline, share: float) -> Mask:
    """Low on every measure that is known: someone who swaps walking for cycling is not inactive."""
    levels = baseline.levels()
    known = ~np.isnan(measures) & ~np.isnan(levels)
    low = measures < share * np.fmax(levels, _FLOOR)
    return np.asarray((known & (levels >= _FLOOR)).any(axis=1) & (low | ~known).all(axis=1))


def _by_hour(minutes: Rows, start_us: int, end_us: int) -> Floats:
    """Seconds worn and each measure, for every hour of a local day."""
    own = between(minutes, start_us, end_us)
    hour = np.minimum((own["time_us"] - start_us) // HOUR_US, _HOURS - 1)
    columns = (own["wear_s"], *np.nan_to_num(_measures(own)).T)
    return np.column_stack([np.bincount(hour, column, _HOURS) for column in columns])
