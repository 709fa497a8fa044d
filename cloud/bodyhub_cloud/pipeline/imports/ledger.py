"""The record of each file that is imported: how far it has come, and what it added."""

from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

from sqlalchemy import Connection, Row, delete, insert, select, update

from bodyhub_cloud.clinic import assignments, patients
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import MINUTE_US, now_us
from bodyhub_cloud.core.errors import ConflictError, NotFoundError
from bodyhub_cloud.core.text import MAX_NAME_LENGTH, is_plain_text
from bodyhub_cloud.fleet.sensors import IMPORT_GATEWAY
from bodyhub_cloud.storage.sql import tables
from bodyhub_cloud.storage.sql.tables import imports
from bodyhub_cloud.storage.work import pending
from bodyhub_shared.placements import Placement

SILENCE_US = 10 * MINUTE_US  # an import that reports nothing for this long has died
INTERRUPTED = "The import was interrupted. Import the file again; nothing is stored twice."

_column = imports.c


class State(StrEnum):
    READING = "reading"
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
    new_runs: int  # the others were stored already
    warnings: list[str]
    problem: str | None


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


def get(db: Connection, patient_id: str, import_id: int) -> Import:
    query = select(imports).where(_column.id == import_id, _column.patient_id == patient_id)
    if 0 <= import_id < 2**31 and (row := db.execute(query).first()):
        return _from_row(row)
    raise NotFoundError("The patient has no such import", "List the patient's imports.")


def find(db: Connection, patient_id: str) -> list[Import]:
    """Newest first."""
    query = select(imports).where(_column.patient_id == patient_id)
    return [_from_row(row) for row in db.execute(query.order_by(_column.id.desc()))]


def undo(db: Connection, patient_id: str, import_id: int) -> None:
    """Take back the runs that an import added, and have that time analysed without them."""
    entry = get(db, patient_id, import_id)
    if entry.state is State.READING:
        raise ConflictError("The file is still being read", "Wait until the import has ended.")
    db.execute(delete(imports).where(_column.id == import_id))
    assignment = assignment_of(db, patient_id, entry.placement)
    if assignment and entry.new_runs and entry.first_us is not None and entry.last_us is not None:
        raw = tables.raw_batches.c
        db.execute(
            delete(tables.raw_batches).where(
                raw.sensor_id == assignment.sensor_id,
                raw.first_us.between(entry.first_us, entry.last_us),
                raw.received_us.between(entry.started_us, entry.updated_us),
            )
        )
        span: spans.Span = (entry.first_us, entry.last_us + 1)
        pending.mark(db, patient_id, pending.Stage.CLEAR, span)


def assignment_of(
    db: Connection, patient_id: str, placement: Placement
) -> assignments.Assignment | None:
    """The sensor that stands for a patient's files from one placement, once there are any."""
    own = assignments.find_assignments(db, patient_ids=[patient_id], gateway_ids=[IMPORT_GATEWAY])
    return next((assignment for assignment in own if assignment.placement == placement), None)


def _from_row(row: Row[Any]) -> Import:
    entry = replace(
        Import(**row._asdict()), placement=Placement(row.placement), state=State(row.state)
    )
    if entry.state is State.READING and now_us() - entry.updated_us > SILENCE_US:
        return replace(entry, state=State.FAILED, problem=INTERRUPTED)
    return entry
