"""Tables for accounts, care teams and the audit log. A change here needs a migration."""

from typing import Any

from sqlalchemy import BigInteger, Boolean, Column, ForeignKey, Index, Integer, Table, Text

from bodyhub_cloud.storage.sql.tables import Serial, metadata, patient_column, required


def _user_column(**options: Any) -> Column[Any]:
    return required("username", Text, ForeignKey("users.username"), **options)


# Accounts are disabled, never deleted, so that a name in the audit log always means one person.
users = Table(
    "users",
    metadata,
    Column("username", Text, primary_key=True),
    required("name", Text),
    required("role", Text),
    Column("password_hash", Text),
    required("disabled", Boolean),
    required("created_us", BigInteger),
)

sessions = Table(
    "sessions",
    metadata,
    Column("digest", Text, primary_key=True),
    _user_column(index=True),
    required("created_us", BigInteger),
    required("active_us", BigInteger),
)

api_tokens = Table(
    "api_tokens",
    metadata,
    Column("id", Text, primary_key=True),
    required("digest", Text, unique=True),
    _user_column(index=True),
    required("label", Text),
    required("scopes", Text),
    required("created_us", BigInteger),
    Column("expires_us", BigInteger),
    Column("used_us", BigInteger),
)

login_attempts = Table(
    "login_attempts",
    metadata,
    Column("id", Serial, primary_key=True),
    required("account", Text, index=True),  # a digest, as people type passwords into the wrong box
    required("address", Text, index=True),
    required("time_us", BigInteger),
)

teams = Table(
    "teams",
    metadata,
    Column("id", Integer, primary_key=True),
    required("name", Text, unique=True),
    sqlite_autoincrement=True,
)

team_members = Table(
    "team_members",
    metadata,
    _user_column(primary_key=True),
    Column("team_id", Integer, ForeignKey("teams.id", ondelete="CASCADE"), primary_key=True),
)

team_patients = Table(
    "team_patients",
    metadata,
    patient_column(primary_key=True),
    required("team_id", Integer, ForeignKey("teams.id"), index=True),
)

# No foreign key: entries outlive an erasure, after which their random id names nobody.
audit_log = Table(
    "audit_log",
    metadata,
    Column("id", Serial, primary_key=True),
    required("time_us", BigInteger),
    required("username", Text),
    Column("token_id", Text),
    required("action", Text),
    required("change", Boolean),
    required("outcome", Text),
    Column("patient_id", Text),
    Column("subject", Text),
    Index(None, "patient_id", "time_us"),
    Index(None, "username", "time_us"),
)
