"""Turns a logger's times into UTC, from readings of its clock before and after them."""

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from bodyhub_shared.samples import SECOND_US

# A clock that reads earlier than this (2020) has been without power since it was set.
EARLIEST_US = 1_577_836_800 * SECOND_US
# The gateway's own time may have been corrected by this much between two readings.
SLACK_US = 60 * SECOND_US
MAX_DRIFT = 500e-6  # twenty times what the maker states
_LEARNS_AFTER_US = 6 * 3600 * SECOND_US


class Fix(Struct, frozen=True):
    clock_us: int
    utc_us: int


class Line(Struct, frozen=True):
    fix: Fix
    drift: float  # UTC gains this share on the clock

    def to_utc(self, clock_us: NDArray[np.int64]) -> NDArray[np.int64]:
        since_us = clock_us - self.fix.clock_us
        gained_us = np.rint(since_us * self.drift).astype(np.int64)
        return np.asarray(self.fix.utc_us + since_us + gained_us)

    def at(self, clock_us: int) -> Fix:
        return Fix(clock_us, int(self.to_utc(np.array(clock_us))))


class Plan(Struct, kw_only=True):
    """How to date the blocks between two dockings. What no line fits stays without a date."""

    earliest_us: int = 0
    latest_us: int = 0
    onward: Line | None = None  # from the earlier docking
    backward: Line | None = None  # from the later, if the clock was lost in between
    backward_from: int = 0  # the offset since which the clock has run without a break
    docked_us: int | None = None  # the later docking's time
    fix: Fix | None = None  # and the reading from which the next plan starts
    drift: float = 0.0

    def date(self, clock_us: NDArray[np.int64], offset: int) -> NDArray[np.int64] | None:
        for line in (self.backward if offset >= self.backward_from else None, self.onward):
            if line is not None:
                first_us, last_us = line.to_utc(clock_us[[0, -1]])
                if self.earliest_us - SLACK_US <= first_us and last_us <= self.latest_us + SLACK_US:
                    return line.to_utc(clock_us)
        return None


def make_plan(
    start: Fix | None, clock_us: int | None, docked_us: int | None, drift: float, now_us: int
) -> Plan:
    """Plan up to a docking, of which the clock's reading or the true time may be unknown."""
    end = None if clock_us is None or docked_us is None else Fix(clock_us, docked_us)
    plan = Plan(
        earliest_us=start.utc_us if start else EARLIEST_US,
        latest_us=docked_us or now_us,
        onward=Line(start, drift) if start else None,
        backward=Line(end, drift) if end else None,
        docked_us=docked_us,
        fix=end,
        drift=drift,
    )
    if start is None or clock_us is None:
        return plan
    ran_us = clock_us - start.clock_us
    if docked_us is None:
        if ran_us >= 0:
            plan.fix = Line(start, drift).at(clock_us)
            plan.docked_us = plan.latest_us = plan.fix.utc_us
        return plan
    passed_us = docked_us - start.utc_us
    gained_us = passed_us - ran_us
    if ran_us >= 0 and abs(gained_us) <= SLACK_US + MAX_DRIFT * ran_us:
        # What is too much for drift is left for later plans, so that no time comes twice.
        line = Line(start, max(-MAX_DRIFT, min(gained_us / max(ran_us, 1), MAX_DRIFT)))
        plan.onward, plan.backward, plan.fix = line, None, line.at(clock_us)
        if ran_us >= _LEARNS_AFTER_US and abs(line.drift) < MAX_DRIFT:
            plan.drift = line.drift
    elif abs(gained_us) < passed_us + 2 * SLACK_US:  # a block could fit both, so neither is trusted
        plan.onward = plan.backward = None
    return plan
