"""The patient's calendar. Nothing here reads the server's zone or clock."""

from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

from bodyhub_cloud.core.clock import to_datetime, to_us


def local_date(time_us: int, zone: str) -> date:
    return to_datetime(time_us, zone).date()


@lru_cache(maxsize=4096)
def local_time_us(day: date, hour: int, zone: str | ZoneInfo) -> int:
    """The first moment at which the zone's clocks show this hour of this day, or have passed it."""
    clocks = ZoneInfo(zone) if isinstance(zone, str) else zone
    return to_us(datetime.combine(day, time(hour), clocks))


def day_bounds_us(day: date, zone: str | ZoneInfo) -> tuple[int, int]:
    """The start and end of a local day, which a clock change makes shorter or longer."""
    return local_time_us(day, 0, zone), local_time_us(day + timedelta(days=1), 0, zone)


def date_key_us(day: date) -> int:
    """The `time_us` of a date's DAY row."""
    return to_us(datetime.combine(day, time(), UTC))


def date_of_key(time_us: int) -> date:
    return to_datetime(time_us).date()
