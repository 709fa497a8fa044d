"""Whole runs of training and scoring, from data sets to a model with its card."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Self

import msgspec
import numpy as np

from bodyhub_cloud.analysis.recognition.model import SENSORS, Model
from bodyhub_cloud.training import imbalance
from bodyhub_cloud.training.cards import make_card
from bodyhub_cloud.training.datasets import Dataset
from bodyhub_cloud.training.examples import Examples
from bodyhub_cloud.training.feature_sets import labelled_windows
from bodyhub_cloud.training.fitting import Method, fit_model, gather_examples
from bodyhub_cloud.training.pooling import own_uses
from bodyhub_cloud.training.scores import Predictions
from bodyhub_cloud.training.studies.common import with_progress
from bodyhub_cloud.training.validation import (
    DEVELOPMENT_PEOPLE,
    Outcome,
    Trial,
    cross_tuned,
    fit_temperature,
    labelled_epochs,
    split_people,
)
from bodyhub_cloud.training.wearings import wearings
from bodyhub_shared.errors import BodyhubError


@dataclass(frozen=True, slots=True)
class Split:
    """Who is scored: everyone in turn, in `folds`, or else only the people who are `held_out`."""

    folds: int = 5
    held_out: frozenset[str] = frozenset()
    named: frozenset[str] = frozenset()  # scored even if they are development people

    @classmethod
    def matching(cls, patterns: Sequence[str], datasets: Sequence[Dataset]) -> Self:
        """Hold out the people whose ids match shell patterns, such as hapt/02 or usc_had/*."""
        people = [person for dataset in datasets for person in dataset.people]
        held_out: set[str] = set()
        for pattern in patterns:
            if not (
                found := {one for one in people if one == pattern or fnmatchcase(one, pattern)}
            ):
                raise BodyhubError(
                    f"Nobody matches {pattern!r}",
                    f"Name people like {people[0]}, or a whole set like '{datasets[0].name}/*'.",
                )
            held_out |= found
        return cls(0, frozenset(held_out), frozenset(patterns))

    def groups(self, people: Collection[str]) -> list[frozenset[str]]:
        """The people to score by each model that is fitted."""
        scored = frozenset(people) - (DEVELOPMENT_PEOPLE - self.named)
        if self.held_out:
            return [group] if (group := scored & self.held_out) else []
        if self.folds and len(people) < 2:
            raise BodyhubError(
                "Folds are by person, and there is only one person",
                "Add people, or train without scores with --folds 0.",
            )
        return split_people(scored, self.folds)

    def __str__(self) -> str:
        if self.held_out:
            return "On people who were held out of training; confidence is not calibrated."
        if not self.folds:
            return "Not scored, and confidence is not calibrated."
        return (
            f"By up to {self.folds} folds of people: each person is scored by a model that was "
            "trained and calibrated without them. A saved model is trained on everyone."
        )


def wearers(name: str, datasets: Sequence[Dataset]) -> frozenset[str]:
    """The people who wore this model's own sensors, and have labels."""
    return frozenset(
        wearing.person
        for use in own_uses(name, datasets)
        for wearing in wearings(use.dataset, use.placements)
        if wearing.tracks[0].activity.any()
    )


def train(
    name: str, datasets: Sequence[Dataset], method: Method, split: Split
) -> tuple[Model, Outcome | None]:
    """The model with its card, and what the held-out people's epochs were called."""
    examples = gather_examples(name, datasets, method).without(split.held_out)
    groups = split.groups(wearers(name, datasets))
    model = fit_model(name, examples, method)
    if split.held_out:
        trials = [Trial.of(model, labelled_epochs(name, datasets, group)) for group in groups]
    else:
        trials = _trials(name, datasets, examples, method, groups)
        model = msgspec.structs.replace(model, temperature=fit_temperature(trials))
    outcome = cross_tuned(trials) if trials else None
    card = make_card(model, method, method.uses(name, datasets), examples, outcome, str(split))
    return msgspec.structs.replace(model, card=card), outcome


def cross_validate(
    name: str, datasets: Sequence[Dataset], method: Method, split: Split
) -> Outcome | None:
    """Score a method as it would be served. None if nobody to be scored wore these sensors."""
    if not (groups := split.groups(wearers(name, datasets))):
        return None
    examples = gather_examples(name, datasets, method).without(split.held_out)
    return cross_tuned(_trials(name, datasets, examples, method, groups))


def score_model(model: Model, datasets: Sequence[Dataset], split: Split) -> Outcome | None:
    """Score a finished model on the people who are held out, or on everyone if nobody is."""
    people = wearers(model.name, datasets)
    if not (people := people & split.held_out if split.held_out else people):
        return None
    trial = Trial.of(model, labelled_epochs(model.name, datasets, people))
    return Outcome.of([trial], [model.temperature])


def cross_validate_windows(
    name: str,
    datasets: Sequence[Dataset],
    method: Method,
    split: Split,
    windows_of: tuple[str, float | None],
) -> Outcome | None:
    """Score a method that cannot be served, window by window at 50 Hz as the papers do."""
    if not (groups := split.groups(wearers(name, datasets))):
        return None
    parts = [
        labelled_windows(use.dataset, SENSORS[name], *windows_of)
        for use in own_uses(name, datasets)
    ]
    everyone = Examples.concatenate([Examples(p.features, p.activity, p.person) for p in parts])
    results = []
    for group in with_progress(groups, f"{name}: folds"):
        if (rows := np.isin(everyone.person, list(group))).any():
            taught = everyone.without(group | split.held_out)
            fitted = imbalance.fit(
                method.estimator(), taught.features, taught.activity, method.treatment, method.seed
            )
            predicted = fitted.predict(everyone.features[rows])
            results.append(Predictions(everyone.activity[rows], predicted, everyone.person[rows]))
    return Outcome(Predictions.concatenate(results)) if results else None


def _trials(
    name: str,
    datasets: Sequence[Dataset],
    examples: Examples,
    method: Method,
    groups: Sequence[frozenset[str]],
) -> list[Trial]:
    return [
        Trial.of(
            fit_model(name, examples.without(group), method), labelled_epochs(name, datasets, group)
        )
        for group in (with_progress(groups, f"{name}: folds") if groups else ())
    ]
