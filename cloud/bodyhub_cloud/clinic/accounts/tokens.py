"""API tokens. Each acts for one account, within its scopes, until it expires or is revoked."""

import secrets
from collections.abc import Collection
from typing import NamedTuple

from sqlalchemy import Connection, delete, func, insert, select, update

from bodyhub_cloud.clinic.accounts import users
from bodyhub_cloud.clinic.accounts.caller import Caller
from bodyhub_cloud.clinic.accounts.credentials import digest
from bodyhub_cloud.clinic.accounts.names import check_name
from bodyhub_cloud.clinic.accounts.roles import Scope
from bodyhub_cloud.core.clock import DAY_US, FOREVER_US, now_us
from bodyhub_cloud.core.errors import ConflictError, InvalidError, NotFoundError
from bodyhub_cloud.storage.sql import account_tables
from bodyhub_cloud.storage.sql.account_tables import api_tokens

MAX_DAYS = 3650
_token = api_tokens.c


class Token(NamedTuple):
    id: str
    username: str
    label: str
    scopes: tuple[Scope, ...]
    created_us: int
    expires_us: int | None
    used_us: int | None


def create(
    db: Connection,
    username: str,
    label: str,
    scopes: Collection[Scope] | None = None,
    days: int | None = None,
) -> tuple[Token, str]:
    """A token and its secret, which is not kept. It has all the role's scopes unless told."""
    user = users.get(db, username)
    check_name("The token's label", label)
    if user.disabled:
        raise ConflictError("The account is disabled", "Enable it first.")
    wanted = user.role.scopes if scopes is None else frozenset(scopes)
    if not wanted or not wanted <= user.role.scopes:
        raise InvalidError(
            "The token needs at least one scope, and only those that its account holds",
            f"Choose from: {', '.join(sorted(user.role.scopes))}.",
        )
    if days is not None and not 1 <= days <= MAX_DAYS:
        raise InvalidError("The token's life is out of range", f"Use 1 to {MAX_DAYS} days.")
    secret, time_us = f"bh_{secrets.token_urlsafe(32)}", now_us()
    expires_us = None if days is None else time_us + days * DAY_US
    token_id = f"t{secrets.token_hex(6)}"
    token = Token(token_id, user.username, label, tuple(sorted(wanted)), time_us, expires_us, None)
    row = token._asdict() | {"scopes": " ".join(token.scopes), "digest": digest(secret)}
    db.execute(insert(api_tokens), row)
    return token, secret


def find(db: Connection, username: str | None = None) -> list[Token]:
    query = select(*(_token[name] for name in Token._fields)).order_by(_token.created_us)
    if username is not None:
        query = query.where(_token.username == username)
    return [Token(*row)._replace(scopes=_scopes(row.scopes)) for row in db.execute(query)]


def revoke(db: Connection, token_id: str, owner: str | None = None) -> None:
    """With `owner`, another account's token counts as not existing."""
    if token_id not in {token.id for token in find(db, owner)}:
        raise NotFoundError("There is no such token", "List the tokens to see their ids.")
    db.execute(delete(api_tokens).where(_token.id == token_id))


def identify(db: Connection, secret: str) -> tuple[Caller, int] | None:
    """A live token's owner, and when it was last used (0 for never)."""
    query = (
        select(account_tables.users, _token.id, _token.scopes, _token.used_us)
        .join(api_tokens)
        .where(
            _token.digest == digest(secret),
            func.coalesce(_token.expires_us, FOREVER_US) > now_us(),
            ~account_tables.users.c.disabled,
        )
    )
    if not (row := db.execute(query).mappings().first()):
        return None
    user = users.User.from_row(row)
    scopes = user.role.scopes.intersection(_scopes(row["scopes"]))
    return Caller(user, scopes, row["id"]), row["used_us"] or 0


def touch(db: Connection, secret: str) -> None:
    db.execute(update(api_tokens).where(_token.digest == digest(secret)).values(used_us=now_us()))


def _scopes(text: str) -> tuple[Scope, ...]:
    return tuple(map(Scope, text.split()))
