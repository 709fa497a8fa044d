"""A report of scores: one self-contained page with plots, and the same figures as JSON."""

from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path

import jinja2
import msgspec

from bodyhub_cloud.training.bmi_groups import by_bmi_group, group_by_placement_anova
from bodyhub_cloud.training.datasets import Credit, Person
from bodyhub_cloud.training.report import plots
from bodyhub_cloud.training.report.text import (
    Table,
    anova_table,
    bmi_tables,
    class_table,
    summary_table,
)
from bodyhub_cloud.training.scores import Scores

__all__ = ["Table", "anova_table", "bmi_tables", "class_table", "summary_table", "write_report"]

_JSON_VERSION = 1
_NO_ANOVA = (
    "There is no ANOVA of BMI group by placement: it needs two groups, each with two people "
    "who were scored at every placement, and some spread in their accuracy."
)


def write_report(
    folder: Path,
    title: str,
    results: Mapping[str, Scores],
    *,
    people: Mapping[str, Person] | None = None,
    placements: Sequence[str] = (),
    notes: Sequence[str] = (),
    tables: Sequence[Table] = (),
    credit: Sequence[Credit] = (),
) -> Path:
    """Write report.html and scores.json, and return the page's path.

    `placements` names the results that differ only in where the sensor was worn, for the ANOVA.
    """
    people = people or {}
    anova = group_by_placement_anova([results[name] for name in placements], people)
    template = files(__name__).joinpath("page.html").read_text("utf-8")
    page = jinja2.Template(template, autoescape=True, trim_blocks=True).render(
        title=title,
        notes=[*notes, *([_NO_ANOVA] if len(placements) > 1 and not anova else [])],
        tables=filter(
            None, [*tables, results and summary_table(results), anova and anova_table(anova)]
        ),
        sections=[_section(name, scores, people) for name, scores in results.items()],
        credits=credit,
    )
    figures = {
        "version": _JSON_VERSION,
        "title": title,
        "results": {name: _plain_with_groups(each, people) for name, each in results.items()},
        "anova": anova,
        "tables": tables,
    }
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "scores.json").write_bytes(msgspec.json.format(msgspec.json.encode(figures)))
    (folder / "report.html").write_text(page, "utf-8")
    return folder / "report.html"


def _section(name: str, scores: Scores, people: Mapping[str, Person]) -> dict[str, object]:
    images = {
        "Confusion matrix": plots.confusion_plot(scores),
        "Scores by activity, as in the table below": plots.class_plot(scores),
        "Each person's accuracy against their BMI": plots.bmi_plot(scores, people),
    }
    tables = [class_table(scores), *bmi_tables(scores, people)]
    return {"name": name, "plots": images, "tables": tables}


def _plain_with_groups(scores: Scores, people: Mapping[str, Person]) -> dict[str, object]:
    groups = {group: _plain(each) for group, each in by_bmi_group(scores, people).items()}
    return {**_plain(scores), "bmi_groups": groups}


def _plain(scores: Scores) -> dict[str, object]:
    return {
        "accuracy": scores.accuracy,
        "macro_f1": scores.macro_f1,
        "kappa": scores.kappa,
        "classes": [activity.label for activity in scores.classes],
        "confusion": scores.confusion.tolist(),
        "per_class": {activity.label: each for activity, each in scores.per_class.items()},
        "person_accuracy": scores.person_accuracy,
    }
