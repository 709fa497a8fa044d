from datetime import date, timedelta

import pytest

from bodyhub_cloud.analysis.profile.unseen import Horizon
from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.clinic.care.adherence import assess
from bodyhub_cloud.clinic.care.goals import EXERCISES, Goal, Kind
from bodyhub_cloud.core.clock import FOREVER_US
from bodyhub_cloud.core.local_days import date_key_us
from tests.support import diary

MONDAY = date(2026, 3, 2)
MINUTES = Goal(1, "p", Kind.ACTIVE_MINUTES, 140, None, None, MONDAY, None, "clinician")
STEPS = MINUTES._replace(kind=Kind.DAILY_STEPS, target=2000)
WALKS = MINUTES._replace(kind=Kind.SESSIONS, target=3, activity="walking", session_minutes=20)
OFF = diary.NOT_WORN


def judge(goal, week, days_later=7, model=b""):
    """A day of the week is a plan, or the minutes walked on a valid day."""
    plans = [diary.ordinary_day(day) if isinstance(day, int) else day for day in week]
    _, days = diary.days_of({MONDAY + timedelta(n): p for n, p in enumerate(plans)}, model=model)
    monitored = Horizon(FOREVER_US, "UTC", [(date_key_us(MONDAY), FOREVER_US)])
    days = monitored.show(days, (MONDAY, MONDAY + timedelta(6)))
    result = assess(goal, days, MONDAY, MONDAY + timedelta(days_later), Recogniser.load())
    return result.verdict, result.achieved, result.share


@pytest.mark.parametrize(
    ("goal", "week", "expected"),
    [
        (MINUTES, [20] * 7, ("met", 140, 1)),
        (MINUTES, [10] * 7, ("missed", 70, 0.5)),
        (MINUTES, [20] * 4, ("likely_met", 80, 1)),
        (MINUTES, [10] * 4, ("unknown", 40, None)),
        (MINUTES, [10] * 4 + [OFF] * 3, ("missed", 40, 0.5)),
        (MINUTES, [1] * 3, ("unknown", 3, None)),
        (MINUTES, [[(Activity.WALKING, 140)]], ("met", 140, 1)),
        (MINUTES, [OFF] * 7, ("unknown", None, None)),
        (STEPS, [20] * 4 + [OFF, [(Activity.SITTING, 60)]], ("met", 2000, 1)),
        (STEPS, [10] * 7, ("missed", 1000, 0.5)),
        (STEPS, [90] * 3, ("unknown", 9000, None)),
        (WALKS, [20, 20, 60, 0, 0, 0, 0], ("met", 3, 1)),
        (WALKS, [20, 19, 19, 19, 19, 19, 19], ("missed", 1, 1 / 3)),
        (WALKS, [20, 20, 0, 0, 0, 0], ("unknown", 2, None)),
        (WALKS, [20, 0, 0, 0, 0, 0], ("missed", 1, 2 / 3)),
        (WALKS, [OFF] * 7, ("unknown", None, None)),
    ],
)
def test_a_week_is_missed_only_when_enough_of_it_was_seen(goal, week, expected):
    assert judge(goal, week) == expected


def test_pottering_about_is_not_a_session():
    pottering = [(Activity.WALKING, 5), (Activity.SITTING, 55)] * 24
    assert judge(WALKS, [pottering] * 7) == ("missed", 0, 0)


def test_a_week_that_is_not_over_or_had_no_goal_throughout_is_not_missed():
    assert judge(MINUTES, [1] * 7, days_later=6)[0] == "under_way"
    assert judge(MINUTES._replace(start=MONDAY + timedelta(1)), [1] * 7)[0] == "under_way"
    assert judge(MINUTES._replace(end=MONDAY + timedelta(5)), [1] * 7)[0] == "under_way"
    assert judge(STEPS, [30, 30, 1], days_later=2) == ("under_way", 3000, None)


def test_an_activity_that_the_model_cannot_name_is_not_missed():
    model = Recogniser.load().models["hip"]
    unseen = next(activity for activity in EXERCISES if activity not in model.classes)
    week = [0] * 6 + [1]
    assert judge(WALKS._replace(activity=unseen), week, model=model.id)[0] == "unmeasurable"
    assert judge(WALKS, [0] * 7, model=model.id)[0] == "missed"
