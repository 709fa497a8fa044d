"""Erasing a patient from every store, in a way that late batches cannot undo."""

from collections.abc import Iterator

from sqlalchemy import Connection, bindparam, delete, insert, select

from bodyhub_cloud.clinic import assignments, confirmation, patients, undone
from bodyhub_cloud.clinic.assignments import Assignment
from bodyhub_cloud.clinic.labelling import consents
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import DAY_US, MINUTE_US, now_us
from bodyhub_cloud.core.errors import ConflictError
from bodyhub_cloud.core.local_days import day_bounds_us, local_date
from bodyhub_cloud.fleet import losses, server_clock
from bodyhub_cloud.storage.log import ActivityLog, Series
from bodyhub_cloud.storage.raw import batches, boots
from bodyhub_cloud.storage.sql import clock_runs, shelf, tables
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
    _check_clock(db, own)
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


def _check_clock(db: Connection, own: list[Assignment]) -> None:
    """The erasure's date parts a kit's data that is discarded from the next wearer's."""
    error_us = server_clock.error_us(db, now_us()) or 0
    earlier_us = now_us() - max(error_us, 0)
    if abs(error_us) > clock_runs.TOLERATED_US and any(
        use.end_us > earlier_us and not use.is_file for use in own
    ):
        raise ConflictError(
            "The server's clock is over a day from the gateways', so it is not known from when on "
            "their kit's data is another's",
            "Have an operator set whichever is wrong. `bodyhub doctor` shows the difference.",
        )


def _expired(db: Connection, use: Assignment, among: list[spans.Span]) -> Iterator[spans.Span]:
    """The parts of these spans that are an assignment's, and where samples may have expired.

    That is before its oldest sample there, and in later breaks: what came late is kept for longer.
    """
    for span in filter(None, (spans.overlap(use.span, one) for one in among)):
        covered = batches.covered(db, use.sensor_id, span)
        kept = spans.merge(spans.widen(one, unit_us=MINUTE_US) for one in covered)
        ends_us, starts_us = [0, *(one[1] for one in kept)], [*(one[0] for one in kept), now_us()]
        for gap in zip(ends_us, starts_us, strict=True):
            if part := spans.overlap(span, gap):
                yield part


def erase_patient(db: Connection, patient_id: str) -> None:
    """Remove a patient from SQL, and have a worker remove them from the activity log.

    The worker's turn comes after any task that still holds the patient, and is retried until the
    log has been reached, so nothing can be written back. Until then no route can name the patient.
    """
    zone = patients.get(db, patient_id).time_zone
    take_lock(db, "assignments")
    take_lock(db, "filing")
    take_lock(db, consents.LOCK)
    raw = tables.raw_batches.c
    for assignment in assignments.find_assignments(db, patient_ids=[patient_id]):
        start_us, end_us = assignment.span
        during = raw.placed & (raw.last_us >= start_us) & (raw.first_us < end_us)
        if not assignment.is_file:  # first, while dated batches can vouch for the undated
            uses = assignments.find_assignments(db, gateway_ids=[assignment.gateway_id])
            others = [use for use in uses if use.patient_id != patient_id]
            _erase_undated(db, assignment, others)
            _erase_quarantined(db, assignment, others)
        confirmation.confirm(db, [assignment.id])
        shelf.erase(db, assignment.sensor_id, assignment.span)
        losses.erase(db, assignment.sensor_id, assignment.span)
        db.execute(delete(tables.raw_batches).where(raw.sensor_id == assignment.sensor_id, during))
        db.execute(
            insert(tables.erased_periods).values(
                sensor_id=assignment.sensor_id, start_us=start_us, end_us=end_us, erased_us=now_us()
            )
        )
    files = select(tables.imports.c.sensor_id).where(tables.imports.c.patient_id == patient_id)
    file_ids = set(db.scalars(files))
    for source, hour in shelf.taken_from(db, patient_id):  # what is left was corrected away
        if source not in file_ids:
            day = day_bounds_us(local_date(hour[0], zone), zone)
            pending.tell(db, pending.Mark(patient_id, pending.Stage.CLEAR, day, source, False))
    db.execute(delete(tables.raw_batches).where(raw.sensor_id.in_(files)))  # undone ones too
    db.execute(delete(tables.patients).where(tables.patients.c.id == patient_id))
    pending.mark(db, patient_id, pending.Stage.CLEAR)


def _erase_undated(db: Connection, use: Assignment, others: list[Assignment]) -> None:
    """Boots that the dated batches around them, or their arrival, put in this assignment alone."""
    until_us = _sent_until_us(use, others)
    former_us = max((one.end_us for one in others if one.end_us <= use.start_us), default=0)
    for boot in boots.find(db, use.gateway_id):
        own = [one for one in boot.batches if one.sensor_id == use.sensor_id]
        if boot.shift_us is not None or not own:
            continue
        after_us, latest_us = boots.bounds(db, boot).spooled
        earliest_us = after_us or latest_us - (boot.span[1] - boot.span[0]) - _LATE_US
        if former_us and earliest_us < former_us:
            continue
        if after_us < use.end_us and use.start_us < latest_us < until_us:
            db.execute(
                delete(tables.raw_batches).filter_by(
                    sensor_id=use.sensor_id, first_us=bindparam("first"), digest=bindparam("own")
                ),
                [{"first": one.first_us, "own": one.digest} for one in own],
            )


def _erase_quarantined(db: Connection, use: Assignment, others: list[Assignment]) -> None:
    """A message names no sensor, so it stays if anyone else had one of the gateway's just then."""
    column = tables.quarantine.c
    db.execute(
        delete(tables.quarantine).where(
            column.gateway_id == use.gateway_id,
            column.received_us.between(use.start_us, _sent_until_us(use, others)),
            *(~column.received_us.between(*other.span) for other in others),
        )
    )


def _sent_until_us(use: Assignment, others: list[Assignment]) -> int:
    """Until when what arrives with no time of its own is taken for this wearer's."""
    return min([use.end_us + _LATE_US, *(u.start_us for u in others if u.start_us >= use.end_us)])
