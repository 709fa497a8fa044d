"""The servers, services and homes that the faults strike."""

import signal
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from datetime import date
from itertools import cycle, islice

import numpy as np
import psutil
from sqlalchemy import func, select, update

from bodyhub_cloud.analysis.patient import Weight
from bodyhub_cloud.core.clock import MINUTE_US
from bodyhub_cloud.fleet import sensors
from bodyhub_cloud.recordings import write_plain
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.sql import tables
from bodyhub_cloud.training.datasets import load_public
from bodyhub_shared.placements import Placement
from bodyhub_shared.runs import cut_runs
from bodyhub_shared.samples import Samples
from tests.support import stores as servers
from tests.support.campaign.link import Link
from tests.support.servers import Process
from tests.support.stack import Stack

START_US = 1_767_225_600_000_000 - 4 * MINUTE_US  # so that every recording crosses midnight
SAMPLE_US = 20_000
WEARER = {"height_cm": 171, "weight": Weight(date(2025, 1, 1), 118), "time_zone": "Europe/Lisbon"}
_KITS = (("hapt", ["hip"]), ("harth", ["thigh", "lower_back"]), ("harth", ["thigh"]))


@dataclass
class Home:
    name: str
    runs: dict  # by placement
    files: dict
    patient_id: str
    link: Link
    gateway: Process
    sensor_ids: dict  # by placement
    expected: dict = None  # the undisturbed run's log, by series


def recording(public_data, number, minutes):
    """Real 50 Hz recordings, joined end to end from a different person for each home."""
    name, placements = _KITS[number % len(_KITS)]
    dataset, count = load_public(name, public_data), minutes * MINUTE_US // SAMPLE_US
    runs = {}
    for placement in placements:
        tracks = [track for _, track in dataset.tracks(Placement(placement))]
        pieces, length = [], 0
        for track in islice(cycle(tracks), 5 * number, None):
            pieces.append(track.samples.acc_g)
            if (length := length + len(pieces[-1])) >= count:
                break
        time_us = START_US + SAMPLE_US * np.arange(count)
        runs[placement] = cut_runs(Samples(time_us, np.concatenate(pieces)[:count]))
    return runs


class Scene:
    """`homes` are well. The `doomed` home streams too, but its patient's every task fails."""

    def __init__(self, stack, running, recordings, speed):
        self.stack = stack
        self.stores = stack.stores
        self.processes = stack.processes
        self._running = running
        self._speed = speed
        self.homes = [self._home(f"home-{n}", runs) for n, runs in enumerate(recordings)]
        self.doomed = self._home("doomed", recordings[0], self.homes[0].files)
        self.set_doomed_calibration("no longer there")
        self.flooder_id = stack.enrol("flooder", **WEARER)

    @property
    def all_homes(self):
        return [*self.homes, self.doomed]

    def run_undisturbed(self):
        """Give each home's recording to a twin patient, and keep the logs that come of it."""
        twins = [self.stack.enrol(f"twin-{h.name}", h.files, **WEARER) for h in self.homes]
        for home in self.homes:
            self.stack.replay(f"twin-{home.name}", home.files)
        self.stack.settle(1200)
        for home, twin in zip(self.homes, twins, strict=True):
            home.expected = {series: self.stores.log.read(series, twin) for series in Series}
        self.doomed.expected = self.homes[0].expected

    def start_streaming(self):
        for home in self.all_homes:
            self._running.enter_context(home.gateway)

    def finish_streaming(self):
        """Have each gateway play what is left of its recording at once, and empty its spool."""
        for home in self.all_homes:
            home.gateway.stop()
            rest = self.stack.gateway(home.name, home.files, port=home.link.port)
            home.gateway = self._running.enter_context(rest)
        for home in self.all_homes:
            assert home.gateway.child.wait(600) == 0, home.gateway.log.read_text()[-2000:]

    def set_doomed_calibration(self, name):
        """A patient whose calibration cannot be found cannot be analysed."""
        own = update(tables.patients).where(tables.patients.c.id == self.doomed.patient_id)
        with self.stores.database.write() as db:
            db.execute(own.values(calibration=name))

    def check_alive(self):
        """Nothing may end unless a fault ends it. A gateway may reach the end of its recording."""
        for process in self.processes.values():
            process.check()
        for home in self.all_homes:
            if home.gateway.child.poll():
                home.gateway.check()

    def newest_us(self, home):
        """The time up to which all of a home's sensors have been heard."""
        raw = tables.raw_batches.c
        newest = select(func.coalesce(func.max(raw.first_us), 0))
        with self.stores.database.read() as db:
            return min(
                db.scalar(newest.where(raw.sensor_id == id_)) for id_ in home.sensor_ids.values()
            )

    def _home(self, name, runs, files=None):
        if files is None:
            files = {placement: self.stack.folder / f"{name}-{placement}.csv" for placement in runs}
            for placement, path in files.items():
                write_plain(runs[placement], path)
        patient_id = self.stack.enrol(name, files, **WEARER)
        with self.stores.database.read() as db:
            ids = {sensor: id_ for (_, sensor), id_ in sensors.sensors_of(db, [name]).items()}
        link = Link(self.stack.settings.mqtt_port)
        self._running.callback(link.close)
        gateway = self.stack.gateway(name, files, port=link.port, replay={"speed": self._speed})
        return Home(name, runs, files, patient_id, link, gateway, ids)


@contextmanager
def open_scene(folder, recordings, *, speed, services, **settings):
    """The campaign has a PostgreSQL and an InfluxDB of its own, since it kills them."""
    with ExitStack() as running:
        postgres = running.enter_context(servers.postgres())
        influxdb = running.enter_context(servers.influxdb(folder))
        stack = running.enter_context(
            Stack(folder, postgres.url, influxdb.url, services, **settings)
        )
        stack.processes |= {"postgres": postgres, "influxdb": influxdb}
        yield Scene(stack, running, recordings, speed)


def kill_tree(process):
    """kill -9 a process and all that it has started. PostgreSQL's children leave its group."""
    if process.child.poll() is None:
        process.child.send_signal(signal.SIGSTOP)
        for child in psutil.Process(process.child.pid).children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                child.kill()
    process.kill()
