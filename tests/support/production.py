"""The deployment of docker-compose.yml, running on loopback, for system tests and benchmarks."""

import os
import resource
import shutil
import ssl
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import httpx
import tomli_w
from msgspec.structs import asdict

from bodyhub_cloud.clinic.accounts import tokens
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.fleet import gateways
from bodyhub_cloud.fleet.broker import identities
from bodyhub_cloud.fleet.broker.passwords import PasswordHash, new_password
from bodyhub_cloud.ops.deployment.provisioning import FIRST_ADMIN
from bodyhub_cloud.storage.stores import Stores
from bodyhub_shared.enrolment import Enrolment
from tests.support.compose import ROOT, Project
from tests.support.servers import Process, listening, wait_until

HOST = "127.0.0.1"


class Production:
    """`with Production() as stack` is `bodyhub init` and `docker compose up`.

    `processes` holds each service by name ("ingest", "ingest-2", "worker-2", "postgres", ...), and
    any can be killed and started again. `only` starts just the named services, and `secrets` is an
    earlier deployment's folder of that name. Further keywords are settings, as `.env` gives them.
    """

    def __init__(
        self, *, ingests=1, workers=1, monitoring=False, only=None, secrets=None, **settings
    ):
        self._copies = {"ingest-2": ingests - 1, "worker": workers}
        self._profiles = {"scale", "monitoring"} if monitoring else {"scale"}
        self._only, self._secrets, self._settings = only, secrets, settings
        self._exit = ExitStack()
        self.processes = {}

    def __enter__(self):
        try:
            self._init()
            self.up(self._only)
        except BaseException:
            self._exit.close()
            raise
        return self

    def __exit__(self, *_):
        self._exit.close()

    def _init(self):
        # Not under pytest's folder, which the servers' users cannot enter.
        self.folder = Path(self._exit.enter_context(tempfile.TemporaryDirectory(prefix="bodyhub-")))
        self.folder.chmod(0o711)
        shutil.copy(ROOT / "docker-compose.yml", self.folder)
        if self._secrets:
            shutil.copytree(self._secrets, self.folder / "secrets")
        init = [sys.executable, "-m", "bodyhub_cloud", "init", HOST]
        _succeed(subprocess.run(init, cwd=self.folder, capture_output=True, text=True))
        with (self.folder / ".env").open("a") as file:
            file.writelines(f"BODYHUB_{k.upper()}={v}\n" for k, v in self._settings.items())
        _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 65536), most_files))

        self.project = Project(self.folder, self._copies)
        self._exit.callback(self.project.close)
        self.ca_pem = self.secret("ca.pem")
        self.mqtts_port = self.project.port("mosquitto", 8883)
        self.https_url = f"https://{HOST}:{self.project.port('proxy', 8443)}"
        self.web_url = f"http://{HOST}:{self.project.port('web', 8000)}"  # past the proxy's limits
        self.project.containers["bodyhub"].create()
        with self.environment():
            self.settings = Settings.load()
        self.stores = self._exit.enter_context(Stores.open(self.settings))

    def up(self, names=None):
        """Start services that do not run yet, each once those that it depends on are healthy."""
        containers = self.project.containers
        if names is None:
            names = [name for name in containers if name != "grafana" and self._is_enabled(name)]
        waiting = [name for name in names if name not in self.processes]
        while waiting:
            needs = {name: containers[name].definition.get("depends_on", {}) for name in waiting}
            wave = [name for name in waiting if not needs[name].keys() & set(waiting)]
            waiting = [name for name in waiting if name not in wave]
            if "setup" in wave:
                wave.remove("setup")
                _succeed(containers["setup"].run())
            for name in wave:
                self.processes[name] = self._exit.enter_context(containers[name].process())
            for name in wave:
                self.wait_until_healthy(name)

    def _is_enabled(self, name):
        profiles = self.project.containers[name].definition.get("profiles")
        return not profiles or self._profiles.intersection(profiles)

    def wait_until_healthy(self, name):
        container, process = self.project.containers[name], self.processes[name]

        def is_healthy():
            opened = process.check() and all(map(listening, container.ports.values()))
            return opened and container.is_healthy()

        wait_until(is_healthy, f"{name} to be healthy")

    def secret(self, name):
        return (self.folder / "secrets" / name).read_text()

    @contextmanager
    def environment(self):
        """Gives this process the settings of the command line's container."""
        listed = self.project.containers["bodyhub"].environment
        ours = {name: value for name, value in listed.items() if name.startswith("BODYHUB_")}
        with mock.patch.dict(os.environ, ours):
            yield

    def command(self, *arguments):
        """`docker compose run bodyhub ...`. Its working folder is `folder / "files"`."""
        return self.project.containers["bodyhub"].run(*arguments)

    def enrol(self, gateway_id, **options):
        with self.environment():
            return identities.enrol_gateway(self.stores, self.settings, gateway_id, **options)

    def revoke(self, gateway_id):
        with self.environment():
            identities.revoke_gateway(self.stores, self.settings, gateway_id)

    def enrol_many(self, gateway_ids):
        """Thousands in seconds, by restarting Mosquitto: it saves its whole list at each change."""
        passwords = {name: new_password() for name in gateway_ids}
        with self.stores.database.write() as db:
            for name, password in passwords.items():
                gateways.add(db, name, "", str(PasswordHash.of(password)))
        self.rebuild_identities()
        address = {"host": HOST, "port": self.mqtts_port, "ca_pem": self.ca_pem}
        return [
            Enrolment(gateway_id=name, password=own, **address) for name, own in passwords.items()
        ]

    def rebuild_identities(self):
        """`docker compose stop mosquitto`, then `docker compose up -d`."""
        self.processes.pop("mosquitto").stop()
        self.up(["setup", "mosquitto"])
        for name in self.processes:
            if name.startswith("ingest"):
                self.wait_until_healthy(name)

    def token(self):
        """An API token of the first administrator."""
        with self.stores.database.write() as db:
            return tokens.create(db, FIRST_ADMIN, "test")[1]

    def https(self):
        """A client that goes through the proxy, and trusts only the deployment's authority."""
        return httpx.Client(
            base_url=self.https_url,
            verify=ssl.create_default_context(cadata=self.ca_pem),
            headers={"Authorization": f"Bearer {self.token()}"},
            timeout=120,
            trust_env=False,
        )

    def gateway(self, enrolment, files):
        """A gateway process, not yet started, that replays `files` by sensor name and then ends."""
        folder = Path(tempfile.mkdtemp(dir=self.folder, prefix="gateway-"))
        replays = [
            {"id": name, "make": "replay", "file": str(file), "speed": 0}
            for name, file in files.items()
        ]
        broker = {name: value for name, value in asdict(enrolment).items() if name != "version"}
        path = folder / "gateway.toml"
        path.write_text(tomli_w.dumps({"data_dir": "spool", "broker": broker, "sensors": replays}))
        command = [sys.executable, "-m", "bodyhub_gateway", "run", "--config", path, "--until-done"]
        return Process(command, folder / "log")


def _succeed(finished):
    assert finished.returncode == 0, finished.stdout + finished.stderr
