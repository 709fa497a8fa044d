"""Clinicians' notes."""

from typing import NamedTuple

from sqlalchemy import Connection, delete, insert, select

from bodyhub_cloud.clinic import patients
from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.core.errors import InvalidError, NotFoundError
from bodyhub_cloud.core.text import is_plain_text
from bodyhub_cloud.storage.sql.care_tables import notes

MAX_CHARACTERS = 10_000
_note = notes.c


class Note(NamedTuple):
    id: int
    patient_id: str
    text: str
    author: str
    created_us: int


def add(db: Connection, patient_id: str, text: str, author: str) -> Note:
    patients.get(db, patient_id)
    lines_are_plain = is_plain_text(text.translate(dict.fromkeys(b"\n\r\t")))
    if not text.strip() or len(text) > MAX_CHARACTERS or not lines_are_plain:
        raise InvalidError(
            "The note is empty, too long or holds control characters",
            f"Use 1 to {MAX_CHARACTERS:,} characters.",
        )
    row = {"patient_id": patient_id, "text": text, "author": author, "created_us": now_us()}
    return Note._make(db.execute(insert(notes).values(row).returning(notes)).one())


def of_patient(db: Connection, patient_id: str) -> list[Note]:
    """Newest first."""
    query = select(notes).where(_note.patient_id == patient_id).order_by(_note.id.desc())
    return [Note(*row) for row in db.execute(query)]


def get(db: Connection, patient_id: str, note_id: int) -> Note:
    query = select(notes).where(_note.patient_id == patient_id, _note.id == note_id)
    if row := db.execute(query).first():
        return Note(*row)
    raise NotFoundError("The patient has no such note", "List their notes.")


def remove(db: Connection, note: Note) -> None:
    db.execute(delete(notes).where(_note.id == note.id))
