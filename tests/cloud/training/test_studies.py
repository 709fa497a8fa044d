import json

import numpy as np
import pytest

from bodyhub_cloud.cli import main
from bodyhub_cloud.training.datasets import load_public
from bodyhub_cloud.training.feature_sets import Windows
from bodyhub_cloud.training.report import plots
from bodyhub_cloud.training.studies import free_living, gym, imbalance
from bodyhub_cloud.training.studies.common import leave_one_out
from bodyhub_cloud.training.studies.hapt_windows import EXPERIMENTS, cut_windows, keep_first
from tests.support.public_sets import copy_part


@pytest.fixture(autouse=True)
def _no_plots(monkeypatch):
    """Plots are slow, and the report has its own test."""
    for name in ("confusion_plot", "class_plot", "bmi_plot"):
        monkeypatch.setattr(plots, name, lambda *_: None)


def study(tmp_path, *arguments):
    assert main(["study", *arguments, "--data", str(tmp_path), "--report", str(tmp_path)]) == 0
    return json.loads((tmp_path / "scores.json").read_text())


def simulated_windows(people, each):
    person = np.repeat(np.arange(people), each)
    activity = np.resize(np.uint8([3, 5]), len(person))
    features = np.float32(np.column_stack([person, activity]))
    return Windows(features, activity, person.astype(str), person)


def test_the_svm_comes_within_one_and_a_half_points_of_the_paper(public_data, monkeypatch):
    monkeypatch.setattr(imbalance, "_RESAMPLED", ())
    hapt = load_public("hapt", public_data)
    scores = imbalance.run(hapt, methods=["svm"], experiments=["E1"]).results["SVM, E1"]
    assert (scores.accuracy.people, scores.confusion.sum()) == (9, 2996)
    assert 100 * scores.macro_f1.pooled == pytest.approx(96.38, abs=1.5)


def test_imbalance_study_on_four_people(public_data, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(imbalance, "has_catboost", lambda: False)
    copy_part(public_data, "hapt", "exp0[1359]|labels", tmp_path)
    methods = ("--methods", "svm", "catboost", "staged-lda")
    saved = study(tmp_path, "imbalance", *methods, "--experiments", "E7")
    compared, resampled, _ = (dict(table["rows"]) for table in saved["tables"])
    assert compared["SVM, paper"] == "84.97"
    assert float(resampled["SVM, ADASYN"]) > 60
    assert list(saved["results"]["Staged LDA, E7"]["person_accuracy"]) == ["hapt/02"]
    assert saved["results"]["Staged LDA, E7"]["macro_f1"]["pooled"] > 0.85
    assert "CatBoost was left out" in capsys.readouterr().out


def test_experiments_keep_the_first_hundred_of_each_cut_class(public_data, tmp_path):
    hapt = load_public("hapt", copy_part(public_data, "hapt", "exp0[1256]|labels", tmp_path))
    activity = cut_windows(hapt).activity
    kept = keep_first(np.arange(len(activity)), activity, EXPERIMENTS["E3"])
    for code in np.unique(activity):
        rows = np.flatnonzero(activity == code)
        assert len(rows) > 100 or code not in EXPERIMENTS["E3"]
        expected = rows[:100] if code in EXPERIMENTS["E3"] else rows
        assert kept[activity[kept] == code].tolist() == expected.tolist()


def test_free_living_study_on_three_people(public_data, tmp_path):
    def first_minutes(content):
        return content[: content.index(b"\n", 1_500_000)]

    copy_part(public_data, "harth", "S03[358]", tmp_path, first_minutes)
    results = study(tmp_path, "free-living", "--windows", "5")["results"]
    assert list(results) == ["Thigh and back, 5 s", "Thigh, 5 s", "Back, 5 s"]
    assert results["Thigh and back, 5 s"]["kappa"]["pooled"] > 0.6
    assert "stairs_up" not in results["Thigh, 5 s"]["classes"]


def test_the_grid_search_prefers_the_smallest_of_equal_models():
    assert free_living.search_grid(simulated_windows(3, 40), seed=0) == {
        "max_depth": 15,
        "n_estimators": 20,
    }


def test_gym_study_on_half_a_minute_of_each_exercise(public_data, tmp_path, capsys):
    copy_part(public_data, "dsads", r"a(01|09|1[2457])/p[1-5]/s0[1-6]", tmp_path)
    copy_part(public_data, "umafall", "Walking|Jogging", tmp_path)
    saved = study(tmp_path, "gym")
    thigh = saved["results"]["DSADS, thigh"]
    assert thigh["classes"] == ["walking", "running", "cycling", "rowing", "cross_trainer"]
    assert thigh["accuracy"]["pooled"] > 0.8
    _, still, moving = saved["tables"][0]["rows"][0]
    assert min(float(still), float(moving)) > 95
    assert saved["anova"]["people"] == {"normal": 9, "overweight": 2, "obese": 3}
    assert "| Paper, ankle   | 93.9 (50)" in capsys.readouterr().out


def test_at_most_thirty_windows_are_drawn_for_each_person_and_class():
    drawn = gym.draw(simulated_windows(2, 100), seed=0)
    assert np.bincount(2 * drawn.person.astype(int) + (drawn.activity == 5)).tolist() == [30] * 4


def test_no_model_sees_the_person_it_predicts():
    def train(training):
        return lambda features: np.uint8(np.isin(features[:, 0], training.features[:, 0]) + 7)

    assert set(leave_one_out(simulated_windows(4, 6), train, "test").predicted) == {7}


def test_a_study_without_its_data_says_what_to_do(tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("BODYHUB_DATASETS", raising=False)
    monkeypatch.chdir(tmp_path)
    assert main(["study", "gym"]) == 2
    assert "--data" in capsys.readouterr().err
    assert main(["study", "gym", "--data", str(tmp_path)]) == 2
    assert "does not hold the DSADS data set" in capsys.readouterr().err
