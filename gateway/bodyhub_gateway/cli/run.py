"""`bodyhub-gateway run`"""

import argparse
import asyncio
import os
import signal

from bodyhub_gateway import memory
from bodyhub_gateway.config import Config, ReplayConfig, load_config
from bodyhub_gateway.errors import ConfigError
from bodyhub_gateway.service import Gateway, host_clock, open_sensors


def run(args: argparse.Namespace) -> int:
    config = load_config(args.config)
    if args.until_done and not all(isinstance(sensor, ReplayConfig) for sensor in config.sensors):
        raise ConfigError(f"{args.config} has a wearable, which never ends", "Omit --until-done.")
    os.umask(0o077)
    return asyncio.run(_serve(config, args.until_done, args.memory_limit_mb))


async def _serve(config: Config, until_done: bool, memory_limit_mb: int | None) -> int:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    guard = None
    if memory_limit_mb:
        guard = asyncio.create_task(memory.watch(memory_limit_mb))
        guard.add_done_callback(lambda _: stop.set())
    clock = host_clock(config)
    with open_sensors(config, clock) as sensors:
        await Gateway(config, clock, sensors).run(stop, until_done=until_done)
    if guard and not guard.cancel():
        guard.result()
    return 1 if until_done and stop.is_set() else 0
