"""Reads ActiGraph's .gt3x, as its GT3X-File-Format and NHANES-GT3X-File-Format describe it.

No library fits: actfast 1.3 returns no samples from a GT9X Link's records, and pygt3x is under
the GPL and holds the whole recording in memory.
"""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.recordings.errors import RecordingError
from bodyhub_cloud.recordings.options import ReadOptions
from bodyhub_cloud.recordings.repair.mending import IDLE_SLEEP_S
from bodyhub_cloud.recordings.rows import Fault, Notes, Reader, Rows, positions_within
from bodyhub_cloud.recordings.source import Source
from bodyhub_cloud.recordings.time.clocks import LoggerClock, parse_offset_us
from bodyhub_shared.samples import SECOND_US
from bodyhub_shared.wire import MAX_TIME_US

MEMBERS = ("log.bin", "activity.bin")
RANGE_G = {"NEO": 6, "CLE": 6, "MRA": 6, "MOS": 8, "TAS": 8}  # by a serial number's first letters

_HEADER = struct.Struct("<BBIH")  # separator, type, local time in seconds, payload size
_SEPARATOR = 0x1E
_ACTIVITY, _METADATA, _PARAMETERS, _ACTIVITY2 = 0, 6, 21, 26
_DAMAGE = -1
_SCALE_KEY, _RATE_KEY = (0, 55), (1, 10)
_FULL_SCALE_COUNTS = 2048
_TICKS_AT_1970 = 621_355_968_000_000_000
_MAX_FALSE_STARTS = 500_000  # about 100 MB of noise
_SAMPLES_PER_PIECE = 200_000
_USE_ACTILIFE = "Export a raw CSV of it with ActiLife."


class _Record(NamedTuple):
    kind: int
    time_s: int
    payload: bytes


@dataclass(slots=True)
class _Settings:
    rate_hz: float | None = None
    counts_per_g: float | None = None
    offset_us: int | None = None


class Gt3xReader(Reader):
    format = "ActiGraph .gt3x"
    units = "g"
    raw_by_design = sequential = idle_sleep = True

    def __init__(self, source: Source, options: ReadOptions) -> None:
        self._source = source
        info = dict(re.findall(r"(?m)^([^:\n]+): *(.*?)\s*$", self._text("info.txt")))
        if re.search(r'"isCalibrated"\s*:\s*false', self._text("calibration.json")):
            raise RecordingError("its samples are not calibrated", _USE_ACTILIFE)
        self._has_log = "log.bin" in source.members
        source.select("log.bin" if self._has_log else "activity.bin")
        # A file that is cut off has lost info.txt, but the log's first records say the same.
        logged = _logged_settings(source) if self._has_log else _Settings()
        serial = info.get("Serial Number", "")
        rate_hz = _number(info, "Sample Rate") or logged.rate_hz or options.rate_hz
        scale = _number(info, "Acceleration Scale") or logged.counts_per_g
        if not scale and (range_g := RANGE_G.get(serial[:3]) if self._has_log else 6):
            scale = _FULL_SCALE_COUNTS // range_g
        ticks = re.fullmatch(r"\d{18}", info.get("Start Date", ""))
        self._start_us = (int(ticks[0]) - _TICKS_AT_1970) // 10 if ticks else -1
        dated = self._has_log or 0 <= self._start_us < MAX_TIME_US
        if not (rate_hz and 1 <= rate_hz <= 4096 and scale and 1 <= scale <= 2**16 and dated):
            raise RecordingError(
                "its start, rate or scale is missing, as when a file is cut off",
                "Copy or download it again.",
            )
        self._rate_hz, self._counts_per_g = rate_hz, scale
        self._turned = serial.startswith("MOS") and info.get("Firmware") == "1.6.0"
        self.range_g = (
            round(_number(info, "Acceleration Max") or _FULL_SCALE_COUNTS / scale) or None
        )
        offset_us = parse_offset_us(info.get("TimeZone", ""))
        self._clock = LoggerClock(
            options.time_zone, logged.offset_us if offset_us is None else offset_us
        )

    def pieces(self, notes: Notes) -> Iterator[Rows]:
        found = False
        for local_us, counts in self._from_log(notes) if self._has_log else self._from_stream():
            if self._turned:  # that firmware turned the axes by a quarter, which ActiLife undoes
                counts = counts[:, [1, 0, 2]] * np.array([1, -1, 1], np.int16)
            milli_g = np.trunc(counts * (1000 / self._counts_per_g) + np.copysign(0.5, counts))
            found = True
            yield Rows(self._clock.to_utc(local_us), (milli_g / 1000).astype(np.float32))
        if not found:
            raise RecordingError(
                "it holds no raw acceleration in a known kind of record", _USE_ACTILIFE
            )
        self._clock.finish(notes)

    def _text(self, member: str) -> str:
        if member not in self._source.members:
            return ""
        self._source.select(member)
        return self._source.head(2**16).decode("utf-8-sig", "replace")

    def _offsets_us(self, positions: NDArray[np.int64]) -> NDArray[np.int64]:
        return np.asarray(np.rint(positions * SECOND_US / self._rate_hz), np.int64)

    def _from_stream(self) -> Iterator[tuple[NDArray[np.int64], NDArray[np.int16]]]:
        """The older format: samples back to back from the start time."""
        rest, position = b"", 0
        for block in self._source.blocks():
            data = rest + block
            whole = len(data) - len(data) % 9  # two samples
            rest = data[whole:]
            counts = _unpack_12_bits(data[:whole])
            yield self._start_us + self._offsets_us(position + np.arange(len(counts))), counts
            position += len(counts)
        if len(counts := _unpack_12_bits(rest)):
            yield self._start_us + self._offsets_us(position + np.arange(len(counts))), counts

    def _from_log(self, notes: Notes) -> Iterator[tuple[NDArray[np.int64], NDArray[np.int16]]]:
        seconds = self._seconds(notes)
        while group := list(islice(seconds, _SAMPLES_PER_PIECE // round(self._rate_hz))):
            sizes = np.array([len(counts) for _, counts in group])
            positions = positions_within(sizes)
            start_us = np.repeat([time_s * SECOND_US for time_s, _ in group], sizes)
            yield start_us + self._offsets_us(positions), np.concatenate([c for _, c in group])

    def _seconds(self, notes: Notes) -> Iterator[tuple[int, NDArray[np.int16]]]:
        """Each second's samples. A brief idle sleep repeats the last one, as in ActiLife."""
        last: tuple[int, NDArray[np.int16]] | None = None
        rate = round(self._rate_hz)
        for kind, time_s, payload in _records(self._source, notes):
            if kind == _DAMAGE:
                last = None
            if kind not in (_ACTIVITY, _ACTIVITY2):
                continue
            if last is not None and len(last[1]) == rate and 1 < time_s - last[0] <= IDLE_SLEEP_S:
                held = np.repeat(last[1][-1:], rate, axis=0)
                yield from ((second, held) for second in range(last[0] + 1, time_s))
            if kind == _ACTIVITY:
                counts = _unpack_12_bits(payload)[:rate]
            else:
                counts = np.frombuffer(payload, "<i2", len(payload) // 6 * 3).reshape(-1, 3)[:rate]
            last = (time_s, counts) if len(counts) else None  # one byte marks a USB connection
            if last is not None:
                yield last


def _number(info: dict[str, str], name: str) -> float | None:
    text = info.get(name, "").replace(",", ".")
    return float(text) if re.fullmatch(r"\d{1,6}(?:\.\d+)?", text) else None


def _unpack_12_bits(data: bytes) -> NDArray[np.int16]:
    """Big-endian values in the order y, x, z, as x, y, z."""
    triples = np.frombuffer(data + bytes(-len(data) % 3), np.uint8).reshape(-1, 3).astype(np.uint16)
    values = np.empty((len(triples), 2), np.uint16)
    values[:, 0] = triples[:, 0] << 8 | triples[:, 1]
    values[:, 1] = triples[:, 1] << 12 | triples[:, 2] << 4
    samples = (values.view(np.int16) >> 4).ravel()[: len(data) * 2 // 9 * 3].reshape(-1, 3)
    return np.asarray(samples[:, [1, 0, 2]], np.int16)


def _logged_settings(source: Source) -> _Settings:
    settings = _Settings()
    for kind, _, payload in islice(_records(source, Notes()), 20):
        if kind == _METADATA and (match := re.search(rb'"UtcOffset":"([-+\d:]+)"', payload)):
            settings.offset_us = parse_offset_us(match[1].decode())
        elif kind == _PARAMETERS:
            entries = struct.iter_unpack("<HHI", payload[: len(payload) // 8 * 8])
            values = {(space, name): value for space, name, value in entries}
            settings.rate_hz = values.get(_RATE_KEY)
            scale = values.get(_SCALE_KEY, 0)  # an exponent, then a fraction of 23 bits
            settings.counts_per_g = (scale & 0xFFFFFF) * 2.0 ** ((scale >> 24) - 23)
    return settings


def _records(source: Source, notes: Notes) -> Iterator[_Record]:
    """The records whose checksums hold, and one of kind _DAMAGE for each stretch between them."""
    data, position, damaged, false_starts = b"", 0, False, 0
    for block in chain(source.blocks(), [None]):
        data, position = data[position:] + (block or b""), 0
        parity = b"\0" + np.bitwise_xor.accumulate(np.frombuffer(data, np.uint8)).tobytes()
        while position + _HEADER.size < len(data):
            separator, kind, time_s, size = _HEADER.unpack_from(data, position)
            end = position + _HEADER.size + size + 1
            if separator == _SEPARATOR and end > len(data) and block is not None:
                break
            whole = separator == _SEPARATOR and end <= len(data)
            intact = whole and parity[position] ^ parity[end] == 0xFF
            if intact and (not damaged or _is_followed(data, position, end)):
                if damaged:
                    notes.count(Fault.DAMAGED, 1)
                    yield _Record(_DAMAGE, 0, b"")
                yield _Record(kind, time_s, data[position + _HEADER.size : end - 1])
                position, damaged = end, False
            else:
                following = data.find(_SEPARATOR, position + 1) % (len(data) + 1)
                damaged = damaged or bool(data[position:following].strip(b"\0"))  # padding is fine
                position, false_starts = following, false_starts + 1
                if false_starts > _MAX_FALSE_STARTS:
                    raise RecordingError("most of its log is damaged", _USE_ACTILIFE)
    notes.cut_off |= damaged or bool(data[position:].strip(b"\0"))


def _is_followed(data: bytes, start: int, end: int) -> bool:
    """One false start in 256 passes the checksum, so after damage the next record must fit too."""
    if end + _HEADER.size > len(data):
        return end == len(data)
    separator, _, next_s, _ = _HEADER.unpack_from(data, end)
    own_s = _HEADER.unpack_from(data, start)[2]
    return bool(separator == _SEPARATOR and abs(next_s - own_s) < 86_400)
