"""Small charts of values in time slots, as SVG paths. A slot without a value stays empty."""

import math
from collections.abc import Callable, Mapping
from itertools import groupby
from typing import NamedTuple, Self

from bodyhub_cloud.core.clock import DAY_US, HOUR_US, MINUTE_US, to_datetime

HEIGHT = 100


class Axis(NamedTuple):
    start_us: int
    end_us: int
    now_us: int
    slot_us: int
    tick_us: int

    @classmethod
    def ending_now(cls, now_us: int, length_us: int, slot_us: int) -> Self:
        """It runs on to the next round time, so that evenly spaced labels are round too."""
        if length_us > DAY_US:
            round_us, tick_us = DAY_US, DAY_US * math.ceil(length_us / DAY_US / 7)
        else:
            round_us = HOUR_US if length_us > 6 * HOUR_US else 10 * MINUTE_US
            tick_us = length_us // 6
        end_us = (now_us // round_us + 1) * round_us
        return cls(end_us - length_us, end_us, now_us, slot_us, tick_us)

    @property
    def width(self) -> int:
        return self.slot(self.end_us)

    @property
    def elapsed(self) -> int:
        return self.slot(self.now_us) + 1

    @property
    def labels(self) -> list[str]:
        times = map(to_datetime, range(self.start_us, self.end_us + 1, self.tick_us))
        return [f"{t.day} {t:%b}" if self.tick_us >= DAY_US else f"{t:%H:%M}" for t in times]

    def slot(self, time_us: int) -> int:
        return (time_us - self.start_us) // self.slot_us

    def runs(self, values: Mapping[int, float | None]) -> list[tuple[int, int, float]]:
        """The first slot, the slot after the last, and the value, of each stretch of one value."""
        by_slot = {self.slot(time_us): value for time_us, value in values.items()}
        runs, first = [], 0
        for value, slots in groupby(range(self.elapsed), by_slot.get):
            end = first + len(list(slots))
            if value is not None:
                runs.append((first, end, value))
            first = end
        return runs


class Plot(NamedTuple):
    area: str
    line: str
    top: str
    summary: str


class Strip(NamedTuple):
    up: str
    down: str
    up_share: float | None  # of the time since the first report


def plot(
    axis: Axis, values: Mapping[int, float | None], write: Callable[[float], str], least_top: float
) -> Plot:
    runs = axis.runs(values)
    amounts = [value for _, _, value in runs]
    top = _round_up(max([least_top, *amounts]))
    area, line, last_end = [], [], None
    for first, end, value in runs:
        y = round(HEIGHT * (1 - value / top), 1)
        area.append(f"M{first} {y}H{end}V{HEIGHT}H{first}z")
        line.append(f"V{y}H{end}" if first == last_end else f"M{first} {y}H{end}")
        last_end = end
    summary = f"{write(min(amounts))} to {write(max(amounts))}" if amounts else "Nothing reported"
    if len(set(amounts)) == 1:
        summary = f"Steady at {write(amounts[0])}"
    return Plot("".join(area), "".join(line), write(top), summary)


def strip(axis: Axis, values: Mapping[int, bool]) -> Strip:
    """Being down is drawn lower as well as in another colour."""
    runs = axis.runs(values)
    up = [(first, end) for first, end, value in runs if value]
    down = [(first, end) for first, end, value in runs if not value]
    return Strip(
        "".join(f"M{first} 0H{end}V{HEIGHT}H{first}z" for first, end in up),
        "".join(f"M{first} {HEIGHT // 2}H{end}V{HEIGHT}H{first}z" for first, end in down),
        sum(end - first for first, end in up) / (axis.elapsed - runs[0][0]) if runs else None,
    )


def _round_up(value: float) -> float:
    power: float = 10 ** math.floor(math.log10(value))
    return next(step * power for step in (1, 1.5, 2, 3, 4, 6, 8, 10.0) if step * power >= value)
