"""What the first release stored named no sources, and its imports shared a sensor."""

import pytest
from sqlalchemy import MetaData

from bodyhub_cloud.analysis.patient import PatientFacts
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.clinic.assignments import assign, remove_assignment, set_period
from bodyhub_cloud.core.clock import FOREVER_US, MINUTE_US
from bodyhub_cloud.offline.feeding import Source, profile_recordings
from bodyhub_cloud.pipeline.imports import ledger
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.storage.work import pending
from bodyhub_shared.placements import Placement
from bodyhub_shared.wire import Batch, BatchKey, content_digest, encode_batch
from tests.support.corrections import change, days_ago, doing, import_runs, steps, use_of
from tests.support.pipeline import assert_log_is_that_of_files, enrol, shipped_models
from tests.support.stores import server_settings

PATIENT = "p1"


class FirstRelease:
    """Writes rows as revision 0004 had them."""

    def __init__(self, stores):
        self.stores, self.runs, self.sensors, self.kept = stores, {}, {}, set()
        stores.database.migrate("0004")
        stores.log.prepare()
        self.tables = MetaData()
        self.tables.reflect(stores.database.engine)
        details = {"time_zone": "UTC", "calibration": "general", "valid_day_wear_minutes": 600}
        self.add("patients", id=PATIENT, name="A", simulated=True, created_us=0, **details)
        self.add("patient_summaries", patient_id=PATIENT)

    def add(self, table, **values):
        with self.stores.database.write() as db:
            return db.execute(self.tables.tables[table].insert(), values).inserted_primary_key[0]

    def record(self, gateway_id, name, placement, start_us, runs, received_us=None):
        """With no time of arrival, the samples have expired. Returns how many were new."""
        if not (sensor_id := self.sensors.get((gateway_id, name))):
            sensor_id = self.add("sensors", gateway_id=gateway_id, name=name)
            self.sensors[gateway_id, name] = sensor_id
            span = {"start_us": start_us, "end_us": FOREVER_US, "placement": placement}
            self.add("assignments", sensor_id=sensor_id, patient_id=PATIENT, **span)
        self.runs.setdefault(placement, {}).update({run.first_us: run for run in runs})
        before = len(self.kept)
        for run in runs if received_us else ():
            payload = encode_batch(Batch(BatchKey(bytes(8), 0), "file", run))
            key = {
                "sensor_id": sensor_id,
                "first_us": run.first_us,
                "digest": content_digest(payload),
            }
            if tuple(key.values()) not in self.kept:
                self.kept.add(tuple(key.values()))
                more = {"last_us": run.last_us, "placed": True, "received_us": received_us}
                self.add("raw_batches", payload=payload, **key, **more)
        return len(self.kept) - before

    def import_file(self, name, runs, at_us):
        new = self.record("_import", f"{PATIENT}-hip", "hip", 0, runs, at_us)
        times = {"started_us": at_us, "updated_us": at_us}
        times |= {"first_us": runs[0].first_us, "last_us": runs[-1].last_us}
        counts = {"samples": sum(map(len, runs)), "runs": len(runs), "new_runs": new}
        rest = {"placement": "hip", "state": "done", "progress": 1, "warnings": []}
        return self.add("imports", patient_id=PATIENT, file_name=name, **times, **counts, **rest)

    def upgrade(self):
        sources = [
            Source(Placement(placement), [runs[at_us] for at_us in sorted(runs)])
            for placement, runs in self.runs.items()
        ]
        profile = profile_recordings(sources, PatientFacts(), shipped_models())
        for series in Series:
            self.stores.log.write(series, {PATIENT: getattr(profile, series.value)})
        self.stores.migrate()
        change(self.stores, pending.mark, PATIENT, pending.Stage.ROLL_UP)
        return self.stores


@pytest.fixture(params=["embedded", "servers"])
def old(request, tmp_path):
    servers = request.param == "servers"
    urls = [request.getfixturevalue(n) if servers else None for n in ("postgres_url", "influx_url")]
    with Stores.open(server_settings(tmp_path / "data", *urls)) as stores:
        yield FirstRelease(stores)


def test_old_epochs_follow_their_likeliest_source(old):
    old.record("broken", "hip", "hip", days_ago(100), doing(days_ago(95)))
    old.record("new", "hip", "hip", days_ago(90), doing(days_ago(80)))
    old.record("broken", "hip", "hip", 0, doing(days_ago(5)), days_ago(5))  # with another by then
    stores = old.upgrade()
    before, broken = steps(stores, PATIENT), use_of(stores, "broken")
    change(stores, pending.mark, PATIENT, pending.Stage.ANALYSE, (days_ago(99), days_ago(70)))

    change(stores, set_period, broken.id, broken.start_us, days_ago(90))
    assert steps(stores, PATIENT) == {95: before[95], 80: before[80]}
    change(stores, remove_assignment, use_of(stores, "new").id)
    assert steps(stores, PATIENT) == {95: before[95]}
    other = enrol(stores, placements=())
    change(stores, assign, other, "new", "hip", Placement.HIP, 0)
    assert steps(stores, other) == {80: before[80]}


def test_an_old_epoch_of_two_sensors_is_kept_when_one_has_expired(old):
    back, thigh = (doing(days_ago(40), placement=one) for one in (Placement.HIP, Placement.THIGH))
    old.record("kit", "thigh", "thigh", 0, thigh)
    old.record("kit", "back", "lower_back", 0, back, days_ago(9))
    stores = old.upgrade()
    change(stores, pending.mark, PATIENT, pending.Stage.ANALYSE)
    assert_log_is_that_of_files(stores, PATIENT, thigh=thigh, lower_back=back)


def test_old_imports_each_get_their_own_samples(old, tmp_path):
    early, late = doing(days_ago(8)), doing(days_ago(7), Activity.SITTING)
    # So far apart that one file of them all would not lend this the others' mounting.
    apart = doing(days_ago(2), Activity.STANDING)
    files = {"interim": early, "full": early + late, "apart.csv": apart}
    interim, full, _ = (
        old.import_file(name, runs, days_ago(1) + n) for n, (name, runs) in enumerate(files.items())
    )
    stores = old.upgrade()
    change(stores, ledger.undo, PATIENT, interim)
    assert_log_is_that_of_files(stores, PATIENT, hip=early + late + apart)
    change(stores, ledger.undo, PATIENT, full)
    assert_log_is_that_of_files(stores, PATIENT, hip=apart)
    change(stores, ledger.bring_back, PATIENT, interim)

    redated = doing(days_ago(2) + 60 * MINUTE_US, Activity.STANDING)
    assert "replaces" in import_runs(stores, PATIENT, tmp_path / "apart.csv", redated).warnings[0]
    assert_log_is_that_of_files(stores, PATIENT, hip=early + redated)
