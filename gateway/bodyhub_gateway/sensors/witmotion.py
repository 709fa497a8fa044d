"""WitMotion WT9011DCL, WT901BLE and BWT901BLE 5.0."""

import re
import struct
from collections.abc import Callable

import numpy as np

from bodyhub_gateway.errors import SensorError
from bodyhub_gateway.sensors.driver import Driver, Format, Frame, NoAnswerError, Values, nearest

# These end in 9a34fb, where the standard's base has 9b34fb.
SERVICE = "0000ffe5-0000-1000-8000-00805f9a34fb"
NOTIFICATIONS = "0000ffe4-0000-1000-8000-00805f9a34fb"
RANGE_G = 16
COMMAND_PAUSE_S = 0.1

_FRAME_BYTES = 20
_DATA = b"\x55\x61"
_HEADER = re.compile(b"\x55(?:[\x61\x71]|\\Z)")
_SCALE = np.array(3 * [RANGE_G] + 3 * [2000], np.float32) / 32768
_RATE, _FILTER, _READ, _BATTERY, _UNLOCK, _CONTENT = 0x03, 0x1F, 0x27, 0x64, 0x69, 0x96
_UNLOCK_KEY = 0xB588
# For each rate, its code and that of the widest low-pass filter that stays within half of it.
_RATES = {20: (0x07, 5), 50: (0x08, 4), 100: (0x09, 3), 200: (0x0B, 2)}
_PERCENT_FROM_CENTIVOLTS = (
    (396, 100), (393, 90), (387, 75), (382, 60), (379, 50), (377, 40),
    (373, 30), (370, 20), (368, 15), (350, 10), (340, 5), (300, 0),
)  # fmt: skip


class Splitter:
    """Cuts the byte stream into frames. Having no checksum, each must end where one begins."""

    def __init__(self, on_garbage: Callable[[], None]) -> None:
        self._on_garbage = on_garbage
        self._rest = b""

    def push(self, data: bytes) -> list[bytes]:
        data, position, frames = self._rest + data, 0, []
        while position < len(data):
            end = position + _FRAME_BYTES
            starts = _HEADER.match(data, position)
            if starts and end > len(data):
                break
            if starts and (end == len(data) or _HEADER.match(data, end)):
                frames.append(data[position:end])
                position = end
            else:
                self._on_garbage()
                following = _HEADER.search(data, position + 1)
                position = following.start() if following else len(data)
        self._rest = data[position:]
        return frames


def decode_samples(frames: list[bytes]) -> Values:
    """Acceleration in g and rotation in deg/s, from those of the frames that hold data."""
    data = b"".join(frame[2:14] for frame in frames if frame.startswith(_DATA))
    values: Values = np.frombuffer(data, "<i2").reshape(-1, 6) * _SCALE
    return values


def decode_registers(frame: bytes) -> tuple[int, list[int]]:
    """The number of the first register, and its value with those of the next seven."""
    first, *values = struct.unpack("<2xH8h", frame)
    return first, values


def battery_percent(centivolts: int) -> int | None:
    steps = (level for lowest, level in _PERCENT_FROM_CENTIVOLTS if lowest <= centivolts <= 430)
    return next(steps, None)


class WitMotion(Driver):
    COMMANDS = "0000ffe9-0000-1000-8000-00805f9a34fb"
    WRITE_WITH_RESPONSE = None

    def __post_init__(self) -> None:
        self._splitter = Splitter(self.link.on_bad_frame)
        self._configured = False

    @staticmethod
    def recognises(name: str, service_uuids: tuple[str, ...]) -> bool:
        return bool(re.match(r"B?WT", name)) or SERVICE in service_uuids

    async def start(self) -> Format:
        rate_hz = nearest(_RATES, self.config.rate_hz)
        rate_code, filter_code = _RATES[rate_hz]
        await self.link.subscribe(NOTIFICATIONS, self._on_notification)
        # Settings are made at each connection and never saved, which spares its flash.
        for register, value in ((_CONTENT, 0), (_FILTER, filter_code), (_RATE, rate_code)):
            await self._write(_UNLOCK, _UNLOCK_KEY)
            await self._write(register, value)
        if await self._read(_RATE) != rate_code:
            raise SensorError(f"It did not take the rate of {rate_hz} Hz", "Try another `rate_hz`.")
        self._configured = True
        return Format(rate_hz, RANGE_G)

    async def stop(self) -> None:
        """It has no command for this, and sends only while it is connected."""

    async def battery_percent(self) -> int | None:
        try:
            return battery_percent(await self._read(_BATTERY))
        except NoAnswerError:
            return None

    async def _write(self, register: int, value: int) -> None:
        await self.send(_command(register, value))
        await self.link.wait(COMMAND_PAUSE_S)

    async def _read(self, register: int) -> int:
        frame = await self.ask(_command(_READ, register), register)
        await self.link.wait(COMMAND_PAUSE_S)
        return decode_registers(frame)[1][0]

    def _on_notification(self, data: bytes) -> None:
        frames = self._splitter.push(data)
        values = decode_samples(frames)
        if self._configured and len(values):
            gyroscope = self.config.gyroscope
            self.emit(Frame("both", values) if gyroscope else Frame("acc", values[:, :3]))
        for frame in frames:
            if not frame.startswith(_DATA):
                self.answer(decode_registers(frame)[0], frame)


def _command(register: int, value: int) -> bytes:
    return struct.pack("<2sBH", b"\xff\xaa", register, value)
