"""The audit log: who read or changed which patient, account or gateway. It holds no health data."""

from collections.abc import Collection
from enum import StrEnum
from typing import NamedTuple

from sqlalchemy import Connection, insert, select, update

from bodyhub_cloud.core.clock import MINUTE_US, SKEW_US, now_us
from bodyhub_cloud.storage.sql.account_tables import audit_log

COMMAND_LINE = "(command line)"  # stands for a user name, and cannot be one
REPEAT_US = 5 * MINUTE_US  # the same reading within this time is one entry
_entry = audit_log.c


class Outcome(StrEnum):
    ALLOWED = "allowed"
    REFUSED = "refused"
    FAILED = "failed"  # allowed, but it ended in an error


class Act(NamedTuple):
    username: str
    action: str
    change: bool
    token_id: str | None = None
    outcome: Outcome = Outcome.ALLOWED
    subject: str | None = None  # the id of what else it concerned: an account, a note, a gateway


class Entry(NamedTuple):
    id: int
    time_us: int
    patient_id: str | None
    act: Act


class Show(StrEnum):
    ALL = "all"
    CHANGES = "changes"
    REFUSALS = "refusals"


class Search(NamedTuple):
    patient_id: str | None = None
    username: str | None = None
    show: Show = Show.ALL
    before_id: int | None = None


def record(db: Connection, act: Act, patient_id: str | None = None) -> int:
    statement = insert(audit_log).values(**act._asdict(), patient_id=patient_id, time_us=now_us())
    return int(db.execute(statement.returning(_entry.id)).scalar_one())


def record_each(db: Connection, act: Act, patient_ids: Collection[str]) -> None:
    row = act._asdict() | {"time_us": now_us()}
    db.execute(insert(audit_log), [row | {"patient_id": each} for each in sorted(patient_ids)])


def not_lately_recorded(db: Connection, act: Act, patient_ids: Collection[str]) -> set[str]:
    """The patients for whom this act would be news. A live page repeats its reading all day."""
    same = (_entry[name].is_not_distinct_from(value) for name, value in act._asdict().items())
    lately = _entry.time_us.between(now_us() - REPEAT_US + 1, now_us() + SKEW_US)
    query = select(_entry.patient_id).where(_entry.patient_id.in_(patient_ids), lately, *same)
    return set(patient_ids).difference(db.scalars(query))


def set_target(db: Connection, entry_id: int, patient_id: str | None, subject: str | None) -> None:
    target = {"patient_id": patient_id, "subject": subject}
    given = {name: value for name, value in target.items() if value}
    db.execute(update(audit_log).where(_entry.id == entry_id).values(given))


def mark_failed(db: Connection, entry_id: int) -> None:
    db.execute(update(audit_log).where(_entry.id == entry_id).values(outcome=Outcome.FAILED))


def find(db: Connection, search: Search, limit: int | None = None) -> list[Entry]:
    """Entries, newest first."""
    columns = (_entry[name] for name in ("id", "time_us", "patient_id", *Act._fields))
    query = select(*columns).order_by(_entry.id.desc()).limit(limit)
    if search.before_id is not None:
        query = query.where(_entry.id < search.before_id)
    if search.patient_id is not None:
        query = query.where(_entry.patient_id == search.patient_id)
    if search.username is not None:
        query = query.where(_entry.username == search.username)
    if search.show is Show.CHANGES:
        query = query.where(_entry.change)
    elif search.show is Show.REFUSALS:
        query = query.where(_entry.outcome == Outcome.REFUSED)
    return [
        Entry(row[0], row[1], row[2], Act(*row[3:])._replace(outcome=Outcome(row.outcome)))
        for row in db.execute(query)
    ]
