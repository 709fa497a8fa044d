"""Turns times on a sensor's clock into the gateway's. Pure: no clock is read.

An *anchor* is a moment seen on both clocks, and an *era* a stretch in which the sensor's did not
restart. Between two anchors the drift is spread evenly. Beyond the last, as when the battery ran
flat far from home, it is taken to go on as measured.
"""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from bodyhub_shared.samples import SECOND_US

ANCHOR_EVERY_US = 300 * SECOND_US
MAX_ANCHORS = 128  # in an era
MAX_ERAS = 32
_SLACK_US = 2 * SECOND_US
_CALENDAR_SLACK_US = 600 * SECOND_US  # beyond which the calendar was not set in that boot
_MAX_DRIFT = 0.001  # a crystal is twenty times better, so a clock that strays more has restarted
# An anchor is good to about 15 ms and a crystal to 30 ppm, so over this long they count alike.
_TELLING_US = 500 * SECOND_US
_BEYOND_NOISE_US = 200_000
_LONG_ENOUGH_US = 3600 * SECOND_US

Times = NDArray[np.int64]
Anchor = tuple[int, int]  # the sensor's clock, counted on past a wrap, and the gateway's


class Era(Struct):
    reset: int
    origin: Anchor  # its first, which is kept for the drift
    anchors: list[Anchor]


class SensorClock(Struct):
    wrap_us: int
    eras: list[Era] = []
    drift: float = 0  # the gateway's clock gains this share on the sensor's
    measured_over_us: int = 0

    def observe(self, reset: int, clock_us: int, time_us: int, *, moves_last: bool = False) -> None:
        """Add an anchor. With `moves_last`, it replaces one that was only the latest so far."""
        era = self.eras[-1] if self.eras else None
        if era is not None and era.reset == reset:
            last_clock_us, last_us = era.anchors[-1]
            elapsed_us = time_us - last_us
            due_us = last_clock_us + round(elapsed_us / (1 + self.drift))
            error_us = self._nearest(clock_us - due_us)
            if abs(error_us) <= _SLACK_US + _MAX_DRIFT * abs(elapsed_us):
                self._extend(era, (due_us + error_us, time_us), moves_last)
                return
        self.eras = [*self.eras, Era(reset, (clock_us, time_us), [(clock_us, time_us)])][-MAX_ERAS:]

    def date(
        self,
        reset: int,
        clock_us: Times,
        likely_us: Sequence[int],
        now_us: int,
        calendar_us: int | None = None,
    ) -> Times | None:
        """The times of consecutive samples, or None if no era can have had them.

        A restarted clock shows its old times again. Of the eras that fit, the one is taken that
        agrees with the sensor's calendar or, if none does, that puts the first sample nearest to a
        likely time. The latter can mislead, as each boot's log begins at much the same reading.
        """
        choices = []
        for index, era in enumerate(self.eras):
            after_us = self.eras[index - 1].anchors[-1][1] if index else -(2**62)
            before_us = self.eras[index + 1].origin[1] if index + 1 < len(self.eras) else now_us
            time_us = self._convert(era, clock_us)
            if era.reset == reset and after_us - _SLACK_US <= time_us[0] <= before_us + _SLACK_US:
                distance_us = min((abs(int(time_us[0]) - one) for one in likely_us), default=0)
                off_us = abs(int(time_us[0] - clock_us[0]) - (calendar_us or 0))
                choices.append((min(off_us, _CALENDAR_SLACK_US), distance_us, -index, time_us))
        return min(choices, key=lambda choice: choice[:3])[3] if choices else None

    def restarted(self, start_us: int, end_us: int) -> bool:
        return any(start_us <= era.origin[1] <= end_us for era in self.eras[1:])

    def forget(self) -> None:
        """The memory is empty, so only the present matters."""
        self.eras = self.eras[-1:]
        for era in self.eras:
            era.anchors = era.anchors[-2:]

    def _extend(self, era: Era, anchor: Anchor, moves_last: bool) -> None:
        anchors = era.anchors
        if anchor[0] <= anchors[-1][0] or anchor[1] <= anchors[-1][1]:
            return
        if moves_last and len(anchors) > 1 and anchors[-1][1] - anchors[-2][1] < ANCHOR_EVERY_US:
            anchors.pop()
        anchors.append(anchor)
        if len(anchors) > MAX_ANCHORS:
            del anchors[min(range(1, len(anchors) - 2), key=lambda i: _reach_us(anchors, i))]
        span_us = anchor[0] - era.origin[0]
        if span_us >= min(self.measured_over_us, _LONG_ENOUGH_US):
            gained_us = anchor[1] - era.origin[1] - span_us
            doubt = 0 if abs(gained_us) > _BEYOND_NOISE_US else (_TELLING_US / span_us) ** 2
            self.drift, self.measured_over_us = gained_us / span_us / (1 + doubt), span_us

    def _convert(self, era: Era, clock_us: Times) -> Times:
        known_us, time_us = np.array(era.anchors, np.int64).T
        first_us = known_us[-1] + self._nearest(int(clock_us[0] - known_us[-1]))
        counted_us = first_us + (clock_us - clock_us[0]) % self.wrap_us
        beyond_us = counted_us - counted_us.clip(known_us[0], known_us[-1])
        offset_us = np.interp(counted_us, known_us, time_us - known_us) + self.drift * beyond_us
        return np.asarray(counted_us + offset_us.astype(np.int64))

    def _nearest(self, difference_us: int) -> int:
        return (difference_us + self.wrap_us // 2) % self.wrap_us - self.wrap_us // 2


def _reach_us(anchors: Sequence[Anchor], index: int) -> int:
    return anchors[index + 1][1] - anchors[index - 1][1]
