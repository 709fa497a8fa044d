"""Metrics, faults in the signal, and the promise that cutting the data changes nothing."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from bodyhub_cloud.analysis.epochs import Job, analyse
from bodyhub_cloud.analysis.patient import PatientFacts, Weight
from bodyhub_cloud.analysis.preparation import SensorData
from bodyhub_cloud.analysis.profile.bouts import find_bouts
from bodyhub_cloud.analysis.profile.cautions import epoch_cautions
from bodyhub_cloud.analysis.profile.rollup import roll_minutes
from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.analysis.vocabulary import EPOCH_US, Activity, Quality, Site
from bodyhub_cloud.analysis.wear.mounting import Mounting
from bodyhub_cloud.analysis.wear.periods import MARGIN_US, WearPeriod
from bodyhub_cloud.core.clock import DAY_US, MINUTE_US
from bodyhub_cloud.demo.wearer import Stretch, simulate
from bodyhub_shared.placements import Placement
from bodyhub_shared.runs import cut_runs, join_runs
from bodyhub_shared.samples import HeartRates, Samples
from tests.support.motion import ANYONE, MONDAY, at, in_turn, profiled, still, stirring

HIP, THIGH = Placement.HIP, Placement.THIGH
HEAVY = PatientFacts(weights=(Weight(date(2026, 1, 1), 120.0),), calibration="obesity-counts")


def walk(minutes, placement=HIP, start_us=MONDAY, **options):
    stretch = Stretch(start_us, start_us + round(minutes * MINUTE_US), Activity.WALKING)
    return simulate([stretch], placement, **options)


def analysed(*sensors, patient=ANYONE):
    return analyse([Job(MONDAY, MONDAY + DAY_US, sensors, patient)], Recogniser.load())[0]


@pytest.mark.parametrize("rate_hz", [12.5, 30, 100, 200])
def test_enmo_and_mad_are_those_of_the_raw_samples(rate_hz):
    samples = in_turn(stirring(1, (0.6, 0.3, 0.7), rate_hz=rate_hz))
    epochs = analysed(SensorData(HIP, samples))
    assert len(epochs) == 12
    for epoch in epochs:
        own = samples.between(epoch["time_us"], epoch["time_us"] + EPOCH_US)
        length_mg = 1000 * np.linalg.norm(own.acc_g.astype(float), axis=1)
        assert epoch["enmo_mg"] == pytest.approx(np.maximum(length_mg - 1000, 0).mean(), abs=0.006)
        assert epoch["mad_mg"] == pytest.approx(abs(length_mg - length_mg.mean()).mean(), abs=0.006)


def test_enmo_and_mad_of_a_sine():
    samples = in_turn(still(1, (1, 0, 0), noise_g=0, rate_hz=200))
    samples.acc_g[:, 0] += 0.3 * np.sin(np.arange(len(samples)) * 2 * np.pi / 100)
    epochs = analysed(SensorData(HIP, samples))
    assert epochs["enmo_mg"] == pytest.approx(300 / np.pi, abs=0.1)
    assert epochs["mad_mg"] == pytest.approx(600 / np.pi, abs=0.1)


@pytest.mark.parametrize("span_s", [5, 35])
def test_no_cut_or_grouping_changes_a_bit(span_s):
    zeros, slow = Samples(walk(0.3).time_us, np.zeros((900, 3), np.float32)), walk(0.5)[::25]
    hip = in_turn(
        walk(1.04), 0.12, still(0.5), walk(0.7, rate_hz=100), zeros, walk(0.5), slow, walk(1)
    )
    edges = [MONDAY + EPOCH_US * number for number in (0, 20, 28, 50, 100)]
    periods = (
        WearPeriod(*edges[0:2], gain=(1.02, 1, 0.99), stance=(1, 0, 0, 0, 0, 1)),
        WearPeriod(*edges[1:3], worn=False),
        WearPeriod(*edges[2:4], mounting=Mounting.BACK_TO_FRONT),
    )
    pulse = HeartRates(MONDAY + np.arange(400) * 900_000, (np.arange(400) % 90).astype(np.uint8))
    sensors = [
        SensorData(HIP, hip, periods, 8, pulse),
        SensorData(HIP, walk(1.5, start_us=edges[1], seed=1)),
        SensorData(THIGH, walk(2, THIGH, MONDAY + 2 * MINUTE_US + 1234, rate_hz=25)),
    ]
    jobs = []
    for start_us in range(MONDAY, edges[-1], span_s * 1_000_000):
        end_us = start_us + span_s * 1_000_000
        near = start_us - MARGIN_US, end_us + MARGIN_US
        cut = [replace(sensor, samples=sensor.samples.between(*near)) for sensor in sensors]
        jobs.append(Job(start_us, end_us, cut, HEAVY))
    whole = analysed(*sensors, patient=HEAVY)
    assert np.concatenate(analyse(jobs, Recogniser.load())).tobytes() == whole.tobytes()
    assert np.nansum(whole["steps"]) > 100
    assert np.nansum(whole["counts"]) > 1000


def test_a_job_without_samples_gives_no_rows():
    nothing = SensorData(HIP, Samples.concatenate([]))
    assert len(analysed()) == len(analysed(nothing)) == len(analysed(nothing, nothing)) == 0


@pytest.mark.parametrize("value_g", [None, (0, 0, 0), (0.98, 0.1, -0.1)])
def test_a_pause_of_40_minutes_is_never_measured_activity(value_g):
    samples = walk(44, rate_hz=25)
    paused = slice(2 * 1500, 42 * 1500)
    if value_g is None:
        samples = Samples.concatenate([samples[: paused.start], samples[paused.stop :]])
    else:
        samples.acc_g[paused] = value_g
    result = profiled(HEAVY, hip=samples)
    (day,) = result.days
    assert day["wear_s"] == day["walking_s"] == 240
    assert (day["frozen_s"], day["sedentary_s"]) == (0 if value_g is None else 2400, 0)
    assert np.isfinite(result.epochs["kcal"]).sum() == 48


def test_a_rate_that_collapses_is_unusable_and_says_why():
    epochs = analysed(SensorData(HIP, in_turn(walk(1), 1 / 12, walk(10)[::250])))
    assert epochs["quality"].tolist() == [Quality.GOOD] * 12 + [Quality.LOW_RATE] * 120
    assert not epochs["activity"][12:].any()
    assert np.isnan(epochs["mad_mg"][12:]).all()
    assert "below 12.5 Hz for 10 min" in " ".join(epoch_cautions(epochs, Recogniser.load()))


@pytest.mark.parametrize("range_g", [2, None])
def test_clipping_is_flagged_whether_or_not_the_range_is_known(range_g):
    samples = walk(1)
    samples.acc_g[:, 0] = (samples.acc_g[:, 0] - 1) * 4 + 1
    clipped = Samples(samples.time_us, samples.acc_g.clip(-2, 2))
    epochs = analysed(SensorData(HIP, clipped, range_g=range_g))
    assert (epochs["quality"] == Quality.CLIPPED).all()
    assert epochs["activity"].all()
    assert not analysed(SensorData(HIP, samples, range_g=range_g and 8))["quality"].any()


def test_an_axis_stuck_at_full_scale_is_not_analysed():
    samples = walk(1)
    samples.acc_g[:, 1] = 8
    minutes = roll_minutes(analysed(SensorData(HIP, samples, range_g=8)), ANYONE)
    assert minutes[["clipped_s", "wear_s", "unknown_s"]].tolist() == [(60, 0, 60)]


def test_repeated_and_unordered_batches_give_the_clean_totals():
    clean = walk(2)
    starts = range(MONDAY, MONDAY + 2 * MINUTE_US, 10_000_000)
    runs = [
        run for us in starts for run in cut_runs(clean.between(us - 1_000_000, us + 10_000_000))
    ]
    np.random.default_rng(0).shuffle(runs)
    expected = analysed(SensorData(HIP, join_runs(cut_runs(clean))))
    assert analysed(SensorData(HIP, join_runs(runs))).tobytes() == expected.tobytes()


@pytest.mark.parametrize(
    ("last", "end"), [("09:12:59.9", "2026-03-02T09:13Z"), ("23:59:59.9", "2026-03-03T00:00Z")]
)
def test_a_bout_that_ends_just_before_the_minute_carries_into_the_next(last, end):
    samples = walk(3, start_us=at(end) - 3 * MINUTE_US).between(0, at(f"2026-03-02T{last}Z") + 1)
    result = profiled(hip=samples)
    assert [(bout.end_us, bout.minutes) for bout in find_bouts(result.minutes)] == [(at(end), 3)]
    assert len(result.days) == 1


def test_the_sensor_that_is_worn_speaks_for_the_patient():
    off = (WearPeriod(MONDAY + MINUTE_US, MONDAY + DAY_US, worn=False),)
    hip = SensorData(HIP, in_turn(walk(1), still(2)), off)
    epochs = analysed(SensorData(THIGH, walk(2, THIGH)), hip)
    assert epochs["site"].tolist() == [Site.HIP] * 12 + [Site.THIGH] * 12 + [Site.NONE] * 12
    assert epochs["activity"].tolist() == [Activity.WALKING] * 24 + [Activity.NON_WEAR] * 12


def test_heart_rate_is_averaged_without_lost_contact_and_kept_without_motion():
    pulse = HeartRates(
        MONDAY + np.array([0, 1, 2, 61]) * 10**6, np.array([80, 0, 85, 90], np.uint8)
    )
    epochs = analysed(SensorData(HIP, walk(1), heart_rates=pulse))
    assert epochs["heart_rate_bpm"][[0, 1, 12]] == pytest.approx([82.5, np.nan, 90], nan_ok=True)


def test_a_night_stand_earns_nothing_and_a_sleeper_earns_rest():
    up = walk(2, rate_hz=12.5)
    (table,) = profiled(HEAVY, hip=in_turn(up, still(150), up)).days
    assert (table["non_wear_s"], table["sedentary_s"], table["wear_s"]) == (9000, 0, 240)
    (bed,) = profiled(HEAVY, hip=in_turn(up, still(150, breath_g=0.003), up)).days
    assert (bed["non_wear_s"], bed["rest_s"]) == (0, 9000)
    assert bed["sedentary_s"] == pytest.approx(9000, abs=10)
    assert bed["kcal"] - table["kcal"] == pytest.approx(150 * 2079.9 / 1440, abs=2)


def test_two_stretches_years_apart_leave_nothing_in_between():
    result = profiled(hip=in_turn(walk(1), 40 * 365 * 1440, walk(1)))
    assert (len(result.epochs), len(result.days), len(result.sensors[0].minutes)) == (24, 2, 2)
    assert len({period.start_us // DAY_US for period in result.sensors[0].periods}) == 2


def test_reading_in_pieces_equals_one_job_across_hours_and_midnight():
    start_us = MONDAY - 63 * MINUTE_US
    hip = in_turn(walk(6), still(62), walk(2), start_us=start_us)
    thigh = walk(4, THIGH, MONDAY + 10_000_000)
    result = profiled(hip=hip, thigh=thigh)
    sensors = [
        SensorData(history.placement, join_runs(cut_runs(samples)), history.periods)
        for history, samples in zip(result.sensors, (hip, thigh), strict=True)
    ]
    (whole,) = analyse([Job(start_us, MONDAY + DAY_US, sensors, ANYONE)], Recogniser.load())
    assert result.epochs.tobytes() == whole.tobytes()
    assert (whole["activity"] == Activity.NON_WEAR).any()
