"""A backup reads SQL and then the log, so it would miss rows that went to the shelf in between.

While one runs, no span is cleared. Its pause is a lease, which a backup that dies lets run out.
"""

import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sqlalchemy import ColumnElement, Connection, delete, select

from bodyhub_cloud.core.clock import MINUTE_US, SKEW_US, now_us
from bodyhub_cloud.core.errors import StoreUnavailableError
from bodyhub_cloud.storage.sql.database import Database, overwrite, take_lock
from bodyhub_cloud.storage.sql.tables import pauses, pending_spans
from bodyhub_cloud.storage.work.pending import Stage
from bodyhub_shared.samples import SECOND_US

_LEASE_US = 5 * MINUTE_US
_RENEW_EVERY_S = 30


@contextmanager
def clearing_paused(database: Database, task_lease_s: float) -> Iterator[None]:
    """The block starts once no worker is clearing."""
    holder, done = secrets.token_hex(8), threading.Event()

    def renew() -> None:
        # A database that cannot be written, as on a full disk, is still worth backing up.
        with suppress(StoreUnavailableError), database.write() as db:
            take_lock(db, "pending")
            overwrite(
                db, pauses, [{"holder": holder, "until_us": now_us() + _LEASE_US}], "until_us"
            )

    def keep_renewing() -> None:
        while not done.wait(_RENEW_EVERY_S):
            renew()

    renew()
    threading.Thread(target=keep_renewing, daemon=True).start()
    try:
        while _is_clearing(database, int(task_lease_s * SECOND_US)):
            time.sleep(0.2)
        yield
    finally:
        done.set()
        with suppress(StoreUnavailableError), database.write() as db:
            ended = ~_holds(pauses.c.until_us, _LEASE_US)
            db.execute(delete(pauses).where((pauses.c.holder == holder) | ended))


def is_paused(db: Connection) -> bool:
    return (
        db.scalar(select(pauses.c.holder).where(_holds(pauses.c.until_us, _LEASE_US))) is not None
    )


def end_all(db: Connection) -> None:
    db.execute(delete(pauses))


def _holds(until_us: ColumnElement[int], lease_us: int) -> ColumnElement[bool]:
    """A lease that ends later than any could was taken while the clock was ahead."""
    return until_us.between(now_us(), now_us() + lease_us + SKEW_US)


def _is_clearing(database: Database, lease_us: int) -> bool:
    span = pending_spans.c
    leased = (span.task > "") & (span.stage == Stage.CLEAR) & _holds(span.due_us, lease_us)
    with database.read() as db:
        return db.scalar(select(span.task).where(leased)) is not None
