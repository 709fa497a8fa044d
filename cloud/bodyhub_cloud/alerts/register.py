"""Alerts, open and closed. Opening or closing one queues its notifications."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, TypeAlias

from sqlalchemy import (
    ColumnElement,
    Connection,
    Select,
    bindparam,
    case,
    delete,
    func,
    select,
    update,
)

from bodyhub_cloud.alerts.delivery import outbox
from bodyhub_cloud.alerts.kinds import Audience, Kind
from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.core.errors import NotFoundError
from bodyhub_cloud.storage.sql.alert_tables import alerts
from bodyhub_cloud.storage.sql.database import upsert

PatientIds: TypeAlias = Collection[str] | Select[str]
_column = alerts.c
_IS_OPEN = _column.closed_us.is_(None)


class Subject(NamedTuple):
    """What an alert is about: a gateway, one of its sensors, a patient, or the whole service."""

    gateway_id: str | None = None
    sensor: str | None = None
    patient_id: str | None = None

    def key(self, kind: Kind) -> str:
        return "/".join(filter(None, (kind, *self)))


class Finding(NamedTuple):
    """A rule's verdict. A subject without one is well."""

    kind: Kind
    subject: Subject = Subject()
    # None: not bad enough, or not known well enough, to open an alert, nor well enough to close it.
    detail: str | None = None
    baseline: str | None = None  # kept with the alert, for the rule to judge recovery by


class Alert(NamedTuple):
    id: int
    kind: Kind
    gateway_id: str | None
    sensor: str | None
    patient_id: str | None
    detail: str  # as things stood when it opened
    baseline: str | None
    opened_us: int
    acknowledged_us: int | None
    acknowledged_by: str | None
    closed_us: int | None

    @property
    def key(self) -> str:
        return Subject(self.gateway_id, self.sensor, self.patient_id).key(self.kind)

    @property
    def state(self) -> str:
        if self.closed_us is not None:
            return "closed"
        return "open" if self.acknowledged_us is None else "acknowledged"


class Search(NamedTuple):
    audience: Audience
    closed: bool | None = False  # None: both
    gateway_id: str | None = None
    patient_ids: PatientIds | None = None


_COLUMNS = [_column[name] for name in Alert._fields]


def get(db: Connection, alert_id: int, patient_ids: PatientIds | None = None) -> Alert:
    """An alert about one of these patients or, with None, one of the operator's."""
    owner = _column.patient_id
    allowed = owner.is_(None) if patient_ids is None else owner.in_(patient_ids)
    if found := _find(db, _column.id == alert_id, allowed):
        return found[0]
    raise NotFoundError("There is no such alert that you may see", "Check its number.")


def by_id(db: Connection, alert_ids: Collection[int]) -> dict[int, Alert]:
    return {alert.id: alert for alert in _find(db, _column.id.in_(alert_ids))}


def find(
    db: Connection, search: Search, *, limit: int | None = None, offset: int = 0
) -> list[Alert]:
    """Open alerts, untaken and gravest first; then the closed ones. Otherwise newest first."""
    state = case((~_IS_OPEN, 2), (_column.acknowledged_us.is_not(None), 1), else_=0)
    rank = case(
        (~_IS_OPEN, 0), else_=case({kind.value: kind.rank for kind in Kind}, value=_column.kind)
    )
    query = select(*_COLUMNS).where(*_conditions(search)).order_by(state, rank, _column.id.desc())
    return [_to_alert(row) for row in db.execute(query.limit(limit).offset(offset))]


def count(db: Connection, search: Search) -> int:
    return db.scalar(select(func.count()).select_from(alerts).where(*_conditions(search))) or 0


def open_for_patients(
    db: Connection, patient_ids: Collection[str] | None = None
) -> dict[str, list[Alert]]:
    """Each patient's open alerts, gravest first; an empty list for a patient with none."""
    found = defaultdict(list)
    search = Search(Audience.CARE_TEAM, patient_ids=patient_ids)
    for alert in sorted(find(db, search), key=lambda alert: alert.kind.rank):
        found[str(alert.patient_id)].append(alert)
    return found


def of_patient(db: Connection, patient_id: str) -> list[Alert]:
    return find(db, Search(Audience.CARE_TEAM, closed=None, patient_ids=[patient_id]))


def open_for_service(db: Connection) -> list[Alert]:
    """The open alerts that concern no one gateway or patient."""
    return _find(db, _IS_OPEN, _column.patient_id.is_(None), _column.gateway_id.is_(None))


def acknowledge(db: Connection, alert_id: int, by: str) -> None:
    """Record who has taken an open alert in hand. The first to do so stays on record."""
    untaken = (_column.id == alert_id) & _IS_OPEN & _column.acknowledged_us.is_(None)
    db.execute(update(alerts).where(untaken).values(acknowledged_us=now_us(), acknowledged_by=by))


def open_all(db: Connection, findings: Sequence[Finding], time_us: int) -> list[Alert]:
    """Open an alert for each finding that has none open, and return the new ones."""
    if not findings:
        return []
    rows = [
        {
            "kind": finding.kind,
            **finding.subject._asdict(),
            "open_key": finding.subject.key(finding.kind),
            "detail": finding.detail,
            "baseline": finding.baseline,
            "opened_us": time_us,
        }
        for finding in findings
    ]
    statement = upsert(db, alerts).on_conflict_do_nothing().returning(*_COLUMNS)
    opened = [_to_alert(row) for row in db.execute(statement, rows)]
    outbox.add(db, [(alert.id, alert.kind.audience) for alert in opened], "opened", time_us)
    return opened


def close_all(db: Connection, closing: Sequence[Alert], time_us: int) -> None:
    if closing:
        statement = update(alerts).where(_column.id == bindparam("alert"))
        rows = [{"alert": alert.id} for alert in closing]
        db.execute(statement.values(open_key=None, closed_us=time_us), rows)
        outbox.add(db, [(alert.id, alert.kind.audience) for alert in closing], "closed", time_us)


def expire(db: Connection, before_us: int) -> None:
    db.execute(delete(alerts).where(_column.closed_us < before_us))


def _conditions(search: Search) -> list[ColumnElement[bool]]:
    nobody = _column.patient_id.is_(None)
    conditions: list[ColumnElement[bool]] = [
        nobody if search.audience == Audience.OPERATOR else ~nobody
    ]
    if search.closed is not None:
        conditions.append(~_IS_OPEN if search.closed else _IS_OPEN)
    if search.gateway_id is not None:
        conditions.append(_column.gateway_id == search.gateway_id)
    if search.patient_ids is not None:
        conditions.append(_column.patient_id.in_(search.patient_ids))
    return conditions


def _find(db: Connection, *conditions: ColumnElement[bool]) -> list[Alert]:
    return [_to_alert(row) for row in db.execute(select(*_COLUMNS).where(*conditions))]


def _to_alert(row: Any) -> Alert:
    return Alert(row[0], Kind(row[1]), *row[2:])
