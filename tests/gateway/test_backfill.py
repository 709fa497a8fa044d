"""Outings, through bleak and the emulated memories. The wearer is simulated."""

import asyncio
import random
from contextlib import asynccontextmanager

import numpy as np
import pytest

from bodyhub_gateway.backfill import fetcher
from bodyhub_shared.messages import SensorHealth
from tests.support.home import ListSink, Time, recording
from tests.support.wearables import MetaMotion, Movesense

S = 1_000_000
MODELS = {"flash": (Movesense, "Flash"), "s": (MetaMotion, "BMI270"), "r": (MetaMotion, "BMI160")}
both = pytest.mark.parametrize("model", ["flash", "s"])


def numbered(index):
    """Each sample carries its number, in whole milli-g."""
    return np.column_stack([index % 1000, index // 1000, *[0 * index] * 4]) / 1000


def numbers_of(acc_g):
    return np.rint(acc_g[:, :2] * 1000).astype(int) @ [1, 1000]


class Scene:
    def __init__(self, bus, now, folder, model, **options):
        kind, name = MODELS[model]
        options = {"drift_ppm": 40, "rate_factor": 0.97, **options}
        self.device = kind(now, name, wearer=numbered, **options)
        self.memory = self.device.memory
        self.bus, self.now, self.sink = bus, now, ListSink(folder)
        # A MetaMotion's stream has no times, so the edge of a gap is known to a few samples.
        self.edge = 0 if kind is Movesense else 5
        self.uncommitted = []
        self.memory.on_free = self._on_free

    @asynccontextmanager
    async def running(self, **options):
        async with recording(
            self.bus, self.now, {"hip": self.device}, sink=self.sink, logging=True, **options
        ) as self.home:
            yield self.home

    @property
    def health(self) -> SensorHealth:
        return self.home.health()

    async def until_complete(self):
        until_us = self.now.clock.utc_us()
        await self.home.until(
            lambda: (
                (m := self.health.memory) and (m.complete_us or 0) >= until_us and not m.fetching
            )
        )

    async def until_erased(self):
        await self.home.until(lambda: any(freed.cause == "erased" for freed in self.memory.freed))
        await self.until_complete()

    async def outing(self, seconds):
        await self.home.until(lambda: self.memory.logging or not self.device.connected)
        await self.home.away(self.device, seconds)
        await self.until_complete()

    def spooled(self, sink=None, dated=True):
        """The numbers and times of all samples, with no overlap taken out."""
        runs = [e.content for e in (sink or self.sink).entries if (e.boot is None) == dated]
        numbers = numbers_of(np.concatenate([np.zeros((0, 3)), *(r.acc_mg for r in runs)]) / 1000)
        return numbers, np.concatenate([np.zeros(0, int), *(run.time_us for run in runs)])

    def assert_whole(self, edges=2):
        """All that it logged is spooled once, within 50 ms of its true time."""
        numbers, time_us = self.spooled()
        true_us, values = self.memory.logged()
        logged = numbers_of(values)
        complete = true_us + self.now.boot_utc_us < self.health.memory.complete_us
        wanted = logged[complete & (logged >= numbers.min())]
        assert len(np.setdiff1d(wanted, numbers)) <= edges * self.edge
        assert len(numbers) - len(set(numbers)) <= edges * self.edge
        fetched = ~np.isin(numbers, numbers_of(self.device.all_sent()[1]))
        error_us = (
            time_us[fetched] - self.now.boot_utc_us - true_us[logged.searchsorted(numbers[fetched])]
        )
        assert np.abs(error_us).max() < 50_000
        return int(fetched.sum())

    def _on_free(self, freed):
        if freed.cause in ("erased", "confirmed"):
            self.uncommitted.append((freed, self.sink.after_power_cut()))

    def assert_nothing_freed_too_soon(self):
        true_us, values = self.memory.logged()
        assert self.uncommitted
        for freed, left in self.uncommitted:
            gone = numbers_of(values[np.isin(true_us, freed.true_us)])
            early = np.setdiff1d(gone, self.spooled(left)[0])
            if self.edge and freed.cause == "erased":  # it logs on while the command travels
                early = early[early < gone.max() - 100]
            assert len(early) <= 4 * self.edge


@pytest.fixture
def scene(bus, now, tmp_path, monkeypatch):
    monkeypatch.setattr(fetcher, "STEADY_US", 8 * S)
    return lambda model, **options: Scene(bus, now, tmp_path, model, **options)


def play(story):
    asyncio.run(story())


@pytest.mark.parametrize("model", MODELS)
def test_an_outing_is_fetched_once_and_only_then_erased(scene, model):
    here = scene(model)

    @play
    async def _():
        async with here.running() as home:
            await here.until_erased()
            left_us = here.now.clock.utc_us()
            here.device.in_range = False
            await home.away(here.device, 100)
            away = here.health.memory
            assert away.recording
            assert abs(away.complete_us - left_us) < S
            assert 0 < away.used_percent < 2 or model == "s"
            await home.until(lambda: here.health.memory.fetching)
            await here.until_complete()
            here.memory.freed.clear()
            await here.until_erased()
            assert (here.health.problem, here.health.memory.losses) == (None, ())

    assert here.assert_whole() > 4800
    here.assert_nothing_freed_too_soon()
    assert here.memory.logging
    assert here.device.violations == []


ALONE = {
    "flash": ["busy_while_logging", "busy_after_fetch", "one_log_per_boot", "stream_pauses"],
    "s": ["no_readout_while_logging", "stream_pauses", "ends_before_last_page", "serves_last_page"],
}
ELSEWHERE = {"compressed", "no_stream_while_logging"}


def quirks_of(model):
    together = set(MODELS[model][0].QUIRKS) - set(ALONE[model]) - ELSEWHERE
    alone = [pytest.param(model, {quirk}, id=f"{model}-{quirk}") for quirk in ALONE[model]]
    return [*alone, pytest.param(model, together, id=f"{model}-all-others")]


@pytest.mark.parametrize(("model", "quirks"), [*quirks_of("flash"), *quirks_of("s")])
def test_the_other_side_of_each_unconfirmed_detail(scene, model, quirks):
    here = scene(model, quirks=quirks)
    pauses = "stream_pauses" in quirks
    # A readout that silences the stream always leaves a gap, so confirming frees all that is freed.
    settle = here.until_complete if pauses and model == "s" else here.until_erased

    @play
    async def _():
        async with here.running():
            await settle()
            await here.outing(30)
            here.memory.freed.clear()
            await settle()

    here.edge += 25 * pauses  # the gap that the last, short download leaves is given up
    here.edge += 4 * bool(here.device.reboots)  # a restart takes the frame that is being filled
    assert here.assert_whole(edges=8) > 1300
    assert here.memory.logging


def test_a_sensor_that_falls_silent_once_it_logs_says_so(scene):
    here = scene("s", quirks={"no_stream_while_logging"})

    @play
    async def _():
        async with here.running() as home:
            await home.until(lambda: "`logging = false`" in (here.health.problem or ""))


@both
@pytest.mark.parametrize("seed", [1])
def test_dropped_links_and_power_cuts_during_a_fetch_cost_nothing(scene, model, seed):
    here, chance = scene(model, quirks={"straddles"} if model == "s" else ()), random.Random(seed)
    scale = 1 if model == "flash" else 5

    @play
    async def _():
        async with here.running() as home:
            await here.until_erased()
            await home.away(here.device, 60)
            left = here.sink.after_power_cut()
        for _ in range(3):
            here.sink, count = left, here.memory.notifications
            here.memory.hang_up_after = {count + chance.randint(1, 100 * scale)}
            cut = count + chance.randint(100 * scale, 250 * scale)
            async with here.running() as home:
                await home.until(lambda cut=cut: here.memory.notifications >= cut)
                left = here.sink.after_power_cut()
                home.bluez.drop(here.device)
        here.sink = left
        async with here.running():
            await here.until_complete()

    assert here.assert_whole(edges=16) > 2900


def test_a_movesense_that_leaves_while_it_erases_reports_the_time_that_it_missed(scene):
    here = scene("flash")

    @play
    async def _():
        async with here.running() as home:
            here.memory.on_free = lambda _: home.bluez.drop(here.device)
            await home.until(lambda: here.memory.freed)
            here.memory.on_free = lambda _: None
            await here.outing(600)
            assert [loss.cause for loss in here.health.memory.losses] == ["not_logging"]
            await home.until(lambda: here.memory.logging)


def test_a_lost_piece_of_a_movesense_log_is_asked_for_again(scene):
    here = scene("flash")

    @play
    async def _():
        async with here.running():
            await here.until_erased()
            count, transfers = here.memory.notifications, here.memory.transfers
            here.memory.lose = {count + 3, count + 150}
            await here.outing(60)
            assert here.memory.transfers == transfers + 2

    here.assert_whole()


@both
def test_a_counter_that_wraps_far_from_home(scene, model):
    here = scene(model)
    here.device.set_clock(fetcher.MEMORIES[type(here.device).__name__.lower()].WRAP_US - 120 * S)

    @play
    async def _():
        async with here.running():
            await here.until_erased()
            assert here.now.boot_us < 140 * S
            await here.outing(170 - here.now.boot_us / S)

    here.assert_whole()


@pytest.mark.parametrize(
    ("model", "quirk"),
    [
        ("flash", None),
        ("flash", "keeps_time"),
        ("s", None),
        ("s", "keeps_tick"),
        ("s", "keeps_reset_id"),
    ],
)
def test_a_flat_battery_is_reported_and_what_came_before_it_is_kept(scene, model, quirk):
    here = scene(model, quirks={quirk} - {None})

    @play
    async def _():
        async with here.running() as home:
            await here.until_erased()
            await home.away(here.device, 40)
            flat_us = here.now.clock.utc_us()
            here.device.run_flat()
            await home.away(here.device, 3600)
            here.device.recharge()
            await here.outing(20)
            (loss,) = here.health.memory.losses
            assert loss.cause == "power_lost"
            assert -7 * S < loss.start_us - flat_us <= 0  # an unwritten page goes with the power
            await here.outing(30)

    lost = [freed.true_us for freed in here.memory.freed if freed.cause == "lost"]
    here.edge += sum(map(len, lost))
    assert here.assert_whole(edges=4) > 3000


@both
def test_a_full_memory_is_reported_and_then_logs_again(scene, model):
    here = scene(model)
    here.memory.capacity_bytes, here.memory.capacity_entries = 60_000, 8192

    @play
    async def _():
        async with here.running():
            await here.until_erased()
            await here.outing(3600)
            (loss,) = here.health.memory.losses
            assert loss.cause == "memory_full"
            assert 3400 * S < loss.end_us - loss.start_us < 3600 * S
            await here.home.until(lambda: here.health.memory.recording and here.memory.logging)

    assert here.assert_whole() > 2000


@pytest.mark.parametrize(("model", "crowded"), [("flash", False), ("s", False), ("s", True)])
def test_nothing_is_freed_while_the_spool_cannot_take_it(scene, model, crowded):
    here = scene(model)

    @play
    async def _():
        async with here.running() as home:
            await here.until_erased()
            here.sink.on_disk, here.sink.is_crowded, here.memory.freed = crowded, crowded, []
            await home.away(here.device, 30)
            await home.until(lambda: "not on the disk" in (here.health.problem or ""))
            assert (here.memory.freed, here.health.link) == ([], "streaming")
            here.sink.on_disk, here.sink.is_crowded = True, False
            await here.until_complete()
            assert here.health.problem is None

    here.assert_whole()


@both
@pytest.mark.parametrize("learns_the_time", [True, False])
def test_a_gateway_that_wakes_without_the_time(scene, model, learns_the_time):
    here = scene(model)

    @play
    async def _():
        async with here.running():
            await here.until_erased()
        await here.sink.commit()
        now, first = here.now, here.now.clock
        now.synchronised, here.memory.freed = False, []
        now.clock = Time().clock.__class__("second", lambda: now.synchronised, now, now._system_us)
        async with here.running() as home:
            await home.run_for(20)
            await home.until_streaming()
            await home.away(here.device, 30)
            await home.until_streaming(reconnects=1)
            await home.run_for(20)
        await here.sink.commit()
        assert here.memory.freed == []
        now.synchronised, now.clock = True, first
        if learns_the_time:
            here.sink.boot_offsets_us["second"] = now.boot_utc_us
        async with here.running():
            await here.until_complete()

    dated, undated = here.spooled()[0], here.spooled(dated=False)[0]
    assert len(undated) > 500
    kept = np.concatenate([dated, undated]) if learns_the_time else dated
    assert abs(len(kept) - np.ptp(kept) - 1) <= 8 * here.edge
    assert len(kept) - len(set(kept)) <= 8 * here.edge


@both
def test_what_another_gateway_left_on_a_sensor_is_kept_but_not_dated(scene, model):
    here = scene(model)

    @play
    async def _():
        async with here.running() as home:
            await here.until_erased()
            await home.away(here.device, 30)
            here.device.in_range = False
        held = numbers_of(here.memory.held()[1])
        here.sink, here.memory.freed, here.device.in_range = ListSink(here.sink.folder), [], True
        async with here.running():
            await here.until_erased()
        assert set(held) <= set(here.spooled(dated=False)[0])
        assert here.spooled()[0].min() > held.max()


def test_fetched_samples_are_turned_like_streamed_ones(scene):
    here = scene("flash")

    @play
    async def _():
        async with here.running(axes="z,-y,x", gyroscope=True):
            await here.until_erased()
            await here.outing(30)

    acc_mg = np.concatenate([entry.content.acc_mg for entry in here.sink.entries])
    numbers = acc_mg[:, 2] - 1000 * acc_mg[:, 1].astype(int)
    assert sorted(numbers) == list(range(numbers.min(), numbers.max() + 1))


def test_a_log_that_cannot_be_read_is_saved_before_it_is_erased(scene):
    here = scene("flash")

    @play
    async def _():
        async with here.running() as home:
            await here.until_erased()
            here.device.quirks.add("compressed")
            await here.outing(100)
            assert [loss.cause for loss in here.health.memory.losses] == ["unreadable"]
            (copy,) = here.sink.folder.iterdir()
            assert copy.stat().st_size > 30_000
            assert home.health().link == "streaming"


@pytest.mark.parametrize(
    "options", [{}, {"stock": False}, {"model": "Flash", "quirks": {"compressed"}}]
)
def test_a_movesense_with_no_usable_memory_only_streams(bus, now, tmp_path, caplog, options):
    device = Movesense(now, **options)

    @play
    async def _():
        sink = ListSink(tmp_path)
        async with recording(bus, now, {"hip": device}, sink=sink, logging=True) as home:
            await home.until(lambda: "only streams" in caplog.text)
            await home.until_streaming()
            assert (home.health().memory, home.health().problem) == (None, None)

    assert not any(freed.cause == "erased" for freed in device.memory.freed)
    assert device.violations == []


def test_a_metamotion_with_another_programs_log_is_left_alone(scene):
    here = scene("s")

    @play
    async def _():
        async with here.running() as home:
            await here.until_erased()
            await home.away(here.device, 30)
            here.memory.loggers[2], here.memory.freed = bytes([0x13, 0x04, 0xFF, 0x60]), []
            await home.until(lambda: "another program's log" in (here.health.problem or ""))
            await home.run_for(90)
            assert (here.memory.freed, here.health.link) == ([], "streaming")
            assert not here.health.memory.recording
