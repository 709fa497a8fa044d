"""Sorts more rows than fit in memory, through a temporary file that has no name."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.recordings.errors import RecordingError
from bodyhub_cloud.recordings.rows import Rows

WINDOW_ROWS = 2**18
_STRIDE = 256  # every such row's time stays in memory, as an index
_IN_MEMORY_BYTES = 32 * 2**20
_MAX_WINDOW_ROWS = 2**22


@dataclass(frozen=True, slots=True)
class _Piece:
    position: int
    length: int
    width: int
    marks_us: NDArray[np.int64]
    last_us: int


class Sorter:
    """Takes pieces that are each in time order, and gives all their rows in time order."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        self._pieces: list[_Piece] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def add(self, rows: Rows) -> None:
        marks_us, last_us = rows.time_us[::_STRIDE].copy(), int(rows.time_us[-1])
        position = self._file.seek(0, 2)
        self._pieces.append(_Piece(position, len(rows), rows.values.shape[1], marks_us, last_us))
        self._file.write(rows.time_us.tobytes())
        self._file.write(rows.values.tobytes())

    def windows(self) -> Iterator[Rows]:
        """All the rows, in windows of about equal size. Rows of one time are never parted."""
        marks_us = np.sort(np.concatenate([piece.marks_us for piece in self._pieces]))
        starts_us = np.unique(marks_us[:: WINDOW_ROWS // _STRIDE]).tolist()
        ends_us = [*starts_us[1:], max(piece.last_us for piece in self._pieces) + 1]
        for start_us, end_us in zip(starts_us, ends_us, strict=True):
            yield self.between(start_us, end_us)

    def between(self, start_us: int, end_us: int) -> Rows:
        """The rows of a span. Those of one time come in the order of the file."""
        parts, total = [], 0
        for piece in self._pieces:
            if piece.marks_us[0] < end_us and piece.last_us >= start_us:
                parts.append(self._read(piece, start_us, end_us))
                if (total := total + len(parts[-1])) > _MAX_WINDOW_ROWS:
                    raise RecordingError("millions of rows share one time", "Export it again.")
        return Rows.concatenate(parts or [self._read(piece, 0, 0)]).in_time_order()

    def _read(self, piece: _Piece, start_us: int, end_us: int) -> Rows:
        first, last = piece.marks_us.searchsorted((start_us, end_us)).tolist()
        first, last = max(first - 1, 0) * _STRIDE, min(last * _STRIDE, piece.length)
        self._file.seek(piece.position + 8 * first)
        time_us = np.frombuffer(self._file.read(8 * (last - first)), np.int64)
        skip, end = time_us.searchsorted((start_us, end_us)).tolist()
        self._file.seek(piece.position + 8 * piece.length + 4 * piece.width * (first + skip))
        values = np.frombuffer(self._file.read(4 * piece.width * (end - skip)), np.float32)
        return Rows(time_us[skip:end], values.reshape(-1, piece.width))
