"""The embedded activity log: a table per series in one SQLite file. NULL means unknown."""

from collections.abc import Mapping
from itertools import repeat
from pathlib import Path

from sqlalchemy import Connection

from bodyhub_cloud.analysis.log_rows import Rows
from bodyhub_cloud.core.clock import DAY_US, FOREVER_US
from bodyhub_cloud.storage.log import FORMAT_VERSION, Series, columns
from bodyhub_cloud.storage.sql.database import Database, sqlite_url

_SQL_TYPES = {str: "TEXT", float: "REAL", int: "INTEGER"}
_IN_SPAN = "WHERE patient = ? AND time_us >= ? AND time_us < ?"


class SqliteLog:
    def __init__(self, path: Path, retention_days: Mapping[Series, int | None]) -> None:
        self._database = Database(sqlite_url(path))
        self._retention_days = retention_days

    def require_supported(self) -> None:
        """It comes with Python."""

    def prepare(self) -> None:
        with self._database.write() as db:
            columns.check_version(_version(db) or FORMAT_VERSION)
            for series in Series:
                _create_or_extend(db, series)
            db.exec_driver_sql(f"PRAGMA user_version = {FORMAT_VERSION}")

    def check(self) -> None:
        with self._database.read() as db:
            columns.check_version(_version(db))

    def write(self, series: Series, rows: Mapping[str, Rows], time_us: int | None = None) -> None:
        names = series.dtype.names or ()
        statement = (
            f"INSERT OR REPLACE INTO {series.value} (patient, {', '.join(names)}) "
            f"VALUES (?{', ?' * len(names)})"
        )
        records = [
            record
            for patient_id, own in rows.items()
            for record in zip(  # SQLite stores NaN as NULL
                repeat(patient_id), *(columns.to_values(own, name).tolist() for name in names)
            )
        ]
        if records:
            with self._database.write() as db:
                db.exec_driver_sql(statement, records)

    def read(
        self, series: Series, patient_id: str, start_us: int = 0, end_us: int = FOREVER_US
    ) -> Rows:
        span = (int(start_us), int(end_us))
        return self._select(series, f"{_IN_SPAN} ORDER BY time_us", patient_id, *span)

    def first(self, series: Series, patient_id: str, start_us: int, end_us: int) -> Rows:
        span = (int(start_us), int(end_us))
        return self._select(series, f"{_IN_SPAN} ORDER BY time_us LIMIT 1", patient_id, *span)

    def latest(self, series: Series, patient_id: str, count: int) -> Rows:
        clause = "WHERE patient = ? ORDER BY time_us DESC LIMIT ?"
        return self._select(series, clause, patient_id, count)[::-1].copy()

    def delete(
        self, series: Series, patient_id: str, start_us: int = 0, end_us: int = FOREVER_US
    ) -> None:
        with self._database.write() as db:
            parameters = (patient_id, int(start_us), int(end_us))
            db.exec_driver_sql(f"DELETE FROM {series.value} {_IN_SPAN}", parameters)

    def expire(self, time_us: int) -> None:
        for series, days in self._retention_days.items():
            if days is not None:
                before_us = (time_us // DAY_US - days) * DAY_US
                with self._database.write() as db:
                    db.exec_driver_sql(f"DELETE FROM {series.value} WHERE time_us < {before_us}")

    def close(self) -> None:
        self._database.close()

    def _select(self, series: Series, clause: str, *parameters: str | int) -> Rows:
        names = series.dtype.names or ()
        with self._database.read() as db:
            query = f"SELECT {', '.join(names)} FROM {series.value} {clause}"
            records = db.exec_driver_sql(query, parameters).all()
        return columns.from_records(series.dtype, names, records)


def _version(db: Connection) -> int:
    return int(db.exec_driver_sql("PRAGMA user_version").scalar_one())


def _create_or_extend(db: Connection, series: Series) -> None:
    db.exec_driver_sql(
        f"CREATE TABLE IF NOT EXISTS {series.value} (patient TEXT NOT NULL, "
        "time_us INTEGER NOT NULL, PRIMARY KEY (patient, time_us)) WITHOUT ROWID"
    )
    present = {row.name for row in db.exec_driver_sql(f"PRAGMA table_info({series.value})")}
    for name in columns.value_names(series.dtype):
        if name not in present:
            sql_type = _SQL_TYPES[columns.kind(series.dtype, name)]
            db.exec_driver_sql(f"ALTER TABLE {series.value} ADD COLUMN {name} {sql_type}")
