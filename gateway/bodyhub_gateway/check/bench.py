"""Keeps the sensor under test streaming as the gateway would, and keeps all that it sends."""

import asyncio
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, suppress
from typing import Protocol

import numpy as np
from msgspec.structs import replace

from bodyhub_gateway.backfill.fetcher import Backfill, Visit
from bodyhub_gateway.ble.link import BLE_FAILURES, STAY_CLOSE, Link
from bodyhub_gateway.check.tape import TapedLink, Taper
from bodyhub_gateway.clock import HostClock
from bodyhub_gateway.config import WearableConfig
from bodyhub_gateway.errors import SensorError
from bodyhub_gateway.sensors import Entry
from bodyhub_gateway.sensors.driver import Driver, Format, Frame, Values
from bodyhub_gateway.sensors.makes import DRIVERS
from bodyhub_gateway.sensors.stream import Stream, Totals
from bodyhub_gateway.sensors.wearable import SILENCE_US, STOP_TIMEOUT_S
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.samples import SECOND_US

TICK_S, POLL_S = 1.0, 0.2
FAILURES = (BodyhubError, *BLE_FAILURES)


class Connector(Protocol):
    """A radio, or the replay of one."""

    def connect(
        self, address: str, on_found: Callable[[], None], on_bad_frame: Callable[[], None]
    ) -> AbstractAsyncContextManager[Link]: ...


class Bench:
    def __init__(
        self, sensor: WearableConfig, radio: Connector, clock: HostClock, taper: Taper
    ) -> None:
        # With `logging`, no driver starves a log that is running.
        self.config = replace(sensor, axes="x,y,z", logging=True)
        self.clock = clock
        self.totals = Totals()
        self.frames: list[tuple[int, Frame]] = []  # with their arrivals
        self.streamed: list[Entry] = []
        self.links = 0
        self.agreed = Format(sensor.rate_hz, None)
        self.problem: BodyhubError = SensorError("It is connected, but sends no data", STAY_CLOSE)
        self.backfill: Backfill | None = None  # which works on each link that begins from then on
        self._silence = self.problem
        self._radio, self._taper = radio, taper
        self._live: tuple[Driver, Stream] | None = None
        self._visit: asyncio.Task[None] | None = None

    @property
    def is_linked(self) -> bool:
        return bool(self._live and not self._live[0].link.lost.done())

    @property
    def is_streaming(self) -> bool:
        return bool(self._live and self._live[1].has_data and self.is_linked)

    @property
    def driver(self) -> Driver:
        if not self._live:
            raise self.problem
        return self._live[0]

    async def run(self) -> None:
        """Until cancelled."""
        while True:
            try:
                async with AsyncExitStack() as stack:
                    opening = self._radio.connect(self.config.address, lambda: None, self._on_bad)
                    link = await self._taper.call(
                        "connect", "", b"", stack.enter_async_context(opening)
                    )
                    await self._hold(TapedLink(link, self._taper))
            except BodyhubError as error:
                self.problem = error
            await self._taper.sleep(TICK_S)

    async def until(self, condition: Callable[[], object], limit_s: float) -> bool:
        end_us = self.clock.boot_us() + limit_s * SECOND_US
        while not condition() and self.clock.boot_us() < end_us:
            await self._taper.sleep(POLL_S)
        return bool(condition())

    async def pause(self, seconds: float) -> None:
        await self.until(lambda: False, seconds)

    async def end_backfill(self) -> None:
        self.backfill = None
        if self._visit:
            if not self._visit.cancelling():  # twice would cut its resuming of the logging short
                self._visit.cancel()
            await asyncio.wait([self._visit])

    def flush(self) -> None:
        if self._live:
            self._live[1].tick(last=True)

    def arrivals(self, start_us: int) -> list[tuple[int, int]]:
        """The accelerometer's frames since then: when each came, and with how many samples."""
        frames = ((us, frame) for us, frame in self.frames if frame.stream != "gyro")
        return [(us, len(frame.values)) for us, frame in frames if us >= start_us]

    def acc_g(self, first: int) -> Values:
        """From the frame with this index on."""
        return _join([f.values[:, :3] for _, f in self.frames[first:] if f.stream != "gyro"])

    def gyro_dps(self, first: int, end: int | None = None) -> Values:
        return _join([f.values[:, -3:] for _, f in self.frames[first:end] if f.stream != "acc"])

    async def _hold(self, link: Link) -> None:
        backfill = self.backfill

        def store(entry: Entry) -> None:
            self.streamed.append(entry)
            if backfill:
                backfill.journal.note_streamed(entry)

        def emit(frame: Frame) -> None:
            self.frames.append((self.clock.boot_us(), frame))
            stream.add(frame)

        stream = Stream(self.config, self.clock, store, self.totals)
        driver = DRIVERS[self.config.make](link, self.config, emit)
        try:
            self.agreed = await driver.start()
            stream.begin(self.agreed)
            self._live, self.links, self.problem = (driver, stream), self.links + 1, self._silence
            if backfill and self.backfill:
                visit = Visit(backfill, driver, stream, self.agreed)
                self._visit = asyncio.create_task(visit.run())
            excused_us = self.clock.boot_us()
            while self.clock.boot_us() - max(stream.last_data_us, excused_us) <= SILENCE_US:
                await link.wait(TICK_S)
                stream.tick()
                if backfill and backfill.is_fetching:
                    excused_us = self.clock.boot_us()
            raise self._silence
        finally:
            self._live = None
            if self._visit:
                self._visit.cancel()
                await asyncio.wait([self._visit])
            if not link.lost.done():
                with suppress(*FAILURES):
                    async with asyncio.timeout(STOP_TIMEOUT_S):
                        await driver.stop()
            link.fail()
            stream.tick(last=True)

    def _on_bad(self) -> None:
        self.totals.bad_frames += 1


def _join(parts: list[Values]) -> Values:
    return np.concatenate([np.empty((0, 3), np.float32), *parts])
