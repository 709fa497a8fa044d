"""The gateway's wearables on the clock that skips, so that every pause has its true length."""

import asyncio
import random
from contextlib import asynccontextmanager

from bodyhub_gateway.sensors.wearable import Wearable
from tests.support.checks.desk import Air, LoopTime
from tests.support.checks.loop import run_at_once
from tests.support.home import configure


class SlowAir(Air):
    """A command takes 25 to 50 ms to arrive, and as long to be acknowledged."""

    def __init__(self, device, turn):
        super().__init__(device)
        self.bulk_turn, chance = turn, random.Random(2)
        self.one_way_s = lambda: chance.uniform(0.025, 0.05)


class Flat:
    """As `Home`, but with no BlueZ between."""

    def __init__(self, sensors):
        self.sensors = sensors

    def health(self, sensor_id="hip"):
        return self.sensors[sensor_id].health()

    async def run_for(self, seconds):
        await asyncio.sleep(seconds)

    async def away(self, device, seconds):
        device.in_range, device.hangs_up = False, device.connected
        await asyncio.sleep(seconds)
        device.in_range = True

    async def until_streaming(self):
        await self.until(lambda: self.health().link == "streaming")

    async def until(self, condition, within_s=600):
        for _ in range(5 * within_s):
            if condition():
                return
            await asyncio.sleep(0.2)
        raise AssertionError([sensor.health() for sensor in self.sensors.values()])


@asynccontextmanager
async def living(now, devices, sink, **options):
    """Leaving stops the sensors as SIGTERM does."""
    turn = asyncio.Lock()
    airs = {name: SlowAir(device, turn) for name, device in devices.items()}
    flat = Flat(
        {
            name: Wearable(configure(name, device, **options), airs[name], now.clock)
            for name, device in devices.items()
        }
    )
    radios = [asyncio.create_task(air.run()) for air in airs.values()]
    sensors = [asyncio.create_task(sensor.run(sink)) for sensor in flat.sensors.values()]
    try:
        yield flat
    finally:
        for tasks in (sensors, radios):
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
    assert all(task.cancelled() for task in sensors + radios)
    await sink.commit()


def live(now: LoopTime, story):
    async def run():
        now.follow(asyncio.get_running_loop())
        await story()
        now.follow(None)

    run_at_once(run())
