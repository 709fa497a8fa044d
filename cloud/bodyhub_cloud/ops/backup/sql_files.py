"""The SQL database as `sql/TABLE.parquet`.

Tables are read from the database's own catalogue, so none can be forgotten, and a backup from an
earlier release goes into that release's schema and is then migrated like any database.
"""

from collections.abc import Callable
from datetime import date
from pathlib import Path

import psycopg
import pyarrow as pa
import pyarrow.parquet as pq
from alembic.util import CommandError
from psycopg import sql
from sqlalchemy import JSON, Connection, MetaData, Table, Text, cast, exc, func, select

from bodyhub_cloud.core.errors import ConflictError
from bodyhub_cloud.storage.sql.database import Database, schema_revision
from bodyhub_shared.errors import BodyhubError

_ROWS_AT_ONCE = 2000  # a raw batch is usually 2 kB, and at most 128 kB
_ARROW_TYPES = {
    bool: pa.bool_(),
    bytes: pa.binary(),
    date: pa.date32(),
    float: pa.float64(),
    int: pa.int64(),
    str: pa.string(),
}
EMPTY_STORES = "Restore into new, empty stores, before the services first start on them."


def dump(
    database: Database, folder: Path, progress: Callable[[str], None]
) -> tuple[str, dict[str, int]]:
    """Returns the schema's revision, and the number of rows by table."""
    (folder / "sql").mkdir()
    with database.read() as db:
        if db.dialect.name == "postgresql":
            db.exec_driver_sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
        rows = {}
        for table in _tables(db):
            progress(table.name)
            rows[table.name] = _dump_table(db, table, _path(folder, table.name))
        return schema_revision(db) or "", rows


def patient_ids(folder: Path) -> list[str]:
    with pq.ParquetFile(_path(folder, "patients")) as file:
        return sorted(file.read(["id"])["id"].to_pylist())


def prepare(database: Database, revision: str) -> None:
    """Give an empty database the schema of the backup."""
    with database.read() as db:
        for table in _tables(db):
            if db.execute(select(table).limit(1)).first():
                raise ConflictError(f"The SQL table {table.name} is not empty", EMPTY_STORES)
        if (schema_revision(db) or "") > revision:
            raise ConflictError("The SQL database has a later schema than the backup", EMPTY_STORES)
    try:
        database.migrate(revision)
    except CommandError:
        raise BodyhubError(
            f"The backup is at revision {revision}, from a later release", "Upgrade bodyhub."
        ) from None


def load(database: Database, folder: Path, progress: Callable[[str], None]) -> None:
    """All or nothing."""
    with database.write() as db:
        for table in _tables(db):
            progress(table.name)
            with pq.ParquetFile(_path(folder, table.name)) as file:
                for batch in file.iter_batches(_ROWS_AT_ONCE):
                    _insert(db, table, batch)
            _continue_numbering(db, table)


def _tables(db: Connection) -> list[Table]:
    """Each after those that it refers to."""
    catalogue = MetaData()
    catalogue.reflect(db)
    for table in catalogue.tables.values():
        for column in table.columns:
            if isinstance(column.type, JSON):
                column.type = Text()  # copied as it is written
    return [table for table in catalogue.sorted_tables if table.name != "alembic_version"]


def _path(folder: Path, table_name: str) -> Path:
    return folder / "sql" / f"{table_name}.parquet"


def _dump_table(db: Connection, table: Table, path: Path) -> int:
    schema = pa.schema([(one.name, _ARROW_TYPES[one.type.python_type]) for one in table.columns])
    count = 0
    with pq.ParquetWriter(path, schema, compression="zstd", write_statistics=False) as writer:
        query = select(*(cast(one, Text) if isinstance(one.type, Text) else one for one in table.c))
        result = db.execute(query.execution_options(yield_per=_ROWS_AT_ONCE))
        for rows in result.partitions():
            writer.write_batch(pa.record_batch(list(zip(*rows, strict=True)), schema=schema))
            count += len(rows)
    return count


def _insert(db: Connection, table: Table, batch: pa.RecordBatch) -> None:
    if db.dialect.name != "postgresql":
        db.execute(table.insert(), batch.to_pylist())
        return
    names = [column.name for column in table.columns]
    statement = sql.SQL("COPY {} ({}) FROM STDIN").format(
        sql.Identifier(table.name), sql.SQL(", ").join(map(sql.Identifier, names))
    )
    driver = db.connection.driver_connection
    assert isinstance(driver, psycopg.Connection)
    try:
        with driver.cursor() as cursor, cursor.copy(statement) as copy:
            for row in zip(*(batch[name].to_pylist() for name in names), strict=True):
                copy.write_row(row)
    except psycopg.OperationalError as error:  # as SQLAlchemy would, so that `Database` explains it
        raise exc.OperationalError(None, None, error) from None


def _continue_numbering(db: Connection, table: Table) -> None:
    """PostgreSQL's sequences do not notice rows that bring their own ids."""
    if db.dialect.name == "postgresql" and (column := table.autoincrement_column) is not None:
        sequence = func.pg_get_serial_sequence(table.name, column.name)
        db.execute(select(func.setval(sequence, func.max(column))))
