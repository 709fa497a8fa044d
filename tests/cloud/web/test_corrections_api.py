"""Corrections through the API: what a dry run says is what the change then does."""

from datetime import date
from unittest.mock import patch

import pytest
from sqlalchemy import insert, select

from bodyhub_cloud.analysis.patient import Weight
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.clinic import assignments, confirmation, impact, patients
from bodyhub_cloud.clinic.accounts import audit
from bodyhub_cloud.clinic.care import goals
from bodyhub_cloud.core.clock import DAY_US, FOREVER_US, HOUR_US, MINUTE_US, now_us
from bodyhub_cloud.core.formats import iso_utc
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.fleet import gateways
from bodyhub_cloud.pipeline.imports import importing, ledger
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.raw import quarantine
from bodyhub_cloud.storage.sql import tables
from bodyhub_cloud.storage.work import pending
from bodyhub_cloud.web.http.identity import CSRF_HEADER
from bodyhub_shared.placements import Placement
from tests.support import diary, fleet
from tests.support.corrections import (
    assert_log_is,
    change,
    days_ago,
    doing,
    expire_samples,
    import_runs,
    steps,
    use_of,
    whole_log,
)
from tests.support.pipeline import ingest, messages, settle, shipped_models, work_off
from tests.support.records import furnish, kit_wearer
from tests.support.web import read_all

ABOUT_CALLERS = ("audit_log", "sessions")
DAYS = (60, 50, 3, 2)  # ago; the samples of the first two have expired


@pytest.fixture
def client(site):
    return site.client("administrator")


@pytest.fixture
def patient(site):
    return kit_wearer(site, DAYS)


def api(patient):
    return f"/api/v1/patients/{patient.id}"


def ago(days, hour=10):
    return iso_utc(days_ago(days, hour))


def dry_run(client, method, address, body=None):
    answer = client.request(method, address, params={"dry_run": "true"}, json=body)
    assert answer.status_code == 202, answer.text
    figures = {name.removesuffix("_days"): value for name, value in answer.json().items()}
    return {name: count for name, count in figures.items() if count and name != "text"}


def sql(stores):
    with stores.database.read() as db:
        kept = [table for table in tables.metadata.sorted_tables if table.name not in ABOUT_CALLERS]
        return {table.name: db.execute(select(table)).all() for table in kept}


def days_of(stores, patient):
    return {int(row["time_us"]): row.tobytes() for row in stores.log.read(Series.DAYS, patient.id)}


USE, WEIGHT = "/assignments/1", f"/weights/{diary.date_ago(55)}"
CHANGES = {
    "late return": ("POST", "/kits/kit/return", {"end": ago(55)}, {"hidden": 3}),
    "return after the day's walk": ("POST", "/kits/kit/return", {"end": ago(3, 11)}, {"hidden": 1}),
    "return before it": ("POST", "/kits/kit/return", {"end": ago(3, 9)}, {"hidden": 2}),
    "later start": ("PUT", USE, {"start": ago(60, 11)}, {"hidden": 1}),
    "start that loses nothing": ("PUT", USE, {"start": ago(60, 9)}, {}),
    "placement": ("PUT", USE, {"placement": "thigh"}, {"changed": 2, "kept": 2}),
    "undoing": ("DELETE", USE, None, {"hidden": 4}),
    "weight up to the next": ("PUT", WEIGHT, {"mass_kg": 90}, {"changed": 2}),
    "weight of a day": ("PUT", f"/weights/{diary.date_ago(2)}", {"mass_kg": 90}, {"changed": 1}),
    "removed weight": ("DELETE", "/weights/2020-01-01", None, {"changed": 3}),
    "calibration": ("PATCH", "", {"calibration": "obesity"}, {"changed": 4}),
    "valid day": ("PATCH", "", {"valid_day_wear_minutes": 1}, {"changed": 4}),
    "name": ("PATCH", "", {"name": "Simulated other"}, {}),
    "erasure": ("DELETE", "", None, {"erased": 4}),
}


@pytest.mark.parametrize(("method", "path", "body", "told"), CHANGES.values(), ids=CHANGES)
def test_a_dry_run_changes_nothing_and_counts_the_days_that_then_change(
    site, client, patient, method, path, body, told
):
    stores = site.stores
    change(stores, patients.set_weight, patient.id, Weight(diary.date_ago(2), 160))
    rows, log, before = sql(stores), whole_log(stores, patient.id), days_of(stores, patient)
    assert dry_run(client, method, api(patient) + path, body) == told
    assert sql(stores) == rows
    assert_log_is(stores, patient.id, log)
    with stores.database.read() as db:
        (entry,) = audit.find(db, audit.Search(patient.id))
    assert (entry.act.change, entry.act.action[:11]) == (False, "dry_run_of_")

    assert client.request(method, api(patient) + path, json=body).is_success
    settle(stores)
    after = days_of(stores, patient)
    differing = [key for key in before if before[key] != after.get(key)]
    assert len(differing) == sum(told.values()) - told.get("kept", 0)


def test_days_that_a_change_cannot_reach_are_not_counted_as_changed(site, client, patient):
    site.stores.log.delete(Series.EPOCHS, patient.id, 0, days_ago(55))
    for body in ({"sex": "female"}, {"calibration": "obesity"}):
        assert dry_run(client, "PATCH", api(patient), body) == {"changed": 3, "kept": 1}
    assert dry_run(client, "PATCH", api(patient), {"time_zone": "Asia/Tokyo"}) == {"changed": 4}
    assert dry_run(client, "PUT", api(patient) + USE, {"start": ago(60, 11)}) == {"hidden": 1}


def test_an_on_time_return_hides_nothing(site, client):
    patient = kit_wearer(site, ())
    ingest(site.stores, messages(doing(now_us() - MINUTE_US, minutes=1)))
    settle(site.stores)
    assert dry_run(client, "POST", f"{api(patient)}/kits/kit/return", {}) == {}


def test_days_that_name_no_source_count_only_for_a_kit_that_can_have_given_them(site, client):
    patient = kit_wearer(site, ())
    diary.write(site.stores, patient, dict.fromkeys((4, 5), diary.ordinary_day()))
    row = {"patient_id": patient.id, "sensor_id": 1, "placement": "hip", "is_file": False}
    with site.stores.database.write() as db:
        db.execute(insert(tables.unnamed_sources).values(**row, start_us=0, end_us=FOREVER_US))
        assignments.assign(db, patient.id, "spare", "hip", Placement.HIP, 0)
    assert dry_run(client, "DELETE", f"{api(patient)}/assignments/2") == {}
    assert dry_run(client, "PUT", api(patient) + USE, {"end": ago(5)}) == {"hidden": 2}


def test_a_dry_run_is_never_taken_for_the_change(site, client):
    ids = furnish(site)
    address, rows = f"/api/v1/patients/{ids['patient_id']}", sql(site.stores)
    for query in ("dry_run=1", "dry_run=", "dry_run=true&dry_run=false"):
        assert client.delete(f"{address}?{query}").status_code == 422
    assert "no dry run" in client.delete(f"{address}/notes/{ids['note_id']}?dry_run=true").text
    assert site.client("clinician").delete(f"{address}?dry_run=true").status_code == 403
    assert client.delete(f"{address}?dry_run=true", headers={CSRF_HEADER: "x"}).status_code == 403
    assert sql(site.stores) == rows
    offered = {
        operation["operationId"]
        for path in site.app.openapi()["paths"].values()
        for operation in path.values()
        if "/Impact" in str(operation["responses"].get("202"))
    }
    assert offered == {
        *(
            "assign_kit",
            "return_kit",
            "correct_assignment",
            "correct_placements",
            "remove_assignment",
        ),
        *("bring_back_assignment", "undo_import", "approve_import", "bring_back_import"),
        *("change_patient", "record_weight", "remove_weight", "erase_patient"),
    }


def test_a_correction_changes_only_what_is_sent(client, patient):
    own = api(patient) + USE
    ended = client.put(own, json={"end": ago(1)}).json()
    assert client.put(own, json={"placement": "thigh"}).json() == ended | {"placement": "thigh"}
    assert client.put(own, json={"end": None}).json() == ended | {"placement": "thigh", "end": None}
    assert client.put(own, json={}).json()["cause"] == "There is nothing to correct"


def test_an_undone_assignment_comes_back_and_days_move_to_their_wearer(site, client, patient):
    stores, other = site.stores, site.enrol()
    log, (use,) = whole_log(stores, patient.id), read_all(client, f"{api(patient)}/assignments")
    assert {day["sources"] for day in read_all(client, f"{api(patient)}/days")} == {
        str(use["source"])
    }

    def undo_and_bring_back(body):
        (use,) = read_all(client, f"{api(patient)}/assignments")
        client.delete(f"{api(patient)}/assignments/{use['id']}")
        settle(stores)
        (entry,) = read_all(client, f"{api(patient)}/undone-assignments")
        address = f"/undone-assignments/{entry['id']}/bring-back"
        assert client.post(api(other) + address).status_code == 404
        assert client.post(api(patient) + address, json={"end": "1970-01-01T00:00"}).is_error
        assert client.post(api(patient) + address, json=body).status_code == 201
        settle(stores)
        assert read_all(client, f"{api(patient)}/undone-assignments") == []

    undo_and_bring_back(None)
    assert_log_is(stores, patient.id, log)

    undo_and_bring_back({"start": ago(40)})
    change(stores, gateways.revoke, "kit")
    past = {"gateway_id": "kit", "sensors": [{"name": "hip", "placement": "hip"}], "start": ago(70)}
    answers = [client.post(f"{api(other)}/kits", json=past | {"end": ago(n)}) for n in (39, 80, 40)]
    assert [answer.status_code for answer in answers] == [409, 422, 201]
    settle(stores)
    assert (list(steps(stores, other.id)), list(steps(stores, patient.id))) == ([60, 50], [3, 2])


def test_an_undone_assignment_that_was_made_again_is_no_longer_offered(site, client):
    patient = kit_wearer(site, ())
    client.delete(api(patient) + USE)
    change(site.stores, assignments.assign, patient.id, "kit", "hip", Placement.HIP, 0)
    assert read_all(client, f"{api(patient)}/undone-assignments") == []


def test_a_replaced_import_comes_back_and_never_counts_twice(site, client, tmp_path):
    stores, patient, path = site.stores, site.enrol(), tmp_path / "walk.csv"
    address = f"{api(patient)}/imports"
    first = import_runs(stores, patient.id, path, doing(days_ago(60)))
    log = whole_log(stores, patient.id)
    second = import_runs(stores, patient.id, path, placement=Placement.THIGH)
    expire_samples(stores)

    def listed(**query):
        return [
            (e["id"], e["source"], bool(e["undone"])) for e in read_all(client, address, **query)
        ]

    assert listed(undone=True) == [(first.id, first.source, True)]
    assert dry_run(client, "POST", f"{address}/{first.id}/bring-back") == {"hidden": 1}
    assert client.post(f"{address}/{second.id}/bring-back").status_code == 404
    assert client.post(f"{address}/{first.id}/bring-back").status_code == 200
    settle(stores)
    assert listed() == [(first.id, first.source, False)]
    assert_log_is(stores, patient.id, log)


def test_an_import_that_waited_past_its_samples_is_not_approved(site, client, tmp_path):
    def hold(*_):
        raise importing.HeldError("It waits.")

    patient = site.enrol()
    with pytest.raises(importing.HeldError):
        import_runs(site.stores, patient.id, tmp_path / "a.csv", doing(days_ago(60)), approve=hold)
    settle(site.stores)
    expire_samples(site.stores)
    assert "expired" in client.post(f"{api(patient)}/imports/1/approve").json()["cause"]
    assert client.delete(f"{api(patient)}/imports/1").status_code == 204
    with site.stores.database.read() as db:
        assert ledger.find(db, patient.id) == ledger.find(db, patient.id, undone=True) == []


def test_withheld_data_is_named_everywhere_and_misses_no_goal(site, client):
    stores, patient = site.stores, kit_wearer(site, ())
    plans = dict.fromkeys(range(2, 30), diary.ordinary_day(5))
    diary.write(stores, patient, plans | {1: [(Activity.SITTING, 22 * 60)]})
    fleet.report(stores, "kit", now_us())
    change(stores, goals.prescribe, patient.id, "active_minutes", 150, diary.date_ago(60), "a")
    home, tabs = f"/patients/{patient.id}", "day actogram trends care kit record imports export"

    def state():
        (listed,) = read_all(client, "/api/v1/patients")
        guideline = client.get(f"{api(patient)}/summary").json()["guideline"]
        return listed["withheld_from"], listed["progress"][0]["verdict"], guideline

    assert state() == (None, "missed", "not_met")
    change(stores, confirmation.doubt, now_us())
    assert state() == (str(diary.date_ago(1)), "unknown", "unknown")
    (week,) = read_all(client, "/api/v1/patients")[0]["progress"]
    assert (week["withheld"], week["reason"]) == (True, "at least 30 minutes; 1 h withheld")
    weeks = read_all(client, f"{api(patient)}/adherence", weeks=3)
    assert (weeks[0]["verdict"], weeks[0]["withheld"]) == ("missed", False)
    assert read_all(client, f"{api(patient)}/assignments")[0]["unconfirmed_since"]
    for address in ("/patients", home, *(f"{home}/{tab}" for tab in [*tabs.split(), "report"])):
        assert "new data is withheld" in client.get(address).text.lower(), address
    overview = client.get(home).text
    assert ("Below goal" in overview, "Not met" in overview) == (False, False)
    pipeline = site.client("operator").get("/pipeline").text
    assert "confirm 1 assignment" in pipeline
    assert patient.name not in pipeline

    assert client.post(f"{api(patient)}/kits/kit/confirm").status_code == 204
    assert state() == (None, "missed", "not_met")
    assert "withheld." not in client.get(home).text
    with stores.database.read() as db:
        (entry,) = audit.find(db, audit.Search(patient.id, show=audit.Show.CHANGES))
    assert (entry.act.action, entry.act.subject) == ("confirm_kit", "kit")


def test_a_kit_whose_period_ended_while_unconfirmed_can_still_be_confirmed(site, client):
    patient = kit_wearer(site, ())
    change(site.stores, assignments.set_period, 1, 0, now_us() - HOUR_US)
    change(site.stores, confirmation.doubt, now_us() - DAY_US)
    assert "Yes, confirm kit" in client.get(f"/patients/{patient.id}/kit").text
    client.post(f"{api(patient)}/kits/kit/confirm")
    assert use_of(site.stores, "kit").unconfirmed_us is None


def test_energy_that_rests_on_another_weight_or_calibration_says_so(site, client):
    stores, patient = site.stores, kit_wearer(site, (3, 2), valid_day_wear_minutes=1)
    home = f"/patients/{patient.id}"
    pages = [home, f"{home}/trends", f"{home}/report", f"{home}/day?date={diary.date_ago(3)}"]

    def saying(words):
        return [words in client.get(address).text.lower() for address in pages]

    assert saying("recorded weight") == saying("earlier calibration") == [False] * 4
    assert not any(saying("older days keep"))
    stores.log.delete(Series.EPOCHS, patient.id, 0, days_ago(2, 0))
    change(stores, patients.set_weight, patient.id, Weight(date(2020, 1, 1), 117))
    assert saying("worked out for 170.0\N{NO-BREAK SPACE}kg, not the recorded weight") == [True] * 4
    assert "recorded weight" not in client.get(f"{home}/day?date={diary.date_ago(2)}").text
    change(stores, patients.change, patient.id, calibration="obesity")
    assert saying("from an earlier calibration") == [True] * 4
    assert saying("older days keep") == [False, False, True, False]


def test_energy_that_a_late_weight_cannot_reach_does_not_ask_for_one(site, client):
    patient = kit_wearer(site, (3,), valid_day_wear_minutes=1, weight=None)
    pages = [f"/patients/{patient.id}{tab}" for tab in ("", f"/day?date={diary.date_ago(3)}")]
    assert all("Needs a weight" in client.get(address).text for address in pages)
    site.stores.log.delete(Series.EPOCHS, patient.id)
    change(site.stores, patients.set_weight, patient.id, Weight(diary.date_ago(9), 117))
    for text in (client.get(address).text for address in pages):
        assert "Needs a" not in text
        assert "not worked out for the recorded weight" in text.lower()


def hand_over(site, patient, since_us):
    """Correct who wore the kit from a time on, and leave the workers to it."""
    heir = site.enrol("Simulated heir")
    with site.stores.database.write() as db:
        [use] = assignments.find_assignments(db, patient_ids=[patient.id])
        assignments.set_period(db, use.id, use.start_us, since_us)
        assignments.assign(db, heir.id, use.gateway_id, use.sensor_name, use.placement, since_us)
    return heir


@pytest.mark.parametrize("shelved", [False, True])
def test_an_erasure_waits_for_another_patient_s_only_copy_to_leave(site, client, patient, shelved):
    before, heir = steps(site.stores, patient.id), hand_over(site, patient, days_ago(61))
    if shelved:  # only the clearing has been done
        due = pending.due

        def clearing_only(db, stages, **limits):
            return due(db, [one for one in stages if one == pending.Stage.CLEAR], **limits)

        with patch.object(pending, "due", clearing_only):
            assert work_off(site.stores, shipped_models(), Settings()) == []
        assert not len(site.stores.log.read(Series.EPOCHS, patient.id))
    refusal = client.delete(api(patient))
    assert (refusal.status_code, "still being moved" in refusal.text) == (409, True)
    settle(site.stores)
    assert client.delete(api(patient)).status_code == 204
    settle(site.stores)
    assert steps(site.stores, heir.id) == before


def test_an_erasure_does_not_wait_for_days_that_can_be_worked_out_again(site, client, patient):
    heir = hand_over(site, patient, days_ago(10))
    assert client.delete(api(patient)).status_code == 204
    settle(site.stores)
    assert len(site.stores.log.read(Series.DAYS, heir.id)) == 2


def test_repeating_an_erasure_after_a_restore_spares_the_next_wearer(site, client, patient):
    change(site.stores, confirmation.doubt, days_ago(2, 12))
    ingest(site.stores, messages(doing(days_ago(1), minutes=1)))
    refusal = client.delete(api(patient))
    assert (refusal.status_code, "changed hands" in refusal.text) == (409, True)
    change(site.stores, assignments.give_back, use_of(site.stores, "kit"), days_ago(2, 12))
    assert client.delete(api(patient)).status_code == 204
    heir = site.enrol("Simulated heir")
    change(site.stores, assignments.assign, heir.id, "kit", "hip", Placement.HIP, days_ago(2, 12))
    assert list(steps(site.stores, heir.id)) == [1]


def test_days_that_were_corrected_away_are_counted_before_they_are_added_or_erased(
    site, client, patient
):
    change(site.stores, assignments.give_back, use_of(site.stores, "kit"), days_ago(55))
    assert dry_run(client, "DELETE", api(patient)) == {"erased": 1, "erased_hidden": 3}
    use = use_of(site.stores, "kit")
    with site.stores.database.trial() as db, pending.watching(db) as marks:
        assignments.set_period(db, use.id, use.start_us, days_ago(2, 0))
        assert impact.assess(db, site.stores.log, marks).added_days == 2


def test_erasing_a_former_wearer_leaves_the_next_one_s_quarantine(site, client, patient):
    hand_over(site, patient, days_ago(1))
    rejected = [quarantine.Rejected("kit", b"from a newer gateway", "unknown version")]
    change(site.stores, quarantine.put_in_quarantine, rejected)
    assert client.delete(api(patient)).status_code == 204
    assert len(sql(site.stores)["quarantine"]) == 1


def test_the_hidden_days_that_an_erasure_takes_are_the_patient_s_own_days(site, client):
    patient = kit_wearer(site, (), time_zone="Asia/Tokyo")
    ingest(site.stores, messages(doing(days_ago(3, 23)) + doing(days_ago(2, 1))))
    settle(site.stores)
    assert dry_run(client, "DELETE", api(patient) + USE) == {"hidden": 1}
    client.delete(api(patient) + USE)
    settle(site.stores)
    assert dry_run(client, "DELETE", api(patient)) == {"erased_hidden": 1}


def test_an_erasure_waits_for_expired_days_behind_one_that_came_late(site, client, patient):
    ingest(site.stores, messages(doing(days_ago(70), minutes=1)))
    settle(site.stores)
    before, heir = steps(site.stores, patient.id), hand_over(site, patient, days_ago(71))
    assert client.delete(api(patient)).status_code == 409
    settle(site.stores)
    assert client.delete(api(patient)).status_code == 204
    settle(site.stores)
    assert steps(site.stores, heir.id) == before
