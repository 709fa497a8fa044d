"""What the analysis knows about a patient."""

from dataclasses import dataclass
from datetime import date
from typing import Literal, NamedTuple

Sex = Literal["female", "male"]

# Beyond these, a value is a slip or in another unit.
MASS_KG = (20, 500)
HEIGHT_CM = (100, 250)


class Weight(NamedTuple):
    """A body mass, in force from the start of its local day until the next entry."""

    day: date
    mass_kg: float


@dataclass(frozen=True, slots=True, kw_only=True)
class PatientFacts:
    time_zone: str = "UTC"
    weights: tuple[Weight, ...] = ()  # in date order
    height_cm: float | None = None
    sex: Sex | None = None
    birth_year: int | None = None
    calibration: str = "general"  # the name of a built-in calibration, or of the clinic's own
    calibration_json: str | None = None  # the clinic's own, as `bodyhub calibrate` wrote it
    valid_day_wear_minutes: int = 600
