"""What the server's clock has shown, so that a jump can be told from time passing."""

import sqlalchemy as sa
from alembic import op

revision = "0010"
down_revision = "0009"


def upgrade() -> None:
    op.create_table(
        "clock_runs",
        sa.Column("first_us", sa.BigInteger(), nullable=False, autoincrement=False),
        sa.Column("last_us", sa.BigInteger(), nullable=False),
        sa.Column("lead_us", sa.BigInteger(), nullable=False),
        sa.Column("doubt_us", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("first_us", name=op.f("pk_clock_runs")),
    )
