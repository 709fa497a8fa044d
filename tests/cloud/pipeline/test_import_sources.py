"""Each import owns its samples, yields to what is there, and is known when it comes again."""

import gzip
from zoneinfo import ZoneInfo

import pytest

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.clinic import erasure, patients
from bodyhub_cloud.core.clock import HOUR_US
from bodyhub_cloud.core.errors import NotFoundError
from bodyhub_cloud.pipeline.imports import ledger
from bodyhub_cloud.recordings import write_plain
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.sql import tables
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
    whole_log,
)
from tests.support.pipeline import assert_log_is_that_of_files, enrol, ingest, messages, settle

TOKYO = ZoneInfo("Asia/Tokyo")


def local_file(path, runs):
    write_plain(runs, path)
    path.write_text(path.read_text().replace("Z,", ","))
    return path


@pytest.mark.parametrize("expired", [False, True])
@pytest.mark.parametrize("order", [("interim", "full"), ("full", "interim")])
@pytest.mark.parametrize("undone", ["interim", "full"])
def test_undoing_one_download_leaves_the_other_whole(stores, tmp_path, expired, order, undone):
    patient_id, early = enrol(stores, placements=()), doing(days_ago(41))
    runs = {"interim": early, "full": early + doing(days_ago(40))}
    entries = {name: import_runs(stores, patient_id, tmp_path / name, runs[name]) for name in order}
    assert [entry.warnings for entry in entries.values()] == [[], []]
    assert_log_is_that_of_files(stores, patient_id, hip=runs["full"])
    if expired:
        expire_samples(stores)
    change(stores, ledger.undo, patient_id, entries[undone].id)
    (kept,) = runs.keys() - {undone}
    assert_log_is_that_of_files(stores, patient_id, hip=runs[kept])
    change(stores, ledger.bring_back, patient_id, entries[undone].id)
    assert_log_is_that_of_files(stores, patient_id, hip=runs["full"])


@pytest.mark.parametrize("expired", [False, True])
def test_a_file_yields_to_the_kit_and_says_so(any_stores, tmp_path, expired):
    stores, patient_id = any_stores, enrol(any_stores, start_us=days_ago(50))
    ingest(stores, messages(doing(days_ago(40))))
    settle(stores)
    if expired:
        expire_samples(stores)
    before = whole_log(stores, patient_id)
    sitting = doing(days_ago(40), Activity.SITTING, minutes=3)
    entry = import_runs(stores, patient_id, tmp_path / "other.csv", sitting)
    assert "kit holds other samples for 2 minutes" in entry.warnings[0]
    (day,) = stores.log.read(Series.DAYS, patient_id)
    assert (day["steps"], day["wear_s"]) == (before[2]["steps"][0], 180)
    change(stores, ledger.undo, patient_id, entry.id)
    assert_log_is(stores, patient_id, before)


def test_a_file_in_a_gap_of_the_kit_s_gives_no_warning(stores, tmp_path):
    patient_id = enrol(stores)
    ingest(stores, messages(doing(days_ago(2, hour=9)) + doing(days_ago(2, hour=11))))
    assert import_runs(stores, patient_id, tmp_path / "a.csv", doing(days_ago(2))).warnings == []


@pytest.mark.parametrize("expired", [False, True])
@pytest.mark.parametrize("again", ["the same file", "packed", "a longer download"])
def test_a_recording_replaces_its_misdated_import(stores, tmp_path, expired, again):
    patient_id, runs = enrol(stores, placements=()), doing(days_ago(40, hour=14))
    path = local_file(tmp_path / "local.csv", runs)
    misdated = import_runs(stores, patient_id, path)
    if expired:
        expire_samples(stores)
    change(stores, patients.change, patient_id, time_zone=TOKYO.key)
    right = doing(days_ago(40, hour=5))
    if again == "packed":
        path.write_bytes(gzip.compress(path.read_bytes()))
    elif again == "a longer download":
        local_file(path, runs + doing(days_ago(39, hour=14)))
        right += doing(days_ago(39, hour=5))
    (warning,) = import_runs(stores, patient_id, path).warnings
    assert f"recording of import {misdated.id}" in warning
    assert_log_is_that_of_files(stores, patient_id, hip=right)
    with stores.database.read() as db, pytest.raises(NotFoundError):
        ledger.get(db, patient_id, misdated.id)


@pytest.mark.parametrize("again", ["the same file", "packed", "a longer download"])
def test_a_file_given_again_with_its_true_placement_replaces_the_first(stores, tmp_path, again):
    patient_id, path = enrol(stores, placements=()), tmp_path / "a.csv"
    runs = doing(days_ago(2), placement=Placement.THIGH)
    import_runs(stores, patient_id, path, runs)
    if again == "packed":
        path.write_bytes(gzip.compress(path.read_bytes()))
    elif again == "a longer download":
        runs += doing(days_ago(1), placement=Placement.THIGH)
        write_plain(runs, path)
    import_runs(stores, patient_id, path, placement=Placement.THIGH)
    assert_log_is_that_of_files(stores, patient_id, thigh=runs)


def test_a_full_download_is_no_rival_of_an_interim_one_that_has_expired(stores, tmp_path):
    patient_id, early = enrol(stores, placements=()), doing(days_ago(41))
    import_runs(stores, patient_id, tmp_path / "interim", early)
    expire_samples(stores)
    full = early + doing(days_ago(40))
    assert import_runs(stores, patient_id, tmp_path / "full", full).warnings == []
    assert_log_is_that_of_files(stores, patient_id, hip=full)


def test_what_only_looks_the_same_is_kept_and_warned_of(stores, tmp_path):
    first, second = enrol(stores, placements=()), enrol(stores, placements=())
    import_runs(stores, first, tmp_path / "a.csv", doing(days_ago(3)))
    later = import_runs(stores, first, tmp_path / "b.csv", doing(days_ago(2) + HOUR_US))
    assert "looks like the recording in a.csv" in later.warnings[0]
    assert set(steps(stores, first)) == {2, 3}
    assert "another patient's log" in import_runs(stores, second, tmp_path / "a.csv").warnings[0]


def test_an_erasure_takes_undone_imports_too(stores, tmp_path):
    patient_id = enrol(stores, placements=())
    entry = import_runs(stores, patient_id, tmp_path / "a.csv", doing(days_ago(3)))
    change(stores, ledger.undo, patient_id, entry.id)
    change(stores, erasure.erase_patient, patient_id)
    assert count(stores, tables.raw_batches) == count(stores, tables.shelved_rows) == 0
