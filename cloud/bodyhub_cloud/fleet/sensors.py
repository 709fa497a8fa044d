"""The sensors that gateways have named. Who wears them is the clinic's to know."""

from collections.abc import Collection

from sqlalchemy import Connection, select

from bodyhub_cloud.storage.sql.database import upsert
from bodyhub_cloud.storage.sql.tables import sensors

IMPORT_GATEWAY = "_import"  # holds a sensor for each imported file


def ensure_sensor(db: Connection, gateway_id: str, name: str) -> int:
    """The id of a gateway's sensor, which is registered if it is new."""
    query = select(sensors.c.id).where(sensors.c.gateway_id == gateway_id, sensors.c.name == name)
    if (sensor_id := db.scalar(query)) is None:
        row = {"gateway_id": gateway_id, "name": name}
        db.execute(upsert(db, sensors).on_conflict_do_nothing(), row)
        sensor_id = db.scalar(query)
    return int(sensor_id)


def sensors_of(db: Connection, gateway_ids: Collection[str]) -> dict[tuple[str, str], int]:
    """Sensor ids by gateway and name."""
    rows = db.execute(select(sensors).where(sensors.c.gateway_id.in_(gateway_ids)))
    return {(row.gateway_id, row.name): row.id for row in rows}
