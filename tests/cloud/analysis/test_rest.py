"""The night's rest, from logs whose right answer is known by construction."""

from datetime import date

import numpy as np
import pytest

from bodyhub_cloud.analysis.profile.days import profile_day
from bodyhub_cloud.analysis.profile.rollup import roll_minutes
from bodyhub_cloud.analysis.vocabulary import Activity, Site
from bodyhub_cloud.core.clock import HOUR_US, to_datetime
from tests.support.motion import ANYONE, MONDAY, logged

LYING, SITTING, WALKING = Activity.LYING, Activity.SITTING, Activity.WALKING
ASLEEP = "sitting, as the sensor has it, with no fidgeting"


def hourly(hours, posture=SITTING):
    return [(posture, 57), (Activity.STANDING, 2), (WALKING, 1)] * hours


def tuesday(*plan, site=Site.THIGH, fidgets=False):
    """Its rest and waking sedentary hours, for a plan that starts on Monday at noon."""
    start_us = MONDAY + 12 * HOUR_US
    steps = [(SITTING if what is ASLEEP else what, length) for what, length in plan]
    minutes = roll_minutes(logged(*steps, start_us=start_us, site=site), ANYONE)
    if fidgets:
        awake = np.concatenate([[what is SITTING] * length for what, length in plan if what])
        minutes["mad_mg"][awake & (np.arange(len(minutes)) % 3 > 0)] = 15
    (day,) = profile_day(minutes, date(2026, 3, 3), ANYONE)
    edges = [day[name] for name in ("rest_start_us", "rest_end_us") if day["rest_s"] > 0]
    rest = "-".join(f"{to_datetime(int(edge)):%H:%M}" for edge in edges)
    return rest, round(day["waking_sedentary_s"] / 3600)


@pytest.mark.parametrize(("site", "posture"), [(Site.THIGH, SITTING), (Site.HIP, LYING)])
def test_getting_up_every_hour_is_no_part_of_the_rest(site, posture):
    day = hourly(11, posture), [(posture, 480), (WALKING, 1)], hourly(17, posture)
    assert tuesday(*(step for part in day for step in part), site=site) == ("23:00-07:00", 17)


def test_a_night_with_three_visits_to_the_toilet_is_one_rest():
    night = [(LYING, 100), (WALKING, 4), (LYING, 50), (WALKING, 4), (LYING, 200), (WALKING, 4)]
    assert tuesday(*hourly(10), (WALKING, 30), *night, (LYING, 58), (WALKING, 90))[0] == (
        "22:30-05:30"
    )


@pytest.mark.parametrize("posture", [SITTING, LYING])
def test_someone_who_never_gets_up_rests_for_a_night_and_not_for_days(posture):
    assert tuesday((posture, 3 * 1440)) == ("23:00-07:00", 16)


@pytest.mark.parametrize("off", [None, Activity.NON_WEAR])
@pytest.mark.parametrize("afternoon", [(SITTING, 420), (LYING, 180)])
def test_there_is_no_rest_if_the_sensor_was_off_at_night(off, afternoon):
    evening = (WALKING, 5), (SITTING, 655 - afternoon[1])
    assert tuesday(afternoon, *evening, (off, 480), (SITTING, 960))[0] == ""


@pytest.mark.parametrize("to_bed", [0, 5])
def test_an_evening_in_a_chair_is_not_rest(to_bed):
    evening = (SITTING, 240 - to_bed), (WALKING, to_bed)
    night = (LYING, 100), (SITTING, 200), (LYING, 180)
    assert tuesday(*hourly(7), *evening, *night, (WALKING, 5), (SITTING, 300))[0] == "23:00-07:00"


@pytest.mark.parametrize("site", [Site.THIGH, Site.CHEST])
def test_stillness_dates_a_night_on_the_back_or_in_a_recliner(site):
    plan = *hourly(6), (SITTING, 180), (ASLEEP, 480), (SITTING, 240)
    assert tuesday(*plan, site=site, fidgets=True)[0] in ("21:00-05:00", "21:00-05:01")


def test_a_night_worker_rests_by_day():
    assert tuesday(*hourly(19), (LYING, 240), *hourly(3), site=Site.HIP)[0] == "07:00-11:00"


@pytest.mark.parametrize(("site", "posture"), [(Site.HIP, LYING), (Site.THIGH, ASLEEP)])
def test_two_early_visits_to_the_toilet_do_not_cut_off_the_start_of_the_night(site, posture):
    night = [step for length in (68, 63, 178, 163) for step in ((posture, length), (WALKING, 2))]
    plan = *hourly(11), *night, *hourly(5)
    assert tuesday(*plan, site=site, fidgets=True)[0] == "23:00-06:58"
