"""Gives each ingest process a broker identity that no other is using.

A broker ends a session when another connects with its client id, and ours tie that id to the user
name. So a name is held by a lock at the database, which ends with its process.
"""

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote

from sqlalchemy import text

from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.fleet.broker.mosquitto import INGEST_USERS
from bodyhub_cloud.storage.sql.database import Database, explained_outages

# So that PostgreSQL frees the lock of a machine that vanished in half a minute, not in two hours.
_KEEP_ALIVE = (
    "SET tcp_keepalives_idle = 15; SET tcp_keepalives_interval = 5; SET tcp_keepalives_count = 3"
)


@contextmanager
def free_identity(database: Database, settings: Settings) -> Iterator[str | None]:
    """The configured user or, where ingests share the messages, a spare. None if all are taken."""
    names = [settings.mqtt_user]
    if settings.mqtt_share and settings.mqtt_user in INGEST_USERS:
        names += reversed(INGEST_USERS)  # the first are the likeliest to be configured elsewhere
    hold = _hold_file if database.engine.dialect.name == "sqlite" else _hold_advisory
    for name in names:
        with hold(database, name) as is_ours:
            if is_ours:
                yield name
                return
    yield None


@contextmanager
def _hold_file(database: Database, name: str) -> Iterator[bool]:
    with Path(f"{database.engine.url.database}.{quote(name, safe='')}.lock").open("ab") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            is_ours = False
        else:
            is_ours = True
        yield is_ours


@contextmanager
def _hold_advisory(database: Database, name: str) -> Iterator[bool]:
    with explained_outages():
        session = database.engine.connect()
    try:
        with explained_outages(), session.begin():
            session.exec_driver_sql(_KEEP_ALIVE)
            query = text("SELECT pg_try_advisory_lock(hashtext(:name))")
            is_ours = bool(session.scalar(query, {"name": f"ingest {name}"}))
        yield is_ours
    finally:
        session.invalidate()  # ends the session, where closing would return it to the pool
        session.close()
