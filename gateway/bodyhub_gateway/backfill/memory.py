"""What a make's memory has to provide. The rest (when, time, overlap, losses) is common."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from bodyhub_gateway.backfill.download import Download
from bodyhub_gateway.errors import SensorError
from bodyhub_gateway.sensors.driver import Driver, Values


class NoMemoryError(SensorError):
    """This model has no memory that the gateway can use."""


class StuckError(SensorError):
    """The memory refuses to go on until the sensor restarts."""


class State(NamedTuple):
    recording: bool
    capacity_s: float  # when it is empty
    used_share: float | None  # None if it cannot tell just now


class Reading(NamedTuple):
    """Of the sensor's clock. `reset` tells its boots apart, as far as the sensor does."""

    reset: int
    clock_us: int


@dataclass(frozen=True, slots=True, eq=False)
class Logged:
    """Accelerations in the order in which they were logged."""

    log: str  # the same for the same samples, should they come again
    reset: int
    clock_us: NDArray[np.int64]
    acc_g: Values
    calendar_us: int | None = None  # added to its clock, gives the date that the sensor believed


@dataclass(frozen=True, slots=True, eq=False)
class Page:
    parts: list[Logged]
    notes: str  # the make's own, to be committed with the parts and given to its next fetch
    is_unreadable: bool = False  # a log could not be read to its end, and a copy has been kept


class Host(Protocol):
    """What a memory may ask of the gateway."""

    folder: Path  # for files too large for RAM
    unfinished: dict[str, Download]  # by log. These outlive a link

    def utc_us(self) -> int | None: ...

    def wants_more(self) -> bool:
        """False once the pages so far have passed the stream's last gap."""

    async def is_whole(self) -> bool:
        """Commit the stream up to this moment. True if the spool then lacks nothing."""

    async def give_way(self) -> None:
        """Wait while the live stream is being held up."""


class Memory(ABC):
    """Lives as long as one link, and is made once the driver streams."""

    WRAP_US: ClassVar[int]  # of its clock
    # A fetch starts at the oldest sample, so what the stream has delivered is erased this often.
    ERASE_EVERY_US: ClassVar[int]
    HELD_BACK_US: ClassVar[int] = 0  # its newest samples cannot be fetched for this long
    NEEDS_TRIAL: ClassVar[bool] = False  # only a fetch shows whether the model has a memory

    @abstractmethod
    def __init__(self, driver: Driver, host: Host) -> None: ...

    @abstractmethod
    async def state(self) -> State:
        """Raise NoMemoryError if there is none."""

    @abstractmethod
    async def record(self) -> bool:
        """Have it log, unless it does. False if it is too full to."""

    async def read_clock(self) -> Reading | None:
        """None if the stream's frames show the clock, as they then do better."""
        return None

    @abstractmethod
    async def close(self) -> bool:
        """Fix what `pages` will give: all so far, or with False, all before `record` began."""

    @abstractmethod
    def pages(self, notes: str) -> AsyncIterator[Page]:
        """Oldest first. Asking for the next page says that the last one has been committed."""

    @abstractmethod
    async def erase(self) -> bool:
        """Empty it if `Host.is_whole`, and say whether that was so."""

    @abstractmethod
    async def restart(self) -> None:
        """Reboot a sensor that has raised StuckError, or that may be keeping a log back."""

    @abstractmethod
    async def leave(self) -> None:
        """Resume the logging, if a fetch or a step that was cut short has paused it."""
