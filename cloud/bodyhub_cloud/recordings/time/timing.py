"""The ways in which a table's rows get their times."""

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bodyhub_cloud.recordings.options import DateOrder
from bodyhub_cloud.recordings.rows import NO_TIME, Notes
from bodyhub_cloud.recordings.text.cells import Block, strings, to_numbers
from bodyhub_cloud.recordings.time.clocks import Clock, require_zone
from bodyhub_cloud.recordings.time.counters import Unwrapper
from bodyhub_cloud.recordings.time.timestamps import parse_stamps, parse_times_of_day
from bodyhub_shared.samples import SECOND_US
from bodyhub_shared.wire import MAX_TIME_US

_FEW_ROWS = 25
_MAX_SENSOR_DRIFT_US = 10 * SECOND_US
_MAX_ANCHORS = 100


@dataclass(kw_only=True)
class Timing:
    columns: tuple[int, ...] = ()
    clock: Clock | None = None  # for times that are local
    remarks: tuple[str, ...] = ()
    counter: bool = False  # the times count from a start, and have no date

    def start(self) -> None:
        """Be ready for the file's first block."""

    def read(self, block: Block, blank: NDArray[np.bool_]) -> NDArray[np.int64]:
        """Each row's UTC time, or NO_TIME."""
        raise NotImplementedError

    def finish(self, notes: Notes) -> None:
        notes.remarks += self.remarks
        if self.clock is not None:
            self.clock.finish(notes)


def joined_cells(block: Block, columns: tuple[int, ...]) -> pa.Array:
    """One column, or a column of dates and one of times as one."""
    if len(columns) == 1:
        return block.columns[columns[0]]
    parts = [pc.ascii_trim_whitespace(block.columns[column]) for column in columns]
    return pc.binary_join_element_wise(*parts, strings([" "])[0])


@dataclass(kw_only=True)
class WrittenTimes(Timing):
    order: DateOrder | None

    def read(self, block: Block, blank: NDArray[np.bool_]) -> NDArray[np.int64]:
        stamps = parse_stamps(joined_cells(block, self.columns), self.order)
        time_us, local = stamps.time_us, stamps.local
        if self.clock is not None:
            time_us[local] = self.clock.to_utc(time_us[local])
        elif local.sum() < _FEW_ROWS:  # a few cells have lost their offsets
            time_us[local] = NO_TIME
        else:
            require_zone(None)
        return time_us


@dataclass(kw_only=True)
class CountedTimes(Timing):
    """Numbers of some unit, of which `origin` stands for the time `origin_us`."""

    unit_us: float
    grouping: str = ""
    origin: float = 0
    origin_us: int = 0
    resolution_us: int = 1
    _unwrapper: Unwrapper = field(default_factory=Unwrapper, init=False)

    def start(self) -> None:
        self._unwrapper = Unwrapper()

    def finish(self, notes: Notes) -> None:
        super().finish(notes)
        notes.remarks += self._unwrapper.remarks()

    def read(self, block: Block, blank: NDArray[np.bool_]) -> NDArray[np.int64]:
        numbers = to_numbers(block.columns[self.columns[0]], self.grouping)
        if self.counter:
            numbers = self._unwrapper.unwrap(numbers)
        with np.errstate(over="ignore"):
            since_us = (numbers - self.origin) * self.unit_us
        valid = (since_us >= -self.origin_us) & (since_us < MAX_TIME_US - self.origin_us)
        ticks = np.rint(since_us[valid] / self.resolution_us).astype(np.int64)
        found_us = self.origin_us + ticks * self.resolution_us
        time_us = np.full(len(block), NO_TIME)
        time_us[valid] = found_us if self.clock is None else self.clock.to_utc(found_us)
        return time_us


@dataclass(kw_only=True)
class TimesOfDay(Timing):
    """Times with no date, of which the first stands for `start_us`."""

    start_us: int
    _last: tuple[int, int] | None = field(default=None, init=False)  # as written, and in UTC

    def start(self) -> None:
        self._last = None

    def read(self, block: Block, blank: NDArray[np.bool_]) -> NDArray[np.int64]:
        time_us, period_us = parse_times_of_day(block.columns[self.columns[0]])
        valid = time_us != NO_TIME
        if len(written_us := time_us[valid]):
            last_written_us, last_us = self._last or (int(written_us[0]), self.start_us)
            step_us = np.diff(written_us, prepend=last_written_us)
            slack_us = period_us // 12  # a step back that is disorder, and not a new day or hour
            time_us[valid] = last_us + ((step_us + slack_us) % period_us - slack_us).cumsum()
            self._last = int(written_us[-1]), int(time_us[valid][-1])
        return time_us


@dataclass(kw_only=True)
class RowPositions(Timing):
    """No column of times: a start and a rate."""

    start_us: int
    rate_hz: float
    _count: int = field(default=0, init=False)

    def start(self) -> None:
        self._count = 0

    def read(self, block: Block, blank: NDArray[np.bool_]) -> NDArray[np.int64]:
        positions = self._count + np.cumsum(~blank) - 1
        self._count = int(positions[-1]) + 1
        time_us = self.start_us + np.rint(positions * SECOND_US / self.rate_hz).astype(np.int64)
        if self.clock is not None:
            time_us = self.clock.to_utc(time_us)
        return np.where(blank, NO_TIME, time_us)


@dataclass(kw_only=True)
class SensorTimes(Timing):
    """A sensor's own count of nanoseconds, set by a phone's times, which come in bursts."""

    phone: Timing
    _offset_us: int | None = field(default=None, init=False)

    def start(self) -> None:
        self._offset_us = None
        self.phone.start()

    def read(self, block: Block, blank: NDArray[np.bool_]) -> NDArray[np.int64]:
        time_us = self.phone.read(block, blank)
        sensor_ns = to_numbers(block.columns[self.columns[-1]], ".,")
        rows = np.flatnonzero((time_us != NO_TIME) & (abs(sensor_ns) < 2.0**63))
        sensor_us = np.rint(sensor_ns[rows] / 1000).astype(np.int64)
        lead_us = time_us[rows] - sensor_us
        for _ in range(_MAX_ANCHORS):  # beyond these, the phone's times stand
            if not len(rows):
                break
            if self._offset_us is None or abs(lead_us[0] - self._offset_us) > _MAX_SENSOR_DRIFT_US:
                self._offset_us = int(lead_us[0])
            end = np.append(abs(lead_us - self._offset_us) > _MAX_SENSOR_DRIFT_US, True).argmax()
            time_us[rows[:end]] = sensor_us[:end] + self._offset_us
            rows, sensor_us, lead_us = rows[end:], sensor_us[end:], lead_us[end:]
        return time_us

    def finish(self, notes: Notes) -> None:
        self.phone.finish(notes)
