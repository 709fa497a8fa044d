"""Fitting a classifier with a treatment for class imbalance.

Scaling and resampling happen inside `fit`, so they see the training rows and nothing else.
"""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Literal

import numpy as np
from imblearn.over_sampling import ADASYN, SMOTE, RandomOverSampler
from imblearn.under_sampling import RandomUnderSampler
from numpy.typing import NDArray
from sklearn.base import clone
from sklearn.ensemble import AdaBoostClassifier
from sklearn.utils.validation import has_fit_parameter

from bodyhub_cloud.training.classifiers import Estimator
from bodyhub_shared.errors import BodyhubError

Matrix = NDArray[np.floating[Any]]
Labels = NDArray[np.integer[Any]]
_NEIGHBOURS = 5


class Treatment(StrEnum):
    NONE = "none"
    CLASS_WEIGHTS = "class-weights"
    EQUAL_PRIORS = "equal-priors"
    OVERSAMPLE = "oversample"
    UNDERSAMPLE = "undersample"
    SMOTE = "smote"
    ADASYN = "adasyn"


@dataclass(frozen=True, slots=True, eq=False)
class Fitted:
    """`estimator` takes (features - centre) / scale, and its class i stands for `classes[i]`."""

    estimator: Estimator
    classes: Labels
    centre: Matrix
    scale: Matrix
    log_offset: Matrix  # added to each class's log probability

    def predict(self, features: Matrix) -> NDArray[np.uint8]:
        return np.asarray(self.classes[self.scores(features).argmax(1)], np.uint8)

    def scores(self, features: Matrix) -> Matrix:
        """Log-probabilities, with a column for each of `classes`. An SVM's only rank."""
        scaled = (features - self.centre) / self.scale
        if hasattr(self.estimator, "predict_proba"):
            scores = np.log(np.maximum(self.estimator.predict_proba(scaled), 1e-30))
        else:
            scores = self.estimator.decision_function(scaled)
            if scores.ndim == 1:
                scores = np.column_stack([np.zeros_like(scores), scores])
        return np.asarray(scores + self.log_offset)


def fit(
    estimator: Estimator,
    features: Matrix,
    labels: Labels,
    treatment: Treatment = Treatment.NONE,
    seed: int = 0,
    scaling: Literal["standard", "range"] = "standard",
) -> Fitted:
    """Fit a copy of `estimator`. "range" scales each feature to [-1, 1].

    Class weights and equal priors stand in for each other where a classifier has only one:
    LDA takes no weights, and the scores of an SVM or AdaBoost are not probabilities.
    """
    treatment = Treatment(treatment)
    classes, given = np.unique(labels, return_inverse=True)
    if len(classes) < 2:
        raise BodyhubError(
            "The training people have fewer than two activities between them",
            "Add labelled recordings of other activities, from at least two people.",
        )
    centre, scale = _scaling(features, scaling)
    scaled, indices = resample((features - centre) / scale, given, treatment, seed)
    fitted = clone(estimator)
    balance = len(indices) / len(classes) / np.bincount(indices)
    log_offset = np.zeros(len(classes))
    weighs_by_itself = fitted.get_params().get("class_weight") == "balanced"
    if weighs_by_itself or treatment not in (Treatment.CLASS_WEIGHTS, Treatment.EQUAL_PRIORS):
        fitted.fit(scaled, indices)
    elif _uses_weights(fitted, treatment):
        fitted.fit(scaled, indices, sample_weight=balance[indices])
    else:
        fitted.fit(scaled, indices)
        log_offset = np.log(balance)
    return Fitted(fitted, classes, centre, scale, log_offset)


def resample(
    features: Matrix, labels: Labels, treatment: Treatment, seed: int = 0
) -> tuple[Matrix, Labels]:
    """Even out the classes by adding or dropping rows. Other treatments change nothing here."""
    if treatment is Treatment.UNDERSAMPLE:
        features, labels = RandomUnderSampler(random_state=seed).fit_resample(features, labels)
    elif treatment in (Treatment.OVERSAMPLE, Treatment.SMOTE, Treatment.ADASYN):
        classes, counts = np.unique(labels, return_counts=True)
        added = [
            _new_rows(features, labels, int(label), int(counts.max()), treatment, seed)
            for label in classes
        ]
        features = np.concatenate([features, *added])
        labels = np.concatenate([labels, np.repeat(classes, [len(rows) for rows in added])])
    return features, labels


def _new_rows(
    features: Matrix, labels: Labels, label: int, target: int, treatment: Treatment, seed: int
) -> Matrix:
    """Rows that bring one class up to about `target`.

    ADASYN declines a class that is nearly full or has no neighbour in another class: it gets
    SMOTE. A class with one row has nothing to interpolate, so that row is repeated.
    """
    count = int((labels == label).sum())
    if count == target:
        return features[:0]
    settings = {"sampling_strategy": {label: target}, "random_state": seed}
    neighbours = min(_NEIGHBOURS, count - 1)
    if treatment is Treatment.OVERSAMPLE or not neighbours:
        sampler = RandomOverSampler(**settings)
    elif treatment is Treatment.SMOTE:
        sampler = SMOTE(k_neighbors=neighbours, **settings)
    else:
        sampler = ADASYN(n_neighbors=neighbours, **settings)
    try:
        return np.asarray(sampler.fit_resample(features, labels)[0][len(features) :])
    except (RuntimeError, ValueError):
        if treatment is not Treatment.ADASYN:
            raise
        return _new_rows(features, labels, label, target, Treatment.SMOTE, seed)


def _uses_weights(estimator: Estimator, treatment: Treatment) -> bool:
    has_chances = hasattr(estimator, "predict_proba") and type(estimator) is not AdaBoostClassifier
    wanted = treatment is Treatment.CLASS_WEIGHTS or not has_chances
    return wanted and bool(has_fit_parameter(estimator, "sample_weight"))


def _scaling(features: Matrix, scaling: str) -> tuple[Matrix, Matrix]:
    if scaling == "range":
        scale = np.ptp(features, axis=0) / 2
        centre = features.min(0) + scale
    else:
        centre, scale = features.mean(0, dtype=float), features.std(0, dtype=float)
    return centre.astype(np.float32), np.where(scale > 1e-12, scale, 1).astype(np.float32)
