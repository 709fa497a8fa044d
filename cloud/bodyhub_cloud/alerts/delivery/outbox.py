"""Notifications that wait for delivery, and the state of the service that sends them."""

from collections.abc import Collection, Sequence
from enum import StrEnum
from typing import Literal, NamedTuple

from sqlalchemy import Connection, bindparam, delete, exists, func, insert, select, update

from bodyhub_cloud.alerts.kinds import Audience
from bodyhub_cloud.core.clock import MINUTE_US, SKEW_US
from bodyhub_cloud.storage.sql.alert_tables import alert_outbox, alert_service
from bodyhub_cloud.storage.sql.database import take_lock, upsert

LONGEST_WAIT_US = 15 * MINUTE_US
Event = Literal["opened", "closed"]
_column = alert_outbox.c


class Destination(StrEnum):
    OPERATOR_WEBHOOK = "operator_webhook"
    OPERATOR_EMAIL = "operator_email"
    CARE_TEAM_WEBHOOK = "care_team_webhook"
    CARE_TEAM_EMAIL = "care_team_email"

    @property
    def label(self) -> str:
        whose = "Operators’" if self.startswith(Audience.OPERATOR) else "Care teams’"
        return f"{whose} {'webhook' if self.endswith('webhook') else 'e-mail'}"


class Notice(NamedTuple):
    id: int
    alert_id: int
    event: Event
    created_us: int
    attempts: int


class Queue(NamedTuple):
    waiting: int = 0
    failing_since_us: int | None = None  # the age of the oldest notice that has failed
    error: str | None = None


class ServiceState(NamedTuple):
    checked_us: int
    interval_us: int
    destinations: tuple[Destination, ...]


def add(db: Connection, alerts: Sequence[tuple[int, Audience]], event: Event, time_us: int) -> None:
    """Queue for every destination. The alert service, which knows which are set, drops the rest."""
    shared = {"event": event, "created_us": time_us, "due_us": 0, "attempts": 0}
    rows = [
        {"alert_id": alert_id, "destination": destination, **shared}
        for alert_id, audience in alerts
        for destination in Destination
        if destination.startswith(audience)
    ]
    if rows:
        db.execute(insert(alert_outbox), rows)


def claim(
    db: Connection, destination: Destination, time_us: int, *, limit: int, lease_us: int
) -> list[Notice]:
    """Take due notices for a while. An alert's closing waits until its opening has gone."""
    take_lock(db, "outbox")
    earlier = alert_outbox.alias().c
    behind_another = exists().where(
        earlier.alert_id == _column.alert_id,
        earlier.destination == destination,
        earlier.id < _column.id,
    )
    # A time beyond any wait or lease was set by a clock that was ahead.
    latest_us = time_us + max(lease_us, LONGEST_WAIT_US) + SKEW_US
    is_due = (_column.due_us <= time_us) | (_column.due_us > latest_us)
    query = select(*(_column[name] for name in Notice._fields)).where(
        _column.destination == destination, is_due, ~behind_another
    )
    # Fewest attempts first, so that notices which a receiver always refuses hold up no others.
    rows = db.execute(query.order_by(_column.attempts, _column.id).limit(limit))
    notices = [Notice(*row) for row in rows]
    if notices:
        taken = _column.id.in_([notice.id for notice in notices])
        db.execute(update(alert_outbox).where(taken).values(due_us=time_us + lease_us))
    return notices


def remove(db: Connection, notices: Sequence[Notice]) -> None:
    db.execute(delete(alert_outbox).where(_column.id.in_([notice.id for notice in notices])))


def postpone(db: Connection, due_us: dict[int, int], error: str) -> None:
    """Count a failed attempt for each notice id, and set its next."""
    statement = update(alert_outbox).where(_column.id == bindparam("notice"))
    db.execute(
        statement.values(attempts=_column.attempts + 1, due_us=bindparam("due"), error=error),
        [{"notice": notice_id, "due": due} for notice_id, due in due_us.items()],
    )


def drop(db: Connection, *, keep: Collection[Destination], older_than_us: int) -> int:
    """Forget notices for other destinations, and those too old. Returns how many were too old."""
    db.execute(delete(alert_outbox).where(_column.destination.not_in(keep)))
    return db.execute(delete(alert_outbox).where(_column.created_us < older_than_us)).rowcount


def queues(db: Connection) -> dict[Destination, Queue]:
    failing_since = func.min(_column.created_us).filter(_column.attempts > 0)
    query = select(_column.destination, func.count(), failing_since, func.max(_column.error))
    rows = db.execute(query.group_by(_column.destination))
    return {Destination(row[0]): Queue._make(row[1:]) for row in rows}


def record_service(db: Connection, state: ServiceState) -> None:
    values = state._asdict() | {"destinations": " ".join(state.destinations)}
    statement = upsert(db, alert_service).values(id=1, **values)
    db.execute(statement.on_conflict_do_update(index_elements=["id"], set_=values))


def service_state(db: Connection) -> ServiceState | None:
    """None until the alert service has run."""
    if row := db.execute(select(alert_service)).first():
        destinations = tuple(map(Destination, row.destinations.split()))
        return ServiceState(row.checked_us, row.interval_us, destinations)
    return None
