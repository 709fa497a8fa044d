"""A new model beside the one in use, on the same epochs of the clinic's patients."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from bodyhub_cloud.analysis.recognition.card import Score
from bodyhub_cloud.analysis.recognition.model import Model
from bodyhub_cloud.analysis.recognition.model_file import shipped_models
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.core.formats import number, plural
from bodyhub_cloud.training.bmi_groups import BmiGroup, bmi_group
from bodyhub_cloud.training.datasets import PUBLIC_SETS, Person
from bodyhub_cloud.training.report.text import Table, percent, words
from bodyhub_cloud.training.scores import Scores, from_confusions

FEWEST_PEOPLE = 3  # so that one who is left out still leaves two to learn from
OWN_SLACK = 0.02  # of macro F1 or accuracy, which another seed can move as much
PUBLIC_SLACK = 0.03
_OBESITY_CLASSES = {"obese, class III": 40, "obese, class II": 35, "obese, class I": 30}  # WHO
_PUBLIC_TITLES = {each.credit.title for each in PUBLIC_SETS.values()}
_COLUMNS = ("Epochs", "Accuracy % now", "new", "Macro F1 % now", "new")


@dataclass(frozen=True, slots=True)
class Comparison:
    """No score is from a model that learnt from the person scored."""

    current: Model
    new: Model
    before: Scores
    after: Scores
    people: Mapping[str, Person]
    stood_in: frozenset[str]  # the current model learnt from these, so the shipped one scored them

    def tables(self) -> list[Table]:
        name, everyone = self.new.name, list(self.after.person_confusion)
        groups: dict[str, list[str]] = {}
        for one in sorted(everyone, key=lambda one: self.people[one].bmi or np.inf):
            groups.setdefault(_group(self.people[one]), []).append(one)
        by_person = [
            (one + " *" * (one in self.stood_in), number(self.people[one].bmi, 1), *self._row(one))
            for one in everyone
        ]
        by_group = [
            (group, str(len(members)), *self._row(*members))
            for group, members in (groups | {"Everyone": everyone}).items()
        ]
        by_class = [
            (
                words(activity) + ("" if activity in self.current.activities else " (new)"),
                str(after.f1.people),
                f"{after.windows:,}",
                *(percent(each.sensitivity.pooled) for each in (before, after)),
                *(percent(each.f1.pooled) for each in (before, after)),
            )
            for activity, after in self.after.per_class.items()
            for before in [self.before.per_class[activity]]
        ]
        public = [
            (now.subject, percent(now.accuracy), percent(new.accuracy))
            for now, new in self._public()
        ]
        stood_in = "* The model in use learnt from this patient, so `now` is the shipped model's."
        tables = [
            Table(
                f"{name}: by person",
                ("Patient", "BMI", *_COLUMNS),
                by_person,
                stood_in if self.stood_in else "",
            ),
            Table(
                f"{name}: by class",
                ("Activity", "People", "Epochs", "Sensitivity % now", "new", "F1 % now", "new"),
                by_class,
            ),
            Table(f"{name}: by BMI group", ("Group", "People", *_COLUMNS), by_group),
            Table(
                f"{name}: on the public sets",
                ("Set", "Accuracy % now", "new"),
                public,
                "From the two cards, each with people left out.",
            ),
        ]
        return [table for table in tables if table.rows]

    def objections(self) -> Iterator[str]:
        """Why the new model should not simply be installed."""
        if (count := len(self.after.person_confusion)) < FEWEST_PEOPLE:
            yield f"it was scored on {plural(count, 'patient')}, and needs {FEWEST_PEOPLE}"
        for what, now, new in (
            ("accuracy", self.before.accuracy.pooled, self.after.accuracy.pooled),
            ("macro F1", self.before.macro_f1.pooled, self.after.macro_f1.pooled),
        ):
            if new < now - OWN_SLACK:
                yield f"its {what} on the patients falls from {percent(now)} to {percent(new)}"
        if not any(each.subject in _PUBLIC_TITLES for each in self.new.card.scores):
            yield "it was scored on no public set"
        for old, fresh in self._public():
            if fresh.accuracy < old.accuracy - PUBLIC_SLACK:
                change = f"from {percent(old.accuracy)} to {percent(fresh.accuracy)}"
                yield f"its accuracy on {old.subject} falls {change}"
        if lost := sorted({*self.current.activities} - {*self.new.activities, Activity.UNKNOWN}):
            yield f"it no longer knows {', '.join(map(words, lost))}"
        shipped = next(each for each in shipped_models() if each.name == self.new.name)
        for activity in sorted({*self.new.activities} - {*self.current.activities}):
            found = self.after.per_class.get(activity)  # none, if another placement lent it
            count = found.f1.people if found else 0
            if count < FEWEST_PEOPLE and activity not in shipped.activities:
                people = plural(count, "patient")
                yield f"{words(activity)} is new, and has {people} of the {FEWEST_PEOPLE} needed"

    def _public(self) -> list[tuple[Score, Score]]:
        fresh = {s.subject: s for s in self.new.card.scores if s.subject in _PUBLIC_TITLES}
        return [(s, fresh[s.subject]) for s in self.current.card.scores if s.subject in fresh]

    def _row(self, *members: str) -> tuple[str, ...]:
        both = [
            from_confusions(each.classes, {one: each.person_confusion[one] for one in members})
            for each in (self.before, self.after)
        ]
        return (
            f"{both[1].confusion.sum():,}",
            *(percent(each.accuracy.pooled) for each in both),
            *(percent(each.macro_f1.pooled) for each in both),
        )


def _group(person: Person) -> str:
    if (group := bmi_group(person)) is not BmiGroup.OBESE:
        return group or "BMI unknown"
    bmi = round(person.bmi or 0, 1)
    return next(name for name, lowest in _OBESITY_CLASSES.items() if bmi >= lowest)
