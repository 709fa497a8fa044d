from dataclasses import replace
from datetime import date

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import energy_accuracy
from bodyhub_cloud.analysis.energy.calibrations import BUILT_IN, choose_calibration
from bodyhub_cloud.analysis.energy.movement import CURVES
from bodyhub_cloud.analysis.energy.pricing import price, resting_kcal
from bodyhub_cloud.analysis.log_rows import EPOCH, blank
from bodyhub_cloud.analysis.patient import PatientFacts, Weight
from bodyhub_cloud.analysis.profile.methods import ENERGY_METHODS
from bodyhub_cloud.analysis.vocabulary import Activity, Intensity, Method, Quality, Site
from bodyhub_cloud.training.augment import moving_mean
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.samples import Samples
from tests.support.motion import MONDAY, at, logged, profiled

HIP, BACK, THIGH = Site.HIP, Site.LOWER_BACK, Site.THIGH


def patient(calibration="obesity", mass_kg=100.0, **facts):
    weights = (Weight(date(2026, 1, 1), mass_kg),)
    return PatientFacts(weights=weights, calibration=calibration, **facts)


def priced(values, facts, site=HIP, activity=Activity.WALKING, **columns):
    rows = blank(EPOCH, len(values))
    rows["time_us"], rows["activity"], rows["site"] = MONDAY, activity, site
    for name, column in ({"mad_mg": values, "enmo_mg": values, "counts": values} | columns).items():
        rows[name] = column
    return price(rows, facts)


# At 100 kg and a metric of 200: a + 200 b + 40,000 c + 100 d, worked by hand from the paper's table
@pytest.mark.parametrize(
    ("calibration", "site", "kcal_per_minute", "method"),
    [
        ("obesity-counts", HIP, 4.7997617, Method.OBESITY_HIP_COUNTS),
        ("obesity", HIP, 5.512958, Method.OBESITY_HIP_MAD),
        ("obesity-enmo", HIP, 7.452739, Method.OBESITY_HIP_ENMO),
        ("obesity-counts", BACK, 5.5354081, Method.OBESITY_BACK_COUNTS),
        ("obesity", BACK, 6.3022689, Method.OBESITY_BACK_MAD),
        ("obesity-enmo", BACK, 8.339307, Method.OBESITY_BACK_ENMO),
        ("obesity-2019", HIP, 5.512958, Method.OBESITY_HIP_MAD),
        ("general", HIP, 7.27, Method.GENERAL_MAD),  # 14.54 mL/kg/min
        ("general-enmo", HIP, 8.875, Method.GENERAL_ENMO),  # 17.75 mL/kg/min
        ("general-counts", HIP, 4.795133, Method.GENERAL_COUNTS),  # 2.740076 MET
    ],
)
def test_equations_by_hand(calibration, site, kcal_per_minute, method):
    (epoch,) = priced([200], patient(calibration), site)
    assert 12 * epoch["kcal"] == pytest.approx(kcal_per_minute, abs=1e-4)
    assert epoch["method"] == method


@pytest.mark.parametrize(
    ("metric", "site", "sedentary", "sedentary_2019", "moderate", "vigorous"),
    [
        ("-counts", HIP, 13, 68, 130, 463),
        ("", HIP, 8, 45, 99, 334),
        ("-enmo", HIP, 37, 48, 68, 216),
        ("-counts", BACK, 10, 35, 98, 391),
        ("", BACK, 7, 35, 67, 318),
        ("-enmo", BACK, 34, 45, 51, 190),
    ],
)
def test_obesity_cut_points(metric, site, sedentary, sedentary_2019, moderate, vigorous):
    for family, limit in (("obesity", sedentary), ("obesity-2019", sedentary_2019)):
        values = [limit, limit + 0.01, moderate - 0.01, moderate, vigorous - 0.01, vigorous]
        levels = priced(values, patient(family + metric), site)["intensity"]
        assert levels.tolist() == [1, 2, 2, 3, 3, 4]


@pytest.mark.parametrize(
    ("calibration", "edges"), [("general", (16.7, 91, 414)), ("general-enmo", (47.4, 69.1, 258.7))]
)
def test_general_cut_points_are_lower_edges(calibration, edges):
    values = [edge + step for edge in edges for step in (-0.01, 0)]
    assert priced(values, patient(calibration))["intensity"].tolist() == [1, 2, 2, 3, 3, 4]


@given(
    st.sampled_from(list(BUILT_IN)),
    st.floats(20, 500),
    st.sampled_from(list(Site)[1:]),
    st.sampled_from([Activity.LYING, Activity.SITTING, *CURVES]),
)
def test_energy_never_falls_with_movement_nor_below_resting(name, mass_kg, site, activity):
    facts = patient(name, mass_kg, sex="female", birth_year=1980)
    epochs = priced(np.arange(0, 4000, 2.5), facts, site, activity)
    assert (np.diff(epochs["kcal"]) >= 0).all()
    assert epochs["kcal"].min() >= (9.74 * mass_kg + 694) / 17_280 - 1e-5
    assert (resting_kcal(epochs, facts) <= epochs["kcal"]).all()


def test_a_parabola_stays_level_beyond_its_top():
    kcal = priced([902.075, 1500, 3000], patient())["kcal"]
    assert 12 * kcal == pytest.approx([11.7236] * 3, abs=1e-3)


@pytest.mark.parametrize(
    ("facts", "kcal_per_day"),
    [
        ({"sex": "male", "birth_year": 2000}, 2145),
        ({"sex": "female", "birth_year": 1960}, 1592),
        ({"sex": "male", "birth_year": 1950}, 1851),
        ({}, 1840.5),
    ],
)
def test_lying_still_costs_the_basal_rate(facts, kcal_per_day):
    (epoch,) = priced([2], patient(**facts), activity=Activity.LYING)
    assert 17_280 * epoch["kcal"] == pytest.approx(kcal_per_day, abs=0.1)
    assert epoch["method"] == Method.RESTING


SEATED = 1.2 * 1840.5 / 1440  # kcal a minute at 100 kg
W = 60 / 4184


@pytest.mark.parametrize(
    ("activity", "site", "mad_mg", "steps", "active", "level", "method"),
    [
        (Activity.SITTING, THIGH, 40, 0, 0, "sedentary", "resting"),
        (Activity.STANDING, Site.ANKLE, 20, 0, 0, "sedentary", "resting"),
        (Activity.STANDING, THIGH, 50, 0, 102.5 * W, "light", "respirometry"),
        (Activity.WALKING, THIGH, 100, np.nan, 205 * W, "light", "respirometry"),
        (Activity.WALKING, Site.CHEST, 132, 110 / 12, 291 * W, "moderate", "respirometry"),
        (Activity.WALKING, Site.ANKLE, 500, 14, 532.5 * W, "moderate", "respirometry"),
        (Activity.STAIRS_UP, HIP, 150, 9, 975 * W, "moderate", "respirometry"),
        (Activity.RUNNING, HIP, 360, 12.5, 895 * W, "vigorous", "respirometry"),
        (Activity.CYCLING, THIGH, 150, 0, 70 * 2.28 * W, "moderate", "respirometry"),
        (Activity.CYCLING, HIP, 20, 0, 70 * 4.56 * W, "moderate", "respirometry"),
        (Activity.ROWING, BACK, 200, 0, 3.5 * 1.75, "moderate", "activity_met"),
        (Activity.SIDE_STRETCHING, HIP, 30, 0, 1.75, "light", "activity_met"),
    ],
)
def test_where_no_equation_serves_movement_is_added_to_sitting(
    activity, site, mad_mg, steps, active, level, method
):
    epochs = priced([mad_mg], patient(), site, activity, steps=steps)
    assert 12 * epochs["kcal"] == pytest.approx(SEATED + active, abs=1e-3)
    assert 12 * resting_kcal(epochs, patient()) == pytest.approx(SEATED, abs=1e-3)
    (epoch,) = epochs
    assert (Intensity(epoch["intensity"]).label, Method(epoch["method"]).label) == (level, method)


@pytest.mark.parametrize(
    ("calibration", "site"),
    [("general", HIP), ("general", BACK), *(("obesity", site) for site in Site if site > BACK)],
)
def test_a_day_of_sitting_rests_on_the_basal_rate(calibration, site):
    facts = patient(calibration, 118.0, sex="female", birth_year=1980)
    epochs = priced([3], facts, site, Activity.SITTING)
    assert 17_280 * resting_kcal(epochs, facts) == pytest.approx(1.2 * 1843.3, abs=0.5)
    assert epochs["kcal"] == resting_kcal(epochs, facts)


def test_standing_in_a_shaking_vehicle_costs_no_more_than_standing():
    (epoch,) = priced([90], patient(), THIGH, Activity.STANDING, quality=Quality.VIBRATION)
    assert 12 * epoch["kcal"] == pytest.approx(SEATED, abs=1e-3)


def test_the_shipped_curves_are_the_fitted_ones_and_meet_the_respirometry(public_data):
    trials = list(energy_accuracy.trials(public_data))
    for activity, curves in energy_accuracy.fit(trials).items():
        for fitted, shipped in zip(curves, CURVES[activity], strict=True):
            assert shipped.w_per_kg == pytest.approx(fitted.w_per_kg, rel=0.02)
    ours, flat = energy_accuracy.errors(trials)
    assert np.abs(ours).mean() < 0.12 < np.abs(flat).mean()
    assert abs(ours.mean()) < 0.05


def test_a_slow_walk_has_the_same_intensity_on_the_thigh_and_the_back(real):
    minutes = []
    for track in real["har70plus"].recordings[0].tracks:
        acc_g = track.samples.acc_g[track.activity == Activity.WALKING]
        posture_g = moving_mean(acc_g, 150)
        time_us = MONDAY + 30_000 * np.arange(len(acc_g))
        slow = Samples(time_us, posture_g + (acc_g - posture_g) * np.float32(0.44))
        epochs = profiled(patient(), **{track.placement: slow}).epochs
        minutes.append((epochs["intensity"] >= Intensity.MODERATE).mean())
    assert max(minutes) > 0.3
    assert minutes[0] == pytest.approx(minutes[1], abs=0.1)


def test_epochs_without_counts_fall_back_to_mad_and_say_so():
    epochs = priced([200, 200], patient("obesity-counts"), counts=[200, np.nan])
    assert epochs["method"].tolist() == [Method.OBESITY_HIP_COUNTS, Method.OBESITY_HIP_MAD]


def test_only_movement_earns_active_energy():
    facts = patient(mass_kg=120.0)
    epochs = priced([3, 200], facts)
    active = 12 * (epochs["kcal"] - resting_kcal(epochs, facts))
    assert active == pytest.approx([0, 200 * 0.0227323 - 40_000 * 0.0000126], abs=2e-4)


def test_without_a_body_mass_energy_is_unknown_but_intensity_is_not():
    (epoch,) = priced([200], PatientFacts())
    assert np.isnan(epoch["kcal"])
    assert epoch["intensity"] == Intensity.MODERATE


def test_non_wear_and_unusable_signal_earn_nothing():
    epochs = logged((Activity.NON_WEAR, 1), (Activity.UNKNOWN, 1), patient=patient())
    assert np.isnan(epochs["kcal"]).all()
    assert not epochs["intensity"].any()


def test_each_weight_holds_from_local_midnight_and_a_correction_needs_no_samples():
    weights = (Weight(date(2026, 3, 2), 130.0), Weight(date(2026, 3, 3), 120.0))
    facts = PatientFacts(time_zone="Asia/Tokyo", weights=weights, calibration="obesity")
    plan = (Activity.ROWING, 1 / 6), (None, 1440 - 1 / 6), (Activity.ROWING, 1 / 6)
    epochs = logged(*plan, start_us=at("2026-03-01T23:59:55+09:00"), patient=facts)
    corrected = replace(facts, weights=(weights[0], Weight(date(2026, 3, 3), 128.0)))
    again = price(epochs, corrected)
    for rows, known, last_kg in ((epochs, facts, 120), (again, corrected, 128)):
        used_kg = (rows["kcal"] - resting_kcal(rows, known)) * 12 * 200 / 3.5**2
        assert used_kg == pytest.approx([np.nan, 130, 130, last_kg], nan_ok=True, abs=0.01)
    assert price(again, facts).tobytes() == epochs.tobytes()


def test_weight_loss_does_not_change_the_calibration():
    facts = patient("obesity", 70.0, height_cm=175.0)
    assert priced([200], facts)["method"] == Method.OBESITY_HIP_MAD


def test_a_bmi_of_35_selects_the_obesity_calibration():
    assert choose_calibration(89.6, 160) == "obesity"  # 34.999... in floating point
    assert choose_calibration(89.5, 160) == choose_calibration(150, None) == "general"


def test_an_unknown_calibration_is_refused():
    with pytest.raises(BodyhubError, match="not a calibration"):
        priced([1], patient("lost"))


def test_every_method_can_be_explained():
    assert {Method.NONE, *ENERGY_METHODS} == set(Method)
