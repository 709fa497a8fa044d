"""Ingest and the workers in the test's own process, on real stores, with no broker or queue."""

import threading
from contextlib import contextmanager
from functools import cache

import numpy as np

from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.clinic import assignments, patients
from bodyhub_cloud.core.clock import MINUTE_US
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.demo.wearer import Stretch, simulate
from bodyhub_cloud.offline.feeding import Source, profile_recordings
from bodyhub_cloud.pipeline.dispatch.dispatcher import Dispatcher
from bodyhub_cloud.pipeline.ingest.inbox import Message
from bodyhub_cloud.pipeline.ingest.intake import Intake
from bodyhub_cloud.pipeline.ingest.service import Ingest
from bodyhub_cloud.pipeline.worker import Worker
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.work import pending
from bodyhub_shared.placements import Placement
from bodyhub_shared.runs import cut_runs
from bodyhub_shared.topics import Channel
from bodyhub_shared.wire import Batch, BatchKey, encode_batch

shipped_models = cache(Recogniser.load)


def simulated_runs(start_us, steps, placement=Placement.HIP, rate_hz=25):
    """Runs for a list of (activity, minutes)."""
    plan = []
    for activity, minutes in steps:
        plan.append(Stretch(start_us, start_us + minutes * MINUTE_US, activity))
        start_us = plan[-1].end_us
    return cut_runs(simulate(plan, placement, rate_hz=rate_hz))


def messages(contents, gateway_id="kit", sensor_id="hip", spool_id=bytes(8), placed=True, first=0):
    batches = (
        Batch(BatchKey(spool_id, number), sensor_id, content, placed)
        for number, content in enumerate(contents, first)
    )
    return [Message(gateway_id, Channel.BATCH, encode_batch(batch)) for batch in batches]


def ingest(stores, incoming):
    return Intake(stores.database, future_limit_s=86_400).commit(incoming)


def work_off(stores, recogniser, settings):
    """Do everything that is due in this process, with no queue. Returns the spans that failed."""
    at_once = settings.model_copy(update={"analysis_delay_s": 0, "review_delay_s": 0})
    worker, failed = Worker(stores, recogniser, at_once), []
    dispatcher = Dispatcher(stores.database, at_once, lambda task: failed.extend(worker.run(task)))
    while dispatcher.tick():
        pass
    return failed


def settle(stores):
    assert work_off(stores, shipped_models(), Settings()) == []
    with stores.database.read() as db:
        assert pending.is_idle(db)


def enrol(stores, gateway_id="kit", placements=("hip",), start_us=0, **details):
    """A patient who wears the gateway's sensors, each named after its placement."""
    with stores.database.write() as db:
        patient = patients.enrol(db, name="Test patient", **details)
        for placement in placements:
            assignments.assign(
                db, patient.id, gateway_id, placement, Placement(placement), start_us
            )
    return patient.id


def assert_same_rows(found, expected):
    assert (found.dtype, len(found)) == (expected.dtype, len(expected))
    for name in set(expected.dtype.names) - {"sources"}:  # files have none
        np.testing.assert_array_equal(found[name], expected[name], err_msg=name)


def assert_log_is_that_of_files(stores, patient_id, **runs):
    """The stored epochs, minutes and days are what `classify` makes of these runs by placement."""
    with stores.database.read() as db:
        facts = patients.facts(db, [patient_id])[patient_id]
    sources = [Source(Placement(placement), own) for placement, own in runs.items()]
    profile = profile_recordings(sources, facts, shipped_models())
    assert len(profile.epochs)
    for series in Series:
        assert_same_rows(stores.log.read(series, patient_id), getattr(profile, series.value))


@contextmanager
def ingesting(settings, database):
    """The ingest service on a thread of this process."""
    service, stopping = Ingest(settings, database), threading.Event()
    thread = threading.Thread(target=service.run, args=(stopping,))
    thread.start()
    try:
        yield service
    finally:
        stopping.set()
        thread.join()
