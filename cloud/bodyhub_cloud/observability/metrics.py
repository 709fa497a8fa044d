"""What each service counts. A label never names a patient, a gateway, a user or a path."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

_DURATION_BUCKETS_S = (0.005, 0.025, 0.1, 0.25, 1, 2.5, 10, 30, 60)
_DELAY_BUCKETS_S = (1, 2.5, 5, 10, 15, 20, 30, 45, 60, 120, 300, 1800)

registries: dict[str, CollectorRegistry] = {}


class _Service:
    def __init__(self, name: str) -> None:
        self._prefix = f"bodyhub_{name}_"
        self._registry = registries[name] = CollectorRegistry()

    def _counter(self, name: str, meaning: str, **label: tuple[str, ...]) -> Counter:
        """Each known value of the label starts at zero, so that a rate sees its first event."""
        counter = Counter(self._prefix + name, meaning, list(label), registry=self._registry)
        for values in label.values():
            for value in values:
                counter.labels(value)
        return counter

    def _histogram(
        self, name: str, meaning: str, buckets: tuple[float, ...] = _DURATION_BUCKETS_S
    ) -> Histogram:
        return Histogram(self._prefix + name, meaning, buckets=buckets, registry=self._registry)


class _Ingest(_Service):
    def __init__(self) -> None:
        super().__init__("ingest")
        outcomes = ("stored", "rejected", "throttled", "health")
        self.messages = self._counter("messages", "Messages taken in", outcome=outcomes)
        self.samples = self._counter("samples", "Samples in the stored batches")
        self.commit_seconds = self._histogram("commit_seconds", "Time to store a group of messages")


class _Dispatcher(_Service):
    def __init__(self) -> None:
        super().__init__("dispatcher")
        self.tasks = self._counter("tasks", "Tasks sent to the workers")


class _Worker(_Service):
    def __init__(self) -> None:
        super().__init__("worker")
        self.spans = self._counter("spans", "Spans worked on", outcome=("done", "failed"))
        self.task_seconds = self._histogram("task_seconds", "Time to run a task")
        self.delay_seconds = self._histogram(
            "delay_seconds", "From a span's arrival to its epochs in the log", _DELAY_BUCKETS_S
        )


class _Web(_Service):
    def __init__(self) -> None:
        super().__init__("web")
        statuses = ("2xx", "3xx", "4xx", "5xx")
        self._responses = self._counter("responses", "HTTP responses", status=statuses)
        self._seconds = self._histogram("response_seconds", "Time to answer a request")

    def observe(self, status: int, seconds: float) -> None:
        self._responses.labels(f"{status // 100}xx").inc()
        self._seconds.observe(seconds)


class _Alerts(_Service):
    def __init__(self) -> None:
        super().__init__("alerts")
        self.evaluations = self._counter("evaluations", "Completed passes over the alert rules")
        self.notifications = self._counter(
            "notifications", "Attempts to deliver a notification", outcome=("sent", "failed")
        )


class _Broker(_Service):
    def __init__(self) -> None:
        super().__init__("broker")
        self.refusals = self._counter("refusals", "Connections that were not admitted")
        self.connections = Gauge(
            f"{self._prefix}connections", "Connected clients", registry=self._registry
        )


ingest = _Ingest()
dispatcher = _Dispatcher()
worker = _Worker()
web = _Web()
alerts = _Alerts()
broker = _Broker()
