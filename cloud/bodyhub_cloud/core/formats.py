"""How numbers and times are written for people. What is unknown is a dash, never a zero."""

import math
from datetime import date, datetime

from bodyhub_cloud.core.clock import now_us, to_datetime, to_us
from bodyhub_shared.samples import SECOND_US

UNKNOWN = "–"


def is_known(value: float | None) -> bool:
    return value is not None and math.isfinite(value)


def known(value: float) -> float | None:
    return value if math.isfinite(value) else None


def number(value: float | None, digits: int = 0, unit: str = "") -> str:
    if value is None or not is_known(value):
        return UNKNOWN
    text = f"{value:z,.{digits}f}".replace("-", "−")
    return f"{text}\N{NO-BREAK SPACE}{unit}" if unit else text


def percent(share: float | None) -> str:
    if share is None or not is_known(share):
        return UNKNOWN
    return "<1%" if 0 < share < 0.005 else f"{share:.0%}"


def duration(seconds: float | None, *, in_days: bool = True) -> str:
    if seconds is None or not is_known(seconds):
        return UNKNOWN
    hours, minutes = divmod(round(seconds / 60), 60)
    if 0 < seconds < 60:
        text = f"{seconds:.0f} s"
    elif hours >= 48 and in_days:
        text = f"{round(hours / 24)} days"
    elif hours:
        text = f"{hours} h {minutes:02} min" if minutes else f"{hours} h"
    else:
        text = f"{minutes} min"
    return text.replace(" ", "\N{NO-BREAK SPACE}")


def rough_duration(seconds: float) -> str:
    """In one unit, rounded down, and with a plain space: for a sentence in a notification."""
    for unit_s, unit in ((86_400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * unit_s:
            return f"{int(seconds // unit_s):,} {unit}"
    return f"{int(max(seconds, 0))} s"


def size(size_bytes: float | None) -> str:
    if size_bytes is None:
        return UNKNOWN
    for unit_bytes, unit in ((1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (1e3, "kB")):
        if size_bytes >= unit_bytes:
            amount = size_bytes / unit_bytes
            return f"{amount:.{1 if amount < 10 else 0}f} {unit}"
    return f"{size_bytes:.0f} B"


def ago(moment: int | datetime | None) -> str:
    if moment is None:
        return "never"
    seconds = (now_us() - _microseconds(moment)) / SECOND_US
    if seconds < 60:
        return "just now"
    if seconds < 3600:
        return f"{seconds // 60:.0f} min ago"
    hours = int(seconds // 3600)
    return f"{hours} h ago" if hours < 48 else f"{hours // 24:,} days ago"


def day(value: date | None, style: str = "medium") -> str:
    """`short` is 3 May, `medium` 3 May 2026, `weekday` Sun 3 May, `long` Sunday 3 May 2026."""
    if value is None:
        return UNKNOWN
    return {
        "short": f"{value.day} {value:%b}",
        "medium": f"{value.day} {value:%b %Y}",
        "weekday": f"{value:%a} {value.day} {value:%b}",
        "long": f"{value:%A} {value.day} {value:%B %Y}",
    }[style]


def dates(first: date, last: date) -> str:
    if first == last:
        return day(first)
    return f"{day(first, 'short' if first.year == last.year else 'medium')} – {day(last)}"


def recent_dates(first: date, last: date) -> str:
    """Without the year: 3–9 May."""
    end = day(last, "short")
    if first == last:
        return end
    return f"{first.day}–{end}" if first.month == last.month else f"{day(first, 'short')} – {end}"


def since_surgery(surgery: date, today: date) -> str:
    days = (today - surgery).days
    if not days:
        return "Surgery today"
    if abs(days) < 14:
        time = plural(abs(days), "day")
    elif abs(days) < 183:
        time = plural(abs(days) // 7, "week")
    else:
        time = plural(int(abs(days) / 30.4), "month")
    return f"{time} after surgery" if days > 0 else f"Surgery in {time}"


def clock(moment: float | datetime | None, zone: str) -> str:
    if moment is None or not (isinstance(moment, datetime) or is_known(moment)):
        return UNKNOWN
    return f"{to_datetime(_microseconds(moment), zone):%H:%M}"


def timestamp(moment: int | datetime | None, zone: str | None = None) -> str:
    """A date and time in `zone`, or in UTC, saying so."""
    if moment is None:
        return UNKNOWN
    local = to_datetime(_microseconds(moment), zone)
    return f"{day(local)}, {local:%H:%M}{'' if zone else ' UTC'}"


def iso_utc(time_us: int) -> str:
    return f"{to_datetime(time_us):%Y-%m-%dT%H:%M:%SZ}"


def local_input(time_us: int, zone: str) -> str:
    """The value of a datetime-local field."""
    return f"{to_datetime(time_us, zone):%Y-%m-%dT%H:%M}"


def local_second(time_us: int, zone: str) -> str:
    """The value of a datetime-local field that has seconds."""
    return f"{to_datetime(time_us, zone):%Y-%m-%dT%H:%M:%S}"


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:].rstrip('.')}."


def plural(count: int, noun: str, several: str = "") -> str:
    return f"{count:,} {noun if count == 1 else several or noun + 's'}"


def _microseconds(moment: float | datetime) -> int:
    return to_us(moment) if isinstance(moment, datetime) else int(moment)
