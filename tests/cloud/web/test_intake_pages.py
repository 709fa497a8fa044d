"""An operator sees to deferred, unplaced and quarantined data in a real browser."""

from playwright.sync_api import expect

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.core.clock import DAY_US, now_us
from bodyhub_cloud.storage.raw import quarantine
from bodyhub_cloud.storage.raw.quarantine import Rejected
from tests.support.browser import assert_accessible
from tests.support.pipeline import enrol, ingest, messages, simulated_runs
from tests.support.web import read_all

WALK = [(Activity.WALKING, 1)]


def test_batches_from_years_ahead_are_taken_in_placed_and_taken_back(site, open_page):
    enrol(site.stores)
    sent = messages(simulated_runs(now_us() + 999 * DAY_US, WALK))
    ingest(site.stores, sent)
    page, asked = open_page("operator", timezone_id="Asia/Tokyo"), []
    page.on("dialog", lambda dialog: (asked.append(dialog.message), dialog.accept()))
    page.goto("/pipeline")
    expect(page.get_by_text("in the future")).to_be_visible()
    page.get_by_role("button", name="Take in").click()
    expect(page.get_by_text("Being taken in", exact=True)).to_be_visible()
    ingest(site.stores, sent)
    page.reload()
    assert_accessible(page)
    page.get_by_label("Data without a time table").get_by_role("link").click()

    start = page.get_by_label("First sample, in UTC")
    start.fill("2198-01-01T09:00")
    page.get_by_role("button", name="Place").click()
    expect(page.get_by_role("alert")).to_contain_text("in the future")
    start.fill("2026-03-02T09:00")
    page.get_by_role("button", name="Place").click()
    expect(page.get_by_text("Placed at")).to_contain_text("09:00 UTC")
    assert "up to 2 days" in asked[-1]
    assert_accessible(page)
    (boot,) = read_all(site.client("operator"), "/api/v1/gateways/kit/boots")
    assert (boot["start"], boot["batches"]) == ("2026-03-02T09:00:00Z", len(sent))
    page.get_by_role("button", name="Take back").click()
    expect(page.get_by_text("Unplaced", exact=True)).to_be_visible()


def test_the_quarantine_is_replayed_and_discarded(site, open_page):
    payloads = [b"junk", *(one.payload for one in messages(simulated_runs(DAY_US, WALK)))]
    with site.stores.database.write() as db:
        quarantine.put_in_quarantine(db, [Rejected("kit", one, "Earlier") for one in payloads])
    page = open_page("operator")
    page.on("dialog", lambda dialog: dialog.accept())
    page.goto("/pipeline/quarantine?gateway=kit")
    page.get_by_role("button", name="Replay").click()
    expect(page.get_by_text("Earlier")).to_have_count(1)
    page.get_by_role("button", name="Discard").click()
    expect(page.get_by_text("Nothing is in quarantine")).to_be_visible()
