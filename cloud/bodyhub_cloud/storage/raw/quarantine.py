"""Messages that could not be read, each with the reason."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import Connection, delete, select

from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.storage.sql.database import take_lock, upsert
from bodyhub_cloud.storage.sql.tables import quarantine
from bodyhub_shared.wire import MAX_BATCH_BYTES

MAX_QUARANTINED_PER_GATEWAY = 1000


class Rejected(NamedTuple):
    gateway_id: str
    payload: bytes
    reason: str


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
