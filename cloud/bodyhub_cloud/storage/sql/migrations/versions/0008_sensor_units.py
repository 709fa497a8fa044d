"""The physical units that have been behind each sensor."""

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    op.create_table(
        "sensor_units",
        sa.Column("sensor_id", sa.Integer(), nullable=False),
        sa.Column("since_us", sa.BigInteger(), nullable=False),
        sa.Column("hardware_id", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(
            ["sensor_id"], ["sensors.id"], name=op.f("fk_sensor_units_sensor_id")
        ),
        sa.PrimaryKeyConstraint("sensor_id", "since_us", name=op.f("pk_sensor_units")),
    )
