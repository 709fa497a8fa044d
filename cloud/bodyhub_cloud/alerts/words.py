"""Amounts and dates as a person would say them."""

from datetime import date


def plural(count: int, noun: str, several: str = "") -> str:
    return f"{count:,} {noun if count == 1 else several or noun + 's'}"


def dates(first: date, last: date) -> str:
    end = f"{last.day} {last:%b}"
    if first == last:
        return end
    return f"{first.day}–{end}" if first.month == last.month else f"{first.day} {first:%b} – {end}"


def duration(seconds: float) -> str:
    for unit_s, unit in ((86_400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * unit_s:
            return f"{int(seconds // unit_s):,} {unit}"
    return f"{int(max(seconds, 0))} s"


def size(size_bytes: float) -> str:
    for unit_bytes, unit in ((1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (1e3, "kB")):
        if size_bytes >= unit_bytes:
            amount = size_bytes / unit_bytes
            return f"{amount:.{1 if amount < 10 else 0}f} {unit}"
    return f"{size_bytes:.0f} B"
