"""Turns local times into UTC.

A wall clock, such as a phone's, follows daylight saving. A logger's clock is set once and keeps
that offset to the end of the recording.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.core.clock import DAY_US, HOUR_US, MINUTE_US, to_datetime, to_us
from bodyhub_cloud.recordings.errors import RecordingError
from bodyhub_cloud.recordings.rows import NO_TIME, Notes

_MICROSECOND = timedelta(microseconds=1)
_QUARTER_US = 15 * MINUTE_US  # clocks change on a quarter of an hour
_FEW_ROWS = 25
_OFFSET = re.compile(r"(?:GMT|UTC)?\s*(?:([+-]?)\s*(\d\d?)(?::?([0-5]\d)(?::00)?)?)?", re.I)


class ClockRevisedError(Exception):
    """The end of the file showed that its times were misjudged. Reading again gets them right."""


class Clock(Protocol):
    def to_utc(self, local_us: NDArray[np.int64]) -> NDArray[np.int64]:
        """Convert the next times of the file, which come in the file's order."""

    def finish(self, notes: Notes) -> None:
        """Judge the whole file, and be ready to start it again."""


def parse_offset_us(text: str) -> int | None:
    """Read an offset such as `GMT -04`, `+01:00`, `-0700`, `-05:00:00` or `UTC`."""
    match = _OFFSET.fullmatch(text.strip())
    if not text.strip() or not match or int(match[2] or 0) > 14:
        return None
    size_us = int(match[2] or 0) * HOUR_US + int(match[3] or 0) * MINUTE_US
    return -size_us if match[1] == "-" else size_us


def to_local_us(moment: datetime) -> int:
    return to_us(moment.replace(tzinfo=UTC))


def show_time(time_us: int) -> str:
    return f"{to_datetime(time_us):%Y-%m-%d %H:%M:%S}"


def offsets_us(zone: tzinfo, local_us: int) -> tuple[int, int]:
    """The offsets before and after a clock change at this local time; equal if there is none."""
    moment = to_datetime(local_us).replace(tzinfo=zone)
    before, after = (moment.replace(fold=fold).utcoffset() or timedelta() for fold in (0, 1))
    return before // _MICROSECOND, after // _MICROSECOND


def require_zone(zone: tzinfo | None) -> tzinfo:
    if zone is None:
        raise RecordingError(
            "its times are local, and it does not say in which time zone",
            "Give the zone with --tz, such as --tz Europe/London.",
        )
    return zone


def _show_offset(offset_us: int) -> str:
    hours, minutes = divmod(abs(offset_us) // MINUTE_US, 60)
    return f"UTC{'-' if offset_us < 0 else '+'}{hours:02}:{minutes:02}"


def _ambiguous_hour(zone: tzinfo, local_us: int) -> RecordingError:
    offsets = offsets_us(zone, local_us)
    remedy = "Write the times with their offset"
    if not any(offset_us % HOUR_US for offset_us in offsets):
        first, second = (f"--tz Etc/GMT{-offset_us // HOUR_US:+}" for offset_us in offsets)
        remedy += f", or give {first} for the first and {second} for the second"
    return RecordingError(
        f"the local time {show_time(local_us)} came twice in {zone}, as the clocks went back, "
        "and the file does not show which is meant",
        f"{remedy}.",
    )


class LoggerClock:
    """Keeps one offset: the file's own, or else the zone's when the clock was set."""

    def __init__(
        self, zone: tzinfo | None, declared_us: int | None = None, set_at_us: int | None = None
    ) -> None:
        self._zone = zone if declared_us is not None else require_zone(zone)
        self._offset_us = self._declared_us = declared_us
        self._set_at_us = set_at_us
        self._span_us: list[int] = []

    def to_utc(self, local_us: NDArray[np.int64]) -> NDArray[np.int64]:
        if not len(local_us):
            return local_us
        # Medians, so that one stray time decides nothing.
        first_us, last_us = (int(np.median(end)) for end in (local_us[:25], local_us[-25:]))
        self._span_us = [*(self._span_us[:1] or [first_us]), last_us]
        self._span_us[1] = max(self._span_us)  # a reset is no change of the zone's clocks
        if self._offset_us is None:
            self._offset_us = self._offset_when_set(first_us)
        return local_us - self._offset_us

    def _offset_when_set(self, first_us: int) -> int:
        zone, set_at_us = require_zone(self._zone), self._set_at_us
        if set_at_us is None or not 0 <= first_us - set_at_us < 60 * DAY_US:
            set_at_us = first_us
        # A logger is set before it starts, so at a clock change the earlier offset holds.
        return offsets_us(zone, set_at_us)[0]

    def finish(self, notes: Notes) -> None:
        span_us, self._span_us = self._span_us, []
        if self._zone is None or self._offset_us is None or not span_us:
            return
        at_start, at_end = (offsets_us(self._zone, local_us) for local_us in span_us)
        offset = _show_offset(self._offset_us)
        if self._declared_us not in (None, *at_start):
            notes.remarks.append(
                f"the file says that its clock was at {offset}, while {self._zone} was at "
                f"{_show_offset(at_start[0])}; its times were read as the file says"
            )
        elif set(at_end) != {self._offset_us}:
            notes.remarks.append(
                f"the clocks changed in {self._zone}, but the recording's did not: "
                f"all its times were read at {offset}"
            )


class PausedClock:
    """Stood still in each pause. Its times count from 1970 as if it had never been stopped."""

    def __init__(self, starts: Sequence[tuple[int, int]]) -> None:
        """Each start is the time on this clock, and in UTC."""
        self._own_us, self._utc_us = np.array(starts, np.int64).T

    def to_utc(self, local_us: NDArray[np.int64]) -> NDArray[np.int64]:
        start = self._own_us[1:].searchsorted(local_us, "right")
        return np.asarray(local_us + (self._utc_us - self._own_us)[start], np.int64)

    def finish(self, notes: Notes) -> None:
        pass


@dataclass(slots=True)
class _RepeatedHour:
    """How the file passes through an hour that came twice."""

    first_us: int
    last_us: int
    jumps: int = 0
    widest_step_us: int = 0


class WallClock:
    """Follows the zone's clock changes. The order of the rows tells repeated times apart."""

    def __init__(self, zone: tzinfo | None) -> None:
        self._zone = require_zone(zone)
        self._unchanged: LoggerClock | None = None
        self._second_pass_only: set[int] = set()
        self._restart()

    def _restart(self) -> None:
        self._quarters: dict[int, tuple[int, int]] = {}
        self._repeats: dict[int, _RepeatedHour] = {}  # by the hour's first quarter
        self._skipped_rows = 0
        self._direction = 0

    def to_utc(self, local_us: NDArray[np.int64]) -> NDArray[np.int64]:
        if self._unchanged is not None:
            return self._unchanged.to_utc(local_us)
        if not len(local_us):
            return local_us
        self._direction = self._direction or (-1 if np.sign(np.diff(local_us)).sum() < 0 else 1)
        quarters, index = np.unique(local_us // _QUARTER_US, return_inverse=True)
        for quarter in set(quarters.tolist()) - self._quarters.keys():
            self._quarters[quarter] = offsets_us(self._zone, quarter * _QUARTER_US)
        before, after = np.array([self._quarters[quarter] for quarter in quarters.tolist()]).T
        utc_us: NDArray[np.int64] = local_us - before[index]
        if (before > after).any():
            hours = np.full(len(quarters), -1)
            hours[before > after] = [self._edge(q, -1) for q in quarters[before > after].tolist()]
            for hour in set(hours.tolist()) - {-1}:
                rows = np.flatnonzero(hours[index] == hour)
                second = rows[self._in_second_pass(hour, local_us[rows])]
                utc_us[second] = local_us[second] - after[index[second]]
        skipped = (before < after)[index]
        self._skipped_rows += int(skipped.sum())
        utc_us[skipped] = NO_TIME
        return utc_us

    def _edge(self, quarter: int, step: int) -> int:
        """The first or last quarter of the repeated hour that holds this one."""
        while len(set(offsets_us(self._zone, (quarter + step) * _QUARTER_US))) == 2:
            quarter += step
        return quarter

    def _in_second_pass(self, hour: int, local_us: NDArray[np.int64]) -> NDArray[np.bool_]:
        repeat = self._repeats.setdefault(hour, _RepeatedHour(int(local_us[0]), int(local_us[0])))
        step_us = np.diff(local_us, prepend=repeat.last_us) * self._direction
        jumps = repeat.jumps + np.cumsum(step_us < -MINUTE_US)
        repeat.last_us, repeat.jumps = int(local_us[-1]), int(jumps[-1])
        repeat.widest_step_us = max(repeat.widest_step_us, int(step_us.max()))
        if not repeat.jumps and hour in self._second_pass_only:
            return np.ones(len(local_us), bool)
        return np.asarray((jumps > 0) == (self._direction > 0))

    def finish(self, notes: Notes) -> None:
        if self._unchanged is not None:
            self._unchanged.finish(notes)
            return
        revisions = [self._revise(hour, repeat) for hour, repeat in self._repeats.items()]
        if self._skipped_rows >= _FEW_ROWS:
            self._unchanged = LoggerClock(self._zone)
        self._restart()
        if self._unchanged is not None or any(revisions):
            raise ClockRevisedError

    def _revise(self, hour: int, repeat: _RepeatedHour) -> bool:
        """Without a jump back, the rows on either side of the hour show which pass it is."""
        if repeat.jumps == 1:
            return False
        entered, left = hour - 1 in self._quarters, self._edge(hour, 1) + 1 in self._quarters
        ran_through = entered and left and repeat.widest_step_us <= MINUTE_US
        if repeat.jumps or (entered == left and not ran_through):
            raise _ambiguous_hour(self._zone, repeat.first_us)
        if ran_through:
            self._unchanged = LoggerClock(self._zone)
            return True
        if self._direction < 0 and entered:
            raise _ambiguous_hour(self._zone, repeat.first_us)
        revised = left and hour not in self._second_pass_only
        if left:
            self._second_pass_only.add(hour)
        return revised


def start_utc_us(start: datetime, zone: tzinfo | None) -> int:
    """One time, such as `--start`, which may carry its own offset."""
    local_us = to_local_us(start)
    if (offset := start.utcoffset()) is not None:
        return local_us - offset // _MICROSECOND
    zone = require_zone(zone)
    before, after = offsets_us(zone, local_us)
    if before > after:
        raise _ambiguous_hour(zone, local_us)
    if before < after:
        raise RecordingError(
            f"the local time {show_time(local_us)} never came in {zone}: the clocks went forward",
            "Write the time with its offset.",
        )
    return local_us - before
