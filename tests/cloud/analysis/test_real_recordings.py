"""Steps, counts, mounting and correction, on the public recordings."""

import io
import zipfile
from itertools import pairwise

import numpy as np
import pytest

from benchmarks import classify, profile_accuracy
from benchmarks.profile_accuracy import ANKLE, BACK, HIP, THIGH, held_out, profile
from bodyhub_cloud.analysis.log_rows import between
from bodyhub_cloud.analysis.signal.sphere import Correction, fit_sphere
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.analysis.wear.conditions import find_conditions
from bodyhub_cloud.analysis.wear.correcting import find_corrections
from bodyhub_cloud.analysis.wear.mounting import Mounting
from bodyhub_cloud.analysis.wear.sensor_minutes import still_points_g, summarise_minutes
from bodyhub_cloud.core.clock import DAY_US, HOUR_US
from bodyhub_cloud.training.datasets import load_public
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import Samples
from tests.support.motion import in_turn, still, turned


@pytest.fixture(scope="module")
def older_adults(public_data):
    return held_out(load_public("har70plus", public_data))


@pytest.fixture(scope="module")
def hip_session(public_data):
    """Seven minutes of standing, sitting, lying, walking and stairs, in that order."""
    return held_out(load_public("hapt", public_data))[0].track(HIP).samples


@pytest.mark.parametrize("pocket", ["front", "back"])
def test_steps_are_within_3_percent_on_the_counted_walks(public_data, pocket):
    samples, true_steps = profile_accuracy.pocket_walk(public_data, pocket)
    assert profile(samples, THIGH).days["steps"] == pytest.approx(true_steps, rel=0.03)


def test_counts_agree_with_actilifes(public_data):
    ours, theirs = profile_accuracy.counts_and_actilifes(public_data)
    assert ours.sum(axis=0) == pytest.approx(theirs.sum(axis=0), rel=0.025)
    assert np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] > 0.995


def test_back_and_thigh_count_the_same_steps_for_slow_walkers(older_adults):
    people = profile_accuracy.paired_steps(older_adults, (BACK, THIGH))
    back, thigh = np.array([12 * rows[:, :, 0].mean(axis=0) for rows in people.values()]).T
    assert back.min() < 85
    assert thigh == pytest.approx(back, rel=0.04)


def test_ankle_and_thigh_count_the_same_steps(public_data):
    recordings = held_out(load_public("hugadb", public_data))[::4]
    rows = np.concatenate(list(profile_accuracy.paired_steps(recordings, (ANKLE, THIGH)).values()))
    assert len(rows) > 50
    assert rows[:, 0, 0].sum() == pytest.approx(rows[:, 1, 0].sum(), rel=0.03)


def test_a_walk_played_slowly_has_the_same_steps(public_data):
    tracks = [recording.track(HIP) for recording in held_out(load_public("hapt", public_data))[:6]]
    usual, slow = (profile_accuracy.walking_cadence(tracks, slowed) for slowed in (1, 1.6))
    assert 95 < usual < 120
    assert 1.6 * slow == pytest.approx(usual, rel=0.03)


@pytest.mark.parametrize("placement", [BACK, THIGH])
def test_sitting_and_cycling_have_no_steps(public_data, placement):
    recordings = load_public("harth", public_data).recordings
    for activity in (Activity.SITTING, Activity.CYCLING):
        tracks = (recording.track(placement) for recording in recordings)
        track = max(tracks, key=lambda track: (track.activity == activity).sum())
        epochs = profile(track.samples, placement).epochs
        steps, hours = profile_accuracy.steps_during(track, epochs, (activity,))
        assert hours > 0.2
        assert steps == 0


def test_sit_to_stands_follow_the_labels(older_adults):
    tracks = [recording.track(THIGH) for recording in older_adults[:3]]
    found = sum(
        int(profile(track.samples, THIGH).minutes["sit_to_stands"].sum()) for track in tracks
    )
    assert found == pytest.approx(sum(map(profile_accuracy.labelled_risings, tracks)), rel=0.35)


def test_a_thigh_sensor_with_y_and_z_negated_gives_the_same_postures(older_adults):
    samples = older_adults[0].track(THIGH).samples
    right, wrong = (profile(each, THIGH) for each in (samples, turned(samples, signs=(1, -1, -1))))
    assert {period.mounting for period in wrong.sensors[0].periods} == {Mounting.BACK_TO_FRONT}
    assert (wrong.epochs["activity"] == right.epochs["activity"]).all()


def test_the_mounting_is_found_again_after_each_non_wear(hip_session):
    upside_down, night = turned(hip_session, signs=(-1, -1, 1)), still(65)
    right = profile(in_turn(hip_session, night, hip_session, night, hip_session), HIP)
    wrong = profile(in_turn(hip_session, night, upside_down, night, hip_session), HIP)
    worn = [period.mounting for period in wrong.sensors[0].periods if period.worn]
    assert worn == [Mounting.UPRIGHT, Mounting.UPSIDE_DOWN, Mounting.UPRIGHT]
    assert (wrong.epochs["activity"] == right.epochs["activity"]).all()


@pytest.mark.parametrize("pause_minutes", [0, 3])
def test_standing_does_not_become_lying_when_x_and_y_swap_midway(hip_session, pause_minutes):
    right = profile(in_turn(hip_session, pause_minutes, hip_session), HIP).epochs["activity"]
    swapped = turned(hip_session, axes=(1, 0, 2))
    wrong = profile(in_turn(hip_session, pause_minutes, swapped), HIP).epochs["activity"]
    assert (right == Activity.STANDING).sum() > 20
    assert ((right == Activity.STANDING) & (wrong == Activity.LYING)).sum() <= 1
    assert (right == wrong).mean() > 0.9


@pytest.fixture(scope="module")
def eleven_days(public_data):
    """The minutes of one chest patch. Its 1.56 Hz are repeated, to fill the 10 s windows."""
    with zipfile.ZipFile(public_data / "references.zip") as archive:
        recording = np.load(io.BytesIO(archive.read("zio/macs.npz")))
    acc_g = (recording["chest"] / np.float32(1000)).repeat(4, axis=0)
    time_us = np.rint(np.arange(len(acc_g)) * 1e6 / (4 * recording["rate_hz"])).astype(np.int64)
    return summarise_minutes(Samples(time_us, acc_g), Placement.CHEST)


@pytest.mark.parametrize("breathing", [1, 0])
def test_eleven_days_of_wear_are_kept_even_if_no_breathing_shows(eleven_days, breathing):
    minutes = eleven_days.copy()
    minutes["breathing"] *= breathing
    assert not find_conditions(minutes, Placement.CHEST).off.any()


def test_an_unchanged_sensor_keeps_its_correction_wherever_midnight_falls(eleven_days):
    kept = 0
    for day_us in range(0, 11 * DAY_US, HOUR_US):
        if fit := fit_sphere(still_points_g(between(eleven_days, day_us - 3 * DAY_US, day_us))):
            assert find_corrections(eleven_days, day_us) == [(day_us, fit)]
            kept += fit != Correction()
    assert kept > 180


def test_an_unreported_swap_changes_a_live_day_once(eleven_days):
    day_us, swap_us = 9 * DAY_US, 9 * DAY_US + 12 * HOUR_US
    minutes = eleven_days.copy()
    means = between(minutes, swap_us, 11 * DAY_US)["window_mean"]
    means += np.int16([-410, 260, -130]) * means.any(axis=2, keepdims=True)  # a true unit
    ends_us = range(day_us, day_us + DAY_US + 1, HOUR_US // 6)
    reviews = [find_corrections(between(minutes, 0, end_us), day_us) for end_us in ends_us]
    assert sum(one != other for one, other in pairwise(reviews)) == 1
    inherited, (dropped_us, own) = reviews[-1]
    assert ([inherited], own) == (find_corrections(eleven_days, day_us), Correction())
    assert abs(dropped_us - swap_us) < HOUR_US
    assert find_corrections(minutes, 10 * DAY_US) == [(10 * DAY_US, Correction())]


def test_the_speed_benchmark_runs(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["classify", "--days", "0.04", "--rate-hz", "12.5"])
    classify.main()
    assert "1 h analysed" in capsys.readouterr().out
