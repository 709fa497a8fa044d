"""Misplacements that wait, as their figures do, for their sensor to be assigned again."""

import sqlalchemy as sa
from alembic import op

revision = "0015"
down_revision = "0014"


def upgrade() -> None:
    op.create_table(
        "shelved_doubts",
        sa.Column("sensor_id", sa.Integer(), nullable=False),
        sa.Column("start_us", sa.BigInteger(), nullable=False),
        sa.Column("end_us", sa.BigInteger(), nullable=False),
        sa.Column("patient_id", sa.Text(), nullable=False),
        sa.Column("periods", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(
            ["patient_id"],
            ["patients.id"],
            op.f("fk_shelved_doubts_patient_id"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint("sensor_id", "start_us", name=op.f("pk_shelved_doubts")),
    )
