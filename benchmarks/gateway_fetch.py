"""The gateway's memory and time while it fetches an outing from a sensor's own memory.

    python -m benchmarks.gateway_fetch [--makes movesense metamotion] [--hours 1] [--speed 1]

A real gateway process knows an emulated sensor, loses it for `--hours`, which pass at once, and
then fetches its log and sends it over TLS to Mosquitto. The time runs from the new link until the
broker has delivered the outing's last sample. The baseline is a process that streams and downloads
the same way, but keeps nothing. With `--speed`, link and clock run so many times faster than real
time, and every delay of the gateway's counts so many times over.
"""

import argparse
import asyncio
import sys
import tempfile
from pathlib import Path

from benchmarks.gateway_footprint import compile_as_pip_does, cpu_s, peak_mb, until
from bodyhub_gateway.clock import system_us
from bodyhub_shared.runs import join_runs
from bodyhub_shared.samples import SECOND_US
from tests.support.bluez import FakeBlueZ
from tests.support.driven import SharedTime
from tests.support.gateway import tls_mosquitto, wearing, write_config
from tests.support.home import private_bus
from tests.support.receiver import Receiver
from tests.support.servers import Process
from tests.support.wearables import MetaMotion, Movesense

HOME_S = 45  # before the outing, in which the gateway tries the memory and erases it
BASELINE = """
import asyncio, pathlib, struct, sys
from bodyhub_gateway.config import load_config
from bodyhub_gateway.ble.radio import Radio
from bodyhub_gateway.sensors.makes import DRIVERS

async def movesense(driver):
    await driver.send(bytes([9, 1, 2]))
    await driver.send(struct.pack("<BBI", 3, 2, 1))

async def metamotion(driver):
    pages = asyncio.Queue()
    driver.on_memory = lambda data: data[1] == 13 and pages.put_nowait(None)
    length = (await driver.ask(b"\\x0b\\x85", b"\\x0b\\x85"))[2:]
    for command in ("0b0701", "0b0d01", f"0b06{length.hex()}00000000"):
        await driver.send(bytes.fromhex(command))
    while True:
        await pages.get()
        await driver.send(b"\\x0b\\x0e")

async def main(radio, sensor):
    async with radio.connect(sensor.address, lambda: None, lambda: None) as link:
        driver = DRIVERS[sensor.make](link, sensor, lambda frame: None)
        await driver.start()
        await globals()[sensor.make](driver)
        await link.lost

asyncio.run(main(Radio("hci0"), load_config(pathlib.Path(sys.argv[1])).sensors[0]))
"""


class Flash:
    RATE_HZ = 52
    START = ("0601" + b"/Meas/Acc/52\0/Time/Detailed\0".hex(), "090103")

    def __init__(self, now, args):
        self.device = Movesense(now, "Flash")
        self.link = f"{self.device.memory.bytes_per_s / 1000} kB/s"

    def shares(self):
        """Of the link, for a second of the log and of the stream: 13 times 54 bytes either way."""
        cost_us = self.device.memory.cost_us
        return 13 * 54 / 150 * cost_us(bytes(156)) / 1e6, 13 * cost_us(bytes(54)) / 1e6


class MetaMotionS:
    RATE_HZ = 50
    START = ("0303a702", "0b020304ff60", "0b020304ff24", "0b0101", "03020100", "030101")

    def __init__(self, now, args):
        self.device = MetaMotion(now, "BMI270")
        self.device.memory.notifications_per_s = args.notifications_per_s
        self.link = f"{args.notifications_per_s} notifications/s"

    def shares(self):
        """A notification holds one sample of the log, or three of the stream."""
        per_s = self.device.memory.notifications_per_s
        return 50 / per_s, 50 / 3 / per_s


MAKES = {"movesense": Flash, "metamotion": MetaMotionS}


class Tally(Receiver):
    """Counts the samples of a span that have arrived."""

    def __init__(self, port):
        super().__init__(port)
        self.span_us, self.count, self._seen = (0, 0), 0, set()

    def update(self):
        for key in list(self.batches):
            run = self.batches.pop(key).content
            if key not in self._seen:
                self._seen.add(key)
                time_us = join_runs([run]).time_us
                self.count += int(
                    ((self.span_us[0] <= time_us) & (time_us < self.span_us[1])).sum()
                )
        return self.count


async def time_fetch(name, process, bluez, now, is_done, allowed_s):
    (device,) = bluez.devices.values()
    await until(lambda: device.connected, bluez, process, pause_s=0.002)
    began_us, before_s = now(), cpu_s(process)
    await until(is_done, bluez, process, pause_s=0.002)
    taken_s = (now() - began_us) / SECOND_US
    print(
        f"  {name:<9} {taken_s:.1f} s, {taken_s / allowed_s:.2f} times that; "
        f"peak {peak_mb(process):.1f} MB resident, {cpu_s(process) - before_s:.1f} s of CPU",
        flush=True,
    )
    process.kill()


async def measure(make, args, folder, bus):
    folder.mkdir()
    now = SharedTime(folder / "time", system_us() - round(args.hours * 7.2e9), args.speed)
    away_us = round(args.hours * 3600 * SECOND_US)
    broker, port, ca_pem = tls_mosquitto(folder)

    def configure(device):
        worn = [sensor | {"logging": True} for sensor in wearing(hip=device)]
        return write_config(folder, port, worn, {"ca_pem": ca_pem})

    sensor = MAKES[make](now, args)
    log_share, stream_share = sensor.shares()
    alone_s = away_us / SECOND_US * log_share
    allowed_s = alone_s / (1 - stream_share)
    print(
        f"{make}, {args.hours:g} h at {sensor.RATE_HZ} Hz over {sensor.link}: the link allows "
        f"{allowed_s:.1f} s beside the stream ({alone_s:.1f} s without it)"
    )

    device, memory = sensor.device, sensor.device.memory
    process = Process([sys.executable, "-c", BASELINE, configure(device)], folder / "baseline.log")
    device.in_range = False
    async with FakeBlueZ(bus.address, [device]) as bluez:
        with process:
            await until(lambda: "StartDiscovery" in bluez.calls, bluez, process)
            for command in sensor.START:
                device.write(bytes.fromhex(command))
            now.boot_us += away_us
            device.in_range = True

            def is_sent():
                return memory.transfers and not memory.transferring

            await time_fetch("Baseline", process, bluez, now, is_sent, allowed_s)

    device = MAKES[make](now, args).device
    command = now.gateway_command(configure(device), hurried=args.hurried)
    async with FakeBlueZ(bus.address, [device]) as bluez:
        with broker, Tally(broker.port) as cloud, Process(command, folder / "run.log") as process:
            await until(lambda: device.memory.logging and device.streams, bluez, process)
            leaves_us = now() + HOME_S * SECOND_US
            await until(lambda: now() > leaves_us and device.memory.logging, bluez, process)
            bluez.drop(device)
            bluez.calls.clear()
            device.in_range = False
            await until(lambda: "StartDiscovery" in bluez.calls, bluez, process)
            cloud.span_us = (now.boot_utc_us + now(), now.boot_utc_us + now() + away_us)
            now.boot_us += away_us
            device.in_range = True
            count = args.hours * 3600 * sensor.RATE_HZ - 1  # one may be dated beyond an edge
            if args.hurried:  # a fast clock turns a busy machine's delays into seconds of misdating
                count /= 2
            await time_fetch(
                "Gateway", process, bluez, now, lambda: cloud.update() >= count, allowed_s
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--makes", nargs="+", choices=MAKES, default=list(MAKES))
    parser.add_argument("--hours", type=float, default=1)
    parser.add_argument("--speed", type=int, default=1)
    parser.add_argument("--notifications-per-s", type=int, default=100, help="of a MetaMotion")
    parser.add_argument(
        "--hurried", action="store_true", help="with the tests' short pauses: not a measurement"
    )
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, private_bus() as bus:
        if not args.hurried:
            compile_as_pip_does(Path(folder) / "bytecode")
        for make in args.makes:
            asyncio.run(measure(make, args, Path(folder) / make, bus))


if __name__ == "__main__":
    main()
