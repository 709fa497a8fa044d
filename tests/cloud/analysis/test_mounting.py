import numpy as np
import pytest

from bodyhub_cloud.analysis.signal.resample import EpochGrid, to_grid
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.analysis.wear.mounting import (
    EVIDENCE_WIDTH,
    Mounting,
    estimate_mounting,
    estimate_stance,
    to_body_frame,
    walking_evidence,
)
from bodyhub_cloud.training.augment import rotation
from bodyhub_cloud.training.wearings import find_fit
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import Samples
from tests.support.motion import profiled, still, turned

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


def walk(dataset, placement):
    track = next(t for _, t in dataset.tracks(placement) if Activity.WALKING in t.activity)
    return track.samples[track.activity == Activity.WALKING][:15_000]


@pytest.mark.parametrize("mounting", list(WRONG_WAYS))
@pytest.mark.parametrize(
    ("name", "placement"),
    [("usc_had", HIP), ("har70plus", BACK), ("harth", THIGH), ("hugadb", THIGH), ("dsads", CHEST)],
)
def test_walking_shows_each_wrong_way_and_it_is_undone(real, name, placement, mounting):
    right = walk(real[name], placement)
    wrong = turned(right, *WRONG_WAYS[mounting])
    found, stance = find_fit(to_grid(wrong), placement)
    assert found is mounting
    assert np.array_equal(to_body_frame(wrong.acc_g, found), right.acc_g)
    assert stance == pytest.approx(find_fit(to_grid(right), placement)[1], abs=0.011)


def test_the_ankle_can_be_upside_down_but_may_face_any_way(real):
    right = walk(real["hugadb"], ANKLE)
    found = [find_fit(to_grid(turned(right, *way)), ANKLE)[0] for way in WRONG_WAYS.values()]
    assert found[:3] == [Mounting.UPSIDE_DOWN, Mounting.UPRIGHT, Mounting.UPSIDE_DOWN]


def test_no_single_activity_makes_a_right_mounting_look_wrong(real):
    found = {
        find_fit(to_grid(track.samples[track.activity == activity]), track.placement)[0]
        for dataset in real.values()
        for recording in dataset.recordings
        for track in recording.tracks
        for activity in np.unique(track.activity)
    }
    assert found == {Mounting.UNKNOWN, Mounting.UPRIGHT}


@pytest.mark.parametrize("direction", [(0, 1, 0), (-1, 0, 0.2), (0, 0, -1)])
def test_lying_gives_no_evidence(direction):
    evidence = walking_evidence(to_grid(still(1, direction, noise_g=0.02)), BACK)
    assert evidence.shape == (12, EVIDENCE_WIDTH)
    assert not evidence.any()
    assert estimate_mounting(evidence.sum(axis=0), BACK) is Mounting.UNKNOWN
    assert walking_evidence(EpochGrid.concatenate([]), BACK).shape == (0, EVIDENCE_WIDTH)


def test_the_stance_follows_a_belt_that_is_turned_and_tilted(real):
    samples = walk(real["usc_had"], HIP)
    matrix = (rotation(1, 0.3) @ rotation(0, 0.7)).astype(np.float32)
    _, stance = find_fit(to_grid(samples), HIP)
    _, moved = find_fit(to_grid(Samples(samples.time_us, samples.acc_g @ matrix.T)), HIP)
    assert np.allclose(np.reshape(moved, (2, 3)), np.reshape(stance, (2, 3)) @ matrix.T, atol=0.02)


def test_later_walking_leaves_the_stance_as_it_is(real):
    evidence = walking_evidence(to_grid(walk(real["har70plus"], BACK)), BACK)
    stances = {estimate_stance(evidence[:end], Mounting.UPRIGHT, BACK) for end in (30, 40, 60)}
    assert len(stances - {None}) == len(stances) == 1


@pytest.mark.parametrize("mounting", [Mounting.UPSIDE_DOWN, Mounting.BACK_TO_FRONT])
@pytest.mark.parametrize("placement", [THIGH, BACK])
def test_a_wrong_mounting_costs_the_whole_analysis_nothing(real, placement, mounting):
    samples = real["har70plus"].recordings[0].track(placement).samples
    right = profiled(**{placement: samples})
    wrong = profiled(**{placement: turned(samples, *WRONG_WAYS[mounting])})
    assert (wrong.epochs["activity"] == right.epochs["activity"]).mean() > 0.98
    assert {period.mounting for period in wrong.sensors[0].periods} == {mounting}


def test_a_reversed_sensor_stays_reversed_through_running_and_cycling(real):
    samples = real["harth"].recordings[0].track(THIGH).samples
    wrong = profiled(thigh=turned(samples, *WRONG_WAYS[Mounting.BACK_TO_FRONT]))
    assert {period.mounting for period in wrong.sensors[0].periods} == {Mounting.BACK_TO_FRONT}
