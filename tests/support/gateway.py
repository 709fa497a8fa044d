"""Running a gateway in a test: its configuration, its data, and the gateway itself."""

import asyncio
import getpass
import sys
import time
from contextlib import asynccontextmanager

import numpy as np
import tomli_w

from bodyhub_cloud.ops.deployment.certificates import Authority
from bodyhub_cloud.ops.ports import free_port
from bodyhub_gateway.config import load_config
from bodyhub_gateway.sensors import Entry
from bodyhub_gateway.service import Gateway, host_clock, open_sensors
from bodyhub_shared.messages import SensorHealth
from bodyhub_shared.samples import Run
from tests.support.home import MONDAY_US
from tests.support.servers import Process, mosquitto

# Noise of 40 mg packs about as well as a hip sensor's data does while its wearer walks.
NOISE_MG = np.random.default_rng(0).normal((1000, 0, 0), 40, (500, 3)).astype(np.int16)


def entry(number, sensor_id="hip", *, origin_us=MONDAY_US, boot=None):
    """The `number`-th 10 s of a simulated 50 Hz sensor."""
    first_us = origin_us + number * 10_000_000
    return Entry(sensor_id, Run(first_us, first_us + 9_980_000, NOISE_MG), boot)


def write_config(folder, port, sensors=(), broker=None, **settings):
    broker = {"gateway_id": "home", "host": "127.0.0.1", "password": "secret"} | (broker or {})
    table = {"data_dir": "data", "broker": broker | {"port": port}, "sensors": list(sensors)}
    path = folder / "gateway.toml"
    path.write_text(tomli_w.dumps(table | settings))
    return path


def wearing(**devices):
    """The configuration's entries for emulated devices, by id."""
    return [
        {"id": name, "make": type(device).__name__.lower(), "address": device.address}
        for name, device in devices.items()
    ]


def gateway_process(config, *flags, **popen):
    command = [sys.executable, "-m", "bodyhub_gateway", "run", "--config", config, *flags]
    return Process(command, config.with_suffix(".log"), **popen)


class Feed:
    """A sensor that the test feeds by hand."""

    def __init__(self, entries=()):
        self.queue = asyncio.Queue()
        self.add(*entries)

    def add(self, *entries):
        for item in entries:
            self.queue.put_nowait(item)

    async def run(self, sink):
        while True:
            sink.add(await self.queue.get())
            await sink.room()

    def health(self):
        return SensorHealth(id="hip", make="test", link="streaming")


@asynccontextmanager
async def running(config_path, *sensors, clock=None):
    """A gateway on this event loop, with `sensors` as well as those of its configuration."""
    config, stop = load_config(config_path), asyncio.Event()
    clock = clock or host_clock(config)
    with open_sensors(config, clock) as configured:
        gateway = Gateway(config, clock, [*configured, *sensors])
        task = asyncio.create_task(gateway.run(stop))
        try:
            yield gateway
        finally:
            stop.set()
            await task


async def eventually(condition, timeout_s=120):
    """Wait until `condition`, which may be a coroutine function, holds; return its value."""
    deadline = time.monotonic() + timeout_s
    while True:
        value = condition()
        if value := await value if asyncio.iscoroutine(value) else value:
            return value
        assert time.monotonic() < deadline, "gave up waiting"
        await asyncio.sleep(0.01)


async def health_when(gateway, condition):
    async def check():
        health = await gateway.health()
        return condition(health) and health

    return await eventually(check)


def tls_mosquitto(folder, host="127.0.0.1"):
    """A broker with a second listener whose certificate is for `host`: (broker, port, CA)."""
    Authority.open(folder, 0o600).renew("broker", [host], 0o600)
    port = free_port()
    listener = (
        f"user {getpass.getuser()}\nlistener {port} 127.0.0.1\n"
        f"certfile {folder}/broker.pem\nkeyfile {folder}/broker.key\n"
    )
    return mosquitto(folder, listener), port, (folder / "ca.pem").read_text()
