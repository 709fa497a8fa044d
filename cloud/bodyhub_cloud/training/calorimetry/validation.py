"""Scores a calibration on each person in turn, fitted on all the others."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from sklearn.metrics import cohen_kappa_score, confusion_matrix

from bodyhub_cloud.analysis.energy.calibrations import FittedEquation
from bodyhub_cloud.analysis.log_rows import Floats, Ints
from bodyhub_cloud.analysis.vocabulary import LEVELS
from bodyhub_cloud.training.calorimetry.fitting import Fit, fit
from bodyhub_cloud.training.calorimetry.measurements import Observations
from bodyhub_shared.errors import BodyhubError

_AGREEMENT_SDS = 1.96


@dataclass(frozen=True, slots=True)
class Agreement:
    """Predicted less measured energy, in kcal/min."""

    bias: float
    lower_limit: float
    upper_limit: float
    mae: float
    mape_percent: float
    rmse: float


@dataclass(frozen=True, slots=True, eq=False)
class Validation:
    data: Observations
    fit: Fit  # on everyone
    predicted_kcal_per_minute: Floats  # this and all below: of people left out
    agreement: Agreement
    kappa: float  # with quadratic weights over the four levels
    confusion: Ints  # measured level by predicted level

    @property
    def title(self) -> str:
        metric = {"mad_mg": "MAD", "enmo_mg": "ENMO", "counts": "counts"}[self.data.metric]
        return f"{self.data.site.replace('_', ' ')} {metric}"

    def for_file(self) -> FittedEquation:
        equation = self.fit.equation
        try:
            return FittedEquation(
                self.data.site,
                self.data.metric,
                *equation.coefficients[:4],
                equation.sedentary_up_to,
                equation.moderate_from,
                None if np.isinf(equation.vigorous_from) else equation.vigorous_from,
                round(self.agreement.rmse, 3),
            )
        except ValueError as error:
            raise BodyhubError(
                f"for {self.title}, {error}",
                "Check the column, and add stages so that every intensity is well covered.",
            ) from None


def validate(data: Observations, on_person: Callable[[], None] = lambda: None) -> Validation:
    predicted, level = np.empty(len(data.person)), np.empty(len(data.person), np.int64)
    for person in np.unique(data.person):
        own = data.person == person
        equation = fit(data[~own]).equation
        predicted[own] = equation.kcal_per_minute(data.value[own], data.mass_kg[own])
        level[own] = equation.level(data.value[own])
        on_person()
    labels = list(map(int, LEVELS))
    return Validation(
        data,
        fit(data),
        predicted,
        agreement(predicted, data.kcal_per_minute),
        float(cohen_kappa_score(data.level, level, labels=labels, weights="quadratic")),
        confusion_matrix(data.level, level, labels=labels),
    )


def agreement(predicted: Floats, measured: Floats) -> Agreement:
    error = predicted - measured
    bias, spread = float(error.mean()), _AGREEMENT_SDS * float(error.std(ddof=1))
    return Agreement(
        bias,
        bias - spread,
        bias + spread,
        float(np.abs(error).mean()),
        float(100 * np.abs(error / measured).mean()),
        float(np.sqrt((error**2).mean())),
    )
