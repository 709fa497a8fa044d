"""How each import that is not on the trusted clock is moved in the log.

It is kept by source, so that an import which is undone and brought back finds its epochs again.
"""

from collections.abc import Mapping
from functools import lru_cache

import msgspec
from sqlalchemy import Connection, delete, select

from bodyhub_cloud.analysis.alignment.shifts import UNMOVED, Alignment
from bodyhub_cloud.storage.sql.database import overwrite
from bodyhub_cloud.storage.sql.tables import alignments

Compared = Mapping[int, int]  # by source, the first of its minutes that an alignment rests on


@lru_cache(maxsize=1024)
def decode(text: str | None) -> Alignment:
    return msgspec.json.decode(text, type=Alignment) if text else UNMOVED


def compared(db: Connection, patient_id: str, sensor_id: int) -> Compared:
    query = select(alignments.c.compared).filter_by(patient_id=patient_id, sensor_id=sensor_id)
    return msgspec.json.decode(db.scalar(query) or "{}", type=dict[int, int])


def parted(db: Connection, patient_id: str) -> list[tuple[int, int]]:
    """Each import that went back to its own clock, with an undone source that it differed from."""
    query = select(alignments).filter_by(patient_id=patient_id)
    return [
        (row.sensor_id, other)
        for row in db.execute(query).all()
        if decode(row.alignment) == UNMOVED
        for other in compared(db, patient_id, row.sensor_id)
    ]


def save(db: Connection, patient_id: str, sensor_id: int, new: Alignment, basis: Compared) -> None:
    key = {"patient_id": patient_id, "sensor_id": sensor_id}
    if new == UNMOVED and not basis:
        db.execute(delete(alignments).filter_by(**key))
    else:
        values = {"alignment": new, "compared": basis}
        texts = {name: msgspec.json.encode(value).decode() for name, value in values.items()}
        overwrite(db, alignments, [key | texts], *texts)
