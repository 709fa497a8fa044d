"""A Pi that boots without knowing the time."""

from types import SimpleNamespace

import numpy as np
import pytest

from bodyhub_cloud.ops.ports import free_port
from bodyhub_gateway import clock
from bodyhub_gateway.sensors.driver import Format, Frame
from bodyhub_gateway.sensors.stream import Stream, Totals
from bodyhub_gateway.sensors.wearable import TICK_S
from bodyhub_gateway.spool.recorder import GROUP_WAIT_S
from bodyhub_shared import ntp
from bodyhub_shared.messages import CloudTime
from bodyhub_shared.samples import HeartRates
from tests.support.bluez import FakeBlueZ
from tests.support.gateway import (
    Feed,
    entry,
    eventually,
    health_when,
    running,
    wearing,
    write_config,
)
from tests.support.home import MONDAY_US, Home, ListSink, Time, assert_all_arrived, configure
from tests.support.receiver import Receiver
from tests.support.wearables import Polar


async def test_samples_from_before_the_time_was_known_land_at_their_true_time(
    tmp_path, bus, broker, now
):
    now = Time(synchronised=False)
    device = Polar(now, bpm=70)
    config = write_config(tmp_path, broker.port, wearing(hip=device))
    with Receiver(broker.port) as cloud:
        async with FakeBlueZ(bus.address, [device]) as bluez:
            home = Home(now, bluez)
            async with running(config, clock=now.clock) as gateway:
                await home.until(lambda: len(device.sent) > 60)
                health = await health_when(gateway, lambda health: health.spool_batches > 3)
                await eventually(lambda: cloud.reports)
                assert (health.clock, health.time_us, cloud.arrivals) == ("unknown", None, [])
                assert "does not know the time" in health.problems[0]
                now.synchronised = True
                await home.until(lambda: cloud.batches)
                await home.run_for(20)
        async with running(write_config(tmp_path, broker.port), clock=now.clock) as gateway:
            await health_when(gateway, lambda health: not health.spool_batches)
    assert_all_arrived(cloud.samples("hip"), device, now)
    batches = cloud.batches.values()
    assert all(batch.placed and batch.content.first_us > MONDAY_US for batch in batches)
    assert any(isinstance(batch.content, HeartRates) for batch in batches)


async def test_a_boot_that_never_knew_the_time_is_marked_and_one_that_did_is_not(
    tmp_path, broker, now
):
    async def record(boot, *, learns):
        """Two runs of the gateway in one boot, of which the first may learn the time."""
        for synchronised in (learns, False):
            host = Time(synchronised=synchronised, boot=boot).clock
            feed = Feed([] if synchronised else [entry(0, boot, origin_us=0, boot=boot)])
            async with running(offline, feed, clock=host) as gateway:
                await eventually(feed.queue.empty)
                assert (await gateway.health()).clock == ("synchronised" if learns else "unknown")

    offline = write_config(tmp_path, free_port())
    await record("never", learns=False)
    await record("once", learns=True)
    later = Time(boot="third", boot_utc_us=MONDAY_US + 5 * 86_400_000_000)
    with Receiver(broker.port) as cloud:
        async with running(write_config(tmp_path, broker.port), clock=later.clock):
            await eventually(lambda: len(cloud.batches) == 3)
    found = {(b.sensor_id, b.placed, b.content.first_us) for b in cloud.batches.values()}
    assert found == {("never", False, 0), ("once", True, MONDAY_US)}


@pytest.mark.parametrize(
    ("timesyncd", "kernel_state", "expected"),
    [(True, 5, True), (False, 0, True), (False, 5, False), (False, -1, False)],
)
def test_timesyncd_or_the_kernel_vouch_for_the_time(
    tmp_path, monkeypatch, timesyncd, kernel_state, expected
):
    monkeypatch.setattr(ntp, "_TIMESYNCD_FLAG", tmp_path if timesyncd else tmp_path / "absent")
    libc = SimpleNamespace(adjtimex=lambda request: kernel_state)
    monkeypatch.setattr(ntp.ctypes, "CDLL", lambda name: libc)
    assert ntp.system_is_synchronised() is expected


def test_a_correction_backwards_is_slewed_so_that_no_time_comes_twice():
    now = Time()
    now.boot_utc_us -= 20_000_000
    times_us = []
    for _ in range(10_100):
        now.boot_us += 1_000_000
        now.clock.update()
        times_us.append(now.clock.utc_us())
    assert np.diff(times_us).min() >= 998_000
    assert now.clock.offset_us == now.boot_utc_us


def test_a_step_is_followed_only_while_ntp_vouches_for_it():
    now = Time()
    now.synchronised = False  # which also sets the system clock back by three days
    now.clock.update()
    assert now.clock.offset_us == MONDAY_US
    now.synchronised, now.boot_utc_us = True, MONDAY_US + 40_000_000
    now.clock.update()
    assert now.clock.offset_us == MONDAY_US + 40_000_000


def ask(now, *, there_us=0, back_us=0, cloud_error_us=0):
    asked_us = now.boot_us
    now.boot_us += there_us + back_us
    time_us = now.boot_utc_us + asked_us + there_us + cloud_error_us
    now.clock.hear(CloudTime(asked_us=asked_us, time_us=time_us))
    now.clock.update()


def test_the_clouds_time_allows_for_the_round_trip_and_improves():
    now = Time(synchronised=False)
    ask(now, back_us=clock.MAX_ROUND_TRIP_US + 1)
    assert now.clock.offset_us is None
    ask(now, there_us=1_000_000, back_us=3_000_000)
    assert now.clock.offset_us == MONDAY_US - 1_000_000
    for delay_us in [10_000] + [4_000_000] * 150:  # the slow answers that follow spoil nothing
        ask(now, there_us=10_000, back_us=delay_us)
    assert now.clock.offset_us == MONDAY_US


def test_a_stale_system_clock_does_not_pull_at_the_clouds_time():
    now = Time(synchronised=False)
    ask(now, cloud_error_us=(error_us := -3 * 86_400_000_000 + 120_000_000))
    now.boot_us += 3_600_000_000
    now.clock.update()
    assert now.clock.offset_us == MONDAY_US + error_us


def test_a_cloud_whose_clock_is_wrong_is_refused_or_overruled_by_ntp_and_reported():
    now = Time(synchronised=False)
    ask(now, cloud_error_us=-4 * 86_400_000_000)
    assert (now.clock.offset_us, "is not used" in now.clock.problem) == (None, True)
    ask(now, cloud_error_us=3_600_000_000)
    assert (now.clock.offset_us, now.clock.problem) == (MONDAY_US + 3_600_000_000, None)
    now.synchronised = True
    for _ in range(2):
        ask(now, cloud_error_us=3_600_000_000)
        assert now.clock.offset_us == MONDAY_US
    assert "off by +3600 s" in now.clock.problem


@pytest.mark.parametrize("hours", [-48, 48])
def test_a_jump_in_the_clouds_time_is_followed_and_stays_reported(hours):
    now = Time(synchronised=False)
    for error_us in (-hours * 3_600_000_000, 20_000_000 - hours * 3_600_000_000):
        ask(now, cloud_error_us=error_us)
        assert now.clock.problem is None
    for has_ntp in (False, False, True):
        now.synchronised = has_ntp
        ask(now)
        assert now.clock.offset_us == MONDAY_US
        assert f"jumped by {hours * 3600 - 20:+} s" in now.clock.problem


def test_a_power_cut_costs_at_most_20_seconds():
    """The slowest case: no clock, a gyroscope that never comes, and a sensor that falls silent."""
    now, sink, waited_us = Time(), ListSink(), 0
    stream = Stream(configure("hip", Polar(now)), now.clock, sink.add, Totals())
    stream.begin(Format(50, 8, gyro_rate_hz=50))
    for step in range(1000):
        now.boot_us += 100_000
        if step < 630:
            stream.add(Frame("acc", np.ones((5, 3), np.float32)))
        if step % round(10 * TICK_S) == 9:
            stream.tick()
        for run in sink.contents("hip"):
            waited_us = max(waited_us, now.clock.utc_us() - run.first_us)
        sink.entries.clear()
    stream.tick(last=True)
    assert not sink.entries
    assert 10 < waited_us / 1e6 + GROUP_WAIT_S <= 20
