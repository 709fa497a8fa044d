"""What all emulated wearables have: a wearer, a clock, a battery and a link."""

import itertools

import numpy as np

HEART_RATE, BATTERY, MODEL, FIRMWARE = (
    f"0000{short}-0000-1000-8000-00805f9b34fb" for short in ("2a37", "2a19", "2a24", "2a26")
)
_numbers = itertools.count(1)


def sway(index):
    """A simulated wearer: x, y, z in g and in deg/s, such that neighbouring samples differ."""
    phase = index[:, None] * np.array([0.23, 0.11, 0.37, 0.05, 0.07, 0.03])
    return np.sin(phase) * [0.4, 0.3, 0.2, 90, 60, 30] + [1, 0, 0, 0, 0, 0]


class Emulator:
    """Takes sample `k` at `k / true rate` after it was made, whether or not anyone listens."""

    QUIRKS = {}  # noqa: RUF012
    REBOOT_US = 4_000_000
    memory = None

    def __init__(
        self, name, now_us, *, wearer=sway, rate_factor=1.0, bpm=None, drift_ppm=0, quirks=()
    ):
        self.quirks = set(quirks)
        assert self.quirks <= self.QUIRKS.keys(), self.quirks - self.QUIRKS.keys()
        self.drift_ppm = drift_ppm  # of its clock, which does not time its samples
        self.battery_percent = 77
        self.reboots = 0
        self.hangs_up = False  # the link ends at the next poll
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
        self._origin_us = self._beat_us = self._awake_us = now_us()
        self.switch_on()

    @property
    def reachable(self):
        return self.on and self.in_range and self._now_us() >= self._awake_us

    @property
    def advertises(self):
        return self.reachable and not self.connected

    def switch_on(self):
        """What a person does with its button or studs."""
        self.on, self._needed_us = True, self._now_us()

    def now_us(self):
        return self._now_us()

    def clock_at(self, true_us, clock_us=None):
        """What its clock reads at a true time, or read while `clock_us` was another."""
        age_us = true_us - self._origin_us
        drift_us = np.rint(age_us * self.drift_ppm / 1e6).astype(np.int64)
        return (self.clock_us if clock_us is None else clock_us) + age_us + drift_us

    def set_clock(self, reading_us):
        self.clock_us += reading_us - int(self.clock_at(self._now_us()))

    def next_sample(self, rate_hz):
        return int((self._now_us() - self._origin_us) / 1e6 * rate_hz * self.rate_factor) + 1

    def true_us(self, index, rate_hz):
        return self._origin_us + (index * (1e6 / (rate_hz * self.rate_factor))).astype(np.int64)

    def values(self, index):
        return self._wearer(index)

    def reboot(self):
        """As after a crash. It is back in a few seconds."""
        self._lose_power()
        self._boot()

    def run_flat(self):
        self._lose_power()
        self.on, self.battery_percent = False, 0

    def recharge(self):
        self.battery_percent = 100
        self._boot(cold=True)

    def _lose_power(self):
        if self.memory:
            self.memory.lose_power()
        self.streams.clear()
        self.hangs_up = self.connected

    def _boot(self, *, cold=False):
        self.reboots += 1
        self._awake_us = self._now_us() + self.REBOOT_US
        self.switch_on()
        if self.memory:
            self.memory.boot(cold=cold)

    def stays_on(self):
        return True

    def powers_off(self):
        """True at the moment when it has had no reason to stay on for `IDLE_S`."""
        if self.stays_on():
            self._needed_us = self._now_us()
        elif self.on and self._now_us() - self._needed_us >= self.IDLE_S * 1_000_000:
            self._lose_power()
            self.on = False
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
        self.hangs_up = False
        if self.memory:
            self.memory.end_transfer()

    def read(self, uuid):
        return {BATTERY: bytes([self.battery_percent]), FIRMWARE: b"3.1.1\0"}[uuid]

    def notify(self, uuid, data):
        if self.send is None or self.hangs_up or uuid not in self.subscribed:
            return False
        for _ in range(1 + (self.doubles and uuid == self.DATA)):
            self.send(uuid, data)
        return True

    def start(self, stream, rate_hz):
        self._asked = True
        self.streams[stream] = [rate_hz, self.next_sample(rate_hz)]

    def poll(self):
        """Send what is due; True if there was anything."""
        now_us, busy = self._now_us(), False
        unheard = self.send is None or (self.memory and self.memory.mutes_stream())
        for stream, state in self.streams.items():
            if unheard:
                count = self.frame_samples(stream)
                state[1] += max(self.next_sample(state[0]) - state[1], 0) // count * count
                continue
            while True:
                rate_hz, first = state
                count, step_us = self.frame_samples(stream), 1e6 / (rate_hz * self.rate_factor)
                if self._origin_us + (first + count - 1) * step_us > now_us:
                    break
                index = np.arange(first, first + count)
                state[1] += count
                true_us, values = self.true_us(index, rate_hz), self._wearer(index)
                frames = [] if self.silent else self.encode(stream, self.clock_at(true_us), values)
                if sum(self.notify(self.DATA, frame) for frame in frames):
                    busy = True
                    if self.memory:
                        self.memory.make_way(frames)
                    if stream == "acc" and self._asked:
                        self.sent.append((true_us, values))
        if self.measures_pulse() and now_us - self._beat_us >= 1_000_000:
            self._beat_us = now_us
            busy |= self.notify(HEART_RATE, bytes([0x16, self.bpm, 0, 3]))
        return bool(self.memory and self.memory.poll()) or busy

    def measures_pulse(self):
        return self.bpm is not None

    def all_sent(self):
        return tuple(np.concatenate(parts) for parts in zip(*self.sent, strict=True))
