"""A real recording with two outings: emulator, gateway process, broker, ingest and workers.

Links drop and the gateway is killed at seeded moments, at home and in the middle of each fetch.
BODYHUB_SEED chooses others. A kill loses what the process held, but not the kernel's cache.
"""

import asyncio
import csv
import os
import random
import subprocess
import sys
import time
import zipfile
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from bodyhub_cloud.fleet import health, sensors
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.raw import batches
from bodyhub_shared.runs import join_runs
from bodyhub_shared.samples import SECOND_US
from bodyhub_shared.wire import MAX_TIME_US, decode_batch
from tests.support.bluez import FakeBlueZ
from tests.support.driven import SharedTime
from tests.support.gateway import eventually, health_when, running, wearing, write_config
from tests.support.home import MONDAY_US, Home, private_bus
from tests.support.servers import Process
from tests.support.stack import Stack
from tests.support.wearables import MetaMotion, Movesense

PLACEMENT = "lower_back"
SEED = int(os.environ.get("BODYHUB_SEED", "1"))
FIRST_ROW = 33_000  # from where its wearer potters about for a minute, and then mostly walks
OUTINGS_S = (130, 170)


def flash(now, **options):
    """The recording has 50 Hz, so this one runs 4% under the 52 Hz that it is asked for."""
    return Movesense(now, "Flash", rate_factor=50 / 52, **options)


def metamotion_s(now, **options):
    device = MetaMotion(now, "BMI270", quirks={"straddles"}, **options)
    device.memory.notifications_per_s = 400
    return device


# The emulator, its nominal rate, the notifications that a second of its log takes, and the samples
# that may be doubled or missed for each link. A MetaMotion's stream carries no times, so where it
# meets the log is known only to within a sample or two.
MAKES = {"movesense": (flash, 52, 4.5, 0), "metamotion": (metamotion_s, 50, 50, 2)}


@pytest.fixture(scope="module")
def recording(public_data):
    """The lower back of a person over 70, at 50 Hz, as an emulator takes it."""
    with zipfile.ZipFile(public_data / "har70plus.zip") as archive:
        header, *rows = archive.read("har70plus/501.csv").decode().splitlines()
    columns = [header.split(",").index(f"back_{axis}") for axis in "xyz"]
    acc_g = np.loadtxt(rows[FIRST_ROW:], delimiter=",", usecols=columns) * [-1, -1, 1]
    return np.pad(acc_g, ((0, 0), (0, 3)))


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("cloud")) as stack:
        yield stack


class Household(Home):
    """One wearable, and a Pi to which things happen."""

    STEP_US = (30_000, 50_000)  # BlueZ's usual connection interval

    def __init__(self, now, bluez, device, config):
        super().__init__(now, bluez)
        self.device, self.config = device, config
        self.chance = random.Random(SEED)
        self.booted_us = 0
        self.gateway = None

    async def start_gateway(self):
        """No simulated time passes while Python starts, however busy the machine is."""
        command = self.now.gateway_command(self.config, booted_us=self.booted_us)
        self.bluez.calls.clear()
        log, root = self.config.with_suffix(".log"), Path(__file__).parents[2]
        self.gateway = Process(command, log, cwd=root).start()
        await eventually(lambda: self.gateway.check() and "StartDiscovery" in self.bluez.calls)

    async def until(self, condition):
        deadline = time.monotonic() + 120
        while self.gateway.check() and not condition():
            assert time.monotonic() < deadline, self.gateway.log.read_text()
            if self.device.streams and self.device.subscribed:
                await self.run_for(0.01)
            else:  # connecting takes real time, which must not use the recording up
                self.now.boot_us += 5_000
                await self.bluez.poll()
                await asyncio.sleep(0.005)

    async def stay(self, seconds):
        """Never ends while a Movesense is paused for erasing: no one could resume its logging."""
        await self.until(lambda: self.device.subscribed and self.device.memory.logging)
        end_us = self.now() + seconds * 1_000_000
        await self.until(lambda: self.now() >= end_us and self.device.memory.logging)

    async def drop_link(self):
        await self.away(self.device, self.chance.uniform(0, 5))

    async def kill(self):
        self.gateway.kill()
        self.bluez.forget_client()
        await self.run_for(self.chance.uniform(2, 10))
        await self.start_gateway()

    async def cut_power(self):
        self.gateway.kill()
        self.bluez.forget_client()
        await self.away(self.device, self.chance.uniform(20, 40))
        self.booted_us = self.now() - 15_000_000
        await self.start_gateway()

    async def outing(self, seconds, notifications, mishaps):
        """Each mishap comes within a further third of the download."""
        memory = self.device.memory
        await self.away(self.device, seconds)
        for mishap in self.chance.sample(mishaps, len(mishaps)):
            due = memory.notifications + self.chance.uniform(0.05, 0.33) * notifications
            await self.until(lambda due=due: memory.notifications >= due and memory.transferring)
            await mishap()


def stored_runs(stack, gateway_id):
    with stack.stores.database.read() as db:
        sensor_id = sensors.sensors_of(db, [gateway_id])[gateway_id, PLACEMENT]
        (payloads,) = batches.load(db, [(sensor_id, (0, MAX_TIME_US))])
    return [decode_batch(payload).content for payload in payloads]


def sample_numbers(runs, true_us, recording):
    """Which of the recording's samples each stored one is, by the values of its whole batch."""
    numbers, errors_us = [], []
    for samples in (join_runs([run]) for run in runs):
        nearest = np.searchsorted(true_us, samples.time_us[0] - 10_000)
        for shift in sorted(range(-10, 11), key=abs):
            index = (nearest + shift + np.arange(len(samples))).clip(0, len(recording) - 1)
            if np.abs(recording[index, :3] - samples.acc_g).max() < 0.0012:
                break
        else:
            pytest.fail(f"{len(samples)} stored samples are not those from number {nearest}")
        numbers.append(index)
        errors_us.append(samples.time_us - true_us[index])
    return np.concatenate(numbers), np.concatenate(errors_us)


def classified_steps(folder, time_us, acc_g):
    times = np.datetime_as_string(time_us.astype("datetime64[us]"))
    rows = (f"{t}Z,{x:.4f},{y:.4f},{z:.4f}\n" for t, (x, y, z) in zip(times, acc_g, strict=True))
    (folder / "whole.csv").write_text("time,x,y,z\n" + "".join(rows))
    command = ["classify", "--sensor", f"{PLACEMENT}={folder}/whole.csv", "--epochs"]
    command += [folder / "epochs.csv"]
    subprocess.run([sys.executable, "-m", "bodyhub_cloud", *command], check=True)
    with (folder / "epochs.csv").open(newline="") as file:
        return sum(float(row["steps"] or 0) for row in csv.DictReader(file))


def reported(stack, gateway_id):
    with stack.stores.database.read() as db:
        report = health.latest(db).get(gateway_id)
    return report and report.health.sensors[0].memory


async def live_through(home, stack, gateway_id, notifications_per_s):
    """Returns the sensor's last report of its memory."""
    await home.start_gateway()
    await home.stay(35)
    for seconds, stop in zip(OUTINGS_S, (home.kill, home.cut_power), strict=True):
        for mishap in (home.drop_link, stop):
            await mishap()
            await home.stay(home.chance.uniform(3, 15))
        await home.outing(seconds, seconds * notifications_per_s, [home.drop_link, stop])
        back_us = MONDAY_US + home.now()
        while not ((memory := reported(stack, gateway_id)) and memory.complete_us >= back_us):
            await home.stay(2)
    return memory


@pytest.mark.parametrize("make", MAKES)
async def test_two_outings_with_drops_and_kills_give_the_steps_of_the_whole_file(
    make, stack, recording, tmp_path
):
    emulate, rate_hz, notifications_per_s, slack_per_link = MAKES[make]
    now = SharedTime(tmp_path / "time", MONDAY_US)
    device = emulate(now, wearer=lambda index: recording[index], drift_ppm=40)
    true_us = MONDAY_US + device.true_us(np.arange(len(recording)), rate_hz)
    patient_id = stack.enrol(make, [PLACEMENT])
    worn = [sensor | {"logging": True} for sensor in wearing(**{PLACEMENT: device})]
    port, broker = stack.settings.mqtt_port, {"gateway_id": make}
    with private_bus() as bus:
        async with FakeBlueZ(bus.address, [device]) as bluez:
            home = Household(now, bluez, device, write_config(tmp_path, port, worn, broker))
            try:
                memory = await live_through(home, stack, make, notifications_per_s)
            finally:
                await asyncio.to_thread(home.gateway.stop)
    async with running(write_config(tmp_path, port, (), broker)) as gateway:
        await health_when(gateway, lambda state: not state.spool_batches)
    assert (memory.losses, device.violations) == ((), [])

    sent_us = MONDAY_US + device.all_sent()[0]
    first, end = np.searchsorted(true_us, [sent_us[0], sent_us[-1] + 1])
    runs = sorted(stored_runs(stack, make), key=lambda run: run.first_us)
    assert all(early.last_us < late.first_us for early, late in pairwise(runs))
    numbers, errors_us = sample_numbers(runs, true_us, recording)
    copies = np.bincount(numbers, minlength=end)[first:]
    assert np.abs(errors_us).max() < 50_000
    assert np.abs(copies - 1).sum() <= slack_per_link * device.connections

    expected = classified_steps(tmp_path, true_us[:end], recording[:end, :3])
    stack.settle()
    epochs = stack.stores.log.read(Series.EPOCHS, patient_id)
    assert np.nansum(epochs["steps"]) == pytest.approx(expected, rel=0.01)
    streamed = np.isin(epochs["time_us"] // SECOND_US, sent_us // SECOND_US)
    assert np.nansum(epochs["steps"][~streamed]) > expected / 4 > 100
