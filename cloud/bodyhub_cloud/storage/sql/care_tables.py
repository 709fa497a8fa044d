"""Tables for what clinicians write about a patient. A change here needs a migration."""

from sqlalchemy import BigInteger, Column, Date, Integer, Table, Text

from bodyhub_cloud.storage.sql.tables import metadata, patient_column, required

goals = Table(
    "goals",
    metadata,
    Column("id", Integer, primary_key=True),
    patient_column(index=True),
    required("kind", Text),
    required("target", Integer),
    Column("activity", Text),
    Column("session_minutes", Integer),
    required("start", Date),
    Column("end", Date),
    required("author", Text),
    sqlite_autoincrement=True,
)

notes = Table(
    "notes",
    metadata,
    Column("id", Integer, primary_key=True),
    patient_column(index=True),
    required("text", Text),
    required("author", Text),
    required("created_us", BigInteger),
    sqlite_autoincrement=True,
)

training_consents = Table(
    "training_consents",
    metadata,
    Column("id", Integer, primary_key=True),
    patient_column(index=True),
    Column("evidence", Text),
    required("given_us", BigInteger),
    required("recorded_by", Text),
    Column("withdrawn_us", BigInteger),
    Column("withdrawn_by", Text),
    sqlite_autoincrement=True,
)

labels = Table(
    "labels",
    metadata,
    Column("id", Integer, primary_key=True),
    patient_column(index=True),
    required("activity", Text),
    required("start_us", BigInteger),
    required("end_us", BigInteger),
    required("author", Text),
    required("written_us", BigInteger),
    sqlite_autoincrement=True,
)

# Where retention spares a sensor's batches, by the sensor's own clock, for a patient's labels.
kept_spans = Table(
    "kept_spans",
    metadata,
    Column("sensor_id", Integer, primary_key=True),
    Column("start_us", BigInteger, primary_key=True),
    Column("end_us", BigInteger, primary_key=True),
    patient_column(primary_key=True, index=True),
    required("needed_us", BigInteger),  # when a label was last seen to need it
)
