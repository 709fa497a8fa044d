"""Dock, hand-over and spool against a simulated Axivity: a pty and a folder."""

import io
import os
import random
import shutil
import stat
import tracemalloc
from contextlib import AsyncExitStack
from pathlib import Path
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest

from bodyhub_gateway.dock import feed, port, visit
from bodyhub_gateway.dock.handover import Handover, Ledger
from bodyhub_gateway.spool import keeper
from bodyhub_gateway.spool.database import SpoolDatabase
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.messages import Health, decode_message, encode_message
from bodyhub_shared.runs import join_runs
from bodyhub_shared.samples import Samples
from tests.support.axivity import DATA_FILE, UNARMED, Axivity, Settings
from tests.support.dock import assert_same, kit_with

HOUR_S = 3600


@pytest.fixture
async def new_kit(tmp_path, monkeypatch):
    async def new_kit(model="AX3", *, config=None, armed=True, **options):
        logger = Axivity(tmp_path / "logger", model, **{"settings": UNARMED} | options)
        monkeypatch.setitem(visit.CAPACITY_BYTES, model, logger.capacity_bytes)
        kit = await stack.enter_async_context(
            kit_with(logger, tmp_path / "data", monkeypatch, **config or {})
        )
        if armed:
            assert (await kit.dock(0)).memory.recording
        return kit

    async with AsyncExitStack() as stack:
        yield new_kit


def losses(health):
    """Each cause, with its length to the nearest 10 s."""
    return [
        (one.cause, round((one.end_us - one.start_us) / 1e6, -1)) for one in health.memory.losses
    ]


def together(*runs):
    return Samples.concatenate([run.samples for run in runs])


@pytest.mark.parametrize(
    ("model", "config", "options", "within_ms"),
    [
        ("AX3", {}, {"drift_ppm": 180, "clock_error_s": 4000.4}, 20),
        ("AX3", {"rate_hz": 26}, {"drift_ppm": -150, "packed": False, "fractional": False}, 70),
        ("AX6", {"rate_hz": 100, "gyroscope": True}, {"device_id": 6012345}, 20),
    ],
)
async def test_dockings_join_on_true_time_and_nothing_is_read_twice(
    new_kit, model, config, options, within_ms
):
    kit = await new_kit(model, config=config, **options)
    logger = kit.logger
    assert abs(logger.clock_s() - logger.now_s()) <= 1
    assert logger.settings.rate_hz == {26: 25, 100: 100}.get(config.get("rate_hz"), 50)
    for worn_s in (300, 0, 100):
        health = await kit.dock(worn_s)
        logger.advance(2 * HOUR_S)  # it drifts on the cable too
    assert_same(kit.samples(), logger.truth(), within_ms=within_ms)
    if model == "AX6":
        assert np.abs(kit.samples().gyro_dps - logger.truth().gyro_dps).max() < 0.05
    assert (len(logger.erasures), list(kit.handover.folder.glob("*.blocks"))) == (1, [])
    assert (health.samples, health.problem) == (len(logger.truth()), None)
    assert [unit.hardware_id for unit in health.units] == [f"axivity-{logger.device_id}"]


async def test_axes_are_turned_into_the_bodys(new_kit):
    kit = await new_kit(config={"axes": "-y,x,z"})
    await kit.dock(30)
    expected_g = kit.logger.truth().acc_g[:, [1, 0, 2]] * [-1, 1, 1]
    assert np.abs(kit.samples().acc_g - expected_g).max() < 0.001


async def test_health_follows_it_on_and_off_the_cable(new_kit):
    kit = await new_kit(armed=False, capacity_bytes=10**7)
    logger, health = kit.logger, await kit.spool()
    assert "Plug it into the gateway" in health.problem
    assert msgspec.to_builtins(health.memory) == {"recording": False, "by_cable": True}
    await kit.dock(0)
    await kit.dock(600)
    logger.advance(100)
    kit.visit.step()
    health, now_us = await kit.spool(), logger.now_s() * 1e6
    assert (health.link, health.battery_percent, health.firmware) == ("streaming", 80, "51")
    assert losses(health)[-1] == ("docked", 100)
    assert health.memory.complete_us == pytest.approx(now_us, abs=1e5)
    kit.unplug()
    logger.advance(HOUR_S)
    away = await kit.spool()
    assert (away.link, away.problem, away.memory.recording) == ("searching", None, True)
    assert away.memory.complete_us == health.memory.complete_us
    assert away.memory.reached_us == pytest.approx(now_us, abs=1e5)
    logger.plug()
    assert away.memory.used_percent == pytest.approx(len(logger.content()) / 1e5, abs=0.2)
    assert away.memory.full_us == pytest.approx(now_us + 12.85 * HOUR_S * 1e6, abs=100e6)
    report = Health(online=True, software="", uptime_s=0, clock="unknown", sensors=(away,))
    assert decode_message(encode_message(report), Health) == report


async def test_it_is_erased_now_and_then_and_only_once_the_spool_has_it_all(new_kit):
    kit = await new_kit(capacity_bytes=400_000)
    logger = kit.logger
    await kit.dock(300)
    logger.wear(300)
    kit.arrive()
    assert [kit.visit.step() for _ in range(3)] == [False] * 3  # the gateway is stopped
    assert len(logger.erasures) == 1
    await kit.dock(100)
    assert len(logger.erasures) == 2
    await kit.dock(100)
    assert_same(kit.samples(), logger.truth())
    assert len(logger.erasures) == 2


async def test_what_the_dock_read_waits_for_a_stopped_gateway_across_boots(new_kit):
    kit = await new_kit()
    for _ in range(3):
        kit.logger.wear(200)
        assert kit.arrive().step()
        await kit.boot()
    await kit.spool()
    assert_same(kit.samples(), kit.logger.truth())


class PowerCut(BaseException):
    pass


class Fuse:
    """Cuts the power before or after a write of either process, or halfway through a file."""

    def __init__(self, monkeypatch, chance):
        self.writes_left, self.cuts, self._chance = -1, 0, chance
        for owner, name in [(os, "fsync"), (Path, "replace"), (SpoolDatabase, "append")]:
            monkeypatch.setattr(owner, name, self._guard(getattr(owner, name)))

    def _guard(self, write):
        def guarded(target, *more):
            self._burn(target)
            result = write(target, *more)
            self._burn(None)
            return result

        return guarded

    def _burn(self, target):
        self.writes_left -= 1
        if not self.writes_left:
            self.cuts += 1
            if isinstance(target, int) and stat.S_ISREG((status := os.fstat(target)).st_mode):
                os.ftruncate(target, self._chance.randrange(status.st_size))
            raise PowerCut


@pytest.mark.parametrize("seed", range(4))
async def test_pulled_cables_and_power_cuts_cost_nothing_and_double_nothing(
    new_kit, monkeypatch, seed
):
    kit = await new_kit(capacity_bytes=120_000, drift_ppm=60)
    logger, chance = kit.logger, random.Random(seed)
    fuse = Fuse(monkeypatch, chance)

    def check_spool(command):
        if command.startswith("FORMAT"):
            spooled_at_erasure.append(len(kit.samples()) - len(logger.truth()))

    spooled_at_erasure = []
    logger.on_command = check_spool
    monkeypatch.setattr(visit, "open_data", lambda _: io.BufferedReader(logger.open_data(), 512))
    for _ in range(24):
        read_before = len(logger.content())
        logger.wear(chance.uniform(0, 120))
        match chance.choice(["power", "power", "byte", "command"]):
            case "power":
                fuse.writes_left = chance.randint(1, 100)
            case "byte":
                logger.pull_at_byte(chance.randint(read_before - 1024, len(logger.content())))
            case "command":
                command = chance.choice(["ID", "TIME", "TIME 2", "STOP", "SESSION", "FORMAT"])
                logger.pull_at_command(command, heard=chance.random() < 0.5)
        try:
            await kit.dock()
        except PowerCut:
            await kit.boot()
        fuse.writes_left = -1
    await kit.dock(10)
    assert_same(kit.samples(), logger.truth(), within_ms=40)
    assert not len(kit.samples(dated=False))
    assert min(fuse.cuts, len(logger.erasures)) > 2
    assert set(spooled_at_erasure) == {0}


@pytest.mark.parametrize("heard", [False, True])
@pytest.mark.parametrize("command", ["TIME 2", "RATE", "SESSION", "FORMAT"])
async def test_a_cable_pulled_while_it_is_set_up_again_costs_nothing(new_kit, command, heard):
    kit = await new_kit(capacity_bytes=80_000, drift_ppm=100)
    logger = kit.logger
    logger.advance(9 * HOUR_S)  # by now its clock needs setting
    logger.wear(100)
    logger.pull_at_command(command, heard=heard)
    await kit.dock()
    assert not logger.plugged
    await kit.dock(60)
    assert_same(kit.samples(), logger.truth())


async def test_a_visit_that_is_cut_short_asks_for_another_which_goes_on_from_there(
    new_kit, monkeypatch
):
    kit = await new_kit()
    logger, offsets, read = kit.logger, [], visit._read
    monkeypatch.setattr(visit, "open_data", lambda _: io.BufferedReader(logger.open_data(), 512))
    logger.wear(600)
    logger.pull_at_byte(100_000)
    health = await kit.dock()
    assert "unplugged before it was read. Nothing is lost" in health.problem
    assert health.memory.complete_us == kit.samples().time_us[-1]
    monkeypatch.setattr(visit, "_read", lambda *given: offsets.append(given[1]) or read(*given))
    assert (await kit.dock(60)).problem is None
    assert offsets[1] > 100_000 - visit.COPY_BYTES
    assert_same(kit.samples(), logger.truth())


async def test_a_gateway_that_learns_the_time_later_dates_it_then(new_kit):
    kit = await new_kit(armed=False)
    kit.knows_time = False
    await kit.boot()
    await kit.dock(0)
    health = await kit.dock(300)
    assert ("until the gateway knows the time" in health.problem, kit.entries()) == (True, [])
    kit.knows_time = True
    await kit.spool()
    assert_same(kit.samples(), kit.logger.truth())


@pytest.mark.parametrize("knew_time", [True, False])
async def test_boots_that_never_learn_the_time_are_dated_by_the_loggers_clock(new_kit, knew_time):
    kit = await new_kit(armed=knew_time)
    kit.knows_time = False
    for worn_s in (0, 200, 200):
        await kit.boot()
        await kit.dock(worn_s)
    kit.knows_time = True
    await kit.boot()
    if not knew_time:
        assert "Plug it in again, so that its data can be dated" in (await kit.spool()).problem
        await kit.dock(60)
    await kit.spool()
    assert_same(kit.samples(), kit.logger.truth(), within_ms=40)


async def test_a_full_disk_or_spool_holds_the_data_back_and_drops_nothing(new_kit, monkeypatch):
    kit = await new_kit(capacity_bytes=400_000)
    logger, usage = kit.logger, shutil.disk_usage

    def free(size_bytes):
        low = SimpleNamespace(free=size_bytes)
        monkeypatch.setattr(
            shutil, "disk_usage", lambda at: low if "data" in at.parts else usage(at)
        )

    free(0)
    assert "disk has no room for its data" in (await kit.dock(900)).problem
    free(keeper.RESERVE_BYTES + 100_000)
    assert "waits for room in the spool" in (await kit.dock()).problem
    free(keeper.RESERVE_BYTES + 200_000)
    await kit.dock()
    assert 0 < len(kit.samples()) < len(logger.truth())
    assert len(logger.erasures) == 1
    free(10**10)
    assert (await kit.dock()).problem is None
    assert_same(kit.samples(), logger.truth())
    assert (len(logger.erasures), kit.keeper.depth().dropped) == (2, 0)


async def test_what_reached_only_the_spools_stand_in_in_memory_is_spooled_again(
    new_kit, monkeypatch
):
    kit = await new_kit(capacity_bytes=100_000)
    append = SpoolDatabase.append

    def failing(spool, entries, *more):
        if entries and kit.keeper.is_on_disk():
            raise OSError(28, "No space left on device")
        return append(spool, entries, *more)

    with monkeypatch.context() as patch:
        patch.setattr(SpoolDatabase, "append", failing)
        assert "waits for room" in (await kit.dock(200)).problem
        kit.keeper.use(lambda spool: spool.forget(10**6))  # live data has pushed it out
    assert len(kit.logger.erasures) == 1
    await kit.recorder.flush()
    await kit.boot()
    await kit.dock()
    assert_same(kit.samples(), kit.logger.truth())


async def test_a_spool_that_was_deleted_is_not_filled_again(new_kit):
    kit = await new_kit()
    await kit.dock(100)
    await kit.switch_off()
    (kit.folder / keeper.FILE_NAME).unlink()
    await kit.boot()
    await kit.dock(100)
    assert_same(kit.samples(), kit.logger.runs[-1].samples)


@pytest.mark.parametrize("loses_clock", [True, False])
async def test_a_flat_battery_is_a_loss_and_what_came_before_keeps_its_time(new_kit, loses_clock):
    kit = await new_kit(drift_ppm=100)
    logger = kit.logger
    logger.advance(20 * HOUR_S)
    await kit.dock(0)  # from which the drift is learnt
    logger.unplug()
    logger.advance(900)
    logger.go_flat(loses_clock=loses_clock)
    health = await kit.dock(5 * HOUR_S)
    assert ("power_lost", 5 * HOUR_S) in losses(health)
    assert not loses_clock or abs(logger.clock_s() - logger.now_s()) <= 1
    await kit.dock(100)
    assert_same(kit.samples(), logger.truth())


async def test_of_two_resets_on_a_charger_only_the_time_between_is_left_without_a_date(new_kit):
    kit = await new_kit()
    logger = kit.logger
    logger.unplug()
    for _ in range(2):
        logger.advance(300)
        logger.go_flat()
        logger.advance(HOUR_S)
        logger.plug()
        logger.advance(60)
        logger.unplug()
    health = await kit.dock(400)
    before, between, after = logger.runs
    assert_same(kit.samples(), together(before, after))
    assert_same(kit.samples(dated=False), between.samples, within_ms=None)
    assert ("power_lost", 7620) in losses(health)
    assert "some of its data has no date" in health.problem


@pytest.mark.parametrize(("error_s", "is_dated"), [(-20, True), (200, False)])
async def test_a_corrected_gateway_clock_never_gives_a_time_twice(new_kit, error_s, is_dated):
    kit = await new_kit()
    kit.error_s = error_s
    await kit.boot()
    await kit.dock(300)
    await kit.dock(300)
    first, second = kit.logger.runs
    assert len(kit.samples(dated=False)) == (0 if is_dated else len(first.samples))
    assert len(kit.samples()) == len(second.samples) + is_dated * len(first.samples)
    assert (np.diff(kit.samples().time_us) > 0).all()


async def test_a_full_memory_is_a_loss_and_is_emptied(new_kit):
    kit = await new_kit(capacity_bytes=1024 + 512 * 100)
    health = await kit.dock(1000)
    assert ("memory_full", 760) in losses(health)
    assert (health.memory.recording, len(kit.logger.content())) == (True, 1024)
    assert_same(kit.samples(), kit.logger.truth())


async def test_time_on_another_charger_is_a_loss(new_kit):
    kit = await new_kit()
    kit.logger.wear(60)
    kit.logger.advance(HOUR_S)
    assert losses(await kit.dock(60))[1] == ("docked", HOUR_S)


async def test_a_gap_that_no_cable_explains_is_not_called_charging(new_kit):
    kit = await new_kit()
    kit.logger.wear(1000)
    kit.logger.leave_out_blocks(100, 250)
    assert dict(losses(await kit.dock(60)))["not_logging"] == pytest.approx(600, rel=0.03)


async def test_an_earlier_wearers_data_is_kept_without_a_date(new_kit):
    kit = await new_kit(armed=False, settings=Settings(session=7, rate_code=74))
    health = await kit.dock(200)
    assert "may be another wearer's" in health.problem
    assert (health.memory.recording, health.units, len(kit.samples())) == (True, (), 0)
    assert (await kit.dock(100)).problem is None
    theirs, ours = kit.logger.runs
    assert_same(kit.samples(dated=False), theirs.samples, within_ms=None)
    assert_same(kit.samples(), ours.samples)


async def test_what_it_logged_for_another_gateway_is_not_filed(new_kit, tmp_path, monkeypatch):
    kit = await new_kit()
    await kit.dock(60)
    async with kit_with(kit.logger, tmp_path / "other", monkeypatch) as other:
        await other.dock(0)
    health = await kit.dock(300)
    assert_same(kit.samples(), kit.logger.runs[0].samples)
    assert_same(kit.samples(dated=False), kit.logger.runs[1].samples, within_ms=None)
    assert losses(health)[-2][0] == "not_logging"


async def test_new_settings_apply_from_the_next_docking(new_kit):
    kit = await new_kit()
    kit.config = msgspec.structs.replace(kit.config, id="hip", rate_hz=100)
    await kit.boot()
    await kit.dock(60)
    await kit.dock(60)
    for sensor_id, run in zip(("thigh", "hip"), kit.logger.runs, strict=True):
        runs = [entry.content for entry in kit.entries() if entry.sensor_id == sensor_id]
        assert_same(join_runs(runs), run.samples)
    assert kit.logger.settings.rate_hz == 100


async def test_a_replaced_unit_still_hands_over_what_was_read(new_kit):
    kit = await new_kit()
    kit.logger.wear(60)
    kit.arrive().step()
    kit.config = msgspec.structs.replace(kit.config, serial=5)
    await kit.boot()
    assert (await kit.spool()).units[0].hardware_id == "axivity-39434"
    assert_same(kit.samples(), kit.logger.truth())


async def test_damaged_blocks_cost_only_themselves(new_kit):
    kit = await new_kit()
    await kit.dock(10)
    kit.logger.wear(200)
    kit.logger._file[1024 + 100] ^= 1  # read already, and no reason to take it for another file
    for index in range(34, 39):
        kit.logger.damage_block(index)
    health = await kit.dock()
    assert_same(kit.samples(), kit.logger.truth())
    assert (health.bad_frames, losses(health)[-2]) == (5, ("unreadable", 10))
    assert "were damaged, and are left out. If this repeats, replace" in health.problem


async def test_a_failed_erasure_is_reported_and_doubles_nothing(new_kit):
    kit = await new_kit(capacity_bytes=80_000)
    kit.logger.format_fails = True
    assert "It refused FORMAT with 'ERROR: Problem during" in (await kit.dock(100)).problem
    kit.logger.format_fails = False
    await kit.dock(100)
    assert_same(kit.samples(), kit.logger.truth())
    assert not len(kit.samples(dated=False))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda logger: setattr(logger, "_locked", True), "It is locked, so it can be neither"),
        (lambda logger: (logger.drive / "Diary.txt").touch(), "holds other files"),
        (lambda logger: (logger.drive / DATA_FILE).write_text("a,b"), "is not a recording of"),
        (lambda logger: shutil.rmtree(logger.drive), "Its drive cannot be read"),
        (lambda logger: logger.refusals.update(RATE="ERROR: \x1b[2J"), "It refused RATE"),
        (lambda logger: logger.refusals.update(SESSION=None), "does not answer SESSION"),
    ],
    ids=["locked", "other file", "foreign file", "no drive", "refusal", "silence"],
)
async def test_a_logger_that_cannot_be_set_up_is_not_erased_and_says_why(
    new_kit, monkeypatch, fault, message
):
    monkeypatch.setattr(port, "ANSWER_S", 0.5)
    kit = await new_kit(armed=False, settings=Settings())
    kit.logger.noise = ["Hello"]
    kit.logger.wear(30)
    fault(kit.logger)
    health = await kit.dock()
    assert (message in health.problem, health.problem.isprintable()) == (True, True), health.problem
    assert (kit.logger.erasures, health.memory.recording) == ([], False)


async def test_a_drive_that_shows_no_file_is_given_one_but_not_erased(new_kit):
    kit = await new_kit(armed=False, settings=Settings())
    kit.logger.wear(30)
    (kit.logger.drive / DATA_FILE).unlink()
    assert (await kit.dock()).memory.recording
    await kit.dock(30)
    assert_same(kit.samples(dated=False), kit.logger.runs[0].samples, within_ms=None)
    assert_same(kit.samples(), kit.logger.runs[1].samples)


@pytest.mark.parametrize(
    ("percents", "message"),
    [((60, 59), "does not charge"), ((60, 75), None), ((100,) * 9, "plugged in for hours")],
)
async def test_a_port_without_power_and_a_forgotten_logger_are_reported(new_kit, percents, message):
    kit = await new_kit(armed=False)
    kit.logger.battery_percent = 60
    await kit.dock(0)
    for percent in percents:
        kit.logger.battery_percent = percent
        kit.logger.advance(1700)
        kit.visit.step()
    problem = (await kit.spool()).problem
    assert message in problem if message else problem is None
    await kit.boot()
    assert (await kit.spool()).problem is None


def test_a_file_of_the_hand_over_is_on_disk_before_it_gets_its_name(tmp_path, monkeypatch):
    handover, synced = Handover(tmp_path, 1), []
    handover.create()

    def note(descriptor):
        is_folder = stat.S_ISDIR(os.fstat(descriptor).st_mode)
        synced.append((is_folder, handover.load(Ledger).firmware))

    monkeypatch.setattr(os, "fsync", note)
    handover.store(Ledger(firmware="51"))
    assert synced == [(False, None), (True, "51")]


async def test_a_later_releases_folder_is_refused_and_a_garbled_one_loses_nothing(new_kit):
    kit = await new_kit()
    ledger = kit.handover.folder / "ledger.json"
    ledger.write_text('{"version": 2}')
    with pytest.raises(BodyhubError, match="is in version 2"):
        kit.arrive()
    assert "Upgrade the gateway" in (await kit.spool()).problem
    ledger.write_bytes(b"\xff{")
    await kit.dock(60)
    assert_same(kit.samples(dated=False), kit.logger.truth(), within_ms=None)


async def test_memory_does_not_grow_with_the_file(new_kit, monkeypatch):
    kit = await new_kit()
    monkeypatch.setattr(visit, "COPY_BYTES", 64 * 512)
    monkeypatch.setattr(feed, "STEP_BYTES", 64 * 512)
    peaks = []
    for worn_s in (600, 2 * HOUR_S):
        kit.logger.wear(worn_s)
        tracemalloc.start()
        await kit.dock()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < len(kit.logger.content()) / 4
