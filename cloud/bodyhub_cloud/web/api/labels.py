"""A clinic's own labels, and the consent that they need."""

from datetime import datetime
from enum import StrEnum
from typing import Annotated, Self
from zoneinfo import ZoneInfo

from pydantic import BaseModel, Field
from sqlalchemy import Connection

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.clinic import patients
from bodyhub_cloud.clinic.accounts import audit, teams
from bodyhub_cloud.clinic.accounts.roles import Scope
from bodyhub_cloud.clinic.labelling import consents, labels
from bodyhub_cloud.core.clock import now_us, to_datetime, to_us
from bodyhub_cloud.core.errors import InvalidError
from bodyhub_cloud.pipeline import labelled
from bodyhub_cloud.storage.log.reading import local_span
from bodyhub_cloud.web.http.access import Anyone, allow, api_router
from bodyhub_cloud.web.http.context import Context, Ctx
from bodyhub_cloud.web.http.inputs import (
    FirstDate,
    Input,
    LastDate,
    Line,
    LocalMoment,
    RowId,
    RowNumber,
)
from bodyhub_cloud.web.http.paging import Page, Paging
from bodyhub_cloud.web.views.shapes import moment
from bodyhub_shared.placements import Placement

router = api_router("Labels")
Labelled = StrEnum("Labelled", [each.label for each in labels.ACTIVITIES])  # type: ignore[misc]


class ConsentIn(Input):
    evidence: Line | None = Field(None, description="Such as the signed form's number.")


class ConsentOut(BaseModel):
    stands: bool
    evidence: str | None = None
    given: datetime | None = None
    recorded_by: str | None = None
    withdrawn: datetime | None = None
    withdrawn_by: str | None = None

    @classmethod
    def of(cls, consent: consents.Consent | None) -> Self:
        if not consent:
            return cls(stands=False)
        times = {"given": moment(consent.given_us), "withdrawn": moment(consent.withdrawn_us)}
        return cls.model_validate(consent._asdict() | times | {"stands": consent.stands})


class LabelIn(Input):
    activity: Labelled
    start: LocalMoment
    end: LocalMoment


class LabelOut(BaseModel):
    id: int
    activity: Labelled
    start: datetime
    end: datetime
    author: str
    state: labelled.State = Field(description="Only a `usable` label trains a model.")
    state_text: str
    usable_s: dict[Placement, int] = Field(description="Its seconds with a usable signal.")


class MoveIn(Input):
    label_ids: Annotated[list[RowNumber], Field(min_length=1, max_length=1000)]
    to: Line = Field(description="The other patient's id, or their reference.")


class TimeOut(BaseModel):
    time: datetime


@router.get("/time")
@allow(Anyone.WITH_CREDENTIALS)
def read_time() -> TimeOut:
    """The server's clock, which the gateways follow. Time labels by it, and not by a device's."""
    return TimeOut(time=to_datetime(now_us()))


@router.get("/patients/{patient_id}/training-consent")
@allow(Scope.READ_PATIENTS)
def read_training_consent(ctx: Ctx, patient_id: str) -> ConsentOut:
    with ctx.read() as db:
        return ConsentOut.of(consents.latest(db, patient_id))


@router.put("/patients/{patient_id}/training-consent")
@allow(Scope.WRITE_PATIENTS)
def record_training_consent(ctx: Ctx, patient_id: str, body: ConsentIn) -> ConsentOut:
    """The patient agrees that labelled samples are kept past retention, and train models."""
    with ctx.write() as db:
        return ConsentOut.of(consents.give(db, patient_id, body.evidence, ctx.caller.user.username))


@router.delete("/patients/{patient_id}/training-consent", status_code=204)
@allow(Scope.WRITE_PATIENTS)
def withdraw_training_consent(ctx: Ctx, patient_id: str) -> None:
    """Deletes all the patient's labels for good. Their samples then expire like any others."""
    with ctx.write() as db:
        consents.withdraw(db, patient_id, ctx.caller.user.username)


@router.get("/patients/{patient_id}/labels")
@allow(Scope.READ_PATIENTS)
def list_labels(
    ctx: Ctx, patient_id: str, window: Paging, first: FirstDate = None, last: LastDate = None
) -> Page[LabelOut]:
    """Oldest first."""
    with ctx.read() as db:
        span = local_span(first, last, patients.get(db, patient_id).time_zone)
        found = labels.find(db, patient_id, span)
    return Page(items=_describe(ctx, list(window.of(found))), next=window.next(len(found)))


@router.post("/patients/{patient_id}/labels", status_code=201)
@allow(Scope.WRITE_PATIENTS)
def add_label(ctx: Ctx, patient_id: str, body: LabelIn) -> LabelOut:
    """It needs consent, and may not overlap another. The same label sent again is stored once."""
    with ctx.write() as db:
        label = _write(ctx, db, patient_id, body)
        ctx.audit_target(db, subject=str(label.id))
    return _describe(ctx, [label])[0]


@router.put("/patients/{patient_id}/labels/{label_id}")
@allow(Scope.WRITE_PATIENTS)
def correct_label(ctx: Ctx, patient_id: str, label_id: RowId, body: LabelIn) -> LabelOut:
    with ctx.write() as db:
        label = _write(ctx, db, patient_id, body, labels.get(db, patient_id, label_id))
    return _describe(ctx, [label])[0]


@router.delete("/patients/{patient_id}/labels/{label_id}", status_code=204)
@allow(Scope.WRITE_PATIENTS)
def remove_label(ctx: Ctx, patient_id: str, label_id: RowId) -> None:
    with ctx.write() as db:
        labels.remove(db, labels.get(db, patient_id, label_id))


@router.post("/patients/{patient_id}/labels/move", status_code=204)
@allow(Scope.WRITE_PATIENTS)
def move_labels(ctx: Ctx, patient_id: str, body: MoveIn) -> None:
    """Give labels that were made in the wrong record to another patient: all of them, or none."""
    with ctx.write() as db:
        others = [
            other.id
            for other in patients.find(db)
            if body.to.strip() in (other.id, other.reference)
            and other.id != patient_id
            and teams.sees(db, ctx.caller.user, other.id)
        ]
        if len(others) != 1:
            raise InvalidError(
                "That is not the id or reference of exactly one other patient in your care",
                "Copy the id from their Record tab.",
            )
        labels.move(db, patient_id, body.label_ids, others[0])
        audit.record(db, ctx.act, others[0])


def _write(
    ctx: Context, db: Connection, patient_id: str, body: LabelIn, old: labels.Label | None = None
) -> labels.Label:
    zone = ZoneInfo(patients.get(db, patient_id).time_zone)
    span = _time_us(body.start, zone), _time_us(body.end, zone)
    activity = Activity[body.activity.upper()]
    return labels.write(db, patient_id, activity, span, ctx.caller.user.username, old)


def _time_us(time: datetime, zone: ZoneInfo) -> int:
    if time.tzinfo:
        return to_us(time)
    if zone.utcoffset(time) != zone.utcoffset(time.replace(fold=1)):
        raise InvalidError(
            f"The clocks changed, so {time:%H:%M} came twice on that day or not at all",
            "Send the time through the API, with its offset from UTC.",
        )
    return to_us(time.replace(tzinfo=zone))


def _describe(ctx: Context, own: list[labels.Label]) -> list[LabelOut]:
    with ctx.read() as db:
        readings = labelled.read(db, own, ctx.settings.raw_retention_days)
    return [
        LabelOut(
            id=label.id,
            activity=Labelled(label.activity.label),
            start=to_datetime(label.start_us),
            end=to_datetime(label.end_us),
            author=label.author,
            state=state,
            state_text=state.text,
            usable_s=seconds,
        )
        for label, state, seconds in readings
    ]
