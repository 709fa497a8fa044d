import numpy as np
import pytest

from bodyhub_cloud.analysis.recognition.smoothing import softmax
from bodyhub_cloud.training import imbalance
from bodyhub_cloud.training.export import EXPORTABLE, export
from bodyhub_cloud.training.fitting import Method
from bodyhub_cloud.training.perceptron import Perceptron


@pytest.mark.parametrize("class_count", [2, 4])
@pytest.mark.parametrize("name", EXPORTABLE)
def test_the_exported_numbers_predict_what_the_library_does(name, class_count):
    rng = np.random.default_rng(0)
    labels = rng.integers(class_count + 1, size=300) % class_count  # uneven, for the intercept
    features = (rng.normal(size=(300, 6)) + np.eye(6)[labels] * 2).round(1).astype(np.float32)
    estimator = Method(classifier=name, effort=0.02).estimator()
    if "n_estimators" in estimator.get_params():
        estimator.set_params(n_estimators=8)
    fitted = imbalance.fit(estimator, features[:200], labels[:200])

    plain = export(fitted.estimator)
    plain.check(6, class_count)
    scaled = ((features - fitted.centre) / fitted.scale).astype(np.float32)
    assert np.allclose(softmax(plain.scores(scaled)), softmax(fitted.scores(features)), atol=0.005)


def test_the_perceptron_learns_what_no_line_divides():
    features = np.random.default_rng(0).normal(size=(1000, 2)).astype(np.float32)
    labels = features[:, 0] * features[:, 1] > 0
    fitted = Perceptron((32,), steps=400).fit(features[:700], labels[:700])
    assert (fitted.predict_proba(features[700:]).argmax(axis=1) == labels[700:]).mean() > 0.9


def test_the_perceptron_follows_row_weights():
    labels = np.arange(200) % 2
    fitted = Perceptron((4,), steps=500).fit(np.zeros((200, 1)), labels, 1.0 + 2 * labels)
    assert fitted.predict_proba(np.zeros((1, 1)))[0] == pytest.approx([0.25, 0.75], abs=0.05)
