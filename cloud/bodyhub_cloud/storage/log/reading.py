"""Reads long stretches of the activity log in pieces of bounded size."""

from collections.abc import Iterator
from datetime import date

from bodyhub_cloud.analysis.log_rows import Rows
from bodyhub_cloud.core.clock import DAY_US, FOREVER_US, HOUR_US
from bodyhub_cloud.core.local_days import date_key_us, day_bounds_us
from bodyhub_cloud.storage.log import ActivityLog, Series

_PIECE_US = {Series.EPOCHS: 6 * HOUR_US, Series.MINUTES: 2 * DAY_US, Series.DAYS: FOREVER_US}


def pieces(
    log: ActivityLog, series: Series, patient_id: str, start_us: int = 0, end_us: int = FOREVER_US
) -> Iterator[Rows]:
    """A span's rows in time order, a few thousand at a time. Gaps cost one query each."""
    while len(first := log.first(series, patient_id, start_us, end_us)):
        start_us = int(first["time_us"][0])
        stop_us = min(start_us + _PIECE_US[series], end_us)
        yield log.read(series, patient_id, start_us, stop_us)
        start_us = stop_us


def date_span(first: date | None, last: date | None) -> tuple[int, int]:
    """The span of DAY rows from one date to another, both included."""
    return date_key_us(first) if first else 0, date_key_us(last) + 1 if last else FOREVER_US


def local_span(first: date | None, last: date | None, zone: str) -> tuple[int, int]:
    """The span of epochs and minutes from one local date to another, both included."""
    return (
        day_bounds_us(first, zone)[0] if first else 0,
        day_bounds_us(last, zone)[1] if last else FOREVER_US,
    )
