"""Sources: the shelf, a sensor for each import, and assignments that await confirmation."""

import hashlib
from collections import defaultdict
from contextlib import suppress
from typing import Any

import sqlalchemy as sa
from alembic import op

from bodyhub_shared.errors import WireError
from bodyhub_shared.samples import Run
from bodyhub_shared.wire import decode_batch

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.add_column("assignments", sa.Column("unconfirmed_us", sa.BigInteger()))
    op.add_column("raw_batches", sa.Column("withheld", sa.Boolean()))
    op.add_column("imports", sa.Column("sensor_id", sa.Integer()))
    op.add_column("imports", sa.Column("undone_us", sa.BigInteger()))
    for name in ("time_zone", "file_digest", "opening_digest"):
        op.add_column("imports", sa.Column(name, sa.Text()))
    op.create_table(
        "shelved_rows",
        sa.Column("sensor_id", sa.Integer(), nullable=False),
        sa.Column("hour_us", sa.BigInteger(), nullable=False),
        sa.Column("series", sa.Text(), nullable=False),
        sa.Column("sources", sa.Text(), nullable=False),
        *_patient("shelved_rows"),
        sa.Column("rows", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint(
            "sensor_id", "hour_us", "series", "sources", "patient_id", name="pk_shelved_rows"
        ),
    )
    op.create_table(
        "unnamed_sources",
        *_patient("unnamed_sources"),
        sa.Column("sensor_id", sa.Integer(), nullable=False),
        sa.Column("placement", sa.Text(), nullable=False),
        sa.Column("is_file", sa.Boolean(), nullable=False),
        sa.Column("start_us", sa.BigInteger(), nullable=False),
        sa.Column("end_us", sa.BigInteger(), nullable=False),
    )
    op.create_table(
        "pauses",
        sa.Column("holder", sa.Text(), nullable=False),
        sa.Column("until_us", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("holder", name="pk_pauses"),
    )
    for table in ("shelved_rows", "unnamed_sources"):
        op.create_index(f"ix_{table}_patient_id", table, ["patient_id"])
    _part_the_imports(op.get_bind())
    op.execute(
        "INSERT INTO unnamed_sources "
        "SELECT patient_id, sensor_id, placement, FALSE, start_us, end_us FROM assignments "
        "WHERE sensor_id IN (SELECT id FROM sensors WHERE gateway_id <> '_import') UNION ALL "
        "SELECT patient_id, sensor_id, placement, TRUE, first_us, last_us + 1 FROM imports "
        "WHERE sensor_id IS NOT NULL"
    )


def _patient(table: str) -> tuple[sa.Column[str], sa.ForeignKeyConstraint]:
    return sa.Column("patient_id", sa.Text(), nullable=False), sa.ForeignKeyConstraint(
        ["patient_id"], ["patients.id"], name=f"fk_{table}_patient_id", ondelete="CASCADE"
    )


def _part_the_imports(db: sa.Connection) -> None:
    """A patient's files of one placement shared a sensor. The first keeps it, with its own runs.

    A run belongs to the import during which it was stored. A later import also held the earlier
    runs in its time, wherever it did not store one of its own.
    """

    def run(statement: str, **values: Any) -> sa.CursorResult[Any]:
        return db.execute(sa.text(statement), values)

    by_sensor = defaultdict(list)
    for row in run(
        "SELECT imports.*, sensors.id AS shared FROM imports JOIN sensors "
        "ON gateway_id = '_import' AND name = patient_id || '-' || placement "
        "WHERE new_runs > 0 AND first_us IS NOT NULL ORDER BY imports.id"
    ).all():
        by_sensor[row.shared].append(row._asdict())
    spanned = "sensor_id = :shared AND first_us BETWEEN :first_us AND :last_us"
    stored = f"{spanned} AND received_us BETWEEN :started_us AND :updated_us"
    for first, *later in by_sensor.values():
        first["sensor_id"] = first["shared"]
        for entry in reversed(later):
            entry["sensor_id"] = run(
                "INSERT INTO sensors (gateway_id, name) VALUES ('_import', :name) RETURNING id",
                name=f"{entry['patient_id']}-{entry['id']}",
            ).scalar_one()
            run(
                "INSERT INTO assignments (sensor_id, patient_id, placement, start_us, end_us) "
                "VALUES (:sensor_id, :patient_id, :placement, :first_us, :end_us)",
                **entry,
                end_us=entry["last_us"] + 1,
            )
            run(f"UPDATE raw_batches SET sensor_id = :sensor_id WHERE {stored}", **entry)
            run(
                "INSERT INTO raw_batches "
                "(sensor_id, first_us, digest, last_us, placed, received_us, payload) "
                "SELECT :sensor_id, first_us, digest, last_us, placed, received_us, payload "
                f"FROM raw_batches AS earlier WHERE {spanned} AND NOT EXISTS ("
                "SELECT 1 FROM raw_batches AS own WHERE own.sensor_id = :sensor_id "
                "AND own.first_us BETWEEN earlier.first_us - 10000000 AND earlier.last_us "
                "AND own.last_us >= earlier.first_us)",
                **entry,
            )
        for entry in (first, *later):
            opening = run(
                "SELECT payload FROM raw_batches WHERE sensor_id = :sensor_id "
                "AND first_us >= :first_us ORDER BY first_us LIMIT 2",
                **entry,
            ).scalars()
            entry["opening_digest"] = _digest(opening.all())
            run(
                "UPDATE imports SET sensor_id = :sensor_id, opening_digest = :opening_digest "
                "WHERE id = :id",
                **entry,
            )
    # Arrivals were noted under the shared sensor, and would now miss the later imports.
    for entries in by_sensor.values():
        for entry in entries[1:]:
            run(
                "INSERT INTO arrivals (sensor_id, start_us, end_us, received_us) SELECT "
                ":sensor_id, start_us, end_us, received_us FROM arrivals WHERE sensor_id = :shared",
                **entry,
            )


def _digest(payloads: Any) -> str | None:
    with suppress(WireError):
        runs = [decode_batch(payload).content for payload in payloads]
        if values := b"".join(run.acc_mg.tobytes() for run in runs if isinstance(run, Run)):
            return hashlib.sha256(values).hexdigest()
    return None
