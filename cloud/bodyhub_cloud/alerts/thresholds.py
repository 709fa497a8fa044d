"""Each patient's alert thresholds."""

from collections.abc import Collection

from pydantic import BaseModel, ConfigDict, Field
from sqlalchemy import Connection, select

from bodyhub_cloud.clinic import patients
from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.storage.sql.alert_tables import alert_thresholds
from bodyhub_cloud.storage.sql.database import upsert


class Thresholds(BaseModel):
    """When a patient's alerts open. The defaults are a starting point, not clinical guidance."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    low_activity: bool = Field(True, description="Alert on activity well below the baseline.")
    low_activity_percent: int = Field(
        50, ge=10, le=90, description="A day is low under this share of the patient's baseline."
    )
    low_activity_days: int = Field(3, ge=1, le=14, description="Low days in a row.")
    goal_missed: bool = Field(True, description="Alert when last week's goal was missed.")
    goal_percent: int = Field(
        70, ge=10, le=100, description="A week is missed under this share of the goal."
    )
    not_worn: bool = Field(True, description="Alert on too little wear or data, and on long gaps.")
    not_worn_days: int = Field(2, ge=1, le=14, description="Such days in a row.")


_DEFAULTS = Thresholds()
_column = alert_thresholds.c


def get(db: Connection, patient_id: str) -> Thresholds:
    return load(db, [patient_id])[patient_id]


def load(db: Connection, patient_ids: Collection[str]) -> dict[str, Thresholds]:
    found = dict.fromkeys(patient_ids, _DEFAULTS)
    for row in db.execute(select(alert_thresholds).where(_column.patient_id.in_(patient_ids))):
        found[row.patient_id] = Thresholds.model_validate(row, from_attributes=True)
    return found


def put(db: Connection, patient_id: str, thresholds: Thresholds) -> None:
    patients.get(db, patient_id)
    values = {**thresholds.model_dump(), "changed_us": now_us()}
    statement = upsert(db, alert_thresholds).values(patient_id=patient_id, **values)
    db.execute(statement.on_conflict_do_update(index_elements=["patient_id"], set_=values))


def changed_since(db: Connection, time_us: int) -> list[str]:
    return list(db.scalars(select(_column.patient_id).where(_column.changed_us >= time_us)))
