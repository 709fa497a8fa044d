"""What gateways report about themselves, and how much ingest has taken in."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import msgspec
from sqlalchemy import Connection, select

from bodyhub_cloud.core.clock import MINUTE_US, now_us
from bodyhub_cloud.fleet import losses, units
from bodyhub_cloud.storage.sql.database import overwrite, upsert
from bodyhub_cloud.storage.sql.tables import gateway_history, gateway_status, ingest_minutes
from bodyhub_shared.messages import Health, encode_message

HISTORY_SLOT_US = 15 * MINUTE_US


class Report(NamedTuple):
    seen_us: int
    health: Health


class IngestMinute(NamedTuple):
    minute_us: int
    batches: int
    samples: int
    rejected: int


def record(db: Connection, reports: Mapping[str, Health], seen_us: int | None = None) -> None:
    """Keep each gateway's latest report, and one per state and quarter of an hour as history.

    A last will was written when the gateway connected, so its figures are old. It only turns the
    latest report offline.
    """
    if not reports:
        return
    seen_us = now_us() if seen_us is None else seen_us
    known = latest(db, [name for name, health in reports.items() if not health.online])
    rows = []
    for gateway_id, health in sorted(reports.items()):
        kept = known[gateway_id].health if gateway_id in known else losses.left_out(health)
        report = encode_message(msgspec.structs.replace(kept, online=health.online)).decode()
        rows.append(
            {
                "gateway_id": gateway_id,
                "seen_us": seen_us,
                "online": health.online,
                "report": report,
            }
        )
    overwrite(db, gateway_status, rows, "seen_us", "online", "report")
    slot_us = seen_us // HISTORY_SLOT_US * HISTORY_SLOT_US
    db.execute(
        upsert(db, gateway_history).on_conflict_do_nothing(),
        [{**row, "slot_us": slot_us} for row in rows],
    )
    losses.record(db, reports, seen_us)
    units.record(db, reports, seen_us)


def latest(db: Connection, gateway_ids: Collection[str] | None = None) -> dict[str, Report]:
    query = select(gateway_status)
    if gateway_ids is not None:
        query = query.where(gateway_status.c.gateway_id.in_(gateway_ids))
    return {row.gateway_id: _to_report(row.seen_us, row.report) for row in db.execute(query)}


def history(db: Connection, gateway_id: str, since_us: int) -> list[Report]:
    column = gateway_history.c
    query = select(column.seen_us, column.report).where(
        column.gateway_id == gateway_id, column.seen_us >= since_us
    )
    return [_to_report(*row) for row in db.execute(query.order_by(column.seen_us))]


def count_ingest(db: Connection, *, batches: int, samples: int, rejected: int) -> None:
    counts = {"batches": batches, "samples": samples, "rejected": rejected}
    insert = upsert(db, ingest_minutes).values(
        minute_us=now_us() // MINUTE_US * MINUTE_US, **counts
    )
    added = {name: ingest_minutes.c[name] + insert.excluded[name] for name in counts}
    db.execute(insert.on_conflict_do_update(index_elements=["minute_us"], set_=added))


def ingest_history(db: Connection, since_us: int) -> list[IngestMinute]:
    """The minutes in which anything arrived, oldest first."""
    minute_us = ingest_minutes.c.minute_us
    query = select(ingest_minutes).where(minute_us >= since_us).order_by(minute_us)
    return [IngestMinute(*row) for row in db.execute(query)]


def _to_report(seen_us: int, report: str) -> Report:
    return Report(seen_us, msgspec.json.decode(report, type=Health))
