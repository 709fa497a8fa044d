"""Stores a group of messages in one transaction, and says which receipts are due."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from sqlalchemy import Connection

from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.fleet import health, sensors
from bodyhub_cloud.pipeline.ingest.inbox import Message
from bodyhub_cloud.storage.raw import batches, quarantine
from bodyhub_cloud.storage.raw.quarantine import Rejected
from bodyhub_cloud.storage.sql.database import Database
from bodyhub_shared.errors import WireError
from bodyhub_shared.messages import MAX_RECEIPT_RANGES, Health, Receipt, decode_message, to_ranges
from bodyhub_shared.samples import SECOND_US
from bodyhub_shared.topics import Channel
from bodyhub_shared.wire import Batch, decode_batch, peek_key

MAX_SENSORS_PER_GATEWAY = 256

_SensorIds = dict[tuple[str, str], int]


@dataclass
class Outcome:
    stored: list[tuple[Message, Batch]] = field(default_factory=list)
    rejected: list[tuple[Message, str]] = field(default_factory=list)
    reports: dict[str, Health] = field(default_factory=dict)

    def receipts(self) -> Iterator[tuple[str, Receipt]]:
        """Each gateway's receipts. A message too short to have a key cannot be confirmed."""
        numbers: dict[tuple[str, bytes, str], list[int]] = defaultdict(list)
        for message, batch in self.stored:
            numbers[message.gateway_id, batch.key.spool_id, "stored"].append(batch.key.sequence)
        for message, _ in self.rejected:
            if message.channel == Channel.BATCH and (key := peek_key(message.payload)):
                numbers[message.gateway_id, key.spool_id, "rejected"].append(key.sequence)
        for (gateway_id, spool_id, verdict), sequences in numbers.items():
            ranges = to_ranges(sequences)
            for start in range(0, len(ranges), MAX_RECEIPT_RANGES):
                part = ranges[start : start + MAX_RECEIPT_RANGES]
                stored, rejected = (part, ()) if verdict == "stored" else ((), part)
                yield gateway_id, Receipt(spool=spool_id.hex(), stored=stored, rejected=rejected)


class Intake:
    def __init__(self, database: Database, *, future_limit_s: float) -> None:
        self._database = database
        self._future_limit_s = future_limit_s
        self._sensor_ids: _SensorIds = {}

    def commit(self, messages: Sequence[Message]) -> Outcome:
        """Store everything or, if the database is down, nothing."""
        outcome = self._decode(messages)
        self._register_sensors(outcome)
        incoming = [
            batches.Incoming(
                self._sensor_ids[message.gateway_id, batch.sensor_id], batch, message.payload
            )
            for message, batch in outcome.stored
        ]
        rejected = [Rejected(m.gateway_id, m.payload, why) for m, why in outcome.rejected]
        with self._database.write() as db:
            batches.store(db, incoming)
            quarantine.put_in_quarantine(db, rejected)
            health.record(db, outcome.reports)
            if incoming or rejected:
                samples = sum(len(item.batch.content) for item in incoming)
                health.count_ingest(
                    db, batches=len(incoming), samples=samples, rejected=len(rejected)
                )
        return outcome

    def _decode(self, messages: Sequence[Message]) -> Outcome:
        outcome = Outcome()
        latest_us = now_us() + self._future_limit_s * SECOND_US
        for message in messages:
            try:
                if message.channel == Channel.HEALTH:
                    outcome.reports[message.gateway_id] = decode_message(message.payload, Health)
                    continue
                batch = decode_batch(message.payload)
                if batch.placed and batch.content.last_us > latest_us:
                    raise WireError(
                        "The batch is dated in the future",
                        "Check the clocks of the gateway and of this server.",
                    )
                outcome.stored.append((message, batch))
            except WireError as error:
                outcome.rejected.append((message, str(error)))
        return outcome

    def _register_sensors(self, outcome: Outcome) -> None:
        named = {(message.gateway_id, batch.sensor_id) for message, batch in outcome.stored}
        named |= {(name, s.id) for name, report in outcome.reports.items() for s in report.sensors}
        unknown = {key for key in named if key not in self._sensor_ids}
        if not unknown:
            return
        with self._database.write() as db:
            found = _find_or_add(db, unknown)
        self._sensor_ids |= found
        decoded, outcome.stored = outcome.stored, []
        for message, batch in decoded:
            if (message.gateway_id, batch.sensor_id) in self._sensor_ids:
                outcome.stored.append((message, batch))
            else:
                reason = (
                    f"The gateway has already named {MAX_SENSORS_PER_GATEWAY} sensors. "
                    "Reuse their ids, or enrol it under a new id."
                )
                outcome.rejected.append((message, reason))


def _find_or_add(db: Connection, wanted: set[tuple[str, str]]) -> _SensorIds:
    found = sensors.sensors_of(db, {gateway_id for gateway_id, _ in wanted})
    counts = Counter(gateway_id for gateway_id, _ in found)
    for gateway_id, name in sorted(wanted - found.keys()):
        if counts[gateway_id] < MAX_SENSORS_PER_GATEWAY:
            counts[gateway_id] += 1
            found[gateway_id, name] = sensors.ensure_sensor(db, gateway_id, name)
    return found
