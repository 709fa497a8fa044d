"""Connections to the SQL database, which is SQLite or PostgreSQL, and its migrations."""

import sqlite3
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, Table, create_engine, event, exc, inspect, make_url, text
from sqlalchemy.dialects import postgresql, sqlite

from bodyhub_cloud.core.errors import StoreUnavailableError
from bodyhub_shared.errors import BodyhubError

_MIGRATIONS = Path(__file__).with_name("migrations")
_SQLITE_BUSY_TIMEOUT_S = 60


class Database:
    def __init__(self, url: str | URL) -> None:
        try:
            parsed = make_url(url)
            backend = parsed.get_backend_name()
        except (exc.ArgumentError, ValueError):
            backend = None
        if backend == "sqlite":
            self.engine = create_engine(
                parsed, hide_parameters=True, connect_args={"timeout": _SQLITE_BUSY_TIMEOUT_S}
            )
            event.listen(self.engine, "connect", _configure_sqlite)
        elif backend == "postgresql":
            self.engine = create_engine(
                parsed.set(drivername="postgresql+psycopg"),
                hide_parameters=True,
                pool_pre_ping=True,
                connect_args={"connect_timeout": 10, "tcp_user_timeout": 30_000},
            )
        else:
            raise BodyhubError(
                "The database URL is not a PostgreSQL or SQLite one",
                "Set BODYHUB_DATABASE_URL to postgresql://USER:PASSWORD@HOST/NAME.",
            )

    def read(self) -> AbstractContextManager[Connection]:
        """A transaction that only reads."""
        return self._transaction("BEGIN")

    def write(self) -> AbstractContextManager[Connection]:
        """A transaction that commits when the block ends without an error. Do not nest them."""
        # SQLite cannot wait for a lock when a reader turns into a writer, so take it at the start.
        return self._transaction("BEGIN IMMEDIATE")

    @contextmanager
    def trial(self) -> Iterator[Connection]:
        """A transaction that may write, and is then rolled back, to see what a change would do."""
        with self.write() as db:
            yield db
            db.rollback()

    @contextmanager
    def _transaction(self, sqlite_begin: str) -> Iterator[Connection]:
        with explained_outages(), self.engine.begin() as db:
            if db.dialect.name == "sqlite":
                db.exec_driver_sql(sqlite_begin)
            yield db

    def migrate(self, revision: str = "head") -> None:
        """Create the tables, or bring an earlier release's up to date."""
        from alembic import command
        from alembic.config import Config

        config = Config()
        config.set_main_option("script_location", str(_MIGRATIONS).replace("%", "%%"))
        with self.write() as db:
            take_lock(db, "migrate")
            _check_not_newer(schema_revision(db))
            config.attributes["connection"] = db
            command.upgrade(config, revision)

    def check_schema(self) -> None:
        """Refuse a database that is not at this release's revision."""
        with self.read() as db:
            revision = schema_revision(db)
        _check_not_newer(revision)
        if revision != _revisions()[-1]:
            raise BodyhubError("The SQL database is not up to date", "Run `bodyhub migrate`.")

    def close(self) -> None:
        self.engine.dispose()


@contextmanager
def explained_outages() -> Iterator[None]:
    try:
        yield
    except (exc.OperationalError, exc.InterfaceError, exc.TimeoutError) as error:
        reason = str(getattr(error, "orig", "no connection is free")).partition("\n")[0]
        raise StoreUnavailableError(
            f"The SQL database is not available: {reason}",
            "Check that it runs, has free disk space, and that BODYHUB_DATABASE_URL names it.",
        ) from error


def sqlite_url(path: Path) -> URL:
    return URL.create("sqlite", database=str(path))


def schema_revision(db: Connection) -> str | None:
    if not inspect(db).has_table("alembic_version"):
        return None
    return db.scalar(text("SELECT version_num FROM alembic_version"))  # type: ignore[no-any-return]


def upsert(db: Connection, table: Table) -> Any:
    """An INSERT with `on_conflict_do_nothing` and `on_conflict_do_update`, in either dialect."""
    return sqlite.insert(table) if db.dialect.name == "sqlite" else postgresql.insert(table)


def overwrite(db: Connection, table: Table, rows: list[dict[str, Any]], *columns: str) -> None:
    """Insert rows; of one whose key exists, change only these columns."""
    if rows:
        insert = upsert(db, table)
        changed = {name: insert.excluded[name] for name in columns}
        db.execute(
            insert.on_conflict_do_update(index_elements=table.primary_key, set_=changed), rows
        )


def take_lock(db: Connection, name: str, *, shared: bool = False) -> None:
    """Hold a named lock until the transaction ends. SQLite's writers already take turns."""
    if db.dialect.name == "postgresql":
        function = "pg_advisory_xact_lock_shared" if shared else "pg_advisory_xact_lock"
        db.execute(text(f"SELECT {function}(hashtext(:name))"), {"name": name})


def _revisions() -> list[str]:
    return sorted(path.name[:4] for path in _MIGRATIONS.glob("versions/[0-9]*.py"))


def _check_not_newer(revision: str | None) -> None:
    if revision is not None and revision not in _revisions():
        raise BodyhubError(
            f"The SQL database is at revision {revision}, from a later release", "Upgrade bodyhub."
        )


def _configure_sqlite(connection: sqlite3.Connection, _record: object) -> None:
    connection.isolation_level = None  # `Database` begins transactions itself
    for pragma in ("journal_mode=WAL", "synchronous=FULL", "foreign_keys=ON", "secure_delete=ON"):
        connection.execute(f"PRAGMA {pragma}")
