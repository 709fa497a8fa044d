"""What takes longer than one outing, with true pauses and a slow radio. All is simulated."""

import random
import tracemalloc
from contextlib import asynccontextmanager

import numpy as np
import pytest

from bodyhub_gateway import backoff
from bodyhub_gateway.backfill import fetcher, ledger
from tests.gateway.test_backfill import S, Scene, both
from tests.support.checks.desk import LoopTime
from tests.support.checks.flat import live, living


class Days(Scene):
    def __init__(self, folder, model, **options):
        super().__init__(None, LoopTime(), folder, model, **options)
        self.memory.on_free = lambda _: None

    @asynccontextmanager
    async def running(self, logging=True, **options):
        devices = {"hip": self.device}
        async with living(self.now, devices, self.sink, logging=logging, **options) as self.home:
            yield self.home

    def play(self, story):
        live(self.now, story)

    async def until_sent(self, notifications):
        count = self.memory.notifications + notifications
        await self.home.until(lambda: self.memory.notifications >= count)

    def lose_frame(self):
        """The next of the stream."""
        encode = self.device.encode

        def lost(*_):
            self.device.encode = encode
            return []

        self.device.encode = lost


@pytest.fixture
def days(tmp_path, monkeypatch):
    monkeypatch.setattr(fetcher, "STEADY_US", 8 * S)
    monkeypatch.setattr(backoff, "random", random.Random(2))
    return lambda model, **options: Days(tmp_path, model, **options)


def test_a_second_outing_during_a_fetch_is_said_to_begin_when_it_did(days):
    here = days("flash")

    @here.play
    async def _():
        async with here.running() as home:
            await here.until_erased()
            await home.away(here.device, 600)
            await here.until_sent(2000)
            left_us = here.now.clock.utc_us()
            await home.away(here.device, 60)
            assert abs(here.health.memory.reached_us - left_us) < S
            await here.until_complete()

    assert here.assert_whole() > 32_000


def test_two_sensors_on_one_adapter_fetch_in_turn(days):
    one, other = days("flash"), days("s")
    other.now = one.now
    other.device._now_us = one.now

    @one.play
    async def _():
        devices = {"hip": one.device, "thigh": other.device}
        async with living(one.now, devices, one.sink, logging=True) as home:
            await home.until(lambda: one.memory.freed and other.memory.freed)
            other.device.in_range, other.device.hangs_up = False, True
            await home.away(one.device, 40)
            other.device.in_range, back_us = True, one.now.clock.utc_us()

            def is_complete():
                assert not (one.memory.transferring and other.memory.transferring)
                return all(home.health(name).memory.complete_us > back_us for name in devices)

            await home.until(is_complete)
            for name in devices:
                assert np.diff(np.sort(one.sink.samples(name).time_us)).max() < 100_000


@both
def test_what_was_streamed_while_logging_was_off_is_not_fetched_again(days, model):
    here = days(model)

    @here.play
    async def _():
        async with here.running():
            await here.until_erased()
        async with here.running(logging=False) as home:
            await home.run_for(30)
            assert here.health.memory is None
        async with here.running():
            await here.outing(25)

    here.assert_whole(edges=4)


def test_a_movesense_logs_at_a_new_rate_from_its_next_erasure(days):
    here = days("flash")

    @here.play
    async def _():
        async with here.running(rate_hz=26):
            await here.until_erased()
        await here.home.away(here.device, 30)
        here.memory.freed.clear()
        async with here.running(rate_hz=52):
            await here.until_erased()

    assert np.median(np.diff(here.memory.held()[0])) == pytest.approx(S / 52 / 0.97, abs=2)


def test_a_log_that_loses_a_piece_each_time_arrives_though_each_try_needs_a_restart(days):
    here = days("flash", quirks={"busy_after_fetch"})

    @here.play
    async def _():
        async with here.running() as home:
            await here.until_erased()
            await home.away(here.device, 50)
            notify, start = here.device.notify, here.memory.transfers

            def lossy(uuid, data):
                is_piece = len(data) == 156
                place = int.from_bytes(data[2:6], "little") // 150 - 200
                return not (is_piece and place == here.memory.transfers - start) and notify(
                    uuid, data
                )

            here.device.notify = lossy
            await here.until_complete()
            assert here.health.memory.losses == ()

    here.edge = 4  # a restart takes the frame that is being filled
    assert here.assert_whole(edges=4) > 2400


def test_logs_that_each_begin_just_after_a_restart_get_the_right_boots_times(days):
    here = days("flash")

    def found_after_6_s(send):
        del here.device.connect
        here.device.set_clock(6 * S)
        here.device.connect(send)

    @here.play
    async def _():
        async with here.running() as home:
            await here.until_erased()
            here.sink.is_crowded = True
            for _ in range(4):
                here.device.reboot()
                here.device.connect = found_after_6_s
                await home.until(lambda: here.memory.logging)
                await home.run_for(4)
                await home.away(here.device, 25)
                await home.run_for(6)
            here.sink.is_crowded = False
            await here.until_complete()

    here.edge = 20  # a crash takes what was not yet written
    assert here.assert_whole(edges=4) > 4800


def test_more_gaps_than_causes_are_noted_for_do_not_keep_a_memory_full(days, monkeypatch):
    monkeypatch.setattr(ledger, "_MAX_NOTED", 2)
    here = days("flash")
    here.memory.capacity_bytes = 20_000

    @here.play
    async def _():
        async with here.running() as home:
            await here.until_erased()
            here.sink.is_crowded = True
            for _ in range(6):
                await home.away(here.device, 100)
                await home.until_streaming()
            here.sink.is_crowded, here.memory.freed = False, []
            await here.until_erased()
            assert here.health.memory.losses[-1].cause == "memory_full"

    assert here.memory.logging
    assert here.device.reboots <= 1


def test_a_log_that_the_sensor_cannot_read_to_its_end_does_not_block_the_later_ones(days):
    here = days("flash")

    @here.play
    async def _():
        async with here.running() as home:
            await here.until_erased()
            await home.away(here.device, 120)
            here.memory.fail_at, here.memory.freed = [15_000] * 100, []
            await here.until_erased()
            (loss,) = here.health.memory.losses
            assert loss.cause == "unreadable"
            assert 95 * S < loss.end_us - loss.start_us < 110 * S

    (copy,) = here.sink.folder.iterdir()
    assert (copy.stat().st_size, here.device.reboots) == (15_000, 2)


def test_frames_lost_during_a_long_second_fetch_are_fetched_too(days):
    here = days("flash")

    @here.play
    async def _():
        async with here.running() as home:
            await here.until_erased()
            here.memory.bytes_per_s, start = 2000, here.memory.transfers
            await home.away(here.device, 150)
            for count in (1, 2):
                await home.until(lambda count=count: here.memory.transfers == start + count)
                here.lose_frame()
            here.memory.freed.clear()
            await here.until_erased()

    here.assert_whole()


def test_a_readout_that_had_to_wait_for_the_spool_goes_on_without_a_pause_in_the_log(days):
    here = days("s")

    @here.play
    async def _():
        async with here.running() as home:
            await here.until_erased()
            await home.away(here.device, 40)
            await here.until_sent(300)
            here.sink.is_crowded = True
            await home.until(lambda: "half full" in (here.health.problem or ""))
            here.sink.is_crowded = False
            await here.until_complete()

    assert here.device.violations == []
    assert np.diff(here.memory.logged()[0]).max() < 30_000
    here.assert_whole(edges=4)


def test_a_download_that_had_to_wait_for_the_spool_is_not_gathered_in_memory(days):
    here = days("flash")

    @here.play
    async def _():
        async with here.running() as home:
            await here.until_erased()
            await home.away(here.device, 1800)
            await here.until_sent(1)
            here.sink.is_crowded = True
            await home.until(lambda: "half full" in (here.health.problem or ""))
            tracemalloc.start()
            await here.until_sent(1000)
            traces = tracemalloc.take_snapshot().traces
            tracemalloc.stop()
            ours = (one.size for one in traces if "backfill/" in one.traceback[0].filename)
            assert sum(ours) < 30_000


def test_a_log_beyond_the_listing_is_not_taken_for_one_that_was_erased(days):
    here = days("flash", quirks={"short_listing", "ids_restart"})

    async def outing_in_six_logs():
        here.device.in_range, here.device.hangs_up = False, True
        while len(here.memory.logs) < 6:
            here.memory.stop()
            here.memory.command(9, 1, b"\3")
            await here.home.run_for(12 if len(here.memory.logs) > 4 else 1)
        here.device.in_range = True

    @here.play
    async def _():
        async with here.running() as home:
            await here.until_erased()
            here.memory.on_free = lambda _: setattr(here.device, "hangs_up", True)
            here.memory.freed.clear()
            await outing_in_six_logs()
            await home.until(lambda: here.memory.freed)
            await home.until(lambda: here.memory.logging)
            here.memory.on_free = lambda _: None
            await outing_in_six_logs()
            await here.until_complete()

    here.assert_whole()


def test_firmware_that_must_be_stopped_and_then_restarted_is_never_left_idle(days, monkeypatch):
    monkeypatch.setattr(fetcher, "MAX_RESTARTS", 3)
    monkeypatch.setattr(fetcher, "RESTART_WINDOW_US", 200 * S)
    here = days("flash", quirks={"busy_while_logging", "busy_after_fetch"})

    @here.play
    async def _():
        async with here.running() as home:
            await here.until_erased()
            for _ in range(3):
                await home.until(lambda: here.memory.logging, within_s=12)
                await home.away(here.device, 20)
                await home.run_for(30)
            await here.until_complete()
            assert here.health.memory.losses == ()

    here.edge = 4
    assert here.assert_whole(edges=6) > 3000
