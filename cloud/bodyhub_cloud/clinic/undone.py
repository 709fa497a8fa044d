"""Assignments that were undone, kept so that nobody has to remember them."""

from typing import NamedTuple

from sqlalchemy import Connection, delete, exists, insert, select

from bodyhub_cloud.clinic import assignments
from bodyhub_cloud.clinic.assignments import Assignment
from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.core.errors import NotFoundError
from bodyhub_cloud.fleet.sensors import IMPORT_GATEWAY
from bodyhub_cloud.storage.sql import tables
from bodyhub_cloud.storage.sql.database import take_lock
from bodyhub_cloud.storage.sql.tables import sensors, undone_assignments
from bodyhub_shared.placements import Placement

_column = undone_assignments.c
_KEPT = ("sensor_id", "patient_id", "placement", "start_us", "end_us")


class Undone(NamedTuple):
    id: int  # not the assignment's, which a restore may give out again
    sensor_id: int
    patient_id: str
    placement: Placement
    start_us: int
    end_us: int
    undone_us: int
    gateway_id: str
    sensor_name: str


def undo(db: Connection, use: Assignment) -> None:
    assignments.remove_assignment(db, use.id)
    row = {name: getattr(use, name) for name in _KEPT}
    db.execute(delete(undone_assignments).filter_by(**row))
    db.execute(insert(undone_assignments).values(**row, undone_us=now_us()))


def find(db: Connection, patient_id: str) -> list[Undone]:
    """Of kits, the latest undone first, but for those that the patient has been given again."""
    use = tables.assignments.c
    given_again = exists().where(
        use.patient_id == patient_id,
        use.sensor_id == _column.sensor_id,
        use.start_us <= _column.start_us,
        use.end_us >= _column.end_us,
    )
    query = (
        select(undone_assignments, sensors.c.gateway_id, sensors.c.name)
        .join(sensors)
        .where(_column.patient_id == patient_id, ~given_again)
        .where(sensors.c.gateway_id != IMPORT_GATEWAY)
        .order_by(_column.id.desc())
    )
    return [Undone(*row)._replace(placement=Placement(row.placement)) for row in db.execute(query)]


def take_parts(db: Connection, source: int) -> list[tuple[Placement, int, int]]:
    """Strike off where and when an import was worn, to assign it again in this transaction."""
    statement = delete(undone_assignments).filter_by(sensor_id=source)
    rows = db.execute(statement.returning(_column.start_us, _column.end_us, _column.placement))
    return [
        (Placement(placement), start_us, end_us) for start_us, end_us, placement in sorted(rows)
    ]


def take(db: Connection, patient_id: str, undone_id: int) -> Undone:
    """Strike one off the list, to assign it again in this transaction."""
    take_lock(db, "assignments")
    for entry in find(db, patient_id):
        if entry.id == undone_id:
            db.execute(delete(undone_assignments).where(_column.id == undone_id))
            return entry
    raise NotFoundError("The patient has no such undone assignment", "List those that were undone.")
