"""Browser sessions, which end when idle and at a fixed age."""

import secrets

from sqlalchemy import ColumnElement, Connection, delete, insert, select, update

from bodyhub_cloud.clinic.accounts.caller import Caller
from bodyhub_cloud.clinic.accounts.credentials import digest
from bodyhub_cloud.clinic.accounts.users import User
from bodyhub_cloud.core.clock import SKEW_US, now_us
from bodyhub_cloud.core.settings.web import Lifetime
from bodyhub_cloud.storage.sql.account_tables import sessions, users


def start(db: Connection, username: str) -> str:
    """Returns the secret for the cookie."""
    secret, time_us = secrets.token_urlsafe(32), now_us()
    row = {"digest": digest(secret), "username": username}
    db.execute(insert(sessions).values(**row, created_us=time_us, active_us=time_us))
    return secret


def identify(db: Connection, secret: str, lifetime: Lifetime) -> tuple[Caller, int] | None:
    """A live session's owner, and when they were last active."""
    query = (
        select(users, sessions.c.active_us)
        .join(sessions)
        .where(sessions.c.digest == digest(secret), _live(lifetime), ~users.c.disabled)
    )
    if not (row := db.execute(query).mappings().first()):
        return None
    user = User.from_row(row)
    return Caller(user, user.role.scopes), row["active_us"]


def touch(db: Connection, secret: str) -> None:
    own = update(sessions).where(sessions.c.digest == digest(secret))
    db.execute(own.values(active_us=now_us()))


def end(db: Connection, secret: str) -> None:
    db.execute(delete(sessions).where(sessions.c.digest == digest(secret)))


def remove_expired(db: Connection, lifetime: Lifetime) -> None:
    db.execute(delete(sessions).where(~_live(lifetime)))


def csrf_token(secret: str) -> str:
    """Proof that a request was made by a page of this session."""
    return digest(f"csrf:{secret}")


def _live(lifetime: Lifetime) -> ColumnElement[bool]:
    time_us = now_us()
    latest_us = time_us + SKEW_US
    is_active = sessions.c.active_us.between(time_us - lifetime.idle_us + 1, latest_us)
    return is_active & sessions.c.created_us.between(time_us - lifetime.total_us + 1, latest_us)
