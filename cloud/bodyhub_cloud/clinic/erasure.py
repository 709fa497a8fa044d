"""Erasing a patient from every store, in a way that late batches cannot undo."""

from sqlalchemy import Connection, delete, insert, select

from bodyhub_cloud.clinic import assignments, confirmation, patients
from bodyhub_cloud.core.clock import DAY_US, now_us
from bodyhub_cloud.storage.sql import shelf, tables
from bodyhub_cloud.storage.sql.database import take_lock
from bodyhub_cloud.storage.work import pending

_LATE_US = 7 * DAY_US  # a batch with no time that comes later than this is taken for another's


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
        undated = ~raw.placed & raw.received_us.between(start_us, end_us + _LATE_US)
        confirmation.confirm(db, [assignment.id])
        shelf.erase(db, assignment.sensor_id, assignment.span)
        db.execute(
            delete(tables.raw_batches).where(
                raw.sensor_id == assignment.sensor_id, during | undated
            )
        )
        # An unreadable message has no time that can be trusted, so any later one may be theirs.
        db.execute(
            delete(tables.quarantine).where(
                quarantine.gateway_id == assignment.gateway_id, quarantine.received_us >= start_us
            )
        )
        db.execute(
            insert(tables.erased_periods).values(
                sensor_id=assignment.sensor_id, start_us=start_us, end_us=end_us, erased_us=now_us()
            )
        )
    files = select(tables.imports.c.sensor_id).where(tables.imports.c.patient_id == patient_id)
    db.execute(delete(tables.raw_batches).where(raw.sensor_id.in_(files)))  # undone ones too
    db.execute(delete(tables.patients).where(tables.patients.c.id == patient_id))
    pending.mark(db, patient_id, pending.Stage.CLEAR)
