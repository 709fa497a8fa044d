"""The real gateway's reports of a simulated MetaMotion R, through ingest to pages and alerts."""

from types import SimpleNamespace

from bodyhub_cloud.alerts.rules import operator_rules
from bodyhub_cloud.core import clock
from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.core.settings.alerts import AlertSettings
from bodyhub_cloud.fleet import gateways
from bodyhub_cloud.pipeline.ingest.inbox import Message
from bodyhub_gateway.backfill import fetcher
from bodyhub_shared.messages import encode_message
from bodyhub_shared.topics import Channel
from tests.support import fleet
from tests.support.home import ListSink, Time, hurry, private_bus, recording
from tests.support.pipeline import ingest
from tests.support.wearables import MetaMotion
from tests.support.web import read_all


async def test_clinician_and_operator_follow_a_small_memory_on_a_long_outing(
    site, tmp_path, monkeypatch
):
    hurry(monkeypatch)
    monkeypatch.setattr(fetcher, "STEADY_US", 8_000_000)
    now = Time()
    monkeypatch.setattr(clock, "time", SimpleNamespace(time_ns=lambda: now.clock.utc_us() * 1000))
    patient, device = site.enrol(), MetaMotion(now, "BMI160")
    with site.stores.database.write() as db:
        gateways.add(db, "kit", "", "no password")
        fleet.hand_over(db, patient.id, "kit", now_us(), sensor="hip")

    async def after(home, minutes):
        """The list's line, and the operator's alerts."""
        await home.away(device, minutes * 60, step_s=600)
        device.in_range = False
        heartbeat = encode_message(fleet.heartbeat(sensors=(home.health(),)))
        ingest(site.stores, [Message("kit", Channel.HEALTH, heartbeat)])
        (line,) = read_all(site.client("clinician"), "/api/v1/patients")[0]["whereabouts"]
        with site.stores.database.read() as db:
            found = operator_rules.find(db, AlertSettings(), now_us())
        return line, {one.kind: one.detail for one in found if one.detail}

    with private_bus() as bus:
        worn = {"hip": device}
        async with recording(bus, now, worn, sink=ListSink(tmp_path), logging=True) as home:
            await home.until(lambda: any(one.cause == "erased" for one in device.memory.freed))
            await home.until(lambda: device.memory.logging and not home.health().memory.fetching)
            away = "Away since 09:00; the sensor is recording"
            assert await after(home, 60) == (away, {})
            filling = "It is 80% full, with room for 34 min more."
            assert await after(home, 80) == (away, {"memory_filling": filling})
            assert await after(home, 60) == (
                "Away since 09:00; the sensor\u2019s memory has been full since 11:55",
                {"memory_filling": "It is full, and records no more."},
            )
