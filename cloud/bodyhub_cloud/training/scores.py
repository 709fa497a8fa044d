"""How well predictions match labels, pooled and person by person. Scores run from 0 to 1."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import stats

from bodyhub_cloud.analysis.log_rows import Floats
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_shared.errors import BodyhubError


class Predictions(NamedTuple):
    """A row for each window. Labels are Activity codes."""

    truth: NDArray[np.uint8]
    predicted: NDArray[np.uint8]
    person: NDArray[np.str_]

    @classmethod
    def concatenate(cls, parts: "list[Self]") -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def only(self, rows: NDArray[np.bool_]) -> Self:
        return type(self)(self.truth[rows], self.predicted[rows], self.person[rows])


@dataclass(frozen=True, slots=True)
class Estimate:
    """A score over all windows, and its mean over people with a 95% t interval.

    NaN means undefined, as for the precision of a class that was never predicted,
    or an interval from one person.
    """

    pooled: float
    mean: float
    low: float
    high: float
    people: int


@dataclass(frozen=True, slots=True)
class ClassScores:
    windows: int
    precision: Estimate
    sensitivity: Estimate
    specificity: Estimate
    f1: Estimate


@dataclass(frozen=True, slots=True, eq=False)
class Scores:
    classes: tuple[Activity, ...]  # all that were labelled or predicted
    confusion: NDArray[np.int64]  # rows are labels and columns predictions, both by `classes`
    accuracy: Estimate
    macro_f1: Estimate  # over the classes that were labelled
    kappa: Estimate
    per_class: Mapping[Activity, ClassScores]  # the classes that were labelled
    person_confusion: Mapping[str, NDArray[np.int64]]

    @property
    def person_accuracy(self) -> dict[str, float]:
        return {name: float(m.trace() / m.sum()) for name, m in self.person_confusion.items()}

    def confusions(self, least_share: float = 0.05) -> list[tuple[Activity, Activity, float]]:
        """(label, mistaken for, share of that label's windows), the commonest first."""
        shares = _ratio(self.confusion, self.confusion.sum(1, keepdims=True))
        cells = [
            (self.classes[row], self.classes[column], float(shares[row, column]))
            for row, column in np.argwhere(shares >= least_share)
            if row != column
        ]
        return sorted(cells, key=lambda cell: -cell[2])


def score(predictions: Predictions) -> Scores:
    """Score the labelled windows. Predicting `unknown` for one of them counts as a mistake."""
    labelled = np.asarray(predictions.truth) != Activity.UNKNOWN
    if not labelled.any():
        raise BodyhubError("There is no labelled window to score", "Check the activity labels.")
    truth, predicted, person = (np.asarray(column)[labelled] for column in predictions)
    codes = np.union1d(truth, predicted)
    people, who = np.unique(person, return_inverse=True)
    matrices = np.zeros((len(people), len(codes), len(codes)), np.int64)
    np.add.at(matrices, (who, codes.searchsorted(truth), codes.searchsorted(predicted)), 1)
    classes = tuple(Activity(int(code)) for code in codes)
    return from_confusions(classes, dict(zip(map(str, people), matrices, strict=True)))


def from_confusions(
    classes: tuple[Activity, ...], person_confusion: Mapping[str, NDArray[np.int64]]
) -> Scores:
    """scikit-learn's scores need the windows. These need only counts, so groups can be summed."""
    confusion = np.sum(list(person_confusion.values()), axis=0)
    matrices = np.stack([confusion, *person_confusion.values()])  # pooled, then each person
    hits = matrices.diagonal(axis1=1, axis2=2)
    actual, called = matrices.sum(2), matrices.sum(1)
    total = actual.sum(1, keepdims=True)
    f1 = np.where(actual > 0, _ratio(2 * hits, actual + called), np.nan)
    by_class = (
        _ratio(hits, called),
        _ratio(hits, actual),
        _ratio(total - actual - called + hits, total - actual),
        f1,
    )
    accuracy = hits.sum(1) / total[:, 0]
    chance = (actual / total * called / total).sum(1)
    per_class = {
        activity: ClassScores(int(actual[0, i]), *(_estimate(each[:, i]) for each in by_class))
        for i, activity in enumerate(classes)
        if actual[0, i]
    }
    overall = accuracy, np.nanmean(f1, axis=1), _ratio(accuracy - chance, 1 - chance)
    return Scores(
        classes,
        confusion,
        _estimate(overall[0]),
        _estimate(overall[1]),
        _estimate(overall[2], floor=-1),
        per_class,
        person_confusion,
    )


def _estimate(pooled_then_people: Floats, floor: float = 0) -> Estimate:
    pooled, values = float(pooled_then_people[0]), pooled_then_people[1:]
    values = values[~np.isnan(values)]
    mean = float(values.mean()) if len(values) else np.nan
    if len(values) < 2:
        return Estimate(pooled, mean, np.nan, np.nan, len(values))
    margin = float(stats.t.ppf(0.975, len(values) - 1) * values.std(ddof=1) / len(values) ** 0.5)
    return Estimate(pooled, mean, max(mean - margin, floor), min(mean + margin, 1), len(values))


def _ratio(top: NDArray[Any], bottom: ArrayLike) -> Floats:
    return np.asarray(top / np.where(np.equal(bottom, 0), np.nan, bottom))
