"""The running gateway: sensors, spool, uplink and health on one event loop."""

import asyncio
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path

from bodyhub_gateway import systemd
from bodyhub_gateway.ble import require_linux
from bodyhub_gateway.clock import HostClock, boot_id, boot_us
from bodyhub_gateway.config import Config, ReplayConfig, WearableConfig
from bodyhub_gateway.dock.sensor import DockedLogger, strangers
from bodyhub_gateway.health import HealthReporter
from bodyhub_gateway.sensors import Sensor
from bodyhub_gateway.sensors.replay import ReplaySensor
from bodyhub_gateway.spool.keeper import SpoolKeeper
from bodyhub_gateway.spool.recorder import Recorder
from bodyhub_gateway.status import Status, status_path, write_status
from bodyhub_gateway.uplink.sender import Uplink
from bodyhub_shared.messages import Health

TICK_S = 2.0
_DONE_POLL_S = 0.05


def host_clock(config: Config) -> HostClock:
    """Recordings carry their own times, so only a gateway with real sensors waits for NTP."""
    if config.clock == "ntp" and not all(isinstance(s, ReplayConfig) for s in config.sensors):
        return HostClock(boot_id())
    return HostClock(boot_id(), is_synchronised=lambda: True)


@contextmanager
def open_sensors(config: Config, clock: HostClock) -> Iterator[list[Sensor]]:
    sensors: list[Sensor] = [ReplaySensor(s) for s in config.sensors if isinstance(s, ReplayConfig)]
    data_dir, loggers = Path(config.data_dir), config.loggers
    sensors += [DockedLogger(logger, data_dir, clock, loggers) for logger in loggers.values()]
    wearables = [sensor for sensor in config.sensors if isinstance(sensor, WearableConfig)]
    with ExitStack() as stack:
        if wearables:
            require_linux()
            from bodyhub_gateway.ble.radio import Radio
            from bodyhub_gateway.sensors.wearable import Wearable

            adapters = {sensor.adapter for sensor in wearables}
            known = {sensor.address for sensor in wearables}
            radios = {name: stack.enter_context(closing(Radio(name, known))) for name in adapters}
            sensors += [Wearable(sensor, radios[sensor.adapter], clock) for sensor in wearables]
        yield sensors


class Gateway:
    def __init__(self, config: Config, clock: HostClock, sensors: Sequence[Sensor]) -> None:
        keeper = SpoolKeeper(Path(config.data_dir), int(config.spool_limit_mb * 1e6))
        self._sensors = sensors
        self._strangers = partial(strangers, keeper.folder, clock, config.loggers)
        self._status_path = status_path(config)
        self._recorder = Recorder(keeper, clock)
        self._reporter = HealthReporter(clock, self._recorder, sensors)
        self._uplink = Uplink(config.broker, self._recorder, clock, self.health)

    async def health(self) -> Health:
        return await self._reporter.report(self._uplink.problem(), *self._strangers())

    async def run(self, stop: asyncio.Event, *, until_done: bool = False) -> None:
        """Run until `stop` is set or a part fails. Either way, all that was recorded is spooled."""
        await self._recorder.follow_clock()
        recording = asyncio.create_task(self._record(stop, until_done))
        others = [
            asyncio.create_task(work)
            for work in (self._recorder.run(), self._uplink.run(), self._tick(), stop.wait())
        ]
        systemd.notify("READY=1")
        try:
            done, _ = await asyncio.wait([recording, *others], return_when=asyncio.FIRST_COMPLETED)
        finally:
            systemd.notify("STOPPING=1")
            await _cancel([recording])
            await self._recorder.flush()
            await _cancel(others)
            await self._recorder.close()
            with suppress(OSError):
                self._status_path.unlink()
        for task in done:
            task.result()

    async def _record(self, stop: asyncio.Event, until_done: bool) -> None:
        try:
            async with asyncio.TaskGroup() as group:
                for sensor in self._sensors:
                    group.create_task(sensor.run(self._recorder))
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from errors.exceptions[0].__cause__
        await self._recorder.flush()
        if not until_done:
            await stop.wait()
        while not await self._recorder.is_empty():  # noqa: ASYNC110
            await asyncio.sleep(_DONE_POLL_S)

    async def _tick(self) -> None:
        """The watchdog is fed only while both the event loop and the spool's thread answer."""
        while True:
            await self._recorder.follow_clock()
            receipt_s = self._uplink.last_receipt_s
            status = Status(
                written_boot_us=boot_us(),
                connected=self._uplink.connected,
                receipt_age_s=None if receipt_s is None else time.monotonic() - receipt_s,
                health=await self.health(),
            )
            write_status(self._status_path, status)
            systemd.notify("WATCHDOG=1")
            await asyncio.sleep(TICK_S)


async def _cancel(tasks: Sequence[asyncio.Task[object]]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)
