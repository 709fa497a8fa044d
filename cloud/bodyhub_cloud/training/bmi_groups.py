"""Scores by BMI group, and whether group and placement affect accuracy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from scipy import stats

from bodyhub_cloud.training.datasets import Person
from bodyhub_cloud.training.scores import Scores, from_confusions


class BmiGroup(StrEnum):
    UNDERWEIGHT = "underweight"
    NORMAL = "normal"
    OVERWEIGHT = "overweight"
    OBESE = "obese"


_UPPER_LIMITS = (18.5, 25, 30)  # WHO, in kg/m²


@dataclass(frozen=True, slots=True)
class Effect:
    f: float
    degrees: tuple[int, int]
    p: float


@dataclass(frozen=True, slots=True)
class Anova:
    people: Mapping[BmiGroup, int]
    group: Effect
    placement: Effect
    interaction: Effect


def bmi_group(person: Person | None) -> BmiGroup | None:
    if person is None or (bmi := person.bmi) is None:
        return None
    return list(BmiGroup)[sum(round(bmi, 1) >= limit for limit in _UPPER_LIMITS)]


def by_bmi_group(scores: Scores, people: Mapping[str, Person]) -> dict[BmiGroup, Scores]:
    """The scores of each group that has anyone in it. People of unknown BMI are left out."""
    return {
        group: from_confusions(scores.classes, {n: scores.person_confusion[n] for n in names})
        for group, names in _members(list(scores.person_confusion), people).items()
    }


def group_by_placement_anova(
    placements: Sequence[Scores], people: Mapping[str, Person]
) -> Anova | None:
    """A two-way ANOVA of each person's accuracy, or None if the data cannot support one.

    The same people wear every placement, so placement is a repeated measure and group is not.
    statsmodels' AnovaRM has no such design.
    It takes two placements, and two groups with two people each who were scored at all of them.
    """
    if len(placements) < 2:
        return None
    accuracies = [scores.person_accuracy for scores in placements]
    complete = [name for name in accuracies[0] if all(name in each for each in accuracies)]
    tables = {
        group: np.array([[each[name] for each in accuracies] for name in names])
        for group, names in _members(complete, people).items()
        if len(names) >= 2
    }
    if len(tables) < 2:
        return None
    observed = np.concatenate(list(tables.values()))  # people by placements
    cells = np.concatenate([np.broadcast_to(t.mean(0), t.shape) for t in tables.values()])
    grand = observed.mean()
    group = cells.mean(1, keepdims=True) - grand + np.zeros_like(cells)
    placement = observed.mean(0) - grand + np.zeros_like(cells)
    person = observed.mean(1, keepdims=True) - grand - group
    parts = group, placement, cells - grand - group - placement, person, observed - cells - person
    of_group, of_placement, of_both, between, within = (float((p**2).sum()) for p in parts)
    if min(between, within) < 1e-12:
        return None
    groups, sites, residual = len(tables) - 1, len(placements) - 1, len(observed) - len(tables)
    return Anova(
        {name: len(table) for name, table in tables.items()},
        _effect(of_group, groups, between, residual),
        _effect(of_placement, sites, within, residual * sites),
        _effect(of_both, groups * sites, within, residual * sites),
    )


def _members(names: Sequence[str], people: Mapping[str, Person]) -> dict[BmiGroup, list[str]]:
    groups = {group: [n for n in names if bmi_group(people.get(n)) is group] for group in BmiGroup}
    return {group: members for group, members in groups.items() if members}


def _effect(squares: float, degrees: int, error_squares: float, error_degrees: int) -> Effect:
    f = (squares / degrees) / (error_squares / error_degrees)
    return Effect(f, (degrees, error_degrees), float(stats.f.sf(f, degrees, error_degrees)))
