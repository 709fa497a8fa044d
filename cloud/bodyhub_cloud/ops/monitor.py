"""The service that turns the state of the stores, the broker and the fleet into metrics.

It runs apart from the pipeline, so that a backlog is still reported when the pipeline is dead.
Each probe has its own thread: a server that hangs takes only its own figures with it.
"""

import logging
import shutil
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import datetime
from functools import partial
from typing import get_args, get_type_hints

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from sqlalchemy import func, select

from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.core.lifecycle import stop_on_signal
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.core.settings.broker import BrokerSettings
from bodyhub_cloud.core.settings.deployment import DeploymentSettings
from bodyhub_cloud.fleet import gateways, health
from bodyhub_cloud.fleet.broker import mosquitto
from bodyhub_cloud.fleet.kits import State, state_of
from bodyhub_cloud.observability import expose
from bodyhub_cloud.ops import probes
from bodyhub_cloud.storage.sql import tables
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.storage.work import pending
from bodyhub_shared.messages import Health, SensorHealth
from bodyhub_shared.samples import SECOND_US

_STALE_AFTER_S = 60
_LOW_BATTERY_PERCENT = 15
_LINKS = get_args(get_type_hints(SensorHealth)["link"])
_CONNECTED, _DROPPED = "clients/connected", "publish/messages/dropped"

log = logging.getLogger(__name__)
Probe = Callable[[], Iterable[Metric]]


def serve(settings: Settings) -> None:
    stopping = stop_on_signal()
    with Stores.open(settings) as stores:
        monitor = Monitor(_probes(stores, settings), DeploymentSettings.load().monitor_interval_s)
        monitor.start(stopping)
        expose("monitor", monitor.has_probed, collectors=[monitor])
        stopping.wait()


class Monitor:
    def __init__(self, named_probes: Mapping[str, Probe], interval_s: float) -> None:
        self._probes = named_probes
        self._interval_s = interval_s
        self._results: dict[str, tuple[float, list[Metric] | None]] = {}

    def start(self, stopping: threading.Event) -> None:
        for name in self._probes:
            threading.Thread(target=self._repeat, args=(name, stopping), daemon=True).start()

    def has_probed(self) -> bool:
        return self._results.keys() == self._probes.keys()

    def collect(self) -> Iterator[Metric]:
        """A failed probe's figures are left out, and never given as zero or as they last were."""
        healthy = {}
        families: dict[str, Metric] = {}  # two probes may add to one
        oldest_s = time.monotonic() - self._interval_s - _STALE_AFTER_S
        for name, (time_s, found) in self._results.copy().items():
            healthy[name] = found is not None and time_s > oldest_s
            for one in found if found and healthy[name] else ():
                family = Metric(one.name, one.documentation, one.type)
                families.setdefault(one.name, family).samples += one.samples
        yield from families.values()
        yield _gauges("probe_success", "1 if the server answers as it should", "probe", healthy)

    def _repeat(self, name: str, stopping: threading.Event) -> None:
        failing = False
        while not stopping.is_set():
            found = None
            try:
                found = list(self._probes[name]())
            except Exception as error:
                if not failing:
                    log.warning("A probe failed. %s", error, extra={"probe": name})
            failing = found is None
            self._results[name] = time.monotonic(), found
            stopping.wait(self._interval_s)


def _probes(stores: Stores, settings: Settings) -> dict[str, Probe]:
    def activity_log() -> list[Metric]:
        stores.log.check()
        return []

    return {
        "sql": lambda: [*_pipeline(stores), *_fleet(stores)],
        "activity_log": activity_log,
        "redis": lambda: [_gauge("queued_tasks", "Tasks in Redis", probes.queued_tasks(settings))],
        "broker": partial(_broker, settings, {}),
        "identities": lambda: _identities(stores, settings),
        "broker_tls": lambda: _expiry("broker", probes.broker_certificate_expiry(settings)),
        "web_tls": lambda: _expiry("web", probes.web_certificate_expiry(settings)),
        "disk": lambda: _disk(settings),
    }


def _pipeline(stores: Stores) -> Iterator[Metric]:
    with stores.database.read() as db:
        stages = pending.backlog(db)
        patients = db.scalar(select(func.count()).select_from(tables.patients)) or 0
    time_us = now_us()
    counts = {stage.value: own.spans for stage, own in stages.items()}
    ages_s = {
        stage.value: (time_us - (own.oldest_us or time_us)) / SECOND_US
        for stage, own in stages.items()
    }
    failing = sum(own.failing for own in stages.values())
    yield _gauges("pending_spans", "Spans that wait or run", "stage", counts)
    yield _gauges("pending_age_seconds", "How long the oldest span has waited", "stage", ages_s)
    yield _gauge("failing_spans", "Spans that have failed more than once", failing)
    yield _gauge("patients", "Enrolled patients", patients)


def _fleet(stores: Stores) -> Iterator[Metric]:
    with stores.database.read() as db:
        enrolled, reports = gateways.list_all(db), health.latest(db)
    time_us = now_us()
    states = {one.id: state_of(one, reports.get(one.id), time_us) for one in enrolled}
    counts = Counter(states.values())
    yield _gauges("gateways", "Enrolled gateways", "state", {s.value: counts[s] for s in State})
    yield from _online([reports[name].health for name in states if states[name] == State.ONLINE])


def _online(reports: list[Health]) -> Iterator[Metric]:
    sensors = [sensor for report in reports for sensor in report.sensors]
    links = Counter(sensor.link for sensor in sensors)
    batteries = [one.battery_percent for one in sensors if one.battery_percent is not None]
    low = sum(percent <= _LOW_BATTERY_PERCENT for percent in batteries)
    spooled = sum(report.spool_batches for report in reports)
    oldest_s = max((report.spool_age_s or 0 for report in reports), default=0)
    dropping = sum(report.dropped_batches > 0 for report in reports)
    unsynchronised = sum(report.clock != "synchronised" for report in reports)
    yield _gauges("sensors", "Sensors of online gateways", "link", {k: links[k] for k in _LINKS})
    yield _gauge("sensors_low_battery", "Sensors whose battery is nearly empty", low)
    yield _gauge("spooled_batches", "Batches that online gateways still hold", spooled)
    yield _gauge("spool_age_seconds", "Age of the oldest batch on an online gateway", oldest_s)
    yield _gauge("gateways_with_losses", "Online gateways that have dropped a batch", dropping)
    yield _gauge("gateways_without_time", "Online gateways with no true time", unsynchronised)


def _broker(settings: Settings, known: dict[str, float]) -> Iterator[Metric]:
    """A figure that Mosquitto no longer gives has not changed, so `known` keeps it."""
    known |= mosquitto.statistics(settings, BrokerSettings.load(), _CONNECTED, _DROPPED)
    if _CONNECTED in known:
        yield _gauge("broker_connections", "Connected clients", known[_CONNECTED])
    if _DROPPED in known:
        name, meaning = "bodyhub_broker_dropped_messages", "Messages dropped from a full queue"
        yield CounterMetricFamily(name, meaning, known[_DROPPED])


def _identities(stores: Stores, settings: Settings) -> Iterator[Metric]:
    count = len(probes.identity_mismatches(stores.database, settings))
    yield _gauge("identity_mismatches", "Gateways on which broker and registry differ", count)


def _expiry(server: str, moment: datetime | None) -> Iterator[Metric]:
    if moment:
        name, meaning = "certificate_expiry_timestamp_seconds", "When a served certificate ends"
        yield _gauges(name, meaning, "server", {server: moment.timestamp()})


def _disk(settings: Settings) -> Iterator[Metric]:
    usage = shutil.disk_usage(DeploymentSettings.load().stores_disk_dir or settings.data_dir)
    yield _gauge("disk_free_bytes", "Free space on the volumes' disk", usage.free)
    yield _gauge("disk_size_bytes", "Size of the volumes' disk", usage.total)


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(f"bodyhub_{name}", meaning, value)


def _gauges(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(f"bodyhub_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family
