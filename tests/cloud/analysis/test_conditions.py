"""Coarse and stuck sensors, tables, rides and parcels. The shaking is simulated."""

import numpy as np
import pytest

from benchmarks import wear_accuracy as measured
from bodyhub_cloud.analysis.log_rows import between
from bodyhub_cloud.analysis.signal.shaking import RHYTHM
from bodyhub_cloud.analysis.vocabulary import Activity, Quality
from bodyhub_cloud.analysis.wear.conditions import find_conditions
from bodyhub_cloud.analysis.wear.periods import MARGIN_US
from bodyhub_cloud.analysis.wear.sensor_minutes import summarise_minutes
from bodyhub_cloud.core.clock import HOUR_US, MINUTE_US
from bodyhub_cloud.training.datasets import load_public
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import Samples
from tests.support.more_sets import people
from tests.support.motion import MONDAY, in_turn, profiled, still, stirring
from tests.support.shaking import parcel, shaken
from tests.support.wearers import simulated

HIP, THIGH = Placement.HIP, Placement.THIGH
CHAIR = (0.92, 0, 0.39)


def walk(minutes, placement=HIP):
    return simulated(placement, Activity.WALKING, seconds=60 * minutes)[::4]


def conditions(*parts, placement=HIP):
    return find_conditions(summarise_minutes(in_turn(*parts), placement), placement)


@pytest.fixture(scope="module")
def sens(public_data):
    return dict(people(public_data, "sens", {"P03", "P05"}))


def doing(person, name, site="thigh"):
    acc_g = person[site][person["names"][person["label"]] == name]
    return measured.timed(acc_g, person["rate_hz"])


def test_a_coarse_sensor_at_rest_is_not_frozen(sens):
    truth, found, quality = measured.coarse_epochs(sens["P05"])
    down = np.isin(truth, ("sitting", "lying"))
    assert (quality[down] == Quality.FROZEN).mean() < 0.02
    assert np.isin(found[down], ("sitting", "lying")).mean() > 0.97


@pytest.mark.parametrize("fault", ["in a walk", "until a walk", "far from 1 g"])
def test_a_coarse_sensor_that_sticks_is_caught(sens, fault):
    sitting, walking = (doing(sens["P05"], name)[:4500] for name in ("sitting", "walking"))
    before, after, value_g = {
        "in a walk": (walking, sitting, walking.acc_g[-1] / np.linalg.norm(walking.acc_g[-1])),
        "until a walk": (sitting, walking, sitting.acc_g[-1]),
        "far from 1 g": (sitting, sitting, sitting.acc_g[-1] * 1.6),
    }[fault]
    stuck = Samples(still(20).time_us, np.tile(value_g, (15_000, 1)))
    (day,) = profiled(thigh=in_turn(sitting, before, stuck, after)).days
    assert 20 * 60 - 5 <= day["frozen_s"] <= 22 * 60


def test_a_fine_sensor_that_sticks_at_rest_is_caught_each_time():
    sitting = still(30, CHAIR)
    for first in (2, 9, 20):
        sitting.acc_g[first * 750 : (first + 3) * 750] = sitting.acc_g[first * 750]
    assert profiled(hip=in_turn(sitting)).days["frozen_s"] == 9 * 60


def test_a_coarse_minute_is_final_once_its_margin_has_come(sens):
    samples = in_turn(doing(sens["P03"], "lying")[:6000], doing(sens["P03"], "walking")[:900])
    whole = summarise_minutes(samples, THIGH)
    assert whole["holds"].any()
    assert whole["shaking"].any()
    for start_us in whole["time_us"]:
        near = samples.between(start_us - MARGIN_US, start_us + MINUTE_US + MARGIN_US)
        alone = between(summarise_minutes(near, THIGH), start_us, start_us + 1)
        assert alone.tobytes() == between(whole, start_us, start_us + 1).tobytes()


@pytest.mark.parametrize("noise_g", [0, 0.004])
def test_real_tables_are_found_despite_knocks(public_data, noise_g):
    for _, person in people(public_data, "lendt", {"P23"}):
        found, labelled, _, _, lost, rests = measured.table_minutes(person, noise_g)
        assert (found > 0.95 * labelled > 90, lost, rests) == (True, 0, 0)


@pytest.mark.parametrize("way", [(0, 0, 1), (0, -1, 0.05), (0.4, 0.5, 0.7)])
def test_a_knock_every_quarter_of_an_hour_does_not_hide_a_table(way):
    table = still(105, way)
    for first in range(5000, len(table), 11_250):
        table.acc_g[first : first + 10] += np.float32(0.3) * (-1) ** np.arange(10)[:, None]
    assert conditions(stirring(20), table, stirring(20), placement=THIGH).off.sum() == 105


def test_a_sensor_that_is_turned_over_on_its_table_stays_unworn():
    faces = [part for z in (1, -1, 1) for part in (still(40, (0.05, 0, z)), stirring(1))]
    assert conditions(stirring(20), *faces, stirring(20), placement=THIGH).off.sum() == 122


@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 0, 2), (2, 1, 0)])
def test_a_sleeper_is_worn_whichever_axis_is_up(axes):
    turn = stirring(1, (0, 1, 0.3))
    night = [
        still(40, (0.1, 1, 0.4)),
        turn,
        still(130, (0.2, 0.3, 1)),
        turn,
        still(40, (0, -1, 0.5)),
    ]
    parts = [Samples(part.time_us, part.acc_g[:, axes]) for part in (walk(3), *night)]
    assert not conditions(*parts).off.any()


def test_a_real_night_spent_half_upright_is_a_rest(public_data):
    days = measured.chest_days(public_data, 0.3, 0.9).days
    assert 5 < days["rest_s"][-1] / 3600 < 10
    assert not days["non_wear_s"].any()


@pytest.mark.parametrize(
    ("site", "spectrum", "level_g", "rate_hz"),
    [
        ("hip", "car", 0.15, 25),
        ("hip", "potholes", 0.1, 100),
        ("lower_back", "bus", 0.2, 50),
        ("chest", "band", 0.25, 30),
        ("thigh", "seat", 0.15, 12.5),
        ("hip", "engine", 0.2, 100),
        ("ankle", "rattle", 0.25, 25),
    ],
)
def test_a_ride_earns_no_steps_and_no_active_minutes(site, spectrum, level_g, rate_hz):
    ride = shaken(10, measured.SEATED[site], level_g, spectrum, rate_hz=rate_hz, seed=7, stops=True)
    (day,) = profiled(measured.HEAVY, **{site: in_turn(ride)}).days
    assert (day["steps"], day["moderate_s"], day["vigorous_s"], day["wear_s"]) == (0, 0, 0, 600)
    assert day["vibration_s"] > 540
    assert day["active_kcal"] < 1


def test_the_walks_to_and_from_a_car_keep_their_steps(public_data):
    ((_, person),) = people(public_data, "realworld", {"02"})
    walking, stairs = (doing(person, name, "hip")[3000:6000] for name in ("walking", "stairs_down"))
    seated, ridden = (
        profiled(hip=in_turn(stairs, middle, walking)).days["steps"][0]
        for middle in (still(10, CHAIR), shaken(10, CHAIR, 0.15))
    )
    assert ridden == pytest.approx(seated, abs=5)
    assert seated > 180


def test_real_gait_is_not_vibration(public_data, sens):
    ((_, chest),) = people(public_data, "pdiot_chest", {"s1"})
    ((_, hip),) = people(public_data, "realworld", {"02"})
    shuffle = doing(chest, "shuffle_walking", "chest")
    gaits = [in_turn(*[shuffle] * 10), measured.slowed(doing(hip, "walking", "hip").acc_g, 50)]
    gaits += [doing(hip, name, "hip") for name in ("stairs_up", "stairs_down", "running")]
    gaits += [doing(sens["P03"], "cycling")]
    for _, patient in people(public_data, "patients"):
        gaits.append(measured.timed(np.tile(patient["back"], (4, 1)), 100))
    assert not any(measured.set_aside(gait, HIP).any() for gait in gaits)


def test_a_thigh_that_pedals_outweighs_a_back_that_is_only_shaken():
    thigh = simulated(THIGH, Activity.CYCLING, seconds=300)
    (day,) = profiled(thigh=thigh, lower_back=in_turn(shaken(5, (0.9, 0, -0.4), 0.15))).days
    assert (day["moderate_s"], day["vibration_s"]) == (300, 0)


@pytest.mark.parametrize(
    "options", [{"legs": 5}, {"legs": 14, "tumbled": False, "spectrum": "bus", "level_g": 0.04}]
)
def test_a_logger_in_the_post_is_not_worn(options):
    journey = in_turn(parcel(**options), start_us=MONDAY + 22 * HOUR_US)
    days = profiled(measured.HEAVY, hip=journey).days
    assert days["no_body_s"].sum() == days["non_wear_s"].sum() == options["legs"] * 45.5 * 60
    assert not days["valid"].any()
    assert np.isnan([days["kcal"], days["steps"], days["rest_s"]]).all()


def test_a_sensor_that_is_only_shifted_now_and_then_for_a_day_has_no_wearer():
    ways = np.random.default_rng(0).normal(size=(20, 3))
    assert conditions(*(still(50, way) for way in ways)).off.all()


def test_a_night_and_then_a_long_drive_are_worn():
    night = [still(55, (0.1, side, 0.5)) for side in (1, -1) * 5]
    found = conditions(*night, walk(2), shaken(70, CHAIR, rate_hz=12.5), walk(2))
    assert (found.off.sum(), found.riding.sum()) == (0, 70)


def test_someone_who_only_gets_up_every_hour_has_a_body():
    hour, drive = (
        summarise_minutes(in_turn(middle, walk(1, THIGH)), THIGH)
        for middle in (still(59, (0.2, 0.1, 1)), shaken(79, (0.2, 0.1, 1), rate_hz=12.5))
    )
    for parts in ([hour] * 20, [*[hour] * 6, drive, *[hour] * 6]):
        minutes = np.concatenate(parts)
        minutes["time_us"] = MONDAY + MINUTE_US * np.arange(len(minutes))
        assert not find_conditions(minutes, THIGH).off.any()


def lasting(*plan, placement=THIGH):
    """The minutes of (samples, times) pairs, each part repeated so often."""
    parts = [np.tile(summarise_minutes(in_turn(part), placement), times) for part, times in plan]
    minutes = np.concatenate(parts)
    minutes["time_us"] = MONDAY + MINUTE_US * np.arange(len(minutes))
    return minutes


@pytest.mark.parametrize("sides", [(0.1, 0.3, 0.15, -0.1), (2, 0.2, -2, -0.2)])
def test_a_day_in_bed_has_a_body_that_shifts_or_is_turned(sides):
    minutes = lasting(*((still(1, (0.2, side, 1)), 80) for side in sides * 4))
    assert not find_conditions(minutes, THIGH).off.any()


@pytest.mark.parametrize("walks", [False, True])
def test_a_night_and_a_drive_with_hardly_a_step_are_worn(walks):
    sides = (1, -1) * 4 if walks else (1, 0.8, -1, -0.7, 0.2, 0.4, 1, 0.7)
    night = [(still(1, (0.1, side, 0.5)), 60) for side in sides]
    steps = in_turn(walk(1, THIGH)[:375], still(0.5, (1, 0, 0)))
    leg = [(steps, int(walks)), (shaken(5, (0.2, 0.1, 1), rate_hz=12.5), 10)]
    found = find_conditions(lasting(*night, *leg * 3), THIGH)
    assert (found.off.sum(), found.riding.sum()) == (0, 150)


def test_a_walk_with_little_rhythm_shows_a_body(real):
    walking = real["har70plus"].recordings[0].track(THIGH)
    walking = measured.timed(walking.samples.acc_g[walking.activity == Activity.WALKING], 50)
    hour = [(still(1, (0.2, 0.1, 1)), 59), (walking[3000:6000], 1)]
    minutes = np.tile(lasting(*hour), 20)
    minutes["time_us"] = MONDAY + MINUTE_US * np.arange(len(minutes))
    minutes["shaking"][:, :, RHYTHM] = minutes["shaking"][:, :, RHYTHM].clip(max=40)
    assert not find_conditions(minutes, THIGH).off.any()


def test_a_restless_wearer_at_home_is_on_no_ride(public_data):
    people = load_public("har70plus", public_data).recordings
    (restless,) = (each for each in people if each.person.id == "har70plus/504")
    (sensor,) = profiled(thigh=restless.track(Placement.THIGH).samples).sensors
    assert not any(period.shaken for period in sensor.periods)
