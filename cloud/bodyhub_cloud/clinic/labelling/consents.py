"""A patient's consent to having labelled samples kept, and used to train models."""

from typing import NamedTuple

from sqlalchemy import Connection, delete, insert, select, update

from bodyhub_cloud.clinic import patients
from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.core.errors import ConflictError
from bodyhub_cloud.storage.sql.care_tables import kept_spans, labels, training_consents
from bodyhub_cloud.storage.sql.database import take_lock

LOCK = "labels"
_column = training_consents.c


class Consent(NamedTuple):
    id: int
    patient_id: str
    evidence: str | None
    given_us: int
    recorded_by: str
    withdrawn_us: int | None
    withdrawn_by: str | None

    @property
    def stands(self) -> bool:
        return self.withdrawn_us is None


def latest(db: Connection, patient_id: str) -> Consent | None:
    query = select(training_consents).filter_by(patient_id=patient_id).order_by(_column.id.desc())
    row = db.execute(query).first()
    return Consent(*row) if row else None


def require(db: Connection, patient_id: str) -> None:
    """It cannot be withdrawn until this transaction has ended."""
    take_lock(db, LOCK)
    if not ((consent := latest(db, patient_id)) and consent.stands):
        raise ConflictError(
            "The patient has no recorded consent to training",
            "Ask them, and record it on their Record tab.",
        )


def give(db: Connection, patient_id: str, evidence: str | None, author: str) -> Consent:
    """One that stands already stays as it was recorded."""
    take_lock(db, LOCK)
    patients.get(db, patient_id)
    if (consent := latest(db, patient_id)) and consent.stands:
        return consent
    statement = insert(training_consents).values(
        patient_id=patient_id, evidence=evidence, given_us=now_us(), recorded_by=author
    )
    return Consent._make(db.execute(statement.returning(training_consents)).one())


def withdraw(db: Connection, patient_id: str, author: str) -> None:
    """The labels go, and their samples expire like any others. The consent's dates stay."""
    take_lock(db, LOCK)
    standing = update(training_consents).filter_by(patient_id=patient_id, withdrawn_us=None)
    db.execute(standing.values(withdrawn_us=now_us(), withdrawn_by=author))
    for table in (labels, kept_spans):
        db.execute(delete(table).filter_by(patient_id=patient_id))
