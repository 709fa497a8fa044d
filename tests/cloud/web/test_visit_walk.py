"""A supervised visit on a tablet, and marking a span afterwards, in a real browser."""

from datetime import UTC, datetime

from playwright.sync_api import expect
from sqlalchemy import delete, select, update

from bodyhub_cloud.clinic import assignments, erasure
from bodyhub_cloud.clinic.labelling import consents, labels
from bodyhub_cloud.core import clock
from bodyhub_cloud.core.clock import DAY_US, MINUTE_US
from bodyhub_cloud.core.local_days import local_date, local_time_us
from bodyhub_cloud.storage.sql.account_tables import sessions
from bodyhub_cloud.web.api import labels as routes
from bodyhub_cloud.web.http.identity import SESSION_COOKIE
from bodyhub_cloud.web.pages import labelling
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import SECOND_US
from tests.support.browser import check_page, press, save
from tests.support.corrections import change, days_ago, doing
from tests.support.pipeline import ingest, messages, settle
from tests.support.servers import wait_until
from tests.support.visits import consenting, label

ZONE = "Asia/Tokyo"
WRONG_DATE = datetime(2011, 5, 5, tzinfo=UTC)


def stored(site, since_us):
    """Each label's activity, and its start and end in seconds."""
    with site.stores.database.read() as db:
        return [
            (one.activity.label, *((edge - since_us) // SECOND_US for edge in one.span))
            for one in labels.find(db)
        ]


def test_taps_survive_a_wrong_clock_lost_wifi_slips_and_a_reload(site, open_page, monkeypatch):
    patient = site.enrol(time_zone=ZONE)
    page = open_page("clinician", viewport={"width": 390, "height": 844}, has_touch=True)
    start_us = local_time_us(local_date(clock.now_us(), ZONE), 0, ZONE)
    server_us = [start_us]
    for module in (routes, labelling):
        monkeypatch.setattr(module, "now_us", lambda: server_us[0])
    monkeypatch.setattr(labels, "now_us", lambda: start_us + DAY_US)
    page.clock.install(time=WRONG_DATE)
    page.clock.pause_at(WRONG_DATE.replace(hour=1))

    def after(seconds, button):
        server_us[0] += seconds * SECOND_US
        page.clock.fast_forward(seconds * 1000)
        press(page, button)

    page.goto(f"/patients/{patient.id}/visit")
    press(page, "Record consent…")
    with page.expect_response("**/time"):
        save(page, "They have agreed", "Consent recorded")
    expect(page.get_by_text("This patient has no kit")).to_be_visible()
    page.context.set_offline(True)
    press(page, "Running")
    after(2, "Walking")  # the first was a slip
    after(30, "Side stepping")
    after(40, "Stop")
    page.clock.set_system_time(WRONG_DATE.replace(year=2031))  # someone sets the tablet's date
    after(8, "Lying")
    after(20, "Wrong tap")
    press(page, "Sitting")
    after(20, "Standing")
    expect(page.locator("#unsent")).to_contain_text("Labels not yet sent: 3.")
    assert stored(site, start_us) == []

    page.context.set_offline(False)
    expect(page.locator("#unsent")).to_be_hidden()
    sent = [("walking", 2, 32), ("side_stepping", 32, 72), ("sitting", 100, 120)]
    assert stored(site, start_us) == sent
    expect(page.locator(".labels li")).to_have_count(3)

    with page.expect_response("**/time"):
        page.reload()
    expect(page.locator("#doing")).to_have_text("Standing")
    after(3600, "Stop")
    expect(page.locator("#queries")).to_contain_text("Was Stop forgotten?")
    page.get_by_label("Minutes to keep").fill("1.5")
    press(page, "Keep")
    expect(page.locator(".labels li")).to_have_count(4)
    assert stored(site, start_us) == [*sent, ("standing", 120, 210)]
    assert page.evaluate("localStorage.length") == 0
    page.clock.resume()
    check_page(page)


def refresh(page):
    """As the page does every ten seconds."""
    page.evaluate(
        "dispatchEvent(new Event('online')), document.dispatchEvent(new Event('refresh'))"
    )


def test_a_visit_outlasts_its_session_but_not_the_consent(site, open_page, monkeypatch):
    client = site.client("clinician")
    patient_id, page, start_us = consenting(site, client), open_page("clinician"), days_ago(1)
    server_us, asked = [start_us], []
    for module in (routes, labelling):
        monkeypatch.setattr(module, "now_us", lambda: server_us[0])
    page.on("dialog", lambda dialog: (asked.append(dialog.type), dialog.accept()))
    page.clock.install(time=WRONG_DATE)
    page.clock.pause_at(WRONG_DATE.replace(hour=1))

    def wait(seconds):
        server_us[0] += seconds * SECOND_US
        page.clock.fast_forward(seconds * 1000)

    def open_visit():
        with page.expect_response("**/training-consent"):
            page.goto(f"/patients/{patient_id}/visit")

    def is_active():
        with site.stores.database.read() as db:
            return max(db.scalars(select(sessions.c.active_us))) > idle_us

    open_visit()
    idle_us = clock.now_us() - 20 * MINUTE_US
    change(site.stores, lambda db: db.execute(update(sessions).values(active_us=idle_us)))
    press(page, "Sitting")
    wait_until(is_active, "a tap to count as use of the session")
    label(client, patient_id, "lying", start_us, start_us + 10 * SECOND_US)  # on another tablet
    wait(30)
    press(page, "Walking")
    expect(page.locator("#queries")).to_contain_text("It overlaps the label Lying")
    wait(30)
    change(site.stores, lambda db: db.execute(delete(sessions)))
    refresh(page)
    page.wait_for_url("**/login?*")
    assert asked == []  # a question would have kept the patient on the screen
    wait(60)
    cookie = {"name": SESSION_COOKIE, "value": site.session("clinician")}
    page.context.add_cookies([cookie | {"url": page.url.partition("/login")[0]}])
    open_visit()
    press(page, "Stop")
    expect(page.locator("#queries")).to_contain_text("This page was closed after 0.5 min.")
    page.get_by_label("Minutes to keep").last.fill("0.5")
    with page.expect_response("**/labels"):
        page.get_by_role("button", name="Keep").last.click()
    assert stored(site, start_us) == [("lying", 0, 10), ("walking", 30, 60)]

    change(site.stores, consents.withdraw, patient_id, "clinician")
    with page.expect_event("load"):
        refresh(page)
    expect(page.get_by_text("A supervised visit needs consent")).to_be_visible()
    assert page.evaluate("localStorage.length") == 0

    change(site.stores, consents.give, patient_id, None, "clinician")
    open_visit()
    press(page, "Walking")
    change(site.stores, erasure.erase_patient, patient_id)
    with page.expect_event("load"):
        refresh(page)
    assert page.evaluate("localStorage.length") == 0


def test_a_span_is_dragged_out_corrected_and_goes_with_the_consent(site, open_page):
    patient_id = consenting(site, site.client("clinician"), time_zone=ZONE)
    day = local_date(days_ago(3), ZONE)
    nine_us = local_time_us(day, 9, ZONE)
    change(site.stores, assignments.assign, patient_id, "kit", "hip", Placement.HIP, 0)
    ingest(site.stores, messages(doing(nine_us)))
    settle(site.stores)
    page = open_page("clinician")
    page.goto(f"/patients/{patient_id}/day?date={day}&part=morning")
    box = page.locator(".plot.strip > svg").bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + 5)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * (3 + 1 / 6) / 6, box["y"] + 5)
    page.mouse.up()
    page.locator("#mark select").select_option("running")
    save(page, "Save label", "Label saved")
    assert stored(site, nine_us) == [("running", 0, 600)]
    expect(page.locator(".labels")).to_contain_text("Kept: hip 2 min")
    expect(page.locator(".plot.band .a-running")).to_be_visible()

    press(page, "Correct Running at 09:00:00")
    page.locator(".labels select").select_option("walking")
    page.locator(".labels [name=end]").fill(f"{day}T09:01:30")
    save(page, "Save correction", "Label corrected")
    assert stored(site, nine_us) == [("walking", 0, 90)]
    page.set_viewport_size({"width": 390, "height": 844})
    check_page(page)

    page.goto(f"/patients/{patient_id}/record")
    page.once("dialog", lambda dialog: dialog.accept())
    save(page, "Withdraw consent", "Consent withdrawn")
    assert stored(site, nine_us) == []
