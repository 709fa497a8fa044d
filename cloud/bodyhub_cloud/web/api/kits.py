"""Giving a kit to a patient, and taking it back. A kit is a gateway with its sensors."""

from datetime import datetime
from typing import Annotated
from zoneinfo import ZoneInfo

from pydantic import BaseModel, Field
from sqlalchemy import Connection

from bodyhub_cloud.clinic import assignments, patients
from bodyhub_cloud.clinic.accounts.roles import Scope
from bodyhub_cloud.clinic.assignments import Assignment
from bodyhub_cloud.core.clock import FOREVER_US, MINUTE_US, now_us, to_datetime, to_us
from bodyhub_cloud.core.errors import ConflictError, InvalidError, NotFoundError
from bodyhub_cloud.fleet import kits
from bodyhub_cloud.storage.sql.database import take_lock
from bodyhub_cloud.web.http.access import allow, api_router
from bodyhub_cloud.web.http.context import Ctx
from bodyhub_cloud.web.http.inputs import Input, Line, LocalMoment, RowId
from bodyhub_cloud.web.http.paging import Page, Paging
from bodyhub_cloud.web.views.kit_states import (
    HeldKit,
    SpareKit,
    from_kits,
    held_by,
    held_kits,
    spare_kits,
)
from bodyhub_shared.placements import Placement

router = api_router("Kits")


class WornSensor(Input):
    name: Line
    placement: Placement | None = Field(description="Null leaves the sensor out.")


class KitIn(Input):
    gateway_id: Line
    sensors: Annotated[list[WornSensor], Field(min_length=1, max_length=16)]
    start: LocalMoment | None = Field(None, description="Now unless given.")


class ReturnIn(Input):
    end: LocalMoment | None = Field(None, description="Now unless given.")


class PeriodIn(Input):
    start: LocalMoment
    end: LocalMoment | None = Field(description="Null while the patient has the sensor.")


class AssignmentOut(BaseModel):
    id: int
    gateway_id: str
    sensor: str
    placement: Placement
    start: datetime
    end: datetime | None

    @classmethod
    def of(cls, use: Assignment) -> "AssignmentOut":
        return cls(
            id=use.id,
            gateway_id=use.gateway_id,
            sensor=use.sensor_name,
            placement=use.placement,
            start=to_datetime(use.start_us),
            end=None if use.end_us == FOREVER_US else to_datetime(use.end_us),
        )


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
@allow(Scope.WRITE_PATIENTS)
def assign_kit(ctx: Ctx, patient_id: str, body: KitIn) -> Page[AssignmentOut]:
    """Give a kit to a patient, or add a sensor to theirs. Data kept since `start` is analysed."""
    worn = [(sensor.name, sensor.placement) for sensor in body.sensors if sensor.placement]
    if not worn:
        raise InvalidError("No sensor has a placement", "Say where at least one is worn.")
    with ctx.write() as db:
        start_us = _to_us(body.start, patients.get(db, patient_id).time_zone, now_us())
        take_lock(db, "assignments")
        if kits.kit(db, body.gateway_id, now_us()).revoked:
            raise ConflictError("That kit has been revoked", "Choose another, or ask an operator.")
        for use in assignments.find_assignments(db, gateway_ids=[body.gateway_id]):
            if use.patient_id != patient_id and use.end_us > start_us:
                raise ConflictError(
                    "Another patient has that kit at that time, or after it",
                    "Choose another kit, or a later start.",
                )
        uses = [
            assignments.assign(db, patient_id, body.gateway_id, name, placement, start_us)
            for name, placement in worn
        ]
        ctx.audit_target(db, subject=" ".join(str(use.id) for use in uses))
    return Page(items=[AssignmentOut.of(use) for use in uses], next=None)


@router.post("/patients/{patient_id}/kits/{gateway_id}/return", status_code=204)
@allow(Scope.WRITE_PATIENTS)
def return_kit(ctx: Ctx, patient_id: str, gateway_id: str, body: ReturnIn) -> None:
    """End the patient's time with a kit. Late data from before the end still reaches them."""
    with ctx.write() as db:
        end_us = _to_us(body.end, patients.get(db, patient_id).time_zone, now_us())
        held = [use for use in held_by(db, patient_id) if use.gateway_id == gateway_id]
        if not held:
            raise NotFoundError("The patient does not have that kit", "List their assignments.")
        for use in held:
            if use.start_us > now_us() and end_us <= use.start_us:
                assignments.remove_assignment(db, use.id)  # it was only booked
            else:
                assignments.set_period(db, use.id, use.start_us, end_us)


@router.put("/patients/{patient_id}/assignments/{assignment_id}")
@allow(Scope.WRITE_PATIENTS)
def correct_assignment(
    ctx: Ctx, patient_id: str, assignment_id: RowId, body: PeriodIn
) -> AssignmentOut:
    """Correct when a sensor was worn. The log follows, as far as raw data is still kept."""
    with ctx.write() as db:
        zone = patients.get(db, patient_id).time_zone
        old = _own(db, patient_id, assignment_id)
        start_us = _unless_same_minute(_to_us(body.start, zone, 0), old.start_us)
        end_us = _unless_same_minute(_to_us(body.end, zone, FOREVER_US), old.end_us)
        return AssignmentOut.of(assignments.set_period(db, old.id, start_us, end_us))


@router.delete("/patients/{patient_id}/assignments/{assignment_id}", status_code=204)
@allow(Scope.WRITE_PATIENTS)
def remove_assignment(ctx: Ctx, patient_id: str, assignment_id: RowId) -> None:
    """Undo an assignment made in error. Its activity leaves this patient's log."""
    with ctx.write() as db:
        assignments.remove_assignment(db, _own(db, patient_id, assignment_id).id)


def _own(db: Connection, patient_id: str, assignment_id: int) -> Assignment:
    for use in from_kits(db, patient_id):
        if use.id == assignment_id:
            return use
    raise NotFoundError("The patient has no such assignment of a kit", "List their assignments.")


def _to_us(moment: datetime | None, zone: str, default_us: int) -> int:
    if moment is None:
        return default_us
    return to_us(moment if moment.tzinfo else moment.replace(tzinfo=ZoneInfo(zone)))


def _unless_same_minute(new_us: int, old_us: int) -> int:
    """A form shows whole minutes, and sending one back unchanged must not move it."""
    return old_us if new_us == old_us - old_us % MINUTE_US else new_us
