"""A gateway with a dock and a simulated Axivity, on the logger's simulated time."""

from contextlib import asynccontextmanager, closing, contextmanager, suppress

import numpy as np

from bodyhub_gateway.clock import HostClock
from bodyhub_gateway.config import AxivityConfig
from bodyhub_gateway.dock import feed, sensor, visit
from bodyhub_gateway.dock.handover import Handover
from bodyhub_gateway.dock.port import Port, UnpluggedError
from bodyhub_gateway.dock.sensor import DockedLogger
from bodyhub_gateway.spool.keeper import SpoolKeeper
from bodyhub_gateway.spool.recorder import Recorder
from bodyhub_shared.samples import Samples


def follow(logger, monkeypatch):
    """The dock's pauses turn the logger's time, and small files take many steps."""
    wait = Port.wait

    def turn(port, seconds):
        logger.advance(seconds)
        if not logger.plugged:
            logger.close()
        wait(port, 0)

    monkeypatch.setattr(Port, "wait", turn)
    monkeypatch.setattr(visit, "_CLOCK_POLL_S", 0.02)
    monkeypatch.setattr(visit, "COPY_BYTES", 24 * 512)
    monkeypatch.setattr(visit, "RESERVE_BYTES", 0)
    monkeypatch.setattr(sensor, "POLL_S", 0.01)
    monkeypatch.setattr("os.fsync", lambda _: None)  # no cut here takes the kernel's cache
    monkeypatch.setattr(feed, "STEP_BYTES", 32 * 512)


def clock_of(logger, began_s, boot="boot", error_s=lambda: 0):
    """That of a gateway that was switched on at `began_s`. With no `error_s`, its date is stale."""

    def system_us():
        return round((logger.now_s() + (-9e5 if error_s() is None else error_s())) * 1e6)

    def boot_us():
        return round((logger.now_s() - began_s) * 1e6)

    return HostClock(boot, lambda: error_s() is not None, boot_us, system_us)


class Kit:
    """The real spool, dock and sensor. The test takes their turns, in place of their loops."""

    def __init__(self, folder, logger, **options):
        self.folder, self.logger, self.limit_bytes = folder, logger, 10**9
        options = {"id": "thigh", "make": "axivity", "serial": logger.device_id} | options
        self.config = AxivityConfig(**options)
        self.handover = Handover(folder, logger.device_id)
        self.handover.create()
        self.knows_time, self.error_s = True, 0
        self.recorder = self.port = None
        self._boots = 0

    async def boot(self):
        """Start afresh, as after a power cut: whatever was only in memory is gone."""
        await self.switch_off()
        self._boots += 1
        self.clock = clock_of(
            self.logger,
            self.logger.now_s() - 30,
            f"boot-{self._boots}",
            lambda: self.error_s if self.knows_time else None,
        )
        self.keeper = SpoolKeeper(self.folder, self.limit_bytes)
        self.keeper.use(lambda spool: spool._db.execute("PRAGMA synchronous = OFF"))
        self.recorder = Recorder(self.keeper, self.clock)
        await self.recorder.follow_clock()
        self.sensor = DockedLogger(self.config, self.folder, self.clock, {self.config.serial})

    async def switch_off(self):
        self.leave()
        if self.recorder:
            await self.recorder.call(SpoolKeeper.close)
        self.recorder = None

    def arrive(self):
        self.leave()
        self.port = Port(self.logger.port)
        self.visit = visit.Visit(self.config, self.port, self._drive, self.handover, self.clock)
        return self.visit

    def leave(self):
        if self.port:
            self.port.close()
        self.port = None

    def unplug(self):
        self.logger.close()
        self.visit.run()
        self.leave()

    async def spool(self):
        await self.recorder.follow_clock()
        await self.sensor.catch_up(self.recorder)
        return self.sensor.health()

    async def dock(self, after_s=None):
        """Wear it for a while, plug it in, and let dock and gateway do what they can."""
        if after_s is not None:
            self.logger.wear(after_s)
        self.arrive()
        try:
            if not self.visit.step():
                await self.spool()
                self.visit.step()
        except UnpluggedError:
            self.unplug()
        return await self.spool()

    def entries(self):
        return [entry for _, entry in self.keeper.use(lambda spool: spool.entries(0, 10**6))]

    def samples(self, *, dated=True):
        """All that was spooled, in that order, so that a double would show."""
        runs = [entry.content for entry in self.entries() if (entry.boot is None) == dated]
        return Samples.concatenate(
            [
                Samples(
                    run.time_us,
                    run.acc_mg / 1000,
                    None if run.gyro_counts is None else run.gyro_counts / 16,
                )
                for run in runs
            ]
        )

    @contextmanager
    def _drive(self):
        with suppress(OSError):
            self.logger.mount()
        try:
            yield self.logger.drive
        finally:
            self.logger.unmount()


@asynccontextmanager
async def kit_with(logger, folder, monkeypatch, **options):
    follow(logger, monkeypatch)
    kit = Kit(folder, logger, **options)
    with closing(logger):
        try:
            await kit.boot()
            yield kit
        finally:
            await kit.switch_off()
    assert not logger.violations


def assert_same(samples, truth, *, within_ms=20):
    """Each sample is there once, in order, and unless `within_ms` is None at its true time."""
    assert len(samples) == len(truth) > 0
    assert np.abs(samples.acc_g - truth.acc_g).max() < 0.001
    if within_ms is not None:
        assert np.abs(samples.time_us - truth.time_us).max() < within_ms * 1000
