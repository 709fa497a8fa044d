import json
import time
from datetime import date, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bodyhub_cloud.analysis.log_rows import between
from bodyhub_cloud.analysis.patient import PatientFacts, Weight
from bodyhub_cloud.analysis.profile.bouts import find_bouts
from bodyhub_cloud.analysis.profile.days import dates_with_data, profile_day
from bodyhub_cloud.analysis.profile.export import day_json
from bodyhub_cloud.analysis.profile.rollup import ROLLUP_CONTEXT_US, roll_minutes
from bodyhub_cloud.analysis.profile.trends import summarise, summarise_by
from bodyhub_cloud.analysis.vocabulary import Activity, Intensity, Site
from bodyhub_cloud.core.clock import MINUTE_US
from bodyhub_cloud.core.local_days import day_bounds_us, local_time_us
from tests.support.motion import ANYONE, MONDAY, at, logged

LYING, SITTING, STANDING = Activity.LYING, Activity.SITTING, Activity.STANDING
WALKING, RUNNING, NON_WEAR = Activity.WALKING, Activity.RUNNING, Activity.NON_WEAR
BERLIN = PatientFacts(time_zone="Europe/Berlin")


def days_of(epochs, patient=ANYONE):
    minutes = roll_minutes(epochs, patient)
    dates = dates_with_data(minutes, patient.time_zone)
    return np.concatenate([profile_day(minutes, day, patient) for day in dates])


@settings(max_examples=40)
@given(
    st.lists(
        st.tuples(st.sampled_from([None, *Activity]), st.integers(1, 4000).map(lambda n: n / 12)),
        max_size=8,
    ),
    st.sampled_from(
        [
            ("UTC", "2026-03-01", 1440),
            ("Asia/Kathmandu", "2026-12-31", 1440),
            ("Europe/Berlin", "2026-03-29", 1380),
            ("Europe/Berlin", "2026-10-25", 1500),
            ("Australia/Lord_Howe", "2026-04-05", 1470),
            ("America/Havana", "2026-03-08", 1380),  # a day with no midnight
            ("America/Havana", "2026-11-01", 1500),  # and one with two
            ("America/Santiago", "2026-04-04", 1500),
        ]
    ),
    st.integers(-5000, 16_000),
)
def test_a_days_minutes_always_add_up(plan, calendar, start_epoch):
    zone, day, length = calendar
    patient = PatientFacts(time_zone=zone)
    start_us = day_bounds_us(date.fromisoformat(day), zone)[0] + start_epoch * 5_000_000
    epochs = logged(*plan, (SITTING, 1), start_us=start_us)
    rows = days_of(epochs, patient)
    for row in rows:
        found = day_json(row)
        total = sum(found["minutes"].values()) + found["no_data_minutes"]
        assert total == pytest.approx(length if found["date"] == day else 1440, abs=1e-9)
        assert min(*found["minutes"].values(), found["no_data_minutes"]) >= 0
        assert sum(found["intensity_minutes"].values()) == pytest.approx(found["wear_minutes"])
        json.dumps(found, allow_nan=False)
    assert (rows["length_s"] - rows["no_data_s"]).sum() == 5 * len(epochs)


@pytest.mark.parametrize(
    ("midnight", "length"), [("2026-03-29T00:00+01:00", 1380), ("2026-10-25T00:00+02:00", 1500)]
)
def test_continuous_wear_fills_a_clock_change_day(midnight, length):
    epochs = logged((SITTING, 1700), start_us=at(midnight) - 60 * MINUTE_US)
    day = days_of(epochs, BERLIN)[1]
    assert (day["sitting_s"], day["no_data_s"]) == (60 * length, 0)


def test_the_night_of_the_clock_change_is_one_rest_of_nine_hours():
    plan = (SITTING, 60), (LYING, 540), (STANDING, 960), (LYING, 480), (STANDING, 30)
    epochs = logged(*plan, start_us=at("2026-10-24T22:00+02:00"))
    rests = [day_json(day, "Europe/Berlin")["rest"] for day in days_of(epochs, BERLIN)]
    assert rests == [
        None,
        {"start": "2026-10-24T23:00:00+02:00", "end": "2026-10-25T07:00:00+01:00", "minutes": 540},
        {"start": "2026-10-25T23:00:00+01:00", "end": "2026-10-26T07:00:00+01:00", "minutes": 480},
    ]
    minutes_us = roll_minutes(epochs, BERLIN)["time_us"]
    assert {at("2026-10-25T02:30+02:00"), at("2026-10-25T02:30+01:00")} <= set(minutes_us)


def test_the_servers_zone_changes_nothing(monkeypatch):
    facts = PatientFacts(time_zone="America/Lima", weights=(Weight(date(2026, 3, 2), 99.0),))
    results = set()
    with monkeypatch.context() as patch:
        for zone in ("Pacific/Kiritimati", "America/Adak"):
            patch.setenv("TZ", zone)
            time.tzset()
            local_time_us.cache_clear()
            days = days_of(logged((LYING, 600), (WALKING, 30), patient=facts), facts)
            results.add(json.dumps([day_json(day, facts.time_zone) for day in days]))
    time.tzset()
    assert len(results) == 1


def test_rest_bridges_a_visit_to_the_bathroom_but_not_a_nap():
    night = (LYING, 200), (WALKING, 10), (LYING, 250)
    epochs = logged((LYING, 45), (SITTING, 135), *night, (SITTING, 90), (LYING, 40))
    (day,) = days_of(epochs)
    assert (day["rest_start_us"], day["rest_end_us"]) == (
        at("2026-03-02T03:00Z"),
        at("2026-03-02T10:40Z"),
    )
    assert day["rest_s"] == 450 * 60
    assert (day["sedentary_bouts"], day["waking_sedentary_s"]) == (2, (180 + 130) * 60)


@pytest.mark.parametrize(
    ("activity", "site", "rest_s"),
    [(NON_WEAR, Site.HIP, np.nan), (SITTING, Site.HIP, np.nan), (SITTING, Site.THIGH, 25_200)],
)
def test_only_a_leg_sensor_may_take_sitting_for_rest(activity, site, rest_s):
    (day,) = days_of(logged((activity, 420), (WALKING, 10), site=site))
    assert day["rest_s"] == pytest.approx(rest_s, nan_ok=True)


def test_sedentary_bouts_are_over_30_minutes_and_unbroken():
    walk = (WALKING, 1)
    plan = [(SITTING, 30), walk, (SITTING, 31), walk, (SITTING, 20), (None, 1), (SITTING, 20), walk]
    plan += [(SITTING, 20), (WALKING, 0.25), (SITTING, 20.75), (NON_WEAR, 90)]
    (day,) = days_of(logged(*plan))
    assert (day["sedentary_bouts"], day["sedentary_bout_s"]) == (1, 31 * 60)


def test_a_sedentary_bout_across_midnight_counts_once():
    days = days_of(logged((SITTING, 40), start_us=MONDAY - 15 * MINUTE_US))
    assert days[["sedentary_bouts", "sedentary_bout_s"]].tolist() == [(1, 900), (0, 1500)]


def test_sit_to_stands_need_a_movement_and_time_on_both_sides():
    risings = (SITTING, 1), (WALKING, 1), (LYING, 1), (None, 0.25), (STANDING, 0.25)
    wavering = (SITTING, 1), (STANDING, 1), (SITTING, 1), (WALKING, 1 / 12), (SITTING, 1)
    unseen = (None, 1), (WALKING, 1)
    assert days_of(logged(*risings, *wavering, *unseen))["sit_to_stands"] == 2


@given(
    st.lists(st.sampled_from([None, SITTING, STANDING, WALKING, LYING]), min_size=30, max_size=30)
)
def test_a_minute_depends_only_on_its_stated_context(activities):
    epochs = logged(*[(activity, 1 / 6) for activity in activities])
    whole = roll_minutes(epochs, ANYONE)
    for minute_us in whole["time_us"]:
        near = between(epochs, minute_us - ROLLUP_CONTEXT_US, minute_us + 2 * ROLLUP_CONTEXT_US)
        alone = between(roll_minutes(near, ANYONE), minute_us, minute_us + 1)
        assert alone.tobytes() == between(whole, minute_us, minute_us + 1).tobytes()


def test_bouts_give_start_length_type_and_intensity():
    epochs = logged(
        (SITTING, 5), (WALKING, 12), (NON_WEAR, 3), (RUNNING, 4), (None, 1), (RUNNING, 2)
    )
    bouts = find_bouts(roll_minutes(epochs, ANYONE))
    assert [
        ((b.start_us - MONDAY) // MINUTE_US, b.minutes, b.activity, b.intensity) for b in bouts
    ] == [
        (0, 5, SITTING, Intensity.SEDENTARY),
        (5, 12, WALKING, Intensity.MODERATE),
        (20, 4, RUNNING, Intensity.VIGOROUS),
        (25, 2, RUNNING, Intensity.VIGOROUS),
    ]
    assert (bouts[1].steps, bouts[1].cadence_spm, bouts[1].kcal) == (1296, 108, None)


def test_steps_cadence_and_the_longest_session():
    plan = (WALKING, 10), (STANDING, 2), (WALKING, 8), (STANDING, 3), (WALKING, 2), (SITTING, 20)
    (day,) = days_of(logged(*plan))
    assert (day["steps"], day["cadence_spm"], day["peak_30_cadence_spm"]) == (2160, 108, 72)
    assert (day["longest_walking_s"], day["longest_running_s"]) == (18 * 60, 0)


def test_heart_rate_mean_resting_and_peak():
    epochs = logged((SITTING, 40), (WALKING, 10))
    epochs["heart_rate_bpm"] = np.repeat([60, 70, 120, np.nan], [120, 360, 96, 24])
    (day,) = days_of(epochs)
    found = day[["heart_rate_bpm", "resting_heart_rate_bpm", "peak_heart_rate_bpm"]]
    assert found.tolist() == (76.2, 60, 120)


def test_resting_and_active_energy_add_up():
    facts = PatientFacts(weights=(Weight(date(2026, 1, 1), 100.0),))
    (day,) = days_of(logged((SITTING, 60), (Activity.ROWING, 10), patient=facts), facts)
    seated, rowing = 1.2 * 1840.5 / 1440, (4.8 - 1.3) * 1.75
    assert day[["kcal", "resting_kcal", "active_kcal"]].tolist() == pytest.approx(
        (70 * seated + 10 * rowing, 70 * seated, 10 * rowing), abs=0.02
    )


def test_a_day_on_the_night_stand_has_unknown_steps_and_energy():
    facts = PatientFacts(weights=(Weight(date(2026, 1, 1), 100.0),), valid_day_wear_minutes=0)
    found = day_json(days_of(logged((NON_WEAR, 1440), patient=facts), facts)[0])
    assert (found["steps"], found["kcal"], found["sit_to_stands"]) == (None, None, None)
    assert (found["valid"], found["intensity_minutes"]["sedentary"]) == (False, 0)


@pytest.mark.parametrize(("needed", "valid"), [(600, True), (601, False)])
def test_a_valid_day_needs_the_set_wear_time(needed, valid):
    epochs = logged((SITTING, 600), (NON_WEAR, 100), (Activity.UNKNOWN, 100))
    assert days_of(epochs, PatientFacts(valid_day_wear_minutes=needed))["valid"] == valid


def week(*days):
    """DAY rows from Monday on, each from its minutes of walking, running and sitting."""
    facts = PatientFacts(valid_day_wear_minutes=100)
    plan = [
        part
        for walk, run, sit in days
        for part in (
            (WALKING, walk),
            (RUNNING, run),
            (SITTING, sit),
            (None, 1440 - walk - run - sit),
        )
    ]
    return days_of(logged(*plan), facts)


def test_averages_and_shares_use_valid_days_only():
    (summary,) = summarise_by(week((10, 0, 90), (30, 0, 70), (50, 0, 0)), "week")
    assert (summary.days_with_data, summary.valid_days) == (3, 2)
    assert (summary.daily["steps"], summary.steps) == (20 * 108, 90 * 108)
    assert (summary.activity_share[WALKING], summary.intensity_share[Intensity.SEDENTARY]) == (
        0.2,
        0.8,
    )
    assert summary.daily["kcal"] is None


@pytest.mark.parametrize(
    ("days", "verdict"),
    [
        ([(50, 50, 0)], "met"),  # a vigorous minute counts twice
        ([(50, 49, 1)], "unknown"),
        ([(22, 0, 78)] * 4, "met"),
        ([(21, 0, 79)] * 4, "unknown"),
        ([(21, 0, 1419)] * 7, "not_met"),
        ([(0, 0, 99)] * 7, "unknown"),
    ],
)
def test_the_who_guideline(days, verdict):
    assert summarise_by(week(*days), "week")[0].guideline == verdict


def test_days_fall_into_calendar_weeks_months_and_years():
    days = days_of(logged(*[(SITTING, 1), (None, 1439)] * 36, start_us=at("2027-12-27T09:00Z")))
    counts = {
        unit: [summary.days_with_data for summary in summarise_by(days, unit)]
        for unit in ("week", "month", "year")
    }
    assert counts == {"week": [7, 7, 7, 7, 7, 1], "month": [5, 31], "year": [5, 31]}
    empty = summarise(days, date(2020, 1, 1), date(2020, 1, 1) + timedelta(6))
    assert (empty.steps, empty.guideline, empty.activity_share) == (None, "unknown", {})
