"""A simulated installer with an emulated sensor in their hand."""

import asyncio
import random
from contextlib import asynccontextmanager

import numpy as np
from bleak.exc import BleakError
from scipy.spatial.transform import Rotation

from bodyhub_gateway.check.session import run_check
from bodyhub_gateway.check.tape import Tape
from bodyhub_gateway.errors import SensorError
from tests.support.checks.loop import BareLink, run_at_once
from tests.support.home import Time, configure
from tests.support.wearables.base import sway

TURN_S = 0.8
# How a sensor sits whose axes are "-y,x,z": what points up in each posture.
WORN = {"upright": (0, -1, 0), "on their back": (0, 0, 1), "left side": (1, 0, 0)}


class Person:
    """Does as asked, but for the instructions that have a word from `skips` or `stops_at`."""

    def __init__(self, now, make, *model, away_s=(80,), skips=(), stops_at=None, **options):
        self.now, self.stop, self.said = now, asyncio.Event(), []
        self.away_s, self.skips, self.stops_at = list(away_s), skips, stops_at
        self.postures = {words: [up] for words, up in WORN.items()}  # the last is held again
        self.gains = np.ones(6)
        self.on = {}  # by a word in what they read: what else then happens
        self.rate_hz = 52 if make.__name__ == "Movesense" or "Sense" in model else 50
        self._up = np.array([0.0, 0, 1])
        self._turns, self._moves = [], []
        self.device = make(now, *model, wearer=self._motion, **options)

    def say(self, text):
        self.said.append(text)
        if text.startswith("Wave it"):
            self._moves.append((self.now(), self.now() + 8_000_000))
        if self.stops_at and self.stops_at in text:
            self.stop.set()
        for words in [words for words in self.on if words in text]:
            self.on.pop(words)()

    async def ask(self, instruction):
        self.say(instruction)
        await self._wait(0.3)
        if any(words in instruction for words in self.skips):
            return False
        for words, ups in self.postures.items():
            if words in instruction:
                await self._turn(np.array(ups.pop(0) if len(ups) > 1 else ups[0], float))
        if "out of range" in instruction:
            if not self.away_s:
                return False
            await self._walk(self.away_s.pop(0))
        if "Wake" in instruction:
            self.device.switch_on()
        return True

    async def _walk(self, seconds):
        self.device.in_range, self.device.hangs_up = not seconds, bool(seconds)
        self.say("(away)")
        try:
            await self._wait(seconds)
        finally:
            self.device.in_range = True

    async def _turn(self, up):
        axis = np.cross(self._up, up)
        vector = (
            axis / (np.linalg.norm(axis) or 1) * np.arctan2(np.linalg.norm(axis), self._up @ up)
        )
        before, self._up = self._up, up / np.linalg.norm(up)
        self._turns.append((self.now(), before, vector, self._up))
        await self._wait(TURN_S)

    async def _wait(self, seconds):
        end_us = self.now() + seconds * 1e6
        while self.now() < end_us:  # noqa: ASYNC110
            await asyncio.sleep(0.1)

    def _motion(self, index):
        true_us = self.device.true_us(index, self.rate_hz)
        values = np.zeros((len(index), 6))
        values[:, 2] = 1
        for start_us, up, vector, then in self._turns:
            if (true_us >= start_us + TURN_S * 1e6).all():
                values[:, :3] = then
            elif true_us[-1] >= start_us:
                share = np.clip((true_us - start_us) / 1e6 / TURN_S, 0, 1)[:, None]
                turned = Rotation.from_rotvec(share * vector).apply(up)
                now = np.hstack([turned, -np.degrees(vector) / TURN_S * (share < 1)])
                values = np.where(share > 0, now, values)
        for start_us, end_us in self._moves:
            if (moves := (start_us <= true_us) & (true_us < end_us)).any():
                values[moves, :3] += sway(index[moves])[:, :3] - (1, 0, 0)
        return values * self.gains + (0, 0, 0, 4, -3, 2)  # a gyroscope is never quite at rest


def blank_tape(person, *, may_erase=False, is_configured=False, **settings):
    return Tape(
        software="test",
        sensor=configure("sensor", person.device, **settings),
        is_configured=is_configured,
        may_erase=may_erase,
        boot_us=person.now(),
        offset_us=person.now.clock.offset_us,
    )


def at_desk(make, *model, **options):
    return Person(_LoopTime(), make, *model, **options)


def check(person, late_s=0, **options):
    """Run a whole check with no BlueZ between, in no time. Returns its tape."""

    async def run():
        person.now.follow(asyncio.get_running_loop())
        tape, air = blank_tape(person, **options), _Air(person.device)
        polling = asyncio.create_task(air.run())
        await run_check(tape, air, person.now.clock, person)
        assert not polling.done(), polling.exception()
        person.now.follow(None)
        return tape

    person.stop = asyncio.Event()
    return run_at_once(run(), late_s)


class _LoopTime(Time):
    _loop = None

    def follow(self, loop):
        self.boot_us, self._loop = self(), loop

    def __call__(self):
        return self.boot_us + round(self._loop.time() * 1e6 if self._loop else 0)


class _Air:
    """A radio whose notifications come at connection events, 30 to 90 ms apart."""

    def __init__(self, device):
        self._device, self._link, self._random = device, None, random.Random(1)

    async def run(self):
        device = self._device
        while True:
            await asyncio.sleep(self._random.uniform(0.03, 0.09) if device.connected else 1)
            if (device.powers_off() or device.hangs_up) and device.connected:
                device.disconnect()
                self._link.fail()
            device.poll()

    @asynccontextmanager
    async def connect(self, address, on_found, on_bad_frame):
        device = self._device
        await asyncio.sleep(1)
        if not device.advertises:
            raise SensorError("Not found", "Bring it near.")
        self._link = link = _Link(device, on_bad_frame)
        loop = asyncio.get_running_loop()
        device.connect(lambda uuid, data: loop.call_soon(link.notify, uuid, data))
        try:
            yield link
        except BleakError as error:
            raise SensorError(str(error)) from error
        finally:
            device.disconnect()


class _Link(BareLink):
    def __init__(self, device, on_bad_frame):
        super().__init__(on_bad_frame)
        self._device = device

    def has(self, uuid):
        return any(uuid in members for _, members in self._device.gatt())

    async def read_gatt_char(self, uuid):
        return self._device.read(uuid)

    async def write_gatt_char(self, uuid, data, response):
        await asyncio.sleep(0.004)
        if self.lost.done():
            raise BleakError("Not connected")
        self._device.write(data)
        self._device._deaf_until_s = 0  # a Polar's pause runs on the real clock, which is not ours
        await asyncio.sleep(0.004)

    async def start_notify(self, uuid, deliver):
        await super().start_notify(uuid, deliver)
        self._device.subscribed.add(uuid)
