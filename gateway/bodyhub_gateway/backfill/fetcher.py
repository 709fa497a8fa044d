"""Keeps one wearable logging, fetches what its stream missed, and only then erases."""

import asyncio
import logging
from collections import deque
from contextlib import suppress

from bodyhub_gateway.backfill.dating import ANCHOR_EVERY_US
from bodyhub_gateway.backfill.download import Download
from bodyhub_gateway.backfill.journal import Journal
from bodyhub_gateway.backfill.memory import Memory, NoMemoryError, State, StuckError
from bodyhub_gateway.backfill.metamotion import MetaMotionMemory
from bodyhub_gateway.backfill.movesense import MovesenseMemory
from bodyhub_gateway.ble.link import BLE_FAILURES, STAY_CLOSE
from bodyhub_gateway.clock import HostClock
from bodyhub_gateway.config import WearableConfig
from bodyhub_gateway.errors import SensorError
from bodyhub_gateway.sensors import Sink
from bodyhub_gateway.sensors.driver import Driver, Format
from bodyhub_gateway.sensors.stream import Stream
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.messages import LossCause, MemoryHealth
from bodyhub_shared.samples import SECOND_US

MEMORIES: dict[str, type[Memory]] = {"movesense": MovesenseMemory, "metamotion": MetaMotionMemory}

TICK_S, POLL_S = 1.0, 0.02
LEAVE_TIMEOUT_S = 2.0
SETTLING_US = 5 * SECOND_US  # of a new link, before a fetch
STEADY_US = 30 * SECOND_US  # of an unbroken stream, before an erasure
WORTH_A_FETCH_US = 20 * SECOND_US  # less than this waits until the next erasure is due
RETRY_US = 60 * SECOND_US
MAX_RESTARTS, RESTART_WINDOW_US = 6, 3600 * SECOND_US
_TRIFLE_US = 2 * SECOND_US  # a log may lack this much for no reason
_MAX_REPEATS = 5  # where a fetch holds the stream up, each round leaves a shorter gap
_SHORT_ROUND_US = 40 * SECOND_US  # a MetaMotion may wait half a minute before it sends anything
_FRAME_US = 200_000  # from a sample to the arrival of its frame
_CATCH_UP_US = 15 * SECOND_US
_HELD_UP_US, _MAX_GIVE_WAY_US = SECOND_US, 5 * SECOND_US
_CLOCK_TRIES = 4
_FAILURES = (BodyhubError, *BLE_FAILURES)

log = logging.getLogger(__name__)


class Backfill:
    """What outlives a link. Sensors on one adapter share `turn`, and so fetch one at a time."""

    def __init__(
        self, config: WearableConfig, clock: HostClock, sink: Sink, turn: asyncio.Lock
    ) -> None:
        self.config, self.clock, self.turn = config, clock, turn
        self.make = MEMORIES[config.make]
        self.folder = sink.folder
        self.unfinished: dict[str, Download] = {}
        self.journal = Journal(config, clock, self.make.WRAP_US, sink)
        self.restarts_us: deque[int] = deque(maxlen=MAX_RESTARTS)
        self.is_fetching = False
        self.has_memory = True
        self.problem: BodyhubError | None = None

    def may_restart(self) -> bool:
        since_us = self.clock.boot_us() - RESTART_WINDOW_US
        return sum(then_us > since_us for then_us in self.restarts_us) < MAX_RESTARTS

    def health(self) -> MemoryHealth | None:
        ledger, now_us = self.journal.ledger, self.clock.utc_us()
        if not self.has_memory or not (ledger.proven or self.problem):
            return None
        used_percent = None
        if ledger.full_us and ledger.capacity_us and now_us:
            left_us = ledger.full_us - (now_us if ledger.recording else ledger.reached_us or now_us)
            used_percent = round(100 * min(max(1 - left_us / ledger.capacity_us, 0), 1), 1)
        return MemoryHealth(
            recording=ledger.recording,
            complete_us=ledger.held[0][1] if ledger.held else None,
            reached_us=ledger.reached_us,
            fetching=self.is_fetching,
            used_percent=used_percent,
            full_us=ledger.full_us if ledger.recording else None,
            losses=tuple(ledger.losses),
        )


class Visit:
    """The work on one link."""

    def __init__(self, owner: Backfill, driver: Driver, stream: Stream, agreed: Format) -> None:
        self.folder, self.unfinished = owner.folder, owner.unfinished
        self._owner, self._journal, self._clock = owner, owner.journal, owner.clock
        self._ledger = owner.journal.ledger
        self._link, self._stream = driver.link, stream
        self._range_g = agreed.range_g
        self._memory = owner.make(driver, self)
        self._began_us = self._armed_us = self._anchored_us = self._clock.boot_us()
        self._anchors = 0
        self._gives_way = True
        self._until_us = self._passed_us = 0  # how far the present fetch goes, and has come
        self._fetch_after_us = self._began_us + SETTLING_US
        self._erase_after_us = self._began_us + STEADY_US
        self._journal.note_rate(agreed.rate_hz)
        stream.on_stamp = lambda clock_us, boot_us: self._anchor(0, clock_us, boot_us)

    async def run(self) -> None:
        """Until cancelled. No fault of the memory's costs the stream, short of a restart."""
        try:
            while self._owner.has_memory and not self._link.lost.done():
                try:
                    await self._tend()
                except _FAILURES as error:
                    await self._recover(error)
        except SensorError:  # the link has ended
            return
        except Exception as error:  # the stream must go on, and the next link tries again
            log.exception("The memory of sensor %s failed unexpectedly.", self._owner.config.id)
            cause = f"Reading its memory failed with {type(error).__name__}"
            self._owner.problem = SensorError(cause, "See the log.")
        finally:
            await self._leave()

    def utc_us(self) -> int | None:
        return self._clock.utc_us()

    def wants_more(self) -> bool:
        if not self._ledger.is_read:
            return True
        return any(end_us > self._passed_us for _, end_us in self._ledger.gaps(self._until_us))

    async def is_whole(self) -> bool:
        await self._catch_up()
        return not self._ledger.gaps()

    async def give_way(self) -> None:
        latest_us = self._clock.boot_us() + _MAX_GIVE_WAY_US
        while self._gives_way and self._clock.boot_us() - self._stream.last_data_us > _HELD_UP_US:
            await self._link.wait(POLL_S)
            self._gives_way = self._clock.boot_us() < latest_us  # or waiting does not help it

    async def _tend(self) -> None:
        await self._arm()
        while True:
            await self._link.wait(TICK_S)
            if self._clock.boot_us() - self._anchored_us >= ANCHOR_EVERY_US:
                await self._read_clock()
            if (now_us := self._clock.utc_us()) is None:
                continue
            ledger, _ = self._journal.present()
            left_us = ledger.erase_at_us - now_us if ledger.recording else 0
            is_due = not 0 < left_us <= self._memory.ERASE_EVERY_US
            gaps = ledger.gaps(now_us - self._memory.HELD_BACK_US)
            missing_us = sum(end_us - start_us for start_us, end_us in gaps)
            if missing_us >= WORTH_A_FETCH_US or (gaps and is_due) or not ledger.is_read:
                if self._clock.boot_us() < self._fetch_after_us:
                    continue
                async with self._owner.turn:
                    await self._fetch()
                is_due = True
            if is_due and self._is_steady():
                await self._erase()

    def _is_steady(self) -> bool:
        """Someone who is about to leave must not find the logging paused."""
        ledger, now_us = self._ledger, self._clock.boot_us()
        is_fresh = now_us - self._stream.last_data_us < _HELD_UP_US
        has_lasted = now_us >= (self._erase_after_us if ledger.recording else self._fetch_after_us)
        return is_fresh and has_lasted and not ledger.gaps()

    async def _arm(self) -> None:
        self._ledger.recording = self._ledger.recording and not self._owner.problem
        state = await self._memory.state()
        await self._read_clock()
        has_room = await self._memory.record()
        self._armed_us = self._clock.boot_us()
        ledger, offset_us = self._journal.present()
        if not state.recording:
            ledger.note_start(self._armed_us + offset_us)
        if not (state.recording and has_room):
            cause = LossCause.NOT_LOGGING if has_room else LossCause.MEMORY_FULL
            ledger.note_cause(self._began_us + offset_us, cause)
        self._ledger.proven |= not self._memory.NEEDS_TRIAL
        self._ledger.recording, self._owner.problem = has_room, None
        self._note_room(state if has_room else state._replace(used_share=1))
        self._journal.save()

    def _note_room(self, state: State) -> None:
        ledger = self._ledger
        ledger.capacity_us = round(state.capacity_s * SECOND_US)
        if state.used_share is not None and (now_us := self._clock.utc_us()):
            ledger.full_us = now_us + round(max(1 - state.used_share, 0) * ledger.capacity_us)

    async def _fetch(self) -> None:
        self._owner.is_fetching = True
        self._ledger.erase_at_us = 0  # so if this is cut short, even a small rest is due
        try:
            for is_repeat in (False, *[True] * _MAX_REPEATS):
                began_us = self._clock.boot_us()
                await self._fetch_once()
                await self._catch_up()
                if is_repeat and self._clock.boot_us() - began_us < _SHORT_ROUND_US:
                    # Fetching these would leave others as long.
                    self._ledger.waive(self._until_us, _TRIFLE_US)
                lag_us = self._memory.HELD_BACK_US
                if self._ledger.proven and not self._ledger.gaps(self._now_us() - lag_us):
                    break
        finally:
            self._owner.is_fetching = False
        self._fetch_after_us = self._clock.boot_us() + STEADY_US * self._ledger.recording

    async def _fetch_once(self) -> None:
        ledger, memory, until_us = self._ledger, self._memory, self._now_us()
        await self._require_room()
        if not self._owner.may_restart():  # a download may leave it unable to log without one
            raise SensorError(
                "Its memory has to wait, as the sensor has needed many restarts",
                "If this lasts, take its battery out and in, and update its firmware.",
            )
        await self._read_clock()
        if is_current := await memory.close():
            ledger.note_start(until_us)
        else:
            until_us += self._armed_us - self._clock.boot_us()
        # The stream's own samples must be in the ledger before the log's copies of them come.
        await self._catch_up()
        until_us -= memory.HELD_BACK_US
        self._until_us, self._passed_us, was_unreadable = until_us, 0, False
        async for page in memory.pages(ledger.notes):
            was_unreadable |= page.is_unreadable
            await self._require_room()
            self._passed_us = self._journal.take(page, self._range_g) or self._passed_us
            await self._commit()
        if is_current and not ledger.proven and was_unreadable:
            raise NoMemoryError("Its logs are in a form that the gateway cannot read")
        left = [gap for gap in ledger.gaps(until_us) if gap[1] - gap[0] > _TRIFLE_US]
        unexplained = any(gap[1] > ledger.doubted_us and not ledger.cause(gap) for gap in left)
        ledger.doubted_us = until_us
        # Some firmware shows a log only once a restart has closed it.
        if memory.NEEDS_TRIAL and (unexplained or (is_current and not ledger.proven)):
            raise StuckError("Its memory lacks what it logged", "Take its battery out and in.")
        ledger.settle(until_us)
        ledger.is_read = ledger.proven
        await self._commit()
        await memory.leave()  # last, since it may take a restart

    async def _erase(self) -> None:
        await self._read_clock()
        if await self._memory.erase():
            self._ledger.note_erased(self._now_us())
            self._ledger.erase_at_us = self._now_us() + self._memory.ERASE_EVERY_US
            self._ledger.recording = await self._memory.record()
            self._note_room(State(True, (self._ledger.capacity_us or 0) / SECOND_US, 0))
            await self._catch_up()
        else:
            self._ledger.note_start(self._now_us())
        self._erase_after_us = self._clock.boot_us() + STEADY_US

    async def _catch_up(self) -> None:
        """Commit the stream up to this moment."""
        asked_us, until_us, held = self._clock.boot_us(), self._now_us(), None
        due_us = asked_us + _FRAME_US
        while not held or held[-1][1] < until_us:
            if self._clock.boot_us() - asked_us > _CATCH_UP_US:
                raise SensorError("Its stream has stalled", STAY_CLOSE)
            await self._link.wait(POLL_S)
            if self._stream.last_data_us >= due_us:
                self._stream.tick(last=True)
                held, due_us = self._ledger.held, self._stream.last_data_us + _FRAME_US
        await self._commit()

    async def _require_room(self) -> None:
        """What can wait on the sensor must not push older data out of the spool."""
        if not await self._journal.has_room():
            raise SensorError(
                "Its memory is left as it is, since the spool is not on the disk, or half full",
                "Free some space, or restore the connection.",
            )

    async def _commit(self) -> None:
        if not await self._journal.commit():
            raise SensorError("Its memory is left as it is, since the spool is not on the disk")

    async def _read_clock(self) -> None:
        """The sensor reads its clock between question and answer, so the quickest try counts."""
        tries = []
        self._anchored_us = self._clock.boot_us()
        for _ in range(_CLOCK_TRIES):
            asked_us = self._clock.boot_us()
            if (reading := await self._memory.read_clock()) is None:
                return
            tries.append((self._clock.boot_us() - asked_us, asked_us, reading))
        trip_us, asked_us, reading = min(tries)
        self._anchor(*reading, asked_us + trip_us // 2)

    def _anchor(self, reset: int, clock_us: int, boot_us: int) -> None:
        """A link's first and last anchors lie at the edges of the gaps, and are both kept."""
        ledger, offset_us = self._journal.present()
        ledger.clock.observe(reset, clock_us, boot_us + offset_us, moves_last=self._anchors > 1)
        self._anchors += 1

    async def _recover(self, error: BaseException) -> None:
        await self._link.wait(0)
        owner, now_us = self._owner, self._clock.boot_us()
        if isinstance(error, NoMemoryError):
            log.warning("Sensor %s only streams: %s", owner.config.id, error)
            owner.has_memory = False
            return
        if isinstance(error, StuckError) and owner.may_restart():
            owner.restarts_us.append(now_us)
            with suppress(*_FAILURES):
                if self._clock.utc_us() is not None:
                    await self._catch_up()
                self._ledger.void = True
                await self._memory.restart()
            await self._link.wait(0)
            self._ledger.void = False
        if not isinstance(error, BodyhubError):
            cause = getattr(error, "strerror", None) or type(error).__name__
            error = SensorError(f"Its memory cannot be read ({cause})", "Check the gateway's disk.")
        if str(error) != str(owner.problem):
            log.warning("Sensor %s: %s", owner.config.id, error)
        owner.problem = error
        await self._leave()
        while self._clock.boot_us() - now_us < RETRY_US:
            await self._link.wait(TICK_S)

    async def _leave(self) -> None:
        if not self._link.lost.done():
            with suppress(*_FAILURES):
                async with asyncio.timeout(LEAVE_TIMEOUT_S):
                    await self._memory.leave()

    def _now_us(self) -> int:
        """Only for work that has waited until the time is known."""
        return self._clock.utc_us() or 0
