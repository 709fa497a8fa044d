"""The times that a logging sensor has reported as lost."""

import sqlalchemy as sa
from alembic import op

revision = "0011"
down_revision = "0010"


def upgrade() -> None:
    op.create_table(
        "sensor_losses",
        sa.Column("sensor_id", sa.Integer(), nullable=False),
        sa.Column("start_us", sa.BigInteger(), nullable=False),
        sa.Column("end_us", sa.BigInteger(), nullable=False),
        sa.Column("cause", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(
            ["sensor_id"], ["sensors.id"], name=op.f("fk_sensor_losses_sensor_id")
        ),
        sa.PrimaryKeyConstraint("sensor_id", "start_us", name=op.f("pk_sensor_losses")),
    )
