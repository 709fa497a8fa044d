"""Correcting where a sensor was worn for a part of the time that a patient had it."""

from itertools import pairwise

from sqlalchemy import Connection, delete, insert, update

from bodyhub_cloud.clinic import assignments, undone
from bodyhub_cloud.clinic.assignments import Assignment
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import DAY_US, MINUTE_US
from bodyhub_cloud.core.errors import InvalidError, NotFoundError
from bodyhub_cloud.storage.sql import sensor_days, tables
from bodyhub_cloud.storage.sql.database import take_lock
from bodyhub_cloud.storage.work import pending
from bodyhub_shared.placements import Placement

_table = tables.assignments


def correct(
    db: Connection, patient_id: str, source: int, span: spans.Span, placement: Placement | None
) -> list[Assignment]:
    """Say where a kit's sensor or an import was worn; None undoes that part of an assignment.

    The span is in the log's time. Assignments are cut at its ends, and joined where they no longer
    differ, so the opposite correction restores all. Returns the source's as they then stand.
    """
    take_lock(db, "assignments")
    if span[0] >= span[1]:
        raise InvalidError("The period must end after it starts", "Check its dates.")
    uses = _uses(db, patient_id, source)
    span = uses[0].alignment.span_by_own_clock(span) if uses else span
    touched = [use for use in uses if spans.overlap(use.span, span)]
    if not touched:
        raise NotFoundError(
            "The patient has no such sensor or import at that time", "List their assignments."
        )
    if placement is None and touched[0].is_file:
        raise InvalidError("A recording cannot be left out in part", "Undo its import.")
    for use in (use for use in touched if use.placement != placement):
        # A form shows whole minutes, which must leave no sliver of an assignment.
        if span[0] - use.start_us >= MINUTE_US:
            use = _split(db, use, span[0])[1]
        if use.end_us - span[1] >= MINUTE_US:
            use = _split(db, use, span[1])[0]
        if placement is None:
            undone.undo(db, use)
        else:
            assignments.set_placement(db, use.id, placement)
    for earlier, later in reversed(list(pairwise(_uses(db, patient_id, source)))):
        alike = (earlier.end_us, earlier.placement) == (later.start_us, later.placement)
        if alike and earlier.unconfirmed_us == later.unconfirmed_us:
            _join(db, earlier, assignments.get_assignment(db, later.id))
    uses = _uses(db, patient_id, source)
    if len(uses) == 1 and uses[0].is_file:
        own = update(tables.imports).filter_by(patient_id=patient_id, sensor_id=source)
        db.execute(own.values(placement=uses[0].placement))
    return uses


def _uses(db: Connection, patient_id: str, source: int) -> list[Assignment]:
    return assignments.find_assignments(db, patient_ids=[patient_id], sensor_ids=[source])


def _split(db: Connection, use: Assignment, at_us: int) -> tuple[Assignment, Assignment]:
    db.execute(update(_table).filter_by(id=use.id).values(end_us=at_us))
    later = use._replace(start_us=at_us)
    row = {column.name: getattr(later, column.name) for column in _table.c if column.name != "id"}
    later = later._replace(id=db.execute(insert(_table).returning(_table.c.id), row).scalar_one())
    sensor_days.hand_over(db, use.id, later.id, at_us)
    _rework(db, use, at_us)
    return use._replace(end_us=at_us), later


def _join(db: Connection, earlier: Assignment, later: Assignment) -> None:
    sensor_days.hand_over(db, later.id, earlier.id, later.start_us)
    db.execute(delete(tables.sensor_days).filter_by(assignment_id=later.id))
    db.execute(delete(_table).filter_by(id=later.id))
    db.execute(update(_table).filter_by(id=earlier.id).values(end_us=later.end_us))
    _rework(db, earlier._replace(end_us=later.end_us), later.start_us)


def _rework(db: Connection, use: Assignment, edge_us: int) -> None:
    """Minute values and wear periods are kept by assignment and day."""
    day = spans.widen((edge_us, edge_us), MINUTE_US, DAY_US)
    for span in use.alignment.to_log(spans.within([day], use.span)):
        pending.mark(db, use.patient_id, pending.Stage.ANALYSE, span, use.sensor_id)
