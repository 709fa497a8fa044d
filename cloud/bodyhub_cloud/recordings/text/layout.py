"""Finds the table in the first lines of a text file: its separator, header and first row."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.recordings.errors import FORMATS_REMEDY, RecordingError
from bodyhub_cloud.recordings.text.cells import (
    SEPARATORS,
    find_grouping,
    is_missing,
    is_number,
    padded,
    split_line,
    strings,
    to_numbers,
)
from bodyhub_cloud.recordings.text.columns import find_axes
from bodyhub_cloud.recordings.time.timestamps import is_date, is_stamp, is_time_of_day

MAX_TITLE_LINES = 500
MAX_COLUMNS = 1000
HEAD_LINES = MAX_TITLE_LINES + 500


@dataclass(frozen=True, slots=True)
class Layout:
    separator: str
    names: tuple[str, ...]  # one for each column; empty strings if there is no header
    titles: tuple[str, ...]  # the lines above the first row, with the header
    sample: tuple[tuple[str, ...], ...]  # the first rows that hold numbers, each in full width
    positions: tuple[int, ...]  # of those rows among the lines

    @property
    def width(self) -> int:
        return len(self.names)

    @property
    def has_header(self) -> bool:
        return any(self.names)

    def cells(self, column: int) -> list[str]:
        """A column's sampled cells that hold something."""
        return [row[column] for row in self.sample if not is_missing(row[column])]

    def numbers(self, columns: Sequence[int]) -> NDArray[np.float64]:
        """The sampled rows that have a number in each of these columns."""
        texts = [[row[column] for row in self.sample] for column in columns]
        rows = np.column_stack([to_numbers(strings(one), find_grouping(one)) for one in texts])
        return np.asarray(rows[(abs(rows) < 1e30).all(axis=1)])


def find_layout(lines: Sequence[str]) -> Layout:
    if not any(line.strip() for line in lines):
        raise RecordingError("the file is empty", "Export or copy it again.")
    separator = _find_separator(lines)
    rows = [split_line(line, separator) for line in lines]
    if max(map(len, rows)) > MAX_COLUMNS:
        raise RecordingError(
            f"it has more than the limit of {MAX_COLUMNS} columns", "Give one row to each sample."
        )
    is_data = [_holds_data(row) for row in rows]
    names, first = _find_header(rows, is_data)
    sample = [row for row, data in zip(rows[first:], is_data[first:], strict=True) if data]
    if not sample and not names:
        raise RecordingError("it holds no table of numbers", FORMATS_REMEDY)
    width = max(_usual([len(row) for row in sample]), len(names))
    if names:
        names = _fit_names(names, sample, separator)
    return Layout(
        separator,
        padded(names, width),
        tuple(lines[:first]),
        tuple(padded(row, width) for row in sample),
        tuple(index for index in range(first, len(rows)) if is_data[index]),
    )


def _usual(numbers: Sequence[int]) -> int:
    return Counter(numbers).most_common(1)[0][0] if numbers else 0


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_stamp(cell) or is_date(cell) or is_time_of_day(cell)


def _holds_data(row: Sequence[str]) -> bool:
    if sum(map(is_number, row)) >= 3:
        return True
    values = sum(map(_is_value, row))
    return values >= 2 or (values == 1 and 3 <= sum(map(is_missing, row)) == len(row) - 1)


def _find_separator(lines: Sequence[str]) -> str:
    def merit(separator: str) -> tuple[int, bool, int]:
        rows = [split_line(line, separator) for line in lines[-40:]]
        return (
            sum(sum(map(is_number, row)) >= 3 for row in rows),
            any(find_axes(split_line(line, separator)) for line in named),
            sum(map(_holds_data, rows)),
        )

    lines = [line for line in lines if re.search(r"\w", line)]
    named = [line for line in lines[:MAX_TITLE_LINES] if _may_name_axes(line)][:20]
    return max(SEPARATORS, key=merit)


def _may_name_axes(line: str) -> bool:
    return len(line) < 50_000 and set("xyz") <= set(line.lower())


def _find_header(rows: Sequence[list[str]], is_data: Sequence[bool]) -> tuple[list[str], int]:
    """The columns' names, if any, and the index of the first line below them."""
    found = [
        index
        for index, row in enumerate(rows[:MAX_TITLE_LINES])
        if not is_data[index] and _may_name_axes("".join(row)) and find_axes(row)
    ]
    if found:
        # A title may mention the axes too. The header is the one with the rows beneath it.
        best, _ = max(pairwise([*found, len(rows)]), key=lambda at: sum(is_data[at[0] : at[1]]))
        return _with_neighbours(rows, rows.index(rows[best]))
    first = _first_row(rows, is_data)
    above = next((row for row in reversed(rows[:first]) if any(row)), [])
    filled = sum(map(bool, rows[first])) if first < len(rows) else 2
    if sum(map(bool, above)) >= max(filled - 1, 2) and not any(map(_is_value, above)):
        return above, first
    return [], first


def _first_row(rows: Sequence[list[str]], is_data: Sequence[bool]) -> int:
    """The first line of data that is as full as most are, which a title line seldom is."""
    filled = [sum(map(bool, row)) if data else 0 for row, data in zip(rows, is_data, strict=True)]
    usual = min(_usual([count for count in filled if count]), 4)
    first = next((index for index, count in enumerate(filled) if 0 < usual <= count), len(rows))
    while 0 < first < len(rows) and filled[first - 1] >= 3:  # a row with an empty cell
        first -= 1
    return first


def _with_neighbours(rows: Sequence[list[str]], header: int) -> tuple[list[str], int]:
    """Join a row of group names above the header, and a row of units below it, to the names."""
    names = [*rows[header]]
    kinds = [axes.kind for axes in find_axes(names)]
    if header and len(set(kinds)) < len(kinds):
        group = ""
        for column, above in enumerate(padded(rows[header - 1], len(names))):
            group = above or group
            names[column] = f"{group} {names[column]}".strip()
    below = rows[header + 1] if header + 1 < len(rows) else []
    if any(map(_is_value, below)) or any(is_missing(cell) and cell.strip("-") for cell in below):
        return names, header + 1
    units = padded([cell.strip("-") for cell in below], len(names))
    names = [f"{name} ({unit})" if unit else name for name, unit in zip(names, units, strict=True)]
    return names, header + 2


def _fit_names(names: list[str], sample: Sequence[list[str]], separator: str) -> list[str]:
    """Refuse rows that have more cells than the header has names."""
    if sum(any(row[len(names) :]) for row in sample) <= len(sample) / 2:
        return names
    row_numbers = [int(row[0]) for row in sample if re.fullmatch(r"[0-9]{1,12}", row[0])]
    counting = len(row_numbers) > 1 and _usual([b - a for a, b in pairwise(row_numbers)]) == 1
    if counting and not any(any(row[len(names) + 1 :]) for row in sample):
        return ["", *names]  # as R writes row names
    if separator == "," and not any("." in row[-1] for row in sample):
        raise RecordingError(
            "its rows have more cells than its header, as when a comma is both the separator and "
            "the decimal mark",
            "Save it with semicolons between cells, or with decimal points.",
        )
    raise RecordingError(
        "its rows have more cells than its header has names", "Give every column a name."
    )
