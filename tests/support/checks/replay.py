"""Plays a saved check back to today's drivers and backfill.

The tape's clock runs from event to event. At a call that the gateway made, it stands still until
the gateway makes that call again, so each answer comes as long after its question as it did.
Waits end when they did, so that what raced on the day is decided as it was.
"""

import asyncio
from contextlib import asynccontextmanager

from bleak.exc import BleakError
from msgspec.structs import replace

from bodyhub_gateway.check.session import run_check
from bodyhub_gateway.clock import HostClock
from bodyhub_gateway.errors import SensorError
from bodyhub_gateway.sensors.movesense import Command, Movesense
from tests.support.checks.loop import BareLink, run_at_once

PATIENCE_S = 90
OVERSLEEP_S = 2  # a wait that the tape does not know ends so much late


class DivergedError(AssertionError):
    """The gateway no longer says what it said to the sensor."""


def replay(tape):
    """The verdicts that the gateway now draws from a tape."""
    return run_at_once(_replay(tape))


def outcomes(verdicts):
    return {verdict.name: verdict.outcome for verdict in verdicts}


async def _replay(tape):
    player, again = _Player(tape), replace(tape, events=[], verdicts=[])
    clock = HostClock("replay", read_boot_us=player.boot_us)
    clock.offset_us = tape.offset_us
    check = asyncio.create_task(run_check(again, player, clock, player, player.sleep))
    await player.play()
    await asyncio.wait([check], timeout=PATIENCE_S)
    if not check.done():
        raise DivergedError(f"The tape has ended, and the gateway asks for {list(player.calls)}")
    check.result()
    return again.verdicts


def _key(kind, uuid, data):
    sets_clock = uuid == Movesense.COMMANDS and data.startswith(f"{Command.SET_CLOCK:02x}")
    return kind, uuid, data[:4] if sets_clock else data


class _Player:
    """The radio and the installer."""

    def __init__(self, tape):
        self.stop = asyncio.Event()
        self.calls = {}  # that the gateway has made, and the tape has not reached
        self.characteristics = {event.uuid for event in tape.events if event.kind == "has"}
        self._events, self._loop = tape.events, asyncio.get_running_loop()
        self._from_us = self._to_us = tape.boot_us
        self._since_s = self._loop.time()
        self._link = None
        self._waits = {}  # by their futures, oldest first: how long, and since when
        self._news = asyncio.Event()

    def boot_us(self):
        return min(self._from_us + round((self._loop.time() - self._since_s) * 1e6), self._to_us)

    def say(self, text):
        pass

    async def sleep(self, seconds, *others):
        wake = self._loop.create_future()
        self._waits[wake] = seconds, self.boot_us()
        limit_s = seconds and seconds + OVERSLEEP_S * (self._to_us < 2**62)
        try:
            await asyncio.wait(
                [wake, *others], timeout=limit_s, return_when=asyncio.FIRST_COMPLETED
            )
        finally:
            del self._waits[wake]

    async def ask(self, instruction):
        return await self.call("ask")

    @asynccontextmanager
    async def connect(self, address, on_found, on_bad_frame):
        link = _Link(self, on_bad_frame)
        link.lost.add_done_callback(lambda _: self._news.set())
        try:
            await self.call("connect")
            self._link = link
            yield link
        except BleakError as error:
            raise SensorError(str(error)) from error

    async def call(self, kind, uuid="", data=b"", link=None):
        key, answer = _key(kind, uuid, data.hex()), self._loop.create_future()
        self.calls[key] = answer
        self._news.set()
        try:
            if link:
                await asyncio.wait([answer, link.lost], return_when=asyncio.FIRST_COMPLETED)
                if not answer.done():
                    raise BleakError("Not connected")
            return await answer
        finally:
            answer.cancel()
            self.calls.pop(key, None)

    async def play(self):
        call = question = None
        for event in self._events:
            await self._run_to(event.boot_us)
            match event.kind:
                case "ask":
                    question = await self._expect(event)
                case "connect" | "read" | "write" | "subscribe":
                    call = await self._expect(event)
                case "hang up":
                    await self._expect(event)
                case "go" | "skip":
                    question.set_result(event.kind == "go")
                case "done" if call and not call.done():
                    call.set_result(bytes.fromhex(event.data))
                case "refused" | "error" if call and not call.done():
                    kind = SensorError if event.kind == "refused" else BleakError
                    call.set_exception(kind(event.data))
                case "notify":
                    self._link.notify(event.uuid, bytes.fromhex(event.data))
                case "lost":
                    self._link.fail(SensorError(event.data))
                case "wake":
                    self._wake(*map(float, event.data.split()))
                case "stop":
                    self.stop.set()
        self._from_us, self._to_us, self._since_s = self._to_us, 2**62, self._loop.time()

    def _wake(self, seconds, start_us):
        for wake, (own_s, own_us) in self._waits.items():
            if own_s == seconds and own_us <= start_us and not wake.done():
                return wake.set_result(None)
        return None

    async def _run_to(self, boot_us):
        self._from_us, self._to_us, self._since_s = self._to_us, boot_us, self._loop.time()
        await asyncio.sleep(max(boot_us - self._from_us, 1) / 1e6)

    async def _expect(self, event):
        key, needs_link = _key(*event[1:]), event.kind not in ("ask", "connect")
        try:
            async with asyncio.timeout(PATIENCE_S):
                while key not in self.calls and not (needs_link and self._link.lost.done()):
                    self._news.clear()
                    await self._news.wait()
        except TimeoutError:
            cause = f"The tape has {event}, and the gateway asks for {list(self.calls)}"
            raise DivergedError(cause) from None
        return self.calls.get(key)


class _Link(BareLink):
    def __init__(self, player, on_bad_frame):
        super().__init__(on_bad_frame)
        self._player = player

    def has(self, uuid):
        return uuid in self._player.characteristics

    async def read(self, uuid):
        return await self._player.call("read", uuid, link=self)

    async def write(self, uuid, data, *, response):
        await self._player.call("write", uuid, data, self)

    async def wait(self, timeout_s, *others):
        await self._player.sleep(timeout_s, self.lost, *others)
        if self.lost.done():
            raise self.lost.result()

    async def subscribe(self, uuid, handle):
        await super().subscribe(uuid, handle)
        await self._player.call("subscribe", uuid, link=self)
