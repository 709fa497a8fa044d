"""The patient's calendar. Nothing here reads the server's zone or clock."""

from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

from bodyhub_cloud.analysis.vocabulary import DAY_US

_UNIX_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


def to_datetime(time_us: int, zone: str | ZoneInfo = "UTC") -> datetime:
    return (_UNIX_EPOCH + int(time_us) * _MICROSECOND).astimezone(_zone(zone))


def local_date(time_us: int, zone: str | ZoneInfo) -> date:
    return to_datetime(time_us, zone).date()


@lru_cache(maxsize=4096)
def local_time_us(day: date, hour: int, zone: str | ZoneInfo) -> int:
    """The first moment at which the zone's clocks show this hour of this day, or have passed it."""
    return (datetime.combine(day, time(hour), _zone(zone)) - _UNIX_EPOCH) // _MICROSECOND


def day_bounds_us(day: date, zone: str | ZoneInfo) -> tuple[int, int]:
    """The start and end of a local day, which a clock change makes shorter or longer."""
    return local_time_us(day, 0, zone), local_time_us(day + timedelta(days=1), 0, zone)


def date_key_us(day: date) -> int:
    """The `time_us` of a date's DAY row."""
    return (day - _UNIX_EPOCH.date()).days * DAY_US


def date_of_key(time_us: int) -> date:
    return _UNIX_EPOCH.date() + timedelta(days=int(time_us) // DAY_US)


def _zone(zone: str | ZoneInfo) -> ZoneInfo:
    return ZoneInfo(zone) if isinstance(zone, str) else zone
