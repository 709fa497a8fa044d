"""Stores a group of messages in one transaction, and says which receipts are due.

A batch is *stored*; or *rejected*, and kept in the quarantine; or *deferred*, for a reason that may
pass, and then it stays with its gateway.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sqlalchemy import Connection, delete, select

from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.core.formats import rough_duration
from bodyhub_cloud.fleet import deferrals, health, sensors, server_clock
from bodyhub_cloud.fleet.deferrals import Cause
from bodyhub_cloud.pipeline.ingest import placing
from bodyhub_cloud.pipeline.ingest.inbox import Message
from bodyhub_cloud.storage.raw import batches, quarantine
from bodyhub_cloud.storage.raw.quarantine import Rejected
from bodyhub_cloud.storage.sql import tables
from bodyhub_cloud.storage.sql.database import Database
from bodyhub_shared.errors import NewerFormatError, WireError
from bodyhub_shared.messages import MAX_RECEIPT_RANGES, Health, Receipt, decode_message, to_ranges
from bodyhub_shared.samples import SECOND_US
from bodyhub_shared.topics import Channel, is_id
from bodyhub_shared.wire import Batch, BatchKey, decode_batch, peek_key, retime

MAX_SENSORS_PER_GATEWAY = 256
_REPLAYED_AT_ONCE = 200

_SensorIds = dict[tuple[str, str], int]


class Deferred(NamedTuple):
    message: Message
    cause: Cause
    reason: str


class Replayed(NamedTuple):
    stored: int
    left: int


@dataclass
class Outcome:
    stored: list[tuple[Message, Batch]] = field(default_factory=list)
    rejected: list[tuple[Message, str]] = field(default_factory=list)
    deferred: list[Deferred] = field(default_factory=list)
    reports: dict[str, Health] = field(default_factory=dict)

    def receipts(self) -> Iterator[tuple[str, Receipt]]:
        """Each gateway's receipts. A message too short to have a key cannot be confirmed."""
        reasons = self.reasons()
        verdicts = [
            *((message, "stored", None) for message, _ in self.stored),
            *((message, "rejected", None) for message, _ in self.rejected),
            *((m, "deferred", reasons[m.gateway_id, cause]) for m, cause, _ in self.deferred),
        ]
        numbers: dict[tuple[str, bytes, str, str | None], list[int]] = defaultdict(list)
        for message, verdict, reason in verdicts:
            if key := _key(message):
                numbers[message.gateway_id, key.spool_id, verdict, reason].append(key.sequence)
        for (gateway_id, spool_id, verdict, reason), sequences in numbers.items():
            ranges = to_ranges(sequences)
            for start in range(0, len(ranges), MAX_RECEIPT_RANGES):
                part: dict[str, Any] = {verdict: ranges[start : start + MAX_RECEIPT_RANGES]}
                yield gateway_id, Receipt(spool=spool_id.hex(), reason=reason, **part)

    def reasons(self) -> dict[tuple[str, Cause], str]:
        return {(message.gateway_id, cause): reason for message, cause, reason in self.deferred}


class Intake:
    def __init__(self, database: Database, *, future_limit_s: float) -> None:
        self._database = database
        self._future_limit_s = future_limit_s

    def commit(self, messages: Sequence[Message]) -> Outcome:
        """Store everything or, if the database is down, nothing."""
        outcome = _decode(messages)
        with self._database.write() as db:
            self._store(db, outcome)
            _quarantine(db, outcome)
            deferrals.record(db, outcome.reasons())
            deferrals.take_in_misdated(db, _agreeing(outcome.reports))
            health.record(db, outcome.reports)
            if outcome.stored or outcome.rejected:
                samples = sum(len(batch.content) for _, batch in outcome.stored)
                health.count_ingest(
                    db, batches=len(outcome.stored), samples=samples, rejected=len(outcome.rejected)
                )
        return outcome

    def replay(self, gateway_id: str | None = None) -> Replayed:
        """Judge quarantined messages afresh. Those that can now be stored leave the quarantine."""
        column = tables.quarantine.c
        query = select(tables.quarantine).order_by(column.id).limit(_REPLAYED_AT_ONCE)
        if gateway_id is not None:
            query = query.where(column.gateway_id == gateway_id)
        seen = stored = last_id = 0
        while True:
            with self._database.write() as db:
                if not (rows := db.execute(query.where(column.id > last_id)).all()):
                    return Replayed(stored, seen - stored)
                ids = {Message(row.gateway_id, Channel.BATCH, row.payload): row.id for row in rows}
                outcome = _decode([message for message in ids if is_id(message.gateway_id)])
                self._store(db, outcome)
                done = [ids[message] for message, _ in outcome.stored]
                db.execute(delete(tables.quarantine).where(column.id.in_(done)))
            seen, stored, last_id = seen + len(rows), stored + len(done), rows[-1].id

    def _store(self, db: Connection, outcome: Outcome) -> None:
        """Store the decoded batches, or else defer them."""
        sensor_ids, time_us = _sensor_ids(db, outcome), now_us()
        latest_us = time_us + self._future_limit_s * SECOND_US
        decoded, outcome.stored = outcome.stored, []
        ahead = {m.gateway_id for m, b in decoded if b.placed and b.content.last_us > latest_us}
        taken = deferrals.taken_in(db, ahead, time_us) if ahead else set()
        incoming = []
        for message, batch in decoded:
            sensor_id = sensor_ids.get((message.gateway_id, batch.sensor_id))
            is_ahead = batch.placed and batch.content.last_us > latest_us
            if sensor_id is None:
                reason = (
                    f"The gateway has already named {MAX_SENSORS_PER_GATEWAY} sensors. "
                    "Enrol it under a new id."
                )
                outcome.deferred.append(Deferred(message, Cause.SENSOR_LIMIT, reason))
            elif is_ahead and (message.gateway_id, Cause.FUTURE) not in taken:
                lead = rough_duration((batch.content.last_us - time_us) / SECOND_US)
                reason = (
                    f"Batches are dated {lead} in the future. "
                    "Check the clock of the server, and then the gateway's."
                )
                outcome.deferred.append(Deferred(message, Cause.FUTURE, reason))
            else:
                outcome.stored.append((message, batch))
                item = batches.Incoming(sensor_id, batch, message.payload)
                if is_ahead:
                    payload = retime(message.payload, 0, placed=False)
                    item = batches.Incoming(sensor_id, decode_batch(payload), payload)
                incoming.append(
                    item if item.batch.placed else placing.follow(db, message.gateway_id, item)
                )
        batches.store(db, incoming)


def _key(message: Message) -> BatchKey | None:
    return peek_key(message.payload) if message.channel == Channel.BATCH else None


def _decode(messages: Sequence[Message]) -> Outcome:
    outcome = Outcome()
    for message in messages:
        try:
            if message.channel == Channel.HEALTH:
                outcome.reports[message.gateway_id] = decode_message(message.payload, Health)
            else:
                outcome.stored.append((message, decode_batch(message.payload)))
        except NewerFormatError as error:
            outcome.deferred.append(Deferred(message, Cause.NEWER_FORMAT, str(error)))
        except WireError as error:
            outcome.rejected.append((message, str(error)))
    return outcome


def _sensor_ids(db: Connection, outcome: Outcome) -> _SensorIds:
    """Read in the transaction that uses them: a rewound database gives an id to another sensor."""
    wanted = {(message.gateway_id, batch.sensor_id) for message, batch in outcome.stored}
    wanted |= {(name, s.id) for name, report in outcome.reports.items() for s in report.sensors}
    found = sensors.sensors_of(db, {gateway_id for gateway_id, _ in wanted})
    counts = Counter(gateway_id for gateway_id, _ in found)
    for gateway_id, name in sorted(wanted - found.keys()):
        if counts[gateway_id] < MAX_SENSORS_PER_GATEWAY:
            counts[gateway_id] += 1
            found[gateway_id, name] = sensors.ensure_sensor(db, gateway_id, name)
    return found


def _agreeing(reports: dict[str, Health]) -> list[str]:
    """The gateways whose own clocks agree with this server's, and did not take it from here."""
    return [
        name
        for name, report in reports.items()
        if abs((server_clock.own_time_us(report) or 0) - now_us()) < server_clock.AGREEMENT_US
    ]


def _quarantine(db: Connection, outcome: Outcome) -> None:
    """Keep what is rejected or taken in. A batch that finds no room is deferred instead."""
    if not outcome.rejected and not outcome.deferred:
        return
    senders = {message.gateway_id for message, _ in outcome.rejected}
    senders |= {one.message.gateway_id for one in outcome.deferred}
    taken = deferrals.taken_in(db, senders, now_us())
    malformed, outcome.rejected = outcome.rejected, []
    deferred, outcome.deferred = outcome.deferred, []
    fits = quarantine.fitting(db, _as_rejected(malformed))
    full = "The gateway's quarantine is full. Replay or discard what is in it."
    for (message, reason), has_room in zip(malformed, fits, strict=True):
        if has_room or (message.gateway_id, Cause.QUARANTINE_FULL) in taken:
            outcome.rejected.append((message, reason))
        elif _key(message):  # anything else holds no samples
            outcome.deferred.append(Deferred(message, Cause.QUARANTINE_FULL, full))
    for one in deferred:
        if (one.message.gateway_id, one.cause) in taken:
            outcome.rejected.append((one.message, one.reason))
        else:
            outcome.deferred.append(one)
    quarantine.put_in_quarantine(db, _as_rejected(outcome.rejected))


def _as_rejected(found: Sequence[tuple[Message, str]]) -> list[Rejected]:
    return [Rejected(message.gateway_id, message.payload, reason) for message, reason in found]
