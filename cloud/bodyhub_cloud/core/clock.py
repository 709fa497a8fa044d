"""UTC microseconds, the unit of every stored time."""

import time
from datetime import UTC, datetime, timedelta

from bodyhub_shared.wire import MAX_TIME_US

FOREVER_US = MAX_TIME_US  # the end of a period that is still open
_UNIX_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


def now_us() -> int:
    return time.time_ns() // 1000


def to_us(moment: datetime) -> int:
    """The time of a datetime that has a zone."""
    return (moment - _UNIX_EPOCH) // _MICROSECOND


def to_datetime(time_us: int) -> datetime:
    return _UNIX_EPOCH + int(time_us) * _MICROSECOND
