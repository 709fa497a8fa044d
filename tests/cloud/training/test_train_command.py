import json
import shutil

import numpy as np
import pytest

from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.analysis.recognition.model_file import load_model
from bodyhub_cloud.analysis.recognition.smoothing import softmax
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.cli import main
from bodyhub_cloud.training import examples, imbalance, runs, validation
from bodyhub_cloud.training.datasets import load_folder
from bodyhub_cloud.training.fitting import Method
from bodyhub_cloud.training.imbalance import Treatment
from bodyhub_shared.placements import Placement
from tests.support.wearers import labels, simulated, simulated_grid

PLAN = (Activity.LYING, Activity.SITTING, Activity.WALKING, Activity.WALKING)
QUICK = ["--features", "gym", "--classifier", "lda", "--no-augment"]


@pytest.fixture(scope="module")
def clinic(tmp_path_factory):
    """Four simulated people, each with a hip sensor."""
    folder = tmp_path_factory.mktemp("own") / "clinic"
    for number in range(4):
        samples = simulated(Placement.HIP, *PLAN, seed=number)[::2]
        names = np.repeat([each.label for each in PLAN], len(samples) // len(PLAN))
        rows = (
            f"{np.datetime64(int(time_us), 'us')}Z,{x:.3f},{y:.3f},{z:.3f},{n}\n"
            for time_us, (x, y, z), n in zip(samples.time_us, samples.acc_g, names, strict=True)
        )
        (folder / f"P{number}").mkdir(parents=True)
        (folder / f"P{number}/hip.csv").write_text("time,x,y,z,activity\n" + "".join(rows))
    people = "".join(f"P{number},170,{60 + 20 * number}\n" for number in range(4))
    (folder / "people.csv").write_text("person,height_cm,mass_kg\n" + people)
    return folder


def bodyhub(*arguments):
    return main([str(each) for each in arguments])


def results(folder):
    return json.loads((folder / "scores.json").read_text())["results"]


def test_a_hip_model_from_hapt_recognises_the_official_test_people(public_data, tmp_path):
    people = [f"hapt/{number:02}" for number in (2, 4, 9, 10, 12, 13, 18, 20, 24)]
    data = ("--data", public_data, "--sets", "hapt")
    assert (
        bodyhub("train", *data, "--test-people", *people, "--effort", 0.2, "--out", tmp_path) == 0
    )

    card = load_model(tmp_path / "hip.model").card
    assert [(source.title, source.people) for source in card.sources] == [("HAPT", 21)]
    assert card.scores[0].people == 9
    assert card.scores[0].whole_accuracy > 0.92
    assert card.scores[0].unknown_share < 0.01
    assert card.scores[0].confidence_gap < 0.06
    assert card.caveats == ("it never learnt running or cycling, and will give that another name",)
    assert "forbids commercial use" in (tmp_path / "hip.md").read_text()
    assert sorted(results(tmp_path)["hip"]["person_accuracy"]) == people


def test_a_clinic_trains_its_own_model_serves_it_and_scores_it(clinic, tmp_path, capsys):
    assert bodyhub("train", "--recordings", clinic, *QUICK, "--window", 2.5, "--out", tmp_path) == 0
    assert set(results(tmp_path)["hip"]["bmi_groups"]) == {"normal", "overweight", "obese"}

    grid = simulated_grid(Placement.HIP, Activity.SITTING, seed=9)[1:]
    result = Recogniser.load(tmp_path).recognise([{Placement.HIP: grid}])[0]
    assert set(labels(result)) == {"sitting"}
    assert f"Saved {result.model[0].decode()}" in capsys.readouterr().out

    again = tmp_path / "again"
    assert bodyhub("evaluate", "--recordings", clinic, "--models", tmp_path, "--report", again) == 0
    assert "was trained on people of clinic" in capsys.readouterr().out
    assert results(again)["hip"]["accuracy"]["people"] == 4


def test_a_method_that_cannot_be_served_is_scored_by_window(clinic, tmp_path, capsys):
    method = ("--features", "free-living", "--window", 10, "--classifier", "alsareii-svm")
    assert bodyhub("evaluate", "--recordings", clinic, *method, "--report", tmp_path) == 0
    assert "cannot be served" in capsys.readouterr().out
    assert results(tmp_path)["hip"]["accuracy"]["people"] == 4


@pytest.mark.parametrize("treatment", list(Treatment))
def test_nobody_is_scored_by_a_model_that_saw_them(clinic, treatment, monkeypatch):
    taught, scored, treated = [], [], []

    def spy(module, name, note):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given: note(*given) or real(*given))

    spy(runs, "fit_model", lambda _, rows, __: taught.append(rows))
    spy(runs, "labelled_epochs", lambda _, __, people: scored.append(people))
    spy(imbalance, "resample", lambda rows, _, how, __: treated.append((len(rows), how)))
    dataset = load_folder(clinic)
    method = Method(treatment=treatment, effort=0.02)
    outcome = runs.cross_validate("hip", [dataset], method, runs.Split(2))

    assert set(outcome.predictions.person) == set(dataset.people) == scored[0] | scored[1]
    for rows, people in zip(taught, scored, strict=True):
        assert set(rows.person) - {""}
        assert not set(rows.person) & people
    assert treated == [(len(rows), treatment) for rows in taught]


def test_development_people_are_scored_only_by_name():
    people = {"hapt/01", "hapt/02", "hapt/03"}
    assert runs.Split(5).groups(people) == [{"hapt/02"}, {"hapt/03"}]
    assert runs.Split(0, frozenset(people)).groups(people) == [{"hapt/02", "hapt/03"}]
    assert runs.Split(0, frozenset(people), frozenset(people)).groups(people) == [people]


def test_features_are_cached_and_a_seed_repeats_a_model(clinic, monkeypatch):
    arguments = ("hip", [load_folder(clinic)], Method(effort=0.03, seed=7), runs.Split(0))
    first, _ = runs.train(*arguments)
    monkeypatch.setattr(examples, "_varied", None)
    assert runs.train(*arguments)[0].id == first.id


def test_two_sensors_of_which_one_stops_early_train_with_short_windows(clinic, tmp_path):
    folder = shutil.copytree(clinic, tmp_path / "pairs")
    for path in folder.glob("*/hip.csv"):
        lines = path.rename(path.with_name("thigh.csv")).read_text().splitlines(keepends=True)
        path.with_name("lower_back.csv").write_text("".join(lines[:1500]))
    method = ("--sensors", "back+thigh", "--window", 1, "--effort", 0.1, "--folds", 0)
    assert bodyhub("train", "--recordings", folder, *method, "--out", tmp_path) == 0
    assert load_model(tmp_path / "thigh_back.model").classes == ("unknown", "lying", "sitting")


def test_calibration_makes_confidence_the_chance_of_being_right():
    rng = np.random.default_rng(0)
    honest = rng.normal(0, 3, (4000, len(Activity)))
    honest[:, :2] = -100
    truth = (softmax(honest).cumsum(axis=1) < rng.random((4000, 1))).sum(axis=1).astype(np.uint8)
    trials = [
        validation.Trial(3 * honest[half], truth[half], truth[half] > 0, np.full(2000, "someone"))
        for half in (slice(2000), slice(2000, None))
    ]
    assert validation.fit_temperature(trials) == pytest.approx(3, rel=0.1)
    assert validation.Outcome.of(trials, [1, 1]).confidence_gap() > 0.15
    assert validation.cross_tuned(trials).confidence_gap() < 0.03


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["train", "--sensors", "thigh"], "No recording has the sensors of the thigh model"),
        (["train", "--sensors", "wrist"], "'wrist' is not a placement"),
        (["train", "--sensors", "hip+ankle"], "No model combines"),
        (["train", "--window", "8"], "cannot be served. Use 1 to 5 seconds"),
        (["train", "--folds", "1"], "Use --folds 2 or more"),
        (["train", "--test-people", "P9"], "Nobody matches 'P9'. Name people like clinic/P0"),
        (["train", "--test-people", "*", *QUICK], "fewer than two activities"),
        (["train", "--sets", "hapt"], "Give the public sets' folder with --data"),
        (["evaluate", "--folds", "0"], "There is nobody to score"),
        (["evaluate", "--models", "nowhere"], "nowhere is not a folder with a .model file"),
        (["evaluate", "--features", "uci", "--classifier", "lda"], "need a gyroscope"),
        (["evaluate", "--classifier", "alsareii-gb"], "Choose --features from"),
    ],
)
def test_bad_choices_are_explained(clinic, tmp_path, capsys, monkeypatch, arguments, message):
    monkeypatch.delenv("BODYHUB_DATASETS", raising=False)
    output = "--out" if arguments[0] == "train" else "--report"
    assert bodyhub(*arguments, "--recordings", clinic, output, tmp_path) == 2
    assert message in capsys.readouterr().err
