"""MbientLab's MetaMotion S (a BMI270) and R (a BMI160)."""
# ruff: noqa: RUF012

import numpy as np

from tests.support.wearables.base import MODEL, Emulator
from tests.support.wearables.metamotion_log import QUIRKS, EntryLog


class MetaMotion(Emulator):
    SERVICE, COMMANDS, DATA = (f"326a900{n}-85cb-9195-d9dd-464cfbbae75a" for n in (0, 1, 6))
    CHARACTERISTICS = {COMMANDS: ["write-without-response"], DATA: ["notify"]}
    HAS_STANDARD_SERVICES = True
    QUIRKS = QUIRKS

    def __init__(self, now_us, chip="BMI270", *, revision=1, **options):
        super().__init__("MetaWear", now_us, **options)
        self._new, self._revision = chip == "BMI270", revision
        self._routes = {}
        self.forget_settings()
        self.memory = EntryLog(self, nand=self._new)

    def forget_settings(self):
        self._registers = {(0x03, 3): b"\xa8\2" if self._new else b"\x28\3", (0x13, 3): b"\x28\0"}

    def gatt(self):
        own, (uuid, standard) = super().gatt()
        return [own, (uuid, standard | {MODEL: ["read"]})]

    def read(self, uuid):
        return (b"8" if self._new else b"5") if uuid == MODEL else super().read(uuid)

    def write(self, data):
        module, register, value = data[0], data[1], data[2:]
        self.memory.catch_up()
        if module == 0x0B:
            self.memory.command(register, value)
        elif register & 0x80:
            self._read_register(data)
        elif (module, register, len(value)) == (0x11, 9, 8):
            self.memory.short_interval = value[:2] == b"\6\0"
        elif module in (0x03, 0x13):
            self._write_register(data)
        else:
            self.violations.append(f"no module for {data.hex()}")
        self.memory.catch_up()

    def _read_register(self, data):
        module, register = data[0], data[1] & 0x7F
        kind = {0x03: 4 if self._new else 1, 0x13: int(self._new)}.get(module, 0)
        known = {
            (module, 0): bytes([kind, self._revision]),
            (0x11, 0x0C): bytes([self.battery_percent]) + b"\x34\x10",
        }
        if (value := (self._registers | known).get((module, register))) is None:
            self.violations.append(f"nothing to read at {data.hex()}")
        else:
            self.notify(self.DATA, data + value)

    def _write_register(self, data):
        module, register, value = data[0], data[1], data[2:]
        stream = {0x03: "acc", 0x13: "gyro"}[module]
        if register == 3 and self.sampling(module):
            self.violations.append("configured while sampling")
        elif register in (1, 2, 3, *self._data_registers(stream)):
            self._registers[module, register] = value
        else:
            self.violations.append(f"no register {data.hex()}")
        self._update(module, stream)

    def _data_registers(self, stream):
        """The registers for one sample and for three."""
        return (4, 5) if self._new else {"acc": (4, 0x1C), "gyro": (5, 7)}[stream]

    def sampling(self, module):
        get = self._registers.get
        return get((module, 1)) == b"\1" and get((module, 2)) == b"\1\0"

    def single_register(self, module):
        return self._data_registers("acc" if module == 0x03 else "gyro")[0]

    def scale(self, module):
        """The nominal rate in Hz, and the counts per g or deg/s."""
        rate, full_scale = self._registers[module, 3]
        counts = 16.4 * 2**full_scale
        if module == 0x03:
            counts = 16384 >> (full_scale if self._new else [3, 5, 8, 12].index(full_scale))
        return 25 * 2 ** ((rate & 0x0F) - 6), counts

    def _update(self, module, stream):
        get = self._registers.get
        routed = [r for r in self._data_registers(stream) if get((module, r)) == b"\1"]
        if not (routed and self.sampling(module)):
            self.streams.pop(stream, None)
        elif stream not in self.streams:
            rate, _ = get((module, 3))
            packed = routed[0] == self._data_registers(stream)[1]
            if rate & 0xF0 != (0xA0 if self._new and stream == "acc" else 0x20):
                self.violations.append("wrong filter bits")
            if packed and not (self._new or self._revision):
                self.violations.append("packed output on revision 0")
            rate_hz, counts = self.scale(module)
            self._routes[stream] = (bytes([module, routed[0]]), 3 if packed else 1, counts)
            self.start(stream, rate_hz)

    def frame_samples(self, stream):
        return self._routes[stream][1]

    def encode(self, stream, clock_us, values):
        header, _, counts = self._routes[stream]
        columns = values[:, :3] if stream == "acc" else values[:, 3:]
        return [header + np.rint(columns * counts).astype("<i2").tobytes()]
