"""Sorts a gateway's unplaced batches into its boots, which the batches themselves do not name.

Every boot's clock starts at zero, so their times overlap. The spool's numbers give their order.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, LargeBinary, func, or_, select

from bodyhub_cloud.core.clock import DAY_US, MINUTE_US
from bodyhub_cloud.core.spans import Span
from bodyhub_cloud.storage.sql.tables import placings, raw_batches, sensors
from bodyhub_shared.wire import BOOT_GAP, PEEK_BYTES, BatchKey, peek_is_heart_rate, peek_key

_JITTER_US = MINUTE_US  # how far out of time order the sensors of one boot reach the spool
_LONGEST_PAUSE_US = 7 * DAY_US
_raw = raw_batches.c


class Header(NamedTuple):
    key: BatchKey
    is_heart_rate: bool
    sensor_id: int
    first_us: int
    digest: bytes
    last_us: int
    received_us: int


@dataclass(frozen=True)
class Boot:
    key: BatchKey  # of its first batch
    batches: Sequence[Header]  # in the spool's order
    shift_us: int | None = None  # by how much it was moved; None while it is unplaced

    @property
    def id(self) -> str:
        return f"{self.key.spool_id.hex()}-{self.key.sequence}"

    @property
    def span(self) -> Span:
        return min(b.first_us for b in self.batches), max(b.last_us for b in self.batches) + 1

    @property
    def sensor_ids(self) -> set[int]:
        return {batch.sensor_id for batch in self.batches}

    @property
    def days(self) -> int:
        """The most days of a log that it can touch, in any zone."""
        start_us, end_us = self.span
        return (end_us - start_us) // DAY_US + 2


def unplaced_counts(db: Connection) -> dict[str, int]:
    """Batches by gateway."""
    own = select(_raw.sensor_id, func.count().label("count")).where(~_raw.placed)
    counts = own.group_by(_raw.sensor_id).subquery()
    query = select(sensors.c.gateway_id, counts.c["count"]).join_from(
        counts, sensors, sensors.c.id == counts.c.sensor_id
    )
    found: dict[str, int] = {}
    for gateway_id, count in db.execute(query.order_by(sensors.c.gateway_id)):
        found[gateway_id] = found.get(gateway_id, 0) + count
    return found


def gateways_with_placings(db: Connection) -> set[str]:
    return set(db.scalars(select(placings.c.gateway_id).distinct()))


def find(db: Connection, gateway_id: str) -> list[Boot]:
    """The boots that are unplaced, and those placed by hand whose samples are still kept."""
    own = _raw.sensor_id.in_(select(sensors.c.id).where(sensors.c.gateway_id == gateway_id))
    found = [Boot(part[0].key, part) for part in _split(_headers(db, own, ~_raw.placed))]
    for row in db.execute(select(placings).where(placings.c.gateway_id == gateway_id)).all():
        first, last = (BatchKey(row.spool_id, n) for n in (row.first_sequence, row.last_sequence))
        during = _headers(db, own, _raw.placed, _raw.first_us.between(row.start_us, row.end_us))
        if moved := [header for header in during if first <= header.key <= last]:
            found.append(Boot(first, moved, row.shift_us))
    return sorted(found, key=lambda boot: boot.key)


def neighbours(db: Connection, boot: Boot) -> tuple[int | None, int | None]:
    """When the dated batches that its spool took before and after a boot end and begin."""
    # Only a batch beside a pause can be one of the two, so few payloads are read.
    sensor_id, time_us = boot.batches[0].sensor_id, _raw.first_us
    steps = select(
        time_us,
        (time_us - func.lag(time_us).over(order_by=time_us)).label("since_us"),
        (func.lead(time_us).over(order_by=time_us) - time_us).label("until_us"),
    )
    step = steps.where(_raw.sensor_id == sensor_id).subquery().c
    pauses = (func.coalesce(us, DAY_US) > _JITTER_US for us in (step.since_us, step.until_us))
    beside = time_us.in_(select(step.first_us).where(or_(*pauses)))
    edges = _headers(db, _raw.sensor_id == sensor_id, _raw.placed, beside)
    own = [edge for edge in edges if edge.key.spool_id == boot.key.spool_id]
    return (
        max((edge.last_us for edge in own if edge.key < boot.key), default=None),
        min((edge.first_us for edge in own if edge.key > boot.batches[-1].key), default=None),
    )


def _headers(db: Connection, *conditions: ColumnElement[bool]) -> list[Header]:
    head = func.substr(_raw.payload, 1, PEEK_BYTES, type_=LargeBinary)
    query = select(head, _raw.sensor_id, _raw.first_us, _raw.digest, _raw.last_us, _raw.received_us)
    return sorted(
        Header(key, peek_is_heart_rate(start), *rest)
        for start, *rest in db.execute(query.where(*conditions))
        if (key := peek_key(start))
    )


def _split(headers: Sequence[Header]) -> Iterator[list[Header]]:
    boot: list[Header] = []
    reached_us: dict[tuple[int, bool], int] = {}
    for header in headers:
        stream = header.sensor_id, header.is_heart_rate
        if boot:
            pause_us = header.first_us - max(reached_us.values())
            skipped = header.key.sequence - boot[-1].key.sequence - 1
            if (
                header.key.spool_id != boot[-1].key.spool_id
                or skipped >= BOOT_GAP
                or header.first_us <= reached_us.get(stream, -1)
                or not -_JITTER_US <= pause_us <= (_JITTER_US if skipped else _LONGEST_PAUSE_US)
            ):
                yield boot
                boot, reached_us = [], {}
        boot.append(header)
        reached_us[stream] = header.first_us
    if boot:
        yield boot
