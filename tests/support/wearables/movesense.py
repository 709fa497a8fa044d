"""Movesense's Flash and HR2, with stock or sample firmware."""
# ruff: noqa: RUF012

import struct

from tests.support.wearables.base import Emulator
from tests.support.wearables.movesense_log import QUIRKS, Logbook


class Movesense(Emulator):
    SERVICE = "34802252-7185-4d5d-b431-630e7050e8f0"
    COMMANDS, DATA = (f"3480000{n}-7185-4d5d-b431-630e7050e8f0" for n in (1, 2))
    CHARACTERISTICS = {COMMANDS: ["write"], DATA: ["notify"]}
    HAS_STANDARD_SERVICES = False
    IDLE_S = 60
    QUIRKS = QUIRKS

    def __init__(self, now_us, model="HR2", *, stock=True, serial="223430000418", **options):
        super().__init__(f"Movesense {serial}", now_us, **options)
        self.stock, self.serial = stock, serial
        self.memory = Logbook(self, flash={"Flash": True, "HR2": False}[model])
        self.out_of_slots = False

    def stays_on(self):
        """The sample firmware, with its studs off the skin. What stock firmware does is unknown."""
        if self.connected or "powers_off_while_logging" in self.quirks:
            return self.connected
        return self.memory.logging or (self.stock and "powers_off" not in self.quirks)

    def switch_on(self):
        if getattr(self, "on", True):
            super().switch_on()
        else:
            self._boot()

    def _boot(self, *, cold=False):
        self.on, self.out_of_slots = True, False
        super()._boot(cold=cold)

    def disconnect(self):
        super().disconnect()
        self.streams.clear()

    def write(self, data):
        code, ref, body = data[0], data[1], data[2:]
        if not ref or code > (9 if self.stock else 3):
            self.violations.append(f"command {code} with reference {ref}")
        elif code == 0:
            fields = f"\1{self.serial}\0Movesense\0C0:FF\0default\x002.3.1\0".encode()
            self.notify(self.DATA, bytes([1, ref]) + (fields if self.stock else b"Hello"))
        elif code == 7:
            self._change_mode(ref, body)
        elif self.out_of_slots:
            self.answer(ref, 429)
        elif code in (1, 4, 6) and self.stock and not body.endswith(b"\0"):
            # The strict reading: the vendor's client always sends it.
            self.violations.append(f"no NUL after {body}")
            self.answer(ref, 404)
        elif code == 1:
            self._subscribe(ref, body.rstrip(b"\0").decode())
        elif code == 2:
            known = self.streams and ref == self._ref
            if known:
                self.streams.clear()
            self.answer(ref, 200 if known else 404)
        elif code == 4:
            self._get(ref, body.rstrip(b"\0").decode())
        else:
            self.memory.command(code, ref, body)

    def _change_mode(self, ref, mode):
        if mode != b"\5":
            self.violations.append(f"system mode {mode.hex()}")
            return
        self.answer(ref, 202)
        self.memory.stop()
        self.reboot()

    def _get(self, ref, path):
        if path == "/Info":
            self.violations.append("/Info is never answered, and uses up a request slot")
        elif path == "/System/Energy/Level":
            self.answer(ref, 200, bytes([self.battery_percent]))
        else:
            self.answer(ref, *self.memory.get(path))

    def _subscribe(self, ref, path):
        resource, _, rate = path.rpartition("/")
        if resource not in ("/Meas/Acc", "/Meas/IMU6") or int(rate) not in (13, 26, 52, 104, 208):
            self.violations.append(f"no resource {path}")
            self.answer(ref, 404)
            return
        self._ref, self._gyroscope = ref, resource.endswith("IMU6")
        self.start("acc", int(rate))
        self.answer(ref, 200)

    def answer(self, ref, status, result=b""):
        if self.stock:
            self.notify(self.DATA, struct.pack("<BBH", 1, ref, status) + result)

    def frame_samples(self, stream):
        return min(self.streams[stream][0] // 13, 8)

    def encode(self, stream, clock_us, values):
        body = struct.pack("<I", clock_us[0] // 1000 % 2**32)
        body += (values[:, :3] * 9.80665).astype("<f4").tobytes()
        body += values[:, 3:].astype("<f4").tobytes() * self._gyroscope
        parts = [(2, body[:150]), (3, body[150:])]
        return [bytes([kind, self._ref]) + part for kind, part in parts if part]
