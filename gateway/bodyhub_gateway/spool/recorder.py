"""Writes to the spool in groups, on a thread of its own, so that a slow card delays no sensor."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

from bodyhub_gateway.clock import HostClock
from bodyhub_gateway.sensors import Entry
from bodyhub_gateway.spool.database import Page, SpoolDatabase
from bodyhub_gateway.spool.keeper import DISK_RETRY_S, SpoolKeeper
from bodyhub_shared.messages import Receipt
from bodyhub_shared.samples import SECOND_US

# Sensors finish their 10 s slots at nearly the same moment, so a short wait makes one write of all.
GROUP_WAIT_S = 2.0
GROUP_BATCHES = 256
LIVE_AGE_US = 60 * SECOND_US
MAX_LIVE_BATCHES = 32

_Result = TypeVar("_Result")


class Recorder:
    """The spool as the event loop sees it: the sensors' sink and the uplink's source."""

    def __init__(self, keeper: SpoolKeeper, clock: HostClock) -> None:
        # Set when there may be something new to send.
        self.changed = asyncio.Event()
        # The spool id and number of the newest batches, which go ahead of the backlog.
        self.live: deque[tuple[bytes, int]] = deque(maxlen=MAX_LIVE_BATCHES)
        # Whether batches that were taken before the time was known can now be sent.
        self.placed = False
        self.folder = keeper.folder
        self._keeper = keeper
        self._clock = clock
        self._thread = ThreadPoolExecutor(1, "spool")
        self._entries: list[Entry] = []
        self._bookmarks: dict[str, str] = {}
        self._added = asyncio.Event()
        self._mending = True

    def add(self, entry: Entry, bookmark: str | None = None) -> None:
        self._entries.append(entry)
        if bookmark is not None:
            self.mark(entry.sensor_id, bookmark)
        self._added.set()

    def mark(self, name: str, bookmark: str) -> None:
        self._bookmarks[name] = bookmark
        self._added.set()

    async def commit(self) -> bool:
        await self.flush()
        return await self.call(SpoolKeeper.is_on_disk)

    async def bookmark(self, name: str) -> str | None:
        return await self.call(lambda keeper: keeper.bookmark(name))

    async def boot_offset_us(self, boot: str) -> int | None:
        return await self._use(lambda spool: spool.boot_offset_us(boot))

    async def has_room(self, size_bytes: int) -> bool:
        return await self.call(lambda keeper: keeper.has_room(size_bytes))

    async def room(self) -> None:
        await (self.flush() if len(self._entries) >= GROUP_BATCHES else asyncio.sleep(0))

    async def run(self) -> None:
        """Write what sensors add, and mend the spool between writes."""
        while True:
            self._added.clear()
            await self.flush()
            self._mending = await self._mend(GROUP_WAIT_S)
            with suppress(TimeoutError):
                async with asyncio.timeout(0 if self._mending else DISK_RETRY_S):
                    await self._added.wait()
                await asyncio.sleep(0 if self._mending else GROUP_WAIT_S)

    async def flush(self) -> None:
        """Return once everything added so far is stored."""
        entries, bookmarks = self._entries, self._bookmarks
        self._entries, self._bookmarks = [], {}
        spool_id, numbers = await self.call(lambda keeper: keeper.append(entries, bookmarks))
        if (now_us := self._clock.utc_us()) is not None:
            self.live.extend(
                (spool_id, number)
                for number, entry in zip(numbers, entries, strict=True)
                if now_us - entry.content.last_us < LIVE_AGE_US
            )
        self.changed.set()

    async def follow_clock(self) -> None:
        """Keep the clock up to date, and the time of this boot in the spool."""
        clock = self._clock
        clock.update()
        if clock.offset_us is None:  # an earlier run in this boot may have known it
            clock.offset_us = await self.boot_offset_us(clock.boot)
        if not self.placed and (offset_us := clock.offset_us) is not None:
            await self.call(lambda keeper: keeper.place(clock.boot, offset_us))
            self.placed = True
            self.changed.set()

    async def outgoing(self, after: int, count: int) -> Page:
        return await self._use(lambda spool: spool.outgoing(after, count, self._clock.boot))

    async def confirm(self, *receipts: Receipt) -> None:
        await self._use(lambda spool: spool.confirm(*receipts))

    async def is_empty(self) -> bool:
        return not self._mending and not (await self.call(SpoolKeeper.depth)).batches

    async def call(self, action: Callable[[SpoolKeeper], _Result]) -> _Result:
        """Run `action` on the spool's thread. It runs even if the caller is cancelled."""
        loop = asyncio.get_running_loop()
        return await asyncio.shield(loop.run_in_executor(self._thread, action, self._keeper))

    async def close(self) -> None:
        await self.flush()
        await self.call(SpoolKeeper.close)
        self._thread.shutdown()

    async def _use(self, action: Callable[[SpoolDatabase], _Result]) -> _Result:
        return await self.call(lambda keeper: keeper.use(action))

    async def _mend(self, for_s: float) -> bool:
        """Mend for a while; True if there is more to do."""
        deadline = time.monotonic() + for_s
        while await self.call(SpoolKeeper.mend):
            self.changed.set()
            if time.monotonic() > deadline:
                return True
        return False
