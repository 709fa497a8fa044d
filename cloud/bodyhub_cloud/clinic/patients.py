"""Patients, their dated weights and their calibration. Changes reach the log by recomputation."""

import secrets
from collections import defaultdict
from collections.abc import Collection
from dataclasses import asdict, dataclass, replace
from datetime import UTC, date, datetime
from functools import cache
from typing import Any
from zoneinfo import available_timezones

from sqlalchemy import Connection, delete, insert, select, update

from bodyhub_cloud.analysis.energy.calibrations import choose_calibration
from bodyhub_cloud.analysis.patient import HEIGHT_CM, MASS_KG, PatientFacts, Sex, Weight
from bodyhub_cloud.clinic import calibrations
from bodyhub_cloud.core.clock import FOREVER_US, now_us
from bodyhub_cloud.core.errors import InvalidError, NotFoundError
from bodyhub_cloud.core.local_days import day_bounds_us
from bodyhub_cloud.core.text import MAX_NAME_LENGTH, is_plain_text
from bodyhub_cloud.storage.sql import tables
from bodyhub_cloud.storage.sql.database import overwrite
from bodyhub_cloud.storage.work import pending
from bodyhub_cloud.storage.work.pending import Stage

_OF_WHOLE_DAYS = ("time_zone", "valid_day_wear_minutes")  # these need no epochs
_ANALYSED = (*_OF_WHOLE_DAYS, "height_cm", "sex", "birth_year")
_patients, _weights = tables.patients.c, tables.weights.c


@dataclass(frozen=True, slots=True, kw_only=True)
class Patient:
    id: str  # random, so that the log and the queue hold nothing that names a person
    name: str
    reference: str | None = None  # the clinic's own number
    time_zone: str = "UTC"
    height_cm: float | None = None
    sex: Sex | None = None
    birth_year: int | None = None
    surgery_date: date | None = None
    calibration: str = "general"
    valid_day_wear_minutes: int = 600
    simulated: bool = False
    created_us: int


def enrol(db: Connection, *, weight: Weight | None = None, **details: Any) -> Patient:
    """Add a patient. `details` are fields of Patient.

    Unless one is named, the calibration is chosen here from the BMI, and then stays as it is.
    """
    if not details.get("calibration"):
        mass_kg = weight.mass_kg if weight else None
        details["calibration"] = choose_calibration(mass_kg, details.get("height_cm"))
    patient = Patient(id=f"p{secrets.token_hex(6)}", created_us=now_us(), **details)
    _check(db, patient)
    db.execute(insert(tables.patients), asdict(patient))
    db.execute(insert(tables.patient_summaries), {"patient_id": patient.id})
    if weight:
        set_weight(db, patient.id, weight)
    return patient


def get(db: Connection, patient_id: str) -> Patient:
    if patient_id.isascii() and patient_id.isalnum() and (found := find(db, [patient_id])):
        return found[0]
    raise NotFoundError("There is no such patient", "Check the patient's id.")


def find(db: Connection, patient_ids: Collection[str] | None = None) -> list[Patient]:
    """The named patients that exist, or all of them, in the order of enrolment."""
    query = select(tables.patients).order_by(_patients.created_us, _patients.id)
    if patient_ids is not None:
        query = query.where(_patients.id.in_(patient_ids))
    return [Patient(**row) for row in db.execute(query).mappings()]


def change(db: Connection, patient_id: str, **changes: Any) -> Patient:
    """Change fields of Patient. Those that the analysis uses apply to the whole log."""
    old = get(db, patient_id)
    new = replace(old, **changes)
    _check(db, new)
    db.execute(update(tables.patients).where(_patients.id == patient_id).values(asdict(new)))
    if any(getattr(old, name) != getattr(new, name) for name in (*_ANALYSED, "calibration")):
        regrouped = any(getattr(old, name) != getattr(new, name) for name in _OF_WHOLE_DAYS)
        pending.mark(db, patient_id, Stage.ROLL_UP, anew=not regrouped)
    if old.calibration != new.calibration:
        # It may use a metric that the old one did not.
        pending.mark(db, patient_id, Stage.ANALYSE, anew=True)
    return new


def weights(db: Connection, patient_ids: Collection[str]) -> dict[str, list[Weight]]:
    """Each patient's weights in date order; an empty list for a patient with none."""
    found = defaultdict(list)
    query = select(tables.weights).where(_weights.patient_id.in_(patient_ids))
    for patient_id, day, mass_kg in db.execute(query.order_by(_weights.day)):
        found[patient_id].append(Weight(day, mass_kg))
    return found


def set_weight(db: Connection, patient_id: str, weight: Weight) -> None:
    """Record a day's weight, or correct it. Energy is worked out again from that day on."""
    get(db, patient_id)
    _check_range("The weight", weight.mass_kg, MASS_KG, "kg")
    _check_range("The weight's year", weight.day.year, (1970, 2199))
    overwrite(db, tables.weights, [{"patient_id": patient_id, **weight._asdict()}], "mass_kg")
    _reprice(db, patient_id, weight.day)


def remove_weight(db: Connection, patient_id: str, day: date) -> None:
    entry = (_weights.patient_id == patient_id) & (_weights.day == day)
    if not db.execute(delete(tables.weights).where(entry)).rowcount:
        raise NotFoundError(f"No weight is recorded for {day}", "Check the date.")
    _reprice(db, patient_id, day)


def facts(db: Connection, patient_ids: Collection[str]) -> dict[str, PatientFacts]:
    """What the analysis needs, for those of the patients that exist."""
    masses = weights(db, patient_ids)
    names = (*_ANALYSED, "calibration")
    query = (
        select(_patients.id, tables.calibrations.c.document, *(_patients[name] for name in names))
        .outerjoin(tables.calibrations, tables.calibrations.c.name == _patients.calibration)
        .where(_patients.id.in_(patient_ids))
    )
    return {
        patient_id: PatientFacts(
            weights=tuple(masses[patient_id]),
            calibration_json=document,
            **dict(zip(names, values, strict=True)),
        )
        for patient_id, document, *values in db.execute(query)
    }


def _reprice(db: Connection, patient_id: str, day: date) -> None:
    """From this day until the next weight."""
    zone = get(db, patient_id).time_zone
    later = [weight.day for weight in weights(db, [patient_id])[patient_id] if weight.day > day]
    span = day_bounds_us(day, zone)[0], day_bounds_us(later[0], zone)[0] if later else FOREVER_US
    pending.mark(db, patient_id, Stage.ROLL_UP, span, anew=True)


def _check(db: Connection, patient: Patient) -> None:
    for label, value in (("name", patient.name), ("reference", patient.reference or "-")):
        if not value.strip() or len(value) > MAX_NAME_LENGTH or not is_plain_text(value):
            raise InvalidError(
                f"The patient's {label} is empty, too long or holds control characters",
                f"Use 1 to {MAX_NAME_LENGTH} characters on one line.",
            )
    if patient.time_zone not in _time_zones():
        raise InvalidError(
            f"{patient.time_zone!r} is not a time zone", "Use a name such as Europe/Lisbon."
        )
    if patient.sex not in (None, "female", "male"):
        raise InvalidError("The sex is not valid", "Use female or male, or leave it out.")
    _check_range("The height", patient.height_cm, HEIGHT_CM, "cm")
    _check_range("The year of birth", patient.birth_year, (1900, datetime.now(UTC).year))
    _check_range("A valid day's wear time", patient.valid_day_wear_minutes, (1, 1440), "minutes")
    calibrations.check_exists(db, patient.calibration)


def _check_range(label: str, value: float | None, limits: tuple[int, int], unit: str = "") -> None:
    if value is not None and not limits[0] <= value <= limits[1]:
        raise InvalidError(
            f"{label} is not between {limits[0]} and {limits[1]} {unit}".strip(),
            "Check the value and its unit.",
        )


@cache
def _time_zones() -> frozenset[str]:
    return frozenset(available_timezones() - {"localtime"})  # that one is the server's own
