"""The procedure of Diniz-Sousa et al. 2020: a mixed model for energy, and ROC cut-points."""

import warnings
from dataclasses import dataclass

import numpy as np
from sklearn.metrics import auc, roc_curve
from statsmodels.regression.mixed_linear_model import MixedLM

from bodyhub_cloud.analysis.energy.calibrations import Equation
from bodyhub_cloud.analysis.log_rows import Floats, Mask
from bodyhub_cloud.analysis.vocabulary import Intensity, Method, Site
from bodyhub_cloud.training.calorimetry.measurements import Observations
from bodyhub_shared.errors import BodyhubError

TERMS = ("intercept", "linear", "quadratic", "per_kg")


@dataclass(frozen=True, slots=True)
class CutPoint:
    """The threshold closest to the top-left corner of the ROC curve."""

    value: float
    sensitivity: float
    specificity: float
    area: float


@dataclass(frozen=True, slots=True, eq=False)
class Fit:
    equation: Equation
    standard_errors: Floats  # of the TERMS
    person_sd_kcal_per_minute: float
    cut_points: dict[Intensity, CutPoint]  # where each level begins, if anyone reached it


def fit(data: Observations) -> Fit:
    """kcal/min = a + b·m + c·m² + d·kg, with a random intercept for each person."""
    (a, b, c, d), standard_errors, person_sd = _mixed_model(data)
    levels = (Intensity.LIGHT, Intensity.MODERATE, Intensity.VIGOROUS)
    cuts = {level: _cut_point(data.value, data.level >= level) for level in levels}
    light, moderate, vigorous = (cut.value if cut else np.inf for cut in cuts.values())
    site = Site[data.site.upper()]
    return Fit(
        Equation(Method.CLINIC, site, data.metric, (a, b, c, d, 0.0), light, moderate, vigorous),
        standard_errors,
        person_sd,
        {level: cut for level, cut in cuts.items() if cut},
    )


def _mixed_model(data: Observations) -> tuple[list[float], Floats, float]:
    design = np.column_stack([np.ones_like(data.value), data.value, data.value**2, data.mass_kg])
    scale = np.abs(design).max(axis=0)  # the optimiser needs terms of one size
    model = MixedLM(data.kcal_per_minute, design / scale, data.person)
    # statsmodels warns when people differ by next to nothing, which leaves the fixed terms sound.
    with warnings.catch_warnings(record=True):
        try:
            result = model.fit(reml=True, method=["bfgs", "powell"])
        except np.linalg.LinAlgError:
            result = None
        if result is None or not np.isfinite(result.fe_params).all():
            raise BodyhubError(
                f"the model for {data.site} {data.metric} cannot be fitted",
                "Give more people, of different body mass, each at rest and at several speeds.",
            )
        standard_errors = result.bse_fe / scale
    coefficients = [float(f"{value:.7g}") for value in result.fe_params / scale]
    return coefficients, standard_errors, float(np.sqrt(result.cov_re[0, 0]))


def _cut_point(value: Floats, reached: Mask) -> CutPoint | None:
    if reached.all() or not reached.any():
        return None
    false_rate, true_rate, thresholds = roc_curve(reached, value, drop_intermediate=False)
    best = 1 + int(np.hypot(false_rate, 1 - true_rate)[1:-1].argmin())
    between = (thresholds[best] + thresholds[best + 1]) / 2  # no observation lies on it
    return CutPoint(
        round(float(between), 3),
        float(true_rate[best]),
        float(1 - false_rate[best]),
        float(auc(false_rate, true_rate)),
    )
