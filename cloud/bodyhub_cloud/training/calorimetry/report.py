"""The validation report: one page that needs no other file, and its Bland–Altman plots."""

import base64
import io
from collections.abc import Sequence

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from bodyhub_cloud.analysis.vocabulary import LEVELS
from bodyhub_cloud.training.calorimetry.fitting import TERMS
from bodyhub_cloud.training.calorimetry.validation import Validation


def bland_altman_png(result: Validation) -> bytes:
    measured, predicted = result.data.kcal_per_minute, result.predicted_kcal_per_minute
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    axes.scatter((predicted + measured) / 2, predicted - measured, 12, "#0072b2", alpha=0.5, lw=0)
    for label, value, style in (
        ("+1.96 SD", result.agreement.upper_limit, "--"),
        ("bias", result.agreement.bias, "-"),
        ("−1.96 SD", result.agreement.lower_limit, "--"),
    ):
        axes.axhline(value, color="#333", linestyle=style, linewidth=1)
        where = axes.get_yaxis_transform()
        axes.text(1.01, value, f"{label}\n{value:+z.2f}", transform=where, va="center")
    axes.set_title(f"Bland–Altman: {result.title}, each person left out", loc="left")
    axes.set_xlabel("Mean of predicted and measured, kcal/min")
    axes.set_ylabel("Predicted less measured, kcal/min")
    axes.spines[["top", "right"]].set_visible(False)
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=120)
    return png.getvalue()


def report_html(
    name: str, results: Sequence[Validation], plots: Sequence[bytes], warnings: Sequence[str]
) -> str:
    """`results` are in the order of the calibration's equations, each with its plot."""
    environment = Environment(
        loader=PackageLoader(__package__ or "", "."), autoescape=True, undefined=StrictUndefined
    )
    return environment.get_template("report.html").render(
        name=name,
        results=results,
        plots=[base64.b64encode(png).decode() for png in plots],
        warnings=warnings,
        terms=TERMS,
        levels=LEVELS,
    )
