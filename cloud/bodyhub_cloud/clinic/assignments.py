"""Which patient wore each sensor, where and when."""

from collections.abc import Collection
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, delete, insert, select, update

from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import FOREVER_US, now_us, to_datetime
from bodyhub_cloud.core.errors import ConflictError, InvalidError, NotFoundError
from bodyhub_cloud.fleet.sensors import IMPORT_GATEWAY, ensure_sensor
from bodyhub_cloud.storage.sql.database import take_lock
from bodyhub_cloud.storage.sql.tables import (
    assignments,
    erased_periods,
    patients,
    sensor_days,
    sensors,
)
from bodyhub_cloud.storage.work import pending
from bodyhub_cloud.storage.work.pending import Stage
from bodyhub_shared.placements import Placement
from bodyhub_shared.topics import ID_RULE, is_id


class Assignment(NamedTuple):
    id: int
    sensor_id: int
    patient_id: str
    placement: Placement
    start_us: int
    end_us: int  # FOREVER_US while the patient has the sensor
    gateway_id: str
    sensor_name: str

    @property
    def span(self) -> spans.Span:
        return self.start_us, self.end_us

    @property
    def is_open(self) -> bool:
        """Whether the patient still has the sensor. One that stands for files is never held."""
        return self.end_us == FOREVER_US and self.gateway_id != IMPORT_GATEWAY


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
    pending.mark(db, patient_id, Stage.ANALYSE, (start_us, end_us))
    return get_assignment(db, assignment_id)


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
        pending.mark(db, old.patient_id, Stage.CLEAR, lost)
    for gained in spans.without(new, old.span):
        pending.mark(db, old.patient_id, Stage.ANALYSE, gained)
    return get_assignment(db, assignment_id)


def remove_assignment(db: Connection, assignment_id: int) -> None:
    """Undo an assignment made in error. Its raw data stays, for whoever really wore the sensor."""
    old = get_assignment(db, assignment_id)
    db.execute(delete(sensor_days).where(sensor_days.c.assignment_id == assignment_id))
    db.execute(delete(assignments).where(assignments.c.id == assignment_id))
    pending.mark(db, old.patient_id, Stage.CLEAR, old.span)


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
    # An erased patient's sensor discards its data until it has a new wearer.
    erased = erased_periods.c
    for row in db.execute(
        select(erased_periods).where(erased.sensor_id == sensor_id, erased.end_us > now_us())
    ).all():
        if spans.overlap((row.start_us, row.end_us), span):
            end_us = max(row.erased_us, span[0])
            db.execute(update(erased_periods).where(erased.id == row.id).values(end_us=end_us))


def _select(db: Connection, *conditions: ColumnElement[bool]) -> list[Assignment]:
    query = (
        select(assignments, sensors.c.gateway_id, sensors.c.name)
        .join(sensors)
        .where(*conditions)
        .order_by(assignments.c.start_us, assignments.c.id)
    )
    return [
        Assignment(row[0], row[1], row[2], Placement(row[3]), *row[4:]) for row in db.execute(query)
    ]
