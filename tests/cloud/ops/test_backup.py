import json
import shutil
import stat
from datetime import date

import numpy as np
import pytest
from sqlalchemy import MetaData, select

from benchmarks import backup as benchmark
from bodyhub_cloud.analysis.log_rows import blank
from bodyhub_cloud.analysis.patient import Weight
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.cli import main
from bodyhub_cloud.clinic.accounts import users
from bodyhub_cloud.clinic.accounts.roles import Role
from bodyhub_cloud.core.clock import DAY_US, MINUTE_US
from bodyhub_cloud.core.errors import ConflictError, StoreUnavailableError
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.fleet.broker.identities import enrol_gateway
from bodyhub_cloud.ops.backup import back_up, log_files, manifest, restore, sql_files
from bodyhub_cloud.ops.deployment.certificates import Authority
from bodyhub_cloud.pipeline.imports import ledger
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.stores import Stores
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.placements import Placement
from tests.support import pipeline
from tests.support.stores import server_settings

MIDNIGHT_US = 1_767_225_600_000_000
RUNS = pipeline.simulated_runs(
    MIDNIGHT_US - 3 * MINUTE_US, [(Activity.WALKING, 4), (Activity.SITTING, 4)]
)


class Clinic:
    """Embedded stores, backed up while half of one patient's data is still pending."""

    def __init__(self, folder):
        self.settings = Settings(data_dir=folder / "data")
        self.backup = folder / "backup"
        with Stores.for_command(self.settings) as stores:
            enrol_gateway(stores, self.settings, "kit", "Zoë's shelf")
            with stores.database.write() as db:
                users.create(db, "admin", Role.ADMINISTRATOR, None)
            self.live = pipeline.enrol(stores, weight=Weight(date(2025, 1, 1), 118.5))
            self.old = pipeline.enrol(stores, "other")
            with stores.database.write() as db:  # for a column of JSON
                entry = ledger.start(db, self.old, Placement.HIP, "Zoë\\\t.csv")
                ledger.report(db, entry.id, warnings=['A "warning"', "ü\n"])
            pipeline.ingest(stores, pipeline.messages(RUNS)[:24])
            pipeline.settle(stores)
            pipeline.ingest(stores, pipeline.messages(RUNS)[24:])
            for series in Series:  # unknown values, over more days than are read at once
                rows = blank(series.dtype, 70)
                rows["time_us"] = MIDNIGHT_US + DAY_US * np.arange(70)
                stores.log.write(series, {self.old: rows})
            self.manifest = back_up(self.settings, self.backup)


@pytest.fixture(scope="module")
def clinic(tmp_path_factory):
    return Clinic(tmp_path_factory.mktemp("clinic"))


@pytest.fixture
def copy(clinic, tmp_path):
    return shutil.copytree(clinic.backup, tmp_path / "copy")


@pytest.fixture
def empty(tmp_path):
    return Settings(data_dir=tmp_path / "empty")


def sql_rows(stores):
    catalogue = MetaData()
    with stores.database.read() as db:
        catalogue.reflect(db)
        columns = {  # a restore marks the open assignments
            name: [column for column in table.c if column.name != "unconfirmed_us"]
            for name, table in catalogue.tables.items()
        }
        return {name: sorted(db.execute(select(*own)), key=repr) for name, own in columns.items()}


def assert_same_stores(settings, clinic):
    with Stores.open(settings) as found, Stores.open(clinic.settings) as expected:
        assert sql_rows(found) == sql_rows(expected)
        for series in Series:
            for patient_id in (clinic.live, clinic.old):
                rows = expected.log.read(series, patient_id)
                assert len(rows)
                pipeline.assert_same_rows(found.log.read(series, patient_id), rows)


def test_it_moves_to_servers_and_back_unchanged(clinic, tmp_path, empty, postgres_url, influx_url):
    servers = server_settings(tmp_path, postgres_url, influx_url)
    restore(servers, clinic.backup)
    assert_same_stores(servers, clinic)
    assert back_up(servers, tmp_path / "second").rows == clinic.manifest.rows
    restore(empty, tmp_path / "second")
    assert_same_stores(empty, clinic)

    for settings in (servers, empty):
        with Stores.open(settings) as stores:
            pipeline.enrol(stores, "third")  # new rows get unused ids
            pipeline.settle(stores)
            pipeline.assert_log_is_that_of_files(stores, clinic.live, hip=RUNS)


def test_the_database_is_read_in_one_snapshot(any_stores, request, tmp_path):
    settings = request.getfixturevalue(request.node.callspec.params["any_stores"])
    pipeline.enrol(any_stores, "before")

    def meanwhile(part):
        if part in ("sensors", "assignments"):
            pipeline.enrol(any_stores, f"during-{part}")

    rows = back_up(settings, tmp_path / "backup", meanwhile).rows
    assert [rows[name] for name in ("patients", "sensors", "assignments")] == [1, 1, 1]


def test_an_earlier_releases_backup_is_migrated(empty, tmp_path):
    with Stores.open(Settings(data_dir=tmp_path / "old")) as old:
        old.database.migrate("0001")
        old.log.prepare()
        patient_id = pipeline.enrol(old, placements=())
        (folder := tmp_path / "backup").mkdir()
        revision, rows = sql_files.dump(old.database, folder, print)
        log_files.dump(old.log, [patient_id], folder, print)
    manifest.seal(folder, 0, revision, rows, None)
    assert restore(empty, folder).revision == "0001"
    with Stores.open(empty) as stores:
        stores.database.check_schema()
        assert [row.id for row in sql_rows(stores)["patients"]] == [patient_id]


def test_stores_with_data_are_refused(clinic, settings, stores):
    stores.log.write(Series.DAYS, {clinic.live: blank(Series.DAYS.dtype, 1)})
    with pytest.raises(ConflictError, match="log already holds"):
        restore(settings, clinic.backup)
    pipeline.enrol(stores)
    before = sql_rows(stores)
    with pytest.raises(ConflictError, match="is not empty"):
        restore(settings, clinic.backup)
    assert sql_rows(stores) == before


def edit_manifest(folder, **changes):
    path = folder / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda folder: (folder / "manifest.json").unlink(), "not a whole backup"),
        (lambda folder: (folder / "manifest.json").write_text("[" * 9999), "is damaged"),
        (lambda folder: (folder / "sql/weights.parquet").unlink(), "weights.parquet is missing"),
        (lambda folder: (folder / "log/days.parquet").write_text("PAR1"), "days.parquet is miss"),
        (lambda folder: edit_manifest(folder, version=2, files=7), "from a later release"),
        (lambda folder: edit_manifest(folder, files={"lan/../../x": ""}), "is damaged"),
        (lambda folder: edit_manifest(folder, files={}), "not of this backup"),
    ],
)
def test_a_damaged_backup_is_refused_before_anything_is_written(copy, empty, damage, cause):
    damage(copy)
    with pytest.raises(BodyhubError, match=cause):
        restore(empty, copy)
    assert not empty.data_dir.exists()


def test_a_later_schema_is_refused(copy, empty):
    edit_manifest(copy, revision="9999")
    with pytest.raises(BodyhubError, match="revision 9999, from a later release"):
        restore(empty, copy)


def test_a_failed_backup_leaves_nothing_that_looks_like_one(clinic, tmp_path):
    def fail(part):
        if part == "minutes":
            raise StoreUnavailableError("gone")

    with pytest.raises(StoreUnavailableError):
        back_up(clinic.settings, tmp_path / "backup", fail)
    assert list(tmp_path.iterdir()) == []


def test_the_commands(clinic, tmp_path, monkeypatch, capsys):
    def run(*words):
        return main([str(word) for word in words]), *capsys.readouterr()

    folder = tmp_path / "backup"
    monkeypatch.setenv("BODYHUB_DATA_DIR", str(tmp_path / "new"))
    assert "holds no stores" in run("backup", folder)[2]
    Authority.open(tmp_path, 0o600)
    with monkeypatch.context() as old:
        old.setenv("BODYHUB_DATA_DIR", str(clinic.settings.data_dir))
        old.setenv("BODYHUB_BROKER_CA_FILE", str(tmp_path / "ca.pem"))
        assert "patients 2, gateways 1, raw batches 48, epochs 118" in run("backup", folder)[1]
        assert "exists" in run("backup", folder)[2]
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    (folder / "sql/.DS_Store").touch()
    assert "is whole" in run("restore", "--check", folder)[1]
    assert not (tmp_path / "new").exists()
    status, printed, warned = run("restore", folder)
    assert status == 0
    assert "Repeat every erasure and revocation" in printed
    assert "another certificate authority" in warned


def test_the_benchmark_runs(tmp_path, postgres_url, influx_url):
    rows = benchmark.run(tmp_path, postgres_url, influx_url, patients=2, minutes=1)
    assert (rows["raw_batches"], rows["epochs"]) == (12, 24)
