"""Sends spooled batches until each has its receipt: live data first, then the oldest."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

import msgspec

from bodyhub_gateway.backoff import Backoff
from bodyhub_gateway.clock import HostClock
from bodyhub_gateway.spool.database import Page
from bodyhub_gateway.spool.recorder import Recorder
from bodyhub_gateway.uplink.connection import Connection, LinkError
from bodyhub_gateway.uplink.deferred import Deferred
from bodyhub_gateway.uplink.window import Window
from bodyhub_shared.enrolment import Enrolment
from bodyhub_shared.messages import Health

HEARTBEAT_S = 60.0
# A change of state is reported at once, but no more often than this.
MIN_HEARTBEAT_S = 5.0
NO_RECEIPT_S = 60.0
# A connection can pass for sound and yet deliver no receipt, so one that has not is replaced.
GIVE_UP_S = 600.0
RECONNECT_S = (0.5, 20.0)
_STABLE_S = 30.0
_CONGESTED_POLL_S = 0.01
_PAGE_BATCHES = 64

log = logging.getLogger(__name__)


class Uplink:
    def __init__(
        self,
        broker: Enrolment,
        recorder: Recorder,
        clock: HostClock,
        health: Callable[[], Awaitable[Health]],
    ) -> None:
        self.connected = False
        self.last_receipt_s: float | None = None
        self._broker = broker
        self._recorder = recorder
        self._clock = clock
        self._health = health
        self._error: str | None = None
        self._unanswered_since_s: float | None = None
        self._backoff = Backoff(*RECONNECT_S)
        self._spool_id = b""
        self._placed = False
        self._window = Window()
        self._deferred = Deferred()
        self._cursor = 0  # every batch up to here is confirmed, awaited, deferred or held back

    def problem(self) -> str | None:
        if self.connected and self._unanswered_s() > NO_RECEIPT_S:
            return (
                "The broker is reachable, but the cloud confirms no data. It is kept on the "
                "gateway. Tell the cloud's operator."
            )
        if self._deferred and not self._error:
            return (
                f"The cloud cannot take {len(self._deferred)} batches yet, so they are kept on the "
                f"gateway. {self._deferred.reason}"
            )
        return self._error

    async def run(self) -> None:
        """Stay connected until cancelled; then say goodbye."""
        while True:
            will = await self._farewell()
            connection = Connection(self._broker, will, self._clock, self._recorder.changed)
            started_s, goodbye = time.monotonic(), None
            try:
                await connection.open()
                log.info("Connected to %s:%d.", self._broker.host, self._broker.port)
                self.connected, self._error = True, None
                await self._serve(connection)
            except LinkError as error:
                if str(error) != self._error:
                    log.warning("%s", error)
                self._error = str(error)
            except asyncio.CancelledError:
                goodbye = await self._farewell()
                raise
            finally:
                was_connected, self.connected = self.connected, False
                await connection.close(goodbye)
            if was_connected and time.monotonic() - started_s > _STABLE_S:
                self._backoff.reset()
            await asyncio.sleep(self._backoff.next_s())

    def _unanswered_s(self) -> float:
        since_s = self._unanswered_since_s
        return 0.0 if since_s is None else time.monotonic() - since_s

    def _idle_s(self) -> float | None:
        waits_s = (part.wait_s(time.monotonic()) for part in (self._window, self._deferred))
        return min((wait_s for wait_s in waits_s if wait_s is not None), default=None)

    async def _farewell(self) -> Health:
        return msgspec.structs.replace(await self._health(), online=False)

    async def _serve(self, connection: Connection) -> None:
        self._start_over()
        opened_s = time.monotonic()
        heartbeat = asyncio.create_task(self._beat(connection))
        try:
            while not heartbeat.done():
                self._recorder.changed.clear()
                await self._take_receipts(connection)
                connection.check()
                if min(self._unanswered_s(), time.monotonic() - opened_s) > GIVE_UP_S:
                    raise LinkError("The cloud confirms no data", "Tell the cloud's operator.")
                wait_s: float | None = _CONGESTED_POLL_S
                if not connection.is_congested():
                    has_more = await self._send(connection)
                    wait_s = 0 if has_more else self._idle_s()
                with suppress(TimeoutError):
                    async with asyncio.timeout(wait_s):
                        await self._recorder.changed.wait()
            heartbeat.result()
        finally:
            heartbeat.cancel()

    async def _beat(self, connection: Connection) -> None:
        reported, due_s = None, 0.0
        while True:
            health = await self._health()
            links = [
                (one.link, one.problem, one.memory and (one.memory.recording, one.memory.fetching))
                for one in health.sensors
            ]
            state = (health.clock, len(health.problems), links)
            if state != reported or time.monotonic() >= due_s:
                asked_us = None if self._clock.has_ntp else self._clock.boot_us()
                connection.send_health(msgspec.structs.replace(health, asked_us=asked_us))
                reported, due_s = state, time.monotonic() + HEARTBEAT_S
            await asyncio.sleep(MIN_HEARTBEAT_S)

    async def _take_receipts(self, connection: Connection) -> None:
        receipts = [connection.receipts.popleft() for _ in range(len(connection.receipts))]
        for receipt in receipts:
            if receipt.clock:
                self._clock.hear(receipt.clock)
                await self._recorder.follow_clock()
        receipts = [one for one in receipts if one.stored or one.rejected or one.deferred]
        if not receipts:
            return
        now_s, self._unanswered_since_s = time.monotonic(), None
        if any(one.stored or one.rejected for one in receipts):
            self.last_receipt_s = now_s
        self._backoff.reset()
        await self._recorder.confirm(*receipts)
        for receipt in receipts:
            if receipt.spool == self._spool_id.hex():
                for sequence in self._window.answered(receipt.stored + receipt.rejected, now_s):
                    self._deferred.gone(sequence)
                for sequence in self._window.answered(receipt.deferred, now_s):
                    self._deferred.add(sequence, receipt.reason or "", now_s)

    async def _send(self, connection: Connection) -> bool:
        """Send the live batches and one page of the backlog; True if another page may follow."""
        if overdue := self._window.take_overdue(time.monotonic()):
            self._cursor = min(self._cursor, min(overdue) - 1)
        if self._recorder.placed != self._placed:
            self._placed, self._cursor = self._recorder.placed, 0
        live = self._recorder.live
        while live and self._window.room(live=True):
            await self._send_one(connection, *live.pop())
        self._deferred.retry(time.monotonic())
        while self._deferred.due and self._window.room():
            await self._send_one(connection, self._spool_id, self._deferred.due.pop(0))
        if not (room := self._window.room()):
            return False
        page = await self._recorder.outgoing(self._cursor, min(room, _PAGE_BATCHES))
        is_new_spool = page.spool_id != self._spool_id
        self._publish(connection, page)
        if is_new_spool:
            return True
        has_moved, self._cursor = page.searched_to > self._cursor, page.searched_to
        return has_moved

    async def _send_one(self, connection: Connection, spool_id: bytes, sequence: int) -> None:
        page = await self._recorder.outgoing(sequence - 1, 1)
        if page.spool_id == spool_id and sequence in page.messages:
            self._publish(connection, page)
        else:
            self._deferred.gone(sequence)

    def _publish(self, connection: Connection, page: Page) -> None:
        if page.spool_id != self._spool_id:
            self._spool_id, self._deferred = page.spool_id, Deferred()
            self._start_over()
        now_s = time.monotonic()
        for sequence, message in page.messages.items():
            if sequence not in self._window and sequence not in self._deferred:
                connection.send_batch(message)
                self._window.sent(sequence, now_s)
                self._unanswered_since_s = self._unanswered_since_s or now_s

    def _start_over(self) -> None:
        self._window, self._cursor = Window(), 0
