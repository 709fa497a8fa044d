"""A bodyhub driven only as its users drive it: by commands, settings, HTTP and MQTT."""

import os
import re
import subprocess
import sys
import tomllib
from contextlib import ExitStack

import httpx
import tomli_w
from prometheus_client.parser import text_string_to_metric_families

from tests.support import servers
from tests.support.servers import Process, free_port, listening, wait_until

PIPELINE = ("broker", "ingest", "dispatcher", "worker")
_CENTURY_DAYS = 36_500
_SETTINGS = {
    # The fixtures age, and nothing in them may expire.
    "raw_retention_days": _CENTURY_DAYS,
    "health_retention_days": _CENTURY_DAYS,
    "alert_retention_days": _CENTURY_DAYS,
    "analysis_delay_s": 0,
    "review_delay_s": 0,
    "worker_processes": 1,
}


class Deployment(ExitStack):
    """Its data is in `folder/data`. Keywords are further settings, as strings."""

    def __init__(self, folder, **settings):
        super().__init__()
        self.folder, self.processes, self._metrics_ports = folder, {}, {}
        self.mqtt_port, self.web_port = free_port(), free_port()
        self.redis = servers.redis(folder)
        (secrets := folder / "secret-files").mkdir()
        (secrets / "BODYHUB_MQTT_PASSWORD").write_text("test-only")
        own = {
            "data_dir": folder / "data",
            "cache": folder / "cache",
            "secrets_dir": secrets,
            "mqtt_port": self.mqtt_port,
            "web_port": self.web_port,
            "redis_url": f"redis://127.0.0.1:{self.redis.port}",
        }
        self.environment = {
            name: value for name, value in os.environ.items() if not name.startswith("BODYHUB_")
        } | {f"BODYHUB_{k.upper()}": str(v) for k, v in (_SETTINGS | own | settings).items()}

    def run(self, *arguments, module="bodyhub_cloud", stdin="", expect=(0,)):
        command = [sys.executable, "-m", module, *map(str, arguments)]
        done = subprocess.run(
            command,
            input=stdin,
            capture_output=True,
            text=True,
            env=self.environment,
            cwd=self.folder,
        )
        assert done.returncode in expect, f"{arguments}: {done.stdout}{done.stderr}"
        return done.stdout.strip()

    def serve(self, *services):
        """Start them side by side, and wait until each is ready."""
        if self.redis.child is None:
            self.enter_context(self.redis)
        for service in services:
            port = self._metrics_ports[service] = free_port()
            self.processes[service] = self.enter_context(
                Process(
                    [sys.executable, "-m", "bodyhub_cloud", "serve", service],
                    self.folder / f"{service}.log",
                    env=self.environment | {"BODYHUB_METRICS_PORT": str(port)},
                    cwd=self.folder,
                )
            )
        for service in services:
            self.wait(lambda service=service: self._is_ready(service), service)

    def _is_ready(self, service):
        own_port = {"web": self.web_port, "broker": self.mqtt_port}.get(service)
        port = self._metrics_ports[service]
        return listening(own_port or port) and listening(port) and _get(port, "/readyz").is_success

    def stop(self, *services):
        """Ask all first, as each takes a moment to end."""
        stopping = [self.processes.pop(name) for name in services or list(self.processes)]
        for process in stopping:
            process.child.terminate()
        for process in stopping:
            process.child.wait(60)

    def __exit__(self, *error):
        for process in self.processes.values():
            process.kill()
        return super().__exit__(*error)

    def wait(self, condition, what):
        def checked():
            return all(process.check() for process in self.processes.values()) and condition()

        return wait_until(checked, what)

    def client(self, token=None):
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        address = f"http://127.0.0.1:{self.web_port}"
        return self.enter_context(_client(base_url=address, headers=headers))

    def log_in(self, username, password):
        browser = self.client()
        browser.post("/login", data={"username": username, "password": password})
        return browser

    def settle(self, api):
        def idle():
            stages = call(api, "GET", "/pipeline")["stages"]
            assert not any(stage["failing"] for stage in stages), self._log("worker")
            return not any(stage["spans"] for stage in stages)

        self.wait(idle, "the pipeline to settle")

    def _log(self, service):
        return self.processes[service].log.read_text()[-3000:]

    def metrics(self):
        """The type and the labels of each metric, by service."""
        return {
            service: {
                family.name: {"type": family.type}
                | {"labels": {name: True for one in family.samples for name in one.labels}}
                for family in text_string_to_metric_families(_get(port, "/metrics").text)
                if family.name.startswith("bodyhub_")
            }
            for service, port in self._metrics_ports.items()
            if service in self.processes
        }

    def gateway(self, config, sensors, *flags):
        """A gateway with that file's identity and spool, but this broker and these sensors."""
        table = tomllib.loads(config.read_text("utf-8"))
        table["broker"]["port"], table["sensors"] = self.mqtt_port, sensors
        path = config.with_name("running.toml")
        path.write_text(tomli_w.dumps(table), "utf-8")
        command = [sys.executable, "-m", "bodyhub_gateway", "run", "--config", path, *flags]
        return Process(command, self.folder / "gateway.log", env=self.environment, cwd=self.folder)

    def send(self, config, sensors=()):
        """Run a gateway until the cloud has confirmed all that it holds."""
        with self.gateway(config, list(sensors), "--until-done") as gateway:
            self.wait(lambda: gateway.child.poll() is not None, "the spool to drain")
            assert gateway.child.returncode == 0, gateway.log.read_text()


def call(api, method, address, json=None, **options):
    response = api.request(method, f"/api/v1{address}", json=json, **options)
    assert response.is_success, f"{method} {address}: {response.status_code} {response.text}"
    return response.json() if response.content else None


def next_task_name(monitor):
    """The Celery task that is next sent through a Redis which is being monitored."""
    for seen in monitor.listen():
        if found := re.search(r'^LPUSH .*"task": "([^"]+)"', seen["command"]):
            return found[1]
    raise AssertionError("Redis ended")


def _client(**options):
    """It speaks only plain HTTP, and loading the authorities would take longer than a request."""
    return httpx.Client(trust_env=False, verify=False, timeout=60, **options)


def _get(port, path):
    with _client() as client:
        return client.get(f"http://127.0.0.1:{port}{path}")
