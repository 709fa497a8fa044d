"""The record of each file that is imported: how far it has come, and what it added."""

from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

from sqlalchemy import Connection, Row, delete, insert, select, update

from bodyhub_cloud.clinic import assignments, patients
from bodyhub_cloud.clinic import undone as undone_assignments
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import MINUTE_US, now_us
from bodyhub_cloud.core.errors import ConflictError, NotFoundError
from bodyhub_cloud.core.text import MAX_NAME_LENGTH, is_plain_text
from bodyhub_cloud.fleet.sensors import IMPORT_GATEWAY
from bodyhub_cloud.storage.raw import batches
from bodyhub_cloud.storage.sql.database import take_lock
from bodyhub_cloud.storage.sql.tables import imports, sensors
from bodyhub_cloud.storage.work import pending
from bodyhub_shared.placements import Placement

SILENCE_US = 10 * MINUTE_US  # an import that reports nothing for this long has died
INTERRUPTED = "The import was interrupted. Import the file again; nothing is stored twice."

_column = imports.c


class State(StrEnum):
    READING = "reading"
    WAITING = "waiting"  # read, but kept out of the log until a person approves
    DONE = "done"
    FAILED = "failed"


@dataclass(frozen=True, slots=True, kw_only=True)
class Import:
    id: int
    patient_id: str
    placement: Placement
    file_name: str
    state: State
    progress: float
    started_us: int
    updated_us: int
    format: str | None
    first_us: int | None
    last_us: int | None
    samples: int
    runs: int
    new_runs: int  # an earlier import has the others too
    warnings: list[str]
    problem: str | None
    sensor_id: int | None
    undone_us: int | None
    time_zone: str | None  # in which its local times were read
    file_digest: str | None
    opening_digest: str | None

    @property
    def source(self) -> int:
        """The number by which epochs name it; 0 until it has stored a sample."""
        return self.sensor_id or 0

    @property
    def span(self) -> spans.Span:
        return self.first_us or 0, (self.last_us or -1) + 1


def start(db: Connection, patient_id: str, placement: Placement, file_name: str) -> Import:
    patients.get(db, patient_id)
    row = {
        "patient_id": patient_id,
        "placement": placement,
        "file_name": "".join(filter(is_plain_text, file_name))[-MAX_NAME_LENGTH:],
        "state": State.READING,
        "warnings": [],
        **dict.fromkeys(("started_us", "updated_us"), now_us()),
        **dict.fromkeys(("progress", "samples", "runs", "new_runs"), 0),
    }
    return _from_row(db.execute(insert(imports).returning(imports), row).one())


def report(db: Connection, import_id: int, **changes: Any) -> None:
    """Change fields of an import that is still being read."""
    running = (_column.id == import_id) & (_column.state == State.READING)
    db.execute(update(imports).where(running).values(updated_us=now_us(), **changes))


def resume(db: Connection, entry: Import) -> None:
    if entry.state is not State.WAITING:
        raise ConflictError("That import is not waiting for approval", "List the imports again.")
    if batches.count_shared(db, entry.source, [entry.source]) < entry.runs:
        raise ConflictError("Its samples expired while it waited", "Upload the file again.")
    again = {"state": State.READING, "problem": None, "updated_us": now_us()}
    db.execute(update(imports).where(_column.id == entry.id).values(again))


def get(db: Connection, patient_id: str, import_id: int, *, undone: bool = False) -> Import:
    if 0 <= import_id < 2**31 and (found := find(db, patient_id, import_id, undone=undone)):
        return found[0]
    raise NotFoundError(
        f"The patient has no such import{' that was undone' * undone}",
        "List the patient's imports.",
    )


def find(
    db: Connection, patient_id: str, import_id: int | None = None, *, undone: bool = False
) -> list[Import]:
    """Newest first: those that stand, or those that were undone."""
    query = select(imports).where(
        _column.patient_id == patient_id, _column.undone_us.is_not(None) == undone
    )
    if import_id is not None:
        query = query.where(_column.id == import_id)
    return [_from_row(row) for row in db.execute(query.order_by(_column.id.desc()))]


def is_another_patient_s(db: Connection, entry: Import) -> bool:
    same = (_column.file_digest == entry.file_digest) & (_column.state == State.DONE)
    elsewhere = (_column.patient_id != entry.patient_id) & _column.undone_us.is_(None)
    return db.scalar(select(_column.id).where(same, elsewhere).limit(1)) is not None


def file(db: Connection, entry: Import) -> None:
    """Let an import's samples into the patient's log, at the placements that it last had."""
    name = db.execute(select(sensors.c.name).where(sensors.c.id == entry.source)).scalar_one()
    for part in undone_assignments.take_parts(db, entry.source) or [(entry.placement, *entry.span)]:
        assignments.assign(db, entry.patient_id, IMPORT_GATEWAY, name, *part)


def undo(db: Connection, patient_id: str, import_id: int) -> None:
    """Take an import out of the log until `bring_back`. One that never entered it is forgotten."""
    take_lock(db, "assignments")
    entry = get(db, patient_id, import_id)
    if entry.state is State.READING:
        raise ConflictError("The file is still being read", "Wait until the import has ended.")
    uses = assignments.find_assignments(db, sensor_ids=[entry.source])
    for use in uses:
        undone_assignments.undo(db, use)
    if uses:
        db.execute(update(imports).where(_column.id == import_id).values(undone_us=now_us()))
        _rank_anew(db, entry)
    else:
        forget(db, entry)


def bring_back(db: Connection, patient_id: str, import_id: int) -> Import:
    take_lock(db, "assignments")
    entry = get(db, patient_id, import_id, undone=True)
    db.execute(update(imports).where(_column.id == import_id).values(undone_us=None))
    file(db, entry)
    _rank_anew(db, entry)
    return replace(entry, undone_us=None)


def forget(db: Connection, entry: Import) -> None:
    """Delete an import that was never filed, with its samples."""
    batches.remove_all(db, entry.source)
    db.execute(delete(sensors).where(sensors.c.id == entry.source))
    db.execute(delete(imports).where(_column.id == entry.id))


def _rank_anew(db: Connection, entry: Import) -> None:
    """Later files with the same start take this one's turn in precedence, while it stands."""
    for other in find(db, entry.patient_id):
        if other.first_us == entry.first_us and other.id > entry.id and other.state is State.DONE:
            pending.mark(db, entry.patient_id, pending.Stage.ANALYSE, other.span, other.source)


def _from_row(row: Row[Any]) -> Import:
    entry = replace(
        Import(**row._asdict()), placement=Placement(row.placement), state=State(row.state)
    )
    if entry.state is State.READING and abs(now_us() - entry.updated_us) > SILENCE_US:
        return replace(entry, state=State.FAILED, problem=INTERRUPTED)
    return entry
