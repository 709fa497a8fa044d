import re

import numpy as np
import pytest
from sqlalchemy import insert

from bodyhub_cloud.alerts.engine import check_fleet
from bodyhub_cloud.analysis.wear.mounting import Mounting
from bodyhub_cloud.analysis.wear.periods import WearPeriod
from bodyhub_cloud.analysis.wear.sensor_minutes import summarise_minutes
from bodyhub_cloud.clinic import assignments
from bodyhub_cloud.core.clock import DAY_US, HOUR_US, MINUTE_US, now_us
from bodyhub_cloud.core.settings.alerts import AlertSettings
from bodyhub_cloud.fleet import gateways, health, sensor_quality
from bodyhub_cloud.fleet.kits import Use
from bodyhub_cloud.fleet.sensors import IMPORT_GATEWAY
from bodyhub_cloud.storage.raw import quarantine
from bodyhub_cloud.storage.raw.quarantine import Rejected
from bodyhub_cloud.storage.sql import sensor_days, tables
from bodyhub_cloud.storage.work import pending
from bodyhub_cloud.web.charts.sparklines import Axis, plot, strip
from bodyhub_shared.enrolment import decode_enrolment
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import SECOND_US, Samples
from tests.support.fleet import heartbeat, issue_kit, report, sensor_health
from tests.support.web import open_site, read_all

MARKUP = '<img src=x onerror="alert(1)"> =1+1 Δοκιμή'


@pytest.fixture
def operator(site):
    return site.client("operator")


def ids(client, **params):
    return [gateway["id"] for gateway in read_all(client, "/api/v1/gateways", **params)]


def check(site):
    check_fleet(site.stores.database, AlertSettings(alert_open_after_s=0), (), now_us())


def test_the_fleet_is_sorted_by_trouble_searched_and_paged(site, operator):
    time_us = now_us()
    with site.stores.database.write() as db:
        for name in ("a-well", "battery", "just-left", "silent", "taken"):
            issue_kit(db, name, time_us - 9 * DAY_US, label=f"Depot {name.upper()}")
        gateways.add(db, "a-spare", "", "no password")
    report(site.stores, "a-well", time_us, software="0.2.0")
    report(site.stores, "battery", time_us, sensors=(sensor_health(battery_percent=3),))
    report(site.stores, "just-left", time_us - 5 * MINUTE_US)
    report(site.stores, "silent", time_us - HOUR_US)
    report(site.stores, "taken", time_us - DAY_US)
    check(site)
    (taken,) = read_all(operator, "/api/v1/alerts", gateway="taken")
    operator.post(f"/api/v1/alerts/{taken['id']}/acknowledge")

    in_trouble = ["silent", "battery", "taken", "just-left"]
    assert ids(operator, limit=4) == [*in_trouble, "a-well", "a-spare"]
    assert ids(operator, show="trouble") == in_trouble
    assert ids(operator, show="online") == ["battery", "a-well"]
    assert ids(operator, show="spare") == ["a-spare"]
    assert ids(operator, q="depot 0.2.0") == ["a-well"]
    assert ids(operator, q="Gateway SILENT") == ["silent", "taken"]
    assert ids(operator, q="%") == []


def test_a_long_fleet_turns_pages_and_a_page_past_the_end_shows_the_last(site, operator):
    with site.stores.database.write() as db:
        for number in range(30):
            gateways.add(db, f"kit-{number:02}", "", "no password")
    pages = [operator.get("/fleet", params={"page": page}).text for page in (1, 2, 9)]
    assert [len(re.findall(r'href="/fleet/kit-', page)) for page in pages] == [25, 5, 5]


def test_a_gateway_shows_its_report_its_clock_and_its_history(site, operator):
    time_us = now_us()
    report(site.stores, "kit", time_us - 2 * HOUR_US, software="0.0.9", spool_batches=7)
    report(site.stores, "kit", time_us - HOUR_US, online=False)
    report(site.stores, "kit", time_us, uptime_s=60.0, time_us=time_us + 90 * SECOND_US)
    gateway = operator.get("/api/v1/gateways/kit").json()
    assert (gateway["state"], gateway["report"]["clock_offset_s"]) == ("online", 90)
    assert gateway["sensors"][0]["report"]["battery_percent"] == 80
    assert gateway["sensors"][0]["completeness"] is None
    history = read_all(operator, "/api/v1/gateways/kit/history", limit=2)
    assert [(one["online"], one["spool_batches"]) for one in history] == [
        (True, 7),
        (False, 7),
        (True, 0),
    ]
    page = operator.get("/fleet/kit").text
    for change in ("Went offline", "Back online", "Restarted", "from 0.0.9 to 0.1.0", "min fast"):
        assert change in page


def test_completeness_counts_what_arrived_at_a_usable_rate_since_the_assignment(stores):
    day_us = 20_000 * DAY_US
    start_us = day_us - 10 * MINUTE_US
    sound = np.arange(day_us - 10 * MINUTE_US, day_us + 5 * MINUTE_US, 20_000)
    collapsed = np.arange(day_us + 5 * MINUTE_US, day_us + 10 * MINUTE_US, 5 * SECOND_US)
    time_us = np.concatenate([sound, collapsed])
    acc_g = np.tile(np.float32([1, 0, 0]), (len(time_us), 1))
    minutes = summarise_minutes(Samples(time_us, acc_g), Placement.HIP)
    with stores.database.write() as db:
        use = Use(issue_kit(db, "kit", start_us).id, Placement.HIP, start_us)
        yesterday, today = (
            sensor_days.DayKey(use.assignment_id, day_us - n * DAY_US) for n in (1, 0)
        )
        sensor_days.save_minutes(db, {yesterday: minutes[:10], today: minutes[10:]})
        turned = WearPeriod(day_us - DAY_US, day_us, True, Mounting.UPSIDE_DOWN)
        sensor_days.save_periods(db, {yesterday: (turned,)})
        asked_us = day_us + 25 * MINUTE_US  # of which the last five are still in the pipeline
        assert sensor_quality.latest(db, use, asked_us)[1:] == (0.5, Mounting.UPSIDE_DOWN)
        assert [day[1:] for day in sensor_quality.by_day(db, use, 7, asked_us)] == [
            (1.0, Mounting.UPSIDE_DOWN),
            (0.25, Mounting.UNKNOWN),
        ]


def test_a_chart_leaves_slots_without_a_report_empty():
    axis = Axis(start_us=0, end_us=60, now_us=45, slot_us=10, tick_us=30)
    chart = plot(axis, {0: 5, 12: 10, 25: None, 41: 0}, "{:.0f}".format, 1)
    assert chart.line == "M0 50.0H1V0.0H2M4 100.0H5"
    assert (chart.top, chart.summary) == ("10", "0 to 10")
    assert strip(axis, {12: True, 25: False, 41: True}).up_share == 0.5


def test_enrolling_downloads_a_file_and_revoking_ends_it(site, operator):
    answer = operator.post("/api/v1/gateways", json={"id": "kit-7", "label": "Depot"})
    assert answer.status_code == 201
    assert answer.headers["Content-Disposition"] == 'attachment; filename="kit-7.enrolment.json"'
    assert answer.headers["Cache-Control"] == "no-store"
    first = decode_enrolment(answer.text)
    assert first.password not in operator.get("/api/v1/gateways/kit-7").text
    assert operator.post("/api/v1/gateways", json={"id": "kit-7"}).status_code == 409
    again = operator.post("/api/v1/gateways", json={"id": "kit-7", "replace": True})
    assert decode_enrolment(again.text).password != first.password

    assert operator.post("/api/v1/gateways/kit-7/revoke").status_code == 204
    gateway = operator.get("/api/v1/gateways/kit-7").json()
    assert (gateway["state"], gateway["label"]) == ("revoked", "Depot")
    with site.stores.database.read() as db:
        assert gateways.password_hashes(db) == {}


@pytest.mark.parametrize("name", ["", "Kit 1", "_ingest", 'a"\r\nb', "kit\n", "k" * 25])
def test_a_bad_id_is_refused_with_a_remedy(operator, name):
    answer = operator.post("/api/v1/gateways", json={"id": name})
    assert answer.status_code == 422
    assert answer.json()["remedy"]


@pytest.mark.parametrize("stored_in", ["settings", "production_settings"])
def test_an_operator_sees_no_patient_and_a_gateways_words_stay_text(request, stored_in):
    with open_site(request.getfixturevalue(stored_in)) as site:
        with site.stores.database.write() as db:
            patient_id = issue_kit(db, "kit", 0, MARKUP, name="Secret Name").patient_id
            assignments.assign(db, patient_id, IMPORT_GATEWAY, f"{patient_id}-1", Placement.HIP, 0)
            quarantine.put_in_quarantine(db, [Rejected("kit", b"secret samples", MARKUP)])
        sensor = sensor_health(make=MARKUP, firmware=MARKUP, problem=MARKUP)
        report(site.stores, "kit", now_us(), software=MARKUP, problems=(MARKUP,), sensors=(sensor,))
        check(site)
        operator = site.client("operator")
        routes = ["gateways", "gateways/kit/history", "gateways/kit/sensor-days", "pipeline"]
        routes += ["quarantine", "alerts", "alert-service"]
        pages = ["/fleet", "/fleet/kit", "/pipeline", "/pipeline/quarantine", "/alerts"]
        for address in [*pages, *(f"/api/v1/{route}" for route in routes)]:
            answer = operator.get(address)
            assert answer.status_code == 200, address
            assert not re.search(f"{patient_id}|Secret Name|secret samples", answer.text), address
            assert address not in pages or "<img src=x" not in answer.text
        assert (
            "&lt;img src=x onerror=&#34;alert(1)&#34;&gt; =1+1 Δοκιμή"
            in operator.get("/fleet").text
        )
        for name in ("_import", "nobody", "%00"):
            assert operator.get(f"/api/v1/gateways/{name}").status_code == 404


def test_the_pipeline_shows_its_rate_its_oldest_span_and_its_quarantine(site, operator):
    time_us = now_us()
    counts = {"batches": 600, "samples": 300_000, "rejected": 0}
    minutes = [
        {"minute_us": (time_us // MINUTE_US - back) * MINUTE_US, **counts} for back in range(1, 20)
    ]
    with site.stores.database.write() as db:
        db.execute(insert(tables.ingest_minutes), minutes)
        pending.add(db, [pending.Work("p1", pending.Stage.ANALYSE, 0, 1, time_us - HOUR_US)])
        quarantine.put_in_quarantine(db, [Rejected(name, b"abc", f"Bad {name}") for name in "ab"])
        health.record(db, {"a": heartbeat()})
    pipeline = operator.get("/api/v1/pipeline").json()
    assert 4000 <= pipeline["samples_per_s"] <= 5000  # the present minute has had nothing yet
    assert 3600 <= pipeline["oldest_pending_age_s"] < 3900
    assert pipeline["quarantined"] == 2
    assert len(read_all(operator, "/api/v1/pipeline/intake", limit=7)) == 19
    assert [one["reason"] for one in read_all(operator, "/api/v1/quarantine", limit=1)] == [
        "Bad b",
        "Bad a",
    ]
    assert len(read_all(operator, "/api/v1/quarantine", gateway="a")) == 1
    check(site)
    assert "Pipeline late" in operator.get("/fleet").text
