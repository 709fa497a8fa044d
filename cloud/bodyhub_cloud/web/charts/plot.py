"""A chart of values over a horizontal axis, as data for templates/charts.html to draw.

Everything is placed in per cent of the plot, so a chart fills any width while its text keeps its
size. NaN is unknown: it draws no bar and breaks a line.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from bodyhub_cloud.core import formats

_TICK_INTERVALS = 4


class Box(NamedTuple):
    x: float
    width: float
    y: float
    height: float
    style: str  # classes of static/charts.css


class Point(NamedTuple):
    x: float
    y: float
    style: str


class Line(NamedTuple):
    path: str
    style: str


class Label(NamedTuple):
    at: float
    text: str
    style: str = ""


class Tip(NamedTuple):
    """What pointing at a stretch of the axis tells, and where a click on it leads."""

    x: float
    width: float
    text: str
    link: str | None


@dataclass
class Plot:
    description: str  # for those who cannot see it
    x_range: tuple[float, float]
    y_range: tuple[float, float] = (0, 1)
    x_ticks: list[Label] = field(default_factory=list)
    y_ticks: list[Label] = field(default_factory=list)
    shades: list[Box] = field(default_factory=list)
    boxes: list[Box] = field(default_factory=list)
    lines: list[Line] = field(default_factory=list)
    points: list[Point] = field(default_factory=list)
    levels: list[Box] = field(default_factory=list)
    events: list[Label] = field(default_factory=list)
    tips: list[Tip] = field(default_factory=list)

    def x(self, value: float) -> float:
        start, end = self.x_range
        return round(100 * (min(max(value, start), end) - start) / (end - start), 3)

    def y(self, value: float) -> float:
        low, high = self.y_range
        return round(100 * (high - min(max(value, low), high)) / (high - low), 2)

    def fit(self, values: Iterable[float], *, from_zero: bool = True, least: float = 4) -> None:
        """Choose round limits that hold the values and span at least `least`. Do this first."""
        known = [value for value in values if math.isfinite(value)] or [0]
        low, high = 0 if from_zero else min(known), max(known)
        if (shortfall := least - (high - low)) > 0:
            low = low if from_zero else low - shortfall / 2
            high = low + least
        step = _round_step((high - low) / _TICK_INTERVALS)
        first, last = math.floor(low / step), math.ceil(high / step)
        digits = len(f"{step:f}".rstrip("0").partition(".")[2])
        self.set_y_ticks(
            {n * step: formats.number(n * step, digits) for n in range(first, last + 1)}
        )

    def set_y_ticks(self, ticks: dict[float, str]) -> None:
        self.y_range = (min(ticks), max(ticks))
        self.y_ticks = [Label(self.y(value), text) for value, text in ticks.items()]

    def tick(self, x: float, text: str, style: str = "") -> None:
        self.x_ticks.append(Label(self.x(x), text, style))

    def bar(self, start: float, end: float, top: float, style: str, bottom: float = 0) -> None:
        if top > bottom and (height := round(self.y(bottom) - (y := self.y(top)), 2)):
            self.boxes.append(Box(*self._across(start, end), y, height, style))

    def columns(self, bars: Iterable[tuple[float, float, float]], style: str) -> None:
        """Many bars from zero, each a start, an end and a top, as one compact shape."""
        path = "".join(
            f"M{self.x(start):g} 100V{self.y(top):g}H{self.x(end):g}V100"
            for start, end, top in bars
        )
        if path:
            self.lines.append(Line(path, f"solid {style}"))

    def shade(self, start: float, end: float, style: str) -> None:
        """Fill the whole height, behind everything else."""
        if self.x(start) < self.x(end):
            self.shades.append(Box(*self._across(start, end), 0, 100, style))

    def line(
        self, xs: Sequence[float], ys: Sequence[float], style: str = "main", *, dots: bool = False
    ) -> None:
        """Join known values. One that has no known neighbour always gets a dot."""
        known = [False, *(math.isfinite(y) for y in ys), False]
        path = []
        for index, (x, y) in enumerate(zip(xs, ys, strict=True)):
            before, here, after = known[index : index + 3]
            if here:
                path.append(f"{'L' if before else 'M'}{self.x(x):g} {self.y(y):g}")
                if dots or not (before or after):
                    self.points.append(Point(self.x(x), self.y(y), style))
        if path:
            self.lines.append(Line("".join(path), style))

    def level(self, y: float, start: float = -math.inf, end: float = math.inf) -> None:
        """A dashed line, such as a goal or a limit, if it lies on the axis."""
        if self.x(start) < self.x(end):
            self.levels.append(Box(*self._across(start, end), self.y(y), 0, "level"))

    def event(self, x: float, text: str, style: str = "") -> None:
        """An upright line, if it lies on the axis."""
        if self.x_range[0] <= x <= self.x_range[1]:
            self.events.append(Label(self.x(x), text, style))

    def tip(self, start: float, end: float, text: str, link: str | None = None) -> None:
        self.tips.append(Tip(*self._across(start, end), text, link))

    def _across(self, start: float, end: float) -> tuple[float, float]:
        x = self.x(start)
        return x, round(self.x(end) - x, 3)


def _round_step(least: float) -> float:
    power = 10.0 ** math.floor(math.log10(least))
    factors = (1, 2, 2.5, 5, 10) if power >= 10 else (1, 2, 5, 10)
    return next(factor * power for factor in factors if factor * power >= least)
