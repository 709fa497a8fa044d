"""Reads a clinic's calorimetry table: a row for each person and stage, or each epoch of a stage."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self, get_args

import numpy as np

from bodyhub_cloud.analysis.energy.calibrations import Metric, SiteName
from bodyhub_cloud.analysis.log_rows import Floats, Ints, Mask
from bodyhub_cloud.analysis.patient import MASS_KG
from bodyhub_cloud.analysis.vocabulary import Intensity
from bodyhub_cloud.recordings import Row, Table, read_table
from bodyhub_cloud.training.calorimetry.slips import Typed, check_typing
from bodyhub_shared.errors import BodyhubError

MIN_PEOPLE, MAX_PEOPLE = 5, 300
WEIR_KCAL_PER_L_O2, WEIR_KCAL_PER_L_CO2 = 3.941, 1.106

_MAX_NAME = 200
_PERSON = ("person", "person_id", "subject", "participant", "patient", "id")
_STAGE = ("activity", "stage")
_MASS = ("mass_kg", "weight_kg", "body_mass_kg", "mass", "weight")
_GAS_UNITS = {"l_min": 1.0, "ml_min": 1e-3}  # to litres a minute
_AT_REST = r"(?:quiet |rest |resting )?(?:{})(?: at rest| rest| resting| still| quietly)?[ \d]*"
_SEATED = re.compile(_AT_REST.format("sit|sitting|seated"))
_STILL = re.compile(_AT_REST.format("sit|sitting|seated|stand|standing|lying|supine"))
_SITE_SPELLINGS = {"hip": ("hip", "waist"), "lower_back": ("lower_back", "back")}
_METRIC_SPELLINGS = {
    "mad_mg": ("mad_mg", "mad"),
    "enmo_mg": ("enmo_mg", "enmo"),
    "counts": ("counts", "ac"),
}


@dataclass(frozen=True, slots=True, eq=False)
class Observations:
    """The rows that have a value for one metric at one site."""

    site: SiteName
    metric: Metric
    person: Ints
    mass_kg: Floats
    value: Floats
    kcal_per_minute: Floats
    level: Ints  # Intensity codes, from the person's own seated uptake

    def __getitem__(self, rows: Mask) -> Self:
        names = ("person", "mass_kg", "value", "kcal_per_minute", "level")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    @property
    def people(self) -> int:
        return len(np.unique(self.person))


@dataclass(frozen=True, slots=True, eq=False)
class Calorimetry:
    series: tuple[Observations, ...]
    warnings: tuple[str, ...]


def weir_kcal_per_minute(vo2_l_min: Floats, vco2_l_min: Floats) -> Floats:
    """Weir's equation, without the term for urinary nitrogen."""
    return WEIR_KCAL_PER_L_O2 * vo2_l_min + WEIR_KCAL_PER_L_CO2 * vco2_l_min


def read_calorimetry(path: Path) -> Calorimetry:
    table = read_table(path)
    for spellings in (_PERSON, _STAGE, _MASS, _gas_columns("vo2"), _gas_columns("vco2")):
        table.require(*spellings)
    columns = _metric_columns(table)
    parsed = [(row, _measures(row)) for row in table.rows]
    rows = [row for row, measures in parsed if measures]
    if not rows:
        raise BodyhubError(f"{path}: no row has both VO2 and VCO2", "Give both for every stage.")
    mass_kg, vo2, vco2 = np.array([measures for _, measures in parsed if measures]).T
    stages = [" ".join(re.findall(r"[^\W_]+", row.text(*_STAGE).lower())) for row in rows]
    typed = Typed(
        line=np.array([row.line for row in rows]),
        person=np.array([row.text(*_PERSON)[:_MAX_NAME] for row in rows]),
        stage=np.array([stage[:_MAX_NAME] for stage in stages]),
        still=np.array([bool(_STILL.fullmatch(stage)) for stage in stages]),
        mass_kg=mass_kg,
        vo2_l_min=vo2,
        vco2_l_min=vco2,
        metrics={
            column: np.array([row.number_within((0, 10_000), column) for row in rows], np.float64)
            for _, _, column in columns
        },
    )
    warnings = check_typing(path, typed)
    person = np.unique(typed.person, return_inverse=True)[1]
    level, kcal = _levels(rows, typed, person), weir_kcal_per_minute(vo2, vco2)

    if left_out := len(table.rows) - len(rows):
        warnings.append(f"{left_out} row(s) with no VO2 or VCO2 were left out.")
    series = []
    for site, metric, column in columns:
        value = typed.metrics[column]
        known = ~np.isnan(value)
        series.append(Observations(site, metric, person, mass_kg, value, kcal, level)[known])
        _check(path, column, series[-1])
        if not known.all():
            warnings.append(f"{(~known).sum()} row(s) with no {column} were left out of its fit.")
    return Calorimetry(tuple(series), tuple(warnings))


def _gas_columns(gas: str) -> list[str]:
    return [f"{gas}_{unit}" for unit in (*_GAS_UNITS, "ml_kg_min")]


def _metric_columns(table: Table) -> list[tuple[SiteName, Metric, str]]:
    """In the order in which a patient's calibration prefers them: MAD, ENMO, counts."""
    found = []
    for metric in get_args(Metric):
        for site in get_args(SiteName):
            spellings = [
                f"{site_word}_{metric_word}"
                for site_word in _SITE_SPELLINGS.get(site, (site,))
                for metric_word in _METRIC_SPELLINGS[metric]
            ]
            found += [(site, metric, name) for name in spellings if name in table.columns][:1]
    if not found:
        raise BodyhubError(
            f"{table.path}: no column holds a movement metric",
            "Name each by its placement and metric, as hip_mad_mg, lower_back_enmo_mg or "
            "hip_counts.",
        )
    return found


def _measures(row: Row) -> tuple[float, float, float] | None:
    """Body mass, and both gases in litres a minute; None if the row has no calorimetry."""
    if all(row.number(*_gas_columns(gas)) is not None for gas in ("vo2", "vco2")):
        mass_kg = row.number_within(MASS_KG, *_MASS)
        if mass_kg is None or not row.text(*_PERSON):
            raise row.error("the person or the body mass is empty", "Give both on every row.")
        return mass_kg, _litres(row, "vo2", mass_kg), _litres(row, "vco2", mass_kg)
    return None


def _litres(row: Row, gas: str, mass_kg: float) -> float:
    scales = zip(_gas_columns(gas), (*_GAS_UNITS.values(), mass_kg / 1000), strict=True)
    name, litres = next(
        (name, value * scale) for name, scale in scales if (value := row.number(name)) is not None
    )
    if not 0.03 <= litres <= 8:
        raise row.error(
            f"{name} amounts to {litres:g} L/min, which no person breathes",
            f"Check the value, and the unit in the column's name: {', '.join(_gas_columns(gas))}.",
        )
    return litres


def _levels(rows: list[Row], typed: Typed, person: Ints) -> Ints:
    """One MET is the person's own seated uptake. Quiet standing is sedentary, as in the study."""
    seated, vo2 = np.array([bool(_SEATED.fullmatch(s)) for s in typed.stage]), typed.vo2_l_min
    count = np.bincount(person[seated], minlength=person.max() + 1)
    if not count.all():
        row = rows[(count[person] == 0).argmax()]
        raise row.error(
            f"person {row.text(*_PERSON)[:40]!r} has no seated rest",
            "Give each person a row whose activity is `sitting`: it sets their 1 MET.",
        )
    met = vo2 / (np.bincount(person[seated], vo2[seated]) / count)[person]
    return np.where(typed.still, Intensity.SEDENTARY, 1 + (met > 1.5) + (met >= 3) + (met >= 6))


def _check(path: Path, column: str, data: Observations) -> None:
    if not MIN_PEOPLE <= data.people <= MAX_PEOPLE:
        raise BodyhubError(
            f"{path}: {column} is measured in {data.people} people",
            f"Give it for {MIN_PEOPLE} to {MAX_PEOPLE} people, or remove the column.",
        )
    if data.value.max() < 10:
        raise BodyhubError(
            f"{path}: {column} never reaches 10, so it is not in mg or counts, or nobody walked",
            "Give ENMO and MAD in mg and counts per 5 s, at rest and at several walking speeds.",
        )
    if len(np.unique(data.mass_kg)) < 3 or len(np.unique(data.value)) < 4:
        raise BodyhubError(
            f"{path}: the body masses, or the values of {column}, hardly vary",
            "Give each person's own mass, and the metric at rest and at several walking speeds.",
        )
    if len(np.unique(data.person[data.level >= Intensity.MODERATE])) < 2:
        raise BodyhubError(
            f"{path}: fewer than two people with {column} reached 3 MET, so there is no "
            "cut-point for moderate activity",
            "Add faster walking stages.",
        )
