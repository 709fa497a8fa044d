"""Corrections that follow each other, come before the workers run, or outlast the samples."""

import pytest
from sqlalchemy import update

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.clinic.assignments import assign, remove_assignment, set_period
from bodyhub_cloud.clinic.erasure import erase_patient
from bodyhub_cloud.core.clock import FOREVER_US, HOUR_US, MINUTE_US, now_us
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.pipeline.imports import ledger
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.sql import tables
from bodyhub_cloud.storage.work import pending
from bodyhub_shared.placements import Placement
from tests.support.corrections import (
    assert_log_is,
    change,
    count,
    days_ago,
    doing,
    expire_samples,
    import_runs,
    steps,
    use_of,
    whole_log,
)
from tests.support.pipeline import (
    assert_log_is_that_of_files,
    enrol,
    ingest,
    messages,
    settle,
    shipped_models,
    work_off,
)

HIP, THEN = Placement.HIP, days_ago(60)
WALK, REST = doing(THEN, minutes=1), doing(THEN, Activity.SITTING, minutes=1)


def wearer(stores, runs=WALK, gateway_id="kit", **details):
    patient_id = enrol(stores, gateway_id, **details)
    ingest(stores, messages(runs, gateway_id))
    settle(stores)
    return patient_id


def nobody(stores):
    return enrol(stores, placements=())


def is_empty(stores, patient_id):
    return not any(map(len, whole_log(stores, patient_id)))


def test_epochs_reach_their_true_wearer_though_others_are_ready_to_take_their_place(stores):
    first, second = wearer(stores), nobody(stores)
    expire_samples(stores)
    with stores.database.write() as db:
        remove_assignment(db, use_of(stores, "kit").id)
        assign(db, second, "kit", "hip", HIP, 0)
        assign(db, first, "other", "hip", HIP, 0)
        clearing = update(tables.pending_spans).filter_by(stage="clear")
        db.execute(clearing.values(due_us=now_us() + 10 * MINUTE_US))
    work_off(stores, shipped_models(), Settings())  # clearing comes last, as during a backup
    ingest(stores, messages(REST, "other"))
    work_off(stores, shipped_models(), Settings())
    change(stores, lambda db: db.execute(update(tables.pending_spans).values(due_us=0)))
    assert_log_is_that_of_files(stores, first, hip=REST)
    assert_log_is_that_of_files(stores, second, hip=WALK)


def test_a_file_that_yields_to_expired_epochs_outlasts_its_own_samples(stores, tmp_path):
    patient_id = wearer(stores)
    expire_samples(stores)
    import_runs(stores, patient_id, tmp_path / "a.csv", REST)
    expire_samples(stores)
    change(stores, remove_assignment, use_of(stores, "kit").id)
    assert_log_is_that_of_files(stores, patient_id, hip=REST)


def test_a_corrected_start_changes_which_kit_was_given_out_later(stores):
    patient_id = wearer(stores, start_us=days_ago(70))
    other = change(stores, assign, patient_id, "other", "hip", HIP, days_ago(365))
    ingest(stores, messages(REST, "other"))
    settle(stores)
    change(stores, set_period, other.id, days_ago(65), FOREVER_US)
    assert_log_is_that_of_files(stores, patient_id, hip=REST)


def test_an_import_that_is_brought_back_has_its_old_precedence(stores, tmp_path):
    patient_id = nobody(stores)
    first = import_runs(stores, patient_id, tmp_path / "a.csv", WALK)
    import_runs(stores, patient_id, tmp_path / "b.csv", REST[1:])
    before = whole_log(stores, patient_id)
    change(stores, ledger.undo, patient_id, first.id)
    change(stores, ledger.bring_back, patient_id, first.id)
    assert_log_is(stores, patient_id, before)


def test_a_full_download_takes_the_interim_one_s_turn_only_while_that_stands(stores, tmp_path):
    patient_id, early = nobody(stores), doing(days_ago(61), minutes=1)
    interim = import_runs(stores, patient_id, tmp_path / "interim.csv", early)
    import_runs(stores, patient_id, tmp_path / "other.csv", REST)
    import_runs(stores, patient_id, tmp_path / "full.csv", early + WALK)
    change(stores, ledger.undo, patient_id, interim.id)
    assert steps(stores, patient_id)[60] == 0
    change(stores, ledger.bring_back, patient_id, interim.id)
    assert steps(stores, patient_id)[60] > 0


def test_what_is_left_of_an_outranked_kit_is_kept_too(stores):
    patient_id, on_thigh = enrol(stores, placements=("hip", "thigh")), Placement.THIGH
    wrong = change(stores, assign, patient_id, "wrong", "hip", HIP, days_ago(61))
    thigh = doing(THEN, minutes=1, placement=on_thigh)
    ingest(stores, messages(WALK) + messages(thigh, sensor_id="thigh") + messages(REST, "wrong"))
    settle(stores)
    change(stores, remove_assignment, use_of(stores, "kit").id)
    expire_samples(stores)
    change(stores, remove_assignment, wrong.id)
    assert_log_is_that_of_files(stores, patient_id, thigh=thigh)


def test_erasing_a_wrong_wearer_leaves_what_waits_for_the_true_one(stores):
    wrong, true = wearer(stores), wearer(stores, REST, "other", start_us=days_ago(61))
    expire_samples(stores)
    change(stores, remove_assignment, use_of(stores, "kit").id)
    change(stores, assign, true, "kit", "hip", HIP, 0)
    change(stores, erase_patient, wrong)
    change(stores, remove_assignment, use_of(stores, "other").id)
    assert_log_is_that_of_files(stores, true, hip=WALK)


def test_recent_epochs_leave_the_shelf_when_they_are_in_a_log_again(stores):
    wrong = wearer(stores, doing(now_us() - HOUR_US, minutes=1))
    change(stores, remove_assignment, use_of(stores, "kit").id)
    true = enrol(stores)
    settle(stores)
    assert count(stores, tables.shelved_rows) == 0
    assert (is_empty(stores, wrong), is_empty(stores, true)) == (True, False)


@pytest.mark.parametrize("erased", [False, True])
def test_a_hidden_minute_does_not_follow_a_part_of_it_that_has_no_data(stores, erased):
    wearer(stores, WALK[3:])
    expire_samples(stores)
    change(stores, remove_assignment, use_of(stores, "kit").id)
    half_us, heir = THEN + MINUTE_US // 2, nobody(stores)
    if erased:
        true = enrol(stores, start_us=half_us)
        change(stores, erase_patient, true)
    change(stores, assign, heir, "kit", "hip", HIP, 0, FOREVER_US if erased else half_us)
    assert is_empty(stores, heir)


def test_a_minute_without_epochs_waits_behind_another_source(stores, tmp_path):
    patient_id = wearer(stores)
    expire_samples(stores)
    stores.log.delete(Series.EPOCHS, patient_id)
    before = whole_log(stores, patient_id)
    change(stores, remove_assignment, use_of(stores, "kit").id)
    entry = import_runs(stores, patient_id, tmp_path / "a.csv", REST)
    change(stores, assign, patient_id, "kit", "hip", HIP, 0)
    change(stores, ledger.undo, patient_id, entry.id)
    assert_log_is(stores, patient_id, before)


def test_a_day_written_by_a_worker_that_then_died_can_be_hidden(stores, monkeypatch):
    patient_id, write = enrol(stores), stores.log.write
    ingest(stores, messages(WALK))
    with monkeypatch.context() as patch:
        patch.setattr(stores.log, "write", lambda s, *r: (write(s, *r), 1 / (s != Series.DAYS)))
        assert work_off(stores, shipped_models(), Settings())
    with stores.database.write() as db:
        db.execute(update(tables.pending_spans).values(due_us=now_us() + 10 * MINUTE_US))
        remove_assignment(db, use_of(stores, "kit").id)
    work_off(stores, shipped_models(), Settings())
    change(stores, lambda db: db.execute(update(tables.pending_spans).values(due_us=0)))
    assert is_empty(stores, patient_id)


def test_a_fresh_epoch_is_not_taken_for_expired_beside_another_source_s(stores, tmp_path):
    patient_id = wearer(stores)
    import_runs(stores, patient_id, tmp_path / "a.csv", doing(THEN, Activity.LYING, minutes=1))
    expire_samples(stores)
    change(stores, assign, patient_id, "later", "hip", HIP, days_ago(61))
    ingest(stores, messages(REST, "later"))
    settle(stores)
    change(stores, pending.mark, patient_id, pending.Stage.ANALYSE)
    assert_log_is_that_of_files(stores, patient_id, hip=WALK)


def test_hiding_one_patient_s_epochs_leaves_those_that_returned_to_another(any_stores):
    stores, first = any_stores, wearer(any_stores)
    wearer(stores, REST, "other")
    change(stores, remove_assignment, use_of(stores, "kit").id)
    change(stores, assign, first, "kit", "hip", HIP, 0)
    change(stores, remove_assignment, use_of(stores, "other").id)
    assert_log_is_that_of_files(stores, first, hip=WALK)
