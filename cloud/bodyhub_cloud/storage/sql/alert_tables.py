"""The SQL tables of alerts and their notifications. A change here needs a migration."""

from sqlalchemy import BigInteger, Boolean, Column, ForeignKey, Index, Integer, Table, Text

from bodyhub_cloud.storage.sql.tables import Serial, metadata, patient_column, required

alerts = Table(
    "alerts",
    metadata,
    Column("id", Serial, primary_key=True),
    required("kind", Text),
    Column("gateway_id", Text, index=True),
    Column("sensor", Text),
    Column("patient_id", Text, ForeignKey("patients.id", ondelete="CASCADE"), index=True),
    Column("open_key", Text, unique=True),  # kind and subject while open, so that it opens once
    required("detail", Text),
    Column("baseline", Text),
    required("opened_us", BigInteger),
    Column("acknowledged_us", BigInteger),
    Column("acknowledged_by", Text),
    Column("closed_us", BigInteger, index=True),
    sqlite_autoincrement=True,
)

# Since when an alert has been about to open or to close.
alert_timers = Table(
    "alert_timers",
    metadata,
    Column("key", Text, primary_key=True),
    Column("patient_id", Text, ForeignKey("patients.id", ondelete="CASCADE"), index=True),
    required("since_us", BigInteger),
)

alert_thresholds = Table(
    "alert_thresholds",
    metadata,
    patient_column(primary_key=True),
    required("low_activity", Boolean),
    required("low_activity_percent", Integer),
    required("low_activity_days", Integer),
    required("goal_missed", Boolean),
    required("goal_percent", Integer),
    required("not_worn", Boolean),
    required("not_worn_days", Integer),
    required("changed_us", BigInteger),
)

# Written in the transaction that opens or closes an alert, and deleted once delivered.
alert_outbox = Table(
    "alert_outbox",
    metadata,
    Column("id", Serial, primary_key=True),
    required("alert_id", Serial, ForeignKey("alerts.id", ondelete="CASCADE"), index=True),
    required("destination", Text),
    required("event", Text),
    required("created_us", BigInteger),
    required("due_us", BigInteger),
    required("attempts", Integer),
    Column("error", Text),
    Index(None, "destination", "due_us"),
    sqlite_autoincrement=True,
)

# One row, so that the pages can tell "no alerts" from "nobody is looking".
alert_service = Table(
    "alert_service",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    required("checked_us", BigInteger),
    required("interval_us", BigInteger),
    required("destinations", Text),
)
