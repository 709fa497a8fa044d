import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn import metrics
from statsmodels.formula.api import ols
from statsmodels.stats.anova import anova_lm

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.training.bmi_groups import bmi_group, by_bmi_group, group_by_placement_anova
from bodyhub_cloud.training.datasets import Person
from bodyhub_cloud.training.report import write_report
from bodyhub_cloud.training.scores import Predictions, score
from bodyhub_shared.errors import BodyhubError

SIT, WALK, RUN, UNKNOWN = Activity.SITTING, Activity.WALKING, Activity.RUNNING, Activity.UNKNOWN
PEOPLE = {
    f"p{i}": Person(f"p{i}", 200, 4 * bmi) for i, bmi in enumerate([20, 22, 24, 26, 28, 31, 45])
}


def guesses(seed, error=0.3):
    random = np.random.default_rng(seed)
    truth, wrong = random.choice(np.uint8([SIT, WALK, RUN]), (2, 700), p=[0.6, 0.3, 0.1])
    predicted = np.where(random.random(700) < error, wrong, truth)
    return Predictions(truth, predicted, random.choice(list(PEOPLE), 700))


def scored(*rows):
    return score(Predictions(*map(np.array, zip(*rows, strict=True))))


def test_pooled_scores_match_scikit_learn():
    truth, predicted, _ = predictions = guesses(0)
    scores = score(predictions)
    assert (scores.confusion == metrics.confusion_matrix(truth, predicted)).all()
    assert scores.accuracy.pooled == pytest.approx(metrics.accuracy_score(truth, predicted))
    assert scores.kappa.pooled == pytest.approx(metrics.cohen_kappa_score(truth, predicted))
    precision, recall, f1, _ = metrics.precision_recall_fscore_support(truth, predicted)
    walking = scores.per_class[WALK]
    assert scores.macro_f1.pooled == pytest.approx(f1.mean())
    assert [walking.precision.pooled, walking.sensitivity.pooled, walking.f1.pooled] == (
        pytest.approx([precision[1], recall[1], f1[1]])
    )
    assert walking.specificity.pooled == pytest.approx(np.mean(predicted[truth != WALK] != WALK))


def test_intervals_are_over_people():
    truth, predicted, person = predictions = guesses(1)
    each = [np.mean(predicted[(person == name) & (truth == WALK)] == WALK) for name in PEOPLE]
    estimate = score(predictions).per_class[WALK].sensitivity
    assert (estimate.mean, estimate.people) == (pytest.approx(np.mean(each)), 7)
    interval = stats.ttest_1samp(each, 0).confidence_interval()
    assert (estimate.low, estimate.high) == pytest.approx(interval)


def test_unknown_is_a_mistake_when_predicted_and_ignored_when_it_is_the_label():
    scores = scored((SIT, SIT, "a"), (WALK, UNKNOWN, "a"), (UNKNOWN, RUN, "a"), (SIT, SIT, "b"))
    assert (scores.accuracy.pooled, scores.macro_f1.pooled) == (2 / 3, 0.5)
    assert scores.confusions() == [(WALK, UNKNOWN, 1)]
    walking = scores.per_class[WALK]
    assert (walking.sensitivity.mean, walking.sensitivity.people) == (0, 1)
    assert np.isnan([walking.precision.pooled, walking.sensitivity.low]).all()
    with pytest.raises(BodyhubError, match="no labelled window"):
        scored((UNKNOWN, SIT, "a"))


def test_bmi_groups_follow_the_who_limits():
    groups = [bmi_group(Person("p", 200, 4 * bmi)) for bmi in (18.4, 18.5, 24.9, 25, 29.9, 30)]
    assert groups == ["underweight", "normal", "normal", "overweight", "overweight", "obese"]
    by_group = by_bmi_group(score(guesses(0)), {**PEOPLE, "p0": Person("p0")})
    assert list(by_group["normal"].person_accuracy) == ["p1", "p2"]


@pytest.mark.filterwarnings("ignore:The design matrix")  # people are nested in groups
def test_anova_matches_a_split_plot_regression():
    placements = [score(guesses(seed, error)) for seed, error in enumerate((0.1, 0.3, 0.35))]
    frame = pd.DataFrame(
        {"site": str(site), "person": name, "group": str(bmi_group(PEOPLE[name])), "y": accuracy}
        for site, scores in enumerate(placements)
        for name, accuracy in scores.person_accuracy.items()
    )
    within = anova_lm(ols("y ~ person + site", frame).fit())
    nested = anova_lm(*(ols(f"y ~ person + site{x}", frame).fit() for x in ("", ":group")))
    between = stats.f_oneway(*(g.groupby("person").y.mean() for _, g in frame.groupby("group")))
    anova = group_by_placement_anova(placements, PEOPLE)
    assert (anova.group.f, anova.group.p) == pytest.approx(tuple(between))
    assert (anova.interaction.f, anova.interaction.degrees) == (pytest.approx(nested.F[1]), (4, 8))
    assert anova.placement.f == pytest.approx(within.mean_sq["site"] / (nested.ssr[1] / 8))


def test_no_anova_without_enough_people_placements_or_spread():
    placements = [score(guesses(0)), score(guesses(1))]
    assert group_by_placement_anova(placements[:1], PEOPLE) is None
    assert group_by_placement_anova(placements, dict(list(PEOPLE.items())[:4])) is None
    assert group_by_placement_anova([score(guesses(0, error=0))] * 2, PEOPLE) is None


def test_the_report_keeps_text_as_text_and_undefined_as_null(tmp_path):
    results = {"<b>hip</b>": score(guesses(0)), "ankle": scored((SIT, UNKNOWN, "p0"))}
    page = write_report(tmp_path, "A & B", results, people=PEOPLE, placements=list(results))
    html = page.read_text("utf-8")
    assert "<b>" not in html
    assert "<h2>&lt;b&gt;hip&lt;/b&gt;</h2>" in html
    assert html.count("<img ") == 6
    assert "There is no ANOVA" in html
    assert ">nan" not in html
    saved = json.loads((tmp_path / "scores.json").read_text())["results"]
    assert saved["ankle"]["per_class"]["sitting"]["precision"]["pooled"] is None
    assert saved["<b>hip</b>"]["bmi_groups"]["obese"]["accuracy"]["people"] == 2
