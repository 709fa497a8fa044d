"""The shipped models as served. They were trained on the real people here, so these tests show that
the files and the code belong together, not how accurate they are."""

import msgspec
import numpy as np
import pytest

from bodyhub_cloud.analysis.recognition import CONTEXT_US, Recogniser
from bodyhub_cloud.analysis.recognition.model import MIN_CONFIDENCE, SENSORS, decide
from bodyhub_cloud.analysis.recognition.model_file import SHIPPED_FOLDER, save_model
from bodyhub_cloud.analysis.signal.resample import EpochGrid, to_grid
from bodyhub_cloud.analysis.vocabulary import EPOCH_US, Activity
from bodyhub_cloud.training.cards import card_markdown
from bodyhub_cloud.training.pooling import GAIT, GYM
from bodyhub_cloud.training.validation import labelled_epochs
from bodyhub_cloud.training.wearings import with_stance
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import Samples
from tests.support.motion import still
from tests.support.wearers import labels, simulated_grid

HIP, BACK, THIGH, ANKLE, CHEST = Placement
RECOGNISER = Recogniser.load()
UPRIGHT_STANCE = (1, 0, 0, 0, 0, 1)


def recognise(**grids):
    return RECOGNISER.recognise([{Placement(name): grid for name, grid in grids.items()}])[0]


def leaning(degrees):
    return np.cos(np.radians(degrees)), 0, np.sin(np.radians(degrees))


def test_every_model_ships_with_its_card_and_all_are_small():
    assert list(RECOGNISER.models) == list(SENSORS)
    assert sum(path.stat().st_size for path in SHIPPED_FOLDER.iterdir()) < 15e6
    for name, model in RECOGNISER.models.items():
        assert (SHIPPED_FOLDER / f"{name}.md").read_text("utf-8") == card_markdown(model)
        assert model.card.scores
        assert all(source.terms for source in model.card.sources)
        assert {"lying", "sitting", "standing", "walking", "running"} < set(model.classes)
        assert len(model.id) <= 24


@pytest.mark.parametrize("noise_g", [0.001, 0.004, 0.012])
@pytest.mark.parametrize(
    ("placement", "direction", "stance", "expected"),
    [
        *((at, way, None, "lying") for at in Placement for way in ((0, 1, 0), (0.1, 0, -1))),
        *((at, (0.15, 0, 0.99), None, "lying") for at in (HIP, BACK, CHEST, ANKLE)),
        *((at, leaning(30), UPRIGHT_STANCE, "sitting") for at in (HIP, BACK, CHEST)),
        *((at, leaning(0), UPRIGHT_STANCE, "standing") for at in (HIP, BACK)),
        (THIGH, leaning(0), None, "standing"),
        (THIGH, leaning(72), None, "sitting"),
    ],
)
def test_plain_postures(placement, direction, stance, expected, noise_g):
    grid = with_stance(to_grid(still(0.5, direction, noise_g=noise_g, rate_hz=50)), stance)
    assert set(labels(recognise(**{placement: grid}))) == {expected}


@pytest.mark.parametrize("placement", list(Placement))
@pytest.mark.parametrize(("gravity_g", "noise_g"), [(1, 1.5), (0, 0.01), (0, 1), (3, 0.01)])
def test_what_no_body_does_is_unknown(placement, gravity_g, noise_g):
    noise = np.random.default_rng(1).normal((gravity_g, 0, 0), noise_g, (1500, 3))
    samples = Samples(np.arange(1500) * 20_000, noise.astype(np.float32))
    result = recognise(**{placement: to_grid(samples)})
    assert set(labels(result)) == {"unknown"}
    assert result.confidence.max() < 0.5


def test_a_doubtful_epoch_is_unknown():
    scores = np.log([[0.3, 0.25, 0.25, 0.2], [0.1, 0.6, 0.2, 0.1]])
    activity, confidence = decide(scores, sorted(GAIT), 1)
    assert activity.tolist() == [Activity.UNKNOWN, Activity.STAIRS_UP]
    assert confidence[0] < MIN_CONFIDENCE < confidence[1] == pytest.approx(0.6)


@pytest.mark.parametrize("name", list(SENSORS))
def test_real_recordings_are_labelled(real, name):
    datasets = list(real.values())
    epochs = labelled_epochs(name, datasets, {one for each in datasets for one in each.people})
    activity, _ = RECOGNISER.models[name].predict(epochs.grids)
    whole = (epochs.share == 1) & (epochs.activity != Activity.UNKNOWN)
    assert (activity == epochs.activity)[whole].mean() > 0.85


@pytest.mark.parametrize("every", [1, 2, 4])
@pytest.mark.parametrize(("worn_at", "taken_for"), [(THIGH, THIGH), (BACK, CHEST)])
def test_free_living_is_not_gym_at_50_25_or_12_hz(real, worn_at, taken_for, every):
    for name in ("harth", "har70plus"):
        samples = real[name].recordings[0].track(worn_at).samples
        result = recognise(**{taken_for: to_grid(samples[::every])})
        assert np.isin(result.activity, list(GYM)).mean() < (0.01 if worn_at is THIGH else 0.03)


@pytest.mark.parametrize("placement", list(Placement))
def test_vigorous_gait_is_no_posture_whichever_way_up(real, placement):
    track = real["usc_had"].recordings[0].track(HIP)
    assert set(track.activity.tolist()) == {Activity.WALKING}
    for axes in ([1, 0, 2], [2, 1, 0]):
        grid = to_grid(Samples(track.samples.time_us, track.samples.acc_g[:, axes]))
        assert not {"lying", "sitting", "standing"} & set(labels(recognise(**{placement: grid})))


def test_the_best_model_takes_each_epoch_and_the_next_best_fills_in():
    grids = {at: simulated_grid(at, Activity.WALKING, seconds=50) for at in Placement}
    result = recognise(
        thigh=grids[THIGH][:4],
        lower_back=grids[BACK][np.array([0, 1, 5, 6])],
        hip=grids[HIP][3:6],
        chest=grids[CHEST][:8],
        ankle=grids[ANKLE][:9],
    )
    names = [*["thigh_back"] * 2, "thigh", "thigh", "hip", "hip", "lower_back", "chest", "ankle"]
    assert [each.decode() for each in result.model] == [RECOGNISER.models[n].id for n in names]
    assert result.epoch.tolist() == grids[HIP].epoch[:9].tolist()


def test_one_epoch_of_walking_is_not_smoothed_away():
    plan = [*[Activity.SITTING] * 4, Activity.WALKING, *[Activity.SITTING] * 4]
    walking, sitting = (simulated_grid(THIGH, each, seconds=60)[2:11] for each in plan[4:6])
    sitting.acc_g[4] = walking.acc_g[4]
    assert recognise(thigh=sitting).activity.tolist() == plan


@pytest.mark.parametrize("placements", [(THIGH, BACK), (BACK,)])
def test_results_do_not_depend_on_cutting_or_company(real, placements):
    tracks = {at: real["harth"].recordings[0].track(at).samples for at in placements}
    whole = RECOGNISER.recognise([{at: to_grid(samples) for at, samples in tracks.items()}])[0]
    starts_us = whole.epoch[::23] * EPOCH_US
    jobs = [
        {
            at: to_grid(samples.between(start_us - CONTEXT_US, start_us + EPOCH_US + CONTEXT_US))
            for at, samples in tracks.items()
        }
        for start_us in starts_us
    ]
    together = RECOGNISER.recognise(jobs)
    alone = [RECOGNISER.recognise([job])[0] for job in jobs]
    for results in (together, alone):
        for column in ("activity", "confidence", "model"):
            pieces = zip(results, starts_us // EPOCH_US, strict=True)
            own = [getattr(each, column)[each.epoch == epoch] for each, epoch in pieces]
            assert np.array_equal(np.concatenate(own), getattr(whole, column)[::23])


def test_wearers_without_epochs_get_none():
    grid = simulated_grid(HIP, Activity.WALKING)
    results = RECOGNISER.recognise([{}, {HIP: EpochGrid.concatenate([])}, {HIP: grid}, {}])
    assert [len(each.activity) for each in results] == [0, 0, 6, 0]
    assert RECOGNISER.recognise([]) == []


def test_the_ankle_says_what_it_cannot_tell_apart():
    result = recognise(ankle=simulated_grid(ANKLE, Activity.LYING))
    for model_id in (result.model[0].decode(), "ankle-00000000"):
        assert "cannot tell lying from sitting" in RECOGNISER.caveats(model_id)[0]
    assert RECOGNISER.caveats("") == ()


def test_a_folder_replaces_only_its_own_models(tmp_path):
    save_model(msgspec.structs.replace(RECOGNISER.models["hip"], temperature=5.0), tmp_path)
    ours, shipped = (
        {model.id for model in each.models.values()}
        for each in (Recogniser.load(tmp_path), RECOGNISER)
    )
    assert shipped - ours == {RECOGNISER.models["hip"].id}
    assert len(ours) == len(SENSORS)
