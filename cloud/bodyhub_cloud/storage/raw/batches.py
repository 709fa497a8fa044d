"""The raw store: batches as they arrived, and the quarantine for those that could not be read."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, delete, func, insert, select, text

from bodyhub_cloud.clinic import assignments
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import HOUR_US, now_us
from bodyhub_cloud.storage.sql.database import take_lock, upsert
from bodyhub_cloud.storage.sql.tables import arrivals, erased_periods, quarantine, raw_batches
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import Run
from bodyhub_shared.wire import (
    MAX_BATCH_BYTES,
    MAX_SPAN_US,
    SPOOL_ID_BYTES,
    Batch,
    BatchKey,
    content_digest,
    encode_batch,
)

MAX_QUARANTINED_PER_GATEWAY = 1000
_NO_SPOOL = BatchKey(bytes(SPOOL_ID_BYTES), 0)
_raw = raw_batches.c


class Incoming(NamedTuple):
    sensor_id: int
    batch: Batch
    payload: bytes


class Rejected(NamedTuple):
    gateway_id: str
    payload: bytes
    reason: str


def store(db: Connection, incoming: Sequence[Incoming]) -> int:
    """Keep batches and note their spans for the dispatcher. Returns how many were new."""
    take_lock(db, "erasure", shared=True)
    received_us = now_us()
    rows = [
        {
            "sensor_id": item.sensor_id,
            "first_us": item.batch.content.first_us,
            "digest": content_digest(item.payload),
            "last_us": item.batch.content.last_us,
            "placed": item.batch.placed,
            "received_us": received_us,
            "payload": item.payload,
        }
        for item in _not_erased(db, incoming)
    ]
    if not rows:
        return 0
    rows.sort(key=lambda row: (row["sensor_id"], row["first_us"]))  # so two writers never deadlock
    statement = upsert(db, raw_batches).on_conflict_do_nothing()
    stored = db.execute(
        statement.returning(_raw.sensor_id, _raw.first_us, _raw.last_us, _raw.placed), rows
    ).all()
    by_sensor = defaultdict(list)
    for sensor_id, first_us, last_us, placed in stored:
        if placed:
            by_sensor[sensor_id].append(spans.widen((first_us, last_us + 1), unit_us=1_000_000))
    arrived = [
        {"sensor_id": sensor_id, "start_us": start_us, "end_us": end_us, "received_us": received_us}
        for sensor_id, found in by_sensor.items()
        for start_us, end_us in spans.merge(found)
    ]
    if arrived:
        db.execute(insert(arrivals), arrived)
    return len(stored)


def store_imported(
    db: Connection, patient_id: str, placement: Placement, runs: Iterable[Run]
) -> int:
    """Keep runs from a file as if a sensor of the patient had sent them. Returns how many were new.

    Importing a run again changes nothing. Pass a few hundred at a time, each lot in a transaction
    of its own.
    """
    name = f"{patient_id}-{placement}"
    sensor_id = assignments.ensure_sensor(db, assignments.IMPORT_GATEWAY, name)
    if not assignments.find_assignments(db, sensor_ids=[sensor_id]):
        assignments.assign(db, patient_id, assignments.IMPORT_GATEWAY, name, placement, 0)
    batches = (Batch(_NO_SPOOL, "file", run) for run in runs)
    return store(db, [Incoming(sensor_id, batch, encode_batch(batch)) for batch in batches])


def load(db: Connection, requests: Sequence[tuple[int, spans.Span]]) -> list[list[bytes]]:
    """For each sensor and span, the batches with a known time that reach into it, in key order."""
    found: list[list[bytes]] = [[] for _ in requests]
    if not requests:
        return found
    wanted = ",".join(
        f"({index},{sensor_id:d},{start_us:d},{end_us:d})"
        for index, (sensor_id, (start_us, end_us)) in enumerate(requests)
    )
    query = text(
        f"WITH wanted (n, sensor_id, start_us, end_us) AS (VALUES {wanted}) "
        "SELECT n, payload FROM wanted JOIN raw_batches AS raw "
        "ON raw.sensor_id = wanted.sensor_id AND last_us >= start_us AND placed "
        f"AND first_us >= start_us - {MAX_SPAN_US} AND first_us < end_us "
        "ORDER BY n, first_us, digest"
    )
    for index, payload in db.execute(query):
        found[index].append(payload)
    return found


def stretches(db: Connection, sensor_id: int, span: spans.Span) -> Iterator[spans.Span]:
    """The parts of a span in which a sensor has data, found hour by hour."""
    query = (
        select(func.min(_raw.first_us), func.max(_raw.first_us) + MAX_SPAN_US + 1)
        .where(
            _raw.sensor_id == sensor_id,
            _raw.first_us >= span[0] - MAX_SPAN_US,
            _raw.first_us < span[1],
        )
        .group_by(_raw.first_us // HOUR_US)
    )
    for start_us, end_us in db.execute(query).all():
        if part := spans.overlap((start_us, end_us), span):
            yield part


def put_in_quarantine(db: Connection, rejected: Sequence[Rejected]) -> None:
    """Keep each gateway's latest unreadable messages, once each, cut to the size limit."""
    if not rejected:
        return
    rows = [
        {
            "gateway_id": item.gateway_id,
            "digest": hashlib.blake2b(item.payload[:MAX_BATCH_BYTES], digest_size=16).digest(),
            "reason": item.reason,
            "size_bytes": len(item.payload),
            "received_us": now_us(),
            "payload": item.payload[:MAX_BATCH_BYTES],
        }
        for item in rejected
    ]
    take_lock(db, "quarantine")
    db.execute(upsert(db, quarantine).on_conflict_do_nothing(), rows)
    for gateway_id in {item.gateway_id for item in rejected}:
        own = quarantine.c.gateway_id == gateway_id
        newest_first = select(quarantine.c.id).where(own).order_by(quarantine.c.id.desc())
        first_surplus = newest_first.offset(MAX_QUARANTINED_PER_GATEWAY).limit(1).scalar_subquery()
        db.execute(delete(quarantine).where(own, quarantine.c.id <= first_surplus))


def _not_erased(db: Connection, incoming: Sequence[Incoming]) -> Iterator[Incoming]:
    erased = defaultdict(list)
    sensor_ids = {item.sensor_id for item in incoming}
    for row in db.execute(select(erased_periods).where(erased_periods.c.sensor_id.in_(sensor_ids))):
        erased[row.sensor_id].append((row.start_us, row.end_us))
    for item in incoming:
        periods = erased.get(item.sensor_id)
        span = (item.batch.content.first_us, item.batch.content.last_us + 1)
        # A batch with no known time could be the erased patient's, and is of use to nobody else.
        if not periods or (item.batch.placed and not any(spans.overlap(span, p) for p in periods)):
            yield item
