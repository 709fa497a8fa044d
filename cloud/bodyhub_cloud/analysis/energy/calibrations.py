"""Equations and cut-points that turn movement into energy and intensity, built in or a clinic's."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Annotated, Literal

import msgspec
import numpy as np

from bodyhub_cloud.analysis.log_rows import Floats, Ints
from bodyhub_cloud.analysis.patient import PatientFacts
from bodyhub_cloud.analysis.vocabulary import Method, Site
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.versions import stated_version

Metric = Literal["mad_mg", "enmo_mg", "counts"]
SiteName = Literal["hip", "lower_back", "chest", "thigh", "ankle"]

OBESITY_BMI = 35.0
KCAL_PER_MET_MINUTE_KG = 3.5 / 200
FILE_VERSION = 1
MAX_FILE_BYTES = 64 * 1024
NAME_PATTERN = r"^[a-z0-9][a-z0-9._-]{0,39}\Z"


@dataclass(frozen=True, slots=True)
class Equation:
    """kcal/min = a + b·m + c·m² + d·kg + e·m·kg, for metric m per 5 s, with its cut-points."""

    method: Method
    site: Site
    metric: Metric
    coefficients: tuple[float, float, float, float, float]
    sedentary_up_to: float
    moderate_from: float
    vigorous_from: float

    def kcal_per_minute(self, metric: Floats, mass_kg: Floats) -> Floats:
        """Level beyond the top of a parabola, or before its foot, so that it never falls."""
        a, b, c, d, e = self.coefficients
        if c:
            turn = -b / (2 * c)
            metric = np.minimum(metric, turn) if c < 0 else np.maximum(metric, turn)
        return a + b * metric + c * metric**2 + d * mass_kg + e * metric * mass_kg

    def level(self, metric: Floats) -> Ints:
        """Intensity codes."""
        light, moderate = metric > self.sedentary_up_to, metric >= self.moderate_from
        return 1 + light + moderate + (metric >= self.vigorous_from)


@dataclass(frozen=True, slots=True)
class Calibration:
    """Where two equations are for one site, the second stands in if the first lacks its metric."""

    name: str
    description: str
    equations: tuple[Equation, ...]
    covers_rest: bool  # whether its study included sitting and standing

    @property
    def uses_counts(self) -> bool:
        return any(equation.metric == "counts" for equation in self.equations)


def _obesity(method: Method, *row: float) -> Equation:
    """A row of Diniz-Sousa et al., Gait & Posture 76:104, 2020."""
    a, b, c, d, *cut_points = row
    site = Site.HIP if "HIP" in method.name else Site.LOWER_BACK
    return Equation(method, site, _metric_of(method), (a, b, c, d, 0.0), *cut_points)


def _general(method: Method, met_at_zero: float, met_per_unit: float, *cuts: float) -> Equation:
    per_kg = met_at_zero * KCAL_PER_MET_MINUTE_KG, met_per_unit * KCAL_PER_MET_MINUTE_KG
    return Equation(method, Site.HIP, _metric_of(method), (0.0, 0.0, 0.0, *per_kg), *cuts)


def _metric_of(method: Method) -> Metric:
    metrics: dict[str, Metric] = {"MAD": "mad_mg", "ENMO": "enmo_mg", "COUNTS": "counts"}
    return metrics[method.name.rpartition("_")[2]]


def _below(light_from: float) -> float:
    return math.nextafter(light_from, 0)


_OBESITY = (
    _obesity(Method.OBESITY_HIP_COUNTS, -1.5333483, 0.0167347, -5.0e-6, 0.0318617, 13, 130, 463),
    _obesity(Method.OBESITY_HIP_MAD, -2.3840820, 0.0227323, -12.6e-6, 0.0385458, 8, 99, 334),
    _obesity(Method.OBESITY_HIP_ENMO, -3.227561, 0.043079, -47e-6, 0.039445, 37, 68, 216),
    _obesity(Method.OBESITY_BACK_COUNTS, -1.9328019, 0.0220189, -14.7e-6, 0.0365243, 10, 98, 391),
    _obesity(Method.OBESITY_BACK_MAD, -2.5430811, 0.0295663, -26.4e-6, 0.0398809, 7, 67, 318),
    _obesity(Method.OBESITY_BACK_ENMO, -4.135593, 0.060027, -93e-6, 0.041895, 34, 51, 190),
)
_OBESITY_2019 = tuple(  # the manuscript's sedentary limits, which the final analysis lowered
    replace(equation, sedentary_up_to=limit)
    for equation, limit in zip(_OBESITY, (68, 45, 48, 35, 35, 45), strict=True)
)
_GENERAL = (
    # Sasaki 2011, in counts a minute; the sedentary limit is the convention for the vertical axis
    _general(
        Method.GENERAL_COUNTS, 0.668876, 0.000863 * 12, _below(100 / 12), 2690 / 12, 6167 / 12
    ),
    # Vähä-Ypyä 2015, for walking; and Hildebrand 2014 and 2016, for ActiGraph. Both give mL/kg/min
    _general(Method.GENERAL_MAD, 7.920 / 3.5, 0.0331 / 3.5, _below(16.7), 91, 414),
    _general(Method.GENERAL_ENMO, 6.67 / 3.5, 0.0554 / 3.5, _below(47.4), 69.1, 258.7),
)


def _family(name: str, title: str, equations: tuple[Equation, ...]) -> list[Calibration]:
    variants: list[tuple[str, str, tuple[Metric, ...]]] = [
        ("", "MAD", ("mad_mg",)),
        ("-enmo", "ENMO", ("enmo_mg",)),
        ("-counts", "ActiGraph counts", ("counts", "mad_mg")),
    ]
    return [
        Calibration(
            name + suffix,
            f"{title}, by {label}",
            tuple(each for metric in metrics for each in equations if each.metric == metric),
            covers_rest=equations is not _GENERAL,
        )
        for suffix, label, metrics in variants
    ]


BUILT_IN = {
    calibration.name: calibration
    for calibration in (
        *_family("general", "General population", _GENERAL),
        *_family("obesity", "Class II–III obesity", _OBESITY),
        *_family("obesity-2019", "Class II–III obesity, 2019 sedentary limits", _OBESITY_2019),
    )
}
CALIBRATION_NAMES = tuple(BUILT_IN)


def choose_calibration(mass_kg: float | None, height_cm: float | None) -> str:
    """The calibration for a patient at enrolment. It does not follow later changes of weight."""
    if not mass_kg or not height_cm:
        return "general"
    return "obesity" if round(mass_kg / (height_cm / 100) ** 2, 6) >= OBESITY_BMI else "general"


def calibration_of(patient: PatientFacts) -> Calibration:
    if patient.calibration_json is not None:
        return parse_calibration(patient.calibration_json)
    if patient.calibration not in BUILT_IN:
        raise BodyhubError(
            f"{patient.calibration!r} is not a calibration",
            f"Use one of {', '.join(BUILT_IN)}, or a file from `bodyhub calibrate`.",
        )
    return BUILT_IN[patient.calibration]


_Coefficient = Annotated[float, msgspec.Meta(ge=-1e3, le=1e3)]
_CutPoint = Annotated[float, msgspec.Meta(ge=0, le=1e5)]


class FittedEquation(msgspec.Struct, frozen=True):
    """kcal/min = intercept + linear·m + quadratic·m² + per_kg·kg."""

    site: SiteName
    metric: Metric
    intercept: _Coefficient
    linear: _Coefficient
    quadratic: _Coefficient
    per_kg: _Coefficient
    sedentary_up_to: _CutPoint
    moderate_from: _CutPoint
    vigorous_from: _CutPoint | None  # None if nobody in the study worked so hard
    rmse_kcal_per_minute: float | None = None

    def __post_init__(self) -> None:
        vigorous_from = math.inf if self.vigorous_from is None else self.vigorous_from
        if not self.sedentary_up_to < self.moderate_from < vigorous_from:
            raise ValueError("the cut-points do not rise from sedentary to vigorous")
        if self.linear <= 0 and self.quadratic <= 0:
            raise ValueError("energy does not rise with movement")

    def as_equation(self) -> Equation:
        return Equation(
            Method.CLINIC,
            Site[self.site.upper()],
            self.metric,
            (self.intercept, self.linear, self.quadratic, self.per_kg, 0.0),
            self.sedentary_up_to,
            self.moderate_from,
            math.inf if self.vigorous_from is None else self.vigorous_from,
        )


class CalibrationFile(msgspec.Struct, frozen=True):
    """What `bodyhub calibrate` writes."""

    version: Annotated[int, msgspec.Meta(ge=1)]
    name: Annotated[str, msgspec.Meta(pattern=NAME_PATTERN)]
    people: Annotated[int, msgspec.Meta(ge=1)]
    equations: Annotated[tuple[FittedEquation, ...], msgspec.Meta(min_length=1, max_length=15)]


@lru_cache(maxsize=64)
def parse_calibration(text: str | bytes) -> Calibration:
    """Read a clinic's calibration file."""
    remedy = "Use the calibration.json that `bodyhub calibrate` wrote, unedited."
    if len(text) > MAX_FILE_BYTES:
        raise BodyhubError(f"A calibration is at most {MAX_FILE_BYTES // 1024} kB", remedy)
    try:
        text = (text if isinstance(text, str) else text.decode()).removeprefix("\ufeff")
        if (version := stated_version(text)) > FILE_VERSION:
            raise BodyhubError(
                f"The calibration has format version {version}; this bodyhub reads {FILE_VERSION}",
                "Upgrade bodyhub.",
            )
        file = msgspec.json.decode(text, type=CalibrationFile)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise BodyhubError(f"This is not a valid calibration: {error}", remedy) from None
    if file.name in BUILT_IN:
        raise BodyhubError(
            f"{file.name!r} is the name of a built-in calibration", "Give yours another name."
        )
    return Calibration(
        file.name,
        f"The clinic's own, fitted on {file.people} people",
        tuple(fitted.as_equation() for fitted in file.equations),
        covers_rest=True,
    )
