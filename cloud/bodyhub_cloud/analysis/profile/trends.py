"""Weeks, months and years, from DAY rows. Averages and shares use valid days only."""

from dataclasses import dataclass
from datetime import date, timedelta
from itertools import groupby
from typing import Literal, TypeVar

import numpy as np

from bodyhub_cloud.analysis.arrays import known_mean, known_sum, rounded
from bodyhub_cloud.analysis.log_rows import (
    ACTIVITY_COLUMNS,
    DURATION_COLUMNS,
    INTENSITY_COLUMNS,
    Floats,
    Rows,
    between,
)
from bodyhub_cloud.analysis.profile import unseen
from bodyhub_cloud.analysis.vocabulary import Activity, Intensity
from bodyhub_cloud.core.local_days import date_key_us, date_of_key

Unit = Literal["day", "week", "month", "year"]
Guideline = Literal["met", "not_met", "unknown"]
_Word = TypeVar("_Word")

WHO_WEEKLY_MINUTES = 150  # moderate minutes, a vigorous one counting twice (Bull et al. 2020)
VALID_DAYS_PER_WEEK = 4  # the fewest from which a week is estimated

AVERAGED_COLUMNS = (
    *DURATION_COLUMNS,
    *("no_data_s", "enmo_mg", "mad_mg", "kcal", "resting_kcal", "active_kcal", "steps"),
    *("cadence_spm", "peak_30_cadence_spm", "sit_to_stands", "sedentary_bouts", "sedentary_bout_s"),
    *("waking_sedentary_s", "rest_s", "heart_rate_bpm", "resting_heart_rate_bpm"),
    *("peak_heart_rate_bpm", "mass_kg", "unseen_s", "long_unseen_s"),
)


@dataclass(frozen=True, slots=True, kw_only=True)
class Summary:
    """The profile of a range of dates. None means unknown."""

    first: date
    last: date
    days_with_data: int
    valid_days: int
    daily: dict[str, float | None]  # the mean valid day, by DAY column
    activity_share: dict[Activity, float]  # of recognised time; empty without a valid day
    intensity_share: dict[Intensity, float]
    steps: float | None  # this and the next two are totals measured, on valid days or not
    mvpa_minutes: float | None
    who_minutes: float | None
    weekly_who_minutes: float | None  # the mean valid day times seven, given enough valid days
    guideline: Guideline
    guideline_reason: str | None  # why it is unknown, if that is for time not seen or awaited
    at_least: bool  # the valid days have such gaps that their totals are lower bounds
    gaps: unseen.Gaps


def mvpa_minutes(days: Rows) -> Floats:
    """Moderate plus vigorous minutes. Unknown on a day without wear."""
    seconds = days["moderate_s"] + days["vigorous_s"]
    return np.where(days["wear_s"] > 0, seconds / 60, np.nan)


def who_minutes(days: Rows) -> Floats:
    """Moderate minutes plus twice the vigorous ones."""
    return np.asarray(mvpa_minutes(days) + days["vigorous_s"] / 60)


def unit_bounds(day: date, unit: Unit) -> tuple[date, date]:
    """The first and last date of the day, Monday-to-Sunday week, month or year that holds it."""
    if unit == "week":
        monday = day - timedelta(day.weekday())
        return monday, monday + timedelta(6)
    if unit == "month":
        following = (day.replace(day=28) + timedelta(4)).replace(day=1)
        return day.replace(day=1), following - timedelta(1)
    return (day, day) if unit == "day" else (date(day.year, 1, 1), date(day.year, 12, 31))


def summarise_by(days: Rows, unit: Unit) -> list[Summary]:
    """A summary of each week, month or year in which these days, in date order, lie."""
    ranges = groupby(unit_bounds(date_of_key(key), unit) for key in days["time_us"].tolist())
    return [summarise(days, *bounds) for bounds, _ in ranges]


def summarise(days: Rows, first: date, last: date) -> Summary:
    """Summarise those of the days, in date order, that lie from `first` to `last` inclusive."""
    days = between(days, date_key_us(first), date_key_us(last) + 1)
    valid = days[days["valid"] > 0]
    length = (last - first).days + 1
    measured = known_sum(who_minutes(days))
    weekly = 7 * known_mean(who_minutes(valid)) if len(valid) >= VALID_DAYS_PER_WEEK else np.nan
    recognised = {key: name for key, name in ACTIVITY_COLUMNS.items() if key > Activity.NON_WEAR}
    gaps = unseen.Gaps.of(days)
    guideline, reason = _guideline(gaps, measured, weekly, length, len(days))
    return Summary(
        first=first,
        last=last,
        days_with_data=int((days["no_data_s"] < days["length_s"]).sum()),
        valid_days=len(valid),
        daily={
            name: rounded(known_mean(valid[name].astype(float)), 2) for name in AVERAGED_COLUMNS
        },
        activity_share=_shares(valid, recognised),
        intensity_share=_shares(valid, INTENSITY_COLUMNS),
        steps=rounded(known_sum(days["steps"]), 2),
        mvpa_minutes=rounded(known_sum(mvpa_minutes(days)), 2),
        who_minutes=rounded(measured, 2),
        weekly_who_minutes=rounded(weekly, 2),
        guideline=guideline,
        guideline_reason=reason,
        at_least=unseen.understates(valid),
        gaps=gaps,
    )


def _guideline(
    gaps: unseen.Gaps, measured: float, weekly: float, length: int, monitored: int
) -> tuple[Guideline, str | None]:
    """Minutes that were measured can meet it; only enough time seen can show that it is missed."""
    if measured >= WHO_WEEKLY_MINUTES * max(length / 7, 1) or weekly >= WHO_WEEKLY_MINUTES:
        return "met", None
    if not gaps.awaited_s:
        if np.isnan(weekly):
            return "unknown", None
        if weekly + 7 * gaps.room_minutes < WHO_WEEKLY_MINUTES:
            return "not_met", None
    minutes = 7 * np.nan_to_num(measured) / max(monitored, 7)
    return "unknown", gaps.reason(f"{minutes:.0f} minutes a week")


def _shares(days: Rows, columns: dict[_Word, str]) -> dict[_Word, float]:
    seconds = {word: int(days[name].sum()) for word, name in columns.items()}
    total = sum(seconds.values())
    return {word: part / total for word, part in seconds.items()} if total else {}
