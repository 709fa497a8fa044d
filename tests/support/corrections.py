"""What a clinic does to its records over months, with the clock turned to suit."""

import numpy as np
from sqlalchemy import func, select, update

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.clinic import assignments
from bodyhub_cloud.core.clock import DAY_US, HOUR_US, now_us
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.pipeline import retention
from bodyhub_cloud.pipeline.imports import ledger
from bodyhub_cloud.pipeline.imports.importing import import_file
from bodyhub_cloud.recordings import ReadOptions, write_plain
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.sql import clock_runs, tables
from bodyhub_shared.placements import Placement
from tests.support.pipeline import assert_same_rows, settle, simulated_runs

TODAY_US = now_us() // DAY_US * DAY_US


def days_ago(days, hour=10):
    return TODAY_US - days * DAY_US + hour * HOUR_US


def doing(start_us, activity=Activity.WALKING, minutes=2, placement=Placement.HIP):
    return simulated_runs(start_us, [(activity, minutes)], placement)


def change(stores, function, *arguments, **options):
    """Make a change in a transaction of its own, and let the workers finish."""
    with stores.database.write() as db:
        result = function(db, *arguments, **options)
    settle(stores)
    return result


def use_of(stores, gateway_id, sensor_name="hip"):
    with stores.database.read() as db:
        found = assignments.find_assignments(db, gateway_ids=[gateway_id])
    return next(use for use in found if use.sensor_name == sensor_name)


def expire_samples(stores, *sensor_ids):
    """Apply the default retention, as if these sensors' batches, or all, had come on time."""
    raw = tables.raw_batches.c
    backdate = update(tables.raw_batches).values(received_us=raw.last_us)
    with stores.database.write() as db:
        db.execute(backdate.where(raw.sensor_id.in_(sensor_ids)) if sensor_ids else backdate)
    list(retention.expire(stores, Settings(), now_us()))


def run_until(stores, time_us):
    """Let the server see the time pass, so that it does not take it for a jump of its clock."""
    with stores.database.write() as db:
        seen_us = db.scalar(select(func.max(tables.clock_runs.c.last_us))) or time_us
        for at_us in (*range(seen_us, time_us, clock_runs.LONGEST_STEP_US), time_us):
            clock_runs.record(db, at_us, None)


def expire_at(stores, settings, time_us):
    run_until(stores, time_us)
    list(retention.expire(stores, settings, time_us))


def import_runs(
    stores, patient_id, path, runs=None, placement=Placement.HIP, approve=None, **options
):
    if runs is not None:
        write_plain(runs, path)
    with stores.database.write() as db:
        entry = ledger.start(db, patient_id, placement, path.name)
    entry = import_file(stores, Settings(), entry, path, ReadOptions(**options), approve=approve)
    settle(stores)
    return entry


def count(stores, table):
    with stores.database.read() as db:
        return db.scalar(select(func.count()).select_from(table))


def steps(stores, patient_id):
    """By how many days ago."""
    days = stores.log.read(Series.DAYS, patient_id)
    ago = (TODAY_US - days["time_us"]) // DAY_US
    return dict(zip(ago.tolist(), days["steps"].tolist(), strict=True))


def whole_log(stores, patient_id):
    return [stores.log.read(series, patient_id) for series in Series]


def assert_log_is(stores, patient_id, expected):
    for found, rows in zip(whole_log(stores, patient_id), expected, strict=True):
        assert_same_rows(found, rows)
        np.testing.assert_array_equal(found["sources"], rows["sources"])
