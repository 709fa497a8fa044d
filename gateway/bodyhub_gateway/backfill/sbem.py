"""Reads the accelerations in a Movesense log (SBEM), piece by piece. Pure."""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bodyhub_gateway.errors import FrameError
from bodyhub_gateway.sensors.driver import Values, checked
from bodyhub_shared.samples import STANDARD_GRAVITY_MS2

MAX_CHUNK_BYTES = 4096
_MAX_FIELDS = 1024  # in a chunk, with its groups expanded
_MAX_DEFINITIONS = 4096
_HEADER_BYTES = 8
_ESCAPE = 0xFF
_TIME = struct.Struct("<Iq")
_TYPE = re.compile(r"(?:u?int|float)(8|16|32|64)")
_ACC = re.compile(r"\bArrayAcc[.+][xyz]\Z")


class NoDefinitionsError(FrameError):
    """Only a Flash describes its chunks in the log."""


class _Chunk(NamedTuple):
    first_ms: int
    acc_ms2: tuple[float, ...]


class SbemReader:
    """After a fault, `error` is set and all that follows is ignored: nothing marks a chunk."""

    def __init__(self, rate_hz: float) -> None:
        self.error: FrameError | None = None
        self.calendar_us: int | None = None  # what to add to its times for its own idea of UTC
        self._step_us = 1e6 / rate_hz
        self._rest = b""
        self._has_header = False
        self._definitions: dict[int, dict[str, str]] = {}
        self._layouts: dict[int, struct.Struct | None] = {}  # None for a chunk of something else

    def push(self, data: bytes) -> tuple[NDArray[np.int64], Values]:
        """The sensor's times and the g of the samples that these bytes complete."""
        chunks: list[_Chunk] = []
        try:
            for chunk_id, payload in () if self.error else self._split(self._rest + data):
                if not chunk_id:
                    self._define(payload)
                elif layout := self._layout(chunk_id):
                    if len(payload) != layout.size:
                        raise FrameError("A chunk is not as long as its definition")
                    first_ms, *acc_ms2 = layout.unpack(payload)
                    chunks.append(_Chunk(first_ms, tuple(acc_ms2)))
                elif len(payload) == _TIME.size and self._is_time(chunk_id):
                    clock_ms, utc_us = _TIME.unpack(payload)
                    self.calendar_us = utc_us - 1000 * clock_ms
        except FrameError as error:
            self.error = error
        try:
            return self._samples(chunks)
        except FrameError as error:
            self.error = error
            return self._samples([])

    def _split(self, data: bytes) -> Iterator[tuple[int, bytes]]:
        position = 0
        if not self._has_header and len(data) >= _HEADER_BYTES:
            if not data.startswith(b"SBEM"):
                raise FrameError("The log is compressed, or has lost its start")
            self._has_header, position = True, _HEADER_BYTES
        while self._has_header:
            chunk_id, start = _number(data, position, 2)
            length, start = _number(data, start, 4)
            if start <= len(data) and length > MAX_CHUNK_BYTES:
                raise FrameError("A chunk is too long")
            if start + length > len(data):
                break
            position = start + length
            yield chunk_id, data[start:position]
        self._rest = data[position:]

    def _define(self, payload: bytes) -> None:
        if len(self._definitions) >= _MAX_DEFINITIONS:
            raise FrameError("The log has too many definitions")
        lines = re.findall(r"<(\w{3})>([^\n\0]*)", payload[2:].decode("latin-1"))
        self._definitions[int.from_bytes(payload[:2], "little")] = dict(lines)
        self._layouts.clear()

    def _layout(self, chunk_id: int) -> struct.Struct | None:
        if not self._definitions:
            raise NoDefinitionsError("The log does not define its chunks")
        if chunk_id not in self._layouts:
            fields = self._fields(chunk_id)
            has_acc = any(_ACC.search(field.get("PTH", "")) for field in fields)
            self._layouts[chunk_id] = _compile(fields) if has_acc else None
        return self._layouts[chunk_id]

    def _is_time(self, chunk_id: int) -> bool:
        names = [field.get("PTH", "").rpartition(".")[2] for field in self._fields(chunk_id)]
        return names == ["relativeTime", "utcTime"]

    def _fields(self, chunk_id: int) -> list[dict[str, str]]:
        waiting, fields = [chunk_id], list[dict[str, str]]()
        for _ in range(_MAX_FIELDS):
            if not waiting:
                return fields
            if (definition := self._definitions.get(waiting.pop())) is None:
                raise FrameError("A chunk has no definition")
            waiting += map(int, reversed(re.findall(r"[0-9]{1,5}", definition.get("GRP", ""))))
            if "FRM" in definition:
                fields.append(definition)
        raise FrameError("A definition has no end")

    def _samples(self, chunks: list[_Chunk]) -> tuple[NDArray[np.int64], Values]:
        if not chunks:
            return np.empty(0, np.int64), np.empty((0, 3), np.float32)
        first_us = 1000 * np.array([chunk.first_ms for chunk in chunks], np.int64)
        counts = np.array([len(chunk.acc_ms2) // 3 for chunk in chunks])
        # The true rate is some percent off the nominal one, so the chunks' times give the spacing.
        steps_us = np.diff(first_us) / counts[:-1]
        if len(steps_us := steps_us[(steps_us > 0) & (steps_us < 100_000)]):
            self._step_us = float(np.median(steps_us))
        places = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
        clock_us = np.repeat(first_us, counts) + (places * self._step_us).astype(np.int64)
        with np.errstate(all="ignore"):
            acc_ms2 = np.array([value for chunk in chunks for value in chunk.acc_ms2], np.float32)
            return clock_us, checked("acc", acc_ms2.reshape(-1, 3) / STANDARD_GRAVITY_MS2)


def _number(data: bytes, position: int, wide_bytes: int) -> tuple[int, int]:
    """A number and where it ends, which may be past the data."""
    if position >= len(data):
        return 0, position + 1
    if data[position] != _ESCAPE:
        return data[position], position + 1
    end = position + 1 + wide_bytes
    return int.from_bytes(data[position + 1 : end], "little"), end


def _compile(fields: list[dict[str, str]]) -> struct.Struct:
    """A time, and then triples of acceleration among whatever else was measured with them."""
    codes, axes = [], ""
    for field in fields:
        name, kind = field.get("PTH", ""), (field["FRM"], "MOD" in field)
        if name.endswith("Timestamp") and kind == ("uint32", False):
            codes.append("I")
        elif _ACC.search(name) and kind == ("float32", False):
            codes.append("f")
            axes += name[-1]
        elif not _ACC.search(name) and (bits := _TYPE.fullmatch(field["FRM"])):
            codes.append(f"{int(bits[1]) // 8}x")
        else:
            raise FrameError("The accelerations are in an unknown form")
    used = [code for code in codes if code in "If"]
    if used != ["I", *"f" * len(axes)] or axes != "xyz" * (len(axes) // 3):
        raise FrameError("The accelerations are in an unknown order")
    return struct.Struct("<" + "".join(codes))
