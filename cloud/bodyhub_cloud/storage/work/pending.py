"""The work that is still to do. It lives in SQL, so the queue holds nothing that cannot be rebuilt.

A span waits, merged with its neighbours of the same hour, until the dispatcher puts it in a task.
What arrives meanwhile starts a new waiting span. A patient is in at most one task at a time.

Samples that arrive within minutes of being taken are *live*, and so is their review. All else is
*backlog*, however short. The two never merge.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from enum import StrEnum
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, case, delete, func, select, update

from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import DAY_US, FOREVER_US, HOUR_US, MINUTE_US, SKEW_US, now_us
from bodyhub_cloud.storage.sql.database import take_lock, upsert
from bodyhub_cloud.storage.sql.tables import arrivals, pending_spans
from bodyhub_shared.samples import SECOND_US

ALL_TIME = (0, FOREVER_US)
_LIVE_US = 5 * MINUTE_US
_STALE_US = 15 * MINUTE_US  # what was live, and is left until it is this old, joins the backlog
_MAX_RETRY_DELAY_US = 10 * MINUTE_US
_WAITING = ""
_column = pending_spans.c


class Stage(StrEnum):
    ANALYSE = "analyse"  # raw samples to epochs
    REVIEW = "review"  # raw samples to wear periods, then as ROLL_UP
    ROLL_UP = "roll_up"  # epochs to energy, minutes and days
    CLEAR = "clear"  # shelve what no longer belongs in the log, and analyse what does


class Work(NamedTuple):
    patient_id: str
    stage: Stage
    start_us: int
    end_us: int
    marked_us: int
    attempts: int = 0
    bucket_us: int = 0  # spans merge within a bucket; `add` chooses it, below zero for live ones
    live: bool = False

    @property
    def span(self) -> spans.Span:
        return self.start_us, self.end_us

    @property
    def is_wide(self) -> bool:
        """Too long to work through blindly: a worker first finds the hours that have data."""
        return self.end_us - self.start_us > 2 * DAY_US

    @property
    def is_failing(self) -> bool:
        """A single lost attempt is more likely a worker's restart than the span's fault."""
        return self.attempts > 1


_STORED = Work._fields[:-1]


class Mark(NamedTuple):
    """What a change asked for."""

    patient_id: str
    stage: Stage
    span: spans.Span
    sensor_id: int | None  # the source that changed, if only one did
    anew: bool  # the same samples or epochs are to be worked out in another way


class Backlog(NamedTuple):
    spans: int
    oldest_us: int | None  # when the longest-waiting span was marked
    failing: int  # spans that have failed more than once


def by_age(work: Work) -> list[Work]:
    """A span of new samples, cut into what is backlog and what is live."""
    edge_us = work.marked_us - _LIVE_US
    parts = (
        work._replace(end_us=min(work.end_us, edge_us)),
        work._replace(start_us=max(work.start_us, edge_us), live=True),
    )
    return [part for part in parts if part.start_us < part.end_us]


def mark(
    db: Connection,
    patient_id: str,
    stage: Stage,
    span: spans.Span = ALL_TIME,
    sensor_id: int | None = None,
    *,
    anew: bool = False,
) -> None:
    """Ask for one patient's span to be worked on as soon as possible."""
    add(db, [Work(patient_id, stage, *span, now_us())])
    tell(db, Mark(patient_id, stage, span, sensor_id, anew))


def tell(db: Connection, change: Mark) -> None:
    """Let whoever is `watching` know of a change."""
    db.info.get("marks", []).append(change)


@contextmanager
def watching(db: Connection) -> Iterator[list[Mark]]:
    """Collect what is marked in this block, to tell a person what their change will do."""
    marks = db.info["marks"] = list[Mark]()
    try:
        yield marks
    finally:
        del db.info["marks"]


def retry(db: Connection, works: Iterable[Work]) -> None:
    """Make spans that failed wait, for longer each time."""
    by_delay = defaultdict(list)
    for work in works:
        delay_us = SECOND_US << min(work.attempts, 20) if work.attempts else 0
        by_delay[min(delay_us, _MAX_RETRY_DELAY_US)].append(work)
    for delay_us, own in by_delay.items():
        add(db, own, delay_us=delay_us)


def add(db: Connection, works: Iterable[Work], *, delay_us: int = 0) -> None:
    """Make spans wait. One that joins a waiting span keeps that span's turn."""
    due_us = now_us() + delay_us
    rows: dict[tuple[str, str, int], dict[str, Any]] = {}
    for work in works:
        span = spans.overlap(work.span, ALL_TIME)
        if span is None:
            continue
        whole = work.is_wide or work.stage == Stage.CLEAR
        for start_us, end_us in [span] if whole else spans.split(span, HOUR_US):
            hour_us = start_us // HOUR_US * HOUR_US
            bucket_us = start_us if whole else -1 - hour_us if work.live else hour_us
            piece = work._replace(start_us=start_us, end_us=end_us, bucket_us=bucket_us)
            row = rows.setdefault(
                (piece.patient_id, piece.stage, piece.bucket_us),
                {**dict(zip(_STORED, piece, strict=False)), "task": _WAITING},
            )
            row.update(
                start_us=min(row["start_us"], start_us),
                end_us=max(row["end_us"], end_us),
                marked_us=min(row["marked_us"], piece.marked_us),
                due_us=due_us,
            )
    if not rows:
        return
    _lock(db)
    insert = upsert(db, pending_spans)
    new = insert.excluded
    merged = {
        "start_us": _least(_column.start_us, new.start_us),
        "end_us": _greatest(_column.end_us, new.end_us),
        "marked_us": _least(_column.marked_us, new.marked_us),
        "attempts": _greatest(_column.attempts, new.attempts),
        "due_us": case((new.attempts > _column.attempts, new.due_us), else_=_column.due_us),
    }
    db.execute(
        insert.on_conflict_do_update(index_elements=pending_spans.primary_key, set_=merged),
        list(rows.values()),
    )


def put_off_reviews(
    db: Connection, patient_ids: Collection[str], delay_us: int, limit_us: int
) -> None:
    """While more keeps coming, a backlog waits to be reviewed in one go, up to a limit."""
    waiting = (_column.task == _WAITING, _column.stage == Stage.REVIEW, _column.bucket_us >= 0)
    oldest = select(_column.patient_id, func.min(_column.marked_us)).group_by(_column.patient_id)
    _lock(db)
    for name, marked_us in db.execute(
        oldest.where(*waiting, _column.patient_id.in_(patient_ids))
    ).all():
        own = update(pending_spans).where(*waiting).filter_by(patient_id=name, attempts=0)
        db.execute(own.values(due_us=min(now_us() + delay_us, marked_us + limit_us)))


def due(
    db: Connection,
    stages: Sequence[Stage],
    *,
    limit: int,
    live: bool = False,
    live_first: Collection[str] = (),
) -> list[Work]:
    """Waiting spans whose patients are in no task, longest overdue first.

    The patients in `live_first` are left out while live work of theirs is due.
    """
    _lock(db)
    is_due = (_column.task == _WAITING) & (_column.due_us <= now_us())
    busy = select(_column.patient_id).where(_column.task > _WAITING)
    query = select(*_work_columns()).where(
        is_due,
        _column.stage.in_(stages),
        _is_live() if live else ~_is_live(),
        _column.patient_id.not_in(busy),
    )
    if live_first:
        with_live = db.scalars(select(_column.patient_id).where(is_due, _is_live()))
        query = query.where(_column.patient_id.not_in({p for p in with_live if p in live_first}))
    return _to_work(db.execute(query.order_by(_column.due_us).limit(limit)))


def lease(db: Connection, works: Sequence[Work], task: str, lease_us: int) -> None:
    """Put waiting spans in a task."""
    groups = defaultdict(list)
    for work in works:
        groups[work.stage, work.bucket_us].append(work.patient_id)
    waiting = update(pending_spans).where(_column.task == _WAITING)
    for (stage, bucket_us), patient_ids in groups.items():
        own = waiting.where(
            _column.patient_id.in_(patient_ids),
            _column.stage == stage,
            _column.bucket_us == bucket_us,
        )
        db.execute(own.values(task=task, due_us=now_us() + lease_us))


def start(db: Connection, task: str, lease_us: int) -> list[Work]:
    """Count an attempt and renew the lease. A task whose lease ran out has no spans."""
    _lock(db)
    statement = (
        update(pending_spans)
        .where(_column.task == task)
        .values(attempts=_column.attempts + 1, due_us=now_us() + lease_us)
    )
    return _to_work(db.execute(statement.returning(*_work_columns())))


def finish(db: Connection, task: str) -> list[Work]:
    """End a task, and return the spans that it still held."""
    return _take(db, _column.task == task)


def reclaim(db: Connection) -> int:
    """Make the spans of lost tasks wait again. Returns how many tasks are still out."""
    retry(db, _take(db, (_column.task > _WAITING) & (_column.due_us < now_us())))
    return (
        db.scalar(select(func.count(_column.task.distinct())).where(_column.task > _WAITING)) or 0
    )


def bring_forward(db: Connection, longest_delay_us: int, lease_us: int) -> None:
    """Mend the times that a clock set while it was ahead.

    A span that waits for longer than any is made to is due. A task may still be running, so its
    lease is cut to one from now.
    """
    _lock(db)
    time_us = now_us()
    for which, longest_us, due_us in (
        (_column.task == _WAITING, max(longest_delay_us, _MAX_RETRY_DELAY_US), time_us),
        (_column.task > _WAITING, lease_us, time_us + lease_us),
    ):
        beyond = update(pending_spans).where(which, _column.due_us > time_us + longest_us + SKEW_US)
        db.execute(beyond.values(due_us=due_us))
    ahead = update(pending_spans).where(_column.marked_us > time_us + SKEW_US)
    db.execute(ahead.values(marked_us=time_us))


def backlog(db: Connection) -> dict[Stage, Backlog]:
    """What waits or runs, by stage. Arrivals that the dispatcher has not seen count as ANALYSE."""
    failing = func.count().filter(_column.attempts > 1)
    query = select(_column.stage, func.count(), func.min(_column.marked_us), failing)
    found = dict.fromkeys(Stage, Backlog(0, None, 0))
    # Arrivals first: one that moves on meanwhile is then counted twice, rather than missed.
    count, oldest_us = db.execute(select(func.count(), func.min(arrivals.c.received_us))).one()
    for stage, *figures in db.execute(query.group_by(_column.stage)):
        found[Stage(stage)] = Backlog(*figures)
    if count:
        analyse = found[Stage.ANALYSE]
        oldest_us = min(oldest_us, analyse.oldest_us or oldest_us)
        found[Stage.ANALYSE] = Backlog(analyse.spans + count, oldest_us, analyse.failing)
    return found


def spans_of(db: Connection, patient_id: str, stage: Stage) -> list[spans.Span]:
    """Where one patient waits for a stage, or is in it."""
    query = select(_column.start_us, _column.end_us).filter_by(patient_id=patient_id, stage=stage)
    return spans.merge((start_us, end_us) for start_us, end_us in db.execute(query))


def is_idle(db: Connection) -> bool:
    return not any(stage.spans for stage in backlog(db).values())


def _take(db: Connection, condition: ColumnElement[bool]) -> list[Work]:
    _lock(db)
    return _to_work(db.execute(delete(pending_spans).where(condition).returning(*_work_columns())))


def _lock(db: Connection) -> None:
    # Writers touch many rows in no common order. Taking turns is brief, and rules out deadlock.
    take_lock(db, "pending")


def _is_live() -> ColumnElement[bool]:
    return (_column.bucket_us < 0) & (_column.end_us > now_us() - _STALE_US)


def _work_columns() -> list[ColumnElement[Any]]:
    return [*(_column[name] for name in _STORED), _is_live()]


def _to_work(rows: Iterable[Any]) -> list[Work]:
    return [Work(patient_id, Stage(stage), *rest) for patient_id, stage, *rest in rows]


def _least(old: ColumnElement[int], new: ColumnElement[int]) -> ColumnElement[int]:
    return case((new < old, new), else_=old)


def _greatest(old: ColumnElement[int], new: ColumnElement[int]) -> ColumnElement[int]:
    return case((new > old, new), else_=old)
