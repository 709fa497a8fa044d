"""Why batches are deferred, and where unplaced ones were placed by hand."""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    op.create_table(
        "deferrals",
        sa.Column("gateway_id", sa.Text(), nullable=False),
        sa.Column("cause", sa.Text(), nullable=False),
        sa.Column("reason", sa.Text(), nullable=False),
        sa.Column("last_us", sa.BigInteger(), nullable=False),
        sa.Column("taken_in_us", sa.BigInteger(), nullable=True),
        sa.PrimaryKeyConstraint("gateway_id", "cause", name=op.f("pk_deferrals")),
    )
    op.create_table(
        "placings",
        sa.Column("gateway_id", sa.Text(), nullable=False),
        sa.Column("spool_id", sa.LargeBinary(), nullable=False),
        sa.Column("first_sequence", sa.BigInteger(), nullable=False),
        sa.Column("last_sequence", sa.BigInteger(), nullable=False),
        sa.Column("start_us", sa.BigInteger(), nullable=False),
        sa.Column("end_us", sa.BigInteger(), nullable=False),
        sa.Column("shift_us", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint(
            "gateway_id", "spool_id", "first_sequence", name=op.f("pk_placings")
        ),
    )
    op.create_index(
        "ix_raw_batches_unplaced",
        "raw_batches",
        ["sensor_id"],
        sqlite_where=sa.text("placed = 0"),
        postgresql_where=sa.text("NOT placed"),
    )

    op.create_table(
        "retractions",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("patient_id", sa.Text(), nullable=False),
        sa.Column("sensor_id", sa.Integer(), nullable=False),
        sa.Column("start_us", sa.BigInteger(), nullable=False),
        sa.Column("end_us", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_retractions"),
        sa.ForeignKeyConstraint(
            ["patient_id"], ["patients.id"], name="fk_retractions_patient_id", ondelete="CASCADE"
        ),
        sqlite_autoincrement=True,
    )
