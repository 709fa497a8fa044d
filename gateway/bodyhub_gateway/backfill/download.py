"""A file that arrives in pieces, of which some may be missing until it is sent again."""

import os
import shutil
import tempfile
import weakref
from bisect import insort
from collections.abc import Iterable
from pathlib import Path

READ_BYTES = 64 * 1024


class Download:
    """It lies on the disk, since a Movesense's log can be larger than the gateway's memory."""

    def __init__(self, folder: Path) -> None:
        self.received_bytes = 0
        self.read_bytes = 0
        self.refusals = 0  # in a row, of which none brought anything new
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self.close = weakref.finalize(self, self._file.close)
        self._have: list[tuple[int, int]] = [(0, 0)]

    @property
    def whole_bytes(self) -> int:
        """Up to the first hole."""
        return self._have[0][1]

    def add(self, pieces: Iterable[tuple[int, bytes]]) -> None:
        """Take pieces, each with its offset."""
        runs: list[tuple[int, bytearray]] = []
        for offset, data in pieces:
            if runs and runs[-1][0] + len(runs[-1][1]) == offset:
                runs[-1][1].extend(data)
            else:
                runs.append((offset, bytearray(data)))
        for offset, run in runs:
            if not any(start <= offset and offset + len(run) <= end for start, end in self._have):
                self._file.seek(offset)
                self._file.write(run)
                insort(self._have, (offset, offset + len(run)))
        merged = [self._have[0]]
        for start, end in self._have[1:]:
            if start <= merged[-1][1]:
                merged[-1] = merged[-1][0], max(merged[-1][1], end)
            else:
                merged.append((start, end))
        self._have, self.received_bytes = merged, sum(end - start for start, end in merged)

    def read(self) -> bytes:
        """Some more of what lies before the first hole."""
        self._file.seek(self.read_bytes)
        data = self._file.read(min(READ_BYTES, self.whole_bytes - self.read_bytes))
        self.read_bytes += len(data)
        return data

    def keep_as(self, path: Path) -> None:
        self._file.seek(0)
        with path.open("wb") as copy:
            shutil.copyfileobj(self._file, copy)
            copy.flush()
            os.fsync(copy.fileno())
