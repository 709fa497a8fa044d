"""What every format's reader hands over, and how it reports what it met."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.recordings.options import Units

NO_TIME = np.iinfo(np.int64).min


@dataclass(frozen=True, slots=True, eq=False)
class Rows:
    """Timed rows in any order: x, y, z, then any gyroscope axes, then any activity code."""

    time_us: NDArray[np.int64]
    values: NDArray[np.float32]

    def __len__(self) -> int:
        return len(self.time_us)

    def __getitem__(self, index: slice | NDArray[np.bool_] | NDArray[np.intp]) -> Self:
        return type(self)(self.time_us[index], self.values[index])

    def without(self, unwanted: NDArray[np.bool_]) -> Self:
        return self[~unwanted] if unwanted.any() else self

    def in_time_order(self) -> Self:
        """Rows that share a time keep their order."""
        if (self.time_us[1:] >= self.time_us[:-1]).all():
            return self
        return self[self.time_us.argsort(kind="stable")]

    def changes(self) -> NDArray[np.bool_]:
        """Whether each row but the first differs in acceleration from the one before it."""
        differs = self.values[1:, :3] != self.values[:-1, :3]
        return np.asarray(differs[:, 0] | differs[:, 1] | differs[:, 2])

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        return cls(
            np.concatenate([part.time_us for part in parts]),
            np.concatenate([part.values for part in parts]),
        )


class Scale(NamedTuple):
    """How a sensor's counts become g: one number for all axes, or one for each."""

    per_g: float | tuple[float, ...]
    offset: float | tuple[float, ...]

    def apply(self, counts: NDArray[np.floating[Any]]) -> NDArray[np.float64]:
        return np.asarray((counts - np.array(self.offset, np.float64)) / self.per_g)


def positions_within(sizes: NDArray[np.int64]) -> NDArray[np.int64]:
    """Each row's place in its group, for groups of these sizes laid end to end."""
    return np.asarray(np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes, sizes), np.int64)


class Fault(Enum):
    """Something that is counted, with the words that follow the count in its warning."""

    UNREADABLE = "unreadable rows left out"
    EMPTY = "rows with a missing value left out"
    DAMAGED = "damaged blocks left out"
    ZERO = "rows of 0,0,0 left out, as they are not measurements"
    IMPOSSIBLE = "rows with an impossible acceleration left out"
    STRAY = "rows with a stray time, days from all others, left out"
    UNORDERED = "rows out of order put in time order"
    REPEATED = "repeated rows left out"
    CONFLICTING = "rows that repeat a time with other values left out, and the first kept"
    NO_GYRO = "rows that lack the gyroscope kept without it"


@dataclass(slots=True)
class Notes:
    """What one reading of a file met on the way."""

    counts: Counter[Fault] = field(default_factory=Counter)
    first_seen: dict[Fault, str] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    cut_off: bool = False

    def count(self, fault: Fault, number: int | np.integer, where: str = "") -> None:
        if number:
            self.counts[fault] += int(number)
            if where:
                self.first_seen.setdefault(fault, where)

    def sentences(self) -> list[str]:
        sentences = ["the file is cut off; what it holds was read"] if self.cut_off else []
        for fault in filter(self.counts.get, Fault):
            number, where = self.counts[fault], self.first_seen.get(fault)
            words = fault.value if number > 1 else _singular(fault.value)
            sentences.append(f"{number:,} {words}" + (f" (first at {where})" if where else ""))
        return sentences + list(dict.fromkeys(self.remarks))


def _singular(words: str) -> str:
    for plural, singular in (
        ("rows", "row"),
        ("blocks", "block"),
        ("that repeat", "that repeats"),
        ("that lack", "that lacks"),
        ("they are not measurements", "it is not a measurement"),
    ):
        words = words.replace(plural, singular)
    return words


class Reader:
    """One format's decoder. Making one reads the file's header, and refuses what it can."""

    format: str
    range_g: int | None = None
    units: Units | None = None  # as the header or the format states them
    scale: Scale | None = None  # of a format that holds a sensor's counts
    remarks: tuple[str, ...] = ()
    counter = False  # its times count from a start, so they go back only if the count does
    sequential = False  # its rows are in the order in which they were measured
    raw_by_design = False  # the format cannot hold anything but raw acceleration
    idle_sleep = False  # the device stops measuring while it lies still
    stamps_packets = False  # samples that arrived together may share a time

    def pieces(self, notes: Notes) -> Iterator[Rows]:
        """The finite rows in the file's order, with UTC times, a few megabytes at a time."""
        raise NotImplementedError
