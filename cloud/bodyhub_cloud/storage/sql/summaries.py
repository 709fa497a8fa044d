"""A copy in SQL of each patient's latest days, for pages and alerts that span many patients."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, func, select, update

from bodyhub_cloud.analysis.log_rows import DAY, Rows, blank
from bodyhub_cloud.analysis.vocabulary import EPOCH_US
from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.storage.sql import blobs
from bodyhub_cloud.storage.sql.tables import patient_summaries

RECENT_DAYS = 42
_AHEAD_US = EPOCH_US  # a live epoch ends after its last sample
_column = patient_summaries.c


class Summary(NamedTuple):
    last_data_us: int | None  # the end of the latest epoch, by the time of measurement
    days: Rows  # the latest RECENT_DAYS days that have data, oldest first


def load(db: Connection, patient_ids: Collection[str]) -> dict[str, Summary]:
    rows = db.execute(select(patient_summaries).where(_column.patient_id.in_(patient_ids)))
    return {
        patient_id: Summary(last_data_us, blobs.unpack(days, DAY) if days else blank(DAY, 0))
        for patient_id, last_data_us, days in rows
    }


def advance_last_data(db: Connection, last_data_us: Mapping[str, int]) -> None:
    """Move patients' last data time forward; late data never moves it back.

    It stays out of the future, where a wrong clock would pin it and hide a silence.
    """
    if last_data_us:
        latest_us, known_us = now_us() + _AHEAD_US, func.coalesce(_column.last_data_us, 0)
        db.execute(
            update(patient_summaries)
            .where(_column.patient_id == bindparam("patient"))
            .where((known_us < bindparam("time_us")) | (known_us > latest_us))
            .values(last_data_us=bindparam("time_us")),
            [{"patient": name, "time_us": min(us, latest_us)} for name, us in last_data_us.items()],
        )


def set_last_data(db: Connection, patient_id: str, last_data_us: int | None) -> None:
    own = update(patient_summaries).where(_column.patient_id == patient_id)
    db.execute(own.values(last_data_us=last_data_us and min(last_data_us, now_us() + _AHEAD_US)))


def set_days(db: Connection, patient_id: str, days: Rows) -> None:
    own = update(patient_summaries).where(_column.patient_id == patient_id)
    db.execute(own.values(recent_days=blobs.pack(days[-RECENT_DAYS:])))
