"""Erasing a patient from every store, in a way that late batches cannot undo."""

from collections.abc import Iterator

from sqlalchemy import Connection, bindparam, delete, insert, select

from bodyhub_cloud.clinic import assignments, confirmation, patients, undone
from bodyhub_cloud.clinic.assignments import Assignment
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import DAY_US, MINUTE_US, now_us
from bodyhub_cloud.core.errors import ConflictError
from bodyhub_cloud.fleet import losses
from bodyhub_cloud.storage.log import ActivityLog, Series
from bodyhub_cloud.storage.raw import batches, boots
from bodyhub_cloud.storage.sql import shelf, tables
from bodyhub_cloud.storage.sql.database import take_lock
from bodyhub_cloud.storage.work import pending

_LATE_US = 7 * DAY_US  # for a returned gateway to be plugged in and send what it holds


def check_spares_others(db: Connection, log: ActivityLog, patient_id: str) -> None:
    """Refuse while an erasure could take another patient's data with it."""
    own = assignments.find_assignments(db, patient_ids=[patient_id])
    if any(use.unconfirmed_us for use in own):
        raise ConflictError(
            "Their kit may have changed hands before the restore, so its data may be another's",
            "On the Kit tab, return it with the date, or confirm that they still have it.",
        )
    sensor_ids = {use.sensor_id for use in own}
    sensor_ids |= {use.sensor_id for use in undone.find(db, patient_id)}
    leaving = pending.spans_of(db, patient_id, pending.Stage.CLEAR)
    for heir in assignments.find_assignments(db, sensor_ids=sensor_ids):
        if heir.patient_id == patient_id:
            continue
        coming = pending.spans_of(db, heir.patient_id, pending.Stage.ANALYSE)
        shelved = (shelf.hours(db, heir.sensor_id, part) for part in _expired(db, heir, coming))
        logged = (
            len(log.first(Series.MINUTES, patient_id, *part))
            for part in _expired(db, heir, leaving)
        )
        if any(shelved) or any(logged):
            raise ConflictError(
                "Days that were given to another patient are still being moved out of this record",
                "Erase it when the workers have caught up, which usually takes under a minute.",
            )


def _expired(db: Connection, use: Assignment, among: list[spans.Span]) -> Iterator[spans.Span]:
    """The parts of these spans that are an assignment's, and before its oldest sample there."""
    for span in filter(None, (spans.overlap(use.span, one) for one in among)):
        kept = batches.covered(db, use.sensor_id, span)
        before = (0, kept[0][0] // MINUTE_US * MINUTE_US if kept else now_us())
        if part := spans.overlap(span, before):
            yield part


def erase_patient(db: Connection, patient_id: str) -> None:
    """Remove a patient from SQL, and have a worker remove them from the activity log.

    The worker's turn comes after any task that still holds the patient, and is retried until the
    log has been reached, so nothing can be written back. Until then no route can name the patient.
    """
    patients.get(db, patient_id)
    take_lock(db, "assignments")
    take_lock(db, "filing")
    raw, quarantine = tables.raw_batches.c, tables.quarantine.c
    for assignment in assignments.find_assignments(db, patient_ids=[patient_id]):
        start_us, end_us = assignment.span
        during = raw.placed & (raw.last_us >= start_us) & (raw.first_us < end_us)
        until_us = _sent_until_us(db, assignment)
        _erase_undated(db, assignment, until_us)  # first, while dated batches can vouch for them
        confirmation.confirm(db, [assignment.id])
        shelf.erase(db, assignment.sensor_id, assignment.span)
        losses.erase(db, assignment.sensor_id, assignment.span)
        db.execute(delete(tables.raw_batches).where(raw.sensor_id == assignment.sensor_id, during))
        db.execute(
            delete(tables.quarantine).where(
                quarantine.gateway_id == assignment.gateway_id,
                quarantine.received_us.between(start_us, until_us),
            )
        )
        db.execute(
            insert(tables.erased_periods).values(
                sensor_id=assignment.sensor_id, start_us=start_us, end_us=end_us, erased_us=now_us()
            )
        )
    files = select(tables.imports.c.sensor_id).where(tables.imports.c.patient_id == patient_id)
    file_ids = set(db.scalars(files))
    for source, hour in shelf.taken_from(db, patient_id):  # what is left was corrected away
        if source not in file_ids:
            pending.tell(db, pending.Mark(patient_id, pending.Stage.CLEAR, hour, source, False))
    db.execute(delete(tables.raw_batches).where(raw.sensor_id.in_(files)))  # undone ones too
    db.execute(delete(tables.patients).where(tables.patients.c.id == patient_id))
    pending.mark(db, patient_id, pending.Stage.CLEAR)


def _erase_undated(db: Connection, use: Assignment, until_us: int) -> None:
    """Boots that the dated batches around them, or their arrival, put in this assignment."""
    for boot in boots.find(db, use.gateway_id):
        own = [one for one in boot.batches if one.sensor_id == use.sensor_id]
        if boot.shift_us is not None or not own:
            continue
        earliest_us, latest_us = boots.bounds(db, boot).spooled
        if earliest_us < use.end_us and use.start_us < latest_us < until_us:
            db.execute(
                delete(tables.raw_batches).filter_by(
                    sensor_id=use.sensor_id, first_us=bindparam("first"), digest=bindparam("own")
                ),
                [{"first": one.first_us, "own": one.digest} for one in own],
            )


def _sent_until_us(db: Connection, use: Assignment) -> int:
    """Until when what arrives with no time of its own is taken for this wearer's."""
    others = assignments.find_assignments(db, sensor_ids=[use.sensor_id])
    return min([use.end_us + _LATE_US, *(u.start_us for u in others if u.start_us >= use.end_us)])
