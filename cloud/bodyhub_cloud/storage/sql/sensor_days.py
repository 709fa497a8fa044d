"""What is known of each assigned sensor on each UTC day: minute values, and the wear periods.

The stored periods are the ones that the log was computed with, unless their span is pending.
"""

from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import NamedTuple

import msgspec
from sqlalchemy import ColumnElement, Connection, delete, func, select, true, update

from bodyhub_cloud.analysis.log_rows import Rows
from bodyhub_cloud.analysis.wear.periods import WearPeriod
from bodyhub_cloud.analysis.wear.sensor_minutes import SENSOR_MINUTE
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import DAY_US, MINUTE_US
from bodyhub_cloud.storage.sql import blobs
from bodyhub_cloud.storage.sql.database import overwrite
from bodyhub_cloud.storage.sql.tables import assignments, sensor_days, shelved_doubts

Periods = tuple[WearPeriod, ...]
_column = sensor_days.c


class DayKey(NamedTuple):
    assignment_id: int
    day_us: int


def load_periods(db: Connection, keys: Collection[DayKey]) -> dict[DayKey, Periods]:
    """The periods of those days that have any stored; perhaps of a few others too."""
    query = select(_column.assignment_id, _column.day_us, _column.periods).where(
        _column.assignment_id.in_({key.assignment_id for key in keys}),
        _column.day_us.in_({key.day_us for key in keys}),
    )
    return {DayKey(*key): _decode(periods) for *key, periods in db.execute(query)}


def latest_periods(db: Connection, assignment_ids: Collection[int]) -> dict[int, WearPeriod]:
    """How each assignment's sensor was last known to be worn."""
    last_days = (
        select(_column.assignment_id, func.max(_column.day_us).label("day_us"))
        .where(_column.assignment_id.in_(assignment_ids), _column.periods != "[]")
        .group_by(_column.assignment_id)
        .subquery()
    )
    same_day = (_column.assignment_id == last_days.c.assignment_id) & (
        _column.day_us == last_days.c.day_us
    )
    query = select(_column.assignment_id, _column.periods).join(last_days, same_day)
    return {assignment_id: _decode(periods)[-1] for assignment_id, periods in db.execute(query)}


def latest_days(
    db: Connection, assignment_ids: Collection[int], span: spans.Span, count: int | None = None
) -> list[DayKey]:
    """The latest of the stored days that start in a span."""
    query = select(_column.assignment_id, _column.day_us).where(
        _column.assignment_id.in_(assignment_ids),
        _column.day_us >= span[0],
        _column.day_us < span[1],
    )
    latest = query.order_by(_column.day_us.desc(), _column.assignment_id).limit(count)
    return [DayKey(*key) for key in db.execute(latest)]


def misplaced(
    db: Connection, span: spans.Span, patient_id: str | None = None
) -> set[tuple[str, int]]:
    """The patients and assignments whose sensor seems to have been elsewhere within a span."""
    use = assignments.c
    query = (
        select(use.patient_id, use.id, use.start_us, use.end_us, _column.periods)
        .join_from(sensor_days, assignments)
        .where(_column.misplaced.is_not(None))
        .where(_column.day_us > span[0] - DAY_US, _column.day_us < span[1])
        .where(true() if patient_id is None else use.patient_id == patient_id)
    )
    return {
        (patient, use_id)
        for patient, use_id, start_us, end_us, periods in db.execute(query)
        for each in _decode(periods)
        if each.looks_like
        and max(each.start_us, start_us, span[0]) < min(each.end_us, end_us, span[1])
    }


def load_minutes(db: Connection, assignment_id: int, span: spans.Span) -> dict[int, Rows]:
    """By day, the minute values of the days that start in a span and have been reviewed."""
    query = select(_column.day_us, _column.minutes).where(
        _column.assignment_id == assignment_id,
        _column.day_us >= span[0],
        _column.day_us < span[1],
        _column.minutes.is_not(None),
    )
    return {day_us: blobs.unpack(blob, SENSOR_MINUTE) for day_us, blob in db.execute(query)}


def save_periods(db: Connection, periods: Mapping[DayKey, Periods]) -> None:
    rows = [
        key._asdict()
        | {"periods": _encode(own), "misplaced": any(each.looks_like for each in own) or None}
        for key, own in periods.items()
    ]
    overwrite(db, sensor_days, rows, "periods", "misplaced")


def save_minutes(db: Connection, minutes: Mapping[DayKey, Rows]) -> None:
    rows = [
        {**key._asdict(), "periods": "[]", "minutes": blobs.pack(own)}
        for key, own in minutes.items()
    ]
    overwrite(db, sensor_days, rows, "minutes")


def discard(db: Connection, which: ColumnElement[bool], lost: ColumnElement[bool]) -> None:
    """Delete days. Of those whose samples are `lost`, a misplacement stays, as its figures do."""
    lasting = _column.misplaced.is_not(None) & lost
    db.execute(delete(sensor_days).where(which, ~lasting))
    db.execute(update(sensor_days).where(which, _column.minutes.is_not(None)).values(minutes=None))


def shelve(db: Connection, assignment_id: int) -> None:
    """Delete an assignment's days. Misplacements wait for the next wearer, as the epochs do."""
    own = _column.assignment_id == assignment_id
    query = select(assignments, _column.day_us, _column.periods).join_from(assignments, sensor_days)
    rows = [
        {name: getattr(row, name) for name in ("sensor_id", "patient_id", "periods")}
        | {"start_us": span[0], "end_us": span[1]}
        for row in db.execute(query.where(own, _column.misplaced))
        if (span := spans.overlap((row.day_us, row.day_us + DAY_US), (row.start_us, row.end_us)))
    ]
    overwrite(db, shelved_doubts, rows, "end_us", "patient_id", "periods")
    db.execute(delete(sensor_days).where(own))


def unshelve(db: Connection, assignment_id: int, sensor_id: int, span: spans.Span) -> None:
    """Give a new assignment the misplacements that wait in its span."""
    doubt = shelved_doubts.c
    own = doubt.sensor_id == sensor_id, doubt.start_us < span[1], doubt.end_us > span[0]
    rows = db.execute(delete(shelved_doubts).where(*own).returning(doubt.start_us, doubt.periods))
    days = {DayKey(assignment_id, at_us // DAY_US * DAY_US): _decode(text) for at_us, text in rows}
    save_periods(db, days)


def forget_minutes(db: Connection, assignment_id: int, span: spans.Span) -> None:
    """Drop the values of the minutes that touch a span whose samples have gone elsewhere."""
    start_us, end_us = spans.widen(span, unit_us=MINUTE_US)
    stored = load_minutes(db, assignment_id, spans.widen(span, unit_us=DAY_US))
    left = {
        DayKey(assignment_id, day_us): own[(own["time_us"] < start_us) | (own["time_us"] >= end_us)]
        for day_us, own in stored.items()
    }
    save_minutes(db, left)


def hand_over(db: Connection, giver_id: int, taker_id: int, from_us: int) -> None:
    """Pass an assignment's days on from a time. Both keep the day in which that falls."""
    own = _column.assignment_id == giver_id
    rows = db.execute(select(sensor_days).where(own, _column.day_us > from_us - DAY_US))
    copies = [row._asdict() | {"assignment_id": taker_id} for row in rows]
    overwrite(db, sensor_days, copies, "periods", "minutes", "misplaced")
    db.execute(delete(sensor_days).where(own, _column.day_us >= from_us))


def _encode(periods: Periods) -> str:
    return msgspec.json.encode(periods).decode()


@lru_cache(maxsize=16_384)
def _decode(text: str) -> Periods:
    return msgspec.json.decode(text, type=Periods)
