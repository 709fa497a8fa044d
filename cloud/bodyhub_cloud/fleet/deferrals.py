"""Why ingest leaves a gateway's batches with the gateway for now."""

from collections.abc import Collection, Mapping
from enum import StrEnum
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, select, update

from bodyhub_cloud.core.clock import DAY_US, MINUTE_US, now_us
from bodyhub_cloud.fleet import kits
from bodyhub_cloud.storage.sql.database import overwrite
from bodyhub_cloud.storage.sql.tables import deferrals

CURRENT_US = 15 * MINUTE_US  # a gateway offers deferred batches again at least once a minute
TAKE_IN_US = DAY_US
_column = deferrals.c


class Cause(StrEnum):
    FUTURE = "future"
    NEWER_FORMAT = "newer_format"
    SENSOR_LIMIT = "sensor_limit"
    QUARANTINE_FULL = "quarantine_full"


class Deferral(NamedTuple):
    gateway_id: str
    cause: Cause
    reason: str
    last_us: int
    taken_in: bool


def record(db: Connection, reasons: Mapping[tuple[str, Cause], str]) -> None:
    """Note the latest reason by gateway and cause."""
    rows = [
        {"gateway_id": gateway_id, "cause": cause, "reason": reason, "last_us": now_us()}
        for (gateway_id, cause), reason in sorted(reasons.items())
    ]
    overwrite(db, deferrals, rows, "reason", "last_us")


def current(db: Connection, time_us: int) -> list[Deferral]:
    rows = db.execute(
        select(deferrals).where(_recent(time_us)).order_by(*deferrals.primary_key)
    ).all()
    taken = taken_in(db, {row.gateway_id for row in rows}, time_us)
    return [
        Deferral(name, Cause(cause), reason, last_us, (name, cause) in taken)
        for name, cause, reason, last_us, _ in rows
    ]


def take_in(db: Connection, gateway_id: str, cause: Cause) -> None:
    """For a day, have the cloud keep and confirm what it would defer: the cause will not pass."""
    kits.kit(db, gateway_id, now_us())
    row = {"gateway_id": gateway_id, "cause": cause, "reason": "", "last_us": 0}
    overwrite(db, deferrals, [row | {"taken_in_us": now_us()}], "taken_in_us")


def take_in_misdated(db: Connection, gateway_ids: Collection[str]) -> None:
    """These gateways vouch for the server's clock, so what it finds in the future is misdated."""
    if gateway_ids:
        own = update(deferrals).where(
            _column.gateway_id.in_(gateway_ids), _column.cause == Cause.FUTURE, _recent(now_us())
        )
        db.execute(own.values(taken_in_us=now_us()))


def taken_in(db: Connection, gateway_ids: Collection[str], time_us: int) -> set[tuple[str, Cause]]:
    query = select(_column.gateway_id, _column.cause).where(
        _column.gateway_id.in_(gateway_ids),
        _column.taken_in_us.between(time_us - TAKE_IN_US, time_us + CURRENT_US),
    )
    return {(gateway_id, Cause(cause)) for gateway_id, cause in db.execute(query)}


def _recent(time_us: int) -> ColumnElement[bool]:
    return _column.last_us.between(time_us - CURRENT_US, time_us + CURRENT_US)
