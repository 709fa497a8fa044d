"""A restore cannot know of later handovers, and a backup misses nothing that a correction moves."""

import threading

import pytest

from bodyhub_cloud.cli import main
from bodyhub_cloud.clinic import confirmation
from bodyhub_cloud.clinic.assignments import assign, remove_assignment, set_period
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.ops.backup import back_up, log_files, restore
from bodyhub_cloud.pipeline.dispatch.dispatcher import Dispatcher
from bodyhub_cloud.pipeline.worker import Worker
from bodyhub_cloud.storage.sql import tables
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.storage.work import pauses, pending
from bodyhub_shared.placements import Placement
from tests.support.corrections import change, count, days_ago, doing, expire_samples, steps, use_of
from tests.support.pipeline import enrol, ingest, messages, settle, shipped_models, work_off
from tests.support.stores import server_settings


@pytest.fixture
def bodyhub(monkeypatch, capsys):
    def run(settings, *arguments):
        for name, value in settings.to_environment().items():
            monkeypatch.setenv(name, value)
        main(list(map(str, arguments)))
        return "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize("on_servers", [False, True])
def test_new_data_is_filed_under_nobody_until_a_person_says_whose_it_is(
    settings, stores, tmp_path, bodyhub, request, on_servers
):
    former, faithful = enrol(stores, start_us=days_ago(90)), enrol(stores, "other")
    successor = enrol(stores, placements=())
    ingest(stores, messages(doing(days_ago(80))))
    settle(stores)
    back_up(settings, tmp_path / "backup")
    new = Settings(data_dir=tmp_path / "new")
    if on_servers:
        urls = map(request.getfixturevalue, ("postgres_url", "influx_url"))
        new = server_settings(tmp_path / "new", *urls)
    assert "2 assignments must be confirmed" in bodyhub(new, "restore", tmp_path / "backup")

    with Stores.open(new) as restored:
        walk = doing(days_ago(40))
        outcome = ingest(restored, messages(walk) + messages(walk, "other"))
        assert [receipt.stored for _, receipt in outcome.receipts()] == [((0, 11),)] * 2
        change(restored, pending.mark, former, pending.Stage.ANALYSE)
        expire_samples(restored)
        assert count(restored, tables.raw_batches) == 2 * len(walk)
        assert [set(steps(restored, one)) for one in (former, faithful)] == [{80}, set()]
        assert "2 assignments must be confirmed" in bodyhub(new, "doctor")
        listed = bodyhub(new, "patient", "confirm")
        assert (former in listed, faithful in listed, successor in listed) == (True, True, False)

        assert "last wore it" in bodyhub(new, "patient", "return", former)
        change(restored, set_period, use_of(restored, "kit").id, days_ago(90), days_ago(50))
        change(restored, assign, successor, "kit", "hip", Placement.HIP, days_ago(50))
        assert "Confirmed 1" in bodyhub(new, "patient", "confirm", "--all")
        settle(restored)
        everyone = (former, faithful, successor)
        assert [set(steps(restored, one)) for one in everyone] == [{80}, {40}, {40}]
        assert "must be confirmed" not in bodyhub(new, "doctor")


def test_a_database_that_was_rewound_by_other_means(settings, stores, bodyhub):
    patient_id, returned = enrol(stores), enrol(stores, "returned")
    change(stores, set_period, use_of(stores, "returned").id, 0, days_ago(9))
    ingest(stores, messages(doing(days_ago(3))))
    assert "1 assignment must be confirmed" in bodyhub(settings, "restore", "--rewound")
    ingest(stores, messages(doing(days_ago(2))))
    settle(stores)
    assert set(steps(stores, patient_id)) == {3}
    assert "No assignment awaits" in bodyhub(settings, "patient", "confirm", returned)
    bodyhub(settings, "patient", "confirm", patient_id)
    settle(stores)
    assert set(steps(stores, patient_id)) == {3, 2}


def test_a_correction_during_a_backup_takes_nothing_out_of_it(
    settings, stores, tmp_path, monkeypatch
):
    patient_id, dump = enrol(stores), log_files.dump
    ingest(stores, messages(doing(days_ago(60))))
    settle(stores)
    expire_samples(stores)
    before = steps(stores, patient_id)

    def correct_then_dump(*arguments):
        with stores.database.write() as db:
            remove_assignment(db, use_of(stores, "kit").id)
        work_off(stores, shipped_models(), settings)
        return dump(*arguments)

    monkeypatch.setattr(log_files, "dump", correct_then_dump)
    back_up(settings, tmp_path / "backup")
    settle(stores)
    assert steps(stores, patient_id) == {}
    restore(new := Settings(data_dir=tmp_path / "new"), tmp_path / "backup")
    with Stores.open(new) as restored, restored.database.read() as db:
        assert steps(restored, patient_id) == before
        assert (pauses.is_paused(db), confirmation.count(db)) == (False, 1)


def test_a_backup_waits_for_a_worker_that_is_clearing(settings, stores):
    patient_id, tasks, began = enrol(stores), [], threading.Event()
    settle(stores)
    with stores.database.write() as db:
        pending.mark(db, patient_id, pending.Stage.CLEAR)
    Dispatcher(stores.database, settings, tasks.append).tick()

    def begin():
        with pauses.clearing_paused(stores.database, 60):
            began.set()

    (thread := threading.Thread(target=begin)).start()
    assert not began.wait(0.5)
    Worker(stores, shipped_models(), settings).run(*tasks)
    thread.join()
    assert began.is_set()
