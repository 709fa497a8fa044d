"""A copy in SQL of the log's minutes, one blob per patient and UTC day.

A day's profile needs about three days of minutes, and is recomputed every few minutes. Reading them
from InfluxDB each time would cost more than all the analysis. Any row here may be deleted.
"""

from collections.abc import Collection, Mapping

from sqlalchemy import Connection, delete, select

from bodyhub_cloud.analysis.log_rows import MINUTE, Rows
from bodyhub_cloud.core.clock import DAY_US
from bodyhub_cloud.storage.sql import blobs
from bodyhub_cloud.storage.sql.database import overwrite
from bodyhub_cloud.storage.sql.tables import minute_cache

_KEPT_US = 4 * DAY_US
_column = minute_cache.c


def load(db: Connection, patient_id: str, days_us: Collection[int]) -> dict[int, Rows]:
    query = select(_column.day_us, _column.minutes).where(
        _column.patient_id == patient_id, _column.day_us.in_(days_us)
    )
    return {day_us: blobs.unpack(blob, MINUTE) for day_us, blob in db.execute(query)}


def save(db: Connection, by_patient: Mapping[str, Mapping[int, Rows]]) -> None:
    rows = [
        {"patient_id": patient_id, "day_us": day_us, "minutes": blobs.pack(minutes)}
        for patient_id, by_day in by_patient.items()
        for day_us, minutes in by_day.items()
    ]
    overwrite(db, minute_cache, rows, "minutes")


def forget(db: Connection, patient_id: str) -> None:
    db.execute(delete(minute_cache).where(_column.patient_id == patient_id))


def expire(db: Connection, now_us: int) -> None:
    db.execute(delete(minute_cache).where(_column.day_us < now_us - _KEPT_US))
