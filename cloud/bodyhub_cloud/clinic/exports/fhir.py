"""A patient's activity as FHIR R4 Observations, coded as in HL7's Physical Activity guide 1.0.1."""

import math
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any, NamedTuple

import msgspec
import numpy as np
from sqlalchemy import select

from bodyhub_cloud.analysis import vocabulary
from bodyhub_cloud.analysis.log_rows import Rows, between
from bodyhub_cloud.analysis.patient import Weight
from bodyhub_cloud.analysis.profile import trends, unseen
from bodyhub_cloud.analysis.profile.bouts import Bout
from bodyhub_cloud.clinic.patients import Patient
from bodyhub_cloud.core.clock import now_us, to_datetime
from bodyhub_cloud.core.local_days import date_of_key, day_bounds_us
from bodyhub_cloud.storage.log.reading import date_span
from bodyhub_cloud.storage.sql import tables
from bodyhub_cloud.storage.sql.database import Database, upsert

Resource = dict[str, Any]

SHORTEST_BOUT_MINUTES = 10
ACTIVE_DAY_MINUTES = 10  # fewer moderate or vigorous minutes do not make a day of exercise
_GUIDE_CODES = "http://hl7.org/fhir/us/physical-activity/CodeSystem/pa-temporary-codes"
_CATEGORIES = "http://terminology.hl7.org/CodeSystem/observation-category"
_TEST_DATA = {"system": "http://terminology.hl7.org/CodeSystem/v3-ActReason", "code": "HTEST"}
_NAMESPACE = uuid.UUID("8f0c5b0e-6a55-4b3c-9d43-1c7f2f6f9a10")


class Measure(NamedTuple):
    loinc: str
    text: str
    ucum: str


DAILY = {
    "steps": Measure("41950-7", "Daily steps", "/d"),
    "kcal": Measure("41979-6", "Daily calories, over the time worn", "kcal/d"),
    "resting_heart_rate_bpm": Measure("40443-4", "Resting heart rate", "/min"),
    "peak_heart_rate_bpm": Measure("8873-2", "Daily peak heart rate", "/min"),
}
_TOTALS = ("steps", "kcal")
ACTIVITY_TYPE = Measure("73985-4", "Activity type", "")
DURATION = Measure("55411-3", "Activity duration", "min")
MODERATE = Measure("77592-4", "Moderate minutes in the activity", "min")
VIGOROUS = Measure("77593-2", "Vigorous minutes in the activity", "min")
CALORIES = Measure("55424-6", "Calories in the activity", "kcal")
MEAN_PULSE = Measure("55425-3", "Mean heart rate in the activity", "/min")
PEAK_PULSE = Measure("55426-1", "Peak heart rate in the activity", "/min")
DAYS_A_WEEK = Measure("89555-7", "Moderate-to-vigorous days per week", "d/wk")
MINUTES_A_DAY = Measure("68516-4", "Moderate-to-vigorous minutes on those days", "min/d")
MINUTES_A_WEEK = Measure("82290-8", "Moderate-to-vigorous minutes per week", "min/wk")
WEIGHT = Measure("29463-7", "Body weight", "kg")
# R4's heart-rate profile binds these, and wants the general code beside their own. It does not bind
# the peaks, which under that code a receiver would chart as the patient's pulse.
_HEART_RATES = (DAILY["resting_heart_rate_bpm"], MEAN_PULSE)
_HEART_RATE_LOINC = "8867-4"


def own_reference_system(database: Database) -> str:
    """A URI for this deployment's patient numbers, made at first use and then kept."""
    table = tables.reference_system
    with database.read() as db:
        if uri := db.scalar(select(table.c.uri)):
            return str(uri)
    with database.write() as db:
        db.execute(upsert(db, table).on_conflict_do_nothing(), {"id": 1, "uri": uuid.uuid4().urn})
        return str(db.scalar(select(table.c.uri)))


@dataclass(frozen=True)
class Observer:
    """Makes one patient's resources. Ids come from what and when, so a second export matches."""

    patient: Patient

    def bundle(self, parts: Iterable[Iterable[Resource]], reference_system: str) -> Iterator[bytes]:
        """One Bundle as JSON, a part at a time, since a `collection` may not link to a next page.

        Nothing is given until the first part has been read.
        """
        head = {
            "resourceType": "Bundle",
            **self._meta(),
            "type": "collection",
            "timestamp": to_datetime(now_us()).isoformat(timespec="seconds"),
            "entry": [_entry(self._patient(reference_system))],
        }
        waiting = msgspec.json.encode(head).removesuffix(b"]}")
        for part in parts:
            yield waiting + b"".join(b"," + msgspec.json.encode(_entry(each)) for each in part)
            waiting = b""
        yield waiting + b"]}"

    def of_days(self, days: Rows) -> Iterator[Resource]:
        """Valid days only: a receiver would take a part of a day for the whole."""
        for index in np.flatnonzero(days["valid"]).tolist():
            day, gaps = days[index], _bounding(days[index : index + 1])
            when = self._period(*day_bounds_us(date_of_key(day["time_us"]), self.patient.time_zone))
            worn = {
                "code": {"coding": [{"system": _GUIDE_CODES, "code": "DeviceActivePercentage"}]},
                "valueQuantity": _quantity(100 * int(day["wear_s"]) / int(day["length_s"]), "%"),
            }
            for column, measure in DAILY.items():
                bound = gaps if column in _TOTALS else None
                yield from self._measured(measure, day[column], when, bound, component=[worn])

    def of_bout(self, bout: Bout, minutes: Rows) -> Iterator[Resource]:
        own, when = (
            between(minutes, bout.start_us, bout.end_us),
            self._period(bout.start_us, bout.end_us),
        )
        activity = {"text": vocabulary.words(bout.activity)}
        yield self._observation(ACTIVITY_TYPE, when, valueCodeableConcept=activity)
        for measure, value in (
            (DURATION, bout.minutes),
            (MODERATE, own["moderate_s"].sum() / 60),
            (VIGOROUS, own["vigorous_s"].sum() / 60),
            (CALORIES, bout.kcal),
            (MEAN_PULSE, bout.heart_rate_bpm),
            (PEAK_PULSE, np.fmax.reduce(own["heart_rate_bpm"])),
        ):
            yield from self._measured(measure, value, when)

    def of_week(self, days: Rows, sunday: date) -> Iterator[Resource]:
        """The exercise vital sign. It needs seven valid days."""
        week = between(days, *date_span(sunday - timedelta(6), sunday))
        if np.count_nonzero(week["valid"]) < 7:
            return
        minutes = trends.mvpa_minutes(week)
        active, when = minutes[minutes >= ACTIVE_DAY_MINUTES], {"effectiveDateTime": str(sunday)}
        undecided = trends.summarise(week, sunday - timedelta(6), sunday).guideline_reason
        gaps = _bounding(week, anyway=bool(undecided))
        yield from self._measured(DAYS_A_WEEK, len(active), when, gaps)
        if len(active) and not gaps:  # time not seen could move a mean either way
            yield from self._measured(MINUTES_A_DAY, active.mean(), when)
        yield from self._measured(MINUTES_A_WEEK, active.sum(), when, gaps)

    def of_weight(self, weight: Weight) -> Iterator[Resource]:
        when = {"effectiveDateTime": str(weight.day)}
        category = [_concept(_CATEGORIES, "vital-signs")]
        yield from self._measured(WEIGHT, weight.mass_kg, when, category=category)

    def _patient(self, reference_system: str) -> Resource:
        patient = self.patient
        identifiers = [{"system": "urn:ietf:rfc:3986", "value": f"urn:uuid:{self._id()}"}]
        if patient.reference:
            identifiers.append({"system": reference_system, "value": patient.reference})
        known = {"gender": patient.sex, "birthDate": patient.birth_year and str(patient.birth_year)}
        return {
            "resourceType": "Patient",
            "id": self._id(),
            **self._meta(),
            "identifier": identifiers,
            "name": [{"text": patient.name}],
            **{name: value for name, value in known.items() if value},
        }

    def _measured(
        self,
        measure: Measure,
        value: float | None,
        when: Resource,
        gaps: unseen.Gaps | None = None,
        **more: object,
    ) -> Iterator[Resource]:
        """One observation, or none for an unknown value. With `gaps`, it is a lower bound."""
        if value is not None and math.isfinite(value):
            quantity = _quantity(value, measure.ucum)
            if gaps:
                quantity["comparator"] = ">="
                more["note"] = [{"text": f"A lower bound: {gaps.words}."}]
            yield self._observation(measure, when, valueQuantity=quantity, **more)

    def _observation(self, measure: Measure, when: Resource, **more: object) -> Resource:
        start = when.get("effectiveDateTime") or when["effectivePeriod"]["start"]
        own_id = self._id(measure.loinc, start)
        codes = [measure.loinc]
        category = [_concept(_CATEGORIES, "activity"), _concept(_GUIDE_CODES, "PhysicalActivity")]
        if measure in _HEART_RATES:
            codes.append(_HEART_RATE_LOINC)
            category.append(_concept(_CATEGORIES, "vital-signs"))
        return {
            "resourceType": "Observation",
            "id": own_id,
            **self._meta(),
            "identifier": [{"system": "urn:ietf:rfc:3986", "value": f"urn:uuid:{own_id}"}],
            "status": "final",
            "category": category,
            "code": _concept("http://loinc.org", *codes) | {"text": measure.text},
            "subject": {"reference": f"urn:uuid:{self._id()}"},
            **when,
            **more,
        }

    def _period(self, start_us: int, end_us: int) -> Resource:
        """FHIR's periods include their end."""
        start, end = (to_datetime(at, self.patient.time_zone) for at in (start_us, end_us - 1))
        times = {"start": start, "end": end}
        return {
            "effectivePeriod": {key: at.isoformat(timespec="seconds") for key, at in times.items()}
        }

    def _id(self, *parts: str) -> str:
        return str(uuid.uuid5(_NAMESPACE, "/".join((self.patient.id, *parts))))

    def _meta(self) -> Resource:
        return {"meta": {"security": [_TEST_DATA]}} if self.patient.simulated else {}


def _bounding(days: Rows, *, anyway: bool = False) -> unseen.Gaps | None:
    """The gaps of these days, if they make the totals lower bounds."""
    return unseen.Gaps.of(days) if anyway or unseen.understates(days) else None


def _entry(resource: Resource) -> Resource:
    return {"fullUrl": f"urn:uuid:{resource['id']}", "resource": resource}


def _concept(system: str, *codes: str) -> Resource:
    return {"coding": [{"system": system, "code": code} for code in codes]}


def _quantity(value: float, ucum: str) -> Resource:
    rounded = round(float(value), 1)
    return {
        "value": int(rounded) if rounded.is_integer() else rounded,
        "unit": ucum,
        "system": "http://unitsofmeasure.org",
        "code": ucum,
    }
