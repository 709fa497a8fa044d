"""What the studies share: their outcome, and leaving one person out."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from rich.console import Console
from rich.progress import track

from bodyhub_cloud.training.datasets import Credit, Person
from bodyhub_cloud.training.feature_sets import Windows
from bodyhub_cloud.training.report import Table
from bodyhub_cloud.training.scores import Predictions, Scores
from bodyhub_shared.errors import BodyhubError

Step = TypeVar("Step")
Predictor = Callable[[NDArray[np.float32]], NDArray[np.uint8]]


@dataclass(frozen=True, slots=True, kw_only=True)
class Outcome:
    title: str
    notes: Sequence[str]
    tables: Sequence[Table]
    results: Mapping[str, Scores]
    credit: Sequence[Credit]
    people: Mapping[str, Person] = field(default_factory=dict)
    placements: Sequence[str] = ()  # the results to compare in an ANOVA


def with_progress(steps: Sequence[Step], label: str) -> Iterable[Step]:
    """A bar on a terminal, and otherwise one line, on standard error."""
    console = Console(stderr=True, markup=False, highlight=False)
    if console.is_terminal:
        return track(steps, label, console=console, transient=True)
    console.print(label)
    return steps


def leave_one_out(
    windows: Windows, train: Callable[[Windows], Predictor], label: str
) -> Predictions:
    """Predict each person's windows by a model that was trained on everyone else's."""
    people = np.unique(windows.person).tolist()
    if len(people) < 3:
        raise BodyhubError(
            f"{label}: there are only {len(people)} people", "Use a set with at least three."
        )
    predicted = np.zeros_like(windows.activity)
    for person in with_progress(people, label):
        held_out = windows.person == person
        predicted[held_out] = train(windows[~held_out])(windows.features[held_out])
    return Predictions(windows.activity, predicted, windows.person)
