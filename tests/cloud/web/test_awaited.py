"""Time that a simulated sensor's memory, a spool or the pipeline still holds, on a turned clock."""

import io
import json
import re
import zipfile
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect
from sqlalchemy import event, select, update

from bodyhub_cloud.alerts.rules.patient_rules import load_cases
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.clinic import assignments, confirmation, erasure
from bodyhub_cloud.clinic.care import completeness, goals
from bodyhub_cloud.core import clock
from bodyhub_cloud.core.clock import DAY_US, FOREVER_US, HOUR_US, MINUTE_US, now_us
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.fleet import gateways, losses
from bodyhub_cloud.pipeline.dispatch.dispatcher import Dispatcher
from bodyhub_cloud.pipeline.ingest.inbox import Message
from bodyhub_cloud.storage.sql import tables
from bodyhub_shared.messages import Loss, encode_message
from bodyhub_shared.topics import Channel
from tests.support import diary, fleet
from tests.support.browser import check_page
from tests.support.corrections import doing, expire_at
from tests.support.fleet import logging_sensor
from tests.support.pipeline import ingest, messages, settle
from tests.support.web import read_all

LYING, SITTING = Activity.LYING, Activity.SITTING
MONDAY_US = 1_773_014_400_000_000  # 9 March 2026, which is today
UNTIL_TEN = [(LYING, 420), (SITTING, 180)]
UNTIL_EIGHT = [(LYING, 420), (SITTING, 60), (Activity.WALKING, 5), (SITTING, 715)]


def at(hours):
    return MONDAY_US + round(hours * HOUR_US)


def loss(start_hours, end_hours, cause="memory_full"):
    return Loss(start_us=at(start_hours), end_us=at(end_hours), cause=cause)


@pytest.fixture(autouse=True)
def _one_in_the_afternoon(monkeypatch):
    monkeypatch.setattr(clock, "time", SimpleNamespace(time_ns=lambda: 1000 * (at(13) + 1)))


class Wearer:
    """Sedentary, with a goal. Their data ends at 20:00 yesterday, unless `plans` go on."""

    def __init__(self, site, plans=()):
        self.stores, self.patient, self.client = site.stores, site.enrol(), site.client("clinician")
        self.home = f"/patients/{self.patient.id}"
        self.api = f"/api/v1{self.home}"
        with self.stores.database.write() as db:
            gateways.add(db, "kit", "", "no password")
            self.use = fleet.hand_over(db, self.patient.id, "kit", at(-7 * 24))
            goals.prescribe(db, self.patient.id, "daily_steps", 7000, diary.date_ago(7), "dr")
        whole = dict.fromkeys(range(2, 8), diary.ordinary_day(5))
        diary.write(self.stores, self.patient, whole | {1: UNTIL_EIGHT} | dict(plans))

    def report(self, *sensors, seen_us=None, **changes):
        changes |= {"sensors": sensors} if sensors else {}
        fleet.report(self.stores, "kit", seen_us or now_us(), **changes)

    def hours(self, days_ago=1):
        """Unseen and awaited."""
        day = diary.date_ago(days_ago)
        (row,) = read_all(self.client, f"{self.api}/days", start=day, end=day)
        return row["unseen_s"] / 3600, row["awaited_s"] / 3600

    def listed(self):
        return read_all(self.client, "/api/v1/patients")[0]

    def text(self, address):
        response = self.client.get(address)
        assert response.status_code == 200
        return " ".join(re.sub(r"<[^>]*>", " ", response.text).split())


HOLDERS = {
    "nothing": ({}, (3, 0)),
    "a backlog": ({"spool_batches": 900, "spool_age_s": 16 * 3600}, (1, 2)),
    "an undated backlog": ({"spool_batches": 900}, (0, 3)),
    "a silent gateway": ({"seen_us": at(-2)}, (2, 1)),
    "a late last will": ({"online": False, "time_us": at(-2)}, (2, 1)),
    "a gateway that is off": ({"seen_us": at(-12)}, (3, 0)),
    "a memory": ({"sensors": (logging_sensor(at(-3)),)}, (1, 2)),
    "a memory, days back": ({"sensors": (logging_sensor(at(-200), by_cable=True),)}, (0, 3)),
    "a memory behind a gateway that is off": (
        {"seen_us": at(-30), "sensors": (logging_sensor(at(-30), link="streaming"),)},
        (0, 3),
    ),
    "a memory that filled": ({"sensors": (logging_sensor(at(-4), full_us=at(-3)),)}, (2, 1)),
    "a memory with a loss": (
        {"sensors": (logging_sensor(at(-4), fetching=True, losses=(loss(-2, 0),)),)},
        (1, 2),
    ),
    "a mark that lags behind a dropout, after a loss": (
        {"sensors": (logging_sensor(at(-6), "streaming", losses=(loss(-4, 0),)),)},
        (3, 0),
    ),
    "a memory that stopped": ({"sensors": (logging_sensor(at(-4), recording=False),)}, (3, 0)),
    "a memory that is overdue": ({"sensors": (logging_sensor(at(-160)),)}, (3, 0)),
    "a fetch behind a backlog": (
        {"spool_batches": 900, "spool_age_s": 7200, "sensors": (logging_sensor(at(13)),)},
        (0, 3),
    ),
    "a fetch with a loss behind a backlog": (
        {
            "spool_batches": 900,
            "spool_age_s": 7200,
            "sensors": (logging_sensor(at(13), losses=(loss(-2, 0),)),),
        },
        (1, 2),
    ),
    "a live batch": (
        {"spool_batches": 1, "spool_age_s": 9, "sensors": (logging_sensor(at(13)),)},
        (3, 0),
    ),
    "a memory that was read": ({"sensors": (logging_sensor(at(12)),)}, (3, 0)),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_gap_is_awaited_while_something_may_hold_it_and_verdicts_wait(site, holder):
    wearer, (report, hours) = Wearer(site), HOLDERS[holder]
    wearer.report(**report)
    assert wearer.hours() == hours
    (week,), waits = wearer.listed()["progress"], hours[1] > 0
    assert (week["verdict"], week["awaited"]) == ("unknown" if waits else "missed", waits)
    summary = wearer.client.get(f"{wearer.api}/summary").json()
    assert summary["awaited_s"] == 3600 * hours[1]
    assert summary["daily"]["unseen_s"] == pytest.approx(3600 * hours[0] / 7, abs=0.01)


def test_pages_and_exports_say_what_is_awaited_until_the_kit_is_returned(site):
    wearer = Wearer(site)
    wearer.report(logging_sensor(at(-2), by_cable=True))
    words = "17 min a day not seen, and 1 h awaited"
    assert wearer.listed()["progress"][0]["reason"] == f"at least 500 steps; {words}"
    for tab in ("", "/care", "/trends?span=week", "/report", "/day?date=2026-03-08", None):
        text = wearer.text("/patients" if tab is None else wearer.home + tab)
        assert not re.search("Below goal|Not met", text), tab
        assert "Awaited, while awake 1 h" in text or (words in text and "Data awaited" in text), tab
    assert "Data awaited" in wearer.text(f"{wearer.home}/day")
    assert 'rect class="awaited" x=' in wearer.client.get(f"{wearer.home}/actogram").text

    def notes():
        entries = wearer.client.get(f"{wearer.api}/export.fhir?start=2026-03-08").json()["entry"]
        found = (entry["resource"] for entry in entries[1:])
        return {one["note"][0]["text"] for one in found if "note" in one}

    assert notes() == {
        f"A lower bound: {gaps}." for gaps in (words, "2 h a day not seen, and 1 h awaited")
    }
    unread = "hip has been read only up to 8 Mar 2026, 22:00. The rest counts as not seen"
    assert f"{unread} until it is plugged into this gateway" in wearer.text(f"{wearer.home}/kit")
    returned = {"end": "2026-03-09T12:00:00Z"}
    assert wearer.client.post(f"{wearer.api}/kits/kit/return", json=returned).status_code == 204
    assert wearer.hours() == (3, 0)
    assert notes() == {f"A lower bound: {gap} a day not seen." for gap in ("3 h", "26 min")}
    assert wearer.listed()["progress"][0]["verdict"] == "missed"


def test_an_outing_over_midnight_and_a_clock_change_is_awaited_by_the_patients_clock(site):
    """New York's clocks went forward at 02:00 yesterday, and it is 09:00 there."""
    patient = site.enrol(time_zone="America/New_York")
    with site.stores.database.write() as db:
        gateways.add(db, "kit", "", "no password")
        fleet.hand_over(db, patient.id, "kit", at(-7 * 24))
    diary.write(site.stores, patient, {2: UNTIL_EIGHT, 1: [(None, 420), (SITTING, 60)]})
    fleet.report(site.stores, "kit", now_us(), sensors=(logging_sensor(at(-11)),))
    days = read_all(site.client("clinician"), f"/api/v1/patients/{patient.id}/days")
    assert [(day["unseen_s"], day["awaited_s"]) for day in days] == [(10_800, 0), (3600, 14 * 3600)]


def test_fetched_data_is_awaited_until_the_workers_have_put_it_in_the_day(site):
    wearer = Wearer(site)
    wearer.report(logging_sensor(now_us(), link="streaming"))
    ingest(site.stores, messages(doing(at(-4), minutes=3)))
    assert wearer.hours()[1] == pytest.approx(3 / 60, abs=0.001)
    Dispatcher(site.stores.database, Settings(analysis_delay_s=0, tasks_in_flight=1), print).tick()
    assert wearer.hours()[1] == pytest.approx(3 / 60, abs=0.001)
    with site.stores.database.write() as db:
        db.execute(update(tables.pending_spans).values(task="", due_us=0, attempts=2))
    assert wearer.hours() == (3, 0)
    settle(site.stores)
    assert wearer.hours() == (pytest.approx(3 - 3 / 60, abs=0.01), 0)


@pytest.mark.parametrize(
    ("sensor", "seen_us", "words"),
    [
        (logging_sensor(at(10.034)), at(13), "Away since 10:02; the sensor is recording"),
        (
            logging_sensor(at(10), "streaming", fetching=True, reached_us=at(13)),
            at(13),
            "Fetching what the sensor recorded since 10:00",
        ),
        (
            logging_sensor(at(-4), by_cable=True),
            at(13),
            "Last plugged in Sun 8 Mar, 20:00; the sensor is recording",
        ),
        (
            logging_sensor(at(9), full_us=at(12)),
            at(13),
            "Away since 09:00; the sensor’s memory has been full since 12:00",
        ),
        (
            logging_sensor(at(10), "streaming"),
            at(10),
            "Last reached 10:00; the gateway is silent",
        ),
        (
            logging_sensor(at(10.5), reached_us=at(10)),
            at(13),
            "Away since 10:30; the sensor is recording",
        ),
        (
            logging_sensor(at(-12)),
            at(13),
            "Away since Sun 8 Mar, 12:00; the sensor should be recording",
        ),
        (logging_sensor(at(12.99)), at(13), None),
        (fleet.sensor_health(link="searching"), at(13), None),
    ],
    ids=["away", "fetch", "cable", "full", "silent", "cut fetch", "days", "dropout", "streams"],
)
def test_clinicians_are_told_where_a_logging_sensor_is(site, sensor, seen_us, words):
    wearer = Wearer(site, {0: UNTIL_TEN})
    wearer.report(sensor, seen_us=seen_us)
    assert wearer.listed()["whereabouts"] == ([words] if words else [])
    assert read_all(wearer.client, f"{wearer.api}/kits")[0]["sensors"][0]["whereabouts"] == words
    for address in ("/patients", wearer.home, f"{wearer.home}/day", f"{wearer.home}/kit"):
        text = wearer.text(address)
        assert words in text if words else "Away since" not in text, address


def test_the_timeline_tells_awaited_from_lost_time_and_fills_in_by_itself(site, open_page):
    morning = [(LYING, 420), (SITTING, 60), (None, 60), (SITTING, 62)]
    wearer, lost = Wearer(site, {0: morning}), (loss(8, 9, "power_lost"),)
    wearer.report(logging_sensor(at(10) + 2 * MINUTE_US, losses=lost))
    assert wearer.hours(0) == (1, pytest.approx(2 + 58 / 60))
    page = open_page("clinician", viewport={"width": 390, "height": 800})
    page.clock.install()
    page.goto(f"{wearer.home}/day")
    strip = page.locator(".plot.strip")
    expect(page.get_by_text("Away since 10:02; the sensor is recording")).to_be_visible()
    expect(strip.locator("rect.awaited")).to_have_attribute("x", "41.806%")
    expect(strip.locator('[data-tip^="Not seen. The sensor’s battery"]')).to_have_count(1)
    check_page(page)

    diary.write(site.stores, wearer.patient, {0: [*morning, (Activity.WALKING, 178)]})
    wearer.report(logging_sensor(now_us(), "streaming", losses=lost))
    page.clock.fast_forward(16_000)
    expect(strip.locator("rect.a-walking")).to_have_count(1)
    expect(strip.locator("rect.awaited")).to_have_count(0)
    expect(page.get_by_text("Away since")).to_have_count(0)
    expect(page.locator("#day")).to_contain_text(
        "Not seen 08:00–09:00. The sensor’s battery was flat, or it restarted."
    )
    wearer.report(logging_sensor(at(-4), by_cable=True))
    for tab in ("care", "report"):
        page.goto(f"{wearer.home}/{tab}")
        expect(page.get_by_text("3 h awaited").first).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth"), tab


def test_losses_outlast_their_reports_and_follow_the_assignment(site):
    wearer, heir = Wearer(site), site.enrol()
    for lost in (loss(-4, -3), loss(-4, -2), loss(-1, 0, "a-new-cause"), loss(2, 1), loss(20, 21)):
        wearer.report(logging_sensor(now_us(), losses=(lost,)))

    def told(patient):
        found = read_all(wearer.client, f"/api/v1/patients/{patient.id}/losses")
        return [(one["start"][11:16], one["end"][11:16], one["cause"]) for one in found]

    assert told(wearer.patient) == [
        ("20:00", "22:00", "memory_full"),
        ("23:00", "00:00", "a-new-cause"),
    ]
    assert "Not seen 20:00–22:00. The sensor’s memory was full." in wearer.text(
        f"{wearer.home}/day?date=2026-03-08"
    )
    assert read_all(wearer.client, f"{wearer.api}/losses", start="2026-03-09") == []
    with site.stores.database.write() as db:
        confirmation.doubt(db, now_us())
    assert told(wearer.patient) == []
    with site.stores.database.write() as db:
        assignments.give_back(db, wearer.use, at(-3))
        fleet.hand_over(db, heir.id, "kit", at(-3))
    assert told(wearer.patient) == [("20:00", "21:00", "memory_full")]
    assert told(heir)[0] == ("21:00", "22:00", "memory_full")
    archive = site.client("administrator").get(f"{wearer.api}/export.zip").content
    record = json.loads(zipfile.ZipFile(io.BytesIO(archive)).read("record.json"))
    assert [one["end_us"] for one in record["sensor_losses"]] == [at(-3)]


def test_losses_go_with_an_erasure_for_good_and_expire_with_the_days(any_stores):
    report = fleet.heartbeat(sensors=(logging_sensor(now_us(), losses=(loss(-4, -2),)),))
    heartbeat = [Message("kit", Channel.HEALTH, encode_message(report))]

    def kept():
        with any_stores.database.read() as db:
            for table in (tables.gateway_status, tables.gateway_history):
                assert "memory_full" not in db.scalar(select(table.c.report))
            return losses.find(db, [use.sensor_id], (0, FOREVER_US))[use.sensor_id]

    with any_stores.database.write() as db:
        use = fleet.issue_kit(db, "kit", at(-24))
        assignments.give_back(db, use, at(-3))
    ingest(any_stores, heartbeat)
    assert kept() == [loss(-4, -2)]
    with any_stores.database.write() as db:
        assert completeness.horizon(db, use.patient_id).awaited == []
        erasure.erase_patient(db, use.patient_id)
    ingest(any_stores, heartbeat)
    assert kept() == [loss(-3, -2)]
    expire_at(any_stores, Settings(rollup_retention_days=2), now_us() + 4 * DAY_US)
    assert kept() == []


def test_operators_see_a_memorys_state_use_and_mark(site):
    wearer, operator = Wearer(site), site.client("operator")
    wearer.report(logging_sensor(at(10), used_percent=50.0, full_us=at(16)))
    assert operator.get("/api/v1/gateways/kit").json()["sensors"][0]["memory"] == {
        "state": "away",
        "by_cable": False,
        "used_percent": 50,
        "complete_until": "2026-03-09T10:00:00Z",
        "reached_at": "2026-03-09T10:00:00Z",
        "full_at": "2026-03-09T16:00:00Z",
    }
    wearer.client = operator
    assert "Away, recording" in wearer.text("/fleet")
    assert (
        "Memory used 50%, full at 9 Mar 2026, 16:00 UTC Complete up to 9 Mar 2026, 10:00 UTC"
        in wearer.text("/fleet/kit")
    )
    wearer.report(logging_sensor(at(10), "streaming", fetching=True))
    assert "Sensor hip Fetching" in wearer.text("/fleet/kit")
    wearer.report(fleet.sensor_health())
    assert operator.get("/api/v1/gateways/kit").json()["sensors"][0]["memory"] is None


def test_many_patients_horizons_take_no_more_queries_than_one(stores):
    with stores.database.write() as db:
        ids = [fleet.issue_kit(db, f"kit-{number}", 0).patient_id for number in range(3)]
    for number in range(3):
        fleet.report(stores, f"kit-{number}", now_us(), sensors=(logging_sensor(at(10)),))
    queries = []
    with stores.database.read() as db:
        event.listen(db, "before_cursor_execute", lambda *_: queries.append(None))
        load_cases(db, ids[:1], now_us())
        for_one = len(queries)
        assert [case.days["awaited_s"][-1] for case in load_cases(db, ids, now_us())] == [
            10_800
        ] * 3
    assert len(queries) == 2 * for_one
