"""Links that drop, hang and multiply, and the ways in which BlueZ fails."""

import asyncio
import gc

import psutil
import pytest

from bodyhub_gateway.backoff import Backoff
from bodyhub_gateway.ble import radio
from bodyhub_gateway.sensors import wearable
from tests.support.bluez import FakeBlueZ
from tests.support.home import assert_all_arrived, recording
from tests.support.wearables import MetaMotion, Movesense, Polar, WitMotion


async def test_one_flapping_sensor_does_not_disturb_three_others(bus, now, monkeypatch):
    pauses = []

    class NotedBackoff(Backoff):
        def next_s(self):
            pauses.append(super().next_s())
            return pauses[-1]

    monkeypatch.setattr(wearable, "Backoff", NotedBackoff)
    steady = {"hip": Polar(now), "thigh": Movesense(now), "ankle": MetaMotion(now)}
    flapping = WitMotion(now)
    async with recording(bus, now, {"chest": flapping, **steady}) as home:
        await home.until_streaming()
        for drops in range(1, 7):
            home.bluez.drop(flapping)
            await home.until_streaming("chest", reconnects=drops)
    for name, device in steady.items():
        assert_all_arrived(home.sink.samples(name), device, now)
        assert (device.connections, home.health(name).gaps) == (1, 0)
    assert (home.health("chest").reconnects, home.health("chest").gaps) == (6, 6)
    assert pauses[0] <= 0.002 < pauses[2] < 0.01 <= pauses[5] <= 0.02
    assert home.bluez.overlaps == 0


async def test_an_absent_sensor_does_not_keep_another_waiting(bus, now, monkeypatch):
    monkeypatch.setattr(radio, "SCAN_S", 3600)
    absent, present = Polar(now), Movesense(now)
    absent.in_range = False
    async with recording(bus, now, {"thigh": absent, "hip": present}) as home:
        await home.until_streaming("hip")
        home.bluez.drop(present)
        await home.until_streaming("hip", reconnects=1)
        absent.in_range = True
        await home.until_streaming()
    assert home.bluez.overlaps == 0


async def test_a_sensor_out_of_range_is_reported_and_found_again(bus, now):
    device = Polar(now)
    async with recording(bus, now, {"hip": device}) as home:
        await home.until_streaming()
        device.in_range = False
        home.bluez.drop(device)
        await home.until(lambda: "Not found" in (home.health().problem or ""))
        assert (home.health().link, home.health().rssi_dbm) == ("searching", None)
        device.in_range = True
        await home.until_streaming()
    assert_all_arrived(home.sink.samples("hip"), device, now)


async def test_200_reconnects_leak_no_file_descriptor_or_task(bus, now, monkeypatch):
    monkeypatch.setattr(wearable, "TICK_S", 0.002)
    monkeypatch.setattr(wearable, "RETRY_S", (0, 0))
    device = Movesense(now)

    async def in_use(reconnects):
        await home.until_streaming(reconnects=reconnects)
        await home.run_for(1)
        return psutil.Process().num_fds(), len(asyncio.all_tasks())

    gc.collect()
    gc.disable()  # what only the collector would close counts as leaked
    try:
        async with recording(bus, now, {"hip": device}) as home:
            before = await in_use(0)
            for drops in range(1, 201):
                if drops % 10 == 0:
                    device.connect_errors = ["le-connection-abort-by-local", "Input/output error"]
                home.bluez.drop(device)
                await home.until_streaming(reconnects=drops)
            assert await in_use(200) == before
    finally:
        gc.enable()


async def test_a_silent_sensor_is_reconnected_by_its_watchdog(bus, now):
    device = Polar(now)
    async with recording(bus, now, {"hip": device}) as home:
        await home.until_streaming()
        device.silent = True
        await home.run_for(13)
        assert home.health().link == "streaming"
        await home.until(lambda: home.health().problem)
        assert "sends no data" in home.health().problem
        device.silent = False
        await home.until_streaming(reconnects=1)
    assert_all_arrived(home.sink.samples("hip"), device, now)


async def test_a_rate_that_collapses_is_reported_and_the_sensor_set_up_again(bus, now):
    device = Polar(now)
    async with recording(bus, now, {"hip": device}) as home:
        await home.until(lambda: home.health().measured_rate_hz)
        assert home.health().measured_rate_hz == pytest.approx(50, abs=0.5)
        device.frame_samples = lambda stream: 1
        device.rate_factor = 0.2 / 50
        device.start("acc", 50)
        await home.until(lambda: device.connections > 1 and home.health().measured_rate_hz < 1)
        assert "It delivers 0.2 Hz instead of 50 Hz" in home.health().problem
    # The sparse samples keep their true times, so the cloud can tell that they are unusable.
    assert_all_arrived(home.sink.samples("hip"), device, now, within_us=200_000)


async def test_a_clock_that_jumps_between_links_is_recorded_and_harmless(bus, now):
    device = Polar(now, "Sense")
    device.clock_us = 536_544_000_000_000  # 2017
    async with recording(bus, now, {"hip": device}) as home:
        await home.until_streaming()
        home.bluez.drop(device)
        await home.until_streaming(reconnects=1)
        assert home.health().clock_jumps == 0
        home.bluez.drop(device)
        device.clock_us += 289_000_000_000_000
        await home.until_streaming(reconnects=2)
    assert home.health().clock_jumps == 1
    assert_all_arrived(home.sink.samples("hip"), device, now)


@pytest.mark.parametrize("fault", ["stuck", "stale_cache"])
async def test_bluez_is_made_to_forget_a_device_that_it_has_wrong(bus, now, fault):
    device = Polar(now)
    setattr(device, fault, True)
    async with recording(bus, now, {"hip": device}) as home:
        await home.until_streaming()
    assert home.bluez.calls.count("RemoveDevice") == 1


async def test_aborted_connection_attempts_are_repeated(bus, now):
    device = Polar(now)
    device.connect_errors = ["Software caused connection abort", "le-connection-abort-by-local"]
    async with recording(bus, now, {"hip": device}) as home:
        await home.until_streaming()
    assert (device.attempts, device.connections) == (3, 1)


@pytest.mark.parametrize("make", [Polar, MetaMotion])
async def test_a_link_and_stream_left_by_a_killed_gateway_are_cleared(bus, now, make):
    device = make(now)
    async with recording(bus, now, {"hip": device}) as home:
        await home.until_streaming()
        streams, registers = dict(device.streams), dict(getattr(device, "_registers", {}))
    device.connected, device.streams, device._registers, device.sent = True, streams, registers, []
    async with recording(bus, now, {"hip": device}) as home:
        await home.until_streaming()
    assert (device.connections, device.violations) == (2, [])


async def test_doubled_notifications_give_each_sample_once(bus, now):
    devices = {"hip": Polar(now), "thigh": Movesense(now)}
    for device in devices.values():
        device.doubles = True
    async with recording(bus, now, devices, gyroscope=True, rate_hz=100) as home:
        await home.until_streaming()
        await home.run_for(5)
    for name, device in devices.items():
        assert_all_arrived(home.sink.samples(name), device, now)


async def test_a_hung_controller_has_its_power_cycled(bus, now, monkeypatch):
    monkeypatch.setattr(radio, "RESET_AFTER_S", 0.15)
    device = Polar(now)
    bluez = FakeBlueZ(bus.address, [device])
    bluez.hung = True
    async with recording(bus, now, {"hip": device}, bluez=bluez) as home:
        await home.until_streaming()
    assert not bluez.hung


async def test_a_sensor_without_a_slot_waits_and_says_why(bus, now):
    devices = {"hip": Polar(now), "thigh": Polar(now)}
    bluez = FakeBlueZ(bus.address, devices.values(), slots=1)
    async with recording(bus, now, devices, bluez=bluez) as home:
        await home.until(lambda: "connection failed" in (home.health("thigh").problem or ""))
        await home.until_streaming("hip")
        bluez.slots = 2
        await home.until_streaming()
    assert devices["hip"].connections == 1


async def test_a_failure_without_a_text_is_still_named(bus, now, monkeypatch):
    async def hang_up(_):
        raise EOFError

    async def time_out(_):
        raise TimeoutError

    monkeypatch.setattr(radio.Link, "open", hang_up)
    async with recording(bus, now, {"hip": Polar(now)}) as home:
        await home.until(lambda: "connection failed" in (home.health().problem or ""))
        assert "(EOFError)" in home.health().problem
        monkeypatch.setattr(radio.BleakScanner, "start", time_out)
        await home.until(lambda: "cannot scan" in (home.health().problem or ""))
        assert "(no answer)" in home.health().problem


async def test_a_bluez_that_dies_is_noticed_at_once(bus, now):
    device = Polar(now)
    async with recording(bus, now, {"hip": device}) as home:
        await home.until_streaming()
        await home.bluez.kill()
        # No simulated time passes here, so this is not the watchdog's doing.
        async with asyncio.timeout(60):
            while "BlueZ) is not running" not in (home.health().problem or ""):  # noqa: ASYNC110
                await asyncio.sleep(0.005)
        await home.bluez.start()
        await home.until_streaming(reconnects=1)
    assert_all_arrived(home.sink.samples("hip"), device, now)


async def test_a_restart_of_the_bus_itself_is_survived(bus, now):
    device = Movesense(now)
    async with recording(bus, now, {"hip": device}) as home:
        await home.until_streaming()
        bus.kill()
        await home.bluez.kill()
        await home.until(lambda: "D-Bus" in (home.health().problem or ""))
        bus.start()
        await home.bluez.start()
        await home.until_streaming(reconnects=1)


async def test_an_adapter_that_is_off_is_switched_on_once_it_is_unblocked(bus, now):
    device = Polar(now)
    bluez = FakeBlueZ(bus.address, [device], powered=False)
    bluez.blocked = True
    async with recording(bus, now, {"hip": device}, bluez=bluez) as home:
        await home.until(lambda: "rfkill unblock" in (home.health().problem or ""))
        bluez.blocked = False
        await home.until_streaming()
