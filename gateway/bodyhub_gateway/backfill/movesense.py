"""The logbook of a Movesense Flash. A log comes only whole, and logs are erased only together."""

import asyncio
import struct
from collections.abc import AsyncIterator, Iterable
from contextlib import closing, suppress
from itertools import count, cycle
from typing import NamedTuple

from bodyhub_gateway.backfill.download import READ_BYTES, Download
from bodyhub_gateway.backfill.memory import (
    Host,
    Logged,
    Memory,
    NoMemoryError,
    Page,
    State,
    StuckError,
)
from bodyhub_gateway.backfill.sbem import NoDefinitionsError, SbemReader
from bodyhub_gateway.ble.link import STAY_CLOSE
from bodyhub_gateway.errors import FrameError, SensorError
from bodyhub_gateway.sensors import movesense
from bodyhub_gateway.sensors.driver import Driver, NoAnswerError
from bodyhub_gateway.sensors.movesense import ANSWER, LOG_REFS, SUCCESS, Command, Movesense
from bodyhub_shared.samples import SECOND_US

CAPACITY_BYTES = 128_000_000
SILENCE_S = 10.0
_MAX_FRUITLESS_PASSES = 3
_MAX_REFUSALS = 3  # at one place in a log, with restarts between, before the rest is given up
_STOP, _START = b"\x02", b"\x03"
_LOGGING = 3
_MORE, _NOT_NOW, _NOT_FOUND, _BUSY, _NO_SLOT, _FULL = 100, 403, 404, 409, 429, 507
_FAILED_OFFSET = 2**32 - 1
_ENTRY = struct.Struct("<IIQ")


class Log(NamedTuple):
    id: int
    modified_s: int = 0
    size_bytes: int | None = None  # None for one beyond the end of a listing

    @property
    def name(self) -> str:
        return "-".join(str(part or 0) for part in self)


def decode_entries(body: bytes) -> list[Log]:
    """A listing is cut to one notification, whatever its count says."""
    whole = min(body[0] if body else 0, (len(body) - 1) // _ENTRY.size)
    return [Log(*_ENTRY.unpack_from(body, 1 + index * _ENTRY.size)) for index in range(whole)]


def decode_piece(body: bytes) -> tuple[int, bytes]:
    """An offset and its bytes. An offset alone ends the log."""
    offset = int.from_bytes(body[:4], "little")
    if len(body) < 4 or CAPACITY_BYTES * 2 < offset < _FAILED_OFFSET:
        raise FrameError("A piece of a log is garbled")
    return offset, body[4:]


class _RefusedError(SensorError):
    def __init__(self, status: int) -> None:
        super().__init__(f"It refused to send a log (status {status})", "Take its battery out.")
        self.status = status


class _Pass:
    """One sending of a log, from its start."""

    def __init__(self, ref: int) -> None:
        self.ref = ref
        self.pieces: list[tuple[int, bytes]] = []
        self.size_bytes: int | None = None
        self.refusal: int | None = None
        self.news: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    def hear(self, data: bytes) -> None:
        if data[1] != self.ref:  # an earlier pass may repeat its end
            return
        if data[0] == ANSWER:
            status = int.from_bytes(data[2:4], "little")
            self.refusal = None if status in (_MORE, *SUCCESS) else status
        else:
            offset, piece = decode_piece(data[2:])
            if offset == _FAILED_OFFSET:
                self.refusal = abs(int.from_bytes(piece[:2], "little", signed=True))
            elif piece:
                self.pieces.append((offset, piece))
            else:
                self.size_bytes = offset
        if (self.is_over or 150 * len(self.pieces) >= READ_BYTES) and not self.news.done():
            self.news.set_result(None)

    @property
    def is_over(self) -> bool:
        return self.size_bytes is not None or self.refusal is not None


class MovesenseMemory(Memory):
    WRAP_US = movesense.WRAP_US
    ERASE_EVERY_US = 3600 * SECOND_US
    NEEDS_TRIAL = True

    def __init__(self, driver: Driver, host: Host) -> None:
        assert isinstance(driver, Movesense)
        self._driver = driver
        self._host = host
        self._refs = cycle(LOG_REFS)
        self._is_logging = False
        self._is_paused = False  # by us
        self._closed: list[Log] = []
        self._has_more = False  # than the listing had room for
        self._is_set_up = False  # on this link, and so for the present rate
        self._is_listed = False  # `_closed` was listed before this link's logging began

    async def state(self) -> State:
        if not self._driver.is_stock:
            raise NoMemoryError(
                "Its firmware cannot log", "Use a Flash with firmware 2.3 or later."
            )
        status, body = await self._driver.request(Command.GET, b"/Mem/DataLogger/State\0")
        if status == _NOT_FOUND:
            raise NoMemoryError("Its firmware has no logger", "Use a Movesense Flash.")
        _check(status, "say whether it logs")
        self._is_logging, used_share = body[:1] == bytes([_LOGGING]), None
        self._is_listed = False
        if not self._is_logging:
            await self._list()
            self._is_listed = bool(self._closed)
            used_share = sum(log.size_bytes or 0 for log in self._closed) / CAPACITY_BYTES
        per_chunk = min(self._driver.rate_hz // 13, 8)
        bytes_per_s = self._driver.rate_hz * (12 + 6 / per_chunk)
        return State(self._is_logging, CAPACITY_BYTES / bytes_per_s, used_share)

    async def record(self) -> bool:
        if not self._is_logging:
            await self._set_up()
            await self._resume()
        return self._is_logging

    async def close(self) -> bool:
        if self._is_listed:
            self._is_listed = False
            return False
        await self._pause()
        try:
            await self._list()
        finally:
            await self._resume()
        return True

    async def pages(self, notes: str) -> AsyncIterator[Page]:
        """The notes name the logs that are done with."""
        unlisted: Iterable[Log] = ()
        if self._has_more:  # ids may begin again after an erasure, so the date is part of a name
            last = max(self._closed)
            unlisted = (Log(number, last.modified_s) for number in count(last.id + 1))
        for logs in (self._closed, unlisted):
            for log in logs:
                if not self._host.wants_more():
                    break
                if log.name in notes.split():
                    continue
                try:
                    async for page in self._fetch(log, notes):
                        notes = page.notes
                        yield page
                except _RefusedError as error:
                    if error.status != _NOT_FOUND:
                        raise
                    if log.size_bytes is None:
                        break

    async def erase(self) -> bool:
        await self._pause()
        try:
            if is_whole := await self._host.is_whole():
                _check((await self._driver.request(Command.ERASE))[0], "erase its logs")
                self._is_listed = False
                if not self._is_set_up:
                    await self._set_up()
        finally:
            await self._resume()
        return is_whole

    async def restart(self) -> None:
        self._is_paused = False
        await self._driver.restart("its memory was busy")

    async def leave(self) -> None:
        self._driver.on_memory = None  # it sends a log to its end, whether or not that is read
        if self._is_paused:
            await self._resume()

    async def _set_up(self) -> None:
        if (now_us := self._host.utc_us()) is not None:  # which tells its boots' logs apart
            await self._driver.request(Command.SET_CLOCK, struct.pack("<Q", now_us))
        paths = f"/Meas/Acc/{self._driver.rate_hz}\0/Time/Detailed\0".encode()
        _check((await self._driver.request(Command.LOG_PATHS, paths))[0], "set its logger up")
        self._is_set_up = True

    async def _pause(self) -> None:
        if self._is_logging:
            self._is_paused = True
            _check((await self._driver.request(Command.LOG_STATE, _STOP))[0], "stop logging")
            self._is_logging = False

    async def _resume(self) -> None:
        status, _ = await self._driver.request(Command.LOG_STATE, _START)
        if status != _FULL:
            _check(status, "start logging")
        self._is_logging, self._is_paused = status != _FULL, False

    async def _list(self) -> None:
        status, body = await self._driver.request(Command.GET, b"/Mem/Logbook/entries\0")
        if status != _MORE:
            _check(status, "list its logs")
        self._closed = sorted(decode_entries(body))
        self._has_more = bool(self._closed) and (status == _MORE or len(self._closed) >= 4)

    async def _fetch(self, log: Log, notes: str) -> AsyncIterator[Page]:
        """What arrived is kept, since some firmware sends a log again only after a restart."""
        reader, name, unfinished = SbemReader(self._driver.rate_hz), log.name, self._host.unfinished
        if name not in unfinished:
            unfinished.clear()
            unfinished[name] = await asyncio.to_thread(Download, self._host.folder)
        download = unfinished[name]
        download.read_bytes = 0
        async for _ in self._receive(log, download):
            while download.read_bytes < download.whole_bytes:
                clock_us, acc_g = reader.push(await asyncio.to_thread(download.read))
                if len(clock_us):
                    yield Page([Logged(name, 0, clock_us, acc_g, reader.calendar_us)], notes)
        is_unreadable = reader.error is not None or download.refusals >= _MAX_REFUSALS
        with closing(unfinished.pop(name)):
            if isinstance(reader.error, NoDefinitionsError):
                await self._pause()
                self._is_paused = False  # for good
                raise NoMemoryError("It is not a Flash, and holds only minutes")
            if is_unreadable:
                address = self._driver.config.address.replace(":", "")
                path = self._host.folder / f"unreadable-{address}-{name}.sbem"
                await asyncio.to_thread(download.keep_as, path)
        # One that was not listed may be the open log, unless it ended before the last gap did.
        is_closed = log.size_bytes is not None or self._host.wants_more()
        done = f"{notes} {name}".strip() if is_closed else notes
        yield Page([], done, is_unreadable)

    async def _receive(self, log: Log, download: Download) -> AsyncIterator[None]:
        """Ask for the log until it has no hole, and yield whenever more of it is there."""
        size_bytes, fruitless = log.size_bytes, 0
        while fruitless < _MAX_FRUITLESS_PASSES:
            had_bytes, attempt = download.received_bytes, _Pass(next(self._refs))
            async for _ in self._listen(log, attempt, download):
                yield
            if attempt.refusal in (_BUSY, _NOT_NOW) and self._is_logging:
                await self._pause()  # this firmware does not read while it logs
                continue
            if attempt.refusal in (_BUSY, _NOT_NOW, _NO_SLOT):
                _check(attempt.refusal, "send a log")
            if download.received_bytes > had_bytes:
                download.refusals = 0
            elif attempt.refusal is not None:
                if attempt.refusal == _NOT_FOUND or not had_bytes:
                    raise _RefusedError(attempt.refusal)
                download.refusals += 1
                if download.refusals < _MAX_REFUSALS:
                    raise StuckError("It fails in the middle of a log", "Change its battery.")
                return
            size_bytes = size_bytes if attempt.size_bytes is None else attempt.size_bytes
            if size_bytes is not None and download.whole_bytes >= size_bytes:
                return
            fruitless = fruitless + 1 if download.received_bytes == had_bytes else 0
        raise NoAnswerError("Its log does not arrive whole", STAY_CLOSE)

    async def _listen(self, log: Log, attempt: _Pass, download: Download) -> AsyncIterator[None]:
        self._driver.on_memory = attempt.hear
        await self._driver.send(struct.pack("<BBI", Command.FETCH, attempt.ref, log.id))
        while True:
            if not attempt.is_over:
                with suppress(SensorError):  # what came before the link dropped is still of use
                    await self._driver.link.wait(SILENCE_S, attempt.news)
            pieces, attempt.pieces, is_over = attempt.pieces, [], attempt.is_over
            attempt.news = asyncio.get_running_loop().create_future()
            await asyncio.to_thread(download.add, pieces)
            yield
            await self._driver.link.wait(0)
            if is_over or not pieces:
                return


def _check(status: int, action: str) -> None:
    if status not in SUCCESS:
        kind = StuckError if status in (_BUSY, _NOT_NOW, _NO_SLOT) else SensorError
        raise kind(f"It refused to {action} (status {status})", "Take its battery out and in.")
