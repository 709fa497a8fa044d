"""Reads a plain recording in pieces: `time,x,y,z` and optionally `gx,gy,gz`."""

import csv
import math
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from typing import TextIO

import numpy as np

from bodyhub_gateway.errors import ConfigError
from bodyhub_gateway.text import open_text
from bodyhub_shared.samples import Samples
from bodyhub_shared.wire import MAX_TIME_US

_ROWS_PER_PIECE = 2048
_MAX_TITLE_LINES = 20
_MAX_LINE_CHARACTERS = 4096
# Gravity reads 1 in g, 9.8 in m/s² and 1,000 in mg.
_MAX_TYPICAL_G = 5
_ACC, _GYRO = ("time", "x", "y", "z"), ("gx", "gy", "gz")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_USE_DEMO = "`bodyhub demo --sensor` and `bodyhub import` read other formats."

_Row = tuple[int, list[float]]


class PlainCsv:
    """Iterates over a recording's samples. Rows that lack a value or repeat a time are skipped."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.skipped_rows = 0

    def __iter__(self) -> Iterator[Samples]:
        self.skipped_rows = 0
        with open_text(self.path) as file:
            rows = self._rows(file)
            first = _next_piece(rows)
            if first is None:
                raise ConfigError(f"{self.path} has no samples", "Check that it is the right file.")
            if np.median(np.abs(first.acc_g).max(axis=1)) > _MAX_TYPICAL_G:
                raise ConfigError(f"{self.path} has values too large to be in g", _USE_DEMO)
            yield from chain([first], iter(partial(_next_piece, rows), None))

    def _rows(self, file: TextIO) -> Iterator[_Row]:
        lines = iter(partial(file.readline, _MAX_LINE_CHARACTERS), "")
        header_line, delimiter, width, columns = self._find_header(lines)
        pick = itemgetter(*columns)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        previous_us = -1
        try:
            for cells in reader:
                if not "".join(cells).strip():
                    continue
                if len(cells) > width and "".join(cells[width:]).strip():
                    raise ValueError("there are more values than the header has columns")
                row = _parse_row(pick(cells)) if len(cells) > max(columns) else None
                if row is None or row[0] == previous_us:
                    self.skipped_rows += 1
                    continue
                if row[0] < previous_us:
                    raise ValueError("the time goes back")
                previous_us = row[0]
                yield row
        except (ValueError, csv.Error) as error:
            raise ConfigError(
                f"{self.path}, line {header_line + reader.line_num}: {error}",
                f"Give times in order, like 2026-03-01T09:00:00.020Z, and numbers. {_USE_DEMO}",
            ) from None

    def _find_header(self, lines: Iterator[str]) -> tuple[int, str, int, list[int]]:
        """Its line number, delimiter and number of columns, and which of those are wanted."""
        for number, line in enumerate(islice(lines, _MAX_TITLE_LINES), 1):
            for delimiter in ",;\t|":
                names = [name.strip().strip("\"'\ufeff").lower() for name in line.split(delimiter)]
                wanted = _ACC + _GYRO if set(_GYRO) <= set(names) else _ACC
                if all(names.count(name) == 1 for name in wanted):
                    return number, delimiter, len(names), [names.index(name) for name in wanted]
        raise ConfigError(f"{self.path} has no header that names time, x, y and z once", _USE_DEMO)


def _parse_row(cells: tuple[str, ...]) -> _Row | None:
    try:
        values = list(map(float, cells[1:]))
    except ValueError:
        values = [_parse_number(cell) for cell in cells[1:]]
    if not abs(sum(values)) < 1e30:
        return None
    return _parse_time(cells[0]), values


def _parse_number(text: str) -> float:
    text = text.strip().replace(",", ".").replace("\N{MINUS SIGN}", "-")
    if text.lower() in {"", "na", "n/a", "#n/a", "null"}:
        return math.nan
    try:
        return float(text)
    except ValueError:
        raise ValueError("a value is not a number") from None


def _parse_time(text: str) -> int:
    try:
        moment = datetime.fromisoformat(text.strip().upper())
    except ValueError:
        raise ValueError("the time is not in ISO 8601 form") from None
    if moment.tzinfo is None:
        raise ValueError("the time has no offset from UTC")
    time_us = (moment - _EPOCH) // _MICROSECOND
    if not 0 <= time_us < MAX_TIME_US:
        raise ValueError("the time is not between 1970 and 2200")
    return time_us


def _next_piece(rows: Iterator[_Row]) -> Samples | None:
    piece = list(islice(rows, _ROWS_PER_PIECE))
    if not piece:
        return None
    times_us, rest = zip(*piece, strict=True)
    values = np.array(rest, np.float32)
    gyro_dps = values[:, 3:] if values.shape[1] > 3 else None
    return Samples(np.array(times_us, np.int64), values[:, :3], gyro_dps)
