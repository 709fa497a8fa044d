"""Telling where a sensor is worn. These check the workings; benchmarks/placement scores them."""

from itertools import product

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import bodyhub
from bodyhub_cloud.analysis.profile.misplacements import Misplacement, with_swaps
from bodyhub_cloud.analysis.vocabulary import Activity, Region
from bodyhub_cloud.analysis.wear import regions
from bodyhub_cloud.analysis.wear.sensor_minutes import summarise_minutes
from bodyhub_cloud.core.clock import HOUR_US, MINUTE_US
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import Samples
from tests.support.more_sets import people, walking
from tests.support.wearers import simulated

NONE, TRUNK, THIGH, ANKLE, WRIST = Region
OFF, GAP = "off", "gap"


def found(*plan, declared=TRUNK):
    """The findings, by minute, for (what each epoch votes for, minutes). None keeps still."""
    kinds = [kind for kind, minutes in plan for _ in range(minutes)]
    votes = np.array([[12 * (kind is region) for region in Region] for kind in kinds], np.uint8)
    off, kept = np.array([kind == OFF for kind in kinds]), np.array([k != GAP for k in kinds])
    time_us = np.arange(len(kinds)) * MINUTE_US
    changes = regions.find_misplacements(time_us[kept], votes[kept], off[kept], declared)
    return [(at_us // MINUTE_US, region) for at_us, region in changes]


def test_a_finding_needs_walking_and_holds_from_the_start():
    assert found((None, 60), (THIGH, 1), (NONE, 60)) == [(0, NONE)]
    assert found((None, 60), (THIGH, 2), (None, 60)) == [(0, THIGH)]
    assert found((None, 60), (THIGH, 20), declared=THIGH) == [(0, NONE)]


@pytest.mark.parametrize("night", [OFF, GAP])
def test_a_swap_begins_and_ends_when_the_sensor_is_put_on(night):
    def day(region):
        return (night, 60), (None, 30), (region, 10)

    plan = (TRUNK, 100), *day(THIGH), *day(None), *day(WRIST), *day(TRUNK)
    assert found(*plan) == [(0, NONE), (160, THIGH), (360, WRIST), (460, NONE)]


def test_without_a_break_it_takes_more_and_dates_from_the_first_walk_that_shows_it():
    assert found((TRUNK, 20), (THIGH, 7), (TRUNK, 20)) == [(0, NONE)]
    assert found((TRUNK, 20), (None, 30), (THIGH, 5)) == [(0, NONE), (50, THIGH)]
    assert found((TRUNK, 20), (THIGH, 9), (None, 1), (TRUNK, 2))[1:] == [(20, THIGH), (30, NONE)]


def test_the_path_is_the_best_of_all():
    random = np.random.default_rng(0)
    paths = np.array(list(product((0, 1), repeat=8)))
    for _ in range(100):
        net, costs = random.normal(0, 12, 8), random.choice([6, 16], 8)
        gains = paths @ net - np.abs(np.diff(paths, prepend=0)) @ costs
        assert regions._likeliest(net, costs).tolist() == paths[gains.argmax()].tolist()


def test_two_findings_are_a_swap_only_while_each_looks_like_the_other():
    def one(number, declared, region, *hours):
        span = hours[0] * HOUR_US, hours[1] * HOUR_US
        return Misplacement(span, (number,), (Placement(declared),), (region,))

    def told(*singles):
        return [(each.sensors, *(t // HOUR_US for t in each.span)) for each in with_swaps(singles)]

    hip = one(0, "hip", THIGH, 10, 50)
    assert told(hip, one(1, "thigh", TRUNK, 9, 49)) == [((0, 1), 9, 50)]
    assert told(hip, one(1, "thigh", TRUNK, 10, 20)) == [((0,), 20, 50), ((0, 1), 10, 20)]
    assert told(hip, one(1, "thigh", WRIST, 10, 50)) == [((0,), 10, 50), ((1,), 10, 50)]
    assert told(hip, one(1, "thigh", TRUNK, 50, 60)) == [((1,), 50, 60), ((0,), 10, 50)]


def test_the_votes_are_the_same_for_any_turn_declaration_and_cut():
    samples = simulated(Placement.THIGH, Activity.WALKING, seconds=180)
    votes = summarise_minutes(samples, Placement.THIGH)["regions"]
    assert votes[:, THIGH].sum() > 30
    turn = Rotation.from_euler("xyz", (100, 140, 20), degrees=True).as_matrix().astype(np.float32)
    turned = Samples(samples.time_us, samples.acc_g @ turn)
    np.testing.assert_array_equal(summarise_minutes(turned, Placement.HIP)["regions"], votes)
    later = samples.between(int(samples.time_us[0]) + 50_000_000, int(samples.time_us[-1]) + 1)
    np.testing.assert_array_equal(summarise_minutes(later, Placement.HIP)["regions"][1:], votes[1:])


def warnings_of(rate_hz, **acc_g):
    profile = bodyhub.classify(acc_g, start="2026-03-02T09:00", rate_hz=rate_hz, tz="UTC")
    return " ".join(profile.warnings)


@pytest.mark.parametrize("rate_hz", [50, 12.5])
def test_a_real_walker_is_warned_of_by_name_and_not_told_of_a_mounting(public_data, rate_hz):
    ((_, person),) = people(public_data, "realworld", ["01"])
    hip, ankle, wrist = (
        walking(person, site, 5)[:: round(50 / rate_hz)] * np.float32([-1, -1, 1])
        for site in ("hip", "ankle", "wrist")
    )
    right = warnings_of(rate_hz, hip=hip, ankle=ankle)
    assert "moves like" not in right
    assert "orientation was corrected" in right
    for sensors, words in (
        ({"hip": wrist}, "on the wrist, which bodyhub cannot analyse"),
        ({"thigh": ankle}, "placement is given as thigh, but from 2026-03-02 09:00 to 2026-03-02"),
        ({"thigh": hip}, "moves like one on the trunk (hip, lower back or chest)"),
        ({"hip": ankle, "ankle": hip}, "the placements seem to be swapped"),
    ):
        said = warnings_of(rate_hz, **sensors)
        assert words in said
        assert "orientation" not in said


def test_slow_patients_of_a_laboratory_that_it_never_saw_raise_no_false_alarm(public_data):
    for name, person in people(public_data, "patients"):
        back = np.tile(person["back"], (-(-30_000 // len(person["back"])), 1))
        assert "moves like" not in warnings_of(100, lower_back=back), name
