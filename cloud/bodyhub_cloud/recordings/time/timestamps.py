"""Reads dates and times that are written as text, in ISO 8601 or a regional spelling.

Cells are grouped by their shape, which is their text with every digit made 0. One regular
expression finds the fields of each shape, and NumPy then reads the digits of all its cells.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bodyhub_cloud.core.clock import DAY_US, HOUR_US, MINUTE_US
from bodyhub_cloud.recordings.errors import RecordingError, quoted
from bodyhub_cloud.recordings.options import DateOrder
from bodyhub_cloud.recordings.rows import NO_TIME
from bodyhub_cloud.recordings.text.cells import as_numpy
from bodyhub_shared.samples import SECOND_US

FIRST_YEAR, LAST_YEAR = 1970, 2199

_ZEROED = bytes.maketrans(b"123456789", b"000000000")
# English, German, French, Spanish, Italian, Portuguese and Dutch, by their first letters.
_MONTHS = (
    "jan|ene|gen|jän", "feb|fév|fev", "mar|mär|mrz|mrt|maa", "apr|avr|abr", "may|mai|mag|mei",
    "jun|juin|giu", "jul|juil|lug", "aug|aoû|ago", "sep|set", "oct|okt|ott|out", "nov",
    "dec|dez|déc|dic",
)  # fmt: skip
_NAME = r"(?P<name>[^\W\d_]{3,10})\.?"
_DATES = (
    r"(?P<year>0000)(?:[-/.年] ?)(?P<month>00?)(?:[-/.月] ?)(?P<day>00?)[.日]?",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)",
    r"(?P<a>00?)(?P<mark>[-/.]) ?(?P<b>00?)[-/.] ?(?P<c>0000|00)\.?",
    rf"(?P<day>00?)(?:st|nd|rd|th)?[-/. ]*{_NAME}[-/, ]*(?P<year>0000|00)",
    rf"{_NAME}[-/ ](?P<day>00?)(?:st|nd|rd|th)?[-/, ]+(?P<year>0000|00)",
    rf"(?P<year>0000)[-/ ]{_NAME}[-/ ](?P<day>00?)",
)
_CLOCK = (
    r"(?P<hour>00?)(?:[:.-]|(?=0000))(?P<minute>00)"
    r"(?:[:.-]?(?P<second>00)(?:[.,](?P<fraction>0*)|[:-](?P<milli>0{1,3}))?)?"
    r" ?(?:(?P<half>[ap])\.? ?m\.?)?"
)
_ZONE = (
    r" ?(?P<zone>Z|(?:UTC|GMT)? ?(?P<sign>[+-])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?"
    r"(?: UTC)?|UTC|GMT)?(?: ?\[[\w/+-]+\]| (?-i:[A-Z]{2,3}T))?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_STAMPS = [
    re.compile(rf"[\s'=\"]*{_WEEKDAY}{date}(?:T|_|-|,? +(?:at )?|,){_CLOCK}{_ZONE}[\s\"]*", re.I)
    for date in _DATES
]
_DATE_ONLY = [re.compile(rf"{_WEEKDAY}{date}", re.I) for date in _DATES]
_TIME_OF_DAY = re.compile(rf"\s*(?=00?:00:00){_CLOCK}\s*", re.I)
_MINUTES_ONLY = re.compile(r"\s*(?P<minute>00?):(?P<second>00)[.,](?P<fraction>0+)\s*")
_MAX_CELL_BYTES = 80


@dataclass(frozen=True, slots=True, eq=False)
class Stamps:
    time_us: NDArray[np.int64]  # NO_TIME where the cell is not a date and time
    local: NDArray[np.bool_]  # the cell has no offset, so its time is not yet UTC


@dataclass(frozen=True, slots=True, eq=False)
class _Shape:
    """The cells that share a shape."""

    match: re.Match[str]
    rows: NDArray[np.intp] | slice
    starts: NDArray[np.intp]
    data: NDArray[np.uint8]

    def text(self, name: str) -> str:
        return self.match.groupdict().get(name) or ""

    def number(self, name: str, digits: int = 4) -> NDArray[np.int32]:
        total = np.zeros(len(self.starts), np.int32)
        if width := min(len(self.text(name)), digits):
            first = len(self.match.string[: self.match.start(name)].encode())
            for position in range(first, first + width):
                total *= 10
                total += self.data[position:].take(self.starts) & 15
        return total


def parse_stamps(cells: pa.Array, order: DateOrder | None) -> Stamps:
    """`order` is for dates that do not show it; without it they are not read."""
    time_us, local = np.full(len(cells), NO_TIME), np.zeros(len(cells), bool)
    for shape in _shapes(cells, _STAMPS):
        day, day_valid = _days(shape, order)
        clock_us, clock_valid = _clock_us(shape)
        hours, minutes = shape.number("zone_hour"), shape.number("zone_minute")
        offset_us = (hours * 60 + minutes).astype(np.int64) * MINUTE_US
        moment_us = (
            day * DAY_US + clock_us + (offset_us if shape.text("sign") == "-" else -offset_us)
        )
        valid = day_valid & clock_valid & (hours <= 14) & (minutes < 60)
        time_us[shape.rows] = np.where(valid, moment_us, NO_TIME)
        local[shape.rows] = valid & (not shape.text("zone"))
    return Stamps(time_us, local)


def parse_times_of_day(cells: pa.Array) -> tuple[NDArray[np.int64], int]:
    """Times with no date, and the period after which they start again."""
    time_us, period_us = np.full(len(cells), NO_TIME), HOUR_US
    for shape in _shapes(cells, [_TIME_OF_DAY, _MINUTES_ONLY]):
        clock_us, valid = _clock_us(shape)
        time_us[shape.rows] = np.where(valid, clock_us, NO_TIME)
        period_us = DAY_US if shape.text("hour") else period_us
    return time_us, period_us


def is_stamp(cell: str) -> bool:
    return _fits(cell, _STAMPS)


def is_date(cell: str) -> bool:
    return _fits(cell, _DATE_ONLY)


def is_time_of_day(cell: str) -> bool:
    return _fits(cell, [_TIME_OF_DAY, _MINUTES_ONLY])


def _fits(cell: str, patterns: list[re.Pattern[str]]) -> bool:
    return _match(cell.encode().translate(_ZEROED), patterns) is not None


def _match(shape: bytes, patterns: list[re.Pattern[str]]) -> re.Match[str] | None:
    if len(shape) > _MAX_CELL_BYTES:
        return None
    text = shape.decode(errors="replace")
    return next(filter(None, (pattern.fullmatch(text) for pattern in patterns)), None)


def _shapes(cells: pa.Array, patterns: list[re.Pattern[str]]) -> Iterator[_Shape]:
    _, offsets, data = cells.buffers()
    if not len(cells) or data is None:
        return
    zeroed = pa.py_buffer(data.to_pybytes().translate(_ZEROED))
    shapes = pa.Array.from_buffers(
        pa.binary(), len(cells), [None, offsets, zeroed], offset=cells.offset
    ).dictionary_encode()
    starts = np.frombuffer(offsets, np.int32)[cells.offset :][: len(cells)].astype(np.intp)
    groups: list[NDArray[np.intp] | slice] = [slice(None)]
    if len(shapes.dictionary) > 1:
        index = as_numpy(shapes.indices, np.int32).astype(np.intp)
        groups = [*np.split(index.argsort(kind="stable"), np.bincount(index).cumsum()[:-1])]
    for shape, rows in zip(shapes.dictionary.to_pylist(), groups, strict=True):
        if match := _match(shape, patterns):
            yield _Shape(match, rows, starts[rows], np.frombuffer(data, np.uint8))


def _days(shape: _Shape, order: DateOrder | None) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """Days since 1970, and which of them exist."""
    year_field, month_field, day_field = "year", "month", "day"
    if shape.text("a"):
        if order is None or (order == "ymd" and len(shape.text("c")) == 4):
            return np.zeros(len(shape.starts), np.int64), np.zeros(len(shape.starts), bool)
        year_field, month_field, day_field = ("abc"[order.index(part)] for part in "ymd")
    year, month, day = map(shape.number, (year_field, month_field, day_field))
    if len(shape.text(year_field)) <= 2:
        year += np.where(year < FIRST_YEAR % 100, 2000, 1900)
    if name := shape.text("name").lower():
        month += next((n for n, names in enumerate(_MONTHS, 1) if re.match(names, name)), 0)
    valid = (year >= FIRST_YEAR) & (year <= LAST_YEAR) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, (year - FIRST_YEAR) * 12 + month - 1, 0)
    days = _MONTH_STARTS[months] + day - 1
    return days, valid & (days < _MONTH_STARTS[months + 1])


_MONTH_STARTS = (
    np.arange((LAST_YEAR - FIRST_YEAR + 1) * 12 + 1)
    .astype("M8[M]")
    .astype("M8[D]")
    .astype(np.int64)
)


def _clock_us(shape: _Shape) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    hour, minute, second = map(shape.number, ("hour", "minute", "second"))
    valid = (hour <= 24) & (minute < 60) & (second <= 60)
    if half := shape.text("half").lower():
        valid &= hour <= 12
        hour = hour % 12 + (12 if half == "p" else 0)
    tenths_us = shape.number("fraction", 7) * 10 ** max(7 - len(shape.text("fraction")), 0)
    fraction_us = (tenths_us + 5) // 10 + shape.number("milli") * 1000
    return (hour * 3600 + minute * 60 + second).astype(np.int64) * SECOND_US + fraction_us, valid


def find_date_order(columns: Iterable[pa.Array], *, continuous: bool) -> DateOrder | None:
    """Find the order of dates such as 03/07/2016, reading no more of the file than it takes.

    A day above 12 settles it. So does a `continuous` recording that runs on through midnight.
    """
    orders: list[DateOrder] = []
    example, differ = "", False
    last_us: dict[DateOrder, NDArray[np.int64]] = {}
    for cells in columns:
        if not orders:
            shape = next((shape for shape in _shapes(cells, _STAMPS) if shape.text("a")), None)
            if shape is None:
                return None
            orders, example = _possible_orders(shape), cells[_first_row(shape)].as_py()
        times = {order: parse_stamps(cells, order).time_us for order in orders}
        read = {order: int((times[order] != NO_TIME).sum()) for order in orders}
        # One mistyped date among thousands decides nothing.
        orders = [o for o in orders if read[o] >= max(read.values()) - len(cells) // 1000]
        if continuous:
            joined = {o: np.append(last_us.get(o, times[o][:0]), times[o]) for o in orders}
            orders = [o for o in orders if _runs_through_midnight(joined[o])] or orders
            last_us = {order: times[order][-1:] for order in orders}
        if len(orders) == 1:
            return orders[0]
        differ |= any((times[order] != times[orders[0]]).any() for order in orders)
    if differ:
        raise RecordingError(
            f"the date in {quoted(example)} is ambiguous: it may have the day or the month first",
            f"Say which with {' or '.join(f'--date-order {order}' for order in orders)}.",
        )
    return orders[0] if orders else None


def _first_row(shape: _Shape) -> int:
    return 0 if isinstance(shape.rows, slice) else int(shape.rows[0])


def _possible_orders(shape: _Shape) -> list[DateOrder]:
    may_start_with_year = shape.text("mark") == "-" and len(shape.text("a") + shape.text("c")) == 4
    return ["dmy", "mdy", "ymd"] if may_start_with_year else ["dmy", "mdy"]


def _runs_through_midnight(time_us: NDArray[np.int64]) -> bool:
    time_us = time_us[time_us != NO_TIME]
    return bool(((np.diff(time_us // DAY_US) != 0) & (abs(np.diff(time_us)) <= MINUTE_US)).any())
