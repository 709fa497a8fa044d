"""Movesense, through its GATT SensorData Protocol (GSP)."""

from collections.abc import Callable
from enum import IntEnum
from typing import NoReturn

import numpy as np

from bodyhub_gateway.errors import FrameError, SensorError
from bodyhub_gateway.sensors.driver import (
    Driver,
    Format,
    Frame,
    NoAnswerError,
    Stream,
    Values,
    checked,
    nearest,
    percent,
)
from bodyhub_shared.samples import STANDARD_GRAVITY_MS2

SERVICE = "34802252-7185-4d5d-b431-630e7050e8f0"
NOTIFICATIONS = "34800002-7185-4d5d-b431-630e7050e8f0"
RATES_HZ = (13, 26, 52, 104, 208)

ANSWER, _DATA, _REST = 1, 2, 3
_STREAM_REF, _HELLO_REF, _GET_REF, _MEMORY_REF = 99, 100, 101, 102
LOG_REFS = range(110, 120)
_REBOOT = 5
SUCCESS, _OUT_OF_SLOTS = (200, 202), 429
WRAP_US = 2**32 * 1000


class Command(IntEnum):
    HELLO = 0
    SUBSCRIBE = 1
    UNSUBSCRIBE = 2
    FETCH = 3
    GET = 4
    ERASE = 5
    LOG_PATHS = 6
    SYSTEM_MODE = 7
    SET_CLOCK = 8
    LOG_STATE = 9


def encode_request(code: int, ref: int, path: str) -> bytes:
    """The vendor's client ends every path with NUL, and the sample firmware does not mind."""
    return bytes([code, ref]) + path.encode() + b"\0"


def is_whole(body: bytes, arrays: int) -> bool:
    return len(body) > 4 and (len(body) - 4) % (12 * arrays) == 0


def decode_body(body: bytes, arrays: int) -> tuple[int, Values]:
    """The first sample's time in ms, and the values as (array, sample, axis), in wire units."""
    if not is_whole(body, arrays):
        raise FrameError("A packet ends within a sample")
    values = np.frombuffer(body, "<f4", offset=4).reshape(arrays, -1, 3)
    return int.from_bytes(body[:4], "little"), values


def decode_frame(body: bytes, arrays: int, rate_hz: float) -> Frame:
    first_ms, (acc_ms2, *gyro_dps) = decode_body(body, arrays)
    last_us = first_ms * 1000 + round((len(acc_ms2) - 1) * 1e6 / rate_hz)
    with np.errstate(all="ignore"):
        values = acc_ms2 / np.float32(STANDARD_GRAVITY_MS2)
        stream: Stream = "both" if gyro_dps else "acc"
        values = np.hstack([values, *gyro_dps]) if gyro_dps else values
        return Frame(stream, checked(stream, values), last_us)


class Joiner:
    """Joins the two parts in which a long body is sent."""

    def __init__(self, arrays: int, on_orphan: Callable[[], None]) -> None:
        self._arrays = arrays
        self._on_orphan = on_orphan
        self._held: bytes | None = None

    def push(self, kind: int, part: bytes) -> bytes | None:
        """Return a body once it is complete."""
        held, self._held = self._held, None
        if kind == _REST:
            if held is None:
                raise FrameError("The second part of a packet came without the first")
            return held + part
        if held is not None:
            self._on_orphan()
        if is_whole(part, self._arrays):
            return part
        self._held = part
        return None


class Movesense(Driver):
    COMMANDS = "34800001-7185-4d5d-b431-630e7050e8f0"
    WRITE_WITH_RESPONSE = True
    # The sample firmware powers off 60 s after a link ends, and the radio cannot wake it. That
    # minute must also hold a scan, and another sensor's turn at the adapter.
    LONGEST_PAUSE_S = 10.0
    HOW_TO_WAKE = "It may have switched itself off: hold a finger on each stud, and shake it."

    def __post_init__(self) -> None:
        self.rate_hz = nearest(RATES_HZ, self.config.rate_hz)
        self._arrays = 2 if self.config.gyroscope else 1
        self._joiner = Joiner(self._arrays, self.link.on_bad_frame)
        # Known only for stock firmware. Others give the codes from 3 up meanings such as "erase".
        self._stock_version: str | None = None
        self._answers_battery = True

    @staticmethod
    def recognises(name: str, service_uuids: tuple[str, ...]) -> bool:
        return name.startswith("Movesense") or SERVICE in service_uuids

    @property
    def is_stock(self) -> bool:
        return self._stock_version is not None

    async def start(self) -> Format:
        await self.link.subscribe(NOTIFICATIONS, self._on_notification)
        fields = (await self.ask(bytes([Command.HELLO, _HELLO_REF]), _HELLO_REF))[1:].split(b"\0")
        if len(fields) >= 5:
            self._stock_version = fields[4].decode(errors="replace")
        path = f"/Meas/{'IMU6' if self.config.gyroscope else 'Acc'}/{self.rate_hz}"
        answer = await self.ask(encode_request(Command.SUBSCRIBE, _STREAM_REF, path), _STREAM_REF)
        status = int.from_bytes(answer[:2], "little")
        if status == _OUT_OF_SLOTS and self.is_stock:
            await self.restart("it had run out of request slots")
        if status not in SUCCESS:
            raise SensorError(
                f"It refused to stream {path} (status {status})", "Take its battery out and in."
            )
        return Format(self.rate_hz, range_g=None, wrap_us=WRAP_US)

    async def stop(self) -> None:
        await self.send(bytes([Command.UNSUBSCRIBE, _STREAM_REF]))

    async def battery_percent(self) -> int | None:
        level = await super().battery_percent()
        if level is not None or not (self.is_stock and self._answers_battery):
            return level
        try:
            answer = await self.ask(
                encode_request(Command.GET, _GET_REF, "/System/Energy/Level"), _GET_REF
            )
        except NoAnswerError:
            self._answers_battery = False  # each unanswered request uses up a slot
            return None
        return percent(answer[2:]) if int.from_bytes(answer[:2], "little") in SUCCESS else None

    async def firmware(self) -> str | None:
        return self._stock_version or await super().firmware()

    async def request(self, command: Command, payload: bytes = b"") -> tuple[int, bytes]:
        """A command to its logger: the status, and any result."""
        answer = await self.ask(bytes([command, _MEMORY_REF]) + payload, _MEMORY_REF)
        return int.from_bytes(answer[:2], "little"), answer[2:]

    async def restart(self, reason: str) -> NoReturn:
        await self.send(bytes([Command.SYSTEM_MODE, _GET_REF, _REBOOT]))
        error = SensorError(f"It was told to restart, as {reason}")
        self.link.fail(error)
        raise error

    def _on_notification(self, data: bytes) -> None:
        if len(data) > 2 and data[1] in LOG_REFS:
            if self.on_memory:
                self.on_memory(data)
        elif len(data) > 2 and data[0] == ANSWER:
            self.answer(data[1], data[2:])
        elif len(data) > 2 and data[0] in (_DATA, _REST) and data[1] == _STREAM_REF:
            # Old firmware acknowledges a subscription only by sending data.
            self.answer(_STREAM_REF, SUCCESS[0].to_bytes(2, "little"))
            if body := self._joiner.push(data[0], data[2:]):
                self.emit(decode_frame(body, self._arrays, self.rate_hz))
        else:
            raise FrameError("A notification is of an unknown kind")
