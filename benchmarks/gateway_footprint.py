"""The gateway's memory and CPU with two 50 Hz sensors, and while a backlog drains.

    python -m benchmarks.gateway_footprint [--makes polar movesense] [--seconds 120] [--days 7]

A real gateway process reads emulated sensors through bleak, in real time, and sends over TLS to
Mosquitto. The baseline is a process that only receives and decodes the same streams.
"""

import argparse
import asyncio
import os
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import psutil

from bodyhub_gateway.clock import boot_us, system_us
from bodyhub_gateway.spool.keeper import SpoolKeeper
from tests.support import wearables
from tests.support.bluez import FakeBlueZ
from tests.support.gateway import entry, gateway_process, tls_mosquitto, wearing, write_config
from tests.support.home import private_bus
from tests.support.receiver import Receiver
from tests.support.servers import Process

EMULATORS = {
    "polar": lambda: wearables.Polar(boot_us, bpm=70),
    "movesense": lambda: wearables.Movesense(boot_us),
    "metamotion": lambda: wearables.MetaMotion(boot_us),
    "witmotion": lambda: wearables.WitMotion(boot_us),
}
BATCHES_PER_DAY = 8640
BASELINE = """
import asyncio, pathlib, sys
from bodyhub_gateway.config import load_config
from bodyhub_gateway.ble.radio import Radio
from bodyhub_gateway.sensors.makes import DRIVERS

async def receive(radio, sensor):
    async with radio.connect(sensor.address, lambda: None, lambda: None) as link:
        await DRIVERS[sensor.make](link, sensor, lambda frame: None).start()
        await link.lost

async def main(radio, sensors):
    await asyncio.gather(*(receive(radio, sensor) for sensor in sensors))

asyncio.run(main(Radio("hci0"), load_config(pathlib.Path(sys.argv[1])).sensors))
"""


def peak_mb(process):
    lines = Path(f"/proc/{process.child.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024 / 1e6


def cpu_s(process):
    return sum(psutil.Process(process.child.pid).cpu_times()[:2])


async def until(condition, bluez, process, pause_s=0.01):
    while process.check() and not condition():
        await bluez.poll()
        await asyncio.sleep(pause_s)


async def measure_streaming(name, process, bluez, seconds):
    devices = bluez.devices.values()
    await until(lambda: all(d.subscribed and d.streams for d in devices), bluez, process)
    warm_s = time.monotonic() + seconds / 10
    await until(lambda: time.monotonic() > warm_s, bluez, process)
    started_s, before_s = time.monotonic(), cpu_s(process)
    await until(lambda: time.monotonic() > started_s + seconds, bluez, process)
    share = (cpu_s(process) - before_s) / (time.monotonic() - started_s)
    print(f"{name:<22} peak {peak_mb(process):.1f} MB resident, {share:.2%} of one core")


def fill_spool(folder, names, days):
    slots = round(days * BATCHES_PER_DAY)
    origin_us = system_us() - (slots + 60) * 10_000_000
    with closing(SpoolKeeper(folder, 10**10)) as keeper:
        for first in range(0, slots, 500):
            numbers = range(first, min(first + 500, slots))
            keeper.append(
                [entry(n, name, origin_us=origin_us) for n in numbers for name in names], {}
            )
        return keeper.depth()


async def measure_backlog(process, bluez, cloud, depth):
    seen, resident_mb = set(), []
    cloud.verdict = lambda key: seen.add(key.sequence) or "stored"
    await until(lambda: seen, bluez, process)
    started_s, before_s = time.monotonic(), cpu_s(process)
    for share in (0.1, 0.25, 0.5, 0.75, 1):
        await until(lambda share=share: len(seen) >= share * depth.batches, bluez, process)
        resident_bytes = psutil.Process(process.child.pid).memory_info().rss
        resident_mb.append(f"{resident_bytes / 1e6:.1f} at {share:.0%}")
    print(
        f"Backlog                {depth.batches} batches, {depth.size_bytes / 1e6:.0f} MB, drained "
        f"in {time.monotonic() - started_s:.1f} s with {cpu_s(process) - before_s:.1f} s of CPU\n"
        f"  MB resident          {', '.join(resident_mb)}; peak {peak_mb(process):.1f}"
    )


async def benchmark(args, folder, bus):
    devices = {f"s{number}": EMULATORS[make]() for number, make in enumerate(args.makes)}
    broker, port, ca_pem = tls_mosquitto(folder)
    config = write_config(folder, port, wearing(**devices), {"ca_pem": ca_pem}, clock="trusted")
    baseline = Process([sys.executable, "-c", BASELINE, config], folder / "baseline.log")
    with broker, Receiver(broker.port, keep=False) as cloud:
        for name, process in (
            ("Receive and decode", baseline),
            ("Gateway", gateway_process(config)),
        ):
            async with FakeBlueZ(bus.address, devices.values()) as bluez:
                with process:
                    await measure_streaming(name, process, bluez, args.seconds)
                    end(process, bluez)
        if args.days:
            depth = fill_spool(folder / "backlog", devices, args.days)
            sensors = wearing(**devices)
            write_config(
                folder, port, sensors, {"ca_pem": ca_pem}, clock="trusted", data_dir="backlog"
            )
            async with FakeBlueZ(bus.address, devices.values()) as bluez:
                with gateway_process(config) as process:
                    await measure_backlog(process, bluez, cloud, depth)
                    end(process, bluez)


def end(process, bluez):
    process.kill()
    for device in bluez.devices.values():
        bluez.drop(device)
        device.streams.clear()


def compile_as_pip_does(cache):
    """An installed gateway starts from bytecode, whereas compiling would add to its memory."""
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    os.environ["PYTHONPYCACHEPREFIX"] = str(cache)
    modules = "bodyhub_gateway.cli.run, bodyhub_gateway.sensors.wearable"
    modules += ", bleak.backends.bluezdbus.client"
    subprocess.run([sys.executable, "-c", f"import {modules}"], check=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--makes", nargs="+", choices=EMULATORS, default=["polar", "movesense"])
    parser.add_argument("--seconds", type=float, default=120)
    parser.add_argument("--days", type=float, default=7)
    parser.add_argument("--as-is", action="store_true", help="do not compile to bytecode first")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, private_bus() as bus:
        if not args.as_is:
            compile_as_pip_does(Path(folder) / "bytecode")
        asyncio.run(benchmark(args, Path(folder), bus))


if __name__ == "__main__":
    main()
