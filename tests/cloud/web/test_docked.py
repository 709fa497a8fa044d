"""The real dock's health reports of a simulated Axivity, through ingest to pages and alerts."""

import re
from types import SimpleNamespace

import pytest

from bodyhub_cloud.alerts.rules import operator_rules
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.core import clock
from bodyhub_cloud.core.clock import DAY_US, now_us
from bodyhub_cloud.core.settings.alerts import AlertSettings
from bodyhub_cloud.fleet import gateways
from bodyhub_cloud.pipeline.ingest.inbox import Message
from bodyhub_shared.messages import encode_message
from bodyhub_shared.topics import Channel
from tests.support import diary, fleet
from tests.support.axivity import UNARMED, Axivity
from tests.support.dock import kit_with
from tests.support.pipeline import ingest
from tests.support.web import read_all

HOUR_S = 3600


@pytest.fixture
async def kit(tmp_path, monkeypatch):
    """It is 08:00 on Monday 9 March."""
    logger = Axivity(tmp_path / "logger", "AX3", settings=UNARMED)
    monkeypatch.setattr(clock, "time", SimpleNamespace(time_ns=lambda: int(logger.now_s() * 1e9)))
    async with kit_with(logger, tmp_path / "gateway", monkeypatch) as kit:
        yield kit


async def report(site, kit):
    heartbeat = encode_message(fleet.heartbeat(sensors=(await kit.spool(),)))
    ingest(site.stores, [Message("kit", Channel.HEALTH, heartbeat)])


async def test_clinician_and_operator_follow_a_logger_on_and_off_its_cable(site, kit):
    patient = site.enrol()
    with site.stores.database.write() as db:
        gateways.add(db, "kit", "", "no password")
        fleet.hand_over(db, patient.id, "kit", now_us(), sensor="thigh")

    def text(role, address):
        return " ".join(re.sub(r"<[^>]*>", " ", site.client(role).get(address).text).split())

    async def told():
        """The list's line, the link's badge, and the operator's alerts."""
        await report(site, kit)
        (line,) = read_all(site.client("clinician"), "/api/v1/patients")[0]["whereabouts"]
        assert line in text("clinician", f"/patients/{patient.id}/kit")
        with site.stores.database.read() as db:
            found = operator_rules.find(db, AlertSettings(), now_us())
        badge = re.search(r"Sensor thigh (\w+ \w+)", text("operator", "/fleet/kit"))[1]
        return line, badge, [one.kind for one in found if one.detail]

    unarmed = "Not yet plugged in; the sensor is not recording to its memory"
    assert await told() == (unarmed, "By cable", ["not_logging"])
    await kit.dock(0)
    kit.logger.advance(2 * HOUR_S)
    kit.visit.step()
    docked = "Plugged in; the sensor records nothing until it is unplugged"
    assert await told() == (docked, "Plugged in", [])
    kit.unplug()
    kit.logger.advance(HOUR_S)
    assert await told() == ("Last plugged in 10:00; the sensor is recording", "By cable", [])
    kit.logger.advance(14 * 24 * HOUR_S)
    overdue = "Last plugged in Mon 9 Mar, 10:00; what the sensor recorded is overdue"
    assert await told() == (overdue, "By cable", ["memory_unread"])


@pytest.mark.parametrize(
    ("sensors", "unseen_s", "guideline", "words"),
    [(["thigh"], 0, "not_met", "Not worn"), (["thigh", "hip"], 7200, "unknown", "Not seen")],
    ids=["alone", "beside another"],
)
async def test_charging_by_day_does_not_excuse_a_week_of_sitting(
    site, kit, sensors, unseen_s, guideline, words
):
    patient, monday = site.enrol(), diary.date_ago(0)
    with site.stores.database.write() as db:
        gateways.add(db, "kit", "", "no password")
        for name in sensors:
            fleet.hand_over(db, patient.id, "kit", now_us() - 7 * DAY_US, sensor=name)
    await kit.dock(0)
    kit.logger.advance(2 * HOUR_S)
    kit.visit.step()
    await report(site, kit)
    kit.unplug()
    kit.logger.advance(24 * HOUR_S)
    fleet.report(site.stores, "kit", now_us())  # all has been read
    charging = [(Activity.LYING, 420), (Activity.SITTING, 60), (None, 120), (Activity.SITTING, 840)]
    sitting = dict.fromkeys(range(2, 8), diary.ordinary_day(10))
    diary.write(site.stores, patient, sitting | {1: charging})

    client, api = site.client("clinician"), f"/api/v1/patients/{patient.id}"
    (day,) = read_all(client, f"{api}/days", start=monday, end=monday)
    assert (day["unseen_s"], day["long_unseen_s"]) == pytest.approx((unseen_s, unseen_s), abs=10)
    assert client.get(f"{api}/summary").json()["guideline"] == guideline
    assert read_all(client, "/api/v1/patients")[0]["at_least"] == bool(unseen_s)
    page = client.get(f"/patients/{patient.id}/day?date={monday}").text
    assert f"{words} 08:00–10:00.</strong> The sensor was on its cable." in page
