"""Emulated wearables for the fake BlueZ. They share no code with the drivers.

A wrong command is refused or ignored as the device would, and noted in `violations`.
"""
# ruff: noqa: RUF012

import itertools
import struct
import time

import numpy as np

HEART_RATE, BATTERY, FIRMWARE = (
    f"0000{short}-0000-1000-8000-00805f9b34fb" for short in ("2a37", "2a19", "2a26")
)
_numbers = itertools.count(1)


def sway(index):
    """A simulated wearer: x, y, z in g and in deg/s, such that neighbouring samples differ."""
    phase = index[:, None] * np.array([0.23, 0.11, 0.37, 0.05, 0.07, 0.03])
    return np.sin(phase) * [0.4, 0.3, 0.2, 90, 60, 30] + [1, 0, 0, 0, 0, 0]


class Emulator:
    """Takes sample `k` at `k / true rate` after it was made, whether or not anyone listens."""

    def __init__(self, name, now_us, *, wearer=sway, rate_factor=1.0, bpm=None):
        self.name = name
        self.address = "C0:FF:EE:00:" + next(_numbers).to_bytes(2).hex(":").upper()
        self.rate_factor = rate_factor
        self.bpm = bpm
        self.rssi_dbm = -60
        self.clock_us = 0  # what its own clock read when it was made
        self.in_range, self.silent, self.doubles = True, False, False
        self.connected = self.needs_pairing = self.stale_cache = self.stuck = False
        self.bonded = False  # it holds a key
        self.pairs_once = False  # it refuses a second pairing until a factory reset
        self.asks_to_pair = False  # on connecting, without being asked
        self.busy_answers = []  # BlueZ's errors for the next attempts to connect
        self.connect_errors, self.violations = [], []
        self.attempts = self.connections = 0
        self.send, self.subscribed = None, set()
        self.streams = {}  # by name: the nominal rate, and the next sample's number
        # The accelerometer's frames that went out, as true times and values. A stream that is
        # left over from an earlier link does not count: the gateway cannot know its scale.
        self.sent = []
        self._asked = False
        self._now_us = now_us
        self._wearer = wearer
        self._origin_us = self._beat_us = now_us()
        self.switch_on()

    @property
    def reachable(self):
        return self.on and self.in_range

    @property
    def advertises(self):
        return self.reachable and not self.connected

    def switch_on(self):
        """What a person does with its button or studs."""
        self.on, self._needed_us = True, self._now_us()

    def stays_on(self):
        return True

    def powers_off(self):
        """True at the moment when it has had no reason to stay on for `IDLE_S`."""
        if self.stays_on():
            self._needed_us = self._now_us()
        elif self.on and self._now_us() - self._needed_us >= self.IDLE_S * 1_000_000:
            self.on = False
            self.streams.clear()
            return True
        return False

    def gatt(self):
        standard = {BATTERY: ["read"], FIRMWARE: ["read"]} if self.HAS_STANDARD_SERVICES else {}
        if self.bpm is not None:
            standard[HEART_RATE] = ["notify"]
        return [(self.SERVICE, self.CHARACTERISTICS), ("0000180a" + BATTERY[8:], standard)]

    def connect(self, send):
        self.connected, self.send = True, send
        self.connections += 1
        self._asked = False

    def disconnect(self):
        self.connected, self.send, self.subscribed = False, None, set()

    def read(self, uuid):
        return {BATTERY: bytes([77]), FIRMWARE: b"3.1.1\0"}[uuid]

    def notify(self, uuid, data):
        if self.send is None or uuid not in self.subscribed:
            return False
        for _ in range(1 + (self.doubles and uuid == self.DATA)):
            self.send(uuid, data)
        return True

    def start(self, stream, rate_hz):
        self._asked = True
        elapsed_s = (self._now_us() - self._origin_us) / 1e6
        self.streams[stream] = [rate_hz, int(elapsed_s * rate_hz * self.rate_factor) + 1]

    def poll(self):
        """Send what is due; True if there was anything."""
        now_us, busy = self._now_us(), False
        for stream, state in self.streams.items():
            while True:
                rate_hz, first = state
                count, step_us = self.frame_samples(stream), 1e6 / (rate_hz * self.rate_factor)
                if self._origin_us + (first + count - 1) * step_us > now_us:
                    break
                index = np.arange(first, first + count)
                state[1] += count
                age_us, values = (index * step_us).astype(np.int64), self._wearer(index)
                frames = [] if self.silent else self.encode(stream, self.clock_us + age_us, values)
                if sum(self.notify(self.DATA, frame) for frame in frames):
                    busy = True
                    if stream == "acc" and self._asked:
                        self.sent.append((self._origin_us + age_us, values))
        if self.measures_pulse() and now_us - self._beat_us >= 1_000_000:
            self._beat_us = now_us
            busy |= self.notify(HEART_RATE, bytes([0x16, self.bpm, 0, 3]))
        return busy

    def measures_pulse(self):
        return self.bpm is not None

    def all_sent(self):
        return tuple(np.concatenate(parts) for parts in zip(*self.sent, strict=True))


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


class Movesense(Emulator):
    SERVICE = "34802252-7185-4d5d-b431-630e7050e8f0"
    COMMANDS, DATA = (f"3480000{n}-7185-4d5d-b431-630e7050e8f0" for n in (1, 2))
    CHARACTERISTICS = {COMMANDS: ["write"], DATA: ["notify"]}
    HAS_STANDARD_SERVICES = False
    IDLE_S = 60

    def __init__(self, now_us, *, stock=True, **options):
        super().__init__("Movesense 223430000418", now_us, **options)
        self.stock = stock
        self.out_of_slots = False

    def stays_on(self):
        """The sample firmware, with its studs off the skin. What stock firmware does is unknown."""
        return self.stock or self.connected

    def disconnect(self):
        super().disconnect()
        self.streams.clear()

    def write(self, data):
        code, ref, path = data[0], data[1], data[2:].rstrip(b"\0").decode()
        if not ref or (code > 2 and not self.stock) or code not in (0, 1, 2, 4, 7):
            self.violations.append(f"command {code} with reference {ref}")
        elif code == 0:
            fields = b"\x01223430000418\0Movesense\0C0:FF\0default\x002.3.1\0"
            self.notify(self.DATA, bytes([1, ref]) + (fields if self.stock else b"Hello"))
        elif code == 7:
            self.out_of_slots &= data[2] != 5
        elif self.out_of_slots:
            self._answer(ref, 429)
        elif code in (1, 4) and self.stock and not data.endswith(b"\0"):
            # The strict reading: the vendor's client always sends it.
            self.violations.append(f"no NUL after {path}")
            self._answer(ref, 404)
        elif code == 1:
            self._subscribe(ref, path)
        elif code == 2 and self.streams and ref == self._ref:
            self.streams.clear()
            self._answer(ref, 200)
        elif path == "/System/Energy/Level":
            self._answer(ref, 200, bytes([77]))
        else:
            self._answer(ref, 404)

    def _subscribe(self, ref, path):
        resource, _, rate = path.rpartition("/")
        if resource not in ("/Meas/Acc", "/Meas/IMU6") or int(rate) not in (13, 26, 52, 104, 208):
            self.violations.append(f"no resource {path}")
            self._answer(ref, 404)
            return
        self._ref, self._gyroscope = ref, resource.endswith("IMU6")
        self.start("acc", int(rate))
        self._answer(ref, 200)

    def _answer(self, ref, status, result=b""):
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


class MetaMotion(Emulator):
    SERVICE, COMMANDS, DATA = (f"326a900{n}-85cb-9195-d9dd-464cfbbae75a" for n in (0, 1, 6))
    CHARACTERISTICS = {COMMANDS: ["write-without-response"], DATA: ["notify"]}
    HAS_STANDARD_SERVICES = True

    def __init__(self, now_us, chip="BMI270", *, revision=1, **options):
        super().__init__("MetaWear", now_us, **options)
        self._new, self._revision = chip == "BMI270", revision
        self._registers = {(0x03, 3): b"\0\0", (0x13, 3): b"\0\0"}
        self._routes = {}

    def write(self, data):
        module, register, value = data[0], data[1], data[2:]
        if register & 0x80:
            kind = {0x03: 4 if self._new else 1, 0x13: int(self._new)}.get(module, 0)
            known = {(module, 0): bytes([kind, self._revision]), (0x11, 0x0C): b"\x4d\x34\x10"}
            self.notify(self.DATA, data + (self._registers | known)[module, register & 0x7F])
            return
        stream = {0x03: "acc", 0x13: "gyro"}[module]
        if register == 3 and stream in self.streams:
            self.violations.append("configured while sampling")
        elif register in (1, 2, 3, *self._data_registers(stream)):
            self._registers[module, register] = value
        else:
            self.violations.append(f"no register {data.hex()}")
        self._update(module, stream)

    def _data_registers(self, stream):
        """The registers for one sample and for three."""
        return (4, 5) if self._new else {"acc": (4, 0x1C), "gyro": (5, 7)}[stream]

    def _update(self, module, stream):
        get = self._registers.get
        routed = [r for r in self._data_registers(stream) if get((module, r)) == b"\1"]
        if not (routed and get((module, 1)) == b"\1" and get((module, 2)) == b"\1\0"):
            self.streams.pop(stream, None)
        elif stream not in self.streams:
            rate, full_scale = get((module, 3))
            packed = routed[0] == self._data_registers(stream)[1]
            if rate & 0xF0 != (0xA0 if self._new and stream == "acc" else 0x20):
                self.violations.append("wrong filter bits")
            if packed and not (self._new or self._revision):
                self.violations.append("packed output on revision 0")
            counts = 16.4 * 2**full_scale
            if stream == "acc":
                counts = 16384 >> (full_scale if self._new else [3, 5, 8, 12].index(full_scale))
            self._routes[stream] = (bytes([module, routed[0]]), 3 if packed else 1, counts)
            self.start(stream, 25 * 2 ** ((rate & 0x0F) - 6))

    def frame_samples(self, stream):
        return self._routes[stream][1]

    def encode(self, stream, clock_us, values):
        header, _, counts = self._routes[stream]
        columns = values[:, :3] if stream == "acc" else values[:, 3:]
        return [header + np.rint(columns * counts).astype("<i2").tobytes()]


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
