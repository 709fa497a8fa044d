"""Keeps one wearable streaming, whatever its make, and knows what is wrong when it is not."""

import asyncio
import logging
from contextlib import suppress
from typing import Literal

from bodyhub_gateway.backfill.fetcher import MEMORIES, Backfill, Visit
from bodyhub_gateway.backfill.journal import Journal
from bodyhub_gateway.backoff import Backoff
from bodyhub_gateway.ble.link import BLE_FAILURES, STAY_CLOSE, Link
from bodyhub_gateway.ble.radio import NotFoundError, Radio
from bodyhub_gateway.clock import HostClock
from bodyhub_gateway.config import WearableConfig
from bodyhub_gateway.errors import SensorError
from bodyhub_gateway.health import clip
from bodyhub_gateway.sensors import Entry, Sink, heart_rate
from bodyhub_gateway.sensors.driver import Driver
from bodyhub_gateway.sensors.makes import DRIVERS
from bodyhub_gateway.sensors.stream import Stream, Totals
from bodyhub_gateway.sensors.units import UnitHistory
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.messages import SensorHealth
from bodyhub_shared.samples import SECOND_US

TICK_S = 1.0
RETRY_S = (1.0, 60.0)
# Between scans for an absent sensor. Short, since it records nothing until it is found.
SEARCH_PAUSE_S = 5.0
STOP_TIMEOUT_S = 3.0
# A Verity Sense at rest can take 5 s to fill a frame.
SILENCE_US = 15 * SECOND_US
STABLE_US = 60 * SECOND_US
BATTERY_EVERY_S = 600.0
LOW_BATTERY_PERCENT = 15
# As shares of the nominal rate: what is reported, and what is beyond a weak signal's doing.
_GOOD_RATE, _TOLERABLE_RATE = (0.8, 1.2), (0.25, 1.5)

log = logging.getLogger(__name__)


class Wearable:
    def __init__(self, config: WearableConfig, radio: Radio, clock: HostClock) -> None:
        self._config = config
        self._radio = radio
        self._clock = clock
        self._make = DRIVERS[config.make]
        self._backoff = Backoff(RETRY_S[0], min(RETRY_S[1], self._make.LONGEST_PAUSE_S))
        self._totals = Totals()
        self._history = UnitHistory(config.id, config.address, clock)
        self._backfill: Backfill | None = None
        self._journal: Journal | None = None
        self._state: Literal["streaming", "connecting", "searching"] = "searching"
        self._streams = 0
        self._failure: str | None = None
        self._warning: SensorError | None = None
        self._lacks_gyroscope = False
        self._battery_percent: int | None = None
        self._firmware: str | None = None
        self._rssi_dbm: int | None = None
        self._nominal_rate_hz: float | None = None
        self._measured_rate_hz: float | None = None

    async def run(self, sink: Sink) -> None:
        await self._history.resume(sink)
        if self._config.make in MEMORIES:
            backfill = Backfill(self._config, self._clock, sink, self._radio.bulk_turn)
            await backfill.journal.resume()
            self._backfill = backfill if self._config.logging else None
            # A sensor logs on when `logging` is turned off, and it may be turned on again.
            self._journal = backfill.journal
        while True:
            try:
                async with self._radio.connect(
                    self._config.address, self._on_found, self._on_bad_frame
                ) as link:
                    await self._record(link, sink)
            except NotFoundError as error:
                self._measured_rate_hz = self._rssi_dbm = None
                remedy = f"{error.remedy} {self._make.HOW_TO_WAKE}".strip()
                self._note(SensorError(error.cause, remedy))
                await asyncio.sleep(SEARCH_PAUSE_S)
                continue
            except BodyhubError as error:
                self._note(error)
            except Exception as error:  # one sensor must never end the others' recording
                log.exception("Sensor %s failed unexpectedly.", self._config.id)
                self._note(SensorError(f"It failed with {type(error).__name__}", "See the log."))
            await asyncio.sleep(self._backoff.next_s())

    def health(self) -> SensorHealth:
        totals, problem = self._totals, self._problem()
        return SensorHealth(
            id=self._config.id,
            make=self._config.make,
            link=self._state,
            placement=self._config.placement,
            battery_percent=self._battery_percent,
            firmware=self._firmware,
            rssi_dbm=self._rssi_dbm,
            nominal_rate_hz=self._nominal_rate_hz,
            measured_rate_hz=self._measured_rate_hz,
            samples=totals.samples,
            gaps=totals.gaps,
            reconnects=max(self._streams - 1, 0),
            bad_frames=totals.bad_frames + totals.repeats,
            clock_jumps=totals.clock_jumps,
            problem=problem and clip(problem),
            units=self._history.units(),
            memory=self._backfill.health() if self._backfill else None,
        )

    async def _record(self, link: Link, sink: Sink) -> None:
        def store(entry: Entry) -> None:
            sink.add(entry, self._history.note(entry))
            may_have_memory = self._backfill and self._backfill.has_memory
            if self._journal and (may_have_memory or self._journal.ledger.proven):
                self._journal.note_streamed(entry)

        self._rssi_dbm = max(-200, min(link.rssi_dbm, 50))
        stream = Stream(self._config, self._clock, store, self._totals)
        driver = self._make(link, self._config, stream.add)
        try:
            agreed = await driver.start()
            stream.begin(agreed)
            self._warning = driver.warning
            self._nominal_rate_hz = agreed.rate_hz
            if self._journal:
                self._journal.note_rate(agreed.rate_hz)
            tasks = [asyncio.create_task(self._read_extras(driver, stream))]
            if self._backfill:
                visit = Visit(self._backfill, driver, stream, agreed)
                tasks.append(asyncio.create_task(visit.run()))
            try:
                await self._watch(link, stream)
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)
        finally:
            try:
                await _stop(driver)
            finally:
                stream.tick(last=True)

    async def _watch(self, link: Link, stream: Stream) -> None:
        began_us = excused_us = self._clock.boot_us()
        while True:
            await link.wait(TICK_S)
            stream.tick()
            if stream.has_data and self._state != "streaming":
                self._on_streaming()
            now_us = self._clock.boot_us()
            if self._backfill and self._backfill.is_fetching:  # which may hold the stream up
                excused_us = now_us
                stream.forget_rate()
            if now_us - max(stream.last_data_us, excused_us) > SILENCE_US:
                hint = " If it always does so, try `logging = false`." * bool(self._backfill)
                raise SensorError("It is connected, but sends no data", STAY_CLOSE + hint)
            if (rate_hz := stream.measured_rate_hz()) is not None:
                self._measured_rate_hz = rate_hz
                self._lacks_gyroscope = self._config.gyroscope and not stream.has_gyroscope
                if problem := self._rate_problem(_TOLERABLE_RATE):
                    raise problem
            if now_us - began_us > STABLE_US:
                self._backoff.reset()

    async def _read_extras(self, driver: Driver, stream: Stream) -> None:
        """None of these is worth a link: a sensor that fails at them goes on streaming."""
        failures = (*BLE_FAILURES, BodyhubError)
        with suppress(*failures):
            if self._config.heart_rate and driver.link.has(heart_rate.MEASUREMENT):
                await driver.link.subscribe(heart_rate.MEASUREMENT, stream.add_heart_rate)
        with suppress(*failures):
            self._firmware = clip(await driver.firmware() or "")[:40] or None
        while True:
            with suppress(*failures):
                self._battery_percent = await driver.battery_percent()
            await asyncio.sleep(BATTERY_EVERY_S)

    def _on_found(self) -> None:
        self._state = "connecting"

    def _on_streaming(self) -> None:
        self._totals.gaps += bool(self._streams)
        self._streams += 1
        self._state, self._failure = "streaming", None
        log.info("Sensor %s is streaming at %g Hz.", self._config.id, self._nominal_rate_hz)

    def _on_bad_frame(self) -> None:
        self._totals.bad_frames += 1

    def _note(self, error: BodyhubError) -> None:
        if str(error) != self._failure:
            log.warning("Sensor %s: %s", self._config.id, error)
        self._state, self._failure = "searching", str(error)

    def _problem(self) -> str | None:
        if problem := self._failure or self._rate_problem(_GOOD_RATE):
            return str(problem)
        if self._battery_percent is not None and self._battery_percent <= LOW_BATTERY_PERCENT:
            return "Its battery is low. Charge or replace it."
        if warning := self._warning or (self._backfill and self._backfill.problem):
            return str(warning)
        if self._lacks_gyroscope:
            return "It sends no gyroscope data. Set `gyroscope = false`, or use another model."
        if self._config.logging and self._config.make not in MEMORIES:
            return "It records nothing out of range. Remove `logging`, or use a sensor that logs."
        return None

    def _rate_problem(self, shares: tuple[float, float]) -> SensorError | None:
        measured_hz, nominal_hz = self._measured_rate_hz, self._nominal_rate_hz
        if measured_hz is None or not nominal_hz:
            return None
        if shares[0] <= measured_hz / nominal_hz <= shares[1]:
            return None
        return SensorError(
            f"It delivers {measured_hz:.3g} Hz instead of {nominal_hz:g} Hz",
            "Bring it nearer to the gateway, or switch it off and on.",
        )


async def _stop(driver: Driver) -> None:
    if not driver.link.lost.done():
        with suppress(*BLE_FAILURES, BodyhubError):
            async with asyncio.timeout(STOP_TIMEOUT_S):
                await driver.stop()
