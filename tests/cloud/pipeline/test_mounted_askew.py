"""A sensor that sits askew, in the workers' hands."""

from dataclasses import replace

import numpy as np
from numpy.lib.recfunctions import repack_fields
from scipy.spatial.transform import Rotation

from benchmarks.mounting import rotated
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.clinic.assignments import find_assignments
from bodyhub_cloud.core.clock import DAY_US, HOUR_US, MINUTE_US
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.sql import sensor_days
from bodyhub_cloud.storage.sql.sensor_days import DayKey
from bodyhub_cloud.storage.work import pending
from bodyhub_shared.runs import cut_runs, join_runs
from tests.support.motion import MONDAY
from tests.support.pipeline import (
    assert_log_is_that_of_files,
    enrol,
    ingest,
    messages,
    settle,
    simulated_runs,
)

PITCH = Rotation.from_euler("y", 40, degrees=True)


def askew(start_us, *steps):
    return cut_runs(rotated(join_runs(simulated_runs(start_us, steps)), PITCH))


def send(stores, runs):
    ingest(stores, messages(runs))
    settle(stores)


def test_postures_before_the_first_walk_are_put_right_once_it_arrives(stores):
    patient = enrol(stores)
    lying = askew(MONDAY, (Activity.LYING, 2), (Activity.STANDING, 1))
    walks = [askew(MONDAY + at * MINUTE_US, (Activity.WALKING, 2)) for at in (3, 5, 7)]
    send(stores, lying)
    before = stores.log.read(Series.EPOCHS, patient)["activity"]
    for walk in walks:
        send(stores, walk)
    after = stores.log.read(Series.EPOCHS, patient)["activity"]
    assert (before != after[: len(before)]).mean() > 0.25
    assert set(after[:23]) == {Activity.LYING}
    assert set(after[26:34]) == {Activity.STANDING}
    assert_log_is_that_of_files(stores, patient, hip=sum(walks, lying))


def test_days_of_the_last_release_keep_their_periods_until_they_are_reprocessed(stores):
    patient = enrol(stores)
    days_us = range(MONDAY, MONDAY + 3 * DAY_US, DAY_US)
    for day_us in days_us:
        send(stores, askew(day_us + 23 * HOUR_US + 58 * MINUTE_US, (Activity.WALKING, 2)))
    with stores.database.write() as db:
        (assignment,) = find_assignments(db, patient_ids=[patient])
        keys = [DayKey(assignment.id, day_us) for day_us in days_us]
        stored = sensor_days.load_minutes(db, assignment.id, (0, days_us.stop))
        released = ["time_us", "window_mean", "steady", "moved", "breathing"]
        sensor_days.save_minutes(db, {k: repack_fields(stored[k.day_us][released]) for k in keys})
        old = {
            key: tuple(replace(period, rotation=None) for period in periods)
            for key, periods in sensor_days.load_periods(db, keys).items()
        }
        sensor_days.save_periods(db, old)

    send(stores, askew(days_us.stop, (Activity.WALKING, 2)))
    with stores.database.write() as db:
        assert sensor_days.load_periods(db, keys) == old
        pending.mark(db, patient, pending.Stage.ANALYSE, (0, days_us.stop))
    settle(stores)
    with stores.database.read() as db:
        renewed = sensor_days.load_periods(db, keys)
    assert np.all([period.rotation is not None for key in keys for period in renewed[key]])
