"""Giving a kit to a patient, and taking it back. A kit is a gateway with its sensors."""

from datetime import datetime
from typing import Annotated, Self
from zoneinfo import ZoneInfo

from pydantic import BaseModel, Field
from sqlalchemy import Connection

from bodyhub_cloud.clinic import assignments, confirmation, patients, placements, undone
from bodyhub_cloud.clinic.accounts.roles import Scope
from bodyhub_cloud.clinic.assignments import Assignment
from bodyhub_cloud.clinic.undone import Undone
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import FOREVER_US, MINUTE_US, now_us, to_datetime, to_us
from bodyhub_cloud.core.errors import ConflictError, InvalidError, NotFoundError
from bodyhub_cloud.core.formats import timestamp
from bodyhub_cloud.fleet import kits
from bodyhub_cloud.storage.sql.database import take_lock
from bodyhub_cloud.web.http.access import allow, api_router
from bodyhub_cloud.web.http.context import Ctx
from bodyhub_cloud.web.http.inputs import Input, Line, LocalMoment, RowId, RowNumber
from bodyhub_cloud.web.http.paging import Page, Paging
from bodyhub_cloud.web.views.kit_states import (
    HeldKit,
    SpareKit,
    from_kits,
    held_by,
    held_kits,
    spare_kits,
)
from bodyhub_cloud.web.views.shapes import moment
from bodyhub_shared.placements import Placement

router = api_router("Kits")


class WornSensor(Input):
    name: Line
    placement: Placement | None = Field(description="Null leaves the sensor out.")


class KitIn(Input):
    gateway_id: Line
    sensors: Annotated[list[WornSensor], Field(min_length=1, max_length=16)]
    start: LocalMoment | None = Field(None, description="Now unless given.")
    end: LocalMoment | None = Field(None, description="For a period that is over, or will be.")


class ReturnIn(Input):
    end: LocalMoment | None = Field(None, description="Now unless given.")


class Correction(Input):
    """Only the fields that are sent change."""

    start: LocalMoment | None = None
    end: LocalMoment | None = Field(None, description="Null while the patient has the sensor.")
    placement: Placement | None = None

    def span(self, old: Assignment | Undone, zone: str) -> spans.Span:
        start_us = _to_us(self.start, zone, old.start_us)
        end_us = _to_us(
            self.end, zone, FOREVER_US if "end" in self.model_fields_set else old.end_us
        )
        return _unless_same_minute(start_us, old.start_us), _unless_same_minute(end_us, old.end_us)


class PlacedSource(Input):
    source: RowNumber = Field(description="A kit's sensor or an import, by its number in the log.")
    placement: Placement | None = Field(description="Null undoes that time of a kit's sensor.")


class PlacementsIn(Input):
    sensors: Annotated[list[PlacedSource], Field(min_length=1, max_length=16)]
    start: LocalMoment | None = Field(None, description="From the first, unless given.")
    end: LocalMoment | None = Field(None, description="From then on, unless given.")


class _Period(BaseModel):
    id: int
    source: int = Field(description="The sensor's number in the log's `sources`.")
    gateway_id: str
    sensor: str
    placement: Placement
    start: datetime
    end: datetime | None

    @classmethod
    def _of(cls, use: Assignment | Undone, **more: datetime | None) -> Self:
        return cls(
            id=use.id,
            source=use.sensor_id,
            gateway_id=use.gateway_id,
            sensor=use.sensor_name,
            placement=use.placement,
            start=to_datetime(use.start_us),
            end=None if use.end_us == FOREVER_US else to_datetime(use.end_us),
            **more,
        )


class AssignmentOut(_Period):
    unconfirmed_since: datetime | None = Field(
        description="The time of a restore. New data is withheld until the kit is confirmed."
    )

    @classmethod
    def of(cls, use: Assignment) -> Self:
        return cls._of(use, unconfirmed_since=moment(use.unconfirmed_us))


class UndoneAssignment(_Period):
    undone: datetime

    @classmethod
    def of(cls, entry: Undone) -> Self:
        return cls._of(entry, undone=moment(entry.undone_us))


@router.get("/spare-kits")
@allow(Scope.WRITE_PATIENTS)
def list_spare_kits(ctx: Ctx, window: Paging) -> Page[SpareKit]:
    """The kits that no patient has or is about to have."""
    with ctx.read() as db:
        return window.page(spare_kits(db))


@router.get("/patients/{patient_id}/assignments")
@allow(Scope.READ_PATIENTS)
def list_assignments(ctx: Ctx, patient_id: str, window: Paging) -> Page[AssignmentOut]:
    """Which sensor the patient wore where and when, oldest first."""
    with ctx.read() as db:
        uses = assignments.find_assignments(db, patient_ids=[patient_id])
    return window.page([AssignmentOut.of(use) for use in uses])


@router.get("/patients/{patient_id}/kits")
@allow(Scope.READ_PATIENTS)
def list_held_kits(ctx: Ctx, patient_id: str, window: Paging) -> Page[HeldKit]:
    """The state of the kits that the patient has now."""
    with ctx.read() as db:
        return window.page(held_kits(db, patient_id))


@router.post("/patients/{patient_id}/kits", status_code=201)
@allow(Scope.WRITE_PATIENTS, dry_run=True)
def assign_kit(ctx: Ctx, patient_id: str, body: KitIn) -> Page[AssignmentOut]:
    """Give a kit to a patient, or add a sensor to theirs. Data kept for that time is analysed."""
    worn = [(sensor.name, sensor.placement) for sensor in body.sensors if sensor.placement]
    if not worn:
        raise InvalidError("No sensor has a placement", "Say where at least one is worn.")
    with ctx.write() as db:
        zone = patients.get(db, patient_id).time_zone
        span = _to_us(body.start, zone, now_us()), _to_us(body.end, zone, FOREVER_US)
        _check_free(db, patient_id, body.gateway_id, span)
        uses = [
            assignments.assign(db, patient_id, body.gateway_id, name, placement, *span)
            for name, placement in worn
        ]
        ctx.audit_target(db, subject=" ".join(str(use.id) for use in uses))
    return Page(items=[AssignmentOut.of(use) for use in uses], next=None)


@router.post("/patients/{patient_id}/kits/{gateway_id}/return", status_code=204)
@allow(Scope.WRITE_PATIENTS, dry_run=True)
def return_kit(ctx: Ctx, patient_id: str, gateway_id: str, body: ReturnIn) -> None:
    """End the patient's time with a kit. Late data from before the end still reaches them."""
    with ctx.write() as db:
        end_us = _to_us(body.end, patients.get(db, patient_id).time_zone, 0) if body.end else None
        held = [use for use in held_by(db, patient_id) if use.gateway_id == gateway_id]
        if not held:
            raise NotFoundError("The patient does not have that kit", "List their assignments.")
        for use in held:
            assignments.give_back(db, use, end_us)


@router.post("/patients/{patient_id}/kits/{gateway_id}/confirm", status_code=204)
@allow(Scope.WRITE_PATIENTS)
def confirm_kit(ctx: Ctx, patient_id: str, gateway_id: str) -> None:
    """After a restore, confirm that the kit did not change hands. Its withheld data is filed."""
    with ctx.write() as db:
        own = [use.id for use in from_kits(db, patient_id) if use.gateway_id == gateway_id]
        if not own:
            raise NotFoundError("The patient has never had that kit", "List their assignments.")
        confirmation.confirm(db, own)


@router.put("/patients/{patient_id}/assignments/{assignment_id}")
@allow(Scope.WRITE_PATIENTS, dry_run=True)
def correct_assignment(
    ctx: Ctx, patient_id: str, assignment_id: RowId, body: Correction
) -> AssignmentOut:
    """Correct when or where a sensor was worn.

    What new dates hide comes back with wider ones. A new placement applies where samples are kept.
    """
    with ctx.write() as db:
        old = _own(db, patient_id, assignment_id)
        if not body.model_fields_set:
            raise InvalidError("There is nothing to correct", "Give a start, end or placement.")
        span = body.span(old, patients.get(db, patient_id).time_zone)
        assignments.set_period(db, old.id, *span)
        new = assignments.set_placement(db, old.id, body.placement or old.placement)
        return AssignmentOut.of(new)


@router.post("/patients/{patient_id}/placements")
@allow(Scope.WRITE_PATIENTS, dry_run=True)
def correct_placements(ctx: Ctx, patient_id: str, body: PlacementsIn) -> Page[AssignmentOut]:
    """Say where sensors or imports were worn for a time, such as two that were swapped.

    It applies where samples are kept. The opposite correction takes it back.
    """
    if len({sensor.source for sensor in body.sensors}) < len(body.sensors):
        raise InvalidError("A source is given twice", "Give one placement for each.")
    with ctx.write() as db:
        zone = patients.get(db, patient_id).time_zone
        span = _to_us(body.start, zone, 0), _to_us(body.end, zone, FOREVER_US)
        uses = [
            use
            for sensor in body.sensors
            for use in placements.correct(db, patient_id, sensor.source, span, sensor.placement)
        ]
        ctx.audit_target(db, subject=" ".join(str(use.id) for use in uses))
    return Page(items=[AssignmentOut.of(use) for use in uses], next=None)


@router.delete("/patients/{patient_id}/assignments/{assignment_id}", status_code=204)
@allow(Scope.WRITE_PATIENTS, dry_run=True)
def remove_assignment(ctx: Ctx, patient_id: str, assignment_id: RowId) -> None:
    """Undo an assignment made in error. Its activity is hidden until the sensor is assigned."""
    with ctx.write() as db:
        undone.undo(db, _own(db, patient_id, assignment_id))


@router.get("/patients/{patient_id}/undone-assignments")
@allow(Scope.READ_PATIENTS)
def list_undone_assignments(ctx: Ctx, patient_id: str, window: Paging) -> Page[UndoneAssignment]:
    """The latest undone first."""
    with ctx.read() as db:
        return window.page([UndoneAssignment.of(entry) for entry in undone.find(db, patient_id)])


@router.post("/patients/{patient_id}/undone-assignments/{undone_id}/bring-back", status_code=201)
@allow(Scope.WRITE_PATIENTS, dry_run=True)
def bring_back_assignment(
    ctx: Ctx, patient_id: str, undone_id: RowId, body: Correction | None = None
) -> AssignmentOut:
    """Assign the sensor again as it was, or with what the body corrects."""
    body = body or Correction()
    with ctx.write() as db:
        old = undone.take(db, patient_id, undone_id)
        span = body.span(old, patients.get(db, patient_id).time_zone)
        _check_free(db, patient_id, old.gateway_id, span)
        placement = body.placement or old.placement
        use = assignments.assign(db, patient_id, old.gateway_id, old.sensor_name, placement, *span)
        return AssignmentOut.of(use)


def _check_free(db: Connection, patient_id: str, gateway_id: str, span: spans.Span) -> None:
    take_lock(db, "assignments")
    if kits.kit(db, gateway_id, now_us()).revoked and span[1] > now_us():
        raise ConflictError(
            "That kit has been revoked", "Choose another, give a past period, or ask an operator."
        )
    for use in assignments.find_assignments(db, gateway_ids=[gateway_id]):
        if use.patient_id != patient_id and (shared := spans.overlap(use.span, span)):
            zone = patients.get(db, patient_id).time_zone
            raise ConflictError(
                f"Another patient has that kit at {timestamp(shared[0], zone)}",
                "Choose another kit or other dates, or correct their assignment first.",
            )


def _own(db: Connection, patient_id: str, assignment_id: int) -> Assignment:
    for use in from_kits(db, patient_id):
        if use.id == assignment_id:
            return use
    raise NotFoundError("The patient has no such assignment of a kit", "List their assignments.")


def _to_us(time: datetime | None, zone: str, default_us: int) -> int:
    if time is None:
        return default_us
    return to_us(time if time.tzinfo else time.replace(tzinfo=ZoneInfo(zone)))


def _unless_same_minute(new_us: int, old_us: int) -> int:
    """A form shows whole minutes, and sending one back unchanged must not move it."""
    return old_us if new_us == old_us - old_us % MINUTE_US else new_us
