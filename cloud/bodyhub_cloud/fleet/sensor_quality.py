"""How much of a sensor's data has arrived and how it is mounted, but not when it was worn."""

from collections.abc import Mapping
from datetime import date
from typing import NamedTuple

from sqlalchemy import Connection

from bodyhub_cloud.analysis.log_rows import Rows, between
from bodyhub_cloud.analysis.wear.mounting import Mounting
from bodyhub_cloud.analysis.wear.sensor_minutes import WINDOW_US
from bodyhub_cloud.core.clock import DAY_US, MINUTE_US
from bodyhub_cloud.core.local_days import date_of_key
from bodyhub_cloud.fleet.kits import Use
from bodyhub_cloud.storage.sql import sensor_days
from bodyhub_cloud.storage.sql.sensor_days import DayKey

_SETTLING_US = 5 * MINUTE_US  # the latest minutes are still on their way through the pipeline


class Quality(NamedTuple):
    day: date  # in UTC
    completeness: float | None
    mounting: Mounting


def latest(db: Connection, use: Use, time_us: int) -> Quality:
    """Completeness over the last 24 hours, and the last mounting that was seen in two days."""
    today_us = time_us // DAY_US * DAY_US
    minutes, mountings = _load(db, use, range(today_us - DAY_US, time_us + 1, DAY_US))
    known = [mounting for mounting in mountings.values() if mounting != Mounting.UNKNOWN]
    share = _share(minutes, max(time_us - DAY_US, use.start_us), time_us - _SETTLING_US)
    return Quality(date_of_key(today_us), share, known[-1] if known else Mounting.UNKNOWN)


def by_day(db: Connection, use: Use, count: int, time_us: int) -> list[Quality]:
    """The last days of the assignment, today included, oldest first."""
    first_us = max(time_us - (count - 1) * DAY_US, use.start_us) // DAY_US * DAY_US
    minutes, mountings = _load(db, use, range(first_us, time_us + 1, DAY_US))
    last_us = time_us - _SETTLING_US
    return [
        Quality(
            date_of_key(day_us),
            _share(minutes, max(day_us, use.start_us), min(day_us + DAY_US, last_us)),
            mounting,
        )
        for day_us, mounting in mountings.items()
    ]


def _load(db: Connection, use: Use, days_us: range) -> tuple[dict[int, Rows], dict[int, Mounting]]:
    keys = [DayKey(use.assignment_id, day_us) for day_us in days_us]
    periods = sensor_days.load_periods(db, keys)
    mountings = {}
    for key in keys:
        seen = (p.mounting for p in reversed(periods.get(key, ())) if p.worn and not p.looks_like)
        mountings[key.day_us] = next(filter(None, seen), Mounting.UNKNOWN)
    return sensor_days.load_minutes(db, use.assignment_id, (days_us.start, days_us.stop)), mountings


def _share(minutes: Mapping[int, Rows], start_us: int, end_us: int) -> float | None:
    """The share of the 10 s windows in the span's whole minutes that have samples."""
    start_us, end_us = -(-start_us // MINUTE_US) * MINUTE_US, end_us // MINUTE_US * MINUTE_US
    if end_us <= start_us:
        return None
    filled = sum(
        int(between(rows, start_us, end_us)["window_mean"].any(axis=2).sum())
        for rows in minutes.values()
    )
    return round(filled * WINDOW_US / (end_us - start_us), 4)
