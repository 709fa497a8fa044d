import numpy as np
import pytest

from bodyhub_cloud.analysis.recognition.smoothing import softmax
from bodyhub_cloud.training import classifiers
from bodyhub_cloud.training.classifiers import CLASSIFIERS, make_classifier
from bodyhub_cloud.training.imbalance import Treatment, fit, resample
from bodyhub_shared.errors import BodyhubError

RESAMPLING = (Treatment.OVERSAMPLE, Treatment.UNDERSAMPLE, Treatment.SMOTE, Treatment.ADASYN)


def blobs(counts, distance, seed=0):
    labels = np.repeat(np.uint8([3, 5, 8])[: len(counts)], counts)
    centres = distance * np.repeat(np.arange(len(counts)), counts)[:, None]
    return np.random.default_rng(seed).normal(centres, 1, (len(labels), 2)), labels


@pytest.mark.parametrize("name", ["lda", "logistic", "svm"])
@pytest.mark.parametrize("treatment", list(Treatment)[1:])
def test_each_treatment_finds_more_of_a_rare_class(name, treatment):
    training, (rare, _) = blobs([600, 30], 1), blobs([0, 300], 1, seed=1)
    plain, treated = (fit(make_classifier(name), *training, t) for t in (Treatment.NONE, treatment))
    assert np.mean(plain.predict(rare) == 5) < 0.25
    assert np.mean(treated.predict(rare) == 5) > 0.6


@pytest.mark.parametrize("name", [name for name in CLASSIFIERS if "catboost" not in name])
def test_each_classifier_learns_separate_classes_under_equal_priors(name):
    model = fit(make_classifier(name), *blobs([60, 20, 10], 8), Treatment.EQUAL_PRIORS)
    features, labels = blobs([10, 10, 10], 8, seed=1)
    assert np.mean(model.predict(features) == labels) > 0.9
    assert softmax(model.scores(features)).sum(1) == pytest.approx(1)


@pytest.mark.parametrize("treatment", RESAMPLING)
@pytest.mark.parametrize("counts", [[50, 3, 1], [50, 49, 20]])
def test_resampling_copes_with_tiny_distant_and_nearly_full_classes(treatment, counts):
    _, labels = resample(*blobs(counts, 30), treatment)
    size = min(counts) if treatment is Treatment.UNDERSAMPLE else 50
    assert np.unique(labels, return_counts=True)[1] == pytest.approx(size, rel=0.1)


def test_only_smote_and_adasyn_invent_rows():
    features, labels = blobs([100, 20], 1)
    distinct = [len(np.unique(resample(features, labels, t)[0], axis=0)) for t in RESAMPLING]
    assert distinct[:3] == [120, 40, 200]
    assert distinct[3] > 180


def test_refusals_name_the_remedy(monkeypatch):
    with pytest.raises(BodyhubError, match="fewer than two activities"):
        fit(make_classifier("lda"), *blobs([9], 1))
    with pytest.raises(BodyhubError, match="not a classifier"):
        make_classifier("oracle")
    monkeypatch.setattr(classifiers, "has_catboost", lambda: False)
    with pytest.raises(BodyhubError, match=r"bodyhub\[catboost\]"):
        make_classifier("alsareii-catboost")
