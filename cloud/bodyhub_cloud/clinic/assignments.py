"""Which patient wore each sensor, where and when."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, delete, exists, insert, select, update

from bodyhub_cloud.analysis.alignment.shifts import UNMOVED, Alignment
from bodyhub_cloud.clinic import confirmation
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import DAY_US, FOREVER_US, now_us, to_datetime
from bodyhub_cloud.core.errors import ConflictError, InvalidError, NotFoundError
from bodyhub_cloud.fleet.sensors import IMPORT_GATEWAY, ensure_sensor
from bodyhub_cloud.storage.sql.alignments import decode
from bodyhub_cloud.storage.sql.database import take_lock
from bodyhub_cloud.storage.sql.sensor_days import discard, shelve, unshelve
from bodyhub_cloud.storage.sql.tables import alignments as moves
from bodyhub_cloud.storage.sql.tables import (
    assignments,
    patients,
    raw_batches,
    sensor_days,
    sensors,
)
from bodyhub_cloud.storage.work import pending
from bodyhub_cloud.storage.work.pending import Stage
from bodyhub_shared.placements import Placement
from bodyhub_shared.topics import ID_RULE, is_id

_SAME_SOURCE = (moves.c.patient_id == assignments.c.patient_id) & (
    moves.c.sensor_id == assignments.c.sensor_id
)


class Assignment(NamedTuple):
    id: int
    sensor_id: int
    patient_id: str
    placement: Placement
    start_us: int
    end_us: int  # FOREVER_US while the patient has the sensor
    unconfirmed_us: int | None  # since a restore; see confirmation.py
    gateway_id: str
    sensor_name: str
    alignment: Alignment = UNMOVED  # only a file is ever moved

    @property
    def span(self) -> spans.Span:
        return self.start_us, self.end_us

    @property
    def logged(self) -> spans.Span:
        """Where its epochs lie, which differs from `span` if its clock was found to be off."""
        return self.alignment.span_in_log(self.span)

    @property
    def is_file(self) -> bool:
        return self.gateway_id == IMPORT_GATEWAY

    @property
    def is_open(self) -> bool:
        """Whether the patient still has the sensor. One that stands for files is never held."""
        return self.end_us == FOREVER_US and not self.is_file

    def is_held(self, time_us: int) -> bool:
        return self.start_us <= time_us < self.end_us and not self.is_file


def find_assignments(
    db: Connection,
    *,
    patient_ids: Collection[str] | None = None,
    sensor_ids: Collection[int] | None = None,
    gateway_ids: Collection[str] | None = None,
) -> list[Assignment]:
    """The assignments, past and present, that match every given filter, oldest first."""
    filters = (
        (assignments.c.patient_id, patient_ids),
        (assignments.c.sensor_id, sensor_ids),
        (sensors.c.gateway_id, gateway_ids),
    )
    return _select(db, *(column.in_(values) for column, values in filters if values is not None))


def by_precedence(uses: Iterable[Assignment]) -> list[Assignment]:
    """One patient's, in the order in which they hold where they were worn at one placement.

    Kits come first, and of those the one given out last, since the other may be with someone else
    by now. Then files as they were imported, but a full download before an interim one.
    """
    uses = sorted(uses, key=lambda use: (use.sensor_id, use.id))  # an undo keeps a file's source
    first_id = {use.start_us: use.sensor_id for use in reversed(uses) if use.is_file}
    return sorted(
        uses,
        key=lambda use: (
            (1, first_id[use.start_us], -use.end_us) if use.is_file else (0, -use.start_us, -use.id)
        ),
    )


def get_assignment(db: Connection, assignment_id: int) -> Assignment:
    if 0 <= assignment_id < 2**31 and (found := _select(db, assignments.c.id == assignment_id)):
        return found[0]
    raise NotFoundError("There is no such assignment", "List the patient's assignments.")


def assign(
    db: Connection,
    patient_id: str,
    gateway_id: str,
    sensor_name: str,
    placement: Placement,
    start_us: int,
    end_us: int = FOREVER_US,
) -> Assignment:
    """Give a sensor to a patient for a period. Data already kept for that period is analysed."""
    if gateway_id != IMPORT_GATEWAY and not (is_id(gateway_id) and is_id(sensor_name)):
        raise InvalidError("The gateway's or the sensor's id is not valid", f"Use {ID_RULE}.")
    take_lock(db, "assignments")
    if not db.scalar(select(patients.c.id).where(patients.c.id == patient_id)):
        raise NotFoundError("There is no such patient", "Check the patient's id.")
    sensor_id = ensure_sensor(db, gateway_id, sensor_name)
    _claim(db, sensor_id, (start_us, end_us))
    row = {"sensor_id": sensor_id, "patient_id": patient_id, "placement": placement}
    statement = insert(assignments).values(**row, start_us=start_us, end_us=end_us)
    assignment_id = db.execute(statement.returning(assignments.c.id)).scalar_one()
    new = get_assignment(db, assignment_id)
    unshelve(db, new.id, sensor_id, new.span)
    _judge_anew(db, new)
    pending.mark(db, patient_id, Stage.ANALYSE, new.logged, sensor_id)
    return new


def set_period(db: Connection, assignment_id: int, start_us: int, end_us: int) -> Assignment:
    """End an assignment, or correct its dates. The patient's log follows."""
    take_lock(db, "assignments")
    old = get_assignment(db, assignment_id)
    new = (start_us, end_us)
    _claim(db, old.sensor_id, new, but=assignment_id)
    db.execute(
        update(assignments)
        .where(assignments.c.id == assignment_id)
        .values(start_us=start_us, end_us=end_us)
    )
    for lost in spans.without(old.span, new):
        pending.mark(db, old.patient_id, Stage.CLEAR, lost, old.sensor_id)
    for gained in spans.without(new, old.span):
        pending.mark(db, old.patient_id, Stage.ANALYSE, gained, old.sensor_id)
    for rival in find_assignments(db, patient_ids=[old.patient_id]):
        passed = min(start_us, old.start_us) <= rival.start_us <= max(start_us, old.start_us)
        shared = None if rival.is_file or rival.id == old.id else spans.overlap(rival.span, new)
        if shared and passed and start_us != old.start_us:  # the two change precedence
            pending.mark(db, old.patient_id, Stage.ANALYSE, shared, old.sensor_id)
    if end_us < old.end_us and end_us <= now_us():
        confirmation.confirm(db, [assignment_id])
    return get_assignment(db, assignment_id)


def give_back(db: Connection, use: Assignment, end_us: int | None) -> None:
    """End an assignment at a time or, with None, now."""
    if end_us is None and use.unconfirmed_us and use.start_us <= now_us():
        raise ConflictError(
            "The kit may have changed hands before the restore, so its later data may be another's",
            "Say when the patient last wore it, or first confirm that they still have it.",
        )
    end_us = now_us() if end_us is None else end_us
    if use.start_us > now_us() and end_us <= use.start_us:
        remove_assignment(db, use.id)  # it was only booked
    else:
        set_period(db, use.id, use.start_us, end_us)


def set_placement(db: Connection, assignment_id: int, placement: Placement) -> Assignment:
    """Correct where a sensor was worn. Epochs whose samples have expired stay as they are."""
    old = get_assignment(db, assignment_id)
    if placement != old.placement:
        own = assignments.c.id == assignment_id
        db.execute(update(assignments).where(own).values(placement=placement))
        _judge_anew(db, old)
        pending.mark(db, old.patient_id, Stage.ANALYSE, old.logged, old.sensor_id, anew=True)
    return old._replace(placement=placement)


def remove_assignment(db: Connection, assignment_id: int) -> None:
    """Undo an assignment made in error. Its samples and epochs wait for whoever wore the sensor."""
    take_lock(db, "assignments")
    old = get_assignment(db, assignment_id)
    confirmation.confirm(db, [assignment_id])
    shelve(db, assignment_id)
    db.execute(delete(assignments).where(assignments.c.id == assignment_id))
    pending.mark(db, old.patient_id, Stage.CLEAR, old.logged, old.sensor_id)


def _judge_anew(db: Connection, use: Assignment) -> None:
    """Drop the wear periods, but for the misplacements of days that have lost their samples."""
    day, raw = sensor_days.c, raw_batches.c
    kept = exists().where(
        raw.sensor_id == use.sensor_id,
        raw.first_us.between(day.day_us, day.day_us + DAY_US - 1),
    )
    discard(db, day.assignment_id == use.id, lost=~kept)


def _claim(db: Connection, sensor_id: int, span: spans.Span, *, but: int | None = None) -> None:
    if not 0 <= span[0] < span[1] <= FOREVER_US:
        raise InvalidError(
            "The period must end after it starts, between 1970 and 2200", "Check its dates."
        )
    for other in find_assignments(db, sensor_ids=[sensor_id]):
        if other.id != but and (shared := spans.overlap(other.span, span)):
            raise ConflictError(
                f"The sensor {other.sensor_name} is already assigned at "
                f"{to_datetime(shared[0]):%Y-%m-%d %H:%M} UTC",
                "Return the kit first, or choose a later start.",
            )


def _select(db: Connection, *conditions: ColumnElement[bool]) -> list[Assignment]:
    query = (
        select(assignments, sensors.c.gateway_id, sensors.c.name, moves.c.alignment)
        .join_from(assignments, sensors)
        .outerjoin(moves, _SAME_SOURCE)
        .where(*conditions)
        .order_by(assignments.c.start_us, assignments.c.id)
    )
    return [
        Assignment(row[0], row[1], row[2], Placement(row[3]), *row[4:-1])._replace(
            alignment=decode(row[-1])
        )
        for row in db.execute(query)
    ]
