"""How a sensor's own times become the log's. Its samples and minute values keep their own."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from bodyhub_cloud.analysis.preparation import SensorData
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import FOREVER_US
from bodyhub_cloud.core.spans import Span
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import Samples


class Shift(NamedTuple):
    """A span by the sensor's own clock, and how far that was ahead of the trusted one."""

    start_us: int
    end_us: int
    ahead_us: int

    @property
    def span(self) -> Span:
        return self.start_us, self.end_us

    @property
    def logged(self) -> Span:
        return self.start_us - self.ahead_us, self.end_us - self.ahead_us


class Alignment(NamedTuple):
    """The shifts are in order and apart by both clocks, so no sample is used twice."""

    shifts: tuple[Shift, ...] = (Shift(-FOREVER_US, FOREVER_US, 0),)
    trusted: Placement | None = None  # of the sensor that it follows, if it is moved at all
    trusts_kit: bool = False

    def during(self, own: Span) -> list[Shift]:
        """The shifts, cut to a span by the sensor's clock."""
        parts = ((spans.overlap(shift.span, own), shift.ahead_us) for shift in self.shifts)
        return [Shift(*part, ahead_us) for part, ahead_us in parts if part]

    def landing_in(self, logged: Span) -> list[Shift]:
        """The shifts, cut to what they bring into a span of the log."""
        parts = ((spans.overlap(shift.logged, logged), shift.ahead_us) for shift in self.shifts)
        return [Shift(part[0] + by_us, part[1] + by_us, by_us) for part, by_us in parts if part]

    def to_log(self, own: Iterable[Span]) -> list[Span]:
        return [shift.logged for span in own for shift in self.during(span)]

    def span_in_log(self, own: Span) -> Span:
        """From where a span's start comes to lie, to where its end does."""
        parts = (self.trusted and self.to_log([own])) or [own]
        return parts[0][0], parts[-1][1]

    def span_by_own_clock(self, logged: Span) -> Span:
        """The opposite of `span_in_log`."""
        shifts = self.landing_in(logged)
        return (shifts[0].start_us, shifts[-1].end_us) if shifts else self.to_own(logged)

    def to_own(self, logged: Span) -> Span:
        """All of the sensor's time that can bear on a span of the log."""
        aheads_us = [shift.ahead_us for shift in self.landing_in(logged) or self.shifts]
        return logged[0] + min(aheads_us), logged[1] + max(aheads_us)


UNMOVED = Alignment()


def move(sensor: SensorData, alignment: Alignment, logged: Span) -> SensorData:
    """What a recording brings into a span of the log, in the log's time."""
    if not alignment.trusted:
        return sensor
    shifts = alignment.landing_in(logged)
    parts = [(sensor.samples.between(*shift.span), shift.ahead_us) for shift in shifts]
    samples = [replace(own, time_us=own.time_us - by_us) for own, by_us in parts]
    periods = tuple(
        replace(period, start_us=part[0] - shift.ahead_us, end_us=part[1] - shift.ahead_us)
        for shift in shifts
        for period in sensor.periods
        if (part := spans.overlap((period.start_us, period.end_us), shift.span))
    )
    return replace(sensor, samples=Samples.concatenate(samples), periods=periods)
