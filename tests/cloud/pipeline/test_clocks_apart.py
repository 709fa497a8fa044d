"""An import whose clock is off lies in the log where `classify` puts it, whatever is done next."""

import numpy as np
import pytest
from sqlalchemy import select

from bodyhub_cloud.clinic import erasure, impact, patients, placements
from bodyhub_cloud.core.clock import FOREVER_US, MINUTE_US
from bodyhub_cloud.pipeline.imports import ledger
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.sql import tables
from bodyhub_cloud.storage.work import pending
from bodyhub_cloud.web.views import sensor_cautions
from bodyhub_shared.placements import Placement
from bodyhub_shared.runs import cut_runs
from tests.support.corrections import (
    assert_log_is,
    change,
    count,
    days_ago,
    expire_samples,
    import_runs,
    steps,
    whole_log,
)
from tests.support.pipeline import assert_log_is_that_of_files, enrol, ingest, messages, settle
from tests.support.pottering import ahead, pottering


def worn(placement, by_s=0, days=3):
    """Across a midnight, so that a move changes days too."""
    return cut_runs(ahead(pottering(days_ago(days, 0) - 3 * MINUTE_US, placement, 6), by_s))


@pytest.fixture
def add(stores, tmp_path):
    def add(patient_id, placement, runs):
        path = tmp_path / f"{placement}.csv"
        return import_runs(stores, patient_id, path, runs, Placement(placement))

    return add


def stored_samples(stores):
    with stores.database.read() as db:
        return sorted(db.execute(select(tables.raw_batches.c["first_us", "payload"])).all())


def test_the_log_is_that_of_right_clocks_and_an_undo_of_either_import_undoes_it(stores, add):
    patient_id, thigh, back = enrol(stores, placements=()), worn("thigh"), worn("lower_back")
    off = worn("lower_back", -19_800)
    moved = add(patient_id, "lower_back", off)
    before, alone = stored_samples(stores), whole_log(stores, patient_id)
    trusted = add(patient_id, "thigh", thigh)
    assert_log_is_that_of_files(stores, patient_id, thigh=thigh, lower_back=back)
    assert set(before) < set(stored_samples(stores))
    both = whole_log(stores, patient_id)

    change(stores, ledger.undo, patient_id, trusted.id)
    assert_log_is(stores, patient_id, alone)
    change(stores, ledger.bring_back, patient_id, trusted.id)
    assert_log_is(stores, patient_id, both)
    change(stores, ledger.undo, patient_id, moved.id)
    assert_log_is_that_of_files(stores, patient_id, thigh=thigh)
    change(stores, erasure.erase_patient, patient_id)
    assert count(stores, tables.alignments) == count(stores, tables.shelved_rows) == 0


def test_a_kit_is_trusted_over_two_files_even_if_its_data_comes_later(stores, add):
    patient_id, hip, chest = enrol(stores), worn("hip"), worn("chest", 3677.3)
    add(patient_id, "chest", chest)
    add(patient_id, "thigh", worn("thigh", 3600))
    assert_log_is_that_of_files(stores, patient_id, thigh=worn("thigh", 3600), chest=chest)
    ingest(stores, messages(hip))
    settle(stores)
    assert_log_is_that_of_files(stores, patient_id, hip=hip, thigh=worn("thigh"), chest=chest)
    assert len(stores.log.read(Series.MINUTES, patient_id)) <= 7


@pytest.mark.parametrize("expiring", ["thigh", "hip"])
def test_a_move_stands_once_the_samples_of_either_sensor_have_expired(stores, add, expiring):
    patient_id = enrol(stores, placements=())
    offsets_s = {"thigh": 0, "hip": 7200}
    entries = {s: add(patient_id, s, worn(s, by_s, days=60)) for s, by_s in offsets_s.items()}
    before, times_us = steps(stores, patient_id), stores.log.read(Series.EPOCHS, patient_id)
    expire_samples(stores, entries[expiring].source)
    change(stores, pending.mark, patient_id, pending.Stage.ANALYSE)
    assert steps(stores, patient_id) == before
    change(stores, ledger.undo, patient_id, entries["hip"].id)
    change(stores, ledger.bring_back, patient_id, entries["hip"].id)
    after = stores.log.read(Series.EPOCHS, patient_id)
    np.testing.assert_array_equal(after["time_us"], times_us["time_us"])


def doubts(stores, patient_id):
    with stores.database.read() as db:
        found = sensor_cautions.find(db, patients.get(db, patient_id))
    return [caution for caution in found if caution.doubt]


def test_a_swap_on_the_second_day_is_one_offer_and_its_correction_outlasts_an_undo(stores, add):
    def spells(*sites, by_s=0):
        parts = (pottering(days_ago(3 - n), site, 6, seed=n) for n, site in enumerate(sites))
        return [run for part in parts for run in cut_runs(ahead(part, by_s))]

    patient_id = enrol(stores, placements=())
    trusted = add(patient_id, "thigh", spells("thigh", "lower_back"))
    add(patient_id, "lower_back", spells("lower_back", "thigh", by_s=-19_800))
    swap, _ = doubts(stores, patient_id)
    assert swap.misplacement.span == (days_ago(2), days_ago(2) + 6 * MINUTE_US)
    with stores.database.write() as db:
        for sensor, likely in zip(swap.sensors, swap.misplacement.likely, strict=True):
            placements.correct(db, patient_id, sensor.source, swap.misplacement.span, likely)
    change(stores, ledger.undo, patient_id, trusted.id)
    assert len(stores.log.read(Series.MINUTES, patient_id)) == 12
    change(stores, ledger.bring_back, patient_id, trusted.id)
    right = {site: spells(site, site) for site in ("thigh", "lower_back")}
    assert_log_is_that_of_files(stores, patient_id, **right)
    assert [caution.doubt for caution in doubts(stores, patient_id)] == ["Clocks differ"]

    start = 0, days_ago(3) + MINUTE_US  # the log does not change clocks for a part's sake
    change(stores, placements.correct, patient_id, trusted.source, start, Placement.CHEST)
    assert stores.log.read(Series.EPOCHS, patient_id)["time_us"][0] == days_ago(3)


def test_a_file_that_is_left_with_samples_alone_is_not_doubled_silently(stores, add):
    patient_id, runs = enrol(stores, placements=()), worn("hip", 7200, days=60)
    trusted, moved = add(patient_id, "thigh", worn("thigh", days=60)), add(patient_id, "hip", runs)
    expire_samples(stores, trusted.source)
    whole, before = (0, FOREVER_US), stores.log.read(Series.EPOCHS, patient_id)["time_us"]
    with stores.database.write() as db, pending.watching(db) as marks:
        placements.correct(db, patient_id, moved.source, whole, Placement.THIGH)
        assert impact.assess(db, stores.log, marks).kept_days == 0
    change(stores, placements.correct, patient_id, trusted.source, whole, Placement.HIP)
    np.testing.assert_array_equal(stores.log.read(Series.EPOCHS, patient_id)["time_us"], before)

    again = add(patient_id, "thigh", worn("thigh", 60, days=60))
    assert any("steps count twice" in warning for warning in again.warnings)


def test_the_trusted_file_that_comes_back_too_late_to_compare_is_in_doubt(stores, add):
    patient_id = enrol(stores, placements=())
    trusted = add(patient_id, "thigh", worn("thigh", days=60))
    add(patient_id, "hip", worn("hip", 7200, days=60))
    change(stores, ledger.undo, patient_id, trusted.id)
    expire_samples(stores)
    assert not doubts(stores, patient_id)
    change(stores, ledger.bring_back, patient_id, trusted.id)
    (doubt,) = doubts(stores, patient_id)
    assert str(doubt).startswith("hip.csv and thigh.csv: their clocks differ")
