"""The main rest of a night. It is time spent lying down, which is not the same as sleep."""

from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from bodyhub_cloud.analysis.arrays import stretches
from bodyhub_cloud.analysis.log_rows import Mask, Rows, between
from bodyhub_cloud.analysis.vocabulary import Activity, Site
from bodyhub_cloud.core.clock import HOUR_US, MINUTE_US
from bodyhub_cloud.core.local_days import local_time_us

STIR_US = 5 * MINUTE_US  # turning over does not end a spell of lying
SHORTEST_SPELL_US = 30 * MINUTE_US  # GGIR drops spells up to this long,
LONGEST_BREAK_US = 60 * MINUTE_US  # and bridges breaks shorter than this
SHORTEST_REST_US = 2 * HOUR_US
SHORTEST_LEG_REST_US = 4 * HOUR_US  # as ActiPASS, where lying may pass for sitting
NIGHT_MARGIN_US = 6 * HOUR_US  # how far a rest may reach beyond noon


class Rest(NamedTuple):
    start_us: int
    end_us: int
    resting_s: int  # without the breaks


def find_rest(minutes: Rows, morning: date, zone: str) -> Rest | None:
    """The longest rest whose middle lies between noon of the day before and noon of this one."""
    first_us, last_us = (local_time_us(day, 12, zone) for day in (morning - timedelta(1), morning))
    minutes = between(minutes, first_us - NIGHT_MARGIN_US, last_us + NIGHT_MARGIN_US)
    lying = minutes["activity"] == Activity.LYING
    on_leg = (minutes["site"] == Site.THIGH) | (minutes["site"] == Site.ANKLE)
    leg_level = lying | on_leg & (minutes["activity"] == Activity.SITTING)
    for resting, shortest_us in ((lying, SHORTEST_REST_US), (leg_level, SHORTEST_LEG_REST_US)):
        found = [
            rest
            for rest in _rests(minutes, resting)
            if rest.resting_s * 1_000_000 >= shortest_us
            and first_us <= (rest.start_us + rest.end_us) // 2 < last_us
        ]
        if found:
            return max(found, key=lambda rest: rest.resting_s)
    return None


def _rests(minutes: Rows, resting: Mask) -> list[Rest]:
    time_us = minutes["time_us"][resting]
    unbroken = np.diff(time_us) <= MINUTE_US + STIR_US
    spans: list[tuple[int, int]] = []
    for first, end in stretches(np.ones(len(time_us), np.bool_), unbroken):
        if (end - first) * MINUTE_US > SHORTEST_SPELL_US:
            joins = spans and (
                time_us[first] - time_us[spans[-1][1] - 1] - MINUTE_US < LONGEST_BREAK_US
            )
            spans.append((spans.pop()[0] if joins else first, end))
    return [
        Rest(int(time_us[first]), int(time_us[end - 1]) + MINUTE_US, 60 * (end - first))
        for first, end in spans
    ]
