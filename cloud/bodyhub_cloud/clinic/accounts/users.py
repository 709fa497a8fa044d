"""Accounts."""

import re
from dataclasses import dataclass

from sqlalchemy import Connection, RowMapping, delete, select, update

from bodyhub_cloud.clinic.accounts import credentials
from bodyhub_cloud.clinic.accounts.names import check_name
from bodyhub_cloud.clinic.accounts.roles import Role
from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.core.errors import ConflictError, InvalidError, NotFoundError
from bodyhub_cloud.storage.sql.account_tables import api_tokens, sessions, users
from bodyhub_cloud.storage.sql.database import take_lock, upsert

_USERNAME = re.compile(r"[a-z0-9][a-z0-9._@-]{0,63}")


@dataclass(frozen=True, slots=True)
class User:
    username: str
    name: str
    role: Role
    disabled: bool

    @classmethod
    def from_row(cls, row: RowMapping) -> "User":
        return cls(row["username"], row["name"], Role(row["role"]), row["disabled"])


def create(
    db: Connection, username: str, role: Role, password: str | None, name: str | None = None
) -> User:
    """Add an account. One without a password cannot log in, and serves only for API tokens."""
    username = normalise(username)
    if not _USERNAME.fullmatch(username):
        raise InvalidError(
            "The user name is not valid",
            "Use up to 64 letters, digits and . _ @ -, starting with a letter or a digit.",
        )
    user = User(username, name or username, Role(role), disabled=False)
    check_name("The name", user.name)
    statement = upsert(db, users).values(
        username=username,
        name=user.name,
        role=user.role,
        password_hash=None if password is None else credentials.hash_password(password),
        disabled=False,
        created_us=now_us(),
    )
    if not db.scalar(statement.on_conflict_do_nothing().returning(users.c.username)):
        raise ConflictError(f"The user name {username} is taken", "Choose another.")
    return user


def normalise(username: str) -> str:
    return username.strip().lower()


def get(db: Connection, username: str) -> User:
    if row := _row(db, username):
        return User.from_row(row)
    raise NotFoundError("There is no such account", "Check the user name.")


def find(db: Connection) -> list[User]:
    rows = db.execute(select(users).order_by(users.c.username)).mappings()
    return [User.from_row(row) for row in rows]


def password_hash(db: Connection, username: str) -> str | None:
    """None unless the account exists and may log in."""
    row = _row(db, username)
    return row["password_hash"] if row and not row["disabled"] else None


def set_password(db: Connection, username: str, password: str) -> None:
    """Change a password, and end the account's sessions."""
    username = get(db, username).username
    hashed = credentials.hash_password(password)
    db.execute(update(users).where(users.c.username == username).values(password_hash=hashed))
    db.execute(delete(sessions).where(sessions.c.username == username))


def change(
    db: Connection,
    username: str,
    *,
    name: str | None = None,
    role: Role | None = None,
    disabled: bool | None = None,
) -> User:
    """Change what is given. Disabling an account also ends its sessions and revokes its tokens."""
    take_lock(db, "administrators")
    old = get(db, username)
    new = User(
        old.username,
        old.name if name is None else name,
        role or old.role,
        old.disabled if disabled is None else disabled,
    )
    check_name("The name", new.name)
    if not _administers(new) and [user for user in find(db) if _administers(user)] == [old]:
        raise ConflictError("This is the last administrator", "Add another one first.")
    own = update(users).where(users.c.username == old.username)
    db.execute(own.values(name=new.name, role=new.role, disabled=new.disabled))
    if new.disabled:
        for table in (sessions, api_tokens):
            db.execute(delete(table).where(table.c.username == old.username))
    return new


def _administers(user: User) -> bool:
    return user.role is Role.ADMINISTRATOR and not user.disabled


def _row(db: Connection, username: str) -> RowMapping | None:
    username = normalise(username)
    if not _USERNAME.fullmatch(username):
        return None
    return db.execute(select(users).where(users.c.username == username)).mappings().first()
