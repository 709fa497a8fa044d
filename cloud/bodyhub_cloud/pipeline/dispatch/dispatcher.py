"""Turns pending spans into tasks, many patients to a task.

Only a few tasks are out at once. While the workers are busy, spans merge in SQL, so the more load
there is, the less each second of data costs.
"""

import secrets
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from sqlalchemy import Connection, delete, select

from bodyhub_cloud.clinic import assignments
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import FOREVER_US, HOUR_US, MINUTE_US, now_us
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.fleet import server_clock
from bodyhub_cloud.storage.raw import batches
from bodyhub_cloud.storage.sql.database import Database
from bodyhub_cloud.storage.sql.tables import arrivals
from bodyhub_cloud.storage.work import pauses, pending
from bodyhub_cloud.storage.work.pending import Stage, Work
from bodyhub_shared.samples import SECOND_US

_ARRIVALS_PER_TICK = 10_000
_SUSPECTS_PER_TASK = 16


@dataclass(frozen=True)
class _Lane:
    """A kind of work, and how much of it makes a task of about a second."""

    stages: tuple[Stage, ...]
    max_spans: int
    max_data_us: int
    live: bool = False


_LIVE = _Lane((Stage.ANALYSE,), 250, 4 * HOUR_US, live=True)
_LIVE_REVIEW = _Lane((Stage.REVIEW,), 30, 8 * HOUR_US, live=True)
_BACKLOG = _Lane((Stage.ANALYSE,), 48, 6 * HOUR_US)
_BACKLOG_REVIEW = _Lane((Stage.REVIEW, Stage.ROLL_UP), 30, 8 * HOUR_US)
_CLEAR = _Lane((Stage.CLEAR,), 1, FOREVER_US)
# A lane that is served goes to the back. One with nothing to do keeps its place, so none starves.
_TURNS = (_LIVE, _LIVE_REVIEW, _CLEAR, _BACKLOG, _LIVE, _BACKLOG_REVIEW)


class Dispatcher:
    def __init__(self, database: Database, settings: Settings, send: Callable[[str], None]) -> None:
        self._database = database
        self._settings = settings
        self._send = send
        self._turns = list(_TURNS)
        self._live_first: set[str] = set()  # patients whose last task was not live
        self._watched_us = 0

    def tick(self) -> int:
        """Take in what has arrived, and fill the free task slots. Returns how many were sent."""
        if abs(now_us() - self._watched_us) >= MINUTE_US:
            self._watch_clock()
        with self._database.write() as db:
            delay_us = int(self._settings.analysis_delay_s * SECOND_US)
            pending.add(db, _take_arrivals(db), delay_us=delay_us)
        with self._database.write() as db:
            tasks = []
            for _ in range(self._settings.tasks_in_flight - pending.reclaim(db)):
                if not (works := self._next_works(db)):
                    break
                tasks.append(secrets.token_hex(8))
                pending.lease(db, works, tasks[-1], int(self._settings.task_lease_s * SECOND_US))
        for index, task in enumerate(tasks):
            try:
                self._send(task)
            except Exception:
                with self._database.write() as db:
                    for unsent in tasks[index:]:
                        pending.add(db, pending.finish(db, unsent))
                raise
        return len(tasks)

    def _watch_clock(self) -> None:
        settings, time_us = self._settings, now_us()
        delay_s = max(settings.analysis_delay_s, settings.review_delay_s)
        with self._database.write() as db:
            error_us = server_clock.watch(db, time_us)
            if error_us is not None and abs(error_us) < server_clock.AGREEMENT_US:
                batches.redate_erasures(db, time_us)
            pending.bring_forward(
                db, int(delay_s * SECOND_US), int(settings.task_lease_s * SECOND_US)
            )
        self._watched_us = time_us

    def _next_works(self, db: Connection) -> list[Work]:
        empty = set()
        for lane in self._turns:
            if lane in empty:
                continue
            ahead = () if lane.live else self._live_first
            due = pending.due(
                db, lane.stages, limit=lane.max_spans, live=lane.live, live_first=ahead
            )
            if due and not (lane is _CLEAR and pauses.is_paused(db)):
                works = _fill(due, lane.max_data_us)
                self._note_turn(lane, {work.patient_id for work in works})
                return works
            empty.add(lane)
        return []

    def _note_turn(self, lane: _Lane, patient_ids: set[str]) -> None:
        self._turns.remove(lane)
        self._turns.append(lane)
        if lane.live:
            self._live_first -= patient_ids
        else:
            self._live_first |= patient_ids


def _fill(due: Sequence[Work], max_data_us: int) -> list[Work]:
    """The first spans that fit in a task.

    A span that kills its worker takes the whole task with it. So those of a lost task go again in
    small groups, apart from new ones, and after a second loss alone.
    """
    if due[0].is_failing:
        return [due[0]]
    alike = [work for work in due if work.attempts == due[0].attempts]
    works, data_us = [], 0
    for work in alike[: _SUSPECTS_PER_TASK if due[0].attempts else None]:
        if data_us < max_data_us:
            works.append(work)
            data_us += work.end_us - work.start_us
    return works


def _take_arrivals(db: Connection) -> list[Work]:
    """Arrivals, as work for whoever wore the sensor.

    One with no wearer is dropped: the batch stays, and an assignment marks its own period.
    """
    oldest = select(arrivals.c.id).order_by(arrivals.c.id).limit(_ARRIVALS_PER_TICK)
    rows = db.execute(delete(arrivals).where(arrivals.c.id.in_(oldest)).returning(arrivals)).all()
    if not rows:
        return []
    wearers = defaultdict(list)
    for assignment in assignments.find_assignments(db, sensor_ids={row.sensor_id for row in rows}):
        wearers[assignment.sensor_id].append(assignment)
    return [
        part
        for _, sensor_id, start_us, end_us, received_us in rows
        for assignment in wearers[sensor_id]
        if (span := spans.overlap((start_us, end_us), assignment.span))
        for part in pending.by_age(Work(assignment.patient_id, Stage.ANALYSE, *span, received_us))
    ]
