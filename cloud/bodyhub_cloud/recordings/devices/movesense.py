"""Reads Movesense's JSON: packets of `ArrayAcc` in m/s², each with its first sample's `Timestamp`.

The logger, the Showcase app and sbem2json nest these packets differently, and a day's log is a
gigabyte on one line. So the packets are picked out of the text, whatever surrounds them.
"""

import re
from collections.abc import Iterator
from itertools import islice

import msgspec
import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.recordings.errors import RecordingError, undated
from bodyhub_cloud.recordings.options import UNIT_US, ReadOptions
from bodyhub_cloud.recordings.rows import Fault, Notes, Reader, Rows, positions_within
from bodyhub_cloud.recordings.source import Source
from bodyhub_cloud.recordings.text.decoding import MAX_LINE_BYTES, in_single_bytes, text_start
from bodyhub_cloud.recordings.time.clocks import start_utc_us
from bodyhub_cloud.recordings.time.counters import Unwrapper, count_unit_us
from bodyhub_shared.wire import MAX_TIME_US

_PACKET = re.compile(rb"\{[^{}]*+(?:\{[^{}]*+\}[^{}]*+)++\}")  # an object of flat objects
_CLOCK = re.compile(rb'"TimeDetailed"\s*:\s*(\{[^{}]{0,500}\})')
_CLOCK_SET_US = 1_451_606_400_000_000  # 2016; a sensor that was never set starts in 2015
_PACKETS_AT_ONCE = 5000
_MAX_RATE_ERROR = 0.15
_TWO_STREAMS = "it has two streams of acceleration, and the first was read"


class _Vector(msgspec.Struct, gc=False):
    x: float
    y: float
    z: float


class _Packet(msgspec.Struct, rename="pascal"):
    timestamp: float
    array_acc: list[_Vector]
    array_gyro: list[_Vector] = []
    array_magn: msgspec.Raw = msgspec.Raw()

    @property
    def stream(self) -> tuple[bool, bool]:
        return bool(self.array_gyro), bool(self.array_magn)


class _Clock(msgspec.Struct, rename="camel"):
    utc_time: float  # microseconds
    relative_time: float  # milliseconds


def is_log(source: Source) -> bool:
    head = text_start(source.head(MAX_LINE_BYTES))
    if re.search(r'"ArrayAcc"\s*:\s*\[', head):
        return True
    # The logger writes each measurement whole, so hours of ECG may come first.
    blocks = in_single_bytes(source.blocks()) if re.match(r'\s*\{\s*"Meas"', head) else ()
    return any(b'"ArrayAcc"' in block for block in blocks)


class MovesenseReader(Reader):
    format = "Movesense JSON"
    units = "m/s2"
    counter = sequential = True

    def __init__(self, source: Source, options: ReadOptions) -> None:
        self._source = source
        first = list(islice(self._packets(Notes()), 200))
        stamps = np.array([packet.timestamp for packet in first])
        steps = np.diff(stamps) / [len(packet.array_acc) for packet in first[:-1]]
        if not (steps > 0).any():
            raise RecordingError(
                "it holds too few packets of acceleration with a timestamp", "Export it again."
            )
        self._step = float(np.median(steps[steps > 0]))
        likely_us = count_unit_us(self._step) if self._step > 200 else None
        self._unit_us = UNIT_US[options.time_unit] if options.time_unit else likely_us or 1e3
        self._zero_us = self._find_zero_us(float(stamps[0]), options)

    def _find_zero_us(self, first: float, options: ReadOptions) -> float:
        """When the sensor's count of time was at 0."""
        if _CLOCK_SET_US < first * self._unit_us < MAX_TIME_US:
            return 0
        clock = self._find_clock()
        if clock is not None and _CLOCK_SET_US < clock.utc_time < MAX_TIME_US:
            if options.start is not None:
                self.remarks = ("it has its own dates, so --start was not used",)
            turn_us = 2**32 * self._unit_us  # the count may have wrapped since
            since_us = (first * self._unit_us - clock.relative_time * 1e3 + turn_us / 2) % turn_us
            return clock.utc_time + since_us - turn_us / 2 - first * self._unit_us
        if options.start is None:
            raise undated("its times count from when the sensor was switched on, and have no date")
        return start_utc_us(options.start, options.time_zone) - first * self._unit_us

    def _find_clock(self) -> _Clock | None:
        rest = b""
        for block in in_single_bytes(self._source.blocks()):
            if match := _CLOCK.search(rest + block):
                try:
                    clock = msgspec.json.decode(match[1], type=_Clock, strict=False)
                except msgspec.DecodeError:
                    return None
                return clock if 0 <= clock.relative_time < 2**53 else None
            rest = block[-600:]
        return None

    def pieces(self, notes: Notes) -> Iterator[Rows]:
        packets, counter = self._packets(notes), Unwrapper()
        held: list[_Packet] = []  # a packet's samples are timed by the next one's start
        stamps = np.empty(0)
        while group := list(islice(packets, _PACKETS_AT_ONCE)):
            found = counter.unwrap(np.array([packet.timestamp for packet in group]))
            group, stamps = held + group, np.append(stamps[-1:], found)
            held = group[-1:]
            if len(group) > 1:
                yield self._rows(group[:-1], stamps)
        yield self._rows(held, np.append(stamps[-1:], np.inf))
        notes.remarks += counter.remarks()

    def _rows(self, packets: list[_Packet], stamps: NDArray[np.float64]) -> Rows:
        """`stamps` has the start of the packet after these too."""
        sizes = np.array([len(packet.array_acc) for packet in packets], np.int64)
        steps = np.diff(stamps) / sizes
        steps = np.where(abs(steps / self._step - 1) < _MAX_RATE_ERROR, steps, self._step)
        counts = np.repeat(stamps[:-1], sizes) + positions_within(sizes) * np.repeat(steps, sizes)
        time_us = np.rint(counts * self._unit_us + self._zero_us).clip(-1, MAX_TIME_US)
        channels = [[v for packet in packets for v in packet.array_acc]]
        if any(packet.array_gyro for packet in packets):
            channels.append([v for packet in packets for v in packet.array_gyro])
        values = np.hstack([np.reshape([(v.x, v.y, v.z) for v in c], (-1, 3)) for c in channels])
        values = np.nan_to_num(values, nan=1e30).clip(-1e30, 1e30)  # later left out as impossible
        return Rows(time_us.astype(np.int64), values.astype(np.float32))

    def _packets(self, notes: Notes) -> Iterator[_Packet]:
        """Those of the first stream, as a log may hold the acceleration twice."""
        decoder, stream, rest, depth = msgspec.json.Decoder(_Packet, strict=False), None, b"", 0
        for block in in_single_bytes(self._source.blocks()):
            text, end, read = rest + block, 0, 0
            depth += block.count(b"{") - block.count(b"}")
            for match in _PACKET.finditer(text):
                end = match.end()
                try:
                    packet = decoder.decode(match[0])
                except (ValueError, RecursionError):
                    continue
                sizes = len(packet.array_acc), len(packet.array_gyro)
                if sizes[0] and sizes[1] in (0, sizes[0]) and abs(packet.timestamp) < 2**63:
                    read, stream = read + 1, stream or packet.stream
                    if packet.stream == stream:
                        yield packet
                    elif _TWO_STREAMS not in notes.remarks:
                        notes.remarks.append(_TWO_STREAMS)
            notes.count(Fault.DAMAGED, max(text.count(b'"ArrayAcc"', 0, end) - read, 0))
            rest = text[end:][-MAX_LINE_BYTES:]
        notes.cut_off |= depth > 0
