"""Scores as tables of text, for the report and the terminal."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.training.bmi_groups import Anova, by_bmi_group
from bodyhub_cloud.training.datasets import Person
from bodyhub_cloud.training.scores import Estimate, Scores

UNDEFINED = "–"


@dataclass(frozen=True, slots=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""

    def markdown(self) -> str:
        """Padded, so that it also reads well in a terminal."""
        cells = [[cell.replace("|", r"\|") for cell in row] for row in (self.header, *self.rows)]
        widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        lines = [f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells]
        return "\n\n".join(filter(None, [self.title, "\n".join(lines), self.note]))


def words(activity: Activity) -> str:
    return activity.label.replace("_", " ")


def percent(share: float) -> str:
    return UNDEFINED if math.isnan(share) else f"{100 * share:.1f}"


def decimal(value: float) -> str:
    return UNDEFINED if math.isnan(value) else f"{value:.2f}"


def with_interval(estimate: Estimate) -> str:
    if math.isnan(estimate.low):
        return percent(estimate.mean)
    low, high = (percent(end).replace("100.0", "100") for end in (estimate.low, estimate.high))
    return f"{percent(estimate.mean)} ({low}–{high})"


def summary_table(results: Mapping[str, Scores], title: str = "Summary") -> Table:
    header = ("People", "Windows", "Accuracy %", "Macro F1 %", "Kappa", "Accuracy % by person")
    rows = [
        (
            name,
            str(scores.accuracy.people),
            f"{scores.confusion.sum():,}",
            percent(scores.accuracy.pooled),
            percent(scores.macro_f1.pooled),
            decimal(scores.kappa.pooled),
            with_interval(scores.accuracy),
        )
        for name, scores in results.items()
    ]
    note = "The last column is the mean over people with its 95% interval. The rest pool windows."
    return Table(title, ("Result", *header), rows, note)


def class_table(scores: Scores) -> Table:
    header = ("Activity", "People", "Windows", "Precision", "Sensitivity", "Specificity", "F1")
    rows = [
        (
            words(activity),
            str(each.sensitivity.people),
            f"{each.windows:,}",
            *map(with_interval, (each.precision, each.sensitivity, each.specificity, each.f1)),
            percent(each.f1.pooled),
        )
        for activity, each in scores.per_class.items()
    ]
    note = "Percent: the mean over the people for whom it is defined, with its 95% interval."
    return Table("By activity", (*header, "F1, pooled"), rows, note)


def bmi_tables(scores: Scores, people: Mapping[str, Person]) -> list[Table]:
    groups = by_bmi_group(scores, people)
    if not groups:
        return []
    rows = [
        (
            words(activity),
            *(
                with_interval(each.per_class[activity].sensitivity)
                if activity in each.per_class
                else UNDEFINED
                for each in groups.values()
            ),
        )
        for activity in scores.per_class
    ]
    return [
        summary_table({str(group): each for group, each in groups.items()}, "By BMI group"),
        Table("Sensitivity % by BMI group", ("Activity", *groups), rows),
    ]


def anova_table(anova: Anova) -> Table:
    effects = {"Group": anova.group, "Placement": anova.placement, "Interaction": anova.interaction}
    rows = [
        (
            name,
            f"{e.f:.2f}",
            "{}, {}".format(*e.degrees),
            f"{e.p:.3f}" if e.p >= 1e-3 else "< 0.001",
        )
        for name, e in effects.items()
    ]
    sizes = ", ".join(f"{count} {group}" for group, count in anova.people.items())
    note = f"Each person's accuracy, with placement as a repeated measure. People: {sizes}."
    return Table("ANOVA of BMI group by placement", ("Effect", "F", "df", "p"), rows, note)
