"""Everything that SQL holds about one patient, for their export."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from sqlalchemy import Connection, MetaData, select, tuple_

from bodyhub_cloud.clinic.assignments import Assignment
from bodyhub_cloud.clinic.care import completeness
from bodyhub_cloud.core.clock import FOREVER_US
from bodyhub_cloud.storage.raw.batches import FILED
from bodyhub_cloud.storage.sql import tables
from bodyhub_cloud.storage.sql.database import Database
from bodyhub_shared.samples import HeartRates, Run
from bodyhub_shared.wire import MAX_SPAN_US, decode_batch, encode_batch

# A queue, copies, and what is on the shelf because it is not this patient's, or is outranked.
_WORKING_TABLES = (
    *("pending_spans", "patient_summaries", "minute_cache", "shelved_rows", "unnamed_sources"),
    *("retractions", "kept_spans", "shelved_doubts"),
)
_BATCHES_PER_QUERY = 500


def records(db: Connection, patient_id: str) -> dict[str, list[dict[str, Any]]]:
    """The patient's rows, by table. The database is asked for its tables, so none is forgotten."""
    found = MetaData()
    found.reflect(db)
    own = {"patients": found.tables["patients"].c.id == patient_id}
    for name, table in sorted(found.tables.items()):
        if "patient_id" in table.c and name not in _WORKING_TABLES:
            own[name] = table.c.patient_id == patient_id
    columns = {name: table.c for name, table in found.tables.items()}
    uses = select(columns["assignments"].id).where(own["assignments"])
    own["sensor_days"] = columns["sensor_days"].assignment_id.in_(uses)
    own["sensors"] = columns["sensors"].id.in_(
        uses.with_only_columns(columns["assignments"].sensor_id)
    )
    own["teams"] = columns["teams"].id.in_(
        select(columns["team_patients"].team_id).where(own["team_patients"])
    )
    own["calibrations"] = columns["calibrations"].name.in_(
        select(columns["patients"].calibration).where(own["patients"])
    )
    rows = {name: _rows(db, found, name, condition) for name, condition in own.items()}
    rows["sensor_losses"] = [
        {"sensor_id": use.sensor_id, "start_us": span[0], "end_us": span[1], "cause": cause}
        for use, span, cause in completeness.lost(db, patient_id, (0, FOREVER_US))
    ]
    return rows


def batches(database: Database, assignment: Assignment) -> Iterator[bytes]:
    """An assignment's raw batches in time order. One that crosses its edge is cut there.

    No transaction stays open between them, since a download can be slow.
    """
    raw = tables.raw_batches.c
    key = (raw.first_us, raw.digest)
    start_us, end_us = assignment.span
    query = (
        select(*key, raw.last_us, raw.payload)
        .where(raw.sensor_id == assignment.sensor_id, FILED, raw.last_us >= start_us)
        .where(raw.first_us < end_us)
        .order_by(*key)
        .limit(_BATCHES_PER_QUERY)
    )
    after: tuple[int, bytes] = (start_us - MAX_SPAN_US - 1, b"")
    while True:
        with database.read() as db:
            rows = db.execute(query.where(tuple_(*key) > after)).all()
        if not rows:
            return
        for row in rows:
            if start_us <= row.first_us and row.last_us < end_us:
                yield row.payload
            else:
                yield from _cut(row.payload, start_us, end_us)
        after = (rows[-1].first_us, rows[-1].digest)


def _rows(db: Connection, found: MetaData, name: str, condition: Any) -> list[dict[str, Any]]:
    table = found.tables[name]
    # A sensor's minute values are working figures, which its raw data gives again.
    columns = [column for column in table.c if (name, column.name) != ("sensor_days", "minutes")]
    query = select(*columns).where(condition).order_by(*table.primary_key)
    return [{str(key): value for key, value in row.items()} for row in db.execute(query).mappings()]


def _cut(payload: bytes, start_us: int, end_us: int) -> Iterator[bytes]:
    """The samples on the other side of the edge are another wearer's."""
    batch = decode_batch(payload)
    whole, time_us = batch.content, batch.content.time_us
    inside = slice(*time_us.searchsorted((start_us, end_us)))
    if not len(kept_us := time_us[inside]):
        return
    part: Run | HeartRates
    if isinstance(whole, HeartRates):
        part = HeartRates(kept_us, whole.bpm[inside])
    else:
        gyro = None if whole.gyro_counts is None else whole.gyro_counts[inside]
        part = Run(int(kept_us[0]), int(kept_us[-1]), whole.acc_mg[inside], gyro, whole.range_g)
    yield encode_batch(replace(batch, content=part))
