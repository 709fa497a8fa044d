"""Non-wear and auto-calibration, on simulated sensors."""

import msgspec
import numpy as np
import pytest

from bodyhub_cloud.analysis.epochs import Job, analyse
from bodyhub_cloud.analysis.log_rows import between
from bodyhub_cloud.analysis.preparation import SensorData
from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.analysis.signal.sphere import Correction, fit_sphere
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.analysis.wear.mounting import Mounting
from bodyhub_cloud.analysis.wear.periods import (
    MARGIN_US,
    WearPeriod,
    carry_forward,
    changed_spans,
    derive_periods,
)
from bodyhub_cloud.analysis.wear.sensor_minutes import summarise_minutes
from bodyhub_cloud.core.clock import DAY_US, HOUR_US, MINUTE_US
from bodyhub_cloud.demo.wearer import Stretch, simulate
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import Samples
from tests.support.motion import ANYONE, MONDAY, in_turn, profiled, still, stirring, turned

UP = stirring(20)
SUPINE, LEFT, RIGHT = (0.1, 0, 1), (0, 1, 0.2), (0.1, -1, 0.3)


def off_minutes(*parts, placement=Placement.HIP, start_us=MONDAY):
    """The stretches of non-wear on Monday, in minutes."""
    minutes = summarise_minutes(in_turn(*parts, start_us=start_us), placement)
    periods = derive_periods(minutes, placement, MONDAY)
    edges = [MONDAY, *(period.end_us for period in periods)]
    assert [period.start_us for period in periods] + [MONDAY + DAY_US] == edges
    off = np.zeros(1442, bool)
    for period in periods:
        first, end = ((edge - MONDAY) // MINUTE_US + 1 for edge in (period.start_us, period.end_us))
        off[first:end] = not period.worn
    return np.flatnonzero(np.diff(off)).reshape(-1, 2).tolist()


@pytest.mark.parametrize("noise_g", [0.0005, 0.004, 0.016])
@pytest.mark.parametrize("direction", [(0, 0, 1), (1, 0, 0), (0.3, -1, 0.4)])
def test_a_sensor_left_lying_is_not_worn(direction, noise_g):
    assert off_minutes(UP, still(70, direction, noise_g=noise_g), UP) == [[20, 90]]


def test_slow_drift_on_a_night_stand_is_neither_breathing_nor_tilt():
    table = still(240, noise_g=0.001)
    table.acc_g[:] += np.random.default_rng(1).normal(0, 5e-5, table.acc_g.shape).cumsum(axis=0)
    assert off_minutes(UP, table, UP) == [[20, 260]]


@pytest.mark.parametrize(("placement", "needed"), [(Placement.HIP, 60), (Placement.THIGH, 90)])
def test_shorter_stillness_is_rest(placement, needed):
    assert off_minutes(UP, still(needed - 1), UP, placement=placement) == []
    assert off_minutes(UP, still(needed), UP, placement=placement) == [[20, 20 + needed]]


def test_a_sleeper_who_only_breathes_is_worn():
    assert off_minutes(UP, still(300, SUPINE, breath_g=0.0015), UP) == []


def test_a_sleeper_whose_breathing_does_not_show_is_worn_between_turns():
    turn = stirring(0.25, SUPINE)
    night = still(100, SUPINE), turn, still(140, LEFT), turn, still(95, RIGHT)
    assert off_minutes(UP, *night, UP) == []


def test_a_stir_that_changes_no_posture_is_a_sleepers_unless_the_sensor_lies_flat():
    assert off_minutes(UP, still(80, LEFT), stirring(1, LEFT), still(80, LEFT), UP) == []
    assert off_minutes(UP, still(80), stirring(1, (0, 0, 1)), still(80), UP) == [[20, 181]]


def test_a_shift_of_three_degrees_is_a_sign_of_life():
    assert off_minutes(UP, *[still(55, (0, 0.05 * (n % 2), 1)) for n in range(4)], UP) == []


def test_taking_the_sensor_off_in_bed_is_noticed():
    bed = still(40, LEFT, breath_g=0.003)
    assert off_minutes(bed, stirring(1, LEFT), still(200), stirring(1, LEFT), bed) == [[41, 241]]


def test_knocks_on_the_table_and_moving_the_sensor_do_not_end_non_wear():
    knock, elsewhere = stirring(1, (0, 0, 1)), still(70, (0, 1, 0))
    parts = still(30), knock, still(160), knock, still(20), stirring(2), elsewhere
    assert off_minutes(UP, *parts, UP) == [[20, 304]]


def test_a_dropout_neither_ends_non_wear_nor_counts_towards_it():
    assert off_minutes(UP, still(40), 15, still(40), UP) == [[20, 115]]
    assert off_minutes(UP, still(20), 300, still(20), UP) == []


def test_non_wear_is_seen_across_midnight_from_both_sides():
    assert off_minutes(UP, still(70), UP, start_us=MONDAY - 80 * MINUTE_US) == [[0, 10]]
    assert off_minutes(UP, still(70), UP, start_us=MONDAY + 1410 * MINUTE_US) == [[1430, 1440]]


def test_a_minutes_row_is_final_once_its_margin_has_come():
    samples = in_turn(stirring(2, rate_hz=50), still(2, breath_g=0.003, rate_hz=50), stirring(1))
    whole = summarise_minutes(samples, Placement.HIP)
    for start_us in whole["time_us"]:
        near = samples.between(start_us - MARGIN_US, start_us + MINUTE_US + MARGIN_US)
        alone = between(summarise_minutes(near, Placement.HIP), start_us, start_us + 1)
        assert alone.tobytes() == between(whole, start_us, start_us + 1).tobytes()


def test_as_data_arrives_only_the_start_and_end_of_non_wear_need_analysing_again():
    minutes = summarise_minutes(in_turn(UP, still(120), UP), Placement.HIP)
    periods, changes = (), []
    for count in range(5, len(minutes) + 1, 5):
        old, periods = periods, derive_periods(minutes[:count], Placement.HIP, MONDAY)
        changes += [(count, start_us) for start_us, _ in changed_spans(old, periods, MONDAY)]
    assert changes == [
        (80, MONDAY + 20 * MINUTE_US - MARGIN_US),
        (145, MONDAY + 140 * MINUTE_US - MARGIN_US),
    ]


def test_periods_survive_json_and_carry_into_the_next_day():
    noon_us, tuesday_us = MONDAY + 12 * HOUR_US, MONDAY + DAY_US
    late = WearPeriod(noon_us, tuesday_us, True, Mounting.Y_UP, (0.01, 0, 0), stance=(1.0,) * 6)
    periods = (WearPeriod(MONDAY, noon_us, mounting=Mounting.UPRIGHT), late)
    stored = msgspec.json.decode(msgspec.json.encode(periods), type=tuple[WearPeriod, ...])
    assert changed_spans(periods, stored, MONDAY) == []
    assert changed_spans((), stored, MONDAY) == [(noon_us - MARGIN_US, tuesday_us + MARGIN_US)]
    (next_day,) = carry_forward(stored, tuesday_us)
    assert (next_day.start_us, next_day.mounting) == (tuesday_us, Mounting.Y_UP)


OFFSET_G, GAIN = np.array([0.04, -0.03, 0.02]), np.array([1.03, 0.98, 0.97])
POSTURES = np.random.default_rng(0).normal(size=(24, 3))
POSTURES /= np.linalg.norm(POSTURES, axis=1, keepdims=True)


def test_the_sphere_gives_back_offset_and_gain():
    found = fit_sphere(POSTURES / GAIN - OFFSET_G)
    assert np.array(found) == pytest.approx(np.array([OFFSET_G, GAIN]), abs=0.001)
    assert fit_sphere(POSTURES) == Correction()


@pytest.mark.parametrize(
    "points_g",
    [
        POSTURES[:9],
        POSTURES * np.sign(POSTURES[:, :1]),  # never upside down
        POSTURES * np.random.default_rng(0).uniform(0.9, 1.1, (24, 1)),  # on no sphere
        POSTURES * 0.7,
    ],
)
def test_too_few_postures_or_a_poor_fit_leave_the_data_alone(points_g):
    assert fit_sphere(points_g * 1.02) is None


def test_auto_calibration_removes_the_bias_from_enmo():
    true = in_turn(*[still(0.5, posture, noise_g=0.002) for posture in POSTURES])
    faulty = Samples(true.time_us, (true.acc_g / GAIN - OFFSET_G).astype(np.float32))
    assert profiled(hip=faulty).epochs["enmo_mg"].max() < 3
    (uncorrected,) = analyse(
        [Job(MONDAY, MONDAY + DAY_US, [SensorData(Placement.HIP, faulty)], ANYONE)],
        Recogniser.load(),
    )
    assert uncorrected["enmo_mg"].max() > 40


def test_yesterdays_postures_correct_today():
    yesterday = in_turn(*[still(0.5, posture) for posture in POSTURES], start_us=MONDAY - DAY_US)
    faulty = Samples(yesterday.time_us, yesterday.acc_g * np.float32(1.025))
    (period,) = derive_periods(summarise_minutes(faulty, Placement.HIP), Placement.HIP, MONDAY)
    assert period.gain == pytest.approx([1 / 1.025] * 3, abs=0.001)


@pytest.mark.parametrize("turned_at", [125, 175, 238])
def test_a_turn_in_hours_of_walking_is_placed_to_the_minute(turned_at):
    walk = simulate([Stretch(MONDAY, MONDAY + MINUTE_US, Activity.WALKING)], Placement.HIP)
    both = [
        summarise_minutes(each, Placement.HIP) for each in (walk, turned(walk, signs=(-1, -1, 1)))
    ]
    minutes = np.concatenate(both).repeat([turned_at, 420 - turned_at])
    minutes["time_us"] += MINUTE_US * np.arange(420)
    periods = derive_periods(minutes, Placement.HIP, MONDAY)
    assert [(period.start_us, period.mounting) for period in periods] == [
        (MONDAY, Mounting.UPRIGHT),
        (MONDAY + turned_at * MINUTE_US, Mounting.UPSIDE_DOWN),
    ]
