"""The embedded broker: amqtt, behind a door that admits gateways by the registry.

amqtt alone would end a client's session before checking the password of a newcomer with its id,
publish any last will, and read packets of any size. So no connection reaches it unchecked.
"""

import asyncio
import hmac
import io
import ipaddress
import logging
import signal
import ssl
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field

from amqtt.adapters import BufferReader, StreamWriterAdapter
from amqtt.broker import Broker
from amqtt.contexts import Action
from amqtt.mqtt.connack import NOT_AUTHORIZED, SERVER_UNAVAILABLE, ConnackPacket
from amqtt.mqtt.connect import ConnectPacket
from amqtt.plugins.base import BaseAuthPlugin, BaseTopicPlugin
from amqtt.session import Session

from bodyhub_cloud import observability
from bodyhub_cloud.core.errors import StoreUnavailableError
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.core.settings.broker import MAX_PACKET_BYTES, LanListener, lan_folder
from bodyhub_cloud.fleet import gateways
from bodyhub_cloud.fleet.broker.passwords import PasswordHash
from bodyhub_cloud.storage.stores import Stores
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.topics import Channel, is_id, topic

_CONNECT_TIMEOUT_S = 15
_REVOCATION_POLL_S = 1
_CONNECT, _PUBLISH, _RETAIN = 0x10, 0x30, 0x01

log = logging.getLogger(__name__)


def serve(settings: Settings) -> None:
    """Run until SIGTERM or SIGINT."""
    if not _is_loopback(settings.mqtt_host):
        raise BodyhubError(
            f"The embedded broker needs TLS to listen on {settings.mqtt_host}",
            "Leave BODYHUB_MQTT_HOST on loopback, and run `bodyhub init --lan HOST`.",
        )
    if is_id(settings.mqtt_user):
        raise BodyhubError("BODYHUB_MQTT_USER could be a gateway's id", "Start it with '_'.")
    logging.getLogger("amqtt").setLevel(logging.CRITICAL)  # its lines can quote whole packets
    with Stores.open(settings) as stores:
        asyncio.run(_Door(settings, stores).run())


class Admitted(BaseAuthPlugin):  # type: ignore[misc]
    """The door has already checked the password."""

    async def authenticate(self, *, session: Session) -> bool:
        return True


class OwnTopics(BaseTopicPlugin):  # type: ignore[misc]
    async def topic_filtering(self, *, session: Session, topic: str, action: Action) -> bool:
        return _may_use(session.username, topic, publish=action == Action.PUBLISH)


def _may_use(user: str, name: str, *, publish: bool) -> bool:
    if not is_id(user):
        return True  # the ingest
    channels = (Channel.BATCH, Channel.HEALTH) if publish else (Channel.RECEIPT,)
    return any(name == topic(user, channel) for channel in channels)


class _Packets:
    """Feeds amqtt one whole packet at a time, within the size limit and the keep-alive time."""

    def __init__(self, stream: asyncio.StreamReader) -> None:
        self._patience_s: float | None = _CONNECT_TIMEOUT_S
        self._stream = stream
        self._packet = io.BytesIO()

    async def fetch(self) -> bytes:
        """Receive the packet that `read` then gives out. Empty when the connection is to end."""
        packet = b""
        with suppress(OSError, asyncio.IncompleteReadError):
            async with asyncio.timeout(self._patience_s):
                packet = await self._receive()
        self._packet = io.BytesIO(packet)
        return packet

    def take_over_keep_alive(self, connect: ConnectPacket) -> None:
        """amqtt is told of none: its timer interrupts a read, yet never ends a connection."""
        self._patience_s = 1.5 * connect.keep_alive or None
        connect.keep_alive = 0
        self._packet = io.BytesIO(connect.to_bytes())

    async def _receive(self) -> bytes:
        header = bytearray(await self._stream.readexactly(2))
        while header[-1] & 0x80 and len(header) < 5:
            header += await self._stream.readexactly(1)
        length = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(header[1:]))
        if header[-1] & 0x80 or length > MAX_PACKET_BYTES:
            return b""
        if header[0] & 0xF0 == _PUBLISH:
            header[0] &= ~_RETAIN  # a kept message would outlive its patient's erasure
        return bytes(header) + await self._stream.readexactly(length)

    async def read(self, n: int = -1) -> bytes:
        if n and not (data := self._packet.read(n)):
            await self.fetch()
            data = self._packet.read(n)
        if n and len(data) < n:
            raise asyncio.IncompleteReadError(data, n)
        return data if n else b""

    def feed_eof(self) -> None:
        self._stream.feed_eof()


@dataclass
class _Visit:
    password_hash: str | None  # None for the ingest
    writer: asyncio.StreamWriter
    ended: asyncio.Event = field(default_factory=asyncio.Event)


class _Door:
    def __init__(self, settings: Settings, stores: Stores) -> None:
        self._settings = settings
        self._stores = stores
        self._visits: dict[str, _Visit] = {}

    async def run(self) -> None:
        stop = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        plugins: dict[str, object] = {
            f"{__name__}.{name}": {} for name in ("Admitted", "OwnTopics")
        }
        self._broker = Broker({"listeners": {"default": {"type": "external"}}, "plugins": plugins})
        await self._broker.start()
        observability.metrics.broker.connections.set_function(lambda: len(self._visits))
        async with AsyncExitStack() as stack:
            stack.push_async_callback(self._broker.shutdown)
            stack.push_async_callback(self._end_visits)
            for host, port, tls in self._listeners():
                stack.callback((await self._listen(host, port, tls)).close)
            observability.expose("broker", self._stores.database.check_schema)
            stack.callback(asyncio.create_task(self._cut_off_revoked()).cancel)
            await stop.wait()

    def _listeners(self) -> list[tuple[str, int, ssl.SSLContext | None]]:
        plain = (self._settings.mqtt_host, self._settings.mqtt_port, None)
        lan, folder = LanListener.load(self._settings), lan_folder(self._settings)
        if lan is None:
            return [plain]
        tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        try:
            tls.load_cert_chain(folder / "server.pem", folder / "server.key")
        except OSError:
            raise BodyhubError(
                f"The broker's certificate or key in {folder} cannot be read",
                "Run `bodyhub init --lan HOST` again.",
            ) from None
        return [(lan.bind, lan.port, tls), plain]

    async def _listen(self, host: str, port: int, tls: ssl.SSLContext | None) -> asyncio.Server:
        try:
            return await asyncio.start_server(self._welcome, host, port, ssl=tls)
        except OSError as error:
            raise BodyhubError(
                f"The broker cannot listen on {host}:{port}: {error.strerror}",
                "Stop what uses the port, or choose another.",
            ) from None

    async def _welcome(self, stream: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        packets = _Packets(stream)
        try:
            if connect := await _parse_connect(await packets.fetch()):
                packets.take_over_keep_alive(connect)
                await self._admit(connect, packets, writer)
        except (OSError, asyncio.CancelledError):
            pass  # the client went away, or the broker is stopping
        finally:
            writer.close()

    async def _admit(
        self, connect: ConnectPacket, packets: _Packets, writer: asyncio.StreamWriter
    ) -> None:
        user = connect.username or ""
        try:
            known = await self._password_hashes([user] if is_id(user) else [])
        except StoreUnavailableError:
            writer.write(ConnackPacket.build(0, SERVER_UNAVAILABLE).to_bytes())
            return
        if not self._is_genuine(connect, known.get(user)):
            observability.metrics.broker.refusals.inc()
            writer.write(ConnackPacket.build(0, NOT_AUTHORIZED).to_bytes())
            return
        while earlier := self._visits.get(user):
            earlier.writer.transport.abort()
            await earlier.ended.wait()
        visit = self._visits[user] = _Visit(known.get(user), writer)
        try:
            await self._broker.external_connected(packets, StreamWriterAdapter(writer), "default")
        finally:
            del self._visits[user]
            visit.ended.set()

    def _is_genuine(self, connect: ConnectPacket, password_hash: str | None) -> bool:
        user, password = connect.username, connect.password or ""
        if user != connect.client_id:
            return False
        if connect.will_flag and not _may_use(user, connect.will_topic, publish=True):
            return False
        if password_hash is not None:
            return PasswordHash.parse(password_hash).matches(password)
        secret = self._settings.mqtt_password
        return (
            user == self._settings.mqtt_user
            and secret is not None
            and hmac.compare_digest(password.encode(), secret.get_secret_value().encode())
        )

    async def _password_hashes(self, gateway_ids: list[str]) -> dict[str, str]:
        def read() -> dict[str, str]:
            with self._stores.database.read() as db:
                return gateways.password_hashes(db, gateway_ids)

        return await asyncio.to_thread(read) if gateway_ids else {}

    async def _cut_off_revoked(self) -> None:
        while True:
            await asyncio.sleep(_REVOCATION_POLL_S)
            visits = {name: visit for name, visit in self._visits.items() if visit.password_hash}
            with suppress(StoreUnavailableError):
                current = await self._password_hashes(list(visits))
                for name, visit in visits.items():
                    if current.get(name) != visit.password_hash:
                        log.info("Cut off a revoked gateway", extra={"gateway": name})
                        visit.writer.transport.abort()

    async def _end_visits(self) -> None:
        for visit in list(self._visits.values()):
            visit.writer.transport.abort()
            await visit.ended.wait()


async def _parse_connect(packet: bytes) -> ConnectPacket | None:
    if not packet or packet[0] != _CONNECT:
        return None
    try:
        return await ConnectPacket.from_stream(BufferReader(packet))
    except Exception:  # amqtt's parser fails in many ways
        return None


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
