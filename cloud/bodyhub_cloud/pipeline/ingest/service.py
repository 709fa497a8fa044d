"""The ingest process: one thread that alternates between reading the broker and committing.

Everything travels at QoS 0 on a clean session. Whatever is lost on the way, or dropped here
because a store is down, has no receipt, and so its gateway sends it again.
"""

import logging
import threading
import time

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from bodyhub_cloud.core.errors import StoreUnavailableError
from bodyhub_cloud.core.lifecycle import stop_on_signal
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.observability import expose, metrics
from bodyhub_cloud.pipeline.ingest.inbox import Inbox, Message
from bodyhub_cloud.pipeline.ingest.intake import Intake, Outcome
from bodyhub_cloud.storage.stores import Stores
from bodyhub_shared.errors import WireError
from bodyhub_shared.messages import encode_message
from bodyhub_shared.topics import Channel, parse_topic, topic

_GATHER_S = 0.2  # how long messages gather before a commit
_GROUP_LIMIT = 2000
_RETRY_S = 1.0
_logger = logging.getLogger(__name__)


def serve(settings: Settings) -> None:
    with Stores.open(settings) as stores:
        intake = Intake(stores.database, future_limit_s=settings.future_limit_s)
        ingest = Ingest(settings, intake)
        expose("ingest", lambda: ingest.subscribed, stores.database.check_schema)
        ingest.run(stop_on_signal())


class Ingest:
    def __init__(self, settings: Settings, intake: Intake) -> None:
        self.subscribed = False
        self._settings = settings
        self._intake = intake
        self._inbox = Inbox()
        self._last_problem: str | None = None
        self._client = mqtt.Client(CallbackAPIVersion.VERSION2, client_id=settings.mqtt_user)
        if settings.mqtt_password:
            password = settings.mqtt_password.get_secret_value()
            self._client.username_pw_set(settings.mqtt_user, password)
        if settings.mqtt_ca_file:
            self._client.tls_set(str(settings.mqtt_ca_file))
        self._client.on_connect = self._on_connect
        self._client.on_subscribe = self._on_subscribe
        self._client.on_message = self._on_message

    def run(self, stopping: threading.Event) -> None:
        while not stopping.is_set():
            try:
                self._client.connect(self._settings.mqtt_host, self._settings.mqtt_port, 30)
            except OSError as error:
                self._report(f"The broker cannot be reached: {error}")
            else:
                while not stopping.is_set() and self._gather():
                    self._commit()
                self.subscribed = False
            stopping.wait(_RETRY_S)
        self._client.disconnect()

    def _gather(self) -> bool:
        """Read for a while. False when the connection is lost."""
        deadline_s = time.monotonic() + _GATHER_S
        while (left_s := deadline_s - time.monotonic()) > 0:
            if self._client.loop(left_s) != mqtt.MQTT_ERR_SUCCESS:
                if self.subscribed:
                    self._report("The connection to the broker is lost")
                return False
        return True

    def _commit(self) -> None:
        per_gateway = max(1, round(self._settings.gateway_messages_per_s * _GATHER_S))
        messages = self._inbox.take(per_gateway=per_gateway, limit=_GROUP_LIMIT)
        if not messages:
            return
        try:
            with metrics.ingest.commit_seconds.time():
                outcome = self._intake.commit(messages)
        except StoreUnavailableError as error:
            self._report(str(error))
            return
        self._last_problem = None
        for gateway_id, receipt in outcome.receipts():
            self._client.publish(topic(gateway_id, Channel.RECEIPT), encode_message(receipt))
        _count(outcome)

    def _on_connect(
        self, client: mqtt.Client, _data: object, _flags: object, reason: ReasonCode, _more: object
    ) -> None:
        if reason.is_failure:
            self._report(f"The broker refused ingest ({reason}). Check BODYHUB_MQTT_PASSWORD.")
            return
        share = "$share/ingest/" if self._settings.mqtt_share else ""
        client.subscribe([(share + topic("+", own), 0) for own in (Channel.BATCH, Channel.HEALTH)])

    def _on_subscribe(
        self, _client: object, _data: object, _mid: int, reasons: list[ReasonCode], _more: object
    ) -> None:
        self.subscribed = not any(reason.is_failure for reason in reasons)
        if self.subscribed:
            self._last_problem = None
            _logger.info("Subscribed")
        else:
            self._report("The broker refused ingest's subscription. Check its access rules.")

    def _on_message(self, _client: object, _data: object, message: mqtt.MQTTMessage) -> None:
        try:
            gateway_id, channel = parse_topic(message.topic)
        except (WireError, UnicodeError):
            metrics.ingest.messages.labels("rejected").inc()
            return
        if not self._inbox.put(Message(gateway_id, channel, bytes(message.payload))):
            metrics.ingest.messages.labels("throttled").inc()

    def _report(self, problem: str) -> None:
        if problem != self._last_problem:
            _logger.warning("%s", problem)
        self._last_problem = problem


def _count(outcome: Outcome) -> None:
    metrics.ingest.messages.labels("stored").inc(len(outcome.stored))
    metrics.ingest.messages.labels("rejected").inc(len(outcome.rejected))
    metrics.ingest.messages.labels("health").inc(len(outcome.reports))
    metrics.ingest.samples.inc(sum(len(batch.content) for _, batch in outcome.stored))
