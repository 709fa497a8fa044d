"""Patients and their weights."""

import contextlib
from dataclasses import asdict
from datetime import date, datetime
from typing import Annotated, Literal

from fastapi import Query
from pydantic import BaseModel, Field
from sqlalchemy import Connection

from bodyhub_cloud.analysis.patient import HEIGHT_CM, MASS_KG, Weight
from bodyhub_cloud.clinic import confirmation, erasure, patients
from bodyhub_cloud.clinic.accounts import teams
from bodyhub_cloud.clinic.accounts.roles import Role, Scope
from bodyhub_cloud.clinic.patients import Patient
from bodyhub_cloud.core.clock import now_us, to_datetime
from bodyhub_cloud.core.errors import InvalidError, StoreRefusedError, StoreUnavailableError
from bodyhub_cloud.core.formats import known
from bodyhub_cloud.core.local_days import local_date
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.web.http.access import allow, api_router
from bodyhub_cloud.web.http.context import Context, Ctx
from bodyhub_cloud.web.http.inputs import Date, Input, Line, RowNumber, TimeZone
from bodyhub_cloud.web.http.paging import Page, Paging
from bodyhub_cloud.web.views import caseload
from bodyhub_cloud.web.views.progress import AdherenceOut

router = api_router("Patients")

Mass = Annotated[float, Field(ge=MASS_KG[0], le=MASS_KG[1])]
Height = Annotated[float, Field(ge=HEIGHT_CM[0], le=HEIGHT_CM[1])]
WearMinutes = Annotated[int, Field(ge=1, le=1440, description="The wear that makes a day valid.")]
Search = Annotated[str, Query(max_length=200, description="Words of the name or the reference.")]
_REQUIRED = ("name", "time_zone", "calibration", "valid_day_wear_minutes")


class _Details(Input):
    reference: Line | None = Field(None, description="The clinic's own number.")
    height_cm: Height | None = None
    sex: Literal["female", "male"] | None = None
    birth_year: Annotated[int, Field(ge=1900, le=2200)] | None = None
    surgery_date: Date | None = None
    team_id: RowNumber | None = Field(None, description="Only administrators may leave it null.")


class Enrolment(_Details):
    name: Line = Field(min_length=1)
    time_zone: TimeZone
    mass_kg: Mass | None = None
    weighed_on: Date | None = Field(None, description="Today unless given.")
    calibration: Line | None = Field(None, description="Chosen from the BMI unless given.")
    valid_day_wear_minutes: WearMinutes = 600
    simulated: bool = False


class PatientChange(_Details):
    """Only the fields that are sent change."""

    name: Line | None = None
    time_zone: TimeZone | None = None
    calibration: Line | None = None
    valid_day_wear_minutes: WearMinutes | None = None


class PatientOut(BaseModel):
    id: str
    name: str
    reference: str | None
    time_zone: str
    height_cm: float | None
    sex: Literal["female", "male"] | None
    birth_year: int | None
    surgery_date: date | None
    calibration: str
    valid_day_wear_minutes: int
    simulated: bool
    team_id: int | None
    enrolled: datetime
    withheld_from: date | None = Field(
        description="Since a restore, data from this date on awaits a kit's confirmation."
    )

    @classmethod
    def of(
        cls, patient: Patient, team: teams.Team | None, withheld_from: date | None
    ) -> "PatientOut":
        enrolled = to_datetime(patient.created_us)
        return cls(
            **asdict(patient),
            team_id=team.id if team else None,
            enrolled=enrolled,
            withheld_from=withheld_from,
        )


class Reason(BaseModel):
    alert_id: int
    kind: str
    detail: str
    acknowledged: bool


class ListedPatient(PatientOut):
    last_data: datetime | None
    attention: list[Reason] = Field(description="The open alerts, gravest first.")
    awaits_kit: bool
    daily_steps: float | None = Field(description="The mean valid day of the last seven.")
    at_least: bool = Field(description="Whether gaps make `daily_steps` a lower bound.")
    whereabouts: list[str] = Field(description="Of sensors that log, and are away or behind.")
    steps_trend: list[float | None] = Field(description="The last 14 whole days, where valid.")
    progress: list[AdherenceOut] = Field(description="Today's goals over the last seven days.")


class WeightIn(Input):
    mass_kg: Mass


class WeightOut(BaseModel):
    date: date
    mass_kg: float


@router.get("/patients")
@allow(Scope.READ_PATIENTS)
def list_patients(
    ctx: Ctx,
    window: Paging,
    search: Search = "",
    team_id: RowNumber | None = None,
    order: caseload.Order = caseload.Order.ATTENTION,
) -> Page[ListedPatient]:
    """The patients in your care, those who need attention first."""
    with ctx.read() as db:
        entries = caseload.find(db, ctx.caller.user, search=search, team_id=team_id, order=order)
        overviews = caseload.describe(db, window.of(entries), ctx.recogniser)
    ctx.audit_reading([overview.patient.id for overview in overviews])
    return Page(items=[_listed(each) for each in overviews], next=window.next(len(entries)))


@router.post("/patients", status_code=201)
@allow(Scope.WRITE_PATIENTS)
def enrol_patient(ctx: Ctx, body: Enrolment) -> PatientOut:
    """Add a patient. A clinician who is in one care team need not name it."""
    details = body.model_dump(exclude={"mass_kg", "weighed_on", "team_id"})
    with ctx.write() as db:
        team_id = body.team_id
        if team_id is None and ctx.caller.user.role is not Role.ADMINISTRATOR:
            own = teams.find(db, ctx.caller.user)
            team_id = own[0].id if len(own) == 1 else None
        day = _not_ahead(body.weighed_on, body.time_zone)
        weight = None if body.mass_kg is None else Weight(day, body.mass_kg)
        patient = patients.enrol(db, weight=weight, **details)
        _place(ctx, db, patient.id, team_id)
        ctx.audit_target(db, patient_id=patient.id)
        return _describe(db, patient)


@router.get("/patients/{patient_id}")
@allow(Scope.READ_PATIENTS)
def read_patient(ctx: Ctx, patient_id: str) -> PatientOut:
    with ctx.read() as db:
        return _describe(db, patients.get(db, patient_id))


@router.patch("/patients/{patient_id}")
@allow(Scope.WRITE_PATIENTS, dry_run=True)
def change_patient(ctx: Ctx, patient_id: str, body: PatientChange) -> PatientOut:
    """Change a patient's details. Those that the analysis uses then apply to their whole log."""
    changes = body.model_dump(exclude_unset=True)
    for name in _REQUIRED:
        if name in changes and changes[name] is None:
            raise InvalidError(f"The {name.replace('_', ' ')} cannot be empty", "Give a value.")
    with ctx.write() as db:
        if "team_id" in changes:
            _place(ctx, db, patient_id, changes.pop("team_id"))
        return _describe(db, patients.change(db, patient_id, **changes))


@router.delete("/patients/{patient_id}", status_code=204)
@allow(Scope.ERASE_PATIENTS, dry_run=True)
def erase_patient(ctx: Ctx, patient_id: str) -> None:
    """Erase a patient from every store, for good. Batches that arrive later are discarded."""
    with ctx.write() as db:
        erasure.check_spares_others(db, ctx.stores.log, patient_id)
        erasure.erase_patient(db, patient_id)
    # A worker does it again, until it succeeds.
    with contextlib.suppress(StoreUnavailableError, StoreRefusedError):
        for series in Series:
            ctx.stores.log.delete(series, patient_id)


@router.get("/patients/{patient_id}/weights")
@allow(Scope.READ_PATIENTS)
def list_weights(ctx: Ctx, patient_id: str, window: Paging) -> Page[WeightOut]:
    """Oldest first. Each is in force until the next."""
    with ctx.read() as db:
        weights = patients.weights(db, [patient_id])[patient_id]
    return window.page([WeightOut(date=day, mass_kg=mass_kg) for day, mass_kg in weights])


@router.put("/patients/{patient_id}/weights/{day}")
@allow(Scope.WRITE_PATIENTS, dry_run=True)
def record_weight(ctx: Ctx, patient_id: str, day: Date, body: WeightIn) -> WeightOut:
    """Record or correct a day's weight. Energy is worked out again until the next weight."""
    with ctx.write() as db:
        _not_ahead(day, patients.get(db, patient_id).time_zone)
        patients.set_weight(db, patient_id, Weight(day, body.mass_kg))
    return WeightOut(date=day, mass_kg=body.mass_kg)


@router.delete("/patients/{patient_id}/weights/{day}", status_code=204)
@allow(Scope.WRITE_PATIENTS, dry_run=True)
def remove_weight(ctx: Ctx, patient_id: str, day: Date) -> None:
    with ctx.write() as db:
        patients.remove_weight(db, patient_id, day)


def _describe(db: Connection, patient: Patient) -> PatientOut:
    team = teams.teams_of(db, [patient.id]).get(patient.id)
    return PatientOut.of(
        patient, team, confirmation.withheld_from(db, [patient.id]).get(patient.id)
    )


def _place(ctx: Context, db: Connection, patient_id: str, team_id: int | None) -> None:
    user = ctx.caller.user
    own = {team.id for team in teams.find(db, user)}
    if team_id not in own and (team_id is not None or user.role is not Role.ADMINISTRATOR):
        raise InvalidError(
            "The patient needs a care team that you are in",
            "Choose one of yours, or ask an administrator.",
        )
    teams.place_patient(db, patient_id, team_id)


def _not_ahead(day: date | None, zone: str) -> date:
    today = local_date(now_us(), zone)
    if day and day > today:
        raise InvalidError("The weight's date is in the future", "Use the day of the weighing.")
    return day or today


def _listed(overview: caseload.Overview) -> ListedPatient:
    entry = overview.entry
    return ListedPatient(
        **dict(PatientOut.of(overview.patient, overview.team, entry.withheld_from)),
        last_data=to_datetime(entry.last_data_us) if entry.last_data_us else None,
        attention=[
            Reason(
                alert_id=alert.id,
                kind=alert.kind,
                detail=alert.detail,
                acknowledged=alert.acknowledged_us is not None,
            )
            for alert in entry.alerts
        ],
        awaits_kit=entry.awaits_kit,
        daily_steps=overview.week.daily_steps,
        at_least=overview.week.at_least,
        whereabouts=overview.whereabouts,
        steps_trend=[known(day["steps"]) if day.valid else None for day in overview.trend],
        progress=[AdherenceOut.model_validate(each) for each in overview.progress],
    )
