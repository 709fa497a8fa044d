"""Polar's H10, OH1 and Verity Sense, as far as they stream."""
# ruff: noqa: RUF012

import struct
import time

import numpy as np

from tests.support.wearables.base import Emulator


def pack_deltas(rows, value_bytes=2, block=8):
    """Polar's delta compression of whole numbers."""
    payload = b"".join(int(v).to_bytes(value_bytes, "little", signed=True) for v in rows[0])
    deltas = np.diff(np.asarray(rows, np.int64), axis=0)
    for start in range(0, len(deltas), block):
        fields = deltas[start : start + block].ravel().tolist()
        width = max((v if v >= 0 else ~v).bit_length() + 1 for v in fields) if any(fields) else 0
        bits = sum((v % (1 << width)) << (width * place) for place, v in enumerate(fields))
        payload += bytes([width, len(fields) // 3])
        payload += bits.to_bytes((width * len(fields) + 7) // 8, "little")
    return payload


class Polar(Emulator):
    SERVICE, CONTROL, DATA = (f"fb005c8{n}-02e7-f387-1cad-8acd2d8df0c8" for n in range(3))
    CHARACTERISTICS = {CONTROL: ["read", "write", "indicate"], DATA: ["notify"]}
    HAS_STANDARD_SERVICES = True
    FACTORS = {"acc": 0.000244, "gyro": 0.07}
    IDLE_S = 600
    SDK_OFFERS = {
        2: {0: [26, 52, 104, 208, 416], 1: [16], 2: [2, 4, 8, 16], 4: [3]},
        5: {0: [26, 52, 104, 208, 416], 1: [16], 2: [250, 500, 1000, 2000], 4: [3]},
    }

    def __init__(self, now_us, model="H10", *, layout=None, continuation=None, **options):
        super().__init__(f"Polar {model} 1A2B3C4D", now_us, **options)
        self.clock_us = 599_616_000_000_000  # 2019-01-01
        self.layout = layout or (0x80 if model == "Sense" else 0x01)
        self.continuation = continuation  # "header" or "flag", to answer in two parts
        self.on_charger = False
        self.model = model
        self.has_sdk_mode = model == "Sense"  # from firmware 1.1.5
        self.recording = False  # to its own memory, as a phone may have left it
        self.offers = {
            "H10": {2: {0: [25, 50, 100, 200], 1: [16], 2: [2, 4, 8]}},
            "OH1": {2: {0: [50], 1: [16], 2: [8]}},
            "Sense": {
                2: {0: [52], 1: [16], 2: [8], 4: [3]},
                5: {0: [52], 1: [16], 2: [2000], 4: [3]},
            },
        }[model]

    def switch_on(self):
        super().switch_on()
        self.sdk_mode, self._deaf_until_s = False, 0

    def stays_on(self):
        return self.model != "Sense" or self.sdk_mode or self.on_charger or bool(self.bpm)

    def measures_pulse(self):
        return super().measures_pulse() and not self.sdk_mode

    def read(self, uuid):
        if uuid == self.CONTROL:
            mask = sum(1 << kind for kind in self.offers) | self.has_sdk_mode << 9
            return struct.pack("<BH14x", 0x0F, mask)
        return super().read(uuid)

    def write(self, data):
        opcode, kind = data[:2]
        if not {self.CONTROL, self.DATA} <= self.subscribed:
            self.violations.append("a command came before both subscriptions")
            return
        status, parameters = self._command(opcode, kind, data[2:])
        if status not in (0, 6, 12, 13):
            self.violations.append(f"status {status} for {data.hex()}")
        header = bytes([0xF0, opcode, kind, status])
        if self.continuation and len(parameters) > 5:
            self.notify(self.CONTROL, header + b"\1" + parameters[:5])
            header, parameters = header * (self.continuation == "header"), parameters[5:]
        self.notify(self.CONTROL, header + b"\0" + parameters)

    def _change_mode(self, sdk_mode):
        if self.on_charger:
            return 13
        if self.streams or self.recording:
            return 12
        if sdk_mode == self.sdk_mode:
            return 6
        # On the real clock, which is the one that a client's pause runs on.
        self.sdk_mode, self._deaf_until_s = sdk_mode, time.monotonic() + 0.1
        return 0

    def _command(self, opcode, kind, rest):
        if kind == 9 and opcode in (2, 3) and self.has_sdk_mode:
            return self._change_mode(opcode == 2), b""
        offers = self.SDK_OFFERS if self.sdk_mode else self.offers
        stream, offered = {2: "acc", 5: "gyro"}.get(kind), offers.get(kind)
        if opcode not in (1, 2, 3) or offered is None:
            return (2 if offered is None else 1), b""
        if opcode == 1:
            return 0, b"".join(
                struct.pack(
                    f"<BB{len(values)}{'B' if key == 4 else 'H'}", key, len(values), *values
                )
                for key, values in offered.items()
            )
        if opcode == 3:
            return (0 if self.streams.pop(stream, None) else 6), b""
        chosen = {}
        while rest:
            end = 3 if rest[0] == 4 else 4
            chosen[rest[0]], rest = int.from_bytes(rest[2:end], "little"), rest[end:]
        if chosen.keys() != offered.keys() or any(chosen[k] not in offered[k] for k in offered):
            return 5, b""
        if self.on_charger or stream in self.streams:
            return (13 if self.on_charger else 6), b""
        if time.monotonic() < self._deaf_until_s:
            self.violations.append("a stream was started too soon after a change of mode")
        else:
            self.start(stream, chosen[0])
        if stream == "gyro" or self.layout == 0x80:
            return 0, struct.pack("<BBf", 5, 1, self.FACTORS[stream])
        return 0, b"\1" * (self.layout == 0x01)

    def frame_samples(self, stream):
        return 36 if self.layout == 0x01 else {"acc": 47, "gyro": 61}[stream]

    def encode(self, stream, clock_us, values):
        kind, layout = (2, self.layout) if stream == "acc" else (5, 0x80)
        columns = values[:, :3] if stream == "acc" else values[:, 3:]
        counts = np.rint(columns / (self.FACTORS[stream] if layout == 0x80 else 0.001))
        payload = counts.astype("<i2").tobytes() if layout == 0x01 else pack_deltas(counts)
        return [struct.pack("<BQB", kind, int(clock_us[-1]) * 1000, layout) + payload]
