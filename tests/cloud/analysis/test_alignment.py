"""An offset between two sensors' clocks is found from their motion, and none is made up."""

from itertools import permutations

import numpy as np
import pytest

import bodyhub
from bodyhub_cloud.analysis.alignment.aligning import Witness, align
from bodyhub_cloud.analysis.alignment.shifts import UNMOVED
from bodyhub_cloud.analysis.wear.sensor_minutes import summarise_minutes
from bodyhub_cloud.core.clock import DAY_US, HOUR_US, MINUTE_US
from bodyhub_cloud.training.datasets import load_public
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import SECOND_US, Samples
from tests.support.pottering import ahead, pottering
from tests.support.public_sets import copy_part

START_US = 1_772_442_000 * SECOND_US


def witness(samples, placement):
    return Witness(Placement(placement), summarise_minutes(samples, Placement(placement)))


def found(hip, thigh):
    return align(witness(hip, "hip"), [witness(thigh, "thigh")])


def aheads_s(alignment):
    return [shift.ahead_us / SECOND_US for shift in alignment.shifts]


def classify(**sensors):
    given = {name: (one.time_us.astype("M8[us]"), one.acc_g) for name, one in sensors.items()}
    profile = bodyhub.classify(given, tz="UTC")
    return profile.epochs, [text for text in profile.warnings if "clock" in text]


@pytest.fixture(scope="module")
def pair():
    return pottering(START_US, "hip"), pottering(START_US, "thigh")


@pytest.fixture(scope="module")
def week():
    return [
        Samples.concatenate([pottering(START_US + n * DAY_US, site, 12, n) for n in range(7)])
        for site in ("hip", "thigh")
    ]


@pytest.mark.parametrize("offset_s", [2, -5, 47.4, 400, -3600, 19_800, -14 * 3600])
def test_an_offset_is_found_to_the_second_however_little_the_clocks_overlap(pair, offset_s):
    assert aheads_s(found(ahead(pair[0], offset_s), pair[1])) == [round(offset_s)]


def test_right_clocks_other_people_and_other_days_raise_no_alarm(pair):
    hip, thigh = pair
    other = pottering(START_US, "hip", seed=1)
    for own in (hip, ahead(hip, 0.6), other, ahead(other, 3600), ahead(hip, 86_400)):
        assert found(own, thigh) == UNMOVED


@pytest.mark.parametrize("offset_s", [0, 20 + 480, 600, -3600])
def test_of_several_lags_that_fit_a_repeated_routine_the_true_one_is_taken(pair, offset_s):
    hip, thigh = (Samples.concatenate([ahead(one, 480 * n) for n in range(12)]) for one in pair)
    assert aheads_s(found(ahead(hip, offset_s), thigh)) == [offset_s]


def test_a_repeated_routine_is_no_reason_to_move_what_was_worn_at_other_times(pair):
    hip, thigh = (Samples.concatenate([ahead(one, 480 * n) for n in range(12)]) for one in pair)
    assert found(ahead(hip, 8 * 480), thigh) == UNMOVED


@pytest.mark.parametrize(
    "clock",
    [
        lambda days: 5 * days,
        lambda days: 3600 - 9 * days,
        lambda days: 3600 * (days > 3.5),
        lambda days: -3600 * (days < 1.5),
        lambda days: -1800 * (days > 2.5) * (days < 4.5),
    ],
)
def test_a_clock_is_followed_as_it_drifts_or_is_set_and_no_sample_is_lost_or_doubled(week, clock):
    true_s = clock((week[0].time_us - START_US) / DAY_US)
    hip = ahead(week[0], true_s)
    shifts = found(hip, week[1]).shifts
    logged_us = np.concatenate([hip.between(*s.span).time_us - s.ahead_us for s in shifts])
    assert len(logged_us) == len(hip)
    assert np.abs(logged_us - week[0].time_us).max() < 2 * SECOND_US
    assert (np.diff(logged_us) > 0).all()


def test_one_short_likeness_among_days_that_differ_moves_nothing(week):
    others = (pottering(START_US + n * DAY_US, "hip", 12, 9 * n) for n in range(7))
    assert found(ahead(Samples.concatenate(list(others)), 100), week[1]) == UNMOVED


def test_one_logger_s_files_in_turn_are_left_but_two_at_one_placement_are_compared(pair):
    first = witness(pair[0], "hip")
    assert align(witness(ahead(pair[0], 480), "hip"), [first]) == UNMOVED
    assert aheads_s(align(witness(ahead(pair[0], 90), "hip"), [first])) == [90]


def test_three_sensors_give_the_epochs_of_right_clocks_and_the_warning_says_what_was_done(pair):
    hip, thigh = pair
    back = pottering(START_US, "lower_back")
    right, none = classify(hip=hip, lower_back=back, thigh=thigh)
    epochs, warnings = classify(hip=ahead(hip, -19_800), lower_back=ahead(back, 120), thigh=thigh)
    for name in ("time", "activity", "confidence", "steps", "enmo_mg"):
        np.testing.assert_array_equal(epochs[name], right[name], err_msg=name)
    assert none == []
    assert "hip samples" in warnings[0]
    assert "(5 h 30 min behind), as from a wrong time zone" in warnings[0]
    assert "(2 min ahead)" in warnings[1]
    assert all("the thigh sensor's clock was trusted" in text for text in warnings)


def test_a_sensor_that_meets_only_a_moved_one_is_moved_through_it():
    thigh, back, chest = (pottering(START_US, s, 24) for s in ("thigh", "lower_back", "chest"))
    middle_us = START_US + 12 * MINUTE_US
    thigh, chest = thigh.between(0, middle_us), chest.between(middle_us, middle_us + HOUR_US)
    right, _ = classify(thigh=thigh, lower_back=back, chest=chest)
    epochs, warnings = classify(thigh=thigh, lower_back=ahead(back, 600), chest=ahead(chest, 600))
    np.testing.assert_array_equal(epochs["steps"], right["steps"])
    assert "from the lower back sensor (10 min ahead)" in warnings[1]


def test_on_real_people_steps_are_those_of_right_clocks_and_strangers_do_not_fit(
    public_data, tmp_path
):
    folder = copy_part(public_data, "har70plus", r"50[45]\.csv", tmp_path)
    people = [
        [one.track(site).samples for site in (Placement.LOWER_BACK, Placement.THIGH)]
        for one in load_public("har70plus", folder).recordings
    ]
    people = [[ahead(s, (START_US - s.time_us[0]) / SECOND_US) for s in own] for own in people]
    assert len(people) > 1
    for one, other in permutations(people, 2):
        assert found(one[0], other[1]) == UNMOVED
    back, thigh = people[0]
    right, none = classify(lower_back=back, thigh=thigh)
    epochs, (warning,) = classify(lower_back=ahead(back, 613.3), thigh=thigh)
    assert (none, "(10 min 13 s ahead)" in warning) == ([], True)
    assert np.nansum(epochs["steps"]) == pytest.approx(np.nansum(right["steps"]), rel=0.01)
