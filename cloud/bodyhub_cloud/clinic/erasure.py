"""Erasing a patient from every store, in a way that late batches cannot undo."""

from sqlalchemy import Connection, delete, insert, or_

from bodyhub_cloud.clinic import assignments, patients
from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.storage.sql import tables
from bodyhub_cloud.storage.sql.database import take_lock
from bodyhub_cloud.storage.work import pending


def erase_patient(db: Connection, patient_id: str) -> None:
    """Remove a patient from SQL, and have a worker remove them from the activity log.

    The worker's turn comes after any task that still holds the patient, and is retried until the
    log has been reached, so nothing can be written back. Until then no route can name the patient.
    """
    patients.get(db, patient_id)
    take_lock(db, "assignments")
    take_lock(db, "erasure")
    raw, quarantine = tables.raw_batches.c, tables.quarantine.c
    for assignment in assignments.find_assignments(db, patient_ids=[patient_id]):
        start_us, end_us = assignment.span
        during = (raw.last_us >= start_us) & (raw.first_us < end_us)
        db.execute(
            delete(tables.raw_batches).where(
                raw.sensor_id == assignment.sensor_id, or_(during, ~raw.placed)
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
    db.execute(delete(tables.patients).where(tables.patients.c.id == patient_id))
    pending.mark(db, patient_id, pending.Stage.CLEAR)
