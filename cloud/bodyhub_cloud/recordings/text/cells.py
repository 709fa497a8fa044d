"""Splits lines of text into columns of cells, and reads cells as numbers."""

import csv
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike, NDArray
from pyarrow import csv as arrow_csv

from bodyhub_cloud.recordings.text.decoding import plain_characters

SPACES = " "  # as a separator: any run of them
SEPARATORS = ("\t", ";", ",", "|", SPACES)

_DECIMAL = r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?"
_NUMBER = re.compile(rf"{_DECIMAL}(?<!,)|[+-]?[0-9]{{1,3}}(?:[.,' ][0-9]{{3}})+(?:[.,][0-9]+)?")
_ACCOUNTED = re.compile(r"^\(([0-9.,]+)\)$|^([0-9.,]+)-$")  # a spreadsheet's (0.5) or 0.5-
_MISSING = r"(?i)^(?:|[+-]?nan|na|n/a|#n/a|null|none|-+|\.|\?)$"
_DATE_THEN_TIME = re.compile(r"(?<=\d) (?=\d\d?:\d\d)| (?=[(\[]|[AP]M\b)")
_UNIT_SEPARATOR = "\x1f"


def split_line(line: str, separator: str) -> list[str]:
    """The cells of one line, trimmed and without their quotes."""
    if separator == SPACES:
        kept = _DATE_THEN_TIME.sub(_UNIT_SEPARATOR, line)
        return [
            cell.strip('"').replace(_UNIT_SEPARATOR, " ") for cell in re.findall(r"[^ \t]+", kept)
        ]
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            return [line]
    else:
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def padded(cells: Sequence[str], width: int) -> tuple[str, ...]:
    return (*cells[:width], *[""] * (width - len(cells)))


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _ACCOUNTED.match(cell))


def is_missing(cell: str) -> bool:
    return not cell[-1:].isdigit() and re.match(_MISSING, cell) is not None


@dataclass(frozen=True, slots=True, eq=False)
class Block:
    """Some lines as columns of strings. A cell that is empty, or not there, is an empty string."""

    columns: dict[int, pa.Array]
    overfull: NDArray[np.bool_]  # lines with more cells than the table has columns

    def __len__(self) -> int:
        return len(self.overfull)


def split_block(lines: bytes, separator: str, width: int, wanted: Sequence[int]) -> Block:
    """Split whole lines, giving exactly one row for each."""
    if not lines.isascii():
        lines = plain_characters(lines.decode()).encode()
    count = lines.count(b"\n")
    if separator != SPACES:
        try:
            columns = _parse(lines, separator, width, wanted, quote='"')
            if len(columns[wanted[0]]) == count and b' "' not in lines:
                return Block(columns, np.zeros(count, bool))
        except pa.ArrowInvalid:
            pass
    # Some line is ragged or oddly quoted.
    rows = [split_line(line, separator) for line in lines.decode().split("\n")[:-1]]
    return block_of(rows, width, wanted)


def block_of(rows: Sequence[Sequence[str]], width: int, wanted: Sequence[int]) -> Block:
    lines = "".join(
        "\0".join(padded(row, width)).replace(_UNIT_SEPARATOR, "") + "\0\n" for row in rows
    ).replace("\0", _UNIT_SEPARATOR)
    return Block(
        _parse(lines.encode(), _UNIT_SEPARATOR, width + 1, wanted, quote=False),
        np.array([any(row[width:]) for row in rows], bool),
    )


def strings(cells: Sequence[str]) -> pa.Array:
    """As `pyarrow.array`, which would spend a second importing pandas where it is installed."""
    encoded = [cell.encode() for cell in cells]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    return pa.StringArray.from_buffers(
        len(encoded), pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))
    )


def _parse(
    lines: bytes, separator: str, width: int, wanted: Sequence[int], *, quote: str | bool
) -> dict[int, pa.Array]:
    names = [str(index) for index in sorted(set(wanted))]
    table = arrow_csv.read_csv(
        pa.py_buffer(lines),
        arrow_csv.ReadOptions(
            column_names=[str(index) for index in range(width)],
            use_threads=False,
            block_size=len(lines) + 1,
        ),
        arrow_csv.ParseOptions(delimiter=separator, quote_char=quote, ignore_empty_lines=False),
        arrow_csv.ConvertOptions(
            check_utf8=False, column_types=dict.fromkeys(names, pa.string()), include_columns=names
        ),
    )
    return {int(name): table[name].combine_chunks() for name in names}


def as_numpy(array: pa.Array, dtype: DTypeLike) -> NDArray[np.generic]:
    """A view of an array of numbers that has no nulls."""
    return np.frombuffer(array.buffers()[1], dtype, array.offset + len(array))[array.offset :]


def matches(cells: pa.Array, pattern: str) -> NDArray[np.bool_]:
    found = pc.match_substring_regex(pc.ascii_trim_whitespace(cells), pattern)
    return as_numpy(found.cast(pa.uint8()), np.uint8).astype(bool)


def missing(cells: pa.Array) -> NDArray[np.bool_]:
    return matches(cells, _MISSING)


def find_grouping(cells: Iterable[str]) -> str:
    """The marks that group thousands among these cells: whether 1,023 is above a thousand."""
    numbers = [cell.strip("()-") for cell in cells if is_number(cell)]
    decimal = {
        mark
        for mark in ".,"
        if any(mark in cell and not re.match(_grouped(mark), cell) for cell in numbers)
    }
    if decimal:
        return "".join({".", ","} - decimal)
    large = sum(re.fullmatch(r"[+-]?\d{3}|.*[.,].*[.,].*", cell) is not None for cell in numbers)
    return ".," if large > len(numbers) / 20 else ""


def _grouped(mark: str) -> str:
    other = {".": ",", ",": r"\."}.get(mark, "[.,]")
    return rf"^[+-]?[1-9][0-9]{{0,2}}(?:[{mark}][0-9]{{3}})+(?:{other}[0-9]+)?$"


def to_numbers(cells: pa.Array, grouping: str = "") -> NDArray[np.float64]:
    """Read cells with either decimal mark. What is not a number becomes NaN."""
    data = cells.buffers()[2]
    text = b"" if data is None else data.to_pybytes()
    if b" " in text or b"\t" in text:
        cells = pc.ascii_trim_whitespace(cells)
    if b"(" in text or pc.any(pc.ends_with(cells, "-")).as_py():
        cells = pc.replace_substring_regex(cells, _ACCOUNTED.pattern, r"-\1\2")
    for mark in grouping + "' ":
        if mark.encode() in text:
            grouped = pc.match_substring_regex(cells, _grouped(mark))
            cells = pc.if_else(grouped, pc.replace_substring(cells, mark, ""), cells)
    if b"," in text:
        cells = pc.replace_substring(cells, ",", ".")
    try:
        return as_numpy(cells.cast(pa.float64()), np.float64).astype(np.float64)
    except pa.ArrowInvalid:
        valid = pc.match_substring_regex(cells, f"^{_DECIMAL}$")
    numbers = np.full(len(cells), np.nan)
    if (found := as_numpy(valid.cast(pa.uint8()), np.uint8).astype(bool)).any():
        numbers[found] = as_numpy(cells.filter(valid).cast(pa.float64()), np.float64)
    return numbers


def sampled_numbers(cells: Sequence[str]) -> NDArray[np.float64]:
    """The numbers among some of a column's cells, which also show how thousands are grouped."""
    numbers = to_numbers(strings(cells), find_grouping(cells))
    return numbers[abs(numbers) < 1e30]


def distinct(cells: pa.Array) -> tuple[list[str], NDArray[np.intp]]:
    """The different texts in a column, and which of them each cell holds."""
    encoded = cells.dictionary_encode()
    return encoded.dictionary.to_pylist(), as_numpy(encoded.indices, np.int32).astype(np.intp)
