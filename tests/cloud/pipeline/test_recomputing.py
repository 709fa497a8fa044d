"""However data and corrections arrive, the log ends as if the files had been classified."""

import random
from datetime import date

import numpy as np
import pytest
from sqlalchemy import func, select

from bodyhub_cloud.analysis.patient import Weight
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.clinic import assignments, erasure, patients
from bodyhub_cloud.core.clock import DAY_US, HOUR_US, MINUTE_US, now_us
from bodyhub_cloud.demo.routine import Routine
from bodyhub_cloud.demo.wearer import simulate
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.sql import summaries, tables
from bodyhub_cloud.storage.work import pending
from bodyhub_shared.placements import Placement
from bodyhub_shared.runs import cut_runs
from bodyhub_shared.samples import HeartRates
from tests.support.corrections import expire_at
from tests.support.pipeline import (
    assert_log_is_that_of_files,
    assert_same_rows,
    enrol,
    ingest,
    messages,
    settle,
    simulated_runs,
)

MIDNIGHT_US = 1_767_225_600_000_000  # 2026-01-01
START_US = MIDNIGHT_US - 6 * MINUTE_US
STEPS = [(Activity.SITTING, 3), (Activity.WALKING, 4), (Activity.STANDING, 2), (Activity.LYING, 3)]
WEARER = {"height_cm": 170, "weight": Weight(date(2025, 12, 1), 120)}


@pytest.fixture(scope="module")
def hip():
    return simulated_runs(START_US, STEPS)


def raw_count(stores):
    with stores.database.read() as db:
        return db.scalar(select(func.count()).select_from(tables.raw_batches))


def test_batches_twice_and_out_of_order(any_stores, hip):
    patient_id = enrol(any_stores, **WEARER)
    shuffled = random.Random(1).sample(messages(hip) * 2, 2 * len(hip))
    for start in range(0, len(shuffled), 25):
        ingest(any_stores, shuffled[start : start + 25])
        settle(any_stores)
    assert_log_is_that_of_files(any_stores, patient_id, hip=hip)


def test_yesterday_arriving_after_today_does_not_become_the_latest(stores, hip):
    patient_id = enrol(stores, **WEARER)
    yesterday = simulated_runs(START_US - DAY_US, STEPS)
    for spool, runs in enumerate((hip, yesterday)):
        ingest(stores, messages(runs, spool_id=bytes([spool] * 8)))
        settle(stores)
    assert_log_is_that_of_files(stores, patient_id, hip=yesterday + hip)
    with stores.database.read() as db:
        summary = summaries.load(db, [patient_id])[patient_id]
    assert summary.last_data_us == START_US + 12 * MINUTE_US
    assert_same_rows(summary.days, stores.log.read(Series.DAYS, patient_id))


def test_a_second_sensor_that_comes_later_and_drops_out(stores):
    patient_id = enrol(stores, placements=("thigh", "lower_back"))
    thigh = simulated_runs(START_US, STEPS, Placement.THIGH)
    back = simulated_runs(START_US, STEPS[:2], Placement.LOWER_BACK)
    for name, runs in (("thigh", thigh), ("lower_back", back)):
        ingest(stores, messages(runs, sensor_id=name))
        settle(stores)
    assert_log_is_that_of_files(stores, patient_id, thigh=thigh, lower_back=back)
    models = stores.log.read(Series.EPOCHS, patient_id)["model"]
    assert models[10] != models[-10]


def test_data_waits_for_its_assignment_and_a_kit_passes_to_the_next_patient(any_stores, hip):
    ingest(any_stores, messages(hip[:50]))
    settle(any_stores)
    first = enrol(any_stores)
    settle(any_stores)
    assert_log_is_that_of_files(any_stores, first, hip=hip[:50])

    handover_us = hip[24].first_us  # found out afterwards; the first patient's next day empties
    with any_stores.database.write() as db:
        (held,) = assignments.find_assignments(db)
        assignments.set_period(db, held.id, 0, handover_us)
    second = enrol(any_stores, start_us=handover_us)
    ingest(any_stores, messages(hip))
    settle(any_stores)
    assert_log_is_that_of_files(any_stores, first, hip=hip[:24])
    assert_log_is_that_of_files(any_stores, second, hip=hip[24:])

    with any_stores.database.write() as db:
        assignments.remove_assignment(db, held.id)
    settle(any_stores)
    assert [len(any_stores.log.read(series, first)) for series in Series] == [0, 0, 0]


def test_corrections_apply_after_the_raw_samples_have_expired(any_stores, settings, hip):
    patient_id = enrol(any_stores, **WEARER)
    ingest(any_stores, messages(hip))
    expire_at(any_stores, settings, now_us() + 40 * DAY_US)
    assert raw_count(any_stores) == len(hip), "it has not been analysed yet"
    settle(any_stores)
    expire_at(any_stores, settings, now_us() + 20 * DAY_US)
    assert raw_count(any_stores) == len(hip), "it is old, but has only just arrived"
    expire_at(any_stores, settings, now_us() + 40 * DAY_US)
    assert raw_count(any_stores) == 0

    before = any_stores.log.read(Series.DAYS, patient_id)["kcal"]
    with any_stores.database.write() as db:
        patients.set_weight(db, patient_id, Weight(date(2026, 1, 1), 90))
        pending.mark(db, patient_id, pending.Stage.ANALYSE)
    settle(any_stores)
    after = any_stores.log.read(Series.DAYS, patient_id)["kcal"]
    assert after[0] == before[0]
    assert after[1] < before[1]
    assert_log_is_that_of_files(any_stores, patient_id, hip=hip)

    with any_stores.database.write() as db:
        patients.change(db, patient_id, time_zone="Asia/Tokyo", calibration="general")
    settle(any_stores)
    assert_log_is_that_of_files(any_stores, patient_id, hip=hip)


def test_heart_rate_reaches_the_log_by_the_minute(stores, hip):
    patient_id = enrol(stores)
    beats = [
        HeartRates(START_US + np.arange(n, n + 10) * 1_000_000, np.full(10, 60 + n // 60, np.uint8))
        for n in range(0, 120, 10)
    ]
    ingest(stores, messages(hip + beats))
    settle(stores)
    bpm = stores.log.read(Series.MINUTES, patient_id)["heart_rate_bpm"]
    np.testing.assert_array_equal(bpm[:3], [60, 61, np.nan])


def test_late_batches_cannot_undo_an_erasure(any_stores, hip):
    erased, other = enrol(any_stores), enrol(any_stores, "other")
    ingest(any_stores, messages(hip[:30]) + messages(hip, "other"))
    settle(any_stores)
    with any_stores.database.write() as db:
        erasure.erase_patient(db, erased)
    successor = enrol(any_stores, start_us=0)
    ((_, receipt),) = ingest(any_stores, messages(hip)).receipts()
    settle(any_stores)
    assert receipt.stored == ((0, len(hip) - 1),), "the gateway must let go of them too"
    assert raw_count(any_stores) == len(hip)
    for nobody in (erased, successor):
        assert [len(any_stores.log.read(series, nobody)) for series in Series] == [0, 0, 0]
    assert_log_is_that_of_files(any_stores, other, hip=hip)

    fresh = simulated_runs(now_us() + MINUTE_US, STEPS[:1])
    ingest(any_stores, messages(fresh, spool_id=b"newspool"))
    settle(any_stores)
    assert_log_is_that_of_files(any_stores, successor, hip=fresh)


def test_a_three_day_stream_equals_the_file(stores):
    """Over a clock change, with nights on the night stand, a gap, and a morning that comes late."""
    zone, start_us = "Europe/Berlin", MIDNIGHT_US + 86 * DAY_US  # 2026-03-28
    routine = Routine(seed=2, time_zone=zone, exercise_minutes=30, worn_at_night=False)
    plan = routine.plan((start_us, start_us + 3 * DAY_US))
    runs = cut_runs(simulate(plan, Placement.HIP, rate_hz=12.5))
    patient_id = enrol(stores, time_zone=zone, **WEARER)
    lots = {}
    for run, message in zip(runs, messages(runs), strict=True):
        lots.setdefault((run.first_us - start_us) // (7 * HOUR_US), []).append(message)
    for number in (0, 1, 2, 3, 5, 6, 7, 4, 8, 9, 10):
        ingest(stores, lots.pop(number))
        settle(stores)
    assert not lots
    assert_log_is_that_of_files(stores, patient_id, hip=runs)
    days = stores.log.read(Series.DAYS, patient_id)
    assert days["length_s"].tolist() == [86_400, 82_800, 86_400, 86_400]
    assert (days["non_wear_s"][:3] > 5 * 3600).all()
