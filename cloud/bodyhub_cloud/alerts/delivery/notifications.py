"""What a notification says. It never carries health data, nor text that a gateway or user wrote.

That a patient is inactive is itself health data, so a care team learns only an alert's number.
"""

import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

from bodyhub_cloud.alerts.delivery.outbox import Event
from bodyhub_cloud.alerts.kinds import Audience
from bodyhub_cloud.alerts.register import Alert
from bodyhub_cloud.core.clock import to_datetime
from bodyhub_cloud.core.formats import iso_utc

PAYLOAD_VERSION = 1


class Notification(NamedTuple):
    id: str  # the same at every attempt, so that a receiver can ignore repeats
    event: Event
    time_us: int
    alert: dict[str, Any]

    @property
    def headline(self) -> str:
        return f"{self.event.capitalize()}: {self.alert['summary']}"

    def payload(self) -> dict[str, Any]:
        return {
            "version": PAYLOAD_VERSION,
            "type": f"alert.{self.event}",
            "timestamp": iso_utc(self.time_us),
            "text": self.headline,
            "data": self.alert,
        }


def describe(alert: Alert, event: Event, time_us: int, public_url: str | None) -> Notification:
    if alert.kind.audience == Audience.CARE_TEAM:
        path = f"/patient-alerts/{alert.id}"
        facts: dict[str, Any] = {"summary": f"Patient alert {alert.id}"}
    else:
        path = f"/fleet/{alert.gateway_id}" if alert.gateway_id else "/alerts"
        subject = "/".join(filter(None, (alert.gateway_id, alert.sensor)))
        facts = {
            "summary": alert.kind.heading + (f" ({subject})" if subject else ""),
            "kind": alert.kind,
            "gateway_id": alert.gateway_id,
            "sensor": alert.sensor,
            "detail": alert.detail,
            "advice": alert.kind.advice,
        }
    url = public_url.rstrip("/") + path if public_url else None
    digest = hashlib.blake2b(f"{alert.id}/{event}/{time_us}".encode(), digest_size=12).hexdigest()
    data = {"id": alert.id, "audience": alert.kind.audience, **facts, "url": url}
    return Notification(f"msg_{digest}", event, time_us, data)


def mail_subject(notifications: Sequence[Notification]) -> str:
    if len(notifications) == 1:
        return f"[bodyhub] {notifications[0].headline}"
    opened = sum(notification.event == "opened" for notification in notifications)
    return f"[bodyhub] Alerts: {opened} opened, {len(notifications) - opened} closed"


def mail_body(notifications: Sequence[Notification]) -> str:
    paragraphs = []
    for notification in notifications:
        names = ("detail", "advice", "url") if notification.event == "opened" else ("url",)
        lines = [
            notification.headline,
            f"{to_datetime(notification.time_us):%Y-%m-%d %H:%M} UTC",
            *filter(None, map(notification.alert.get, names)),
        ]
        paragraphs.append("\n".join(lines))
    return "\n\n".join(paragraphs) + "\n"
