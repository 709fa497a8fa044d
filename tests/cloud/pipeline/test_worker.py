"""A span stays pending until its results are written, whatever happens to its task."""

import pytest
from sqlalchemy import select, update

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.core.clock import MINUTE_US, now_us
from bodyhub_cloud.core.errors import StoreUnavailableError
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.ops.ports import free_port
from bodyhub_cloud.pipeline.dispatch.dispatcher import Dispatcher
from bodyhub_cloud.pipeline.worker import Worker
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.sql import tables
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.storage.work import pending
from bodyhub_cloud.storage.work.pending import Stage
from tests.support.pipeline import (
    assert_log_is_that_of_files,
    enrol,
    ingest,
    messages,
    settle,
    shipped_models,
    simulated_runs,
    work_off,
)

START_US = 1_767_268_800_000_000
AT_ONCE = Settings(analysis_delay_s=0, review_delay_s=0)


@pytest.fixture(scope="module")
def runs():
    return simulated_runs(START_US, [(Activity.SITTING, 1), (Activity.WALKING, 1)])


def dispatch(stores):
    sent = []
    Dispatcher(stores.database, AT_ONCE, sent.append).tick()
    return sent


def let_time_pass(stores):
    with stores.database.write() as db:
        db.execute(update(tables.pending_spans).values(due_us=0))


def arrive(stores, runs, gateways=("kit",)):
    patient_ids = [enrol(stores, gateway_id) for gateway_id in gateways]
    settle(stores)
    ingest(stores, [message for gateway_id in gateways for message in messages(runs, gateway_id)])
    return patient_ids


def test_many_patients_share_a_task_and_none_is_in_two(any_stores, runs):
    patient_ids = arrive(any_stores, runs[:6], ["a", "b", "c"])
    (task,) = dispatch(any_stores)
    ingest(any_stores, [message for name in "abc" for message in messages(runs, name)])
    assert dispatch(any_stores) == []
    Worker(any_stores, shipped_models(), AT_ONCE).run(task)
    with any_stores.database.read() as db:
        assert pending.backlog(db)[Stage.ANALYSE].spans == 3, "what came meanwhile still waits"
    settle(any_stores)
    for patient_id in patient_ids:
        assert_log_is_that_of_files(any_stores, patient_id, hip=runs)


def test_a_lost_task_is_sent_again_and_does_nothing_if_it_turns_up(any_stores, runs):
    (patient_id,) = arrive(any_stores, runs)
    (lost,) = dispatch(any_stores)
    let_time_pass(any_stores)
    (again,) = dispatch(any_stores)
    worker = Worker(any_stores, shipped_models(), AT_ONCE)
    worker.run(lost)
    assert not len(any_stores.log.read(Series.EPOCHS, patient_id))
    worker.run(again)
    settle(any_stores)
    assert_log_is_that_of_files(any_stores, patient_id, hip=runs)


def test_outages_of_the_queue_and_the_log_lose_nothing_and_blame_nobody(stores, settings, runs):
    (patient_id,) = arrive(stores, runs)

    def refuse(_task):
        raise StoreUnavailableError("Redis is down")

    with pytest.raises(StoreUnavailableError):
        Dispatcher(stores.database, AT_ONCE, refuse).tick()
    no_log = settings.model_copy(update={"influx_url": f"http://127.0.0.1:{free_port()}"})
    with Stores.open(no_log) as broken:
        for _ in range(3):
            assert work_off(broken, shipped_models(), AT_ONCE) == []
            let_time_pass(stores)
    with stores.database.read() as db:
        backlog = pending.backlog(db)[Stage.ANALYSE]
    assert (backlog.spans, backlog.failing) == (1, 0)
    settle(stores)
    assert_log_is_that_of_files(stores, patient_id, hip=runs)


def test_a_patient_who_always_fails_holds_up_no_other(stores, runs):
    first, broken, last = arrive(stores, runs, ["a", "b", "c"])
    own = update(tables.patients).where(tables.patients.c.id == broken)
    with stores.database.write() as db:
        db.execute(own.values(calibration="gone"))
    for _ in range(2):
        failed = work_off(stores, shipped_models(), AT_ONCE)
        assert {work.patient_id for work in failed} == {broken}
        let_time_pass(stores)
    for patient_id in (first, last):
        assert_log_is_that_of_files(stores, patient_id, hip=runs)
    with stores.database.write() as db:
        assert pending.backlog(db)[Stage.ANALYSE].failing == 1
        db.execute(own.values(calibration="general"))
    settle(stores)
    assert_log_is_that_of_files(stores, broken, hip=runs)


def test_a_span_that_kills_its_worker_backs_off_and_the_others_go_on(stores, runs):
    killer, *others = arrive(stores, runs[:2], [f"kit{number}" for number in range(20)])
    worker, lost = Worker(stores, shipped_models(), AT_ONCE), []

    def run_or_die(task):
        span = tables.pending_spans.c
        with stores.database.write() as db:
            held = db.scalars(select(span.patient_id).where(span.task == task)).all()
            if killer in held:
                lost.append(len(pending.start(db, task, lease_us=-1)))
                return
        worker.run(task)

    dispatcher = Dispatcher(stores.database, AT_ONCE, run_or_die)
    for _ in range(8):
        let_time_pass(stores)
        while dispatcher.tick():
            pass
    assert lost[0] == 20
    assert lost[2:] == [1] * 6
    with stores.database.read() as db:
        assert pending.backlog(db)[Stage.ANALYSE][::2] == (1, 1)
        assert db.scalar(select(tables.pending_spans.c.due_us)) > now_us() + 3 * MINUTE_US
    assert all(len(stores.log.read(Series.DAYS, one)) for one in others)
