"""The report's plots, as SVG data URLs."""

import base64
import io
from collections.abc import Mapping

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bodyhub_cloud.training.bmi_groups import BmiGroup, bmi_group
from bodyhub_cloud.training.datasets import Person
from bodyhub_cloud.training.report.text import words
from bodyhub_cloud.training.scores import Scores

# Okabe and Ito's, safe for colour blindness
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7")
_SIZE_INCHES = (5.2, 4.2)


def confusion_plot(scores: Scores) -> str:
    labelled = scores.confusion.sum(1) > 0
    counts = scores.confusion[labelled]
    shares = 100 * counts / counts.sum(1, keepdims=True)
    figure, axes = _figure("Confusion, % of each label's windows", left=0.25, bottom=0.26)
    axes.pcolormesh(
        *(np.arange(n + 1) - 0.5 for n in shares.T.shape), shares, cmap="Blues", vmin=0, vmax=100
    )
    axes.invert_yaxis()
    for row, column in np.argwhere(counts):
        share = shares[row, column]
        text, colour = f"{share:.0f}" if share >= 1 else "<1", "white" if share > 60 else "black"
        axes.text(column, row, text, color=colour, ha="center", va="center", size=9)
    axes.set_xticks(range(len(scores.classes)), map(words, scores.classes), rotation=40, ha="right")
    axes.set_yticks(range(len(counts)), map(words, scores.per_class))
    axes.set(xlabel="Predicted", ylabel="Labelled")
    return _data_url(figure)


def class_plot(scores: Scores) -> str:
    figure, axes = _figure("Mean over people, with 95% interval", left=0.22, bottom=0.2)
    for i, name in enumerate(("precision", "sensitivity", "specificity", "f1")):
        estimates = [getattr(each, name) for each in scores.per_class.values()]
        mean, low, high = 100 * np.array([(e.mean, e.low, e.high) for e in estimates]).T
        rows = np.arange(len(mean)) + (i - 1.5) * 0.18
        axes.hlines(rows, low, high, color=_COLOURS[i], linewidth=1.2)
        axes.plot(mean, rows, "os^D"[i], color=_COLOURS[i], markersize=4, label=name.capitalize())
    axes.set_yticks(range(len(scores.per_class)), map(words, scores.per_class))
    axes.invert_yaxis()
    axes.set(xlabel="%")
    axes.grid(axis="x", alpha=0.3)
    figure.legend(loc="lower center", ncols=4, frameon=False, columnspacing=0.8, handletextpad=0)
    return _data_url(figure)


def bmi_plot(scores: Scores, people: Mapping[str, Person]) -> str | None:
    points = [
        (bmi_group(people[name]), people[name].bmi, 100 * accuracy)
        for name, accuracy in scores.person_accuracy.items()
        if bmi_group(people.get(name))
    ]
    if not points:
        return None
    figure, axes = _figure("Each person's accuracy by BMI", left=0.14, bottom=0.2)
    for i, group in enumerate(BmiGroup):
        if members := [point[1:] for point in points if point[0] is group]:
            axes.plot(*zip(*members, strict=True), "Dos^"[i], color=_COLOURS[i - 1], label=group)
    axes.set(xlabel="BMI, kg/m²", ylabel="Accuracy, %")
    axes.grid(alpha=0.3)
    figure.legend(loc="lower center", ncols=4, frameon=False, columnspacing=0.8, handletextpad=0)
    return _data_url(figure)


def _figure(title: str, left: float, bottom: float) -> tuple[Figure, Axes]:
    figure = Figure(_SIZE_INCHES)
    axes = figure.add_axes((left, bottom, 0.98 - left, 0.92 - bottom))
    axes.set_title(title, size=11)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _data_url(figure: Figure) -> str:
    image = io.BytesIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "bodyhub"}):
        figure.savefig(image, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
