"""Exercise prescriptions. A new goal ends the one that it replaces, so past weeks keep theirs."""

from collections import defaultdict
from collections.abc import Collection
from datetime import date, timedelta
from enum import StrEnum
from typing import NamedTuple

from sqlalchemy import Connection, delete, insert, select, update

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.clinic import patients
from bodyhub_cloud.core.errors import ConflictError, InvalidError, NotFoundError
from bodyhub_cloud.storage.sql.care_tables import goals
from bodyhub_cloud.storage.sql.database import take_lock

EXERCISES = tuple(activity.label for activity in Activity if activity >= Activity.WALKING)
MAX_SESSION_MINUTES = 300
_goal = goals.c


class Kind(StrEnum):
    ACTIVE_MINUTES = "active_minutes"  # moderate or vigorous, a week
    DAILY_STEPS = "daily_steps"
    SESSIONS = "sessions"  # of one activity, a week


MAX_TARGET = {Kind.ACTIVE_MINUTES: 3000, Kind.DAILY_STEPS: 50_000, Kind.SESSIONS: 7}


class Goal(NamedTuple):
    id: int
    patient_id: str
    kind: Kind
    target: int
    activity: str | None  # this and the next are for sessions only
    session_minutes: int | None
    start: date
    end: date | None  # its last day
    author: str

    def holds_on(self, day: date) -> bool:
        return self.start <= day <= (self.end or date.max)

    @property
    def title(self) -> str:
        if self.kind is Kind.ACTIVE_MINUTES:
            return f"{self.target:,} active minutes a week"
        if self.kind is Kind.DAILY_STEPS:
            return f"{self.target:,} steps a day"
        activity = str(self.activity).replace("_", " ").capitalize()
        times = {1: "once", 2: "twice"}.get(self.target, f"{self.target} times")
        return f"{activity} for {self.session_minutes} min, {times} a week"


def prescribe(
    db: Connection,
    patient_id: str,
    kind: Kind,
    target: int,
    start: date,
    author: str,
    *,
    activity: str | None = None,
    session_minutes: int | None = None,
) -> Goal:
    """Add a goal. From its start it replaces any goal of the same kind and activity."""
    patients.get(db, patient_id)
    new = Goal(0, patient_id, Kind(kind), target, activity, session_minutes, start, None, author)
    _check(new)
    take_lock(db, f"goals of {patient_id}")
    for old in load(db, [patient_id])[patient_id]:
        if (old.kind, old.activity) == (kind, activity) and (old.end or date.max) >= start:
            _cut(db, old, start - timedelta(1))
    row = {name: value for name, value in new._asdict().items() if name != "id"}
    return new._replace(id=db.execute(insert(goals).values(row).returning(_goal.id)).scalar_one())


def stop(db: Connection, patient_id: str, goal_id: int, today: date) -> None:
    """End a goal with yesterday. One that had not begun by then is removed."""
    for goal in load(db, [patient_id])[patient_id]:
        if goal.id == goal_id:
            if goal.end and goal.end < today:
                raise ConflictError("The goal has already ended", "Prescribe a new one.")
            _cut(db, goal, today - timedelta(1))
            return
    raise NotFoundError("The patient has no such goal", "List their goals.")


def load(db: Connection, patient_ids: Collection[str]) -> dict[str, list[Goal]]:
    """Each patient's goals, past and present, by kind; an empty list for a patient with none."""
    query = select(goals).where(_goal.patient_id.in_(patient_ids))
    found = defaultdict(list)
    for row in db.execute(query.order_by(_goal.kind, _goal.activity, _goal.start)):
        found[row.patient_id].append(Goal(*row)._replace(kind=Kind(row.kind)))
    return found


def _cut(db: Connection, goal: Goal, end: date) -> None:
    own = _goal.id == goal.id
    if end < goal.start:
        db.execute(delete(goals).where(own))
    else:
        db.execute(update(goals).where(own).values(end=end))


def _check(goal: Goal) -> None:
    if not 1 <= goal.target <= MAX_TARGET[goal.kind]:
        raise InvalidError("The target is out of range", f"Use 1 to {MAX_TARGET[goal.kind]:,}.")
    if goal.kind is not Kind.SESSIONS:
        if goal.activity is not None or goal.session_minutes is not None:
            raise InvalidError("Only sessions have an activity and a length", "Leave them out.")
    elif goal.activity not in EXERCISES:
        raise InvalidError("Sessions need an activity", f"Use one of: {', '.join(EXERCISES)}.")
    elif not 1 <= (goal.session_minutes or 0) <= MAX_SESSION_MINUTES:
        raise InvalidError("Sessions need a length", f"Use 1 to {MAX_SESSION_MINUTES} minutes.")
