"""MbientLab MetaMotion R, RL and C (Bosch BMI160) and S (BMI270), through MetaWear commands."""

from dataclasses import dataclass

import numpy as np

from bodyhub_gateway.errors import FrameError, SensorError
from bodyhub_gateway.sensors.driver import Driver, Format, Frame, NoAnswerError, nearest, percent

SERVICE = "326a9000-85cb-9195-d9dd-464cfbbae75a"
NOTIFICATIONS = "326a9006-85cb-9195-d9dd-464cfbbae75a"
ACC, LOG, GYRO = 0x03, 0x0B, 0x13
RANGE = {ACC: 8, GYRO: 2000}

_POWER, _SAMPLING, _CONFIG, _READ = 0x01, 0x02, 0x03, 0x80
_BATTERY = bytes([0x11, 0x8C])
_LOGGER_ADDED = bytes([LOG, 0x02])
_RATE_CODES = {25: 6, 50: 7, 100: 8, 200: 9}
_GYRO_RANGES = {2000: 0, 1000: 1, 500: 2, 250: 3, 125: 4}
_COUNTS_PER_FULL_SCALE = {ACC: 32768, GYRO: 32800}


@dataclass(frozen=True, slots=True)
class Chip:
    """How one module is addressed on one chip."""

    name: str
    module: int
    single_register: int
    packed_register: int
    filter_bits: int
    range_codes: dict[int, int]


_CHIPS = {
    (ACC, 1): Chip("BMI160", ACC, 0x04, 0x1C, 0x20, {2: 0x03, 4: 0x05, 8: 0x08, 16: 0x0C}),
    (ACC, 4): Chip("BMI270", ACC, 0x04, 0x05, 0xA0, {2: 0, 4: 1, 8: 2, 16: 3}),
    (GYRO, 0): Chip("BMI160", GYRO, 0x05, 0x07, 0x20, _GYRO_RANGES),
    (GYRO, 1): Chip("BMI270", GYRO, 0x04, 0x05, 0x20, _GYRO_RANGES),
}


def decode_module_info(data: bytes) -> tuple[Chip, int] | None:
    """A module's chip and revision; None if it is missing or of another kind."""
    chip = _CHIPS.get((data[0], data[2])) if len(data) >= 4 else None
    return (chip, data[3]) if chip else None


def encode_config(chip: Chip, rate_hz: int, full_scale: int) -> bytes:
    rate = chip.filter_bits | _RATE_CODES[rate_hz]
    return bytes([chip.module, _CONFIG, rate, chip.range_codes[full_scale]])


def decode_frame(data: bytes, chip: Chip, full_scale: int) -> Frame:
    lengths = {chip.single_register: 8, chip.packed_register: 20}
    if len(data) < 2 or lengths.get(data[1]) != len(data):
        raise FrameError("A packet has the wrong length for its register")
    counts = np.frombuffer(data, "<i2", offset=2).reshape(-1, 3)
    scale = np.float32(full_scale / _COUNTS_PER_FULL_SCALE[chip.module])
    return Frame("acc" if chip.module == ACC else "gyro", counts * scale)


def decode_battery(data: bytes) -> int | None:
    return percent(data[2:])


class MetaMotion(Driver):
    COMMANDS = "326a9001-85cb-9195-d9dd-464cfbbae75a"
    WRITE_WITH_RESPONSE = False

    def __post_init__(self) -> None:
        self._chips: list[tuple[Chip, int]] = []
        self._streaming: dict[int, Chip] = {}
        self.rate_hz = nearest(_RATE_CODES, self.config.rate_hz)

    @staticmethod
    def recognises(name: str, service_uuids: tuple[str, ...]) -> bool:
        return name.startswith(("MetaWear", "MetaMotion")) or SERVICE in service_uuids

    async def start(self) -> Format:
        await self.link.subscribe(NOTIFICATIONS, self._on_notification)
        for module in (ACC, GYRO):
            if found := decode_module_info(await self._read(bytes([module, _READ]))):
                self._chips.append(found)
        if not self._chips or self._chips[0][0].module != ACC:
            raise SensorError("It has neither a BMI160 nor a BMI270", "Use a MetaMotion R, C or S.")
        await self.stop()  # it goes on sampling after a link has dropped
        rate_hz = self.rate_hz
        for chip, revision in self._chips if self.config.gyroscope else self._chips[:1]:
            await self._start(chip, revision, rate_hz)
        return Format(rate_hz, RANGE[ACC], rate_hz if GYRO in self._streaming else None)

    async def stop(self) -> None:
        for chip, _ in self._chips:
            if not (self.config.logging and chip.module == ACC):  # which would starve its log
                await self.send(bytes([chip.module, _POWER, 0]))
                await self.send(bytes([chip.module, _SAMPLING, 0, 1]))
            for register in (chip.single_register, chip.packed_register):
                await self.send(bytes([chip.module, register, 0]))

    async def battery_percent(self) -> int | None:
        try:
            return decode_battery(await self._read(_BATTERY))
        except NoAnswerError:
            return await super().battery_percent()

    async def _start(self, chip: Chip, revision: int, rate_hz: int) -> None:
        config = encode_config(chip, rate_hz, RANGE[chip.module])
        if not await self._has(config):
            await self.send(bytes([chip.module, _POWER, 0]))
            await self.send(config)
            # Writes get no answer, and with another range every value would be wrong.
            if not await self._has(config):
                raise SensorError("It did not take its rate and range", "Reset it with MetaBase.")
        can_pack = chip.name == "BMI270" or revision >= 1
        self._streaming[chip.module] = chip
        register = chip.packed_register if can_pack else chip.single_register
        await self.send(bytes([chip.module, register, 1]))
        await self.send(bytes([chip.module, _SAMPLING, 1, 0]))
        await self.send(bytes([chip.module, _POWER, 1]))

    async def _has(self, config: bytes) -> bool:
        return (await self._read(bytes([config[0], _READ | _CONFIG])))[2:4] == config[2:]

    async def _read(self, register: bytes) -> bytes:
        return await self.ask(register, register)

    def _on_notification(self, data: bytes) -> None:
        if len(data) >= 2 and data[1] & _READ:
            self.answer(data[:2], data)
        elif data[:2] == _LOGGER_ADDED:
            self.answer(LOG, data)
        elif len(data) >= 2 and data[0] == LOG:
            if self.on_memory:
                self.on_memory(data)
        elif data and (chip := self._streaming.get(data[0])):
            self.emit(decode_frame(data, chip, RANGE[chip.module]))
        elif ACC in self._streaming:  # until then, it is the stream of an earlier link
            raise FrameError("A packet belongs to no stream")
