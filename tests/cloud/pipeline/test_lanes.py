"""Live data goes ahead of what a sensor's memory gives up, which must not starve either."""

from collections import deque

import pytest
from sqlalchemy import insert, select

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.core.clock import DAY_US, HOUR_US, MINUTE_US, now_us
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.fleet import sensors
from bodyhub_cloud.pipeline.dispatch.dispatcher import Dispatcher
from bodyhub_cloud.pipeline.worker import Worker
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.sql import tables
from bodyhub_cloud.storage.work import pending
from bodyhub_cloud.storage.work.pending import Stage, Work
from bodyhub_shared.samples import SECOND_US
from tests.support.pipeline import (
    assert_log_is_that_of_files,
    enrol,
    ingest,
    messages,
    settle,
    shipped_models,
    simulated_runs,
)

NOW_US = (now_us() // DAY_US + 1) * DAY_US + 12 * HOUR_US + 40 * MINUTE_US
LIVE = (NOW_US - 10 * SECOND_US, NOW_US)


@pytest.fixture
def wait(monkeypatch):
    """Stops the clock at NOW_US. It then moves by the seconds that this is called with."""
    time_ns = [NOW_US * 1000]
    monkeypatch.setattr("time.time_ns", lambda: time_ns[0])

    def wait(seconds):
        time_ns[0] += seconds * 10**9

    return wait


class Line:
    """A dispatcher, and one worker that takes a task only when told to."""

    def __init__(self, stores, **settings):
        self._stores, self._tasks, settings = stores, deque(), Settings(**settings)
        self.tick = Dispatcher(stores.database, settings, self._tasks.append).tick
        self._worker = Worker(stores, shipped_models(), settings)

    def step(self, *, really=True):
        """The patient, stage and span of each piece of the next task."""
        self.tick()
        if not self._tasks:
            return []
        task, column = self._tasks.popleft(), tables.pending_spans.c
        query = select(column.patient_id, column.stage, column.start_us, column.end_us)
        with self._stores.database.write() as db:
            held = [(p, s, (a, b)) for p, s, a, b in db.execute(query.filter_by(task=task))]
            if not really:
                pending.finish(db, task)
        assert self._worker.run(task) == []
        return held


def arrive(stores, span, gateway_id="kit"):
    with stores.database.write() as db:
        row = {"sensor_id": sensors.ensure_sensor(db, gateway_id, "hip"), "received_us": now_us()}
        db.execute(insert(tables.arrivals).values(start_us=span[0], end_us=span[1], **row))


def backfill(stores, patient_ids, stage, hours=100):
    with stores.database.write() as db:
        for end_us in range(NOW_US - DAY_US, NOW_US - DAY_US - hours * HOUR_US, -HOUR_US):
            span = end_us - HOUR_US, end_us
            pending.add(db, [Work(one, stage, *span, now_us()) for one in patient_ids])


@pytest.mark.parametrize(
    "late",
    [
        (NOW_US - 30 * MINUTE_US, NOW_US - 29 * MINUTE_US),
        (NOW_US - 3 * HOUR_US, NOW_US - 3 * HOUR_US + 10 * SECOND_US),
        (NOW_US - 3 * HOUR_US, LIVE[0]),
    ],
    ids=["a late minute", "the start of a fetch", "a fetch up to the present"],
)
def test_late_data_does_not_take_live_data_along(any_stores, wait, late):
    patient_id = enrol(any_stores)
    settle(any_stores)
    backfill(any_stores, ["other"], Stage.ANALYSE, hours=20)
    wait(1)
    arrive(any_stores, late)
    arrive(any_stores, LIVE)
    ((who, _, span),) = Line(any_stores, analysis_delay_s=0).step(really=False)
    assert (who, span[1]) == (patient_id, NOW_US)
    assert span[0] >= NOW_US - 5 * MINUTE_US


def test_a_live_review_and_the_day_s_totals_wait_for_no_backfill(any_stores, wait):
    patient_id = enrol(any_stores)
    settle(any_stores)
    for stage in (Stage.ANALYSE, Stage.REVIEW):
        backfill(any_stores, [patient_id, "other"], stage, hours=60)
    wait(1)
    ingest(any_stores, messages(simulated_runs(NOW_US - MINUTE_US, [(Activity.WALKING, 1)])))
    line = Line(any_stores, analysis_delay_s=0, review_delay_s=0, tasks_in_flight=1)
    for _ in range(3):
        line.step()
    assert any_stores.log.read(Series.DAYS, patient_id)["steps"].sum() > 50


@pytest.mark.parametrize("others", range(4))
def test_a_patient_s_live_data_and_own_backfill_take_turns(stores, wait, others):
    """Both always wait. Whatever else does shifts the lanes' turns."""
    patient_id = enrol(stores)
    settle(stores)
    backfill(stores, [patient_id], Stage.ANALYSE)
    backfill(stores, [patient_id], Stage.REVIEW)
    wait(1)
    backfill(stores, [f"other{n}" for n in range(others)], Stage.REVIEW)
    line, order = Line(stores, analysis_delay_s=0), ""
    while len(order) < 12:
        arrive(stores, LIVE)
        own = [span for who, _, span in line.step(really=False) if who == patient_id]
        order += "" if not own else "L" if own == [LIVE] else "b"
    assert "bb" not in order
    assert order.count("b") >= 3


def test_what_was_live_when_the_workers_stopped_is_a_backlog_when_they_return(stores, wait):
    enrol(stores)
    settle(stores)
    stopped = Line(stores, analysis_delay_s=60)
    arrive(stores, LIVE)
    stopped.tick()
    wait(3600)
    arrive(stores, fresh := (now_us() - SECOND_US, now_us()))
    line = Line(stores, analysis_delay_s=0)
    assert [[span for *_, span in line.step(really=False)] for _ in range(2)] == [[fresh], [LIVE]]


def test_a_fetch_that_trickles_in_is_reviewed_a_few_times_and_live_data_every_minute(stores, wait):
    patient_id, line = enrol(stores), Line(stores)
    settle(stores)
    fetched = simulated_runs(NOW_US - 3 * HOUR_US, [(Activity.WALKING, 5), (Activity.SITTING, 21)])
    live = simulated_runs(NOW_US, [(Activity.SITTING, 13)])
    reviewed = {"live": [], "fetched": []}
    for half_minute in range(32):
        wait(28)
        part = fetched[6 * half_minute :][:6] + live[3 * half_minute :][:3]
        ingest(stores, messages(part, first=9 * half_minute))
        line.tick()
        wait(2)
        while held := line.step():
            ends_us = [span[1] for _, stage, span in held if stage == Stage.REVIEW]
            for kind in {"fetched" if us < NOW_US - HOUR_US else "live" for us in ends_us}:
                reviewed[kind].append(half_minute / 2)
    assert len(reviewed["live"]) >= 8
    assert reviewed["fetched"][0] == 10, "a fetch that goes on is not put off for ever"
    assert len(reviewed["fetched"]) <= 3
    wait(600)
    settle(stores)
    assert_log_is_that_of_files(stores, patient_id, hip=fetched + live)
