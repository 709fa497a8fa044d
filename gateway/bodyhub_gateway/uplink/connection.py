"""One MQTT connection: paho's network thread, seen from the event loop."""

import asyncio
import logging
import socket
import ssl
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from paho.mqtt.client import Client, MQTTMessage, MQTTMessageInfo
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from bodyhub_gateway.clock import HostClock
from bodyhub_gateway.config import tls_context
from bodyhub_gateway.uplink.stale_date import EXPIRED, NOT_YET_VALID, allow_later_certificates
from bodyhub_shared.enrolment import Enrolment
from bodyhub_shared.errors import BodyhubError, WireError
from bodyhub_shared.messages import Health, Receipt, decode_message, encode_message
from bodyhub_shared.topics import Channel, topic

KEEPALIVE_S = 30
CONNECT_TIMEOUT_S = 30
_GOODBYE_TIMEOUT_S = 3
_MAX_WAITING_RECEIPTS = 1024
_CHECK_NETWORK = "Check the gateway's network."

log = logging.getLogger(__name__)


class LinkError(BodyhubError):
    """The broker cannot be reached, refused the gateway, or went away."""


class Connection:
    """Used once. `changed` is set when a receipt arrives or the connection's state changes."""

    def __init__(
        self, broker: Enrolment, will: Health, clock: HostClock, changed: asyncio.Event
    ) -> None:
        self.receipts: deque[Receipt] = deque(maxlen=_MAX_WAITING_RECEIPTS)
        self._broker = broker
        self._changed = changed
        self._loop = asyncio.get_running_loop()
        self._settled = asyncio.Event()
        self._error: LinkError | None = None
        self._closed = False
        self._last_batch: MQTTMessageInfo | None = None
        self._client = client = Client(
            CallbackAPIVersion.VERSION2, broker.gateway_id, reconnect_on_failure=False
        )
        client.username_pw_set(broker.gateway_id, broker.password)
        client.will_set(self._topic(Channel.HEALTH), encode_message(will), qos=1)
        client.connect_timeout = CONNECT_TIMEOUT_S
        client.max_queued_messages_set(8)
        if broker.ca_pem is not None:
            context = tls_context(broker.ca_pem)
            if not clock.has_ntp:
                allow_later_certificates(context, clock.earliest_us())
            client.tls_set_context(context)
        client.on_connect = lambda _client, _data, _flags, code, _more: self._on_connect(code)
        client.on_subscribe = lambda _client, _data, _id, codes, _more: self._on_subscribe(codes)
        client.on_message = lambda _client, _data, message: self._on_message(message)
        client.on_disconnect = lambda *_: self._fail("The connection to the broker was lost")

    async def open(self) -> None:
        """Return once receipts can arrive, or raise LinkError."""
        # A daemon thread, since a name look-up cannot be interrupted and must not delay an exit.
        threading.Thread(target=self._connect, name="connect", daemon=True).start()
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT_S):
                await self._settled.wait()
        except TimeoutError:
            raise self._explain(TimeoutError("no answer")) from None
        self.check()

    def check(self) -> None:
        if self._error:
            # A copy: its traceback refers to this object, which must not wait for a collection.
            raise LinkError(self._error.cause, self._error.remedy)

    def is_congested(self) -> bool:
        """Whether the socket has yet to take the last batch."""
        try:
            return self._last_batch is not None and not self._last_batch.is_published()
        except RuntimeError:
            raise LinkError("The connection to the broker was lost", _CHECK_NETWORK) from None

    def send_batch(self, message: bytes) -> None:
        self._last_batch = self._client.publish(self._topic(Channel.BATCH), message)

    def send_health(self, health: Health) -> MQTTMessageInfo:
        return self._client.publish(self._topic(Channel.HEALTH), encode_message(health), qos=1)

    async def close(self, goodbye: Health | None = None) -> None:
        """Disconnect. Unless a goodbye gets through, the broker publishes the last will."""
        self._closed = True
        await asyncio.to_thread(self._close, goodbye)

    def _close(self, goodbye: Health | None) -> None:
        if goodbye is not None and self._client.is_connected():
            with suppress(RuntimeError, ValueError):
                sent = self.send_health(goodbye)
                sent.wait_for_publish(_GOODBYE_TIMEOUT_S)
                if (
                    sent.is_published()
                    and self._client.disconnect() == MQTTErrorCode.MQTT_ERR_SUCCESS
                ):
                    self._join()
        if isinstance(link := self._client.socket(), socket.socket):
            with suppress(OSError):
                socket.socket.shutdown(link, socket.SHUT_RDWR)
        self._join()
        # The callbacks refer to this object; without them the client and its sockets go at once.
        self._client.on_connect = self._client.on_subscribe = None
        self._client.on_message = self._client.on_disconnect = None

    def _join(self) -> None:
        with suppress(AttributeError):  # paho's, if its thread ends at just this moment
            self._client.loop_stop()

    def _connect(self) -> None:
        try:
            self._client.connect(self._broker.host, self._broker.port, KEEPALIVE_S)
        except OSError as error:
            explained = self._explain(error)
            self._fail(explained.cause, explained.remedy)
            return
        self._client.loop_start()
        if self._closed:
            self._close(None)

    def _on_connect(self, code: ReasonCode) -> None:
        if not code.is_failure:
            self._client.subscribe(self._topic(Channel.RECEIPT))
        elif code in ("Not authorized", "Bad user name or password"):
            self._fail(
                "The broker refused this gateway's credentials",
                "Get a new enrolment file, and run `bodyhub-gateway setup` with it.",
            )
        else:
            self._fail(f"The broker refused the connection ({code})", "Tell the cloud's operator.")

    def _on_subscribe(self, codes: list[ReasonCode]) -> None:
        if any(code.is_failure for code in codes):
            self._fail("The broker withholds this gateway's receipts", "Tell the cloud's operator.")
        self._in_loop(self._settled.set)

    def _on_message(self, message: MQTTMessage) -> None:
        try:
            self.receipts.append(decode_message(bytes(message.payload), Receipt))
        except WireError as error:
            log.warning("Ignored a receipt. %s", error)
        self._in_loop(self._changed.set)

    def _fail(self, cause: str, remedy: str = _CHECK_NETWORK) -> None:
        self._error = self._error or LinkError(cause, remedy)
        self._in_loop(self._settled.set)
        self._in_loop(self._changed.set)

    def _in_loop(self, action: Callable[[], None]) -> None:
        with suppress(RuntimeError):  # the loop has ended
            self._loop.call_soon_threadsafe(action)

    def _explain(self, error: OSError) -> LinkError:
        where = f"{self._broker.host}:{self._broker.port}"
        if isinstance(error, ssl.SSLCertVerificationError):
            dated = error.verify_code in (NOT_YET_VALID, EXPIRED)
            return LinkError(
                f"The certificate of {where} is not trusted ({error.verify_message.rstrip('.')})",
                "Check the gateway's date, and then the certificate's."
                if dated
                else "Check that the enrolment file is from this cloud, and is its latest.",
            )
        if isinstance(error, ssl.SSLError):
            return LinkError(f"TLS with {where} failed ({error.reason})", "Check the port.")
        return LinkError(
            f"The broker {where} cannot be reached ({error.strerror or error})",
            f"Check the gateway's network, and that it allows outgoing port {self._broker.port}.",
        )

    def _topic(self, channel: Channel) -> str:
        return topic(self._broker.gateway_id, channel)
