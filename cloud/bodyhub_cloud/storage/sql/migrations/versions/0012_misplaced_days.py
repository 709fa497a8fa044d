"""The days on which a sensor seems not to have been at its placement."""

import sqlalchemy as sa
from alembic import op

revision = "0012"
down_revision = "0011"


def upgrade() -> None:
    op.add_column("sensor_days", sa.Column("misplaced", sa.Boolean(), nullable=True))
    misplaced = sa.text("misplaced IS NOT NULL")
    op.create_index(
        "ix_sensor_days_misplaced",
        "sensor_days",
        ["day_us"],
        sqlite_where=misplaced,
        postgresql_where=misplaced,
    )
