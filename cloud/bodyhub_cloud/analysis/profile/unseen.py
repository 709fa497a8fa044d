"""Waking time of which the record knows nothing, and how much exercise it could have held."""

from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from bodyhub_cloud.analysis.arrays import stretches
from bodyhub_cloud.analysis.log_rows import DAY, Floats, Rows, blank
from bodyhub_cloud.analysis.profile.rest import Rest
from bodyhub_cloud.core import formats, spans
from bodyhub_cloud.core.clock import HOUR_US, MINUTE_US
from bodyhub_cloud.core.local_days import date_of_key, day_bounds_us, local_time_us
from bodyhub_shared.samples import SECOND_US

USUAL_RISING_HOUR, USUAL_BEDTIME_HOUR = 7, 23
WAKING_S = 3600 * (USUAL_BEDTIME_HOUR - USUAL_RISING_HOUR)
# A shorter rest was probably not seen to its end, and a longer one has taken in the day's sitting.
WHOLE_NIGHT_US = (6 * HOUR_US, 12 * HOUR_US)
LONG_GAP_MINUTES = 15  # time enough to go out
SHORT_GAP_SHARE = 0.25  # shorter ones are mostly the link dropping out at home
MOST_EXERCISE_MINUTES = 120  # in a day
BRISK_SPM = 110

SHOWN_DAY = np.dtype([*((name, DAY[name]) for name in DAY.names or ()), ("awaited_s", "f8")])


class Horizon(NamedTuple):
    """A patient's data is complete up to this time. What lies after it may still come."""

    time_us: int
    zone: str


def measure(
    minutes: Rows, day: date, zone: str, last_night: Rest | None, tonight: Rest | None
) -> dict[str, float]:
    """From one day's minutes. A sensor that lies unworn is seen; a faulty signal is not."""
    start_us, end_us = day_bounds_us(day, zone)
    gaps_s = np.full((end_us - start_us) // MINUTE_US, 60)
    seen_s = minutes["wear_s"].astype(int) + minutes["non_wear_s"]
    gaps_s[(minutes["time_us"] - start_us) // MINUTE_US] -= seen_s
    for morning, rest in ((day, last_night), (day + timedelta(1), tonight)):
        night = _night(morning, zone, rest[:2] if rest else None)
        first, end = (max(time_us - start_us, 0) // MINUTE_US for time_us in night)
        gaps_s[first:end] = 0
    long_s = sum(
        int(gaps_s[first:end].sum())
        for first, end in stretches(gaps_s >= 30)
        if end - first >= LONG_GAP_MINUTES
    )
    return {"unseen_s": int(gaps_s.sum()), "long_unseen_s": long_s}


def set_awaited_apart(days: Rows, horizon: Horizon) -> Rows:
    """SHOWN_DAY rows. A stored day counts every gap as unseen, since the horizon moves."""
    shown = blank(SHOWN_DAY, len(days))
    shown[list(DAY.names or ())], shown["awaited_s"] = days, 0
    for row in shown[shown["time_us"].searchsorted(horizon.time_us - 48 * HOUR_US) :]:
        day = date_of_key(row["time_us"])
        rest = None if np.isnan(row["rest_s"]) else (row["rest_start_us"], row["rest_end_us"])
        rising_us = _night(day, horizon.zone, rest)[1]
        bedtime_us = local_time_us(day, USUAL_BEDTIME_HOUR, horizon.zone)
        later_s = max(bedtime_us - max(rising_us, horizon.time_us), 0) // SECOND_US
        row["awaited_s"] = awaited_s = np.fmin(later_s, row["unseen_s"])
        row["unseen_s"] -= awaited_s
        row["long_unseen_s"] = np.maximum(row["long_unseen_s"] - awaited_s, 0)
    return shown


def seconds(days: Rows, column: str = "unseen_s") -> Floats:
    """A stored column. The first release had none, so its days' gaps are taken less one night."""
    night_s = np.where(np.isnan(days["rest_s"]), 24 * 3600 - WAKING_S, 0)
    return np.where(np.isnan(days[column]), (days["no_data_s"] - night_s).clip(0), days[column])


def room_minutes(days: Rows) -> Floats:
    """The most brisk walking, or other moderate exercise, that each day's gaps plausibly held."""
    long_s = seconds(days, "long_unseen_s")
    room_s = long_s + SHORT_GAP_SHARE * (seconds(days) - long_s)
    return np.minimum(room_s / 60, MOST_EXERCISE_MINUTES)


def understates(days: Rows) -> bool:
    """Whether the totals of these days are only lower bounds."""
    return bool(len(days) and room_minutes(days).mean() >= LONG_GAP_MINUTES)


class Allowance(NamedTuple):
    """For the mean day of a range. A day with no row was not seen at all."""

    unseen_s: float
    room_minutes: float

    @classmethod
    def of(cls, days: Rows, length: int) -> "Allowance":
        absent = length - len(days)
        return cls(
            float(seconds(days).sum() + absent * WAKING_S) / length,
            float(room_minutes(days).sum() + absent * MOST_EXERCISE_MINUTES) / length,
        )

    def reason(self, measured: str) -> str:
        length = formats.duration(self.unseen_s).replace("\N{NO-BREAK SPACE}", " ")
        return f"at least {measured}; {length} a day not seen"


def _night(morning: date, zone: str, rest: tuple[float, float] | None) -> spans.Span:
    if rest and WHOLE_NIGHT_US[0] <= rest[1] - rest[0] <= WHOLE_NIGHT_US[1]:
        return int(rest[0]), int(rest[1])
    return (
        local_time_us(morning - timedelta(1), USUAL_BEDTIME_HOUR, zone),
        local_time_us(morning, USUAL_RISING_HOUR, zone),
    )
