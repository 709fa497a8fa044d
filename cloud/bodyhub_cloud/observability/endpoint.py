"""A service's `/metrics` and `/readyz`, on a port of their own that is never published."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from prometheus_client import ProcessCollector, disable_created_metrics, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.multiprocess import MultiProcessCollector
from prometheus_client.registry import Collector

from bodyhub_cloud.core.lifecycle import report_started
from bodyhub_cloud.core.settings.observability import ObservabilitySettings
from bodyhub_cloud.observability import metrics
from bodyhub_shared.errors import BodyhubError

Check = Callable[[], object]


def expose(service: str, *checks: Check, collectors: Iterable[Collector] = ()) -> None:
    """Serve from a background thread, if BODYHUB_METRICS_PORT is set.

    A service calls this once it is set up, and then counts as started. It is ready unless a check
    raises or returns False. One with children calls this in its parent; their counts are included
    if PROMETHEUS_MULTIPROC_DIR names a folder.
    """
    settings = ObservabilitySettings.load()
    report_started()
    if settings.metrics_port is None:
        return
    disable_created_metrics()  # type: ignore[no-untyped-call]
    status = _Status(service, checks, [ProcessCollector(registry=None), *collectors])
    address = (settings.metrics_host, settings.metrics_port)
    try:
        server = _Server(address, _Handler)
    except OSError as error:
        raise BodyhubError(
            f"Metrics cannot be served on {address[0]}:{address[1]}: {error.strerror}",
            "Give each service its own BODYHUB_METRICS_PORT.",
        ) from None
    server.status = status
    os.register_at_fork(after_in_child=server.socket.close)
    threading.Thread(target=server.serve_forever, name="metrics", daemon=True).start()


class _Status:
    def __init__(self, service: str, checks: Iterable[Check], collectors: list[Collector]) -> None:
        self._service = service
        self._checks = checks
        self._collectors = collectors

    def problem(self) -> str | None:
        try:
            if any(check() is False for check in self._checks):
                return "not ready"
        except BodyhubError as error:
            return str(error)
        except Exception as error:
            return type(error).__name__
        return None

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("bodyhub_ready", "1 if it can do its work", self.problem() is None)
        for collector in self._collectors:
            yield from collector.collect()
        counts: Collector = metrics.registry
        if os.environ.get("PROMETHEUS_MULTIPROC_DIR"):
            counts = MultiProcessCollector(None)  # type: ignore[no-untyped-call]
        prefix = f"bodyhub_{self._service}_"
        yield from (one for one in counts.collect() if one.name.startswith(prefix))


class _Server(ThreadingHTTPServer):
    status: _Status

    def handle_error(self, *_: object) -> None:
        """A client that hangs up is not worth a traceback."""


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def do_GET(self) -> None:
        if self.path == "/metrics":
            self._answer(HTTPStatus.OK, generate_latest(self.server.status))
        elif self.path != "/readyz":
            self._answer(HTTPStatus.NOT_FOUND, b"Try /metrics or /readyz.\n")
        elif problem := self.server.status.problem():
            self._answer(HTTPStatus.SERVICE_UNAVAILABLE, f"{problem}\n".encode())
        else:
            self._answer(HTTPStatus.OK, b"ready\n")

    def _answer(self, status: HTTPStatus, body: bytes) -> None:
        self.send_response(status)
        self.send_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: object) -> None:
        """Scrapes are not events."""
