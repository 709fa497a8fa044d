from dataclasses import replace
from datetime import date

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bodyhub_cloud.analysis.energy.calibrations import BUILT_IN, choose_calibration
from bodyhub_cloud.analysis.energy.pricing import price, resting_kcal
from bodyhub_cloud.analysis.log_rows import EPOCH, blank
from bodyhub_cloud.analysis.patient import PatientFacts, Weight
from bodyhub_cloud.analysis.profile.methods import ENERGY_METHODS
from bodyhub_cloud.analysis.vocabulary import Activity, Intensity, Method, Site
from bodyhub_shared.errors import BodyhubError
from tests.support.motion import MONDAY, at, logged

HIP, BACK = Site.HIP, Site.LOWER_BACK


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
    st.sampled_from([HIP, BACK]),
    st.sampled_from([Activity.LYING, Activity.SITTING, Activity.WALKING]),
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


@pytest.mark.parametrize(
    ("activity", "site", "steps", "met", "level"),
    [
        (Activity.CYCLING, HIP, 0, 4.8, Intensity.MODERATE),
        (Activity.ROWING, BACK, 0, 4.8, Intensity.MODERATE),
        (Activity.STAIRS_UP, HIP, 8, 4.0, Intensity.MODERATE),
        (Activity.RUNNING, HIP, 13, 7.0, Intensity.VIGOROUS),
        (Activity.SIDE_STRETCHING, HIP, 0, 2.3, Intensity.LIGHT),
        (Activity.SITTING, Site.THIGH, 0, 1.3, Intensity.SEDENTARY),
        (Activity.WALKING, Site.ANKLE, 6, 2.0, Intensity.LIGHT),
        (Activity.WALKING, Site.CHEST, 9, 3.5, Intensity.MODERATE),
    ],
)
def test_other_activities_and_placements_take_their_met(activity, site, steps, met, level):
    (epoch,) = priced([5], patient(), site, activity, steps=steps)
    assert 12 * epoch["kcal"] == pytest.approx(met * 1.75, abs=1e-4)
    assert (epoch["intensity"], epoch["method"]) == (level, Method.ACTIVITY_MET)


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
    plan = (Activity.CYCLING, 1 / 6), (None, 1440 - 1 / 6), (Activity.CYCLING, 1 / 6)
    epochs = logged(*plan, start_us=at("2026-03-01T23:59:55+09:00"), patient=facts)
    assert epochs["kcal"] / 0.007 == pytest.approx([np.nan, 130, 130, 120], nan_ok=True)

    corrected = replace(facts, weights=(weights[0], Weight(date(2026, 3, 3), 128.0)))
    again = price(epochs, corrected)
    assert again["kcal"] / 0.007 == pytest.approx([np.nan, 130, 130, 128], nan_ok=True)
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
