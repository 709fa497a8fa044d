"""Which unit is behind a sensor's id, across restarts, outages and an unknown time."""

import pytest

from bodyhub_cloud.ops.ports import free_port
from bodyhub_shared.messages import MAX_UNITS
from tests.support.bluez import FakeBlueZ
from tests.support.gateway import eventually, health_when, running, wearing, write_config
from tests.support.home import MONDAY_US, Home, Time
from tests.support.receiver import Receiver
from tests.support.wearables import Polar

pytestmark = pytest.mark.usefixtures("now")


def boot(number, **options):
    return Time(boot=str(number), boot_utc_us=MONDAY_US + number * 3_600_000_000, **options)


async def record(folder, bus, now, address=None, *, learns_time=False):
    """Run with no broker. Returns the unit, with its first sample's time, and those reported."""
    device = Polar(now)
    device.address = address or device.address
    config = write_config(folder, free_port(), wearing(hip=device))
    async with (
        FakeBlueZ(bus.address, [device]) as bluez,
        running(config, clock=now.clock) as gateway,
    ):
        while not (await gateway.health()).sensors[0].samples:
            await Home(now, bluez).run_for(1)
        if learns_time:
            assert device.address not in [name for name, _ in listed(await gateway.health())]
            now.synchronised = True
            await health_when(gateway, lambda health: health.clock == "synchronised")
        first_us = now.boot_utc_us + int(device.all_sent()[0][0])
        return (device.address, pytest.approx(first_us, abs=200_000)), listed(
            await gateway.health()
        )


def listed(health):
    return [(unit.hardware_id, unit.since_us) for unit in health.sensors[0].units]


async def test_swaps_made_offline_are_reported_with_the_time_of_their_first_sample(
    tmp_path, bus, broker
):
    first, _ = await record(tmp_path, bus, boot(0))
    assert (await record(tmp_path, bus, boot(1), first[0]))[1] == [first]
    second, _ = await record(tmp_path, bus, boot(2, synchronised=False), learns_time=True)
    third, _ = await record(tmp_path, bus, boot(3))

    now = boot(4)
    config = write_config(tmp_path, broker.port, wearing(hip=Polar(now)))  # set up, never heard
    with Receiver(broker.port) as cloud:
        async with FakeBlueZ(bus.address, []), running(config, clock=now.clock):
            await eventually(lambda: cloud.reports and listed(cloud.reports[-1]))
            assert listed(cloud.reports[-1]) == [first, second, third]


async def test_a_unit_whose_boot_never_knew_the_time_dates_from_its_next(tmp_path, bus):
    first, _ = await record(tmp_path, bus, boot(0))
    (address, _), reported = await record(tmp_path, bus, boot(1, synchronised=False))
    assert reported == [first]
    second, reported = await record(tmp_path, bus, boot(2), address)
    assert reported == [first, second]


async def test_the_oldest_units_make_way(tmp_path, bus):
    runs = [await record(tmp_path, bus, boot(number)) for number in range(MAX_UNITS + 1)]
    assert runs[-1][1] == [unit for unit, _ in runs[1:]]
