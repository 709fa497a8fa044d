import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import bodyhub
from benchmarks import gait_network
from benchmarks import mounting as benchmark
from benchmarks.mounting import rotated
from bodyhub_cloud.analysis.signal.resample import EpochGrid, to_grid
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.analysis.wear import gait_evidence as reading
from bodyhub_cloud.analysis.wear.gait_evidence import EVIDENCE_WIDTH, WALKED, gait_evidence
from bodyhub_cloud.analysis.wear.mounting import Mounting, matrix_of, tilt_and_turn_deg
from bodyhub_cloud.analysis.wear.periods import changed_spans, derive_periods
from bodyhub_cloud.analysis.wear.sensor_minutes import summarise_minutes
from bodyhub_cloud.core.clock import DAY_US, MINUTE_US
from bodyhub_cloud.training.wearings import find_fit, find_stance
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import Samples
from tests.support import more_sets
from tests.support.motion import MONDAY, in_turn, profiled, still, stirring, turned

HIP, BACK, THIGH, ANKLE, CHEST = Placement
WRONG_WAYS = {
    Mounting.UPSIDE_DOWN: ((0, 1, 2), (-1, -1, 1)),
    Mounting.BACK_TO_FRONT: ((0, 1, 2), (1, -1, -1)),
    Mounting.UPSIDE_DOWN_BACK_TO_FRONT: ((0, 1, 2), (-1, 1, -1)),
    Mounting.Y_UP: ((1, 0, 2), (-1, 1, 1)),
    Mounting.Y_DOWN: ((1, 0, 2), (1, -1, 1)),
    Mounting.Y_UP_BACK_TO_FRONT: ((1, 0, 2), (1, 1, -1)),
    Mounting.Y_DOWN_BACK_TO_FRONT: ((1, 0, 2), (-1, -1, -1)),
}
WALKERS = [("usc_had", HIP), ("har70plus", BACK), ("harth", THIGH), ("dsads", CHEST)]


def about(axes, *degrees):
    return Rotation.from_euler(axes, np.squeeze(degrees), degrees=True)


def doing(dataset, placement, activity=Activity.WALKING, count=15_000):
    """Samples of one activity, with the pauses between its bouts closed up."""
    track = next(t for _, t in dataset.tracks(placement) if activity in t.activity)
    return evenly(track.samples.acc_g[track.activity == activity][:count], track.rate_hz)


def evenly(acc_g, rate_hz):
    return Samples(MONDAY + (np.arange(len(acc_g)) * 1e6 / rate_hz).astype(np.int64), acc_g)


def found(samples, placement):
    fit = find_fit(to_grid(samples), placement)
    return fit.mounting, matrix_of(fit.mounting, fit.rotation)


def warnings_of(samples, placement):
    return " ".join(bodyhub.classify({placement: (samples.time_us / 1e6, samples.acc_g)}).warnings)


@pytest.mark.parametrize("mounting", list(WRONG_WAYS))
@pytest.mark.parametrize(("name", "placement"), WALKERS)
def test_walking_shows_each_wrong_way_and_it_is_undone(real, name, placement, mounting):
    right = doing(real[name], placement, count=6000)
    wrong = turned(right, *WRONG_WAYS[mounting])
    (word, matrix), (_, own) = found(wrong, placement), found(right, placement)
    assert word is mounting
    assert wrong.acc_g @ matrix.T == pytest.approx(right.acc_g @ own.T, abs=0.002)


@pytest.mark.parametrize(("name", "placement"), [*WALKERS, ("hugadb", ANKLE)])
def test_any_rotation_is_undone_within_a_degree(real, name, placement):
    samples = doing(real[name], placement, count=6000)
    _, own = found(samples, placement)
    for quaternion in np.random.default_rng(0).normal(size=(5, 4)):
        rotation = Rotation.from_quat(quaternion)
        _, matrix = found(rotated(samples, rotation), placement)
        assert max(tilt_and_turn_deg(matrix @ rotation.as_matrix() @ own.T)) < 1


def test_the_ankle_can_be_upside_down_but_may_face_any_way(real):
    right = rotated(doing(real["hugadb"], ANKLE), about("y", -20))
    words = [found(turned(right, *way), ANKLE)[0] for way in WRONG_WAYS.values()]
    assert words[:3] == [Mounting.UPSIDE_DOWN, Mounting.UPRIGHT, Mounting.UPSIDE_DOWN]


def test_no_posture_or_machine_passes_for_walking(real):
    for dataset in real.values():
        for track in (track for recording in dataset.recordings for track in recording.tracks):
            for activity in (Activity.LYING, Activity.SITTING, Activity.CYCLING, Activity.ROWING):
                grid = to_grid(track.samples[track.activity == activity])
                assert find_fit(grid, track.placement).provisional, (dataset.name, activity)


def test_floor_exercises_which_the_network_never_saw_do_not_pass_for_walking(public_data):
    for person, arrays in more_sets.people(public_data, "mex", ("01", "04", "07", "10")):
        grid = to_grid(evenly(arrays["thigh"], arrays["rate_hz"]))
        assert find_fit(grid, THIGH).provisional, person


def test_stillness_and_shaking_give_no_evidence_of_gait():
    assert not gait_evidence(to_grid(still(1, (0, 1, 0), noise_g=0.02)), BACK).any()
    assert not gait_evidence(to_grid(stirring(5, (0, 0, 1))), THIGH)[:, WALKED].any()
    assert gait_evidence(EpochGrid.concatenate([]), BACK).shape == (0, EVIDENCE_WIDTH)


def test_steady_movement_tells_up_from_down_without_any_walking():
    (period,) = profiled(hip=in_turn(stirring(2, (-1, 0, 0)))).sensors[0].periods
    assert (period.mounting, period.provisional) == (Mounting.UPSIDE_DOWN, True)


def test_the_stance_that_training_sees_follows_a_belt_that_is_turned_and_tilted(real):
    samples, rotation = doing(real["usc_had"], HIP), about("xy", 40, 17)
    stance, moved = (find_stance(to_grid(s), HIP) for s in (samples, rotated(samples, rotation)))
    assert rotation.apply(np.reshape(stance, (2, 3))).ravel() == pytest.approx(moved, abs=0.02)


def test_a_live_day_is_analysed_again_only_while_its_first_walks_settle_the_fit(real):
    minutes = summarise_minutes(doing(real["har70plus"], BACK, count=60_000), BACK)
    minutes = np.concatenate([minutes] * 5)
    minutes["time_us"] = MONDAY + MINUTE_US * np.arange(len(minutes))
    days = [derive_periods(minutes[:count], BACK, MONDAY) for count in range(1, len(minutes))]
    changes = [at for at in range(1, len(days)) if changed_spans(*days[at - 1 : at + 1], MONDAY)]
    assert len(changes) <= 3
    assert max(changes, default=0) < 40 < len(days)
    assert not days[-1][0].provisional


@pytest.mark.parametrize(
    ("placement", "rotation", "word"),
    [
        (BACK, about("y", -40), Mounting.ASKEW),
        (BACK, about("z", 40), Mounting.ASKEW),
        (BACK, about("z", 180), Mounting.UPSIDE_DOWN),
        (THIGH, about("x", 90), Mounting.ASKEW),
        (THIGH, about("xy", -130, 40), Mounting.ASKEW),
        (THIGH, about("x", 180), Mounting.BACK_TO_FRONT),
    ],
)
def test_a_wrong_mounting_costs_the_whole_analysis_nothing(real, placement, rotation, word):
    track = real["har70plus"].recordings[0].track(placement)
    right, wrong = (
        profiled(**{placement: each}) for each in (track.samples, rotated(track.samples, rotation))
    )
    assert (wrong.epochs["activity"] == right.epochs["activity"]).mean() > 0.99
    assert {period.mounting for period in wrong.sensors[0].periods} == {word}
    for posture in (Activity.LYING, Activity.SITTING):
        share = (wrong.epochs["activity"] == posture).mean()
        assert share == pytest.approx((track.activity == posture).mean(), abs=0.05)


@pytest.mark.parametrize(("placement", "rotation"), [(BACK, ("y", 30)), (THIGH, ("x", 90))])
def test_a_sensor_that_is_pushed_aside_while_worn_is_followed(real, placement, rotation):
    samples = real["har70plus"].recordings[0].track(placement).samples
    right = profiled(**{placement: in_turn(samples, samples)})
    wrong = profiled(**{placement: in_turn(samples, rotated(samples, about(*rotation)))})
    assert len(right.sensors[0].periods) == 1
    assert (wrong.epochs["activity"] == right.epochs["activity"]).mean() > 0.97


def test_a_reversed_sensor_stays_reversed_through_running_and_cycling(real):
    samples = real["harth"].recordings[0].track(THIGH).samples
    wrong = profiled(thigh=turned(samples, *WRONG_WAYS[Mounting.BACK_TO_FRONT]))
    assert {period.mounting for period in wrong.sensors[0].periods} == {Mounting.BACK_TO_FRONT}


def test_postures_are_provisional_until_there_is_walking_and_again_after_a_break(real):
    aside = about("x", 90)
    sit, walk = (
        rotated(doing(real["har70plus"], THIGH, activity, 6000), aside)
        for activity in (Activity.SITTING, Activity.WALKING)
    )
    assert "postures are provisional for 2 min" in warnings_of(sit, THIGH)
    said = warnings_of(in_turn(sit, walk), THIGH)
    assert "provisional" not in said
    assert "askew (tilted by up to" in said
    later = in_turn(sit, walk, 60, sit)
    assert "provisional for 2 min, first at 2026-03-02 01:04" in warnings_of(later, THIGH)
    assert set(profiled(thigh=later).epochs["activity"][-20:]) == {Activity.SITTING}


def test_the_network_can_be_fitted_again_and_finds_the_heading(real, monkeypatch):
    monkeypatch.setattr(gait_network, "_STEPS", 300)
    monkeypatch.setattr(gait_network, "_SIMULATED_STRETCHES", 100)
    network = gait_network.fit_network(gait_network.gather_lessons([real["harth"], real["hugadb"]]))
    monkeypatch.setattr(reading, "shipped_network", lambda: network)
    walk = doing(real["har70plus"], THIGH)
    assert found(walk, THIGH)[0] is Mounting.UPRIGHT
    assert found(rotated(walk, about("x", 180)), THIGH)[0] is Mounting.BACK_TO_FRONT


def test_the_benchmark_measures_each_condition(public_data):
    file = next(benchmark.files(public_data, "pdiot_chest"))
    right, settled, changed = benchmark.measure(*file, np.random.default_rng(0))
    assert settled
    assert right.mean() > 0.5
    assert changed["Any rotation"].mean() < 0.1


@pytest.mark.parametrize("shower", [10, still(10)], ids=["out of range", "on a shelf"])
@pytest.mark.parametrize(
    ("placement", "rotation"), [(BACK, ("y", 18)), (THIGH, ("x", 35)), (THIGH, ("x", 90))]
)
def test_a_sensor_that_is_put_back_otherwise_after_a_shower_needs_few_steps(
    real, placement, rotation, shower
):
    sit, walk = (
        doing(real["har70plus"], placement, activity, 3000)
        for activity in (Activity.SITTING, Activity.WALKING)
    )
    before, after = (walk, walk, sit, shower), in_turn(sit, walk[:2000], sit, walk[:2000])

    def periods(later):
        minutes = summarise_minutes(in_turn(*before, later), placement)
        return derive_periods(minutes, placement, MONDAY)

    (same,), (_, moved) = periods(after), periods(rotated(after, about(*rotation)))
    assert moved.start_us == MONDAY + 13 * MINUTE_US
    left = moved.to_body_frame @ about(*rotation).as_matrix() @ same.to_body_frame.T
    assert max(tilt_and_turn_deg(left)) < 10


def test_a_mounting_outlasts_three_days_in_bed(real):
    walk = rotated(doing(real["har70plus"], THIGH, count=3000), about("x", 90))
    minutes = summarise_minutes(in_turn(walk, stirring(1, (0, 1, 0))), THIGH)
    minutes = minutes.repeat([1, 4 * 1440])
    minutes["time_us"] = MONDAY + MINUTE_US * np.arange(len(minutes))
    (period,) = derive_periods(minutes, THIGH, MONDAY + 3 * DAY_US)
    assert (period.mounting, period.provisional) == (Mounting.ASKEW, False)
