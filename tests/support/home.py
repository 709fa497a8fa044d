"""A simulated home: emulated wearables behind the fake BlueZ, on a clock that the test drives."""

import asyncio
import random
import tempfile
import time
from contextlib import asynccontextmanager, closing, contextmanager

import numpy as np
import pytest

from bodyhub_gateway import service
from bodyhub_gateway.backfill import fetcher, metamotion, movesense
from bodyhub_gateway.ble import radio
from bodyhub_gateway.clock import HostClock
from bodyhub_gateway.config import WearableConfig
from bodyhub_gateway.sensors import wearable, witmotion
from bodyhub_gateway.spool import keeper, recorder
from bodyhub_gateway.uplink import sender, window
from bodyhub_shared.runs import join_runs
from bodyhub_shared.samples import Run
from tests.support.bluez import FakeBlueZ, PrivateBus

MONDAY_US = 1_772_442_000_000_000  # 2026-03-02T09:00Z


class Time:
    """A boot clock, and a system clock that NTP may not have set yet."""

    def __init__(self, *, synchronised=True, boot="first", boot_utc_us=MONDAY_US):
        self.boot_us = 30_000_000
        self.boot_utc_us = boot_utc_us
        self.synchronised = synchronised
        self.clock = HostClock(boot, lambda: self.synchronised, self, self._system_us)
        self.clock.update()

    def __call__(self):
        return self.boot_us

    def _system_us(self):
        """An unset Pi starts from when it last ran."""
        return self.boot_us + self.boot_utc_us - (0 if self.synchronised else 3 * 86_400_000_000)


class ListSink:
    """A spool that commits only when it is asked to."""

    def __init__(self, folder=None):
        self.folder = folder
        self.entries = []
        self.on_disk = True  # False for a full disk, on which nothing can be committed
        self.is_crowded = False
        self.boot_offsets_us = {}
        self.bookmarks, self.committed_bookmarks = {}, {}
        self._committed = 0

    def add(self, entry, bookmark=None):
        self.entries.append(entry)
        if bookmark is not None:
            self.mark(entry.sensor_id, bookmark)

    def mark(self, name, bookmark):
        self.bookmarks[name] = bookmark

    async def commit(self):
        count, bookmarks = len(self.entries), dict(self.bookmarks)
        await asyncio.sleep(0)
        if self.on_disk:
            self._committed, self.committed_bookmarks = count, bookmarks
        return self.on_disk

    async def bookmark(self, name):
        return self.committed_bookmarks.get(name)

    async def boot_offset_us(self, boot):
        return self.boot_offsets_us.get(boot)

    async def has_room(self, size_bytes):
        return self.on_disk and not self.is_crowded

    async def room(self):
        await asyncio.sleep(0)

    def after_power_cut(self):
        """A new sink with what a power cut at this moment would leave."""
        left = ListSink(self.folder)
        left.entries, left._committed = self.entries[: self._committed], self._committed
        left.bookmarks = dict(self.committed_bookmarks)
        left.committed_bookmarks = dict(self.committed_bookmarks)
        left.boot_offsets_us = dict(self.boot_offsets_us)
        return left

    def contents(self, sensor_id, kind=Run):
        mine = (entry.content for entry in self.entries if entry.sensor_id == sensor_id)
        return [content for content in mine if isinstance(content, kind)]

    def samples(self, sensor_id):
        return join_runs(self.contents(sensor_id))


@contextmanager
def private_bus():
    """A bus of our own, which is the only one that bleak can then reach."""
    with (
        tempfile.TemporaryDirectory() as folder,
        PrivateBus(folder) as bus,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("DBUS_SYSTEM_BUS_ADDRESS", bus.address)
        yield bus


def hurry(monkeypatch):
    """Shorten the pauses that run on real time. The watchdog follows the simulated clock."""
    monkeypatch.setattr(wearable, "TICK_S", 0.01)
    monkeypatch.setattr(wearable, "RETRY_S", (0.002, 0.02))
    monkeypatch.setattr(wearable, "SEARCH_PAUSE_S", 0.01)
    monkeypatch.setattr(fetcher, "TICK_S", 0.01)
    monkeypatch.setattr(fetcher, "POLL_S", 0.001)
    monkeypatch.setattr(movesense, "SILENCE_S", 1.0)
    monkeypatch.setattr(metamotion, "SILENCE_S", 2.0)
    monkeypatch.setattr(witmotion, "COMMAND_PAUSE_S", 0)
    monkeypatch.setattr(radio, "SCAN_S", 0.1)
    monkeypatch.setattr(service, "TICK_S", 0.05)
    monkeypatch.setattr(recorder, "GROUP_WAIT_S", 0.01)
    monkeypatch.setattr(keeper, "DISK_RETRY_S", 0)
    monkeypatch.setattr(sender, "RECONNECT_S", (0.02, 0.1))
    monkeypatch.setattr(sender, "MIN_HEARTBEAT_S", 0.05)
    monkeypatch.setattr(window, "MIN_TIMEOUT_S", 0.2)
    monkeypatch.setattr(window, "MAX_TIMEOUT_S", 0.3)


def configure(sensor_id, device, **options):
    make = type(device).__name__.lower()
    return WearableConfig(id=sensor_id, make=make, address=device.address, **options)


class Home:
    STEP_US = (20_000, 100_000)

    def __init__(self, now, bluez):
        self.now = now
        self.bluez = bluez
        self.sink = ListSink()
        self.sensors = {}
        self._random = random.Random(1)

    def health(self, sensor_id="hip"):
        return self.sensors[sensor_id].health()

    async def run_for(self, seconds):
        """Frames reach the gateway up to a step late, and unevenly so."""
        end_us = self.now.boot_us + seconds * 1_000_000
        while self.now.boot_us < end_us:
            self.now.boot_us += self._random.randint(*self.STEP_US)
            await self.bluez.poll()

    async def away(self, device, seconds, *, step_s=30):
        """Its wearer goes out of range for so long, which takes next to no real time."""
        device.in_range = False
        self.bluez.drop(device)
        await self.bluez.settle()
        end_us = self.now.boot_us + round(seconds * 1_000_000)
        while self.now.boot_us < end_us:
            self.now.boot_us = min(self.now.boot_us + step_s * 1_000_000, end_us)
            await self.bluez.poll()
        device.in_range = True

    async def until(self, condition):
        deadline = time.monotonic() + 60
        while not condition():
            states = [sensor.health() for sensor in self.sensors.values()]
            assert time.monotonic() < deadline, states
            await self.run_for(0.01)
            await asyncio.sleep(0.001)

    async def until_streaming(self, *sensor_ids, reconnects=0):
        def streaming(health):
            return health.link == "streaming" and health.reconnects >= reconnects

        await self.until(lambda: all(streaming(self.health(i)) for i in sensor_ids or self.sensors))


@asynccontextmanager
async def recording(bus, now, devices, *, bluez=None, sink=None, **options):
    """Run the gateway's sensors on `devices`, by id. Leaving stops them as SIGTERM does."""
    async with bluez or FakeBlueZ(bus.address, devices.values()) as bluez:
        home = Home(now, bluez)
        home.sink = sink or home.sink
        with closing(radio.Radio("hci0", {d.address for d in devices.values()})) as shared:
            for name, device in devices.items():
                config = configure(name, device, **options)
                home.sensors[name] = wearable.Wearable(config, shared, now.clock)
            tasks = [asyncio.create_task(sensor.run(home.sink)) for sensor in home.sensors.values()]
            try:
                yield home
            finally:
                await bluez.settle()
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)
            assert all(task.cancelled() for task in tasks)


def assert_all_arrived(samples, device, now, *, within_us=100_000):
    """Each sample that went over the air is there once, in order, at its true time."""
    true_us, values = device.all_sent()
    assert len(samples) == len(true_us)
    assert np.abs(samples.acc_g - values[:, :3]).max() < 0.001
    error_us = np.abs(samples.time_us - now.boot_utc_us - true_us)
    wrong = np.flatnonzero(error_us >= within_us)
    assert not len(wrong), f"{device.name}: samples {wrong} are off by {error_us[wrong]} µs"
