"""Messages that could not be read, each with the reason. None is dropped to make room."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import Connection, delete, select

from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.storage.sql.database import take_lock, upsert
from bodyhub_cloud.storage.sql.tables import quarantine
from bodyhub_shared.wire import MAX_BATCH_BYTES

MAX_QUARANTINED_PER_GATEWAY = 1000
_column = quarantine.c


class Rejected(NamedTuple):
    gateway_id: str
    payload: bytes
    reason: str


def put_in_quarantine(db: Connection, rejected: Sequence[Rejected]) -> None:
    """Keep messages, once each, cut to the size limit. Whoever can wait asks `fitting` first."""
    if not rejected:
        return
    rows = [
        {
            "gateway_id": item.gateway_id,
            "digest": _digest(item),
            "reason": item.reason,
            "size_bytes": len(item.payload),
            "received_us": now_us(),
            "payload": item.payload[:MAX_BATCH_BYTES],
        }
        for item in rejected
    ]
    take_lock(db, "quarantine")
    db.execute(upsert(db, quarantine).on_conflict_do_nothing(), rows)


def fitting(db: Connection, rejected: Sequence[Rejected]) -> list[bool]:
    """For each message in turn, whether it is kept already or its gateway has room for it."""
    if not rejected:
        return []
    take_lock(db, "quarantine")
    own = _column.gateway_id.in_({item.gateway_id for item in rejected})
    kept = {tuple(row) for row in db.execute(select(_column.gateway_id, _column.digest).where(own))}
    counts = Counter(gateway_id for gateway_id, _ in kept)
    keys = [(item.gateway_id, _digest(item)) for item in rejected]
    for key in keys:
        if key not in kept and counts[key[0]] < MAX_QUARANTINED_PER_GATEWAY:
            kept.add(key)
            counts[key[0]] += 1
    return [key in kept for key in keys]


def discard(db: Connection, gateway_id: str) -> int:
    """Delete a gateway's messages for good. Returns how many there were."""
    return db.execute(delete(quarantine).where(_column.gateway_id == gateway_id)).rowcount


def _digest(item: Rejected) -> bytes:
    return hashlib.blake2b(item.payload[:MAX_BATCH_BYTES], digest_size=16).digest()
