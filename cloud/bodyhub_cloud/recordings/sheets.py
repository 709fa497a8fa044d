"""Small tables, such as people or calorimetry, as spreadsheets save them."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bodyhub_cloud.recordings.containers.archives import unwrap
from bodyhub_cloud.recordings.errors import RecordingError, naming, quoted
from bodyhub_cloud.recordings.options import DateOrder, ReadOptions
from bodyhub_cloud.recordings.rows import NO_TIME
from bodyhub_cloud.recordings.source import Source
from bodyhub_cloud.recordings.text.cells import is_missing, is_number, padded, strings, to_numbers
from bodyhub_cloud.recordings.text.columns import words
from bodyhub_cloud.recordings.text.decoding import line_blocks, plain_characters
from bodyhub_cloud.recordings.time import clocks
from bodyhub_cloud.recordings.time.timestamps import (
    find_date_order,
    is_date,
    is_stamp,
    parse_stamps,
)

MAX_TABLE_BYTES = 16 * 2**20
MAX_TABLE_COLUMNS = 200

_TITLE_LINES = 50
_NOT_A_ROW = re.compile(r"#\s|```|sep=.?$")
_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|summe|mean|average)")
_UNIT = re.compile(r"[(\[].*[)\]]|kg|cm|m|lbs?|in|y|yrs?|years|s|min|%|.*/.*|mets?|bpm|mg|units?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")

_Line = tuple[int, list[str]]


@dataclass(slots=True)
class _Sheet:
    """What the rows of a table share."""

    path: Path
    options: ReadOptions
    positions: dict[str, list[int]]  # by each name that a column goes by
    rows: list[list[str]]
    decimal_mark: str | None
    date_orders: dict[int, DateOrder | None] = field(default_factory=dict)

    def find(self, names: Sequence[str]) -> tuple[str, int] | None:
        name = next((name for name in names if name in self.positions), None)
        if name is not None and len(self.positions[name]) > 1:
            raise RecordingError(f"{self.path}: two columns are called {name!r}", "Rename one.")
        return None if name is None else (name, self.positions[name][0])

    def date_order(self, column: int) -> DateOrder | None:
        if column not in self.date_orders:
            cells = strings([plain_characters(row[column]) for row in self.rows])
            order = self.options.date_order or find_date_order([cells], continuous=False)
            self.date_orders[column] = order
        return self.date_orders[column]


@dataclass(frozen=True, slots=True)
class Row:
    """Each method takes the names that a column may have, and reads the first that is there."""

    line: int
    _cells: list[str]
    _sheet: _Sheet

    def text(self, *names: str) -> str:
        found = self._sheet.find(names)
        text = "" if found is None else self._cells[found[1]]
        if "\ufffd" in text:
            raise self.error(f"{quoted(text)} is in an unknown encoding", "Save it as CSV UTF-8.")
        return text

    def number(self, *names: str) -> float | None:
        """A number with either decimal mark, or None for a cell such as an empty one or `n/a`."""
        text = plain_characters(self.text(*names))
        if is_missing(text) or (found := self._sheet.find(names)) is None:
            return None
        name, mark = found[0], self._sheet.decimal_mark
        digits = re.sub(rf"(?<=\d) ?{re.escape(name.rpartition('_')[2])}$", "", text, flags=re.I)
        if mark is None and "," in digits and _THOUSANDS.fullmatch(digits):
            raise self.error(
                f"the comma in {name} {quoted(text)} may mark decimals or thousands",
                "Write it with a decimal point, and no mark between thousands.",
            )
        value = float(to_numbers(strings([digits]), "." if mark == "," else ",")[0])
        if not math.isfinite(value):
            raise self.error(f"{name} {quoted(text)} is not a number", "Write the number alone.")
        return value

    def number_within(self, limits: tuple[float, float], *names: str) -> float | None:
        value, (low, high) = self.number(*names), limits
        if value is not None and not low <= value <= high:
            raise self.error(
                f"{names[0]} is {value:g}, outside {low} to {high}", "Check the value and its unit."
            )
        return value

    def time_us(self, *names: str) -> int | None:
        text = plain_characters(self.text(*names))
        if is_missing(text) or (found := self._sheet.find(names)) is None:
            return None
        with naming(f"{self._sheet.path}, line {self.line}"):
            stamps = parse_stamps(strings([text]), self._sheet.date_order(found[1]))
            if (time_us := int(stamps.time_us[0])) == NO_TIME:
                raise RecordingError(
                    f"{found[0]} {quoted(text)} is not a date with a time",
                    "Write it as 2026-03-02T09:00:00+01:00.",
                )
            if not stamps.local[0]:
                return time_us
            local = np.datetime64(time_us, "us").item()
            return clocks.start_utc_us(local, self._sheet.options.time_zone)

    def error(self, cause: str, remedy: str) -> RecordingError:
        """An error to raise about this row."""
        return RecordingError(f"{self._sheet.path}, line {self.line}: {cause}", remedy)


@dataclass(frozen=True, slots=True)
class Table:
    path: Path
    columns: tuple[str, ...]  # in one spelling: `Weight (kg)` is `weight_kg`
    rows: tuple[Row, ...]

    def require(self, *names: str) -> None:
        """Refuse the table unless a column has one of these names."""
        if not set(names) & set(self.columns):
            raise RecordingError(
                f"{self.path}: there is no column {names[0]!r} among "
                + ", ".join(map(quoted, self.columns[:12])),
                "Add it, or rename the column that holds it.",
            )


def read_table(path: Path, options: ReadOptions | None = None) -> Table:
    """Read a table with a header, leaving out titles, empty rows, and rows of units or totals."""
    with naming(str(path)):
        lines = _split(_read_text(path))
        (_, header), *body = lines[_find_header(lines) :]
        for line, cells in body:
            if any(cells[len(header) :]):
                raise RecordingError(
                    f"line {line} has more cells than the header has names",
                    "Put quotes round any cell that holds the separator, or use decimal points.",
                )
    body = [(line, [*padded(cells, len(header))]) for line, cells in body]
    units = body.pop(0)[1] if body and _holds_units(body[0][1]) else [""] * len(header)
    while len(body) > 1 and any(_SUMMARY.fullmatch(words(cell)) for cell in body[-1][1][:1]):
        body.pop()
    positions: dict[str, list[int]] = {}
    for index, (name, unit) in enumerate(zip(header, units, strict=True)):
        if key := _key(name, unit):
            positions.setdefault(key, []).append(index)
    rows = [cells for _, cells in body]
    sheet = _Sheet(path, options or ReadOptions(), positions, rows, _decimal_mark(rows))
    return Table(path, tuple(positions), tuple(Row(line, cells, sheet) for line, cells in body))


def _key(name: str, unit: str) -> str:
    name, unit = (
        re.sub(r"[\W_]+", "_", plain_characters(t).lower()).strip("_") for t in (name, unit)
    )
    named_already = f"_{name}".endswith(f"_{unit}") or unit in ("", "unit", "units", "y", "years")
    return name if named_already else f"{name}_{unit}"


def _read_text(path: Path) -> str:
    source = unwrap(Source(path))
    if source.members and not source.container:
        raise RecordingError(
            f"this is an archive of {len(source.members)} files", "Unpack it, and give the table."
        )
    if source.members:  # a workbook's first sheet
        source = source.member(source.members[0])
    content = source.head(MAX_TABLE_BYTES + 1)
    if len(content) > MAX_TABLE_BYTES:
        raise RecordingError(
            f"it is above the limit of {MAX_TABLE_BYTES // 2**20} MiB for a table",
            "Check that it is the right file.",
        )
    if source.cut_off:
        raise RecordingError("the file is cut off", "Copy or download it again.")
    return unicodedata.normalize("NFC", b"".join(line_blocks([content])).decode())


def _split(text: str) -> list[_Line]:
    """The lines that hold something, with their numbers, split by the separator that fits best."""

    def split(text: str, separator: str) -> list[_Line]:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error:
            raise RecordingError(
                f"a quote near line {reader.line_num} is never closed", "Mend or remove it."
            ) from None
        return [
            (line, cells)
            for line, cells in lines
            if any(cells[1:]) or (cells and cells[0] and not _NOT_A_ROW.match(cells[0]))
        ]

    def header_width(separator: str) -> int:
        lines = split(text[: 2**16], separator)
        return sum(map(bool, lines[_find_header(lines)][1])) if lines else 0

    if not (lines := split(text, max("\t;,|", key=header_width))):
        raise RecordingError("the file is empty", "Save the table again.")
    if max(len(cells) for _, cells in lines) > MAX_TABLE_COLUMNS:
        raise RecordingError(
            f"it has more than the limit of {MAX_TABLE_COLUMNS} columns", "Remove unused ones."
        )
    if "\n" in lines[-1][1][-1] and text.count('"') % 2:
        raise RecordingError("a quote is never closed", "Mend or remove it.")
    return lines


def _is_value(cell: str) -> bool:
    cell = plain_characters(cell)
    return is_number(cell) or is_stamp(cell) or is_date(cell)


def _find_header(lines: Sequence[_Line]) -> int:
    """The first of the fullest lines that hold only words. Titles are shorter."""
    filled = [
        0 if any(map(_is_value, cells)) else sum(map(bool, cells))
        for _, cells in lines[:_TITLE_LINES]
    ]
    return filled.index(max(filled))


def _holds_units(cells: Sequence[str]) -> bool:
    named = [cell.lower() for cell in cells if not is_missing(cell)]
    return not any(map(_is_value, cells)) and all(map(_UNIT.fullmatch, named))


def _decimal_mark(rows: Sequence[Sequence[str]]) -> str | None:
    """The mark in the numbers that leave no doubt, such as 12,5, if they all have the same."""
    marks = {
        match[1]
        for row in rows
        for cell in row
        if (match := re.fullmatch(r"[+-]?\d+([.,])\d+", cell)) and not _THOUSANDS.fullmatch(cell)
    }
    return next(iter(marks)) if len(marks) == 1 else None
