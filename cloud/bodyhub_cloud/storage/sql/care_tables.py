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
