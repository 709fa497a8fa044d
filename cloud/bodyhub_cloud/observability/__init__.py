"""Logs, metrics and readiness. None of them holds patient data or a secret."""

from bodyhub_cloud.observability import metrics
from bodyhub_cloud.observability.endpoint import expose
from bodyhub_cloud.observability.logs import configure_logging

__all__ = ["configure_logging", "expose", "metrics"]
