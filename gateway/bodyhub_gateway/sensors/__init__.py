"""Sensors behind one interface: a replayed recording, or a wearable of some make."""

from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from bodyhub_shared.messages import SensorHealth
from bodyhub_shared.samples import HeartRates, Run


@dataclass(frozen=True, slots=True)
class Entry:
    """What becomes one batch."""

    sensor_id: str
    content: Run | HeartRates
    # None if the times are UTC. Otherwise they count from the start of the boot with this id.
    boot: str | None = None


class Sink(Protocol):
    """Where sensors put their data."""

    folder: Path  # on the spool's disk

    def add(self, entry: Entry, bookmark: str | None = None) -> None:
        """Take an entry, never waiting. The bookmark is stored with it: both or neither."""

    def mark(self, name: str, bookmark: str) -> None:
        """Store a bookmark together with the entries that were just added: all or nothing."""

    async def commit(self) -> bool:
        """Wait until all so far is stored. False if that is only in memory, as on a full disk."""

    async def bookmark(self, name: str) -> str | None:
        """The last one that was stored under a name. That of `add` has the sensor's id."""

    async def boot_offset_us(self, boot: str) -> int | None:
        """What turns the times of a boot into UTC, if that was ever learnt."""

    async def has_room(self, size_bytes: int) -> bool:
        """Whether this much would leave half of the spool's room on disk to live data."""

    async def room(self) -> None:
        """Wait until there is room for more. This is for sensors that are able to wait."""


class Sensor(Protocol):
    async def run(self, sink: Sink) -> None:
        """Record until there is no more, or until cancelled."""

    def health(self) -> SensorHealth: ...
