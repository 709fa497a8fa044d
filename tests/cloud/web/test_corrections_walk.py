"""A clinician corrects records in Chromium, at the width of a phone."""

import pytest
from playwright.sync_api import expect

from bodyhub_cloud.clinic import confirmation, patients
from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.core.errors import StoreUnavailableError
from bodyhub_cloud.core.formats import local_input
from bodyhub_cloud.storage.log.sqlite import SqliteLog
from tests.support import diary
from tests.support.browser import check_page, fill, press, save
from tests.support.corrections import change, days_ago, doing, import_runs, steps, use_of
from tests.support.pipeline import ingest, messages, settle
from tests.support.records import kit_wearer


@pytest.fixture
def page(open_page):
    return open_page("clinician", viewport={"width": 390, "height": 844})


def at(days):
    return local_input(days_ago(days), "UTC")


def asked(page, button, text):
    press(page, button)
    expect(page.locator("#ask[open]")).to_contain_text(text)


def days(site, patient):
    settle(site.stores)
    return list(steps(site.stores, patient.id))


def test_days_are_hidden_brought_back_and_moved_to_their_wearer(site, page):
    patient, other = kit_wearer(site, (60, 50, 2)), site.enrol()
    page.goto(f"/patients/{patient.id}/kit")
    asked(page, "Undo hip of kit", "This hides data of 3 stored days")
    check_page(page)
    press(page, "Cancel")
    assert days(site, patient) == [60, 50, 2]
    asked(page, "Undo hip of kit", "3 stored days")
    save(page, "Go on", "Assignment undone")
    assert days(site, patient) == []
    press(page, "Bring back hip of kit")
    asked(page, "Assign again", "This adds 3 stored days")
    save(page, "Go on", "Assignment brought back")
    assert days(site, patient) == [60, 50, 2]

    press(page, "Correct hip of kit")
    fill(page, {"From": at(55)})
    page.get_by_label("Worn on").select_option("Thigh")
    check_page(page)
    asked(page, "Save correction", "hides data of 1 stored day. It can be brought back. This works")
    save(page, "Go on", "Assignment corrected")
    assert (days(site, patient), use_of(site.stores, "kit").placement) == ([50, 2], "thigh")

    page.goto(f"/patients/{other.id}/kit")
    press(page, "Add a past period", "link")
    page.locator("select[name=choose]").select_option("kit")
    press(page, "Continue")
    page.get_by_label("Sensor hip").select_option("Hip")
    fill(page, {"First worn": at(70), "Last worn": at(54)})
    press(page, "Assign kit")
    expect(page.get_by_role("alert")).to_contain_text("Another patient has that kit")
    fill(page, {"Last worn": at(55)})
    asked(page, "Assign kit", "This adds 1 stored day")
    save(page, "Go on", "Kit assigned")
    assert days(site, other) == [60]


def test_only_a_change_to_stored_days_is_asked_about(site, page, monkeypatch):
    patient = kit_wearer(site, (3, 2))
    diary.write(site.stores, patient, {0: diary.ordinary_day()[:1]})
    page.goto(f"/patients/{patient.id}/record")
    press(page, "Record weight")
    fill(page, {"Weight (kg)": "150"})
    save(page, "Save weight", "Weight recorded")
    press(page, "Record weight")
    fill(page, {"Weight (kg)": "160", "Date": str(diary.date_ago(2))})
    asked(page, "Save weight", "This works out 1 stored day again")
    save(page, "Go on", "Weight recorded")

    def down(*_):
        raise StoreUnavailableError("The log is down", "Wait.")

    page.get_by_label("Time zone").select_option("Asia/Tokyo")
    asked(page, "Save details", "This works out 3 stored days again")
    page.keyboard.press("Escape")
    with site.stores.database.read() as db:
        assert patients.get(db, patient.id) == patient
    monkeypatch.setattr(SqliteLog, "read", down)
    asked(page, "Save details", "cannot be counted just now")
    save(page, "Go on", "Details saved")


def test_an_upload_that_replaces_another_waits_and_can_be_taken_back(site, page, tmp_path):
    patient, path = site.enrol(), tmp_path / "walk.csv"
    first = import_runs(site.stores, patient.id, path, doing(days_ago(3)))
    page.goto(f"/patients/{patient.id}/imports")
    page.locator("[type=file]").set_input_files(path)
    page.get_by_label("Worn on").select_option("thigh")
    save(page, "Upload and import", "Uploaded")
    expect(page.locator("#imports .notice.info")).to_contain_text(
        f"1 stored day. It can be brought back. It is the recording of import {first.id}"
    )
    check_page(page)
    expect(page.get_by_text("Undone or replaced")).to_have_count(0)
    save(page, "Import walk.csv", "Imported")
    assert days(site, patient) == [3]
    asked(page, "Undo walk.csv", "This hides data of 1 stored day")
    save(page, "Go on", "Import undone")
    assert days(site, patient) == []
    with page.expect_event("load"):
        page.get_by_role("button", name="Bring back walk.csv").last.click()
    assert days(site, patient) == [3]


def test_after_a_restore_one_kit_is_confirmed_and_another_returned(site, page):
    kept, passed_on = (kit_wearer(site, (9,), gateway_id) for gateway_id in ("kit", "other"))
    change(site.stores, confirmation.doubt, now_us())
    for gateway_id in ("kit", "other"):
        ingest(site.stores, messages(doing(days_ago(6)) + doing(days_ago(2)), gateway_id))
    page.goto("/patients")
    expect(page.get_by_role("link", name="Confirm the kit")).to_have_count(2)
    page.goto(f"/patients/{kept.id}")
    with page.expect_event("load"):
        press(page, "confirm or return the kit", "link")
    check_page(page)
    assert days(site, kept) == [9]
    save(page, "Yes, confirm kit", "Kit confirmed")
    expect(page.get_by_text("New data is withheld")).to_have_count(0)

    page.goto(f"/patients/{passed_on.id}/kit")
    press(page, "No, it was returned")
    expect(page.locator("dialog[open] [name=end]:invalid")).to_be_visible()  # "now" would misfile
    fill(page, {"Last worn": at(4)})
    save(page, "Confirm return", "Kit returned")
    assert (days(site, kept), days(site, passed_on)) == ([9, 6, 2], [9, 6])
