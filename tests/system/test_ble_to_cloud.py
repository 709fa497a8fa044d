"""A real recording over emulated radios, through bleak, the gateway, Mosquitto and the ingest."""

import io
import zipfile
from itertools import islice

import numpy as np

from bodyhub_cloud.fleet import health, sensors
from bodyhub_cloud.storage.raw import batches
from bodyhub_shared.runs import join_runs
from bodyhub_shared.samples import HeartRates, Run
from bodyhub_shared.wire import MAX_TIME_US, decode_batch
from tests.support.bluez import FakeBlueZ
from tests.support.gateway import eventually, health_when, running, wearing, write_config
from tests.support.home import Home, Time, assert_all_arrived, hurry, private_bus
from tests.support.stack import Stack
from tests.support.wearables import Movesense, Polar

ROWS = 60_000


def harth_wearers(public_data):
    """The lower back and the thigh of one person, as the emulators take them."""
    with (
        zipfile.ZipFile(public_data / "harth.zip") as archive,
        archive.open("harth/S009.csv") as file,
    ):
        header, *rows = islice(io.TextIOWrapper(file), ROWS + 1)
    for place in ("back", "thigh"):
        columns = [header.split(",").index(f"{place}_{axis}") for axis in "xyz"]
        values = np.pad(np.loadtxt(rows, delimiter=",", usecols=columns), ((0, 0), (0, 3)))
        yield lambda index, values=values: values[index % ROWS]


def stored(stack, name, kind):
    with stack.stores.database.read() as db:
        sensor_id = sensors.sensors_of(db, ["home"])["home", name]
        (payloads,) = batches.load(db, [(sensor_id, (0, MAX_TIME_US))])
    contents = (decode_batch(payload).content for payload in payloads)
    return [content for content in contents if isinstance(content, kind)]


def reported(stack):
    with stack.stores.database.read() as db:
        report = health.latest(db).get("home")
    return report.health.sensors if report else ()


async def test_every_sample_reaches_the_raw_store_across_drops_and_a_restart_of_bluez(
    tmp_path, public_data, monkeypatch
):
    hurry(monkeypatch)
    now, (back, thigh) = Time(), harth_wearers(public_data)
    devices = {
        "back": Polar(now, wearer=back, bpm=72),
        # The recording has 50 Hz, so this one runs 4% under the 52 Hz that it was asked for.
        "thigh": Movesense(now, wearer=thigh, rate_factor=50 / 52),
    }
    devices["thigh"].clock_us = 2**32 * 1000 - 20_000_000  # its clock is about to wrap around

    async def play(*connections):
        def streaming():
            return all(d.connected and d.streams and d.subscribed for d in devices.values())

        await home.until(
            lambda: streaming() and [d.connections for d in devices.values()] == [*connections]
        )
        await home.run_for(60)

    with private_bus() as bus, Stack(tmp_path / "cloud", services=["ingest"]) as stack:
        port = stack.settings.mqtt_port
        async with FakeBlueZ(bus.address, devices.values()) as bluez:
            home = Home(now, bluez)
            async with running(write_config(tmp_path, port, wearing(**devices)), clock=now.clock):
                await play(1, 1)
                bluez.drop(devices["back"])
                await play(2, 1)
                bluez.drop(devices["thigh"])
                await play(2, 2)
                await bluez.kill()
                await home.run_for(10)
                await bluez.start()
                await play(3, 3)
                await eventually(lambda: [s.link for s in reported(stack)] == 2 * ["streaming"])
                await eventually(lambda: [s.reconnects for s in reported(stack)] == [2, 2])
                states = reported(stack)
        async with running(write_config(tmp_path, port), clock=now.clock) as gateway:
            await health_when(gateway, lambda state: not state.spool_batches)

        for (name, device), state in zip(devices.items(), states, strict=True):
            runs = stored(stack, name, Run)
            samples = join_runs(runs)
            assert_all_arrived(samples, device, now)
            assert sum(map(len, runs)) == len(samples) > 230 * 50
            # What the wearer did while a link was down lies in the gaps that were reported.
            assert (np.diff(samples.time_us) > 40_000).sum() == state.gaps == 2
            assert (state.bad_frames, state.clock_jumps, device.violations) == (0, 0, [])
        pulses = np.concatenate([rates.bpm for rates in stored(stack, "back", HeartRates)])
    assert len(pulses) > 200
    assert set(pulses) == {72}
