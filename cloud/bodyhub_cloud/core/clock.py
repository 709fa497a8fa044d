"""UTC microseconds, the unit of every stored time."""

import time
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from bodyhub_shared.samples import SECOND_US
from bodyhub_shared.wire import MAX_TIME_US

MINUTE_US = 60 * SECOND_US
HOUR_US = 60 * MINUTE_US
DAY_US = 24 * HOUR_US
FOREVER_US = MAX_TIME_US  # the end of a period that is still open
# How far two sound clocks may differ. A stamp further in the future was made by a wrong one.
SKEW_US = MINUTE_US

_UNIX_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


def now_us() -> int:
    return time.time_ns() // 1000


def to_us(moment: datetime) -> int:
    """The time of a datetime that has a zone."""
    return (moment - _UNIX_EPOCH) // _MICROSECOND


def to_datetime(time_us: int, zone: str | None = None) -> datetime:
    """A time as the clocks of a zone show it, or else in UTC."""
    moment = _UNIX_EPOCH + int(time_us) * _MICROSECOND
    return moment if zone is None else moment.astimezone(ZoneInfo(zone))
