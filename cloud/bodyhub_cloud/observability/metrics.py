"""What each service counts. A label never names a patient, a gateway, a user or a path."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

_DURATION_BUCKETS_S = (0.005, 0.025, 0.1, 0.25, 1, 2.5, 10, 30, 60)
_DELAY_BUCKETS_S = (1, 2.5, 5, 10, 15, 20, 30, 45, 60, 120, 300, 1800)

# A metric's name holds that of its service, by which the endpoint picks out its own.
registry = CollectorRegistry()


def _counter(name: str, meaning: str, **label: tuple[str, ...]) -> Counter:
    """Each known value of the label starts at zero, so that a rate sees its first event."""
    counter = Counter(f"bodyhub_{name}", meaning, list(label), registry=registry)
    for values in label.values():
        for value in values:
            counter.labels(value)
    return counter


def _histogram(
    name: str, meaning: str, buckets: tuple[float, ...] = _DURATION_BUCKETS_S
) -> Histogram:
    return Histogram(f"bodyhub_{name}", meaning, buckets=buckets, registry=registry)


class _Ingest:
    messages = _counter(
        "ingest_messages",
        "Messages taken in",
        outcome=("stored", "rejected", "deferred", "throttled", "health"),
    )
    samples = _counter("ingest_samples", "Samples in the stored batches")
    commit_seconds = _histogram("ingest_commit_seconds", "Time to store a group of messages")


class _Dispatcher:
    tasks = _counter("dispatcher_tasks", "Tasks sent to the workers")


class _Worker:
    spans = _counter("worker_spans", "Spans worked on", outcome=("done", "failed"))
    task_seconds = _histogram("worker_task_seconds", "Time to run a task")
    delay_seconds = _histogram(
        "worker_delay_seconds", "From a span's arrival to its epochs in the log", _DELAY_BUCKETS_S
    )


class _Web:
    _responses = _counter("web_responses", "HTTP responses", status=("2xx", "3xx", "4xx", "5xx"))
    _seconds = _histogram("web_response_seconds", "Time to answer a request")

    def observe(self, status: int, seconds: float) -> None:
        self._responses.labels(f"{status // 100}xx").inc()
        self._seconds.observe(seconds)


class _Alerts:
    evaluations = _counter("alerts_evaluations", "Completed passes over the alert rules")
    notifications = _counter(
        "alerts_notifications", "Attempts to deliver a notification", outcome=("sent", "failed")
    )


class _Broker:
    refusals = _counter("broker_refusals", "Connections that were not admitted")
    connections = Gauge("bodyhub_broker_connections", "Connected clients", registry=registry)


ingest = _Ingest()
dispatcher = _Dispatcher()
worker = _Worker()
web = _Web()
alerts = _Alerts()
broker = _Broker()
