"""A clinician and an administrator at work in Chromium. axe-core reads each page on the way."""

import re

from playwright.sync_api import expect
from sqlalchemy import delete

from bodyhub_cloud.alerts import register, thresholds
from bodyhub_cloud.alerts.kinds import Kind
from bodyhub_cloud.alerts.register import Finding, Subject
from bodyhub_cloud.analysis.patient import Weight
from bodyhub_cloud.analysis.profile.cautions import Caution
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.clinic import confirmation, patients
from bodyhub_cloud.clinic.accounts import users
from bodyhub_cloud.clinic.care import goals
from bodyhub_cloud.core.clock import DAY_US, now_us
from bodyhub_cloud.fleet import gateways
from bodyhub_cloud.storage.sql.tables import pending_spans
from bodyhub_cloud.web.views import sensor_cautions
from tests.support import diary, fleet
from tests.support.browser import assert_accessible, check_page, fill, press, save
from tests.support.records import AWKWARD_NAME, furnish

PASSWORD = "correct horse battery"
TABLET = {"viewport": {"width": 768, "height": 1024}, "has_touch": True}


def open_tab(page, name):
    with page.expect_event("load"):
        page.get_by_role("navigation", name="Patient").get_by_text(name, exact=True).click()
    check_page(page)


def sheets(page, paper):
    return len(re.findall(rb"/Type\s*/Page\b", page.pdf(format=paper)))


def test_a_clinician_goes_from_enrolment_to_the_printed_report(site, open_page):
    with site.stores.database.write() as db:
        users.set_password(db, "clinician", PASSWORD)
        gateways.add(db, "kit-7", "Blue box", "no password")
    fleet.report(site.stores, "kit-7", now_us())
    page = open_page(timezone_id="Europe/Lisbon", **TABLET)
    page.clock.install()

    page.goto("/patients")
    check_page(page)
    page.keyboard.type("clinician")
    page.keyboard.press("Tab")
    page.keyboard.type(f"{PASSWORD}\n")
    expect(page.get_by_text("No patients yet")).to_be_visible()

    with page.expect_event("load"):
        press(page, "Enrol a patient", "link")
    fill(page, {"Name": AWKWARD_NAME, "Height": "168", "Weight": "124", "Weighed on": "2190-01-01"})
    press(page, "Enrol")
    expect(page.get_by_role("alert")).to_contain_text("date is in the future")
    check_page(page)
    fill(page, {"Weighed on": str(diary.date_ago(30)), "Surgery date": str(diary.date_ago(9))})
    save(page, "Enrol", "Patient enrolled")
    expect(page.get_by_role("heading", level=1)).to_have_text(AWKWARD_NAME)
    with site.stores.database.read() as db:
        (patient,) = patients.find(db)
    assert (patient.time_zone, patient.calibration) == ("Europe/Lisbon", "obesity")

    with page.expect_event("load"):
        press(page, "Continue")
    page.get_by_label("Sensor hip").select_option("Lower back")
    save(page, "Assign kit", "Kit assigned")
    expect(
        page.get_by_role("row", name=re.compile("hip Lower back .* Streaming 80%"))
    ).to_be_visible()
    check_page(page)

    with page.expect_event("load"):
        press(page, "Overview", "link")
    expect(page.get_by_text("Waiting for the first data")).to_be_visible()
    diary.write(site.stores, patient, dict.fromkeys(range(15), diary.ordinary_day()))
    with site.stores.database.write() as db:
        finding = Finding(Kind.GOAL_MISSED, Subject(patient_id=patient.id), "Half of it.")
        register.open_all(db, [finding], now_us())
    page.clock.fast_forward(16_000)  # and the page updates itself
    expect(page.locator(".stat").first).to_contain_text("3,000")
    check_page(page)
    page.locator(".timeline .tip").first.tap()
    expect(page.locator(".tooltip")).to_contain_text("Lying")
    page.get_by_role("button", name="Method and limits: Energy").press("Enter")
    expect(page.get_by_role("dialog", name="Energy")).to_contain_text("RMSE 0.91")
    page.keyboard.press("Escape")
    save(page, "Acknowledge: Goal missed", "Alert acknowledged")

    press(page, "Record weight")
    fill(page, {"Weight (kg)": "118.5"})
    save(page, "Save weight", "Weight recorded")
    expect(page.get_by_text("Down 5.5 kg")).to_be_visible()
    for name in ("Day", "Actogram", "Trends", "Goals and notes"):
        open_tab(page, name)

    press(page, "Prescribe a goal")
    page.get_by_label("Kind of goal").select_option("sessions")
    fill(page, {"Sessions a week": "5", "From": str(diary.date_ago(14))})
    assert_accessible(page)
    save(page, "Save goal", "Goal prescribed")
    expect(page.get_by_text("7 of 5 sessions").first).to_be_visible()
    fill(page, {"New note": AWKWARD_NAME})
    save(page, "Add note", "Note added")
    expect(page.locator(".note-text")).to_have_text(AWKWARD_NAME)

    open_tab(page, "Record")
    page.get_by_label("Last week’s goal missed").uncheck()
    fill(page, {"Under % of baseline": "40"})
    save(page, "Save thresholds", "Thresholds saved")
    save(page, "Save details", "Details saved")
    with site.stores.database.read() as db:
        limits = thresholds.Thresholds(low_activity_percent=40, goal_missed=False)
        assert (thresholds.get(db, patient.id), patients.get(db, patient.id)) == (limits, patient)

    open_tab(page, "Export")
    with page.expect_download() as download:
        press(page, "Download CSV")
    assert len(download.value.path().read_text().splitlines()) == 16

    page.goto(f"/patients/{patient.id}/kit")
    press(page, "Return kit")
    save(page, "Confirm return", "Kit returned")
    expect(page.get_by_text("The patient has no kit")).to_be_visible()

    with page.expect_event("load"):
        press(page, "Report", "link")
    check_page(page)
    expect(page.locator(".report")).to_contain_text("Walking for 20 min, 5 times a week")
    assert sheets(page, "A4") == 1
    page.evaluate("addEventListener('beforeprint', () => document.body.id = 'printed')")
    press(page, "Print")
    expect(page.locator("body#printed")).to_be_attached()


def test_the_fullest_report_fits_one_sheet_and_a_live_page_empties_when_logged_out(
    site, open_page, monkeypatch
):
    doubts = [Caution("a long reason " * 20, f"Figures of kind {kind} in doubt") for kind in "abc"]
    monkeypatch.setattr(sensor_cautions, "find", lambda *_: doubts)
    ids = furnish(site, "Maximiliana " * 16, reference="R" * 40, sex="female", birth_year=1970)
    with site.stores.database.write() as db:
        patient = patients.get(db, ids["patient_id"])
        for activity in goals.EXERCISES:
            session = {"activity": activity, "session_minutes": 300}
            goals.prescribe(db, patient.id, "sessions", 7, diary.date_ago(40), "a", **session)
        confirmation.doubt(db, now_us())
    everything = [(activity, 80) for activity in Activity]
    everything.insert(8, (None, 180))
    models = site.app.state.recogniser.models.values()
    wordiest = max(models, key=lambda model: len("".join(model.card.caveats)))
    diary.write(site.stores, patient, dict.fromkeys(range(1, 57, 4), everything), wordiest.id)
    with site.stores.database.write() as db:  # which the stored energy then does not rest on
        patients.change(db, patient.id, calibration="general")
        patients.set_weight(db, patient.id, Weight(diary.date_ago(20), 99))
        db.execute(delete(pending_spans))
    unplugged = fleet.logging_sensor(now_us() - 2 * DAY_US, by_cable=True)
    fleet.report(site.stores, ids["gateway_id"], now_us(), sensors=(unplugged,))
    page = open_page("clinician")
    page.clock.install()
    page.goto("/patients")
    check_page(page)
    page.goto(f"/patients/{patient.id}/report")
    expect(page.locator(".report footer")).to_contain_text(
        wordiest.card.caveats[0], ignore_case=True
    )
    expect(page.locator(".report")).to_contain_text("earlier calibration")
    expect(page.locator(".report")).to_contain_text(doubts[-1].doubt)
    assert "a day not seen, and" in page.locator(".report td").last.inner_text()
    assert (sheets(page, "A4"), sheets(page, "Letter")) == (1, 1)

    page.goto(f"/patients/{patient.id}")
    page.context.set_offline(True)
    page.clock.fast_forward(16_000)
    expect(page.get_by_text("The server cannot be reached")).to_be_visible()
    page.context.set_offline(False)
    page.context.clear_cookies()
    page.clock.fast_forward(16_000)
    expect(page.get_by_role("heading", name="Log in")).to_be_visible()


def test_an_administrator_adds_a_clinician_makes_a_token_and_erases_a_patient(site, open_page):
    ids, page = furnish(site), open_page("administrator")
    page.goto("/accounts")
    check_page(page)
    press(page, "New account")
    fill(page, {"Full name": "New nurse", "User name": "nurse"})
    page.get_by_role("checkbox", name="Test team").check()
    press(page, "Create account")
    expect(page.locator("#password")).to_be_visible()
    nurse = site.client()
    nurse.post("/login", data={"username": "nurse", "password": page.inner_text(".secret")})
    assert nurse.get(f"/patients/{ids['patient_id']}").status_code == 200
    save(page, "Done", "Account created")

    page.goto("/account")
    check_page(page)
    press(page, "New token")
    fill(page, {"Label": "Research"})
    press(page, "Create token")
    expect(page.locator("#token")).to_be_visible()
    program = site.client(token=page.inner_text(".secret"))
    assert program.get("/api/v1/me").json()["scopes"] == ["patients:read"]

    page.goto(f"/patients/{ids['patient_id']}/record")
    press(page, "Erase patient…")
    fill(page, {"Type erase": "erase"})
    press(page, "Erase for good")
    expect(page.locator("#ask")).to_contain_text("This erases 2 stored days for good")
    save(page, "Go on", "Patient erased")
    for address in (f"/patients/{ids['patient_id']}", "/audit", "/methods", "/api"):
        page.goto(address)
        check_page(page)
        assert "Zoë" not in page.content()
