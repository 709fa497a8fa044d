"""The log of a MetaMotion. It comes oldest first, and confirming a page frees it for good."""

import asyncio
import struct
from collections import deque
from collections.abc import AsyncIterator
from itertools import groupby
from typing import NamedTuple, NoReturn

import numpy as np

from bodyhub_gateway.backfill.memory import (
    Host,
    Logged,
    Memory,
    NoMemoryError,
    Page,
    Reading,
    State,
)
from bodyhub_gateway.ble.link import STAY_CLOSE
from bodyhub_gateway.errors import FrameError, SensorError
from bodyhub_gateway.sensors.driver import Driver, NoAnswerError
from bodyhub_gateway.sensors.metamotion import ACC, LOG, RANGE, MetaMotion
from bodyhub_shared.samples import SECOND_US

SILENCE_S = 30.0  # an S waits for its last page to fill
_LAST_PAGE_S = 0.1
TICK_US = 48 * SECOND_US / 32768
_ENABLE, _LOGGER, _TIME, _LENGTH, _READOUT, _ENTRIES, _PROGRESS = 1, 2, 4, 5, 6, 7, 8
_DROP, _REMOVE_LOGGERS, _OVERWRITE, _PAGE_END, _CONFIRM, _FLUSH = 9, 10, 11, 13, 14, 16
_READ = 0x80
_LOGGERS = (bytes([ACC, 0x04, 0xFF, 0x60]), bytes([ACC, 0x04, 0xFF, 0x24]))  # x with y, and z
_ENTRY = struct.Struct("<BI4s")
_PAGE_ENTRIES = 512
_MAX_WAITING = 64 * _PAGE_ENTRIES
_MAX_LEFT_OVER = 8
_SHORT_INTERVAL = bytes.fromhex("1109 0600 0600 0000 5802")  # 7.5 ms, with a timeout of 6 s
_USUAL_INTERVAL = bytes.fromhex("1109 1800 2800 0000 5802")  # 30 to 50 ms


class Half(NamedTuple):
    """An entry: x and y of a sample, or its z."""

    reset: int
    logger: int
    tick: int
    data: bytes


def decode_entries(body: bytes) -> list[Half]:
    if not body or len(body) % _ENTRY.size:
        raise FrameError("A readout ends within an entry")
    return [Half(ids >> 5, ids & 31, tick, data) for ids, tick, data in _ENTRY.iter_unpack(body)]


def encode_entries(halves: list[Half]) -> bytes:
    return b"".join(_ENTRY.pack(h.reset << 5 | h.logger, h.tick, h.data) for h in halves)


def pair(halves: list[Half], loggers: tuple[int, int]) -> tuple[list[Logged], list[Half]]:
    """The samples, and the halves whose partner may be on the next page.

    Partners' ticks differ by one at most. A page that comes again starts with a half whose partner
    has been used, and follows the half that was left over from itself, so order alone will not do.
    """
    waiting: dict[int, deque[Half]] = {logger: deque() for logger in loggers}
    samples: list[tuple[Half, Half]] = []
    for half in halves:
        if half.logger not in waiting:
            continue
        is_z = half.logger == loggers[1]
        others = waiting[loggers[not is_z]]
        partner = next((other for other in others if _are_partners(half, other)), None)
        if partner is None:
            waiting[half.logger].append(half)
            if len(waiting[half.logger]) > _MAX_LEFT_OVER:
                waiting[half.logger].popleft()
            continue
        while others.popleft() is not partner:
            pass
        waiting[half.logger].clear()
        samples.append((partner, half) if is_z else (half, partner))
    parts = [_logged(reset, list(own)) for reset, own in groupby(samples, lambda s: s[0].reset)]
    return parts, [half for own in waiting.values() for half in own]


def _are_partners(one: Half, other: Half) -> bool:
    return one.reset == other.reset and (one.tick - other.tick + 1) % 2**32 <= 2


def _logged(reset: int, samples: list[tuple[Half, Half]]) -> Logged:
    counts = np.frombuffer(b"".join(xy.data + z.data[:2] for xy, z in samples), "<i2")
    clock_us = (np.array([xy.tick for xy, _ in samples]) * TICK_US).astype(np.int64)
    return Logged(
        str(reset), reset, clock_us, counts.reshape(-1, 3) * np.float32(RANGE[ACC] / 2**15)
    )


class MetaMotionMemory(Memory):
    WRAP_US = round(2**32 * TICK_US)
    ERASE_EVERY_US = 300 * SECOND_US
    HELD_BACK_US = 12 * SECOND_US  # an S's unfinished page, at 25 Hz

    def __init__(self, driver: Driver, host: Host) -> None:
        assert isinstance(driver, MetaMotion)
        self._driver = driver
        self._host = host
        self._loggers: tuple[int, int] | None = None
        self._capacity = self._length = 0  # in entries
        self._holds_back = self._is_paused = False
        self._messages: deque[bytes] = deque()
        self._news: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    async def state(self) -> State:
        info = await self._read(0)
        if len(info) < 7 or not (capacity := int.from_bytes(info[3:7], "little")):
            raise NoMemoryError("It has no memory for a log", "Use a MetaMotion S.")
        self._capacity, self._length = capacity, await self._read_length()
        self._holds_back = info[1] >= 3
        found = [await self._read(_LOGGER, bytes([number])) for number in range(min(info[2], 32))]
        self._loggers = None
        if sorted(filter(None, found)) == sorted(_LOGGERS):
            self._loggers = found.index(_LOGGERS[0]), found.index(_LOGGERS[1])
        elif self._length and any(logger not in _LOGGERS for logger in filter(None, found)):
            raise SensorError(
                "It holds another program's log, so it does not log for the gateway",
                "Download or erase that with MetaBase.",
            )
        capacity_s = capacity / 2 / self._driver.rate_hz
        return State(self._loggers is not None, capacity_s, self._length / capacity)

    async def record(self) -> bool:
        if self._loggers is None:  # a reset forgets them; added anew, they get the same ids
            await self._send(_REMOVE_LOGGERS)
            ids = [await self._driver.ask(bytes([LOG, _LOGGER]) + one, LOG) for one in _LOGGERS]
            if any(len(answer) != 3 for answer in ids):
                raise SensorError("It refused to set its loggers up", "Reset it with MetaBase.")
            self._loggers = ids[0][2], ids[1][2]
        await self._send(_OVERWRITE, b"\0")  # when it is full it stops, and so erases nothing
        if self._is_full:
            await self._pause()
        await self._resume()
        return not self._is_full

    async def read_clock(self) -> Reading:
        if len(answer := await self._read(_TIME)) < 5:
            raise FrameError("Its time is garbled")
        return Reading(answer[4] & 7, int(int.from_bytes(answer[:4], "little") * TICK_US))

    async def close(self) -> bool:
        self._length = await self._read_length()
        return True

    async def pages(self, notes: str) -> AsyncIterator[Page]:
        """The notes are the halves that were left over."""
        if not self._length or self._loggers is None:  # it would never answer
            return
        if self._driver.on_memory:  # it still waits for the page of an earlier readout
            await self._start_again(SensorError("Its link was ended, to read its log again"))
        loggers, halves = self._loggers, decode_entries(bytes.fromhex(notes)) if notes else []
        self._messages.clear()
        self._driver.on_memory = self._hear
        await self._driver.send(_SHORT_INTERVAL)
        for register in (_ENTRIES, _PROGRESS, _PAGE_END):
            await self._send(register, b"\1")
        await self._send(_READOUT, struct.pack("<II", self._length, 0))
        await self._wait(SILENCE_S)
        if not self._messages:  # this firmware does not read while it logs
            await self._pause()
            await self._send(_READOUT, struct.pack("<II", await self._read_length(), 0))
        is_last = False
        while not is_last:
            message = await self._next()
            if message[1] == _ENTRIES:
                halves += decode_entries(message[2:])
            is_last = message[1:] == bytes([_PROGRESS, 0, 0, 0, 0])
            if is_last or message[1] == _PAGE_END or len(halves) >= _MAX_WAITING:
                parts, halves = pair(halves, loggers)
                yield Page(parts, encode_entries(halves).hex())
            if message[1] == _PAGE_END:
                await self._host.give_way()
                await self._send(_CONFIRM)
                if self._is_full and not self._is_paused:
                    await self._resume()
        await self._wait(_LAST_PAGE_S)  # the last page may end after the readout does
        if any(message[1] == _PAGE_END for message in self._messages):
            await self._send(_CONFIRM)
        self._driver.on_memory = None
        await self.leave()
        await self._driver.send(_USUAL_INTERVAL)

    async def erase(self) -> bool:
        """It logs on meanwhile: paused, it would miss a whole outing if the link dropped now."""
        if is_whole := await self._host.is_whole():
            await self._send(_DROP, b"\xff" * 4)
            self._length = 0
        return is_whole

    async def restart(self) -> None:
        """It keeps nothing back, and a reset would end its logging."""

    async def leave(self) -> None:
        if self._is_paused:
            await self._resume()

    @property
    def _is_full(self) -> bool:
        return self._length >= self._capacity - _PAGE_ENTRIES

    async def _pause(self) -> None:
        self._is_paused = True
        await self._send(_ENABLE, b"\0")
        if self._holds_back:
            await self._send(_FLUSH, b"\1")

    async def _resume(self) -> None:
        await self._send(_ENABLE, b"\1")
        self._is_paused = False

    def _hear(self, message: bytes) -> None:
        self._messages.append(message)
        if (
            message[1] != _ENTRIES or len(self._messages) > _PAGE_ENTRIES
        ) and not self._news.done():
            self._news.set_result(None)

    async def _wait(self, timeout_s: float) -> None:
        if not self._messages:
            self._news = asyncio.get_running_loop().create_future()
            await self._driver.link.wait(timeout_s, self._news)

    async def _next(self) -> bytes:
        await self._wait(SILENCE_S)
        if not self._messages:
            await self._start_again(
                NoAnswerError("It stopped in the middle of its log", STAY_CLOSE)
            )
        return self._messages.popleft()

    async def _start_again(self, reason: SensorError) -> NoReturn:
        """Only a new link is sure to bring the unconfirmed page again."""
        await self.leave()
        self._driver.link.fail(reason)
        raise reason

    async def _read_length(self) -> int:
        if len(answer := await self._read(_LENGTH)) < 4:
            raise FrameError("The length of its log is garbled")
        return int.from_bytes(answer[:4], "little")

    async def _read(self, register: int, index: bytes = b"") -> bytes:
        key = bytes([LOG, _READ | register])
        return (await self._driver.ask(key + index, key))[2:]

    async def _send(self, register: int, data: bytes = b"") -> None:
        await self._driver.send(bytes([LOG, register]) + data)
