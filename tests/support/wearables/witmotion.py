"""WitMotion's WT901BLE."""
# ruff: noqa: RUF012

import struct

import numpy as np

from tests.support.wearables.base import Emulator


class WitMotion(Emulator):
    SERVICE, DATA, COMMANDS = (f"0000ffe{n}-0000-1000-8000-00805f9a34fb" for n in (5, 4, 9))
    CHARACTERISTICS = {COMMANDS: ["write-without-response"], DATA: ["notify"]}
    HAS_STANDARD_SERVICES = False

    def __init__(self, now_us, *, rate_factor=0.993, **options):
        super().__init__("WT901BLE67", now_us, rate_factor=rate_factor, **options)
        # A previous owner left it sending displacement, which has the same header.
        self.registers = {0x03: 6, 0x1F: 4, 0x64: 385, 0x96: 1}
        self._unlocked = False
        self.start("acc", 10)

    def write(self, data):
        header, register, value = struct.unpack("<2sBH", data)
        if header == b"\xff\xaa" and register == 0x27:
            self.notify(
                self.DATA, struct.pack("<2sHh14x", b"\x55\x71", value, self.registers[value])
            )
        elif data == bytes.fromhex("ffaa6988b5"):
            self._unlocked = True
        elif header == b"\xff\xaa" and self._unlocked and register in (0x03, 0x1F, 0x96):
            self.registers[register] = value
            self.start("acc", {6: 10, 7: 20, 8: 50, 9: 100, 11: 200}[self.registers[0x03]])
        else:
            self.violations.append(f"locked, or no such command: {data.hex()}")

    def disconnect(self):
        super().disconnect()
        self._unlocked = False

    def frame_samples(self, stream):
        return max(self.streams[stream][0] // 25, 1)

    def encode(self, stream, clock_us, values):
        counts = np.rint(values / [16, 16, 16, 2000, 2000, 2000] * 32768).astype("<i2")
        counts *= not self.registers[0x96]
        return [b"".join(b"\x55\x61" + row.tobytes() + bytes(6) for row in counts)]
