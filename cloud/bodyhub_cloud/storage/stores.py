"""Opens the stores that the settings name."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from bodyhub_cloud.analysis.log_rows import Rows
from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.storage.log import ActivityLog, Series
from bodyhub_cloud.storage.log.sqlite import SqliteLog
from bodyhub_cloud.storage.sql import clock_runs
from bodyhub_cloud.storage.sql.database import Database, sqlite_url


@dataclass(frozen=True)
class Stores:
    database: Database
    log: ActivityLog

    @classmethod
    def open(cls, settings: Settings) -> Self:
        """Connections are made on first use, so this succeeds while a server is down."""
        if not (settings.database_url and settings.influx_url):
            settings.data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        embedded = sqlite_url(settings.data_dir / "bodyhub.sqlite3")
        url = settings.database_url.get_secret_value() if settings.database_url else embedded
        return cls(Database(url), _open_log(settings))

    @classmethod
    def for_command(cls, settings: Settings | None = None, *, changes_log: bool = True) -> Self:
        """For a one-off command: embedded stores are created or upgraded, servers only checked."""
        settings = settings or Settings.load()
        stores = cls.open(settings)
        if changes_log:
            stores.log.require_supported()
        if settings.database_url:
            stores.database.check_schema()
        else:
            stores.database.migrate()
        if not settings.influx_url:
            stores.log.prepare()
        return stores

    def migrate(self) -> None:
        self.database.migrate()
        self.log.prepare()

    def write_log(self, series: Series, rows: Mapping[str, Rows]) -> None:
        """Write to the log, without a clock that is in doubt making fresh rows look expired."""
        if not any(map(len, rows.values())):
            return
        with self.database.read() as db:
            time_us = clock_runs.believed_us(db, now_us())
        self.log.write(series, rows, time_us)

    def close(self) -> None:
        self.database.close()
        self.log.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _open_log(settings: Settings) -> ActivityLog:
    retention_days = {
        Series.EPOCHS: settings.epoch_retention_days,
        Series.MINUTES: settings.rollup_retention_days,
        Series.DAYS: settings.rollup_retention_days,
    }
    if not settings.influx_url:
        return SqliteLog(settings.data_dir / "log.sqlite3", retention_days)

    from bodyhub_cloud.storage.log.influx import InfluxLog  # slow to import

    user, password = settings.influx_user, settings.influx_password.get_secret_value()
    credentials = (user, password) if user else None
    return InfluxLog(settings.influx_url, settings.influx_database, credentials, retention_days)
