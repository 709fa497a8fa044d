"""A sensor that is worn elsewhere: what a clinician sees, and how they correct it."""

import html
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

import bodyhub
from bodyhub_cloud.analysis.vocabulary import Activity, Region
from bodyhub_cloud.analysis.wear.periods import WearPeriod
from bodyhub_cloud.clinic import assignments, placements, undone
from bodyhub_cloud.core.clock import DAY_US, FOREVER_US, MINUTE_US, to_datetime
from bodyhub_cloud.fleet import gateways
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.sql import sensor_days
from bodyhub_shared.placements import Placement
from bodyhub_shared.runs import cut_runs
from bodyhub_shared.samples import Samples
from tests.support.browser import check_page, press, save
from tests.support.corrections import (
    assert_log_is,
    change,
    days_ago,
    doing,
    expire_samples,
    import_runs,
    whole_log,
)
from tests.support.more_sets import people, walking
from tests.support.pipeline import enrol, ingest, messages, settle

HIP, THIGH = Placement.HIP, Placement.THIGH


@pytest.fixture
def page(open_page):
    return open_page("clinician", viewport={"width": 390, "height": 844})


def walk(day, placement):
    return doing(days_ago(day), Activity.WALKING, 4, placement)


def send(stores, days, swapped=(), gateway_id="kit"):
    for day in days:
        worn = (THIGH, HIP) if day in swapped else (HIP, THIGH)
        for name, placement in zip(("hip", "thigh"), worn, strict=True):
            ingest(stores, messages(walk(day, placement), gateway_id, name))
        settle(stores)


def kit_wearer(site, gateway_id="kit", names=("hip", "thigh")):
    patient = site.enrol()
    with site.stores.database.write() as db:
        gateways.add(db, gateway_id, "", "no password")
        for name in names:
            assignments.assign(db, patient.id, gateway_id, name, Placement(name), days_ago(90))
    return patient


def findings(site, patient, **params):
    address = f"/api/v1/patients/{patient.id}/sensor-warnings"
    items = site.client("clinician").get(address, params=params).json()["items"]
    return [item for item in items if item["placement"]]


def text_of(site, address):
    return html.unescape(site.client("clinician").get(address).text)


def uses_of(stores, patient_id):
    with stores.database.read() as db:
        return assignments.find_assignments(db, patient_ids=[patient_id])


def iso(time_us):
    return f"{to_datetime(time_us):%Y-%m-%dT%H:%M:%SZ}"


def test_sensors_swapped_for_a_day_are_shown_everywhere_and_corrected_in_one_action(site, page):
    patient, rightly = kit_wearer(site), kit_wearer(site, "other")
    home, before = f"/patients/{patient.id}", uses_of(site.stores, patient.id)
    send(site.stores, (4, 3), swapped=[3])
    assert findings(site, patient)[0]["placement"]["end"] is None
    assert "Seems to be on the thigh" in text_of(site, f"{home}/kit")
    send(site.stores, [2])
    send(site.stores, (4, 3, 2), gateway_id="other")

    (found,) = findings(site, patient)
    assert found["placement"] == {
        "start": iso(days_ago(3)),
        "end": iso(days_ago(2)),
        "declared": ["hip", "thigh"],
        "looks_like": ["thigh", "trunk"],
        "likely": ["thigh", "hip"],
    }
    assert uses_of(site.stores, patient.id) == before
    assert not findings(site, rightly)
    assert not findings(site, patient, start=str(to_datetime(days_ago(1)).date()))
    for tab in ("", "/report", f"/day?date={to_datetime(days_ago(3)).date()}"):
        assert found["text"].partition(": ")[2] in text_of(site, home + tab), tab
    assert "Placement in doubt" not in text_of(
        site, f"{home}/day?date={to_datetime(days_ago(4)).date()}"
    )
    assert "2 patients · 1 needs attention" in text_of(site, "/patients")

    page.goto("/patients")
    press(page, "Check the placement", "link")
    press(page, "Swap the placements: hip and thigh")
    check_page(page)
    press(page, "Save placement")
    expect(page.locator("#ask[open]")).to_contain_text("This works out 2 stored days again.")
    expect(page.locator("#ask[open]")).not_to_contain_text("hides")
    save(page, "Go on", "Placement corrected")
    settle(site.stores)
    assert not findings(site, patient)
    assert "Check the placement" not in text_of(site, "/patients")
    mended, true = (site.stores.log.read(Series.EPOCHS, each.id) for each in (patient, rightly))
    for column in ("activity", "steps", "mad_mg"):
        np.testing.assert_array_equal(mended[column], true[column])


def test_the_opposite_correction_restores_assignments_log_and_finding(stores):
    patient_id = enrol(stores, placements=("hip", "thigh"))
    send(stores, (3, 2), swapped=[2])
    before, log = uses_of(stores, patient_id), whole_log(stores, patient_id)

    def suspects():
        with stores.database.read() as db:
            return len(sensor_days.misplaced(db, (0, FOREVER_US), patient_id))

    def declare(*where):
        span = days_ago(3) + 2 * MINUTE_US, days_ago(1)  # from within a walk
        for use, placement in zip(before, where, strict=True):
            change(stores, placements.correct, patient_id, use.sensor_id, span, placement)

    assert suspects() == 2
    declare(THIGH, HIP)
    assert len(uses_of(stores, patient_id)) == 6
    declare(HIP, THIGH)
    assert (uses_of(stores, patient_id), suspects()) == (before, 2)
    assert_log_is(stores, patient_id, log)


def test_findings_follow_the_parts_of_an_assignment_on_either_database(any_stores):
    patient_id = enrol(any_stores)
    (use,) = uses_of(any_stores, patient_id)
    day_us = days_ago(50, hour=0)
    period = WearPeriod(day_us, day_us + DAY_US, looks_like=Region.THIGH)
    with any_stores.database.write() as db:
        sensor_days.save_periods(db, {sensor_days.DayKey(use.id, day_us): (period,)})
        span = days_ago(50), days_ago(40)
        parts = placements.correct(db, patient_id, use.sensor_id, span, THIGH)
        assert sensor_days.misplaced(db, (0, FOREVER_US)) == {(patient_id, p.id) for p in parts[:2]}
        assert placements.correct(db, patient_id, use.sensor_id, span, HIP) == [use]
        assert sensor_days.misplaced(db, (0, FOREVER_US)) == {(patient_id, use.id)}


def test_an_import_is_warned_of_as_its_file_is_then_corrected_and_taken_back(site, page, tmp_path):
    patient = site.enrol()
    import_runs(site.stores, patient.id, path := tmp_path / "leg.csv", walk(2, THIGH))
    log = whole_log(site.stores, patient.id)
    said = bodyhub.classify({"hip": path}).warnings[0].partition("leg.csv")[2]
    assert [each["text"] for each in findings(site, patient)] == [f"leg.csv{said}"]

    page.goto(f"/patients/{patient.id}/kit")
    press(page, "Correct the placement: leg.csv")
    press(page, "Save placement")
    save(page, "Go on", "Placement corrected")
    settle(site.stores)
    assert not findings(site, patient)
    (entry,) = (
        site.client("clinician").get(f"/api/v1/patients/{patient.id}/imports").json()["items"]
    )
    assert (entry["placement"], len(uses_of(site.stores, patient.id))) == ("thigh", 1)

    page.goto(f"/patients/{patient.id}/imports")
    press(page, "Change the placement of leg.csv")
    page.get_by_label("Placement throughout").select_option("Hip")
    press(page, "Save placement")
    save(page, "Go on", "Placement corrected")
    settle(site.stores)
    assert_log_is(site.stores, patient.id, log)


def test_time_on_a_wrist_is_left_out_and_can_be_brought_back(site, page, public_data):
    patient = kit_wearer(site, names=["hip"])
    ((_, person),) = people(public_data, "realworld", ["01"])
    acc_g = walking(person, "wrist", 6)
    wrist = Samples(np.arange(len(acc_g)) * 20_000, acc_g)
    runs = [*walk(3, HIP), *cut_runs(replace(wrist, time_us=wrist.time_us + days_ago(2)))]
    ingest(site.stores, messages(runs))
    settle(site.stores)
    page.goto(f"/patients/{patient.id}/kit")
    press(page, "Leave this time out: hip")
    press(page, "Save placement")
    expect(page.locator("#ask[open]")).to_contain_text("This hides data of 1 stored day.")
    save(page, "Go on", "Placement corrected")
    settle(site.stores)
    assert len(site.stores.log.read(Series.DAYS, patient.id)) == 1
    assert not findings(site, patient)
    assert uses_of(site.stores, patient.id)[-1].is_open
    expect(page.get_by_role("button", name="Bring back hip of kit")).to_be_visible()


def test_the_doubt_outlasts_the_samples_and_a_correction_that_comes_too_late(site):
    patient = kit_wearer(site)
    send(site.stores, [80], swapped=[80])
    expire_samples(site.stores)
    for use in uses_of(site.stores, patient.id):  # figures that come back bring their doubt
        with site.stores.database.write() as db:
            undone.undo(db, use)
            assignments.assign(db, patient.id, "kit", use.sensor_name, use.placement, *use.span)
    (found,) = findings(site, patient)
    assert "Check the placement" not in text_of(site, "/patients")  # its days are not on show
    body = {
        "sensors": [
            {"source": source, "placement": placement}
            for source, placement in zip(
                found["sources"], found["placement"]["likely"], strict=True
            )
        ]
    }
    client, address = site.client("clinician"), f"/api/v1/patients/{patient.id}/placements"
    assert client.post(f"{address}?dry_run=true", json=body).json()["kept_days"] == 1
    assert client.post(address, json=body).status_code == 200
    settle(site.stores)
    last = to_datetime(days_ago(75)).date()
    assert "samples have expired" in text_of(site, f"/patients/{patient.id}/report?last={last}")
    assert "Save placement" not in text_of(site, f"/patients/{patient.id}/kit")


def test_a_correction_that_cannot_be_made_changes_nothing(site, tmp_path):
    patient, other = kit_wearer(site), kit_wearer(site, "other")
    file = import_runs(site.stores, patient.id, tmp_path / "a.csv", doing(days_ago(2), minutes=1))
    before = uses_of(site.stores, patient.id)
    own = {"source": before[0].sensor_id, "placement": "ankle"}
    foreign = {"source": uses_of(site.stores, other.id)[0].sensor_id, "placement": "ankle"}
    for status, body in (
        (404, {"sensors": [own, foreign]}),
        (404, {"sensors": [own], "end": iso(days_ago(200))}),
        (422, {"sensors": [own, own]}),
        (422, {"sensors": [own], "start": iso(days_ago(1)), "end": iso(days_ago(2))}),
        (422, {"sensors": [own, {"source": file.source, "placement": None}]}),
    ):
        answer = site.client("clinician").post(
            f"/api/v1/patients/{patient.id}/placements", json=body
        )
        assert (answer.status_code, bool(answer.json()["remedy"])) == (status, True), body
    assert uses_of(site.stores, patient.id) == before
