"""The folder, one for each logger, in which the dock leaves what it has read for the gateway.

Each file has one writer, and appears whole or not at all. The dock writes the ledger and copies of
blocks. The gateway writes its progress, once the spool has committed, and deletes the copies.
"""

import os
from pathlib import Path
from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta, Struct

from bodyhub_gateway.clock import HostClock
from bodyhub_gateway.dock.cwa import HEADER_BYTES
from bodyhub_gateway.dock.dating import Fix, Plan
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.messages import Loss, LossCause
from bodyhub_shared.versions import stated_version

VERSION = 1
FOLDER_NAME = "dock"


class Moment(Struct, frozen=True):
    boot: str
    boot_us: int
    utc_us: int | None  # None without NTP, and then the gateway works it out


class Docking(Struct, kw_only=True):
    """A reading of the logger's clock. It measured the blocks before `offset` earlier than that."""

    at: Moment
    clock_us: int | None  # None if it held no date, or was about to be set
    offset: int
    stopped_by: LossCause = LossCause.DOCKED  # should its data end well before this
    stay_us: int = 0  # for how long it was then seen to be plugged in


class Recording(Struct, kw_only=True):
    """One file of the logger, from `start` on."""

    id: str
    session: int
    rate: str | None  # as this gateway set it. None if another did, perhaps for another wearer
    sensor_id: str
    axes: str
    first_block: str | None = None  # a digest, which tells two files of one session apart
    start: int = HEADER_BYTES
    dockings: list[Docking] = []


class Ledger(Struct, kw_only=True):
    version: int = VERSION
    recordings: list[Recording] = []
    arming: Recording | None = None  # the next, if the logger may have been erased for it
    seen: Moment | None = None
    is_configured: bool = True
    is_plugged_in: bool = False
    is_armed: bool = False
    capacity_bytes: int = 0
    battery_percent: Annotated[int, Meta(ge=0, le=100)] | None = None
    model: str | None = None
    firmware: str | None = None
    problem: str | None = None


class Progress(Struct, kw_only=True):
    """How far the spool has come. It is the bookmark that is stored with the batches."""

    version: int = VERSION
    step: int = 0  # tells the later of two
    recording: str = ""
    offset: int = 0
    dockings: int = 0  # how many of the recording's are behind it
    docked_us: int | None = None  # when the last of those was
    fix: Fix | None = None  # of the clock then
    drift: float = 0.0
    plan: Plan | None = None  # for the blocks up to the next docking
    stopped_by: LossCause | None = None  # what the blocks so far say of a gap that may follow
    complete_us: int | None = None
    losses: list[Loss] = []


_Stored = TypeVar("_Stored", Ledger, Progress)


def parse(text: bytes | str, kind: type[_Stored], source: object) -> _Stored:
    """What is garbled counts as empty. The logger still has all that the spool has not."""
    try:
        if (version := stated_version(text)) > VERSION:
            raise BodyhubError(
                f"{source} is in version {version}, and this release reads {VERSION}",
                "Upgrade the gateway again.",
            )
        return msgspec.json.decode(text, type=kind)
    except (msgspec.DecodeError, RecursionError, UnicodeError):
        return kind()


def now(clock: HostClock, boot_us: int | None = None) -> Moment:
    clock.update()
    boot_us = clock.boot_us() if boot_us is None else boot_us
    return Moment(
        clock.boot, boot_us, None if clock.offset_us is None else boot_us + clock.offset_us
    )


def seen_within(ledger: Ledger, clock: HostClock, span_us: int) -> bool:
    seen = ledger.seen
    return seen is not None and seen.boot == clock.boot and clock.boot_us() - seen.boot_us < span_us


class Handover:
    def __init__(self, data_dir: Path, serial: int) -> None:
        self.serial = serial
        self.folder = data_dir / FOLDER_NAME / str(serial)

    @classmethod
    def all_in(cls, data_dir: Path) -> list["Handover"]:
        names = sorted(path.name for path in data_dir.glob(f"{FOLDER_NAME}/*"))
        return [cls(data_dir, int(name)) for name in names if name.isdecimal()]

    def create(self) -> None:
        for folder in (self.folder.parents[1], self.folder.parent, self.folder):
            if not folder.is_dir():
                folder.mkdir(0o700, parents=True, exist_ok=True)
                _sync(folder.parent)

    def load(self, kind: type[_Stored]) -> _Stored:
        path = self.folder / f"{kind.__name__.lower()}.json"
        try:
            return parse(path.read_bytes(), kind, path)
        except FileNotFoundError:
            return kind()

    def store(self, value: Ledger | Progress) -> None:
        name = type(value).__name__.lower()
        self._write(f"{name}.json", f"{name}.new", msgspec.json.encode(value))

    def add_copy(self, recording: Recording, offset: int, blocks: bytes) -> None:
        self._write(f"{recording.id}-{offset}.blocks", "blocks.new", blocks)

    def copied_to(self, recording: Recording, offset: int) -> int:
        """Up to where the copies follow on from `offset` without a hole."""
        for _, start, end in self._copies(recording.id):
            if start <= offset:
                offset = max(offset, end)
        return offset

    def read(self, recording: Recording, start: int, end: int) -> bytes:
        """Where there is no copy, this gives zeros, which are no block."""
        data = bytearray(end - start)
        for path, first, last in self._copies(recording.id):
            if (low := max(start, first)) < (high := min(end, last)):
                with path.open("rb") as file:
                    file.seek(low - first)
                    file.readinto(memoryview(data)[low - start : high - start])
        return bytes(data)

    def forget(self, recording_id: str, before: float) -> None:
        for path, _, end in self._copies(recording_id):
            if end <= before:
                path.unlink(missing_ok=True)

    def _copies(self, recording_id: str) -> list[tuple[Path, int, int]]:
        found = []
        for path in self.folder.glob(f"{recording_id}-*.blocks"):
            try:
                start = int(path.stem.partition("-")[2])
                found.append((path, start, start + path.stat().st_size))
            except (ValueError, FileNotFoundError):
                continue
        return sorted(found, key=lambda copy: copy[1])

    def _write(self, name: str, draft_name: str, data: bytes) -> None:
        draft = self.folder / draft_name
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.folder / name)
        _sync(self.folder)


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
