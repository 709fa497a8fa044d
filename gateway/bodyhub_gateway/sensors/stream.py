"""Turns the frames of one link into entries for the spool."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bodyhub_gateway.clock import HostClock
from bodyhub_gateway.config import WearableConfig
from bodyhub_gateway.sensors import Entry
from bodyhub_gateway.sensors.axes import Axes
from bodyhub_gateway.sensors.driver import Format, Frame, Values
from bodyhub_gateway.sensors.gyro import GyroJoiner
from bodyhub_gateway.sensors.heart_rate import decode_measurement
from bodyhub_gateway.sensors.timeline import Counts, Timeline
from bodyhub_shared.runs import SLOT_US, RunCutter
from bodyhub_shared.samples import SECOND_US, HeartRates, Run, Samples

# A slot is written this long after its end at the latest, even if the sensor has gone quiet.
SLOT_GRACE_US = 6 * SECOND_US
RATE_WINDOW_US = 30 * SECOND_US
_MAX_PULSE_SPAN_US = 15 * SECOND_US
_MAX_PULSES = 1000


@dataclass(slots=True)
class Totals(Counts):
    """Counters that outlive a link."""

    samples: int = 0
    bad_frames: int = 0


class Stream:
    """`add` and `add_heart_rate` only queue, so notifications are quick. `tick` does the work."""

    def __init__(
        self,
        config: WearableConfig,
        clock: HostClock,
        store: Callable[[Entry], None],
        totals: Totals,
    ) -> None:
        self.last_data_us = clock.boot_us()
        self.has_data = False
        self.has_gyroscope = False
        # Told, if its frames show the sensor's clock, of a time on that and on the boot clock.
        self.on_stamp: Callable[[int, int], None] | None = None
        self._sensor_id = config.id
        self._clock = clock
        self._store = store
        self._totals = totals
        self._axes = Axes(config.axes)
        self._is_stamped = self._has_told = False
        self._frames: list[tuple[int, Frame]] = []
        self._pulses: list[tuple[int, int]] = []
        self._acc: Timeline | None = None
        self._gyro: GyroJoiner | None = None
        self._cutter = RunCutter()
        self._boot: str | None = None
        self._slot_due_us: int | None = None
        self._received = 0
        self._marks: deque[tuple[int, int]] = deque()

    def begin(self, agreed: Format) -> None:
        """Until this is called, frames only queue."""
        self._acc = Timeline(agreed.rate_hz, agreed.wrap_us, self._totals)
        self._cutter = RunCutter(range_g=agreed.range_g)
        if agreed.gyro_rate_hz:
            self._gyro = GyroJoiner(agreed.gyro_rate_hz, agreed.wrap_us)

    def add(self, frame: Frame) -> None:
        now_us = self._clock.boot_us()
        self._frames.append((now_us, frame))
        self.has_gyroscope |= frame.stream != "acc"
        if frame.stream != "gyro":
            self.last_data_us, self.has_data = now_us, True
            self._is_stamped = frame.last_us is not None

    def add_heart_rate(self, data: bytes) -> None:
        measurement, now_us = decode_measurement(data), self._clock.boot_us()
        if measurement.is_pulse:
            self._write_old_pulses(now_us)
            self._pulses.append((now_us, measurement.bpm))

    def tick(self, *, last: bool = False) -> None:
        if self._acc is None:
            return
        now_us = self._clock.boot_us()
        frames, self._frames = self._frames, []
        for arrival_us, frame in frames:
            if frame.stream == "gyro":
                if self._gyro:
                    self._gyro.timeline.add(arrival_us, frame.values, frame.last_us)
            elif self._acc.add(arrival_us, frame.values, frame.last_us):
                self._received += len(frame.values)
                self._mark(arrival_us)
        pieces = self._acc.take(now_us, everything=last)
        if pieces and self._is_stamped and self.on_stamp:
            for index in (-1,) if self._has_told else (0, -1):
                piece = pieces[index]
                self.on_stamp(int(piece.pairing_us[index]), int(piece.time_us[index]))
            self._has_told = True
        for piece in self._gyro.join(pieces, now_us, last) if self._gyro else pieces:
            self._cut(piece.time_us, piece.values)
        if last or (self._slot_due_us is not None and now_us >= self._slot_due_us):
            self._flush()
        self._write_old_pulses(now_us)

    def measured_rate_hz(self) -> float | None:
        """The rate at which samples have lately arrived; None until that can be told."""
        if not self._marks:
            return None
        (first_us, first), (last_us, last) = self._marks[0], self._marks[-1]
        if last_us - first_us < RATE_WINDOW_US / 2:
            return None
        return round((last - first) * SECOND_US / (last_us - first_us), 2)

    def forget_rate(self) -> None:
        self._marks.clear()

    def _mark(self, arrival_us: int) -> None:
        self._marks.append((arrival_us, self._received))
        while arrival_us - self._marks[0][0] > RATE_WINDOW_US:
            self._marks.popleft()

    def _cut(self, boot_us: NDArray[np.int64], values: Values) -> None:
        offset_us, boot = self._offset()
        if boot != self._boot:
            self._flush()
            self._boot = boot
        gyro_dps = values[:, 3:] if values.shape[1] > 3 else None
        samples = self._axes.turn(Samples(boot_us + offset_us, values[:, :3], gyro_dps))
        self._write(self._cutter.push(samples))
        slot_end_us = (int(samples.time_us[-1]) // SLOT_US + 1) * SLOT_US
        self._slot_due_us = slot_end_us - offset_us + SLOT_GRACE_US

    def _flush(self) -> None:
        self._write(self._cutter.flush())
        self._write_pulses()
        self._slot_due_us = None

    def _write(self, runs: list[Run]) -> None:
        for run in runs:
            self._totals.samples += len(run)
            self._store(Entry(self._sensor_id, run, self._boot))
        if runs:
            self._write_pulses()

    def _write_old_pulses(self, now_us: int) -> None:
        pulses = self._pulses
        if pulses and (now_us - pulses[0][0] > _MAX_PULSE_SPAN_US or len(pulses) >= _MAX_PULSES):
            self._write_pulses()

    def _write_pulses(self) -> None:
        if self._pulses:
            offset_us, boot = self._offset()
            boot_us, bpm = np.array(self._pulses, np.int64).T
            rates = HeartRates(boot_us + offset_us, bpm.astype(np.uint8))
            self._store(Entry(self._sensor_id, rates, boot))
            self._pulses = []

    def _offset(self) -> tuple[int, str | None]:
        offset_us = self._clock.offset_us
        return (0, self._clock.boot) if offset_us is None else (offset_us, None)
