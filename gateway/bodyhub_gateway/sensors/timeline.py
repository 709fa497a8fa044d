"""Gives each sample of one stream its time on the gateway's boot clock. Pure: no clock is read.

A frame can arrive late, but never before its last sample was taken. So of all frames around a
moment, the one that was delayed least tells best how the sensor's clock stands to the gateway's.
The timeline follows that lower envelope. A sensor without a clock gets one from its sample count.
"""

from collections import deque
from dataclasses import dataclass, field
from statistics import median
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bodyhub_shared.samples import SECOND_US

# Frames wait this long for later ones: at a stream's start, and always where loss must be inferred.
LOOK_AHEAD_US = 3 * SECOND_US
# A counted stream has lost samples if it falls behind by this much at once, and stays behind. One
# BLE connection interval, up to 50 ms, must not be enough.
LOSS_US = 70_000
# A sensor's clock has jumped if a frame seems this much earlier, or later, than those before it.
JUMP_EARLY_US, JUMP_LATE_US = 3 * SECOND_US, 30 * SECOND_US
# How far a true rate, or a clock's, may be from the nominal one.
MAX_SKEW = 0.1
_ENVELOPE_POINTS = 30
_SKEW_POINTS = 120
_MIN_SKEW_POINTS = 4
_MIN_DRIFT_US = 200_000


class Timed(NamedTuple):
    time_us: NDArray[np.int64]
    values: NDArray[np.float32]
    # The times by which to pair streams of one sensor: its own if it has a clock, which is exact.
    pairing_us: NDArray[np.int64]


class _Point(NamedTuple):
    """A time on the sensor's clock, and what to add to it to get the gateway's."""

    sensor_us: float
    offset_us: float


class _Waiting(NamedTuple):
    arrival_us: int
    last_us: float
    step_us: float
    values: NDArray[np.float32]


@dataclass(slots=True)
class Counts:
    gaps: int = 0
    clock_jumps: int = 0
    repeats: int = 0
    # The newest frame's arrival less its stamp, by which the next link can tell a jump.
    stamp_offset_us: int | None = None


@dataclass(slots=True)
class _Stretch:
    """What is known while the sensor's clock runs without a jump."""

    began_us: int
    stamp_us: int  # the newest frame's, as the sensor gave it
    sensor_us: float = 0.0  # the same moment, counted from the stretch's first frame
    # The least delayed frame of each second.
    points: deque[_Point] = field(default_factory=lambda: deque(maxlen=_SKEW_POINTS))
    second: int = -1
    placed: _Point | None = None  # the last sample that got its time


class Timeline:
    def __init__(self, rate_hz: float, wrap_us: int | None, counts: Counts) -> None:
        self._nominal_step_us = self._step_us = SECOND_US / rate_hz
        self._wrap_us = wrap_us
        self._counts = counts
        self._counted = False
        self._skew = 0.0
        self._stretch: _Stretch | None = None
        self._waiting: list[_Waiting] = []
        self._ready: list[Timed] = []
        self._latest_us = -1

    def add(self, arrival_us: int, values: NDArray[np.float32], stamp_us: int | None) -> bool:
        """Take a frame, stamped at its last sample or not at all. False if it is a repeat."""
        stretch, self._counted = self._stretch, stamp_us is None
        if stretch is not None and stamp_us == stretch.stamp_us:
            self._counts.repeats += 1
            return False
        step_us = self._step_us
        if stretch is not None and stamp_us is None:
            stretch.sensor_us += len(values) * step_us
        elif stretch is not None and stamp_us is not None:
            elapsed_us = stamp_us - stretch.stamp_us
            if self._wrap_us:
                elapsed_us %= self._wrap_us
            if self._has_jumped(stretch, arrival_us, elapsed_us, len(values)):
                self._counts.clock_jumps += 1
                self._place(stretch, len(self._waiting))
                stretch = None
            else:
                step_us = self._frame_step_us(elapsed_us, len(values))
                stretch.stamp_us = stamp_us
                stretch.sensor_us += elapsed_us
        if stamp_us is not None:
            self._note_offset(arrival_us - stamp_us)
        self._stretch = stretch = stretch or _Stretch(arrival_us, stamp_us or 0)
        self._waiting.append(_Waiting(arrival_us, stretch.sensor_us, step_us, values))
        _observe(stretch, arrival_us)
        return True

    def take(self, now_us: int, *, everything: bool = False) -> list[Timed]:
        """The samples whose time is settled, in strictly rising order."""
        if (stretch := self._stretch) is not None:
            count = len(self._waiting)
            if not everything and now_us - stretch.began_us < LOOK_AHEAD_US:
                count = 0
            elif not everything and self._counted:
                count = sum(frame.arrival_us <= now_us - LOOK_AHEAD_US for frame in self._waiting)
            self._place(stretch, count)
        ready, self._ready = self._ready, []
        return ready

    def _note_offset(self, offset_us: int) -> None:
        before_us, self._counts.stamp_offset_us = self._counts.stamp_offset_us, offset_us
        if self._stretch is None and before_us is not None:
            change_us = abs(offset_us - before_us)
            wrapped = self._wrap_us and abs(change_us - self._wrap_us) < JUMP_LATE_US
            self._counts.clock_jumps += change_us > JUMP_LATE_US and not wrapped

    def _has_jumped(self, stretch: _Stretch, arrival_us: int, elapsed_us: int, count: int) -> bool:
        if elapsed_us < count * self._step_us / 2:
            return True
        delay_us = arrival_us - (stretch.sensor_us + elapsed_us) - stretch.points[-1].offset_us
        return not -JUMP_EARLY_US < delay_us < JUMP_LATE_US

    def _frame_step_us(self, elapsed_us: int, count: int) -> float:
        """Spread a frame over the time since the one before, unless a frame is missing between."""
        nominal_us = count * self._nominal_step_us
        if elapsed_us > nominal_us + max(MAX_SKEW * nominal_us, 0.6 * self._nominal_step_us):
            self._counts.gaps += 1
            return min(self._step_us, elapsed_us / count)
        self._step_us += (elapsed_us / count - self._step_us) / 8
        return elapsed_us / count

    def _place(self, stretch: _Stretch, count: int) -> None:
        """Give times to the first `count` waiting frames."""
        while count:
            self._estimate_skew(stretch)
            frames = self._waiting
            arrival_us = np.array([frame.arrival_us for frame in frames])
            # Offsets with the skew taken out are comparable between frames.
            level_us = arrival_us - (1 + self._skew) * np.array([f.last_us for f in frames])
            floor_us = np.minimum.accumulate(level_us[::-1])[::-1]
            if self._counted:
                placed = self._until_loss(stretch, arrival_us, floor_us, count)
                best_us = floor_us[0]
            else:
                recent = list(stretch.points)[-_ENVELOPE_POINTS:]
                placed = count
                best_us = min(floor_us[0], *map(self._level_us, recent))
            self._emit(stretch, frames[:placed], float(best_us))
            self._waiting, count = frames[placed:], count - placed

    def _until_loss(
        self,
        stretch: _Stretch,
        arrival_us: NDArray[np.int64],
        floor_us: NDArray[np.float64],
        count: int,
    ) -> int:
        """How many frames belong together. Notes a gap if samples are missing before them."""
        before_us = floor_us[0] if stretch.placed is None else self._level_us(stretch.placed)
        rise_us = np.diff(floor_us, prepend=before_us)
        # The last frames may be merely late, with nothing after them to show it.
        lasts = arrival_us[-1] - arrival_us >= SECOND_US
        losses = np.flatnonzero((rise_us > np.where(lasts, LOSS_US, SECOND_US))[:count]).tolist()
        if losses[:1] == [0]:
            self._counts.gaps += 1
            stretch.placed = None
            stretch.points.clear()
            losses.pop(0)
        return int(losses[0]) if losses else count

    def _emit(self, stretch: _Stretch, frames: list[_Waiting], level_us: float) -> None:
        sensor_us = np.concatenate(
            [f.last_us - f.step_us * np.arange(len(f.values) - 1, -1, -1) for f in frames]
        )
        time_us = level_us + (1 + self._skew) * sensor_us
        if stretch.placed is not None:
            # Move over to the new estimate gradually, so that the samples stay evenly spaced.
            span_us = sensor_us[-1] - stretch.placed.sensor_us
            change_us = level_us - self._level_us(stretch.placed)
            time_us -= change_us * (sensor_us[-1] - sensor_us) / span_us
        # A correction may crowd samples, but never reorder them.
        earliest_us = self._latest_us + np.arange(1, len(time_us) + 1) * self._nominal_step_us / 2
        time_us = np.maximum(np.maximum.accumulate(time_us - earliest_us), 0) + earliest_us
        stretch.placed = _Point(sensor_us[-1], time_us[-1] - sensor_us[-1])
        self._latest_us = int(time_us[-1])
        values, whole_us = np.concatenate([f.values for f in frames]), time_us.astype(np.int64)
        stamps_us = (sensor_us - stretch.sensor_us).astype(np.int64) + stretch.stamp_us
        self._ready.append(Timed(whole_us, values, whole_us if self._counted else stamps_us))

    def _estimate_skew(self, stretch: _Stretch) -> None:
        points = list(stretch.points)
        if len(points) < _MIN_SKEW_POINTS:
            return
        # Lost samples put steps into a count, which a median over near pairs does not feel.
        apart = len(points) // (4 if self._counted else 2)
        skew = median(
            (late.offset_us - early.offset_us) / (late.sensor_us - early.sensor_us)
            for early, late in zip(points, points[apart:], strict=False)
        )
        # A real clock is nearly right, so a drift that uneven delays could explain is not one.
        drift_us = abs(skew) * (points[-1].sensor_us - points[0].sensor_us)
        is_noise = not self._counted and drift_us < _MIN_DRIFT_US
        self._skew = 0.0 if is_noise else max(-MAX_SKEW, min(skew, MAX_SKEW))

    def _level_us(self, point: _Point) -> float:
        return point.offset_us - self._skew * point.sensor_us


def _observe(stretch: _Stretch, arrival_us: int) -> None:
    point = _Point(stretch.sensor_us, arrival_us - stretch.sensor_us)
    second = arrival_us // SECOND_US
    if second != stretch.second or not stretch.points:
        stretch.second = second
        stretch.points.append(point)
    elif point.offset_us < stretch.points[-1].offset_us:
        stretch.points[-1] = point
