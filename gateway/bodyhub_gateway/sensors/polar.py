"""Polar H10, OH1 and Verity Sense, through Polar Measurement Data (PMD)."""

import asyncio
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from bodyhub_gateway.errors import FrameError, SensorError
from bodyhub_gateway.sensors.driver import Driver, Format, Frame, Stream, checked, nearest

CONTROL = "fb005c81-02e7-f387-1cad-8acd2d8df0c8"
DATA = "fb005c82-02e7-f387-1cad-8acd2d8df0c8"
ACC, GYRO, SDK_MODE = 2, 5, 9
LIST_SETTINGS, START, STOP = 1, 2, 3
RANGE_G, RANGE_DPS = 8, 2000
# Firmware 2.1.0 sends no data for a stream that is started within 0.1 s of entering SDK mode.
MODE_PAUSE_S = 0.2

_RESPONSE, _FEATURES, _ENDED = 0xF0, 0x0F, 0x01
_TYPE_MASK = 0x3F
_ALREADY, _WRONG_STATE = 6, 12
_MAX_SAMPLES = 2048
_MAX_HELD_FRAMES = 16
_MAX_RESPONSE_BYTES = 1024
_POWERS_OFF = "it switches itself off after 10 minutes without a pulse"
_REFUSALS = {
    10: ("the Bluetooth packets are too small (MTU)", "Use a Bluetooth 4.2 adapter or later."),
    12: ("it is in the wrong state", "Switch it off and on, and leave it in sensor mode."),
    13: ("it is on its charger", "It will start once it is taken off."),
}


class Setting(IntEnum):
    RATE = 0
    RESOLUTION = 1
    RANGE = 2
    RANGE_THOUSANDTHS = 3
    CHANNELS = 4
    FACTOR = 5


Settings = dict[Setting, tuple[float, ...]]
_CODES = dict(zip(Setting, "HHHIBf", strict=True))


@dataclass(frozen=True, slots=True)
class Response:
    opcode: int
    type: int
    status: int
    more: bool
    parameters: bytes


def decode_features(data: bytes) -> set[int]:
    if len(data) < 2 or data[0] != _FEATURES:
        raise FrameError("The feature list is garbled")
    mask = int.from_bytes(data[1:3], "little")
    return {kind for kind in range(16) if mask >> kind & 1}


def decode_response(data: bytes) -> Response:
    if len(data) < 4 or data[0] != _RESPONSE:
        raise FrameError("A response is garbled")
    body = b"" if data[3] else data[4:]
    return Response(data[1], data[2] & _TYPE_MASK, data[3], any(body[:1]), body[1:])


def decode_settings(data: bytes) -> Settings:
    """Stops at a setting that it does not know, since the size of its values is unknown too."""
    settings: Settings = {}
    # An H10 ends its answer to START with one reserved byte.
    while len(data) >= 2 and data[0] < len(Setting):
        setting = Setting(data[0])
        layout = struct.Struct(f"<2x{data[1]}{_CODES[setting]}")
        if len(data) < layout.size:
            raise FrameError("The settings are cut short")
        if data[1]:
            settings[setting] = layout.unpack_from(data)
        data = data[layout.size :]
    return settings


def encode_start(kind: int, choice: Mapping[Setting, float]) -> bytes:
    entries = (struct.pack(f"<BB{_CODES[key]}", key, 1, value) for key, value in choice.items())
    return bytes([START, kind]) + b"".join(entries)


def decode_frame(data: bytes, factors: Mapping[int, float]) -> Frame:
    """Decode a data frame, given each measurement type's factor from its answer to START."""
    if len(data) <= 10:
        raise FrameError("A frame is too short")
    kind, layout, payload = data[0] & _TYPE_MASK, data[9], data[10:]
    factor = factors.get(kind, 1.0)
    stream: Stream = "acc" if kind == ACC else "gyro"
    values: NDArray[np.floating]
    with np.errstate(all="ignore"):
        if kind == ACC and layout <= 2:
            values = _signed(payload, layout + 1) / 1000
        elif kind == ACC and layout == 0x81:
            values = decode_deltas(payload, 2) * (factor / 1000)
        elif kind in (ACC, GYRO) and layout == 0x80:
            values = decode_deltas(payload, 2) * factor
        elif kind == GYRO and layout == 0x81:
            values = decode_deltas(payload, 4).astype(np.uint32).view(np.float32) * factor
        else:
            raise FrameError("A frame is of an unknown type")
        last_us = int.from_bytes(data[1:9], "little") // 1000
        return Frame(stream, checked(stream, values.astype(np.float32)), last_us)


def decode_deltas(payload: bytes, value_bytes: int) -> NDArray[np.int64]:
    """One whole sample, then blocks of differences that each have their own width in bits."""
    position, total = 3 * value_bytes, 1
    rows = [_signed(payload[:position], value_bytes)]
    while position < len(payload):
        width, count = payload[position : position + 2].ljust(2, b"\xff")
        start, total = position + 2, total + count
        position = start + (3 * count * width + 7) // 8
        if position > len(payload) or width > 32 or total > _MAX_SAMPLES:
            raise FrameError("A block of differences is garbled")
        bits = np.unpackbits(np.frombuffer(payload[start:position], np.uint8), bitorder="little")
        weights = 1 << np.arange(width, dtype=np.int64)
        weights[-1:] *= -1
        rows.append(bits[: 3 * count * width].reshape(count, 3, width) @ weights)
    return np.concatenate(rows).cumsum(axis=0)


def _signed(payload: bytes, value_bytes: int) -> NDArray[np.int64]:
    if not payload or len(payload) % (3 * value_bytes):
        raise FrameError("A frame ends within a sample")
    digits = np.frombuffer(payload, np.uint8).reshape(-1, 3, value_bytes).astype(np.int64)
    digits[..., -1] = digits[..., -1].astype(np.int8)
    return digits @ (1 << 8 * np.arange(value_bytes, dtype=np.int64))


class Polar(Driver):
    COMMANDS = CONTROL
    WRITE_WITH_RESPONSE = True
    HOW_TO_WAKE = "Press the button of a Verity Sense or an OH1; an H10 needs a damp, worn strap."

    def __post_init__(self) -> None:
        self._started: list[int] = []
        self._factors: dict[int, float] = {}
        self._early: list[bytes] = []
        self._partial = b""

    @staticmethod
    def recognises(name: str, service_uuids: tuple[str, ...]) -> bool:
        return name.startswith(("Polar H10", "Polar OH1", "Polar Sense"))

    async def start(self) -> Format:
        features = decode_features(await self.link.read(CONTROL))
        if ACC not in features:
            raise SensorError("It offers no accelerometer", "Update its firmware.")
        await self.link.subscribe(CONTROL, self._on_control)
        await self.link.subscribe(DATA, self._on_data)
        if SDK_MODE in features:
            await self._set_mode()
        elif GYRO in features and self.config.sdk_mode:  # only a Verity Sense has a gyroscope
            self.warning = SensorError(
                f"Its firmware has no SDK mode, so {_POWERS_OFF}", "Update it with Polar Flow."
            )
        acc = await self._start(ACC, RANGE_G)
        gyro = {}
        if self.config.gyroscope and GYRO in features:
            gyro = await self._start(GYRO, RANGE_DPS)
        range_g = int(acc.get(Setting.RANGE, 0)) or None
        return Format(acc[Setting.RATE], range_g, gyro.get(Setting.RATE))

    async def stop(self) -> None:
        # An H10 that is left streaming stays awake until its cell is flat.
        for kind in self._started:
            await self._request(bytes([STOP, kind]))

    async def _set_mode(self) -> None:
        """Only SDK mode keeps a Verity Sense on while it finds no pulse, as over clothes.

        `stop` leaves the mode as it is, so that the sensor outlasts a restart of the gateway.
        """
        command = bytes([START if self.config.sdk_mode else STOP, SDK_MODE])
        status = (await self._request(command)).status
        if status == _WRONG_STATE:  # the mode is fixed while an earlier link's streams run
            for kind in (ACC, GYRO):
                await self._request(bytes([STOP, kind]))
            status = (await self._request(command)).status
        if not status:
            await asyncio.sleep(MODE_PAUSE_S)
        elif status != _ALREADY:
            cause = f"It refused to leave SDK mode (status {status}), so it sends no heart rate"
            if self.config.sdk_mode:
                cause = f"It refused SDK mode (status {status}), so {_POWERS_OFF}"
            self.warning = SensorError(cause, "Switch it off and on, and leave it in sensor mode.")

    async def _start(self, kind: int, full_scale: int) -> dict[Setting, float]:
        offered = _accepted(await self._request(bytes([LIST_SETTINGS, kind])))
        wanted = {Setting.RATE: self.config.rate_hz, Setting.RANGE: full_scale, Setting.CHANNELS: 3}
        # Every listed setting must be chosen: with one missing, a sensor may send at 0.2 Hz.
        choice: dict[Setting, float] = {
            key: nearest(values, wanted.get(key, 16))
            for key, values in offered.items()
            if key is not Setting.FACTOR
        }
        if not choice.get(Setting.RATE):
            raise FrameError("The settings name no rate")
        self._started.append(kind)
        response = await self._request(encode_start(kind, choice))
        if response.status == _ALREADY:
            await self._request(bytes([STOP, kind]))
            self._early.clear()
            response = await self._request(encode_start(kind, choice))
        self._factors[kind] = _accepted(response).get(Setting.FACTOR, (1.0,))[0]
        early, self._early = self._early, []
        for data in early:
            try:
                self._on_data(data)
            except FrameError:
                self.link.on_bad_frame()
        return choice

    async def _request(self, command: bytes) -> Response:
        self._partial = b""
        return decode_response(await self.ask(command, tuple(command[:2])))

    def _on_control(self, data: bytes) -> None:
        if self._partial:
            # A continuation has either the whole header again, or only its own `more` flag.
            rest = data[4:] if data[:1] == bytes([_RESPONSE]) else data
            data = self._partial[:4] + (rest[:1] or b"\0") + self._partial[5:] + rest[1:]
        elif data[:1] == bytes([_FEATURES]):
            return
        elif data[:1] == bytes([_ENDED]):
            if any(kind & _TYPE_MASK in self._started for kind in data[1:]):
                self.link.fail(SensorError("It ended its stream", "Check its charge."))
            return
        response = decode_response(data)
        self._partial = data if response.more and len(data) < _MAX_RESPONSE_BYTES else b""
        if not response.more:
            self.answer((response.opcode, response.type), data)

    def _on_data(self, data: bytes) -> None:
        kind = data[0] & _TYPE_MASK if data else None
        if kind in self._factors:
            self.emit(decode_frame(data, self._factors))
        elif kind in self._started and len(self._early) < _MAX_HELD_FRAMES:
            self._early.append(data)  # its factor is still on its way
        elif kind not in (ACC, GYRO):  # those may be left over from an earlier link
            raise FrameError("A frame belongs to no stream")


def _accepted(response: Response) -> Settings:
    if response.status:
        fallback = (f"status {response.status}", "Switch it off and on, or update its firmware.")
        reason, remedy = _REFUSALS.get(response.status, fallback)
        raise SensorError(f"It refused to stream: {reason}", remedy)
    return decode_settings(response.parameters)
