"""Keeps recording when the spool's file is damaged or its disk is full."""

import fcntl
import logging
import shutil
import sqlite3
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import BinaryIO, TypeVar

from bodyhub_gateway.sensors import Entry
from bodyhub_gateway.spool.database import Depth, SpoolDatabase
from bodyhub_gateway.spool.salvage import salvage
from bodyhub_shared.errors import BodyhubError

FILE_NAME = "spool.sqlite"
# The spool stops growing when the disk has less than this, so that the system keeps working.
RESERVE_BYTES = 64_000_000
MEMORY_LIMIT_BYTES = 8_000_000
DISK_RETRY_S = 10.0
_MOVED_AT_ONCE = 256
_DONE = "done"
_DISK_CODES = {
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_READONLY,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_PERM,
    sqlite3.SQLITE_BUSY,
    sqlite3.SQLITE_NOMEM,
}
_FAILURES = (sqlite3.Error, OSError, UnicodeError)

_Result = TypeVar("_Result")
log = logging.getLogger(__name__)


class SpoolKeeper:
    """The spool in a folder, or a stand-in in memory for as long as the disk cannot be written."""

    def __init__(self, folder: Path, limit_bytes: int) -> None:
        self.folder = folder
        self._limit_bytes = limit_bytes
        self._lock: BinaryIO | None = None
        self._disk_error: str | None = None
        self._retry_at = 0.0
        self._on_disk = Depth()
        self._bookmarks: dict[str, str] = {}
        self._boots: dict[str, int] = {}
        try:
            self._spool = self._open_disk()
        except PermissionError as error:
            raise BodyhubError(
                f"The gateway may not write to {error.filename}",
                "Run it as the folder's owner, or change `data_dir`.",
            ) from None
        except (NotADirectoryError, FileExistsError):
            raise BodyhubError(f"{folder} is not a folder", "Change `data_dir`.") from None
        except _FAILURES as error:
            self._use_memory(error)
        self._bookmarks = self.use(SpoolDatabase.bookmarks)
        self.depth()

    def use(self, action: Callable[[SpoolDatabase], _Result]) -> _Result:
        """Do something with the spool. If the spool fails, do it with the one that takes over."""
        for last_attempt in (False, True):
            try:
                return action(self._spool)
            except _FAILURES as error:
                self._take_over(error, try_disk=not last_attempt)
        return action(self._spool)

    def append(
        self, entries: Sequence[Entry], bookmarks: Mapping[str, str]
    ) -> tuple[bytes, list[int]]:
        """Store entries; return their spool's id and their numbers."""
        self._bookmarks |= bookmarks
        return self.use(lambda spool: (spool.id, spool.append(entries, bookmarks, self._room())))

    def place(self, boot: str, offset_us: int) -> None:
        self._boots[boot] = offset_us
        self.use(lambda spool: spool.place(boot, offset_us))

    def bookmark(self, name: str) -> str | None:
        return self._bookmarks.get(name)

    def is_on_disk(self) -> bool:
        return self._disk_error is None

    def has_room(self, size_bytes: int) -> bool:
        """For data that can wait elsewhere, and so must never push other data out."""
        used_bytes, file_bytes = self.depth().size_bytes, self.use(SpoolDatabase.file_bytes)
        room_bytes = self._limit_bytes
        if (free_bytes := self.free_bytes()) is not None:
            room_bytes = min(room_bytes, file_bytes + free_bytes - RESERVE_BYTES)
        return self.is_on_disk() and used_bytes + size_bytes <= room_bytes / 2

    def depth(self) -> Depth:
        depth = self.use(SpoolDatabase.depth)
        if self._disk_error is None:
            self._on_disk = depth
            return depth
        return replace(
            self._on_disk if self._on_disk.batches else depth,
            batches=depth.batches + self._on_disk.batches,
            size_bytes=depth.size_bytes + self._on_disk.size_bytes,
            dropped=depth.dropped + self._on_disk.dropped,
            rejected=depth.rejected + self._on_disk.rejected,
        )

    def free_bytes(self) -> int | None:
        try:
            return shutil.disk_usage(self.folder).free
        except OSError:
            return None

    def problems(self) -> list[str]:
        found = []
        if self._disk_error is not None:
            found.append(
                f"The disk cannot be written ({self._disk_error}), so new data is kept in memory, "
                "where a power cut would lose it. Free some space or replace the SD card."
            )
        elif self._disk_is_low():
            found.append(
                "The disk is nearly full, so the spool cannot grow and drops its oldest data "
                "when it needs room. Free some space."
            )
        if damaged := self._damaged_files():
            found.append(
                f"The spool was damaged and is kept as {damaged[-1].name}. What can be read of it "
                "is sent, and recording goes on. Check the SD card; delete the file once the "
                "backlog is gone."
            )
        return found

    def mend(self) -> bool:
        """Take one step towards having all data in a sound spool on disk; True if more remain."""
        if self._disk_error is not None:
            if time.monotonic() < self._retry_at:
                return False
            self._return_to_disk()
            return self._disk_error is None
        for path in self._damaged_files():
            try:  # the time tells this file from a deleted one that had the same name
                name = f"salvage:{path.name}:{path.stat().st_mtime_ns}"
            except OSError:
                continue
            if (position := self._bookmarks.get(name, "0")) != _DONE:
                found = salvage(path, int(position) if position.isdecimal() else 0, _MOVED_AT_ONCE)
                position = str(found[-1][0]) if found else _DONE
                self.append([entry for _, entry in found], {name: position})
                return True
        return False

    def close(self) -> None:
        if self._disk_error is not None:
            self._return_to_disk()
        with suppress(*_FAILURES):
            self._spool.commit()
        self._spool.close()
        if self._lock:
            self._lock.close()

    def _room(self) -> int:
        if self._disk_error is not None:
            return min(self._limit_bytes, MEMORY_LIMIT_BYTES)
        return self._room_on_disk(self._spool)

    def _room_on_disk(self, spool: SpoolDatabase) -> int:
        if self._disk_is_low():
            return min(self._limit_bytes, max(spool.file_bytes(), MEMORY_LIMIT_BYTES))
        return self._limit_bytes

    def _disk_is_low(self) -> bool:
        free_bytes = self.free_bytes()
        return free_bytes is not None and free_bytes < RESERVE_BYTES

    def _open_disk(self) -> SpoolDatabase:
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._lock = self._lock or _lock(self.folder)
        try:
            return SpoolDatabase(self.folder / FILE_NAME)
        except _FAILURES as error:
            if _is_disk_fault(error):
                raise
            return self._replace_damaged(error)

    def _take_over(self, error: Exception, *, try_disk: bool) -> None:
        if self._disk_error is None:
            self._leave_disk(self._spool)
        if try_disk and self._disk_error is None and not _is_disk_fault(error):
            try:
                self._spool = self._replace_damaged(error)
                return
            except _FAILURES as second_error:
                error = second_error
        self._use_memory(error)

    def _leave_disk(self, spool: SpoolDatabase) -> None:
        with suppress(*_FAILURES):
            self._on_disk = spool.depth()
        spool.close()

    def _replace_damaged(self, error: Exception) -> SpoolDatabase:
        names = (self.folder / f"damaged-{number:03}.sqlite" for number in count(1))
        kept = next(name for name in names if not name.exists())
        for suffix in ("-wal", ""):
            with suppress(FileNotFoundError):
                (self.folder / f"{FILE_NAME}{suffix}").rename(f"{kept}{suffix}")
        log.error("The spool is damaged (%s). It is kept as %s; starting a new one.", error, kept)
        spool = SpoolDatabase(self.folder / FILE_NAME)
        self._hand_over(spool, self._on_disk)
        return spool

    def _use_memory(self, error: Exception) -> None:
        log.error("The spool cannot be written (%s). Keeping new data in memory.", error)
        self._disk_error = getattr(error, "strerror", None) or str(error)[:80]
        self._retry_at = time.monotonic() + DISK_RETRY_S
        self._spool = SpoolDatabase(None)
        self._hand_over(self._spool, Depth())

    def _hand_over(self, spool: SpoolDatabase, losses: Depth) -> None:
        for boot, offset_us in self._boots.items():
            spool.place(boot, offset_us)
        spool.count_losses(losses.dropped, losses.rejected)
        spool.append([], self._bookmarks, self._limit_bytes)

    def _return_to_disk(self) -> None:
        self._retry_at = time.monotonic() + DISK_RETRY_S
        try:
            disk = self._open_disk()
        except _FAILURES:
            return
        try:
            while found := self._spool.entries(0, _MOVED_AT_ONCE):
                disk.append([entry for _, entry in found], {}, self._room_on_disk(disk))
                self._spool.forget(found[-1][0])
            self._bookmarks = disk.bookmarks() | self._bookmarks
            self._hand_over(disk, self._spool.depth())
        except _FAILURES as error:
            self._leave_disk(disk)
            if not _is_disk_fault(error):
                with suppress(*_FAILURES):
                    self._replace_damaged(error).close()
            return
        self._spool.close()
        self._spool, self._disk_error = disk, None
        log.info("The spool is on disk again.")

    def _damaged_files(self) -> list[Path]:
        return sorted(self.folder.glob("damaged-*.sqlite"))


def _is_disk_fault(error: Exception) -> bool:
    """Whether the disk is at fault. Any other failure means that the file's content is."""
    return isinstance(error, OSError) or getattr(error, "sqlite_errorcode", 0) & 0xFF in _DISK_CODES


def _lock(folder: Path) -> BinaryIO:
    file = (folder / "lock").open("ab")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise BodyhubError(
            f"Another gateway is using {folder}", "Stop it, or give this one its own `data_dir`."
        ) from None
    return file
