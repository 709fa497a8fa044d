"""The registry of gateways. It is the truth about who may connect; a broker only holds a copy."""

from collections.abc import Collection
from dataclasses import dataclass

from sqlalchemy import Connection, func, select, update

from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.core.errors import ConflictError, InvalidError, NotFoundError
from bodyhub_cloud.storage.sql.database import upsert
from bodyhub_cloud.storage.sql.tables import gateways
from bodyhub_shared.topics import ID_RULE, is_id

MAX_LABEL_CHARACTERS = 200
_column = gateways.c
_PUBLIC = select(_column.id, _column.label, _column.created_us, _column.revoked_us)


@dataclass(frozen=True)
class Gateway:
    id: str
    label: str
    created_us: int
    revoked_us: int | None


def check_id(gateway_id: str) -> None:
    if not is_id(gateway_id):
        raise InvalidError("That cannot be a gateway's id", f"Use {ID_RULE}.")


def add(
    db: Connection, gateway_id: str, label: str, password_hash: str, *, replace: bool = False
) -> None:
    """Enrol a new or a revoked gateway; with `replace`, also one that is enrolled now.

    An empty label keeps the one that the gateway had.
    """
    check_id(gateway_id)
    if len(label) > MAX_LABEL_CHARACTERS or not label.isprintable():
        raise InvalidError(
            "The gateway's label is too long or holds a control character",
            f"Use one line of at most {MAX_LABEL_CHARACTERS} characters.",
        )
    renewed = {"password_hash": password_hash, "created_us": now_us(), "revoked_us": None}
    insert = upsert(db, gateways).values(id=gateway_id, label=label, **renewed)
    statement = insert.on_conflict_do_update(
        index_elements=["id"],
        set_=renewed | ({"label": label} if label else {}),
        where=None if replace else _column.revoked_us.is_not(None),
    )
    if db.scalar(statement.returning(_column.id)) is None:
        raise ConflictError(
            f"Gateway {gateway_id} is already enrolled",
            "Choose another id, or revoke this gateway first.",
        )


def revoke(db: Connection, gateway_id: str) -> None:
    """Forget a gateway's password. Its data and its sensors' assignments stay."""
    get(db, gateway_id)
    db.execute(
        update(gateways)
        .where(_column.id == gateway_id)
        .values(password_hash=None, revoked_us=func.coalesce(_column.revoked_us, now_us()))
    )


def get(db: Connection, gateway_id: str) -> Gateway:
    row = db.execute(_PUBLIC.where(_column.id == gateway_id)).first() if is_id(gateway_id) else None
    if row is None:
        raise NotFoundError("No gateway has that id", "See `bodyhub gateway list`.")
    return Gateway(*row)


def list_all(db: Connection, gateway_ids: Collection[str] | None = None) -> list[Gateway]:
    query = _PUBLIC if gateway_ids is None else _PUBLIC.where(_column.id.in_(gateway_ids))
    return [Gateway(*row) for row in db.execute(query.order_by(_column.id))]


def password_hashes(db: Connection, gateway_ids: Collection[str] | None = None) -> dict[str, str]:
    """The gateways that may connect, by id."""
    query = select(_column.id, _column.password_hash).where(
        _column.revoked_us.is_(None), _column.password_hash.is_not(None)
    )
    if gateway_ids is not None:
        query = query.where(_column.id.in_(gateway_ids))
    return {row.id: row.password_hash for row in db.execute(query)}
