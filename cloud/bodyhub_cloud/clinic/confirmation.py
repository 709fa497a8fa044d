"""After a restore, an assignment that was open may have ended since, and the kit passed on.

So whatever its sensor sends from then on is kept but withheld, until a person confirms the
assignment, ends it or undoes it.
"""

from collections.abc import Collection
from datetime import date

from sqlalchemy import Connection, func, select, update

from bodyhub_cloud.core.clock import FOREVER_US, now_us
from bodyhub_cloud.core.formats import plural
from bodyhub_cloud.core.local_days import local_date
from bodyhub_cloud.fleet.sensors import IMPORT_GATEWAY
from bodyhub_cloud.storage.raw import batches
from bodyhub_cloud.storage.sql.database import take_lock
from bodyhub_cloud.storage.sql.tables import (
    assignments,
    ingest_minutes,
    patient_summaries,
    patients,
    sensors,
)

_column = assignments.c


def doubt(db: Connection, open_at_us: int) -> int:
    """Withhold new data of the assignments that had not ended by then. Returns their number."""
    take_lock(db, "filing")
    from_kits = select(sensors.c.id).where(sensors.c.gateway_id != IMPORT_GATEWAY)
    statement = update(assignments).where(
        _column.end_us > open_at_us, _column.sensor_id.in_(from_kits)
    )
    return db.execute(statement.values(unconfirmed_us=now_us())).rowcount


def last_sign_of_life_us(db: Connection) -> int:
    """About when a database that was rewound stopped."""
    return db.scalar(select(func.max(ingest_minutes.c.minute_us))) or 0


def confirm(db: Connection, assignment_ids: Collection[int]) -> None:
    """File what was withheld, by the assignments as they stand when this transaction ends."""
    doubted = _column.unconfirmed_us.is_not(None)
    chosen = _column.id.in_(assignment_ids) & doubted
    if not (sensor_ids := set(db.scalars(select(_column.sensor_id).where(chosen)))):
        return
    take_lock(db, "filing")
    db.execute(update(assignments).where(chosen).values(unconfirmed_us=None))
    for sensor_id in sensor_ids:
        starts_us = db.scalars(
            select(_column.start_us).where(doubted, _column.sensor_id == sensor_id)
        )
        batches.release(db, sensor_id, min(starts_us, default=FOREVER_US))


def count(db: Connection) -> int:
    return db.scalar(select(func.count(_column.unconfirmed_us))) or 0


def withheld_from(db: Connection, patient_ids: Collection[str] | None = None) -> dict[str, date]:
    """For each patient who awaits confirmation, the local date from which their log may lack it."""
    query = (
        select(
            patients.c.id,
            patients.c.time_zone,
            patient_summaries.c.last_data_us,
            func.min(_column.start_us),
            func.min(_column.unconfirmed_us),
        )
        .select_from(assignments.join(patients).join(patient_summaries))
        .where(_column.unconfirmed_us.is_not(None))
        .group_by(patients.c.id, patients.c.time_zone, patient_summaries.c.last_data_us)
    )
    if patient_ids is not None:
        query = query.where(patients.c.id.in_(patient_ids))
    return {
        patient_id: local_date(max(start_us, min(last_data_us or 0, restored_us)), zone)
        for patient_id, zone, last_data_us, start_us, restored_us in db.execute(query)
    }


def notice(unconfirmed: int) -> str:
    return (
        f"Since the restore, {plural(unconfirmed, 'assignment')} must be confirmed. Until then, "
        "new data is kept but filed under nobody. Confirm each on the patient's Kit tab, or run "
        "`bodyhub patient confirm`."
    )
