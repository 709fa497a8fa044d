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

from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.core.errors import StoreUnavailableError
from bodyhub_cloud.core.lifecycle import stop_on_signal
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.observability import expose, metrics
from bodyhub_cloud.pipeline.ingest.inbox import Inbox, Message
from bodyhub_cloud.pipeline.ingest.intake import Intake, Outcome
from bodyhub_cloud.pipeline.ingest.seats import free_identity
from bodyhub_cloud.storage.sql.database import Database
from bodyhub_cloud.storage.stores import Stores
from bodyhub_shared.errors import WireError
from bodyhub_shared.messages import CloudTime, Receipt, encode_message
from bodyhub_shared.ntp import system_is_synchronised, why_not_synchronised
from bodyhub_shared.topics import Channel, parse_topic, topic

_GATHER_S = 0.2  # how long messages gather before a commit
_GROUP_LIMIT = 2000
_RETRY_S = 1.0
_NO_SPOOL = "0" * 16
_STANDING_BY = (
    "Another ingest is running, so this one stands by to take over. "
    "With Mosquitto, BODYHUB_MQTT_SHARE lets up to 16 work at once."
)
_logger = logging.getLogger(__name__)


def serve(settings: Settings) -> None:
    with Stores.open(settings) as stores:
        ingest = Ingest(settings, stores.database)
        expose("ingest", lambda: ingest.subscribed, stores.database.check_schema)
        ingest.run(stop_on_signal())


class Ingest:
    def __init__(self, settings: Settings, database: Database) -> None:
        self.subscribed = False
        self._settings = settings
        self._database = database
        self._intake = Intake(database, future_limit_s=settings.future_limit_s)
        self._inbox = Inbox()
        self._last_problem: str | None = None
        self._has_warned_of_clock = False

    def run(self, stopping: threading.Event) -> None:
        while not stopping.is_set():
            try:
                with free_identity(self._database, self._settings) as user:
                    if user is None:
                        self._report(_STANDING_BY)
                    else:
                        self._serve(user, stopping)
            except StoreUnavailableError as error:
                self._report(str(error))
            stopping.wait(_RETRY_S)

    def _serve(self, user: str, stopping: threading.Event) -> None:
        """One connection, until it is lost."""
        settings = self._settings
        self._client = client = mqtt.Client(CallbackAPIVersion.VERSION2, client_id=user)
        if settings.mqtt_password:
            client.username_pw_set(user, settings.mqtt_password.get_secret_value())
        if settings.mqtt_ca_file:
            client.tls_set(str(settings.mqtt_ca_file))
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_message = self._on_message
        try:
            client.connect(settings.mqtt_host, settings.mqtt_port, 30)
        except OSError as error:
            self._report(f"The broker cannot be reached: {error}")
            return
        while not stopping.is_set() and self._gather():
            self._commit()
        self.subscribed = False
        client.disconnect()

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
        for gateway_id, receipt in (*self._tell_time(outcome), *outcome.receipts()):
            self._client.publish(topic(gateway_id, Channel.RECEIPT), encode_message(receipt))
        _count(outcome)

    def _tell_time(self, outcome: Outcome) -> list[tuple[str, Receipt]]:
        """Answer the gateways that ask. No time is better than a wrong one, which files data."""
        asked = {name: r.asked_us for name, r in outcome.reports.items() if r.asked_us is not None}
        if asked and self._settings.clock == "ntp" and not system_is_synchronised():
            if not self._has_warned_of_clock:
                _logger.warning(
                    "A gateway asks for the time, and gets none. %s; or, if the clock is right, "
                    "set BODYHUB_CLOCK=trusted.",
                    why_not_synchronised(),
                )
            self._has_warned_of_clock = True
            return []
        return [
            (name, Receipt(spool=_NO_SPOOL, clock=CloudTime(asked_us=asked_us, time_us=now_us())))
            for name, asked_us in asked.items()
        ]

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
    metrics.ingest.messages.labels("deferred").inc(len(outcome.deferred))
    metrics.ingest.messages.labels("health").inc(len(outcome.reports))
    metrics.ingest.samples.inc(sum(len(batch.content) for _, batch in outcome.stored))
