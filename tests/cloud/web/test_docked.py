"""The real dock's health reports of a simulated Axivity, through ingest to pages and alerts."""

import re
from types import SimpleNamespace

import pytest

from bodyhub_cloud.alerts.rules import operator_rules
from bodyhub_cloud.core import clock
from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.core.settings.alerts import AlertSettings
from bodyhub_cloud.fleet import gateways
from bodyhub_cloud.pipeline.ingest.inbox import Message
from bodyhub_shared.messages import encode_message
from bodyhub_shared.topics import Channel
from tests.support import fleet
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


async def test_clinician_and_operator_follow_a_logger_on_and_off_its_cable(site, kit):
    patient = site.enrol()
    with site.stores.database.write() as db:
        gateways.add(db, "kit", "", "no password")
        fleet.hand_over(db, patient.id, "kit", now_us(), sensor="thigh")

    def text(role, address):
        return " ".join(re.sub(r"<[^>]*>", " ", site.client(role).get(address).text).split())

    async def told():
        """The list's line, the link's badge, and the operator's alerts."""
        report = encode_message(fleet.heartbeat(sensors=(await kit.spool(),)))
        ingest(site.stores, [Message("kit", Channel.HEALTH, report)])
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
