"""Starts the services of docker-compose.yml as plain processes, on Debian's servers.

Commands, environments, configuration files, secrets and health checks are the Compose file's own,
as Compose itself reads it and `.env`.
Only what Docker would provide is rewritten: a container's paths become folders here, and its host
name and ports become 127.0.0.1 and free ports. A service gets only the secrets that it lists.
"""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
from copy import deepcopy
from pathlib import Path

import yaml

from tests.support.servers import Process, program, wait_until

ROOT = Path(__file__).parents[2]
_DEBIAN_PATHS = {
    "/usr/lib/mosquitto_dynamic_security.so": (
        f"/usr/lib/{sysconfig.get_config_var('MULTIARCH')}/mosquitto_dynamic_security.so"
    ),
    "0.0.0.0": "127.0.0.1",
    "resolver 127.0.0.11 valid=10s;": "",  # Docker's DNS, which an address does not need
}


def read_compose(folder):
    """`docker compose config` with this folder's `.env`. It needs no engine."""
    command = [program("docker-compose"), "-f", ROOT / "docker-compose.yml", "--profile", "*"]
    command += ["--project-directory", folder, "-p", "bodyhub", "config", "--format", "json"]
    apart = {"DOCKER_HOST": f"unix://{folder}/none", "DOCKER_CONFIG": f"{folder}/.docker"}
    done = subprocess.run(command, capture_output=True, text=True, env=apart)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.replace("$$", "$"))


def read_env(path):
    lines = Path(path).read_text().splitlines()
    return dict(line.split("=", 1) for line in lines if line and not line.startswith("#"))


class Project:
    """`folder` holds what `bodyhub init` wrote. `copies` says how many of a service there are."""

    def __init__(self, folder, copies):
        self.folder = Path(folder)
        self.compose = read_compose(self.folder)
        self.containers = {}
        self._reserved = []
        for service, definition in self.compose["services"].items():
            for name, own in _replicate(service, definition, copies.get(service, 1)):
                ports = {port: self._reserve_port() for port in own.get("expose", ())}
                self.containers[name] = Container(self, name, service, own, ports)

    def _reserve_port(self):
        """Held without listening: its server can bind it, but nobody is given it as a free one."""
        self._reserved.append(holder := socket.socket())
        holder.bind(("127.0.0.1", 0))
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        return holder.getsockname()[1]

    def close(self):
        for holder in self._reserved:
            holder.close()

    def port(self, name, port):
        return self.containers[name].ports[str(port)]

    def resolve(self, host):
        """The containers that Docker's DNS would list."""
        return [one for one in self.containers.values() if host in one.hosts]


def _replicate(service, definition, count):
    for index in range(count):
        own = deepcopy(definition)
        if service == "ingest-2":  # as docs/admins/deployment.md says to add more
            own["environment"]["BODYHUB_MQTT_USER"] = f"_ingest-{index + 2}"
            yield f"ingest-{index + 2}", own
        else:
            yield (f"{service}-{index + 1}" if index else service), own


class Container:
    def __init__(self, project, name, service, definition, ports):
        self.name = name
        self.definition = definition
        self.ports = ports
        self.root = project.folder / "containers" / name
        self.is_bodyhub = definition["image"].startswith("bodyhub:")
        aliases = (definition["networks"]["inside"] or {}).get("aliases", [])
        self.hosts = {service, *aliases}
        self._project = project
        self._paths = {"/tmp": self.root / "tmp", "/run/secrets": self.root / "run/secrets"}
        self._copies = {}
        self._volumes = []
        for volume in definition.get("volumes", ()):
            self._mount(volume["type"], Path(volume["source"]), volume["target"])
        for secret in definition.get("secrets", ()):
            source = Path(project.compose["secrets"][secret["source"]]["file"])
            self._copies[self._paths["/run/secrets"] / secret["source"]] = source

    def _mount(self, kind, source, target):
        folder = self._project.folder
        if kind == "volume":
            self._paths[target] = folder / "volumes" / source
            self._volumes.append(self._paths[target])
        elif source.is_relative_to(folder / "deploy"):
            self._paths[target] = self.root / target.lstrip("/")
            self._copies[self._paths[target]] = ROOT / source.relative_to(folder)
        else:
            self._paths[target] = source
            source.mkdir(exist_ok=True)  # as Docker does

    def translate(self, text):
        others = self._project.containers.values()
        words = {port: str(local) for one in (*others, self) for port, local in one.ports.items()}
        for one in reversed(others):
            for host in one.hosts:
                words |= {f"{host}:{port}": f"127.0.0.1:{to}" for port, to in one.ports.items()}
        words |= {path: str(local) for path, local in self._paths.items()} | _DEBIAN_PATHS
        choices = "|".join(map(re.escape, sorted(words, key=len, reverse=True)))
        return re.sub(rf"(?<![\w.])(?:{choices})(?!\w)", lambda match: words[match[0]], text)

    @property
    def environment(self):
        listed = self.definition.get("environment", {})
        folders = [str(Path(sys.executable).parent), str(Path(program("initdb")).parent)]
        found = {"PATH": os.pathsep.join([*folders, os.environ["PATH"], "/usr/sbin"])}
        found |= {"HOME": self.translate("/tmp"), "TMPDIR": self.translate("/tmp")}
        if self.is_bodyhub:
            found["PYTHONPATH"] = os.environ.get("PYTHONPATH", "")  # the code under test
            dockerfile = (ROOT / "deploy/Dockerfile").read_text()
            found |= dict(re.findall(r"^ +(\w+)=(\w+)", dockerfile, re.MULTILINE))
        for name, value in listed.items():
            is_host = name.endswith("_HOST") and self._project.resolve(value)
            found[name] = "127.0.0.1" if is_host else self.translate(str(value))
        return found

    def create(self):
        """Lay out the container's files afresh, and hand them to its user."""
        shutil.rmtree(self.root, ignore_errors=True)
        for folder in (self._paths["/tmp"], self._paths["/run/secrets"], *self._volumes):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for target, source in self._copies.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            text = source.read_text()
            if source.name == "prometheus.yml":
                text = self._without_dns(text)
            target.write_text(text if source.suffix in (".pem", ".key") else self.translate(text))
        for folder in (self.root, *self._volumes):
            folder.parent.chmod(0o755)
            if owner := self._owner():
                for path in (folder, *folder.rglob("*")):
                    shutil.chown(path, owner["user"], owner["group"])

    def _without_dns(self, text):
        config = yaml.safe_load(text)
        for job in config["scrape_configs"]:
            for lookup in job.pop("dns_sd_configs", ()):
                found = [one for name in lookup["names"] for one in self._project.resolve(name)]
                targets = [f"127.0.0.1:{one.ports[str(lookup['port'])]}" for one in found]
                job["static_configs"] = [{"targets": targets}]
        return yaml.safe_dump(config)

    def _owner(self):
        """Under root, servers run as the Compose file says. The checkout may be only root's."""
        if os.geteuid() != 0 or self.is_bodyhub:
            return {}
        user, group = map(int, self.definition["user"].split(":"))
        if self.name == "postgres":  # it insists on a user with a name
            user = group = "postgres"
        return {"user": user, "group": group, "extra_groups": []}

    def _options(self):
        folder = self.translate(self.definition.get("working_dir", "/tmp"))
        return {"env": self.environment, "cwd": folder, **self._owner()}

    def _command(self):
        words = [*(self.definition["entrypoint"] or ()), *(self.definition["command"] or ())]
        return [self.translate(word) for word in words]

    def run(self, *arguments):
        """To its end, as `docker compose run`."""
        self.create()
        command = [*self._command(), *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, **self._options())

    def process(self):
        self.create()
        options = self._options()
        if self.name == "postgres":
            self._prepare_postgres(options)
        stop_signal = getattr(signal, self.definition.get("stop_signal", "SIGTERM"))
        log = self._project.folder / f"{self.name}.log"
        return Process(self._command(), log, stop_signal=stop_signal, **options)

    def is_healthy(self):
        kind, *words = self.definition["healthcheck"]["test"]
        command = ["sh", "-c", *words] if kind == "CMD-SHELL" else words
        checked = subprocess.run(
            list(map(self.translate, command)), capture_output=True, **self._options()
        )
        return checked.returncode == 0

    def _prepare_postgres(self, options):
        """What the image's entry point does on an empty volume."""
        data = self.translate("/var/lib/postgresql/data")
        socket_folder = self.translate("/tmp")
        options["env"] |= {"PGDATA": data}
        with Path(self.translate("/etc/bodyhub/postgresql.conf")).open("a") as config:
            config.write(f"unix_socket_directories = '{socket_folder}'\n")
        if Path(data, "PG_VERSION").exists():
            return
        password_file = options["env"]["POSTGRES_PASSWORD_FILE"]
        initdb = ["initdb", "-N", "-U", "postgres", "-E", "UTF8", f"--pwfile={password_file}"]
        initdb += ["--auth-local=trust", "--auth-host=scram-sha-256"]
        subprocess.run(initdb, check=True, capture_output=True, **options)
        where = ["-h", socket_folder, "-p", self.translate("5432"), "-U", "postgres"]
        script = self.translate("/docker-entrypoint-initdb.d/create.sql")
        command = [*self._command(), "-c", "listen_addresses="]
        with Process(command, self.root / "first.log", **options) as server:
            ready = ["pg_isready", "-q", *where]
            wait_until(lambda: server.check() and not subprocess.call(ready, **options), "postgres")
            psql = ["psql", *where, "-v", "ON_ERROR_STOP=1", "-f", script]
            subprocess.run(psql, check=True, capture_output=True, **options)
