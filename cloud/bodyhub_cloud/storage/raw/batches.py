"""Batches of samples, as they arrived."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, func, insert, select, text

from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import HOUR_US, now_us
from bodyhub_cloud.storage.sql.database import take_lock, upsert
from bodyhub_cloud.storage.sql.tables import arrivals, erased_periods, raw_batches
from bodyhub_shared.wire import MAX_SPAN_US, Batch, content_digest

_raw = raw_batches.c


class Incoming(NamedTuple):
    sensor_id: int
    batch: Batch
    payload: bytes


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
