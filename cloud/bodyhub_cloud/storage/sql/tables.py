"""The registry's and the pipeline's SQL tables. A change here needs a migration."""

from typing import Any

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    Date,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    UniqueConstraint,
)

metadata = MetaData(
    naming_convention={
        "pk": "pk_%(table_name)s",
        "fk": "fk_%(table_name)s_%(column_0_name)s",
        "uq": "uq_%(table_name)s_%(column_0_N_name)s",
        "ix": "ix_%(table_name)s_%(column_0_N_name)s",
    }
)
Serial = BigInteger().with_variant(Integer, "sqlite")  # SQLite counts up only in an INTEGER key


def required(name: str, kind: Any, *constraints: Any, **options: Any) -> Column[Any]:
    return Column(name, kind, *constraints, nullable=False, **options)


def patient_column(**options: Any) -> Column[Any]:
    """A reference to a patient, whose erasure takes the row with it."""
    return required("patient_id", Text, ForeignKey("patients.id", ondelete="CASCADE"), **options)


patients = Table(
    "patients",
    metadata,
    Column("id", Text, primary_key=True),
    required("name", Text),
    Column("reference", Text),
    required("time_zone", Text),
    Column("height_cm", Double),
    Column("sex", Text),
    Column("birth_year", Integer),
    Column("surgery_date", Date),
    required("calibration", Text),
    required("valid_day_wear_minutes", Integer),
    required("simulated", Boolean),
    required("created_us", BigInteger),
)

weights = Table(
    "weights",
    metadata,
    patient_column(primary_key=True),
    Column("day", Date, primary_key=True),
    required("mass_kg", Double),
)

calibrations = Table(
    "calibrations", metadata, Column("name", Text, primary_key=True), required("document", Text)
)

# What the patient list needs, kept here so that it does not query the log once per patient.
patient_summaries = Table(
    "patient_summaries",
    metadata,
    patient_column(primary_key=True),
    Column("last_data_us", BigInteger),
    Column("recent_days", LargeBinary),
)

gateways = Table(
    "gateways",
    metadata,
    Column("id", Text, primary_key=True),
    required("label", Text),
    Column("password_hash", Text),
    required("created_us", BigInteger),
    Column("revoked_us", BigInteger),
)

# A sensor's name counts only within its gateway, so no gateway can speak for another's sensor.
sensors = Table(
    "sensors",
    metadata,
    Column("id", Integer, primary_key=True),
    required("gateway_id", Text),
    required("name", Text),
    UniqueConstraint("gateway_id", "name"),
    sqlite_autoincrement=True,
)

assignments = Table(
    "assignments",
    metadata,
    Column("id", Integer, primary_key=True),
    required("sensor_id", Integer, ForeignKey("sensors.id"), index=True),
    patient_column(index=True),
    required("placement", Text),
    required("start_us", BigInteger),
    required("end_us", BigInteger),
    Column("unconfirmed_us", BigInteger),  # since a restore, until a person confirms it
    sqlite_autoincrement=True,
)

undone_assignments = Table(
    "undone_assignments",
    metadata,
    Column("id", Integer, primary_key=True),
    required("sensor_id", Integer, ForeignKey("sensors.id")),
    patient_column(index=True),
    required("placement", Text),
    required("start_us", BigInteger),
    required("end_us", BigInteger),
    required("undone_us", BigInteger),
    sqlite_autoincrement=True,
)

# The assignments as they stood when rows of the log began to name their sources. It never changes.
unnamed_sources = Table(
    "unnamed_sources",
    metadata,
    patient_column(index=True),
    required("sensor_id", Integer),
    required("placement", Text),
    required("is_file", Boolean),
    required("start_us", BigInteger),
    required("end_us", BigInteger),
)

shelved_rows = Table(
    "shelved_rows",
    metadata,
    Column("sensor_id", Integer, primary_key=True),  # the first of `sources`
    Column("hour_us", BigInteger, primary_key=True),
    Column("series", Text, primary_key=True),
    Column("sources", Text, primary_key=True),
    patient_column(primary_key=True, index=True),  # whose log they came from
    required("rows", LargeBinary),
)

# The time in which a sensor belonged to someone who has been erased. Late batches are discarded.
erased_periods = Table(
    "erased_periods",
    metadata,
    Column("id", Integer, primary_key=True),
    required("sensor_id", Integer, ForeignKey("sensors.id"), index=True),
    required("start_us", BigInteger),
    required("end_us", BigInteger),
    required("erased_us", BigInteger),
)

# One index serves both purposes: a repeated batch hits the key, and spans are read by its prefix.
raw_batches = Table(
    "raw_batches",
    metadata,
    Column("sensor_id", Integer, primary_key=True),
    Column("first_us", BigInteger, primary_key=True),
    Column("digest", LargeBinary, primary_key=True),  # of the content, whichever spool it came from
    required("last_us", BigInteger),
    required("placed", Boolean),
    required("received_us", BigInteger),
    required("payload", LargeBinary),
    Column("withheld", Boolean),  # true while its assignment is unconfirmed, and else null
)

Index(
    "ix_raw_batches_unplaced",
    raw_batches.c.sensor_id,
    sqlite_where=~raw_batches.c.placed,
    postgresql_where=~raw_batches.c.placed,
)

# A run of a spool's unplaced batches that was given a time by hand, and where it now lies.
placings = Table(
    "placings",
    metadata,
    Column("gateway_id", Text, primary_key=True),
    Column("spool_id", LargeBinary, primary_key=True),
    Column("first_sequence", BigInteger, primary_key=True),
    required("last_sequence", BigInteger),
    required("start_us", BigInteger),
    required("end_us", BigInteger),
    required("shift_us", BigInteger),
)

# Samples that were taken back from where they had been placed, until their epochs have gone too.
retractions = Table(
    "retractions",
    metadata,
    Column("id", Integer, primary_key=True),
    patient_column(),
    required("sensor_id", Integer),
    required("start_us", BigInteger),
    required("end_us", BigInteger),
    sqlite_autoincrement=True,
)

deferrals = Table(
    "deferrals",
    metadata,
    Column("gateway_id", Text, primary_key=True),
    Column("cause", Text, primary_key=True),
    required("reason", Text),
    required("last_us", BigInteger),
    Column("taken_in_us", BigInteger),
)

quarantine = Table(
    "quarantine",
    metadata,
    Column("id", Serial, primary_key=True),
    required("gateway_id", Text),
    required("digest", LargeBinary),
    required("reason", Text),
    required("size_bytes", Integer),
    required("received_us", BigInteger),
    required("payload", LargeBinary),
    UniqueConstraint("gateway_id", "digest"),
)

arrivals = Table(
    "arrivals",
    metadata,
    Column("id", Serial, primary_key=True),
    required("sensor_id", Integer),
    required("start_us", BigInteger),
    required("end_us", BigInteger),
    required("received_us", BigInteger),
)

# No foreign key: clearing the log of an erased patient is pending work too.
pending_spans = Table(
    "pending_spans",
    metadata,
    Column("patient_id", Text, primary_key=True),
    Column("stage", Text, primary_key=True),
    Column("bucket_us", BigInteger, primary_key=True),
    Column("task", Text, primary_key=True),  # "" while the span waits
    required("start_us", BigInteger),
    required("end_us", BigInteger),
    required("marked_us", BigInteger),
    required("due_us", BigInteger),  # when it may start or, in a task, when its lease ends
    required("attempts", Integer),
    Index(None, "task", "stage", "due_us"),
)

pauses = Table(
    "pauses", metadata, Column("holder", Text, primary_key=True), required("until_us", BigInteger)
)

clock_runs = Table(
    "clock_runs",
    metadata,
    Column("first_us", BigInteger, primary_key=True, autoincrement=False),
    required("last_us", BigInteger),
    required("lead_us", BigInteger),  # how far the clock may have got ahead in this run
    required("doubt_us", BigInteger),  # how much longer it must run to be believed
)

sensor_days = Table(
    "sensor_days",
    metadata,
    Column(
        "assignment_id", Integer, ForeignKey("assignments.id", ondelete="CASCADE"), primary_key=True
    ),
    Column("day_us", BigInteger, primary_key=True),
    required("periods", Text),
    Column("minutes", LargeBinary),
    Column("misplaced", Boolean),  # true if one of the periods says so, and else null
)

Index(
    "ix_sensor_days_misplaced",
    sensor_days.c.day_us,
    sqlite_where=sensor_days.c.misplaced.is_not(None),
    postgresql_where=sensor_days.c.misplaced.is_not(None),
)

# The misplaced days of assignments that were undone, each cut to the assignment.
shelved_doubts = Table(
    "shelved_doubts",
    metadata,
    Column("sensor_id", Integer, primary_key=True),
    Column("start_us", BigInteger, primary_key=True),
    required("end_us", BigInteger),
    patient_column(),
    required("periods", Text),
)

alignments = Table(
    "alignments",
    metadata,
    patient_column(primary_key=True),
    Column("sensor_id", Integer, primary_key=True),
    required("alignment", Text),
    required("compared", Text),
)

minute_cache = Table(
    "minute_cache",
    metadata,
    patient_column(primary_key=True),
    Column("day_us", BigInteger, primary_key=True),
    required("minutes", LargeBinary),
)

# Which physical unit was behind a sensor, from the time of its first sample until the next one's.
sensor_units = Table(
    "sensor_units",
    metadata,
    Column("sensor_id", Integer, ForeignKey("sensors.id"), primary_key=True),
    Column("since_us", BigInteger, primary_key=True),
    required("hardware_id", Text),
)

sensor_losses = Table(
    "sensor_losses",
    metadata,
    Column("sensor_id", Integer, ForeignKey("sensors.id"), primary_key=True),
    Column("start_us", BigInteger, primary_key=True),
    required("end_us", BigInteger),
    required("cause", Text),
)

gateway_status = Table(
    "gateway_status",
    metadata,
    Column("gateway_id", Text, primary_key=True),
    required("seen_us", BigInteger),
    required("online", Boolean),
    required("report", Text),
)

gateway_history = Table(
    "gateway_history",
    metadata,
    Column("gateway_id", Text, primary_key=True),
    Column("slot_us", BigInteger, primary_key=True),
    Column("online", Boolean, primary_key=True),
    required("seen_us", BigInteger),
    required("report", Text),
)

ingest_minutes = Table(
    "ingest_minutes",
    metadata,
    Column("minute_us", BigInteger, primary_key=True),
    required("batches", BigInteger),
    required("samples", BigInteger),
    required("rejected", BigInteger),
)


imports = Table(
    "imports",
    metadata,
    Column("id", Integer, primary_key=True),
    patient_column(index=True),
    required("placement", Text),
    required("file_name", Text),
    required("state", Text),
    required("progress", Double),
    required("started_us", BigInteger),
    required("updated_us", BigInteger),
    Column("format", Text),
    Column("first_us", BigInteger),
    Column("last_us", BigInteger),
    required("samples", BigInteger),
    required("runs", Integer),
    required("new_runs", Integer),
    required("warnings", JSON),
    Column("problem", Text),
    Column("sensor_id", Integer),  # each import is a source of its own
    Column("undone_us", BigInteger),
    Column("time_zone", Text),
    Column("file_digest", Text),
    Column("opening_digest", Text),
    sqlite_autoincrement=True,
)

# At most one row: the URI that tells this clinic's patient numbers from any other's.
reference_system = Table(
    "reference_system",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    required("uri", Text),
)
