"""Batches of samples, as they arrived."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, delete, exists, func, insert, select, text, update

from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import DAY_US, FOREVER_US, HOUR_US, MINUTE_US, now_us
from bodyhub_cloud.storage.sql.database import take_lock, upsert
from bodyhub_cloud.storage.sql.tables import arrivals, assignments, erased_periods, raw_batches
from bodyhub_shared.samples import SECOND_US
from bodyhub_shared.wire import MAX_SPAN_US, Batch, content_digest

_raw = raw_batches.c
FILED = _raw.placed & _raw.withheld.is_(None)  # what an assignment can claim


class Incoming(NamedTuple):
    sensor_id: int
    batch: Batch
    payload: bytes

    @property
    def span(self) -> spans.Span:
        return self.batch.content.first_us, self.batch.content.last_us + 1


def store(db: Connection, incoming: Sequence[Incoming]) -> int:
    """Keep batches and note their spans for the dispatcher. Returns how many were new."""
    take_lock(db, "filing", shared=True)
    received_us, sensor_ids = now_us(), {item.sensor_id for item in incoming}
    erased, doubted_from_us = erased_spans(db, sensor_ids), _doubted_from(db, sensor_ids)
    rows = [
        {
            "sensor_id": item.sensor_id,
            "first_us": item.batch.content.first_us,
            "digest": content_digest(item.payload),
            "last_us": item.batch.content.last_us,
            "placed": item.batch.placed,
            "received_us": received_us,
            "payload": item.payload,
            "withheld": item.span[1] > doubted_from_us.get(item.sensor_id, FOREVER_US) or None,
        }
        for item in incoming
        if not item.batch.placed
        or not any(spans.overlap(item.span, span) for span in erased.get(item.sensor_id, ()))
    ]
    if not rows:
        return 0
    rows.sort(key=lambda row: (row["sensor_id"], row["first_us"]))  # so two writers never deadlock
    statement = upsert(db, raw_batches).on_conflict_do_nothing()
    stored = db.execute(
        statement.returning(
            _raw.sensor_id, _raw.first_us, _raw.last_us, _raw.placed, _raw.withheld
        ),
        rows,
    ).all()
    by_sensor = defaultdict(list)
    for sensor_id, first_us, last_us, placed, withheld in stored:
        if placed and not withheld:
            by_sensor[sensor_id].append((first_us, last_us + 1))
    _note_arrivals(db, by_sensor, unit_us=SECOND_US)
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
        "AND withheld IS NULL "
        f"AND first_us >= start_us - {MAX_SPAN_US} AND first_us < end_us "
        "ORDER BY n, first_us, digest"
    )
    for index, payload in db.execute(query):
        found[index].append(payload)
    return found


def stretches(db: Connection, sensor_id: int, span: spans.Span) -> Iterator[spans.Span]:
    """The parts of a span in which a sensor has data, found hour by hour."""
    query = (
        select(func.min(_raw.first_us), func.max(_raw.last_us) + 1)
        .where(_reaching(sensor_id, span), FILED)
        .group_by(_raw.first_us // HOUR_US)
    )
    for start_us, end_us in db.execute(query).all():
        if part := spans.overlap((start_us, end_us), span):
            yield part


def covered(db: Connection, sensor_id: int, span: spans.Span) -> list[spans.Span]:
    """Exactly where a sensor has data around a span, without reading any."""
    query = select(_raw.first_us, _raw.last_us + 1).where(_reaching(sensor_id, span), FILED)
    return spans.merge((start_us, end_us) for start_us, end_us in db.execute(query))


def count_shared(db: Connection, sensor_id: int, other_ids: Collection[int]) -> int:
    """How many of a sensor's batches one of the others has too."""
    other = raw_batches.alias().c
    same = (other.first_us == _raw.first_us) & (other.digest == _raw.digest)
    shared = exists().where(other.sensor_id.in_(other_ids), same)
    return db.scalar(select(func.count()).where(_raw.sensor_id == sensor_id, shared)) or 0


def release(db: Connection, sensor_id: int, before_us: int) -> None:
    """File the withheld batches that end before a time, as if they had arrived just now."""
    statement = (
        update(raw_batches)
        .where(_raw.sensor_id == sensor_id, _raw.withheld, _raw.last_us < before_us)
        .values(withheld=None, received_us=now_us())
        .returning(_raw.first_us, _raw.last_us + 1, _raw.placed)
    )
    found = [(start_us, end_us) for start_us, end_us, placed in db.execute(statement) if placed]
    _note_arrivals(db, {sensor_id: found}, unit_us=MINUTE_US)


def remove(db: Connection, sensor_id: int, span: spans.Span, payloads: Collection[bytes]) -> None:
    db.execute(delete(raw_batches).where(_reaching(sensor_id, span), _raw.payload.in_(payloads)))


def remove_all(db: Connection, sensor_id: int) -> None:
    for table in (raw_batches, arrivals):
        db.execute(delete(table).where(table.c.sensor_id == sensor_id))


def erased_spans(db: Connection, sensor_ids: Collection[int]) -> dict[int, list[spans.Span]]:
    """By sensor, when it was an erased patient's. After the erasure it is nobody's."""
    found = defaultdict(list)
    for row in db.execute(select(erased_periods).where(erased_periods.c.sensor_id.in_(sensor_ids))):
        found[row.sensor_id].append((row.start_us, min(row.end_us, row.erased_us)))
    return found


def redate_erasures(db: Connection, time_us: int) -> None:
    """Given the right time. One that a clock dated ahead would shut out the kit's next wearer."""
    ahead = update(erased_periods).where(erased_periods.c.erased_us > time_us + DAY_US)
    db.execute(ahead.values(erased_us=time_us))


def _doubted_from(db: Connection, sensor_ids: Collection[int]) -> dict[int, int]:
    use = assignments.c
    doubted = use.sensor_id.in_(sensor_ids) & use.unconfirmed_us.is_not(None)
    query = select(use.sensor_id, func.min(use.start_us)).where(doubted).group_by(use.sensor_id)
    return dict(db.execute(query).all())


def _reaching(sensor_id: int, span: spans.Span) -> ColumnElement[bool]:
    in_key = _raw.first_us.between(span[0] - MAX_SPAN_US, span[1] - 1)
    return (_raw.sensor_id == sensor_id) & in_key & (_raw.last_us >= span[0])


def _note_arrivals(db: Connection, by_sensor: Mapping[int, list[spans.Span]], unit_us: int) -> None:
    arrived = [
        {"sensor_id": sensor_id, "start_us": start_us, "end_us": end_us, "received_us": now_us()}
        for sensor_id, found in by_sensor.items()
        for start_us, end_us in spans.merge(spans.widen(span, unit_us=unit_us) for span in found)
    ]
    if arrived:
        db.execute(insert(arrivals), arrived)
