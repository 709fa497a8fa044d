import json
import logging
import socket
import sys
import threading
import time

import httpx
import pytest
from prometheus_client.core import GaugeMetricFamily

from bodyhub_cloud.core.errors import StoreUnavailableError
from bodyhub_cloud.observability import configure_logging, expose
from bodyhub_cloud.ops import monitor
from bodyhub_cloud.ops.ports import free_port
from bodyhub_shared.errors import BodyhubError
from tests.support.servers import wait_until

OURS, LIBRARY = logging.getLogger("bodyhub_cloud.test"), logging.getLogger("library")
PRIVATE = "Zoe Private"


@pytest.fixture
def logged(monkeypatch, capfd):
    """Runs an action under the services' logging, and gives its lines."""
    root, package = logging.getLogger(), logging.getLogger("bodyhub_cloud")
    levels = root.level, package.level
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)
    monkeypatch.setattr(threading, "excepthook", threading.excepthook)

    def run(action):
        with monkeypatch.context() as patch:
            patch.setattr(root, "handlers", [])
            configure_logging("worker")
            action()
        text = capfd.readouterr().err
        assert PRIVATE not in text
        return text.splitlines()

    yield run
    logging.captureWarnings(False)
    root.setLevel(levels[0])
    package.setLevel(levels[1])


def fail():
    try:
        raise KeyError(PRIVATE)
    except KeyError as error:
        raise BodyhubError(PRIVATE) from error


def test_an_event_is_one_line_of_json(logged):
    (line,) = logged(lambda: OURS.info("Stored %d\nforged", 3, extra={"gateway": "kit"}))
    event = json.loads(line)
    assert event.pop("time").endswith("+00:00")
    assert event == {
        "level": "info",
        "service": "worker",
        "message": "Stored 3\nforged",
        "logger": "bodyhub_cloud.test",
        "gateway": "kit",
    }


def test_level_and_format_are_settings(logged, monkeypatch):
    monkeypatch.setenv("BODYHUB_LOG_FORMAT", "text")
    monkeypatch.setenv("BODYHUB_LOG_LEVEL", "warning")
    (line,) = logged(lambda: (OURS.info("quiet"), OURS.warning("two\nlines", extra={"n": 2})))
    assert line.endswith(' warning worker two lines logger="bodyhub_cloud.test" n=2')


def test_a_crash_gives_types_and_places_but_no_text(logged):
    def crash():
        (thread := threading.Thread(target=fail)).start()
        thread.join()

    event = json.loads(*logged(crash))
    assert (event["error"], event["stack"][-1]) == ("BodyhubError", "KeyError")
    assert event["stack"][-2].endswith(" fail")


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: OURS.error("Failed: %s", ValueError(PRIVATE)), "Failed: ValueError"),
        (lambda: OURS.error(ValueError(PRIVATE)), "ValueError"),
        (
            lambda: OURS.error("%s", FileNotFoundError(2, "Gone", PRIVATE)),
            "FileNotFoundError: Gone",
        ),
        (lambda: OURS.error("%s", StoreUnavailableError("Down")), "StoreUnavailableError: Down"),
        (lambda: OURS.error("At redis://:p@ss@queue:1/0"), "At redis://queue:1/0"),
        (lambda: OURS.error("%d", PRIVATE), "%d (its values do not fit)"),
        (lambda: LIBRARY.error("Task %(a)s got %(n)d", {"a": PRIVATE, "n": 5}), "Task ... got 5"),
        (lambda: LIBRARY.error("Row %r", (PRIVATE,), extra={"row": PRIVATE}), "Row '...'"),
        (lambda: LIBRARY.error(f"Never retrieved\nfuture: {PRIVATE}"), "Never retrieved"),
    ],
)
def test_values_that_could_be_private_are_left_out(logged, action, message):
    assert json.loads(*logged(action))["message"] == message


def test_metrics_are_off_unless_a_port_is_set():
    before = set(threading.enumerate())
    expose("ingest")
    assert set(threading.enumerate()) <= before


def test_readiness_follows_the_checks(monkeypatch):
    monkeypatch.setenv("BODYHUB_METRICS_PORT", str(port := free_port()))
    checks = [lambda: None]
    expose("ingest", lambda: checks[-1]())
    with httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=60, trust_env=False) as client:
        assert client.get("/readyz").status_code == 200
        text = client.get("/metrics").text
        assert "bodyhub_ready 1.0" in text
        assert 'bodyhub_ingest_messages_total{outcome="stored"}' in text
        assert "bodyhub_worker" not in text
        for check, answer in [(lambda: False, "not ready"), (lambda: {}[PRIVATE], "KeyError")]:
            checks.append(check)
            response = client.get("/readyz")
            assert (response.status_code, response.text) == (503, f"{answer}\n")
            assert "bodyhub_ready 0.0" in client.get("/metrics").text


def test_a_port_in_use_is_named(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        monkeypatch.setenv("BODYHUB_METRICS_PORT", str(taken.getsockname()[1]))
        with pytest.raises(BodyhubError, match="its own BODYHUB_METRICS_PORT"):
            expose("ingest")


def test_a_failed_or_hung_probe_gives_no_figures(monkeypatch):
    stopping = threading.Event()
    figure = {"sound": lambda: [GaugeMetricFamily("figure", "", 7)], "failed": fail}
    watcher = monitor.Monitor(figure, interval_s=1000)
    watcher.start(stopping)
    wait_until(watcher.has_probed, "the probes")
    stopping.set()

    def values():
        samples = [sample for family in watcher.collect() for sample in family.samples]
        return {sample.labels.get("probe", sample.name): sample.value for sample in samples}

    assert values() == {"figure": 7, "sound": 1, "failed": 0}
    later_s = time.monotonic() + 1100
    monkeypatch.setattr(monitor, "time", type("Clock", (), {"monotonic": lambda: later_s}))
    assert values() == {"sound": 0, "failed": 0}
