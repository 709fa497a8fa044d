"""What a check needs of a sensor's memory beyond the gateway's own use of it."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

from bodyhub_gateway.backfill.fetcher import Backfill
from bodyhub_gateway.backfill.memory import Host, Memory, Page
from bodyhub_gateway.backfill.movesense import decode_entries
from bodyhub_gateway.clock import HostClock
from bodyhub_gateway.errors import SensorError
from bodyhub_gateway.sensors import Entry
from bodyhub_gateway.sensors.driver import Driver
from bodyhub_gateway.sensors.metamotion import LOG
from bodyhub_gateway.sensors.movesense import LOG_REFS, SUCCESS, Command, Movesense
from bodyhub_shared.samples import Samples


class Logs(ABC):
    """The gateway never ends the logging, nor erases what it has not fetched."""

    DETAILS: ClassVar[tuple[str, ...]]  # the verdicts that only this make gets

    @staticmethod
    @abstractmethod
    def carries_log(notification: bytes) -> bool: ...

    @staticmethod
    @abstractmethod
    async def is_empty(driver: Driver) -> bool: ...

    @staticmethod
    @abstractmethod
    async def clear(driver: Driver) -> None:
        """Tell it to stop logging, and to erase all. It may need a second try, on a new link."""

    @staticmethod
    @abstractmethod
    def pauses(command: bytes) -> bool: ...


class MovesenseLogs(Logs):
    DETAILS = ("no reboot",)

    @staticmethod
    def carries_log(notification: bytes) -> bool:
        return len(notification) > 1 and notification[1] in LOG_REFS

    @staticmethod
    async def is_empty(driver: Driver) -> bool:
        assert isinstance(driver, Movesense)
        status, body = await driver.request(Command.GET, b"/Mem/Logbook/entries\0")
        return status in SUCCESS and not any(body[:1]) and not decode_entries(body)

    @staticmethod
    async def clear(driver: Driver) -> None:
        assert isinstance(driver, Movesense)
        await driver.request(Command.LOG_STATE, b"\2")
        if (await driver.request(Command.ERASE))[0] == 409:  # as after a download, up to 2.3.1
            await driver.restart("its memory was busy")

    @staticmethod
    def pauses(command: bytes) -> bool:
        return command[0] == Command.LOG_STATE and command[2:] == b"\2"

    @staticmethod
    def reboots(command: bytes) -> bool:
        return command[0] == Command.SYSTEM_MODE


class MetaMotionLogs(Logs):
    DETAILS = ("capacity", "page again")
    KNOWN_ENTRIES = (1_048_576, 66_800_000)  # of an R and an S

    @staticmethod
    def carries_log(notification: bytes) -> bool:
        return notification[:2] == bytes([LOG, 0x07])

    @staticmethod
    async def is_empty(driver: Driver) -> bool:
        length = bytes([LOG, 0x85])
        return (await driver.ask(length, length))[2:6] == bytes(4)

    @staticmethod
    async def clear(driver: Driver) -> None:
        info = bytes([LOG, 0x80])
        is_an_s = (await driver.ask(info, info))[3:4] >= b"\3"
        # Logging off; write out an S's unfinished page; drop the entries; remove the loggers.
        for command in ("0100", *["1001"] * is_an_s, "09ffffffff", "0a"):
            await driver.send(bytes([LOG]) + bytes.fromhex(command))

    @staticmethod
    def pauses(command: bytes) -> bool:
        return command == bytes([LOG, 0x01, 0])


LOGS: dict[str, type[Logs]] = {"movesense": MovesenseLogs, "metamotion": MetaMotionLogs}


@dataclass
class Scratch:
    """Stands in for the spool, and for the host of a memory that is only asked or started."""

    folder: Path
    clock: HostClock
    entries: list[Entry] = field(default_factory=list)

    def add(self, entry: Entry, bookmark: str | None = None) -> None:
        self.entries.append(entry)

    def mark(self, name: str, bookmark: str) -> None: ...

    async def commit(self) -> bool:
        return True

    async def bookmark(self, name: str) -> str | None:
        return None

    async def boot_offset_us(self, boot: str) -> int | None:
        return None

    async def has_room(self, size_bytes: int) -> bool:
        return True

    async def room(self) -> None: ...

    def utc_us(self) -> int | None:
        return self.clock.utc_us()

    def wants_more(self) -> bool:
        return False

    async def is_whole(self) -> bool:
        return False

    async def give_way(self) -> None: ...


@dataclass
class Transfer:
    start_us: int
    end_us: int  # when its last samples had come
    samples: int = 0


class Watch:
    """Sees each page on its way to the backfill, which would keep only what the stream missed."""

    def __init__(self, backfill: Backfill) -> None:
        self.transfers: list[Transfer] = []
        self.dated: list[Samples] = []
        self.cuts_next_page = False  # by ending the link, as a power cut would before its commit
        self.came_again: bool | None = None  # that page; None until one has been cut
        self._cut_clock_us: int | None = None
        self._backfill, self._make = backfill, backfill.make
        backfill.make = self._open  # type: ignore[assignment]

    def _open(self, driver: Driver, host: Host) -> Memory:
        memory = self._make(driver, host)
        pages = memory.pages
        memory.pages = lambda notes: self._pass_on(driver, pages, notes)  # type: ignore[method-assign]
        return memory

    async def _pass_on(
        self, driver: Driver, pages: Callable[[str], AsyncIterator[Page]], notes: str
    ) -> AsyncIterator[Page]:
        clock, ledger = self._backfill.clock, self._backfill.journal.ledger
        transfer = Transfer(clock.boot_us(), clock.boot_us())
        self.transfers.append(transfer)
        async for page in pages(notes):
            if self.cuts_next_page and page.parts:
                self.cuts_next_page = self.came_again = False
                self._cut_clock_us = int(page.parts[-1].clock_us[-1])
                driver.link.fail(SensorError("The check ended the link"))
                await driver.link.wait(0)
            for part in page.parts:
                if self._cut_clock_us is not None and self._cut_clock_us in part.clock_us:
                    self.came_again = True
                transfer.samples += len(part.clock_us)
                transfer.end_us = clock.boot_us()
                likely_us, now_us = [ledger.last_fetched_us, *ledger.starts_us], clock.utc_us() or 0
                time_us = ledger.clock.date(part.reset, part.clock_us, likely_us, now_us)
                if time_us is not None:
                    self.dated.append(Samples(time_us, part.acc_g))
            yield page
