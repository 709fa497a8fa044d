"""Finds the slips of a typed table, since one wrong cell can move a coefficient severalfold."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.log_rows import Floats, Ints, Mask
from bodyhub_cloud.recordings.errors import quoted
from bodyhub_shared.errors import BodyhubError

POSSIBLE_RATIO, USUAL_RATIO = (0.5, 1.6), (0.65, 1.15)  # VCO2 to VO2; fat gives 0.7, and sugar 1
MAX_MASS_CHANGE = 0.05  # between two visits
# How many times more, or less, than is usual for a stage a value may be without a warning.
_UPTAKE_FOLD, _METRIC_FOLD = 1.8, 4
_LOW_REST_ML_KG_MIN = 1.7  # a group with severe obesity has 2 to 3, and pounds would halve that
_STILL_METRIC = 20  # below it, a metric is mostly noise
_TOLD = 8


class Slip(NamedTuple):
    line: int
    text: str
    certain: bool = False


@dataclass(frozen=True, slots=True, eq=False)
class Typed:
    """The table's rows, by column."""

    line: Ints
    person: NDArray[np.str_]
    stage: NDArray[np.str_]
    still: Mask
    mass_kg: Floats
    vo2_l_min: Floats
    vco2_l_min: Floats
    metrics: Mapping[str, Floats]  # NaN where a cell is empty


def check_typing(path: Path, table: Typed) -> list[str]:
    """Refuse what cannot be right, and return warnings of what is unlikely. These name nobody."""
    slips = [*_names(table), *_masses(table), *_gases(table)]
    slips += [slip for column in table.metrics for slip in _metric(table, column)]
    if certain := [slip for slip in slips if slip.certain]:
        raise BodyhubError(
            f"{path}, " + "; ".join(f"line {text}" for text in _told(certain)),
            "Correct each from the laboratory's record.",
        )
    return [f"Check line {text}." for text in _told(slips)]


def _told(slips: list[Slip]) -> list[str]:
    texts = [f"{slip.line}: {slip.text}" for slip in sorted(slips)[: _TOLD + 1]]
    if len(slips) > _TOLD + 1:
        texts[-1] += f", and {len(slips) - _TOLD - 1:,} more after it"
    return texts


def _names(table: Typed) -> Iterator[Slip]:
    """`P1`, `p1` and `P 01` would count as three people."""
    names, firsts, counts = np.unique(table.person, return_index=True, return_counts=True)
    usual: dict[tuple[str, ...], int] = {}
    for one in np.lexsort((firsts, -counts)).tolist():
        name = str(names[one])
        parts = tuple(part.lstrip("0") for part in re.findall(r"\d+|[^\W\d_]+", name.casefold()))
        if (other := usual.setdefault(parts or (name,), one)) != one:
            text = (
                f"person {quoted(name)} is written {quoted(str(names[other]))} on line "
                f"{table.line[firsts[other]]}, and would count as two people"
            )
            yield Slip(table.line[firsts[one]], text, certain=True)


def _masses(table: Typed) -> Iterator[Slip]:
    for rows in _groups(table.person):
        masses, firsts, counts = np.unique(
            table.mass_kg[rows], return_index=True, return_counts=True
        )
        lines, usual = table.line[rows[firsts]], np.lexsort((firsts, -counts))[0]
        for line, mass_kg in zip(lines, masses, strict=True):
            if (change := abs(mass_kg / masses[usual] - 1)) > 0.005:
                text = (
                    f"the body mass is {mass_kg:g} kg, but {masses[usual]:g} kg for the same "
                    f"person on line {lines[usual]}"
                )
                yield Slip(line, text, certain=change > MAX_MASS_CHANGE)


def _gases(table: Typed) -> Iterator[Slip]:
    ratio = table.vco2_l_min / table.vo2_l_min
    for row in np.flatnonzero((ratio < USUAL_RATIO[0]) | (ratio > USUAL_RATIO[1])):
        possible = POSSIBLE_RATIO[0] <= ratio[row] <= POSSIBLE_RATIO[1]
        text = (
            f"the respiratory ratio, VCO2 to VO2, is {ratio[row]:.2f}, which is "
            f"{'unusual at a steady state' if possible else 'impossible'}"
        )
        yield Slip(table.line[row], text, certain=not possible)
    uptake = 1000 * table.vo2_l_min / table.mass_kg
    if table.still.any() and (at_rest := np.median(uptake[table.still])) < _LOW_REST_ML_KG_MIN:
        text = (
            f"VO2 at rest is about {at_rest:.1f} mL/kg/min here and in the other people, which is "
            "too low; the masses may be in pounds"
        )
        yield Slip(table.line[table.still.argmax()], text)
    usual = _usual(uptake, table.stage)
    for row in np.flatnonzero((uptake > _UPTAKE_FOLD * usual) | (uptake < usual / _UPTAKE_FOLD)):
        text = (
            f"VO2 and the body mass give {uptake[row]:.1f} mL/kg/min, where that stage usually "
            f"has {usual[row]:.1f}; one may be mistyped or in another unit"
        )
        yield Slip(table.line[row], text)


def _metric(table: Typed, column: str) -> Iterator[Slip]:
    value = table.metrics[column]
    moving = ~table.still & (value > 0)
    for rows in _groups(table.person):  # a seated stage may have any name, such as `reading`
        moving[rows] &= table.vo2_l_min[rows] > 1.5 * table.vo2_l_min[rows].min()
    in_g = np.zeros(len(value), bool)
    if moving.any() and not column.endswith(("counts", "ac")):
        in_g = moving & (value < 1) & (value < value[moving].max() / 200)
    for row in np.flatnonzero(in_g):
        text = f"{column} is {value[row]:g} in a moving stage, as if in g and not mg"
        yield Slip(table.line[row], text, certain=True)
    usual = _usual(value, table.stage)
    high = value > _METRIC_FOLD * np.maximum(usual, _STILL_METRIC / 2)
    low = (usual > _STILL_METRIC) & (value < usual / _METRIC_FOLD)
    for row in np.flatnonzero((high | low) & ~in_g):
        text = f"{column} is {value[row]:g}, where that stage usually has {usual[row]:.3g}"
        yield Slip(table.line[row], text)


def _usual(values: Floats, stage: NDArray[np.str_]) -> Floats:
    """Each row's stage's median, or NaN where it has too few rows to have one."""
    usual = np.full(len(values), np.nan)
    for rows in _groups(stage):
        if len(known := values[rows][~np.isnan(values[rows])]) >= 3:
            usual[rows] = np.median(known)
    return usual


def _groups(labels: NDArray[np.str_]) -> list[NDArray[np.intp]]:
    _, index, counts = np.unique(labels, return_inverse=True, return_counts=True)
    return np.split(index.argsort(kind="stable"), counts.cumsum()[:-1])
