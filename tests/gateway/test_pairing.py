"""The agent, as BlueZ calls it over the bus; and bonds, which no fault may cost."""

import asyncio
from types import SimpleNamespace

import pytest

from bodyhub_gateway.ble import radio
from bodyhub_gateway.service import open_sensors
from tests.support.bluez import HCI, FakeBlueZ
from tests.support.home import Home, configure, recording
from tests.support.wearables import Polar

IN_PROGRESS = ("org.bluez.Error.InProgress", "In Progress")
EALREADY = ("org.bluez.Error.Failed", "Operation already in progress")


@pytest.fixture
def device(now):
    device = Polar(now)
    device.needs_pairing = device.pairs_once = True
    return device


def path_of(device, adapter=HCI):
    return f"{adapter}/dev_{device.address.replace(':', '_')}"


async def until_problem(home, words):
    await home.until(lambda: words in (home.health().problem or ""))
    return home.health().problem


@pytest.mark.parametrize("asks_to_pair", [False, True])
async def test_a_sensor_is_paired_once_whichever_side_begins(bus, now, device, asks_to_pair):
    device.asks_to_pair = asks_to_pair
    async with recording(bus, now, {"hip": device}) as home:
        await home.until_streaming()
        home.bluez.drop(device)
        await home.until_streaming(reconnects=1)
    assert (home.bluez.calls.count("Pair"), device.connections) == (not asks_to_pair, 2)
    assert [capability for _, capability in home.bluez.agents.values()] == ["NoInputNoOutput"]


async def test_the_agent_agrees_only_for_configured_sensors_on_any_adapter(bus, now, device):
    other, stranger = Polar(now), Polar(now)
    entries = [configure("hip", device), configure("thigh", other, adapter="hci1")]
    async with FakeBlueZ(bus.address, [device]) as bluez:
        config = SimpleNamespace(sensors=entries, loggers={}, data_dir="")
        with open_sensors(config, now.clock) as (hip, _):
            home = Home(now, bluez)
            home.sensors["hip"] = hip
            task = asyncio.create_task(hip.run(home.sink))
            await home.until_streaming()
            ask, mine = bluez.ask_agent, path_of(device)
            assert await ask("RequestAuthorization", "o", mine)
            assert await ask("RequestAuthorization", "o", path_of(other, "/org/bluez/hci1"))
            assert await ask("RequestConfirmation", "ou", mine, 123456)
            assert await ask("Cancel")
            assert not await ask("RequestAuthorization", "o", path_of(stranger))
            assert not await ask("RequestConfirmation", "ou", path_of(stranger), 123456)
            assert not await ask("RequestAuthorization")
            assert not await ask("RequestPasskey", "o", mine)
            assert not await ask("AuthorizeService", "os", mine, "110b")
            task.cancel()
            await asyncio.wait([task])


async def test_the_agent_returns_after_a_restart_of_bluez(bus, now, device):
    device.needs_pairing = False
    async with recording(bus, now, {"hip": device}) as home:
        await home.until_streaming()
        await home.bluez.kill()
        device.needs_pairing = True
        await home.bluez.start()
        await home.until_streaming(reconnects=1)
    assert device.bonded


async def test_without_an_agent_only_the_sensor_that_needs_one_fails(bus, now, device, caplog):
    devices = {"hip": device, "thigh": Polar(now)}
    bluez = FakeBlueZ(bus.address, devices.values())
    bluez.refuses_agents = True
    async with recording(bus, now, devices, bluez=bluez) as home:
        await home.until_streaming("thigh")
        await until_problem(home, "needs pairing, which failed (AuthenticationFailed)")
    assert "No sensor can be paired" in caplog.text


@pytest.mark.parametrize("answer", [IN_PROGRESS, EALREADY])
async def test_a_busy_bluez_costs_no_bond(bus, now, device, answer):
    async with recording(bus, now, {"hip": device}) as home:
        await home.until_streaming()
        device.busy_answers = [answer] * 2 * radio.STUCK_AFTER
        home.bluez.drop(device)
        await until_problem(home, "busy with an earlier request")
        await home.until_streaming(reconnects=1)
    assert "RemoveDevice" not in home.bluez.calls


async def test_being_busy_now_and_then_removes_no_device(bus, now):
    device = Polar(now)
    async with recording(bus, now, {"hip": device}) as home:
        await home.until_streaming()
        for drops in range(1, 3):
            device.busy_answers = [IN_PROGRESS] * (radio.STUCK_AFTER - 1)
            home.bluez.drop(device)
            await home.until_streaming(reconnects=drops)
    assert "RemoveDevice" not in home.bluez.calls


async def test_a_missing_service_costs_no_bond(bus, now, device):
    async with recording(bus, now, {"hip": device}) as home:
        await home.until_streaming()
        device.stale_cache = True
        home.bluez.drop(device)
        assert f"remove {device.address}" in await until_problem(home, "lacks the service")
    assert home.bluez.bonds == {path_of(device)}


async def test_a_sensor_that_was_reset_or_belongs_to_a_phone_says_so(bus, now, device):
    device.bonded = True
    async with recording(bus, now, {"hip": device}) as home:
        assert "factory reset" in await until_problem(home, "(AuthenticationRejected)")
        device.bonded = False
        await home.until_streaming()
        device.bonded = False
        home.bluez.drop(device)
        assert f"remove {device.address}" in await until_problem(home, "no longer accepts")
