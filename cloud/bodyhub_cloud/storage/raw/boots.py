"""Sorts a gateway's unplaced batches into its boots, which the batches themselves do not name.

Every boot's clock starts at zero, so their times overlap. The spool's numbers give their order.
What a sensor's memory held with no known time is a boot too, but was recorded before its numbers
were given out, and shares their range with other batches.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import msgspec
from sqlalchemy import ColumnElement, Connection, LargeBinary, func, or_, select

from bodyhub_cloud.core.clock import DAY_US, FOREVER_US, MINUTE_US
from bodyhub_cloud.core.spans import Span
from bodyhub_cloud.storage.sql.tables import gateway_status, placings, raw_batches, sensors
from bodyhub_shared.messages import Health
from bodyhub_shared.wire import BOOT_GAP, PEEK_BYTES, BatchKey, peek_is_heart_rate, peek_key

TOLERANCE_US = 5 * MINUTE_US  # by how much two clocks, or a clock and a person, may differ
_JITTER_US = MINUTE_US  # how far out of time order the sensors of one boot reach the spool
_LONGEST_PAUSE_US = 7 * DAY_US
_SEAMLESS_US = 200_000  # over two samples at the slowest rate
_SURVEY_STEP_US = 2 * MINUTE_US
_HEAD_START_BATCHES = 500  # how many a fetch may spool before the stream beside it shows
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
    placing_keys: tuple[int, ...] = ()  # the first number of each of its rows in `placings`
    logging_ids: frozenset[int] = frozenset()  # the gateway's sensors that report a memory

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


class Bounds(NamedTuple):
    """What the order of a spool says of when a boot ran."""

    after_us: int | None
    before_us: int | None
    spooled: Span  # when the gateway took it in, as near as can be told
    logs: bool  # its sensor has a memory, so the order says less
    may_be_memory: bool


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
    own, logging_ids = _of_gateway(gateway_id), _logging_ids(db, gateway_id)
    parts = _split(_headers(db, own, ~_raw.placed), logging_ids)
    found = [Boot(part[0].key, part, logging_ids=logging_ids) for part in parts]
    placed = defaultdict(list)
    query = select(placings).filter_by(gateway_id=gateway_id).order_by(placings.c.first_sequence)
    for row in db.execute(query):
        numbers = range(row.first_sequence, row.last_sequence + 1)
        placed[row.spool_id, row.start_us, row.end_us, row.shift_us].append(numbers)
    for (spool_id, start_us, end_us, shift_us), runs in placed.items():
        numbered = {BatchKey(spool_id, number) for run in runs for number in run}
        during = _headers(db, own, _raw.placed, _raw.first_us.between(start_us, end_us))
        if moved := [header for header in during if header.key in numbered]:
            keys = tuple(run.start for run in runs)
            found.append(Boot(BatchKey(spool_id, keys[0]), moved, shift_us, keys, logging_ids))
    return sorted(found, key=lambda boot: boot.key)


def number_runs(db: Connection, gateway_id: str, boot: Boot, span: Span) -> list[tuple[int, int]]:
    """A boot's first and last numbers, cut around what could be taken for its own in a span."""
    during = _headers(db, _of_gateway(gateway_id), _raw.placed, _raw.first_us.between(*span))
    others = {one.key for other in find(db, gateway_id) for one in other.batches}
    own = {boot.key, *(one.key for one in boot.batches)}
    keys = sorted(own | others | {one.key for one in during})
    runs = [list(run) for is_own, run in groupby(keys, own.__contains__) if is_own]
    return [(run[0].sequence, run[-1].sequence) for run in runs]


def bounds(db: Connection, boot: Boot) -> Bounds:
    """A boot lies between the dated batches that were streamed before and after it.

    Fetched batches are older than their numbers say, and nothing marks them. So for a sensor that
    logs, only a batch that is known to have been streamed sets an end.
    """
    dated, last_key = _survey(db, boot), boot.batches[-1].key
    after_us = max((one.last_us for one in dated if one.key < boot.key), default=None)
    received_us = min(one.received_us for one in boot.batches)
    later = [one for one in dated if one.key > boot.key]
    streamed = _streamed(later, last_key)
    fresh = [one for one in later if one.first_us > (after_us or 0) - TOLERANCE_US]
    if not (streamed or len(fresh) < len(later) or boot.sensor_ids & boot.logging_ids):
        before_us = min((one.first_us for one in later), default=None)
        spooled = after_us or 0, min(before_us or received_us, received_us)
        return Bounds(after_us, before_us, spooled, logs=False, may_be_memory=False)
    before_us = until_us = min([received_us, *(one.first_us for one in streamed)])
    if fresh and not (
        streamed and streamed[0].key.sequence - fresh[0].key.sequence < _HEAD_START_BATCHES
    ):
        until_us = min(until_us, fresh[0].first_us)
    is_interleaved = bool(later) and later[0].key < last_key
    since_us = until_us if is_interleaved else min(after_us or until_us, until_us)
    # A memory holds the motion of one sensor, and nothing else.
    is_lone = len(boot.sensor_ids) == 1 and not any(one.is_heart_rate for one in boot.batches)
    return Bounds(None if is_lone else after_us, before_us, (since_us, until_us), True, is_lone)


def _streamed(later: Sequence[Header], last_key: BatchKey) -> list[Header]:
    """Those that were spooled amid a boot, or ahead of older ones. A fetch goes oldest first."""
    found, oldest_us = [], FOREVER_US
    for one in reversed(later):
        if one.key < last_key or one.first_us > oldest_us + TOLERANCE_US:
            found.append(one)
        oldest_us = min(oldest_us, one.first_us)
    return found[::-1]


def _survey(db: Connection, boot: Boot) -> list[Header]:
    """A sensor that logs has an order of its own. All that only stream share the gateway's."""
    sensor_ids = {boot.batches[0].sensor_id}
    if not sensor_ids & boot.logging_ids:
        gateway = select(sensors.c.gateway_id).where(sensors.c.id.in_(sensor_ids))
        beside = select(sensors.c.id).where(sensors.c.gateway_id.in_(gateway))
        sensor_ids = set(db.scalars(beside)) - boot.logging_ids
    return sorted(one for sensor_id in sensor_ids for one in _few_dated(db, boot, sensor_id))


def _few_dated(db: Connection, boot: Boot, sensor_id: int) -> list[Header]:
    """Of a sensor's batches in a boot's spool: those by a pause, and one a step."""
    time_us = _raw.first_us
    steps = select(
        time_us,
        (time_us - func.lag(time_us).over(order_by=time_us)).label("since_us"),
        (func.lead(time_us).over(order_by=time_us) - time_us).label("until_us"),
    )
    step = steps.where(_raw.sensor_id == sensor_id).subquery().c
    pauses = (func.coalesce(us, DAY_US) > _JITTER_US for us in (step.since_us, step.until_us))
    chosen = or_(*pauses, step.first_us % _SURVEY_STEP_US < step.since_us)
    wanted = time_us.in_(select(step.first_us).where(chosen))
    own = {one.key for one in boot.batches}
    return [
        one
        for one in _headers(db, _raw.sensor_id == sensor_id, _raw.placed, wanted)
        if one.key.spool_id == boot.key.spool_id and one.key not in own
    ]


def _of_gateway(gateway_id: str) -> ColumnElement[bool]:
    return _raw.sensor_id.in_(select(sensors.c.id).filter_by(gateway_id=gateway_id))


def _logging_ids(db: Connection, gateway_id: str) -> frozenset[int]:
    report = db.scalar(select(gateway_status.c.report).filter_by(gateway_id=gateway_id))
    reported = msgspec.json.decode(report, type=Health).sensors if report else ()
    named = sensors.c.name.in_([one.id for one in reported if one.memory])
    return frozenset(db.scalars(select(sensors.c.id).filter_by(gateway_id=gateway_id).where(named)))


def _headers(db: Connection, *conditions: ColumnElement[bool]) -> list[Header]:
    head = func.substr(_raw.payload, 1, PEEK_BYTES, type_=LargeBinary)
    query = select(head, _raw.sensor_id, _raw.first_us, _raw.digest, _raw.last_us, _raw.received_us)
    return sorted(
        Header(key, peek_is_heart_rate(start), *rest)
        for start, *rest in db.execute(query.where(*conditions))
        if (key := peek_key(start))
    )


def _split(headers: Sequence[Header], logging_ids: Collection[int]) -> list[list[Header]]:
    found: list[list[Header]] = []
    boot: list[Header] = []
    reached_us: dict[tuple[int, bool], int] = {}
    for header in headers:
        if not boot or not _follows(header, boot[-1], reached_us):
            # A fetch goes on where it stopped, after another's batches or a restart.
            paused = (one for one in found if one is not boot or header.sensor_id in logging_ids)
            boot, reached_us = next((one for one in paused if _resumes(header, one[-1])), []), {}
            if not boot:
                found.append(boot)
        boot.append(header)
        reached_us[header.sensor_id, header.is_heart_rate] = header.first_us
    return found


def _follows(header: Header, last: Header, reached_us: dict[tuple[int, bool], int]) -> bool:
    pause_us = header.first_us - max(reached_us.values())
    skipped = header.key.sequence - last.key.sequence - 1
    return (
        header.key.spool_id == last.key.spool_id
        and skipped < BOOT_GAP
        and header.first_us > reached_us.get((header.sensor_id, header.is_heart_rate), -1)
        and -_JITTER_US <= pause_us <= (_JITTER_US if skipped else _LONGEST_PAUSE_US)
    )


def _resumes(header: Header, last: Header) -> bool:
    is_alike = (header.key.spool_id, header.sensor_id) == (last.key.spool_id, last.sensor_id)
    return is_alike and 0 < header.first_us - last.last_us < _SEAMLESS_US
