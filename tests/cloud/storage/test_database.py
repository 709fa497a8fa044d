import importlib
import pkgutil

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import text

from bodyhub_cloud.clinic import patients
from bodyhub_cloud.core.errors import StoreUnavailableError
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.ops.ports import free_port
from bodyhub_cloud.storage import sql
from bodyhub_cloud.storage.sql.database import Database, sqlite_url
from bodyhub_cloud.storage.sql.tables import metadata
from bodyhub_shared.errors import BodyhubError


def test_the_migrations_give_the_tables_that_the_code_declares(any_stores):
    for module in pkgutil.iter_modules(sql.__path__):
        importlib.import_module(f"{sql.__name__}.{module.name}")
    with any_stores.database.read() as db:
        assert compare_metadata(MigrationContext.configure(db), metadata) == []


def test_an_earlier_revision_is_named_and_upgrades_with_its_data(tmp_path):
    database = Database(sqlite_url(tmp_path / "old.sqlite3"))
    database.migrate("0001")
    with database.write() as db:
        patient = patients.enrol(db, name="Test patient")
    with pytest.raises(BodyhubError, match="bodyhub migrate"):
        database.check_schema()
    database.migrate()
    database.check_schema()
    with database.read() as db:
        assert patients.find(db) == [patient]


def test_a_later_revision_is_refused(stores):
    with stores.database.write() as db:
        db.execute(text("UPDATE alembic_version SET version_num = '9999'"))
    for step in (stores.database.check_schema, stores.database.migrate):
        with pytest.raises(BodyhubError, match="later release"):
            step()


def test_errors_name_the_remedy_and_no_secret(monkeypatch):
    with pytest.raises(StoreUnavailableError, match="BODYHUB_DATABASE_URL") as down:
        Database(f"postgresql://me:hunter2@127.0.0.1:{free_port()}/x").check_schema()
    with pytest.raises(BodyhubError, match="postgresql://USER") as wrong:
        Database("me:hunter2@nowhere")
    assert "hunter2" not in f"{down.value}{wrong.value}"
    monkeypatch.setenv("BODYHUB_RAW_RETENTION_DAYS", "0")
    with pytest.raises(BodyhubError, match="BODYHUB_RAW_RETENTION_DAYS"):
        Settings.load()
