"""Scores a method on people whom it was not trained on, and tunes its confidence."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar

from bodyhub_cloud.analysis.log_rows import Floats
from bodyhub_cloud.analysis.recognition.model import Model, decide
from bodyhub_cloud.analysis.recognition.smoothing import softmax
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.training.datasets import Dataset
from bodyhub_cloud.training.pooling import own_uses
from bodyhub_cloud.training.scores import Predictions
from bodyhub_cloud.training.wearings import LabelledEpochs, as_served, wearings
from bodyhub_shared.errors import BodyhubError

# The default method's features, augmentation, odds and limits were chosen by scores on these
# people, a third of each public set. So they train, but no reported score includes them.
DEVELOPMENT_PEOPLE = frozenset(
    f"{dataset}/{person}"
    for dataset, people in {
        "hapt": "01 05 07 11 15 17 21 23 26 28",
        "harth": "S024 S026 S030 S033 S037",
        "har70plus": "502 506 510 514 517",
        "usc_had": "02 05 09",
        "dsads": "2 5 8",
        "hugadb": "02 05 09 13 17",
        "umafall": "02 05 08 11 15 18",
    }.items()
    for person in people.split()
)
_NEVER = -1e4  # the score of an activity that a model does not know
_TEMPERATURES = (0.25, 8.0)
_CONFIDENCE_BINS = 10


@dataclass(frozen=True, slots=True, eq=False)
class Trial:
    """Labelled epochs, and a model's untuned scores for them: a column for every Activity."""

    scores: Floats
    truth: NDArray[np.uint8]
    whole: NDArray[np.bool_]  # the epoch lies wholly within its activity
    person: NDArray[np.str_]

    @classmethod
    def of(cls, model: Model, epochs: LabelledEpochs) -> Self:
        scores = np.full((len(epochs), len(Activity)), _NEVER)
        scores[:, model.activities] = model.scores(epochs.grids)
        known = epochs.activity != Activity.UNKNOWN
        return cls(
            scores[known], epochs.activity[known], epochs.share[known] == 1, epochs.person[known]
        )


@dataclass(frozen=True, slots=True, eq=False)
class Outcome:
    """What was said of each labelled epoch."""

    predictions: Predictions
    confidence: NDArray[np.float32] | None = None  # these two: only for a model as it is served
    whole: NDArray[np.bool_] | None = None

    @classmethod
    def of(cls, trials: Sequence[Trial], temperatures: Iterable[float]) -> Self:
        said = [
            decide(trial.scores, list(Activity), temperature)
            for trial, temperature in zip(trials, temperatures, strict=True)
        ]
        predicted, confidence = map(np.concatenate, zip(*said, strict=True))
        truth, whole, person = (
            np.concatenate([getattr(trial, name) for trial in trials])
            for name in ("truth", "whole", "person")
        )
        return cls(Predictions(truth, predicted, person), confidence, whole)

    def __getitem__(self, rows: NDArray[np.bool_]) -> Self:
        return type(self)(
            self.predictions.only(rows),
            None if self.confidence is None else self.confidence[rows],
            None if self.whole is None else self.whole[rows],
        )

    def by_dataset(self, datasets: Sequence[Dataset]) -> dict[str, Self]:
        """Each set's part, under its title."""
        rows = {d.credit.title: np.isin(self.predictions.person, list(d.people)) for d in datasets}
        return {title: self[own] for title, own in rows.items() if own.any()}

    @property
    def right(self) -> NDArray[np.bool_]:
        return np.asarray(self.predictions.truth == self.predictions.predicted)

    def whole_accuracy(self) -> float:
        """Over the epochs that lie wholly within one activity."""
        if self.whole is None or not self.whole.any():
            return np.nan
        return float(self.right[self.whole].mean())

    def unknown_share(self) -> float:
        return float((self.predictions.predicted == Activity.UNKNOWN).mean())

    def confidence_gap(self) -> float:
        """The mean gap between confidence and accuracy, over ten bands of confidence."""
        if self.confidence is None:
            return np.nan
        named = self.predictions.predicted != Activity.UNKNOWN
        confidence, right = self.confidence[named], self.right[named]
        band = np.minimum(confidence * _CONFIDENCE_BINS, _CONFIDENCE_BINS - 1).astype(int)
        return float(np.abs(np.bincount(band, right - confidence)).sum() / max(len(band), 1))


def labelled_epochs(
    name: str, datasets: Sequence[Dataset], people: Collection[str]
) -> LabelledEpochs:
    """These people's epochs at the model's own placements, as `bodyhub classify` meets them."""
    parts = [
        as_served(wearing)
        for use in own_uses(name, datasets)
        for wearing in wearings(use.dataset, use.placements)
        if wearing.person in people
    ]
    if not any(part.activity.any() for part in parts):
        raise BodyhubError(
            f"The people to score have no labelled 5 s epoch for the {name} model",
            "Check their placements and labels, or choose other people with --test-people.",
        )
    return LabelledEpochs.concatenate(parts)


def split_people(people: Iterable[str], folds: int) -> list[frozenset[str]]:
    """Deal people out in order, so that every fold has its share of every data set."""
    ordered = sorted(set(people))
    return [frozenset(ordered[at::folds]) for at in range(min(folds, len(ordered)))]


def fit_temperature(trials: Sequence[Trial]) -> float:
    """The divisor of the scores under which confidence best foretells being right."""
    if not trials:
        return 1.0
    scores = np.concatenate([trial.scores for trial in trials])
    right = scores.argmax(axis=1) == np.concatenate([trial.truth for trial in trials])

    def loss(log_temperature: float) -> float:
        confidence = softmax(scores / np.exp(log_temperature)).max(axis=1).clip(1e-3, 1 - 1e-3)
        return float(-np.log(np.where(right, confidence, 1 - confidence)).mean())

    best = minimize_scalar(loss, bounds=np.log(_TEMPERATURES), options={"xatol": 0.01})
    return round(float(np.exp(best.x)), 3)


def cross_tuned(trials: Sequence[Trial]) -> Outcome:
    """Each fold's confidence is tuned on the other folds, so no one tunes their own."""
    others = ([each for each in trials if each is not trial] for trial in trials)
    return Outcome.of(trials, map(fit_temperature, others))
