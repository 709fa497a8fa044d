"""Bouts: stretches of minutes in one activity, and long stretches of being sedentary."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bodyhub_cloud.analysis.arrays import known_mean, known_sum, rounded, stretches
from bodyhub_cloud.analysis.log_rows import ACTIVITY_COLUMNS, INTENSITY_COLUMNS, Mask, Rows
from bodyhub_cloud.analysis.profile.rest import Rest
from bodyhub_cloud.analysis.vocabulary import STEP_ACTIVITIES, Activity, Intensity
from bodyhub_cloud.core.clock import MINUTE_US

SEDENTARY_BOUT_MINUTES = 30  # a sedentary bout is longer than this
BREAK_GAIT_S = 15  # so much walking within a minute breaks it
SESSION_PAUSE_MINUTES = 2  # a wait at a crossing does not end a walk


@dataclass(frozen=True, slots=True)
class Bout:
    """Whole minutes that follow each other. None means unknown."""

    start_us: int
    end_us: int
    activity: Activity
    intensity: Intensity
    active_s: int  # the time within the bout that was spent in its activity
    steps: float | None
    cadence_spm: float | None
    kcal: float | None
    heart_rate_bpm: float | None

    @property
    def minutes(self) -> int:
        return (self.end_us - self.start_us) // MINUTE_US


def find_bouts(minutes: Rows, *, shortest_minutes: int = 1) -> list[Bout]:
    """Stretches with one commonest activity. Non-wear, unknown time and gaps end a bout."""
    activity = minutes["activity"]
    known = (activity != Activity.UNKNOWN) & (activity != Activity.NON_WEAR)
    return [
        _bout(minutes[first:end])
        for first, end in stretches(known, _adjoining(minutes) & (activity[1:] == activity[:-1]))
        if end - first >= shortest_minutes
    ]


def find_sedentary_bouts(minutes: Rows, rests: Sequence[Rest] = ()) -> list[Bout]:
    """Unbroken sedentary stretches of over 30 minutes, outside the given rests."""
    sedentary = (minutes["intensity"] == Intensity.SEDENTARY) & (minutes["gait_s"] < BREAK_GAIT_S)
    return [
        _bout(minutes[first:end])
        for first, end in stretches(sedentary & awake(minutes, rests), _adjoining(minutes))
        if end - first > SEDENTARY_BOUT_MINUTES
    ]


def longest_session_s(minutes: Rows, activity: Activity) -> int:
    """The most time in bouts of this activity that only short pauses part, pauses not counted."""
    time_us = minutes["time_us"][minutes["activity"] == activity]
    joined = np.diff(time_us) <= (1 + SESSION_PAUSE_MINUTES) * MINUTE_US
    sessions = stretches(np.ones(len(time_us), np.bool_), joined)
    return 60 * max((end - first for first, end in sessions), default=0)


def awake(minutes: Rows, rests: Sequence[Rest]) -> Mask:
    """Which minutes lie outside the rests."""
    outside = np.ones(len(minutes), np.bool_)
    for rest in rests:
        outside[slice(*minutes["time_us"].searchsorted((rest.start_us, rest.end_us)))] = False
    return outside


def _adjoining(minutes: Rows) -> Mask:
    return np.asarray(np.diff(minutes["time_us"]) == MINUTE_US)


def _bout(minutes: Rows) -> Bout:
    activity = Activity(int(np.bincount(minutes["activity"]).argmax()))
    level_s = {level: int(minutes[name].sum()) for level, name in INTENSITY_COLUMNS.items()}
    level = max(reversed(level_s), key=level_s.__getitem__)
    steps, gait_s = known_sum(minutes["steps"]), int(minutes["gait_s"].sum())
    return Bout(
        int(minutes["time_us"][0]),
        int(minutes["time_us"][-1]) + MINUTE_US,
        activity,
        level if level_s[level] else Intensity.UNKNOWN,
        int(minutes[ACTIVITY_COLUMNS[activity]].sum()),
        rounded(steps, 0),
        rounded(60 * steps / gait_s, 1) if activity in STEP_ACTIVITIES else None,
        rounded(known_sum(minutes["kcal"]), 1),
        rounded(known_mean(minutes["heart_rate_bpm"]), 1),
    )
