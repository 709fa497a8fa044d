"""An operator in a real browser, with a real gateway process, broker, ingest and alert service."""

import json
from pathlib import Path

from playwright.sync_api import expect

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.clinic import assignments
from bodyhub_cloud.core.clock import MINUTE_US, now_us
from bodyhub_cloud.demo.wearer import Stretch, simulate
from bodyhub_cloud.recordings import write_plain
from bodyhub_shared.enrolment import decode_enrolment
from bodyhub_shared.messages import Unit
from bodyhub_shared.placements import Placement
from bodyhub_shared.runs import cut_runs
from tests.support.browser import assert_accessible, new_page
from tests.support.fleet import issue_kit, report, sensor_health
from tests.support.inboxes import webhook_receiver
from tests.support.motion import at
from tests.support.servers import wait_until
from tests.support.stack import Stack
from tests.support.web import open_site, running

QUICK_ALERTS = {
    "BODYHUB_ALERT_INTERVAL_S": "0.2",
    "BODYHUB_ALERT_OPEN_AFTER_S": "0",
    "BODYHUB_ALERT_CLOSE_AFTER_S": "0",
    "BODYHUB_ALERT_SETUP_S": "0",
    "BODYHUB_ALERT_DISK_MB": "0",
    "BODYHUB_ALERT_WEBHOOK_SECRET": "A" * 32,
}


def a_walk(path):
    start_us = now_us() - 10 * MINUTE_US
    samples = simulate([Stretch(start_us, start_us + MINUTE_US, Activity.WALKING)], Placement.HIP)
    write_plain(cut_runs(samples), path)
    return path


def reload_until(page, locator):
    wait_until(lambda: page.reload() and locator.is_visible(), str(locator))


def test_from_enrolment_through_a_silent_gateway_to_a_closed_alert(browser, tmp_path):
    with (
        Stack(tmp_path, services=["ingest"]) as stack,
        open_site(stack.settings) as site,
        running(stack.settings) as address,
        webhook_receiver() as receiver,
    ):
        stack.start_service("alerts", BODYHUB_ALERT_WEBHOOK_URL=receiver.url, **QUICK_ALERTS)
        page = new_page(browser, address, site.session("operator"))
        page.goto("/")
        expect(page.get_by_text("No gateways yet")).to_be_visible()

        page.get_by_role("button", name="Enrol a gateway").click()
        page.get_by_label("Gateway id").fill("kit-1")
        with page.expect_download() as download:
            page.get_by_role("button", name="Enrol and download").click()
        enrolment = decode_enrolment(Path(download.value.path()).read_text())
        expect(page.get_by_text("Waiting for its first connection")).to_be_visible()

        # A clinician issued the kit long ago, and it has never been plugged in.
        patient = site.enrol("Secret Name")
        with site.stores.database.write() as db:
            assignments.assign(
                db, patient.id, "kit-1", "hip", Placement.HIP, now_us() - 90 * MINUTE_US
            )
        page.get_by_role("link", name="Fleet").click()
        reload_until(page, page.get_by_text("Gateway silent"))
        assert_accessible(page)

        page.get_by_role("link", name="Alerts").click()
        page.get_by_role("button", name="Acknowledge Gateway silent kit-1").click()
        expect(page.get_by_role("cell", name="Acknowledged by operator")).to_be_visible()
        assert_accessible(page)

        files = {"hip": a_walk(tmp_path / "hip.csv")}
        gateway = stack.gateway(enrolment.gateway_id, files, port=enrolment.port)
        gateway.command.remove("--until-done")
        with gateway:
            reload_until(page, page.get_by_text("No open alerts"))
            page.get_by_role("link", name="Closed").click()
            expect(page.get_by_role("row", name="Gateway silent")).to_contain_text(
                "Closed just now"
            )
            page.get_by_role("link", name="kit-1").click()
            expect(page.get_by_role("heading", level=1)).to_contain_text("Online")
            assert "Secret Name" not in page.content()
            assert_accessible(page)
            gateway.kill()
        reload_until(page, page.get_by_role("heading", name="kit-1 Offline"))

        page.once("dialog", lambda question: question.accept())
        page.get_by_role("button", name="Revoke").click()
        expect(page.get_by_role("heading", level=1)).to_contain_text("Revoked")
        page.get_by_role("link", name="Pipeline").click()
        assert_accessible(page)

        wait_until(lambda: len(receiver.requests) >= 2, "both notifications")
        told = [json.loads(request.body)["text"] for request in receiver.requests]
        assert told[:2] == ["Opened: Gateway silent (kit-1)", "Closed: Gateway silent (kit-1)"]
        assert page.faults == []
        page.context.close()


def test_a_gateways_page_shows_the_unit_and_when_it_changed(browser, site):
    history = (
        Unit(hardware_id="<b>old</b>", since_us=at("2026-03-02T09:00Z")),
        Unit(hardware_id="A0:9E:1A:12:34:56", since_us=at("2026-03-09T14:30Z")),
    )
    with site.stores.database.write() as db:
        issue_kit(db, "kit-1", 0)
    sensors = sensor_health(units=history), sensor_health(id="thigh")
    report(site.stores, "kit-1", now_us(), sensors=sensors)
    with running(site.settings) as address:
        page = new_page(browser, address, site.session("operator"))
        page.goto("/fleet/kit-1")
        expect(page.get_by_text("swapped in")).to_contain_text("A0:9E:1A:12:34:56")
        expect(page.get_by_text("swapped in")).to_contain_text("14:30")
        expect(page.get_by_text("first seen")).to_contain_text("Before: <b>old</b>")
        expect(page.get_by_text("Not reported", exact=True)).to_be_visible()
        assert_accessible(page)
