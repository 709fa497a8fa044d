"""How a simulated patient spends their days."""

import random
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import MINUTE_US
from bodyhub_cloud.core.local_days import day_bounds_us, local_date
from bodyhub_cloud.demo.wearer import Stretch

SLOW, BRISK = 0.44, 1.0

_Step = tuple[Activity | None, int, float]  # None: out of the gateway's range; minutes; pace


@dataclass(frozen=True, kw_only=True)
class Routine:
    seed: int
    time_zone: str = "UTC"
    today: date = date(2026, 1, 1)
    exercise_minutes: float  # a day, as of today
    weekly_change_minutes: float = 0
    exercise: Activity = Activity.WALKING
    worn_at_night: bool = True
    idle_days: int = 0  # the last days, on which the patient barely moves
    unworn_days: int = 0  # the last days, on which the sensor stays on the night stand
    errand_minutes: int = 0  # out of range every afternoon; otherwise only on some, and briefly
    logs: bool = False  # the sensor has a memory, so time out of range is recorded too

    def plan(self, span: spans.Span) -> list[Stretch]:
        """What is recorded in a span. A day's plan is the same whichever span asks for it."""
        first, last = (local_date(time_us, self.time_zone) for time_us in span)
        plan = []
        for day in (first + timedelta(days) for days in range((last - first).days + 1)):
            start_us, end_us = day_bounds_us(day, self.time_zone)
            for activity, minutes, pace in self._day(day):
                step = (start_us, min(start_us + minutes * MINUTE_US, end_us))
                if activity is not None and (part := spans.overlap(step, span)):
                    plan.append(Stretch(*part, activity, pace))
                start_us = step[1]
        return plan

    def _day(self, day: date) -> Iterator[_Step]:
        days_ago = (self.today - day).days
        if days_ago < self.unworn_days:
            yield Activity.NON_WEAR, 25 * 60, 1
            return
        chance = random.Random(self.seed * 1_000_000 + day.toordinal())
        idle = days_ago < self.idle_days
        night = Activity.LYING if self.worn_at_night else Activity.NON_WEAR
        usual = self.exercise_minutes - self.weekly_change_minutes * days_ago / 7
        exercise = 0 if idle else max(0, round(usual * chance.uniform(0.6, 1.4)))
        morning = exercise * 2 // 3
        yield night, chance.randint(400, 460), 1
        yield from _indoors(chance, chance.randint(110, 170), idle)
        yield self.exercise, morning, BRISK
        yield from _indoors(chance, chance.randint(190, 240), idle)
        is_out, minutes = chance.random() < 0.25, chance.randint(45, 90)
        is_unseen = (is_out or self.errand_minutes) and not self.logs
        yield None if is_unseen else Activity.SITTING, self.errand_minutes or minutes, 1
        yield from _indoors(chance, chance.randint(100, 160), idle)
        yield Activity.WALKING, exercise - morning, BRISK
        yield from _indoors(chance, chance.randint(290, 330) - self.errand_minutes // 2, idle)
        yield night, 25 * 60, 1


def _indoors(chance: random.Random, minutes: int, idle: bool) -> Iterator[_Step]:
    while minutes > 0:
        for activity, length, pace in (
            (Activity.STANDING, chance.randint(1, 4 if idle else 14), 1),
            (Activity.WALKING, chance.randint(0, 1) if idle else chance.randint(1, 3), SLOW),
            (Activity.SITTING, chance.randint(40, 110) if idle else chance.randint(8, 50), 1),
        ):
            yield activity, max(0, min(length, minutes)), pace
            minutes -= length
