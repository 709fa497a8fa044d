"""How a patient kept to a goal over seven days. Missing data never counts as a miss."""

import math
from collections.abc import Iterable
from datetime import date, timedelta
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from bodyhub_cloud.analysis.arrays import known_mean, known_sum
from bodyhub_cloud.analysis.log_rows import Rows, between
from bodyhub_cloud.analysis.profile import unseen
from bodyhub_cloud.analysis.profile.methods import UNSEEN_RULE, Explanation
from bodyhub_cloud.analysis.profile.trends import VALID_DAYS_PER_WEEK, mvpa_minutes, unit_bounds
from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.clinic.care.goals import Goal, Kind
from bodyhub_cloud.core.formats import plural
from bodyhub_cloud.core.local_days import date_key_us
from bodyhub_cloud.storage.log.reading import date_span

EXPLANATION = Explanation(
    "Adherence",
    "Active minutes are the moderate and vigorous minutes measured. Steps are the mean of the "
    "valid days. A session is a day with one unbroken bout of the activity that is long enough. A "
    "goal is likely met when the valid days, carried over the whole week, would reach it.",
    "A rule of bodyhub's.",
    "That of the number behind the goal.",
    "A week is below goal only if it has four valid days, none of its data is awaited, and the "
    f"time not seen could not have held the shortfall. {UNSEEN_RULE} Exercise done with the "
    "sensor left at home is missed.",
)
# What a minute of exercise on every day adds. Sessions allow for their gaps day by day instead.
_PER_DAILY_MINUTE = {Kind.ACTIVE_MINUTES: 7, Kind.DAILY_STEPS: unseen.BRISK_SPM, Kind.SESSIONS: 0}
_UNITS = {Kind.ACTIVE_MINUTES: "minute", Kind.DAILY_STEPS: "step", Kind.SESSIONS: "session"}


class Verdict(StrEnum):
    MET = "met"
    LIKELY_MET = "likely_met"  # not measured in full, but the valid days were at that rate
    MISSED = "missed"
    UNDER_WAY = "under_way"  # the week is not over, or the goal did not hold for all of it
    UNKNOWN = "unknown"  # too little data, or some is awaited
    UNMEASURABLE = "unmeasurable"  # the model in use cannot name the activity


class Adherence(NamedTuple):
    goal: Goal
    first: date
    last: date
    valid_days: int
    achieved: float | None  # as measured, in the target's unit
    share: float | None  # of the target, allowing for missing days; None unless it can be judged
    verdict: Verdict
    gaps: unseen.Gaps | None = None  # if they are why it is unknown
    most_share: float | None = None  # of a missed target, had the time not seen held all it could

    @property
    def awaited(self) -> bool:
        return bool(self.gaps and self.gaps.awaited_s)

    @property
    def withheld(self) -> bool:
        return bool(self.gaps and self.gaps.withheld)

    @property
    def reason(self) -> str | None:
        if self.gaps and self.achieved is not None:
            return self.gaps.reason(plural(int(self.achieved), _UNITS[self.goal.kind]))
        return self.gaps.words if self.gaps else None


def assess(goal: Goal, days: Rows, first: date, today: date, recogniser: Recogniser) -> Adherence:
    """Judge the seven days from `first`, given the days that the patient's horizon shows."""
    last = first + timedelta(6)
    week = between(days, *date_span(first, last))
    # Today's steps are still rising, so they would pull the mean down.
    valid = week.compress((week["valid"] > 0) & (week["time_us"] < date_key_us(today)))
    if not _measurable(goal, week, recogniser):
        return Adherence(goal, first, last, len(valid), None, None, Verdict.UNMEASURABLE)
    achieved, allowing = _measure(goal, week, valid)
    whole = last < today and goal.holds_on(first) and goal.holds_on(last)
    judged = whole and len(valid) >= VALID_DAYS_PER_WEEK and not math.isnan(allowing)
    gaps = unseen.Gaps.of(week)
    most, why = allowing + _PER_DAILY_MINUTE[goal.kind] * gaps.room_minutes, None
    if achieved >= goal.target and (judged or goal.kind is not Kind.DAILY_STEPS):
        verdict = Verdict.MET
    elif not whole:
        verdict = Verdict.UNDER_WAY
    elif judged and allowing >= goal.target and goal.kind is not Kind.SESSIONS:
        verdict = Verdict.LIKELY_MET
    elif judged and most < goal.target and not gaps.awaited_s:
        verdict = Verdict.MISSED
    else:
        verdict = Verdict.UNKNOWN
        why = gaps if gaps.awaited_s or (judged and gaps.room_minutes) else None
    share = {
        Verdict.MET: achieved / goal.target,
        Verdict.LIKELY_MET: allowing / goal.target,
        Verdict.MISSED: allowing / goal.target,
    }.get(verdict)
    known = None if math.isnan(achieved) else achieved
    most_share = most / goal.target if verdict is Verdict.MISSED else None
    return Adherence(goal, first, last, len(valid), known, share, verdict, why, most_share)


def lately(
    goals: Iterable[Goal], days: Rows, today: date, recogniser: Recogniser
) -> list[Adherence]:
    """Today's goals over the last seven whole days."""
    first = today - timedelta(7)
    return [assess(goal, days, first, today, recogniser) for goal in goals if goal.holds_on(today)]


def dates_judged(goals: Iterable[Goal], today: date) -> tuple[date, date]:
    """The first and last date that any week of these goals can hold."""
    return min((goal.start for goal in goals), default=today) - timedelta(6), today


def by_week(
    goal: Goal, days: Rows, today: date, recogniser: Recogniser, count: int
) -> list[Adherence]:
    """A goal's latest Monday-to-Sunday weeks, oldest first."""
    latest = unit_bounds(min(goal.end or today, today), "week")[0]
    mondays = [latest - timedelta(weeks=back) for back in reversed(range(count))]
    return [
        assess(goal, days, monday, today, recogniser)
        for monday in mondays
        if min(monday + timedelta(6), today) >= goal.start
    ]


def _measure(goal: Goal, week: Rows, valid: Rows) -> tuple[float, float]:
    """What was measured, in whole units, and what the week may have held. NaN is unknown."""
    if goal.kind is Kind.DAILY_STEPS:
        steps = float(np.rint(known_mean(valid["steps"])))
        return steps, steps
    if goal.kind is Kind.ACTIVE_MINUTES:
        minutes = float(np.rint(known_sum(mvpa_minutes(week))))
        return minutes, float(np.fmax(minutes, np.rint(7 * known_mean(mvpa_minutes(valid)))))
    if not week["wear_s"].any():
        return math.nan, math.nan
    longest_s, needed_s = week[f"longest_{goal.activity}_s"], 60 * (goal.session_minutes or 0)
    surely_not = (longest_s + unseen.seconds(week, "long_unseen_s") < needed_s) & (
        week["valid"] > 0
    )
    return float((longest_s >= needed_s).sum()), float(7 - surely_not.sum())


def _measurable(goal: Goal, week: Rows, recogniser: Recogniser) -> bool:
    if goal.kind is not Kind.SESSIONS or week[f"{goal.activity}_s"].any():
        return True
    names = {model_id.decode().rpartition("-")[0] for model_id in week["model"].tolist()}
    models = [model for name, model in recogniser.models.items() if name in names]
    return all(goal.activity in model.classes for model in models)
