"""A correction touches only its own source's epochs, and what cannot be recomputed is kept."""

from datetime import date

import numpy as np
import pytest
from sqlalchemy import select, update

from bodyhub_cloud.analysis.patient import Weight
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.clinic import erasure, patients
from bodyhub_cloud.clinic.assignments import assign, remove_assignment, set_period, set_placement
from bodyhub_cloud.core.clock import DAY_US, FOREVER_US, HOUR_US, MINUTE_US, now_us
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.fleet import health
from bodyhub_cloud.pipeline import retention
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.raw import boots, quarantine
from bodyhub_cloud.storage.sql import summaries, tables
from bodyhub_cloud.storage.work import pending
from bodyhub_shared.messages import Health
from bodyhub_shared.placements import Placement
from tests.support.corrections import (
    assert_log_is,
    change,
    count,
    days_ago,
    doing,
    expire_samples,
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

HIP, THIGH = Placement.HIP, Placement.THIGH
HEAVY, LIGHT = (Weight(date(2020, 1, 1), mass_kg) for mass_kg in (170, 77))


def send(stores, runs, gateway_id="kit", sensor_id="hip"):
    ingest(stores, messages(runs, gateway_id, sensor_id))
    settle(stores)


def reprocess(stores, patient_id):
    change(stores, pending.mark, patient_id, pending.Stage.ANALYSE)


def lose_epochs(stores, patient_id):
    """As their retention does."""
    stores.log.delete(Series.EPOCHS, patient_id)


def test_every_row_names_the_sources_that_it_rests_on(stores):
    patient_id = enrol(stores, placements=("thigh", "hip"))
    send(stores, doing(days_ago(2), placement=THIGH), sensor_id="thigh")
    send(stores, doing(days_ago(2), minutes=1))
    send(stores, doing(days_ago(1)))
    epochs, minutes, days = (rows["sources"].tolist() for rows in whole_log(stores, patient_id))
    assert epochs == [b"1+2"] * 12 + [b"1"] * 12 + [b"2"] * 24
    assert (minutes, days) == ([b"1+2", b"1", b"2", b"2"], [b"1+2", b"2"])


def test_a_late_return_and_a_mistyped_year_leave_another_kit_s_history(any_stores):
    stores, patient_id = any_stores, enrol(any_stores, "old", start_us=days_ago(100), weight=HEAVY)
    change(stores, assign, patient_id, "new", "hip", HIP, days_ago(90))
    send(stores, doing(days_ago(95)), "old")
    for days in (80, 5):
        send(stores, doing(days_ago(days)), "new")
    expire_samples(stores)
    before = whole_log(stores, patient_id)

    change(stores, set_period, use_of(stores, "old").id, days_ago(100), days_ago(90))
    spare = change(stores, assign, patient_id, "spare", "hip", HIP, days_ago(365))
    change(stores, set_period, spare.id, days_ago(0), FOREVER_US)
    assert_log_is(stores, patient_id, before)


@pytest.mark.parametrize("epochs_expired", [False, True])
def test_expired_days_are_hidden_brought_back_and_moved(any_stores, epochs_expired):
    stores, first = any_stores, enrol(any_stores, weight=HEAVY)
    second = enrol(stores, placements=(), weight=LIGHT)
    for days in (80, 60):
        send(stores, doing(days_ago(days)))
    expire_samples(stores)
    if epochs_expired:
        lose_epochs(stores, first)
    before, walked, use = whole_log(stores, first), steps(stores, first), use_of(stores, "kit")

    change(stores, set_period, use.id, 0, days_ago(70))
    assert steps(stores, first) == {80: walked[80]}
    change(stores, set_period, use.id, 0, FOREVER_US)
    assert_log_is(stores, first, before)
    change(stores, remove_assignment, use.id)
    assert [len(rows) for rows in whole_log(stores, first)] == [0, 0, 0]

    with stores.database.write() as db:
        assign(db, first, "kit", "hip", HIP, 0, days_ago(70))
        assign(db, second, "kit", "hip", HIP, days_ago(70))
    settle(stores)
    assert (steps(stores, first), steps(stores, second)) == ({80: walked[80]}, {60: walked[60]})
    (day,) = stores.log.read(Series.DAYS, second)
    assert day["mass_kg"] == 77
    assert np.isnan(day["kcal"]) if epochs_expired else day["kcal"] < before[2]["kcal"][1]
    assert count(stores, tables.shelved_rows) == 0


def test_a_handover_recorded_in_one_step_moves_expired_epochs(stores):
    second, first = enrol(stores, placements=()), enrol(stores)
    send(stores, doing(days_ago(60)))
    expire_samples(stores)
    total = steps(stores, first)[60]
    handover_us = (
        days_ago(60) + MINUTE_US + 2_000_000
    )  # inside an epoch, which is not counted twice
    with stores.database.write() as db:
        set_period(db, use_of(stores, "kit").id, 0, handover_us)
        assign(db, second, "kit", "hip", HIP, handover_us)
    settle(stores)
    assert [len(stores.log.read(Series.EPOCHS, one)) for one in (first, second)] == [13, 11]
    assert steps(stores, first)[60] + steps(stores, second)[60] == total


def test_a_kit_assigned_in_error_does_not_cost_the_epochs_that_it_outranked(stores):
    patient_id = enrol(stores)
    wrong = change(stores, assign, patient_id, "wrong", "hip", HIP, days_ago(61))
    walk = doing(days_ago(60))
    ingest(stores, messages(walk) + messages(doing(days_ago(60), Activity.SITTING), "wrong"))
    settle(stores)
    assert steps(stores, patient_id) == {60: 0}
    expire_samples(stores)
    change(stores, remove_assignment, wrong.id)
    assert_log_is_that_of_files(stores, patient_id, hip=walk)


@pytest.mark.parametrize("other", [Activity.NON_WEAR, Activity.SITTING])
def test_reprocessing_keeps_epochs_of_which_one_sensor_has_expired(stores, other):
    patient_id = enrol(stores, placements=("thigh", "hip"))
    send(stores, doing(days_ago(35), placement=THIGH), sensor_id="thigh")
    send(stores, doing(days_ago(35), other, minutes=3))
    expire_samples(stores, use_of(stores, "kit", "thigh").sensor_id)
    before = whole_log(stores, patient_id)
    reprocess(stores, patient_id)
    assert_log_is(stores, patient_id, before)
    assert steps(stores, patient_id)[35] > 200


def test_epochs_beside_expired_samples_and_a_batch_sent_again_change_nothing(stores):
    patient_id, walk = enrol(stores), doing(days_ago(30, hour=0) - MINUTE_US)
    send(stores, walk)
    expire_samples(stores)
    assert count(stores, tables.raw_batches) == len(walk) / 2
    before = whole_log(stores, patient_id)
    reprocess(stores, patient_id)
    send(stores, walk[1:2])
    assert_log_is(stores, patient_id, before)


def test_a_minute_whose_epochs_have_expired_is_not_overwritten(stores):
    patient_id = enrol(stores)
    send(stores, doing(days_ago(60)))
    expire_samples(stores)
    lose_epochs(stores, patient_id)
    before = whole_log(stores, patient_id)
    wrong = change(stores, assign, patient_id, "wrong", "hip", HIP, days_ago(61))
    send(stores, doing(days_ago(60), Activity.SITTING), "wrong")
    change(stores, remove_assignment, wrong.id)
    assert_log_is(stores, patient_id, before)


def test_a_corrected_placement_applies_as_far_back_as_the_samples_go(stores):
    patient_id, walks = enrol(stores), [doing(days_ago(d), placement=THIGH) for d in (60, 2)]
    send(stores, walks[0] + walks[1])
    expire_samples(stores)
    change(stores, set_placement, use_of(stores, "kit").id, THIGH)
    old, new = stores.log.read(Series.DAYS, patient_id)["model"]
    assert (old[:4], new[:6]) == (b"hip-", b"thigh-")


@pytest.mark.parametrize("unnamed", [False, True])
def test_energy_is_shown_with_the_weight_that_it_was_worked_out_for(stores, unnamed):
    patient_id = enrol(stores, weight=HEAVY)
    send(stores, doing(days_ago(90)))
    expire_samples(stores)
    lose_epochs(stores, patient_id)
    if unnamed:  # as the first release stored them
        minutes = stores.log.read(Series.MINUTES, patient_id)
        minutes["mass_kg"] = np.nan
        stores.log.write(Series.MINUTES, {patient_id: minutes})
        change(stores, lambda db: db.execute(tables.minute_cache.delete()))
    send(stores, doing(days_ago(2)))
    before = stores.log.read(Series.DAYS, patient_id)
    change(stores, patients.set_weight, patient_id, LIGHT)
    after = stores.log.read(Series.DAYS, patient_id)
    assert after["mass_kg"].tolist() == [170, 77]
    assert (after["kcal"] == before["kcal"]).tolist() == [True, False]


@pytest.mark.parametrize("fails_on", range(1, 5))
def test_a_worker_that_dies_while_clearing_loses_nothing(stores, monkeypatch, fails_on):
    patient_id = enrol(stores)
    send(stores, doing(days_ago(60)) + doing(days_ago(50)))
    expire_samples(stores)
    before, use = whole_log(stores, patient_id), use_of(stores, "kit")
    calls, delete = iter(range(1, 99)), stores.log.delete
    monkeypatch.setattr(stores.log, "delete", lambda *a: (delete(*a), 1 / (next(calls) - fails_on)))
    with stores.database.write() as db:
        set_period(db, use.id, days_ago(1), FOREVER_US)
    work_off(stores, shipped_models(), Settings())
    assert next(calls) > fails_on
    change(stores, lambda db: db.execute(update(tables.pending_spans).values(due_us=0)))
    assert [len(rows) for rows in whole_log(stores, patient_id)] == [0, 0, 0]
    change(stores, set_period, use.id, 0, FOREVER_US)
    assert_log_is(stores, patient_id, before)


def test_only_erasure_and_retention_empty_the_shelf(stores):
    wrong, true = enrol(stores), enrol(stores, placements=())
    send(stores, doing(days_ago(80)) + doing(days_ago(60)))
    expire_samples(stores)
    change(stores, remove_assignment, use_of(stores, "kit").id)
    assert count(stores, tables.shelved_rows) == 4
    list(retention.expire(stores, Settings(epoch_retention_days=70), now_us()))
    assert count(stores, tables.shelved_rows) == 3
    with stores.database.write() as db:  # before any worker has moved them
        assign(db, true, "kit", "hip", HIP, days_ago(70))
        erasure.erase_patient(db, true)
    assert count(stores, tables.shelved_rows) == 1
    change(stores, erasure.erase_patient, wrong)
    assert count(stores, tables.shelved_rows) == 0


def test_after_an_erasure_the_next_wearer_s_data_waits_and_the_erased_stays_out(stores):
    change(stores, erasure.erase_patient, enrol(stores, start_us=days_ago(20)))
    change(
        stores, lambda db: db.execute(update(tables.erased_periods).values(erased_us=days_ago(9)))
    )
    theirs = doing(days_ago(2))
    send(stores, doing(days_ago(12)) + theirs)
    ingest(stores, messages(doing(HOUR_US)[:1], placed=False))
    assert count(stores, tables.raw_batches) == len(theirs) + 1
    successor = enrol(stores, start_us=days_ago(15))
    settle(stores)
    assert_log_is_that_of_files(stores, successor, hip=theirs)


def test_erasing_a_former_wearer_leaves_the_next_one_s_undated_batches(stores):
    former = enrol(stores)
    change(stores, set_period, use_of(stores, "kit").id, 0, days_ago(20))
    ingest(stores, messages(doing(HOUR_US)[:1], placed=False))
    change(stores, erasure.erase_patient, former)
    assert count(stores, tables.raw_batches) == 1


@pytest.mark.parametrize(
    ("returned", "next_from", "dated_before", "dated_after", "kept"),
    [
        (5, None, None, None, False),  # the gateway was plugged in at the clinic
        (10, None, None, 15, False),  # late, but spooled before data of theirs
        (5, 4, 3, None, True),  # spooled after data of the next wearer's
        (5, None, 3, None, True),  # whose assignment is yet to be entered
        (5, 4, None, None, True),  # either's
    ],
)
def test_an_erasure_takes_the_undated_batches_that_are_theirs(
    stores, returned, next_from, dated_before, dated_after, kept
):
    former = enrol(stores, start_us=days_ago(40))
    change(stores, set_period, use_of(stores, "kit").id, days_ago(40), days_ago(returned))
    if next_from:
        enrol(stores, start_us=days_ago(next_from))
    for day, first in ((dated_before, 0), (dated_after, 4000)):
        if day:
            ingest(stores, messages(doing(days_ago(day)), first=first))
    ingest(stores, messages(doing(HOUR_US), placed=False, first=2000))
    change(stores, erasure.erase_patient, former)
    with stores.database.read() as db:
        assert bool(boots.unplaced_counts(db)) is kept


@pytest.mark.parametrize(
    ("handed_over", "dated_before", "dated_after", "kept"),
    [
        (12, 13, 11, True),  # between the last data of the one and the first of the other
        (1, None, None, True),  # arrived when the kit was plugged in at its next home
        (12, 11, 10, False),  # spooled after data of the erased patient's
        (12, None, None, False),  # arrived long after the handover
    ],
)
def test_an_erasure_leaves_undated_batches_that_may_be_the_former_wearer_s(
    stores, handed_over, dated_before, dated_after, kept
):
    enrol(stores, start_us=days_ago(40))
    change(stores, set_period, use_of(stores, "kit").id, days_ago(40), days_ago(handed_over))
    erased = enrol(stores, start_us=days_ago(handed_over))
    for day, first in ((dated_before, 0), (dated_after, 4000)):
        if day:
            ingest(stores, messages(doing(days_ago(day)), first=first))
    ingest(stores, messages(doing(HOUR_US), placed=False, first=2000))
    change(stores, erasure.erase_patient, erased)
    with stores.database.read() as db:
        assert boots.unplaced_counts(db) == ({"kit": 12} if kept else {})


@pytest.mark.parametrize("returned", [days_ago(2), FOREVER_US], ids=["returned", "shared"])
def test_an_erasure_leaves_the_quarantine_of_one_who_wears_another_sensor(stores, returned):
    erased = enrol(stores, placements=("thigh",), start_us=days_ago(9))
    change(stores, set_period, use_of(stores, "kit", "thigh").id, days_ago(9), returned)
    change(stores, quarantine.put_in_quarantine, [quarantine.Rejected("kit", b"erased", "")])
    backdate = update(tables.quarantine).values(received_us=days_ago(5))
    change(stores, lambda db: db.execute(backdate))
    enrol(stores, start_us=days_ago(1))
    change(stores, quarantine.put_in_quarantine, [quarantine.Rejected("kit", b"other", "")])
    change(stores, erasure.erase_patient, erased)
    with stores.database.read() as db:
        assert db.scalars(select(tables.quarantine.c.payload)).all() == [b"other"]


def test_a_damaged_batch_costs_ten_seconds_and_holds_up_nothing(any_stores):
    stores, patient_id, walk = any_stores, enrol(any_stores), doing(days_ago(40))
    ingest(stores, messages(walk))
    spoil = update(tables.raw_batches).where(tables.raw_batches.c.first_us == walk[5].first_us)
    change(stores, lambda db: db.execute(spoil.values(payload=b"\1" * 99)))
    assert_log_is_that_of_files(stores, patient_id, hip=walk[:5] + walk[6:])
    assert count(stores, tables.quarantine) == 1
    expire_samples(stores)
    assert count(stores, tables.raw_batches) == 0


def test_a_span_that_waits_keeps_only_its_own_samples_from_expiring(stores):
    patient_id, walk = enrol(stores), doing(days_ago(50))
    send(stores, walk + doing(days_ago(40)))
    with stores.database.write() as db:
        pending.mark(db, patient_id, pending.Stage.ANALYSE, (days_ago(50), days_ago(50) + HOUR_US))
    expire_samples(stores)
    assert count(stores, tables.raw_batches) == len(walk)


def test_a_batch_dated_ahead_does_not_pin_the_last_data(stores):
    def last_data_us():
        with stores.database.read() as db:
            return summaries.load(db, [patient_id])[patient_id].last_data_us

    patient_id = enrol(stores)
    send(stores, doing(now_us() + 9 * HOUR_US))
    assert last_data_us() < now_us() + MINUTE_US
    pinned = update(tables.patient_summaries).values(last_data_us=now_us() + DAY_US)
    change(stores, lambda db: db.execute(pinned))
    send(stores, doing(days_ago(20)))  # so long ago that its review cannot reach the first batch
    assert last_data_us() == days_ago(20) + 2 * MINUTE_US


def test_a_server_clock_that_jumps_ahead_expires_nothing(stores):
    walk, ahead_us = doing(days_ago(1)), now_us() + 400 * DAY_US
    send(stores, walk)
    for told_us, kept in ((now_us(), len(walk)), (ahead_us, 0)):
        report = Health(online=True, software="", uptime_s=1, clock="synchronised", time_us=told_us)
        change(stores, health.record, {"kit": report}, ahead_us)
        list(retention.expire(stores, Settings(), ahead_us))
        assert count(stores, tables.raw_batches) == kept
