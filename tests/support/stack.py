"""The whole path as processes, on real Mosquitto, Redis, PostgreSQL and InfluxDB."""

import os
import sys
from contextlib import ExitStack
from pathlib import Path

import tomli_w

from bodyhub_cloud.clinic import assignments, patients
from bodyhub_cloud.core.errors import StoreUnavailableError
from bodyhub_cloud.ops.supervisor import PIPELINE
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.storage.work import pending
from bodyhub_shared.placements import Placement
from tests.support import servers
from tests.support.servers import Process, wait_until
from tests.support.stores import server_settings

QUICK = {"analysis_delay_s": 0, "review_delay_s": 1, "worker_processes": 1}


class Stack:
    """Starts a broker, Redis and `services` against new databases on the given servers.

    `processes` holds each by name; any can be killed and started again. A URL of None means the
    embedded store. Further keywords are fields of Settings.
    """

    def __init__(self, folder, postgres_url=None, influx_url=None, services=PIPELINE, **settings):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.processes = {"broker": servers.mosquitto(folder), "redis": servers.redis(folder)}
        self.settings = server_settings(
            self.folder,
            postgres_url,
            influx_url,
            mqtt_port=self.processes["broker"].port,
            redis_url=f"redis://127.0.0.1:{self.processes['redis'].port}",
            **(QUICK | settings),
        )
        self.stores = Stores.open(self.settings)
        self._services = services
        self._exit = ExitStack()

    def __enter__(self):
        with ExitStack() as started:
            started.enter_context(self.stores).migrate()
            for process in self.processes.values():
                started.enter_context(process)
            self._exit = started
            for service in self._services:
                self.start_service(service)
            if "ingest" in self._services:
                self.wait_for_subscription("ingest")
            self._exit = started.pop_all()
        return self

    def __exit__(self, *_):
        self._exit.close()

    def start_service(self, service, name=None, **environment):
        command = [sys.executable, "-m", "bodyhub_cloud", "serve", service]
        environment = os.environ | self.settings.to_environment() | environment
        process = Process(command, self.folder / f"{name or service}.log", env=environment)
        self.processes[name or service] = self._exit.enter_context(process)
        return process

    def wait_for_subscription(self, name):
        ingest = self.processes[name]
        wait_until(lambda: ingest.check() and "Subscribed" in ingest.log.read_text(), name)

    def enrol(self, gateway_id, placements=("hip",), **details):
        """A patient who has always worn the gateway's sensors, each named after its placement."""
        with self.stores.database.write() as db:
            patient = patients.enrol(db, name=f"Test patient {gateway_id}", **details)
            for placement in placements:
                assignments.assign(db, patient.id, gateway_id, placement, Placement(placement), 0)
        return patient.id

    def gateway(self, gateway_id, files, *, port=None, replay=None, **config):
        """A gateway process, not yet started, that replays `files` by placement and then ends."""
        path = self.folder / f"{gateway_id}.toml"
        broker = {"gateway_id": gateway_id, "host": "127.0.0.1", "password": "unused"}
        replays = [
            {"id": name, "make": "replay", "file": str(file), "speed": 0} | (replay or {})
            for name, file in files.items()
        ]
        document = {
            "data_dir": str(self.folder / f"{gateway_id}-spool"),
            "broker": broker | {"port": port or self.settings.mqtt_port},
            "sensors": replays,
        }
        path.write_text(tomli_w.dumps(document | config))
        command = [sys.executable, "-m", "bodyhub_gateway", "run", "--config", path, "--until-done"]
        return Process(command, path.with_suffix(".log"))

    def replay(self, gateway_id, files):
        with self.gateway(gateway_id, files) as gateway:
            assert gateway.child.wait(240) == 0, gateway.log.read_text()

    def settle(self, timeout_s=240):
        """Wait until nothing is pending."""
        wait_until(self._idle, "the pipeline to settle", timeout_s)

    def _idle(self):
        for name in self._services:
            self.processes[name].check()
        try:
            with self.stores.database.read() as db:
                return pending.is_idle(db)
        except StoreUnavailableError:
            return False
