"""What must be true when the faults are over."""

from sqlalchemy import func, select

from bodyhub_cloud.fleet import kits, sensors
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.sql import tables
from bodyhub_shared.wire import decode_batch
from tests.support.campaign.faults import flood_runs
from tests.support.pipeline import assert_log_is_that_of_files, assert_same_rows
from tests.support.servers import wait_until


def judge(scene):
    """Raise AssertionError unless all is well. Returns the number of samples that were checked."""
    scene.finish_streaming()
    wait_until(lambda: _only_the_doomed_wait(scene), "the pipeline to settle", 600)
    samples = sum(
        assert_stored_once(scene, sensor_id, home.runs[placement])
        for home in scene.all_homes
        for placement, sensor_id in home.sensor_ids.items()
    )
    for home in scene.homes:
        assert_log_is_undisturbed(scene, home)

    with scene.stores.database.read() as db:
        flooder = sensors.sensors_of(db, ["flooder"])["flooder", "hip"]
        assert kits.quarantine_counts(db), "the garbage never reached ingest"
    assert_stored_once(scene, flooder, flood_runs(scene))
    assert_log_is_that_of_files(scene.stores, scene.flooder_id, hip=flood_runs(scene))
    return samples


def assert_the_doomed_keep_failing(scene):
    spans, patient_id = tables.pending_spans.c, scene.doomed.patient_id
    attempts = select(func.max(spans.attempts)).where(spans.patient_id == patient_id)
    with scene.stores.database.read() as db:
        assert db.scalar(attempts) > 1
    assert not len(scene.stores.log.read(Series.EPOCHS, patient_id))


def assert_stored_once(scene, sensor_id, runs):
    """The raw store's rows, with nothing merged or left out, are the recording's batches."""
    raw = tables.raw_batches.c
    query = select(raw.payload).where(raw.sensor_id == sensor_id).order_by(raw.first_us)
    with scene.stores.database.read() as db:
        stored = [decode_batch(payload).content for payload in db.scalars(query)]
    spans, wanted = ([(run.first_us, run.last_us) for run in own] for own in (stored, runs))
    lost, repeated = len(set(wanted) - set(spans)), len(spans) - len(set(spans))
    assert spans == wanted, f"{lost} batches are lost and {repeated} are stored twice"
    assert [run.acc_mg.tobytes() for run in stored] == [run.acc_mg.tobytes() for run in runs]
    return sum(map(len, stored))


def assert_log_is_undisturbed(scene, home):
    for series, expected in home.expected.items():
        assert len(expected)
        assert_same_rows(scene.stores.log.read(series, home.patient_id), expected)


def _only_the_doomed_wait(scene):
    scene.check_alive()
    spans = tables.pending_spans.c
    others = select(spans.patient_id).where(spans.patient_id != scene.doomed.patient_id)
    with scene.stores.database.read() as db:
        return not db.scalar(select(select(tables.arrivals).exists() | others.exists()))
