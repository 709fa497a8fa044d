"""A clinic's labels and their samples, through what a clinic does to its records."""

import io
import json
import zipfile
from dataclasses import replace
from datetime import date

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.mounting import rotated
from bodyhub_cloud.analysis.vocabulary import Activity, Region
from bodyhub_cloud.analysis.wear.periods import WearPeriod
from bodyhub_cloud.clinic import assignments, erasure, patients, undone
from bodyhub_cloud.clinic.accounts import audit, teams
from bodyhub_cloud.clinic.labelling import consents, labels
from bodyhub_cloud.core.clock import DAY_US, HOUR_US, MINUTE_US, now_us
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.ops.backup import back_up, restore
from bodyhub_cloud.pipeline.imports import ledger
from bodyhub_cloud.storage.sql import care_tables, sensor_days, tables
from bodyhub_cloud.storage.sql.sensor_days import DayKey
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.storage.work import pending
from bodyhub_cloud.training.datasets.clinic import load_clinic
from bodyhub_cloud.training.wearings import as_served, wearings
from bodyhub_shared.placements import Placement
from bodyhub_shared.runs import cut_runs, join_runs
from bodyhub_shared.samples import SECOND_US
from tests.support import diary
from tests.support.corrections import (
    change,
    count,
    days_ago,
    doing,
    expire_at,
    expire_samples,
    import_runs,
    use_of,
)
from tests.support.pipeline import enrol, ingest, messages, settle, simulated_runs
from tests.support.pottering import ahead, pottering
from tests.support.visits import consenting, label
from tests.support.web import read_all

OLD_US = days_ago(60)
MINUTE = (OLD_US, OLD_US + MINUTE_US)


@pytest.fixture
def client(site):
    return site.client("clinician")


@pytest.fixture
def patient(site, client):
    patient_id = consenting(site, client)
    change(site.stores, assignments.assign, patient_id, "kit", "hip", Placement.HIP, days_ago(90))
    return patient_id


def send(stores, runs, **options):
    ingest(stores, messages(runs, **options))
    settle(stores)


def states(client, patient_id):
    return [each["state"] for each in read_all(client, f"/api/v1/patients/{patient_id}/labels")]


def labelled_s(stores):
    """By patient, what training would get."""
    found = {}
    for recording in load_clinic(stores.database, 30)[0].recordings:
        track, key = recording.tracks[0], recording.person.id.removeprefix("clinic/")
        found[key] = found.get(key, 0) + round((track.activity > 0).sum() / track.rate_hz)
    return found


def test_a_label_needs_consent_and_times_that_can_be_right(site, client, patient):
    refused = label(client, site.enrol().id, "walking", *MINUTE)
    assert (refused.status_code, "consent" in refused.json()["cause"]) == (409, True)
    first = label(client, patient, "side_stepping", *MINUTE)
    assert first.status_code == 201
    assert label(client, patient, "side_stepping", *MINUTE).json() == first.json()  # sent again
    for activity, start_us, end_us, cause in [
        ("walking", OLD_US + 30 * SECOND_US, OLD_US + HOUR_US, "Side stepping, 10:00:00–10:01:00"),
        ("walking", MINUTE[1], MINUTE[0], "after it starts"),
        ("walking", MINUTE[1], MINUTE[1] + 2 * SECOND_US, "5 seconds"),
        ("walking", MINUTE[1], MINUTE[1] + 9 * HOUR_US, "2 hours"),
        ("walking", now_us(), now_us() + HOUR_US, "future"),
        ("non_wear", MINUTE[1], MINUTE[1] + MINUTE_US, "side_stretching"),
    ]:
        answer = label(client, patient, activity, start_us, end_us)
        assert answer.status_code in (409, 422)
        assert cause in answer.text
    assert label(client, patient, "walking", MINUTE[1], MINUTE[1] + MINUTE_US).status_code == 201
    assert len(states(client, patient)) == 2

    address = f"/api/v1/patients/{consenting(site, client, time_zone='Europe/Berlin')}/labels"
    local = {"activity": "lying", "start": "2025-10-26T10:00", "end": "2025-10-26T10:01"}
    assert client.post(address, json=local).json()["start"] == "2025-10-26T09:00:00Z"
    twice = local | {"start": "2025-10-26T02:30", "end": "2025-10-26T02:31"}
    assert "clocks changed" in client.post(address, json=twice).json()["cause"]


def test_samples_may_come_after_their_label_and_must_bear_it_out(site, client, patient):
    start_us = days_ago(2)
    for minute, activity in enumerate(("walking", "sitting", "side_stepping", "sitting")):
        span = (start_us + minute * MINUTE_US, start_us + (minute + 1) * MINUTE_US)
        label(client, patient, activity, *span)
    label(client, patient, "walking", *MINUTE)
    label(client, patient, "walking", days_ago(95), days_ago(95) + MINUTE_US)
    assert states(client, patient) == ["no_sensor", "expired", *["awaited"] * 4]

    runs = simulated_runs(start_us, [(Activity.WALKING, 2), (Activity.SITTING, 2)])
    send(site.stores, runs)
    assert states(client, patient)[2:] == ["usable", "too_lively", "too_still", "usable"]
    assert labelled_s(site.stores) == {patient: 120}
    page = client.get(f"/patients/{patient}/day?date={diary.date_ago(2)}").text
    left_out = load_clinic(site.stores.database, 30)[1]
    assert len(left_out) == 4
    assert all(line.partition(": ")[2] in page for line in left_out[2:])

    with site.stores.database.write() as db:
        pending.mark(db, patient, pending.Stage.ANALYSE, (start_us, start_us + MINUTE_US))
    assert states(client, patient)[2] == "analysing"


def test_labelled_samples_outlast_retention_until_consent_goes_or_the_patient_is_erased(any_stores):
    stores = any_stores
    people = [enrol(stores, kit) for kit in ("kit", "other")]
    for kit, patient_id in zip(("kit", "other"), people, strict=True):
        send(stores, doing(OLD_US, minutes=1) + doing(OLD_US + HOUR_US, minutes=1), gateway_id=kit)
        change(stores, consents.give, patient_id, None, "clinician")
        change(stores, labels.write, patient_id, Activity.WALKING, MINUTE, "clinician")
    batches = count(stores, tables.raw_batches)
    expire_samples(stores)
    assert count(stores, tables.raw_batches) == batches / 2
    assert labelled_s(stores) == dict.fromkeys(people, 60)

    change(stores, consents.withdraw, people[0], "clinician")
    assert labelled_s(stores) == {people[1]: 60}
    expire_samples(stores)
    assert count(stores, tables.raw_batches) == batches / 4
    change(stores, erasure.erase_patient, people[1])
    for table in (tables.raw_batches, care_tables.labels, care_tables.kept_spans):
        assert count(stores, table) == 0
    assert count(stores, care_tables.training_consents) == 1  # that it was withdrawn


def test_an_undone_assignment_takes_the_samples_from_a_label_and_can_be_brought_back(
    site, client, patient
):
    stores = site.stores
    send(stores, doing(OLD_US, minutes=1))
    label(client, patient, "walking", *MINUTE)
    change(stores, undone.undo, use_of(stores, "kit"))
    expire_samples(stores)
    assert (states(client, patient), labelled_s(stores)) == (["no_sensor"], {})

    use = change(stores, assignments.assign, patient, "kit", "hip", Placement.HIP, days_ago(90))
    expire_at(stores, Settings(), now_us() + 40 * DAY_US)
    assert labelled_s(stores) == {patient: 60}

    change(stores, assignments.remove_assignment, use.id)  # they were someone else's after all
    expire_at(stores, Settings(), now_us() + 80 * DAY_US)
    assert count(stores, tables.raw_batches) == 0


def test_a_label_follows_an_import_and_its_undoing(site, client, tmp_path):
    patient = consenting(site, client)
    label(client, patient, "walking", *MINUTE)
    entry = import_runs(site.stores, patient, tmp_path / "hip.csv", doing(OLD_US, minutes=1))
    expire_samples(site.stores)
    assert labelled_s(site.stores) == {patient: 60}
    change(site.stores, ledger.undo, patient, entry.id)
    expire_samples(site.stores)
    assert labelled_s(site.stores) == {}
    change(site.stores, ledger.bring_back, patient, entry.id)
    assert labelled_s(site.stores) == {patient: 60}


def test_a_logger_whose_clock_is_off_gives_the_samples_of_the_labelled_moment(
    site, client, patient, tmp_path
):
    chest = pottering(OLD_US, "chest", 6)
    send(site.stores, cut_runs(pottering(OLD_US, "hip", 6)))
    import_runs(
        site.stores, patient, tmp_path / "c.csv", cut_runs(ahead(chest, 3600)), Placement.CHEST
    )
    span = (OLD_US + 2 * MINUTE_US, OLD_US + 3 * MINUTE_US)
    answer = label(client, patient, "side_stretching", *span)
    assert answer.json()["usable_s"] == {"hip": 60, "chest": 60}
    expire_samples(site.stores)
    (recording,) = load_clinic(site.stores.database, 30)[0].recordings
    found, true = (
        np.linalg.norm(each.between(*span).acc_g, axis=1)
        for each in (recording.track(Placement.CHEST).samples, chest)
    )
    assert np.corrcoef(found, true)[0, 1] > 0.9


def test_a_sensor_off_the_body_or_elsewhere_and_a_simulated_patient_teach_nothing(
    site, client, patient
):
    send(site.stores, doing(OLD_US, minutes=1))
    label(client, patient, "walking", *MINUTE)
    key = DayKey(use_of(site.stores, "kit").id, days_ago(60, 0))
    day = WearPeriod(key.day_us, key.day_us + DAY_US)
    for period, state in [
        (replace(day, worn=False), "unusable"),
        (replace(day, looks_like=Region.WRIST), "misplaced"),
        (day, "usable"),
    ]:
        change(site.stores, sensor_days.save_periods, {key: (period,)})
        assert states(client, patient) == [state]
        assert bool(labelled_s(site.stores)) == (state == "usable")
    change(site.stores, patients.change, patient, simulated=True)
    assert labelled_s(site.stores) == {}
    assert states(client, patient) == ["simulated"]


def test_labels_in_the_wrong_record_move_to_a_consenting_patient_in_ones_care(
    site, client, patient
):
    send(site.stores, doing(OLD_US, minutes=1))
    wrong, unasked, foreign = consenting(site, client), site.enrol().id, consenting(site, client)
    with site.stores.database.write() as db:
        teams.place_patient(db, foreign, teams.create(db, "Another team").id)
    ids = [label(client, wrong, "walking", *MINUTE).json()["id"]]
    answers = [
        client.post(f"/api/v1/patients/{wrong}/labels/move", json={"label_ids": ids, "to": to})
        for to in (unasked, foreign, "nobody", patient)
    ]
    assert [answer.status_code for answer in answers] == [409, 422, 422, 204]
    assert answers[1].text == answers[2].text
    assert (states(client, wrong), states(client, patient)) == ([], ["usable"])
    with site.stores.database.read() as db:
        changes = audit.find(db, audit.Search(patient, show=audit.Show.CHANGES))
    assert [each.act.action for each in changes] == ["move_labels", "record_training_consent"]


def test_a_tilted_sensor_is_set_right_by_a_walk_whose_own_samples_have_expired(
    site, client, patient
):
    plan = [(Activity.STANDING, 1), (Activity.SITTING, 2), (Activity.WALKING, 6)]
    true = join_runs(simulated_runs(OLD_US, plan))
    send(site.stores, cut_runs(rotated(true, Rotation.from_euler("y", 40, degrees=True))))
    label(client, patient, "standing", *MINUTE)
    expire_samples(site.stores)
    change(site.stores, pending.mark, patient, pending.Stage.ANALYSE)  # as `reprocess` does

    (wearing,) = wearings(load_clinic(site.stores.database, 30)[0], [Placement.HIP])
    epochs = as_served(wearing)
    grid = epochs[epochs.activity == Activity.STANDING].grids[0]
    up, true_up = grid.acc_g.mean(axis=(0, 2)), true.between(*MINUTE).acc_g.mean(axis=0)
    assert up @ true_up / np.linalg.norm(up) / np.linalg.norm(true_up) > np.cos(np.radians(15))
    assert grid.stance.any()


def test_labels_are_in_the_export_and_the_backup(site, client, patient, tmp_path):
    send(site.stores, doing(OLD_US, minutes=1))
    label(client, patient, "walking", *MINUTE)
    expire_samples(site.stores)
    with zipfile.ZipFile(
        io.BytesIO(client.get(f"/api/v1/patients/{patient}/export.zip").content)
    ) as z:
        record = json.loads(z.read("record.json"))
        assert [each.file_size > 0 for each in z.infolist() if "raw/" in each.filename] == [True]
    assert [(row["activity"], row["start_us"]) for row in record["labels"]] == [("walking", OLD_US)]
    assert record["training_consents"][0]["recorded_by"] == "clinician"

    back_up(site.settings, tmp_path / "backup")
    restored = Settings(data_dir=tmp_path / "restored")
    restore(restored, tmp_path / "backup")
    with Stores.open(restored) as stores:
        expire_samples(stores)
        assert labelled_s(stores) == {patient: 60}


def test_trends_mark_where_the_model_changed(site, client):
    patient = site.enrol()
    worn, first = diary.ordinary_day(), date(2025, 3, 1)
    diary.write(site.stores, patient, {first: worn, first.replace(day=2): worn}, b"hip-00000000")
    diary.write(site.stores, patient, {first.replace(day=3): diary.NOT_WORN})
    diary.write(site.stores, patient, {first.replace(day=4): worn}, b"hip-11111111")
    home = f"/patients/{patient.id}"
    for view in ("trends?span=week&", "trends?span=year&", "report?"):
        page = client.get(f"{home}/{view}last=2025-03-05").text
        assert "The activity model changed on 4 Mar 2025." in page
        assert 'class="event model"' in page
        assert "Model hip-00000000 to hip-11111111" in page
    before = client.get(f"{home}/trends?last=2025-03-03").text
    assert "model changed" not in before
    assert "event model" not in before
