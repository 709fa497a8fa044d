"""All that passed between a check, its sensor and the installer, as a file to replay."""

import asyncio
import gzip
import zlib
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Literal, NamedTuple, TypeVar

import msgspec
from msgspec import Struct

from bodyhub_gateway.ble.link import Link
from bodyhub_gateway.check.report import Verdict
from bodyhub_gateway.clock import HostClock
from bodyhub_gateway.config import WearableConfig
from bodyhub_gateway.errors import ConfigError, SensorError
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.versions import stated_version

VERSION = 1
_Result = TypeVar("_Result")
Sleep = Callable[[float], Awaitable[None]]

Kind = Literal[
    "connect", "read", "write", "subscribe",  # calls to the radio...
    "done", "refused", "error",  # ...and how the last one ended
    "has", "notify", "lost", "hang up",
    "wake",  # a wait ran out: its length in seconds, and when it began
    "ask", "go", "skip", "stop",  # the installer
]  # fmt: skip


class Event(NamedTuple):
    boot_us: int
    kind: Kind
    uuid: str
    data: str  # bytes in hexadecimal, or what went wrong


class Tape(Struct, kw_only=True):
    version: int = VERSION
    software: str
    sensor: WearableConfig
    is_configured: bool
    may_erase: bool
    boot_us: int  # at the start
    offset_us: int  # from that clock to UTC
    verdicts: list[Verdict] = []
    events: list[Event] = []


def encode_tape(tape: Tape) -> bytes:
    return gzip.compress(msgspec.json.encode(tape), compresslevel=6, mtime=0)


def read_tape(path: Path) -> Tape:
    try:
        text = gzip.decompress(path.read_bytes())
        if (version := stated_version(text)) != VERSION:
            cause = f"{path} is in version {version}, and this release reads {VERSION}"
            raise ConfigError(cause, "Upgrade the gateway.")
        return msgspec.json.decode(text, type=Tape)
    except (OSError, EOFError, zlib.error, msgspec.DecodeError, UnicodeError):
        cause = f"{path} is not a whole file from `bodyhub-gateway check`"
        raise ConfigError(cause, "Copy it again.") from None


class Taper:
    def __init__(self, tape: Tape, clock: HostClock, sleep: Sleep) -> None:
        self.events = tape.events
        # Which notifications to leave out, as they may hold a patient's log.
        self.withholds: Callable[[bytes], bool] = lambda _: False
        self.clock, self._sleep = clock, sleep

    def note(self, kind: Kind, uuid: str = "", data: str = "") -> None:
        self.events.append(Event(self.clock.boot_us(), kind, uuid, data))

    async def call(self, kind: Kind, uuid: str, data: bytes, call: Awaitable[_Result]) -> _Result:
        self.note(kind, uuid, data.hex())
        try:
            result = await call
        except Exception as error:
            self.note("refused" if isinstance(error, BodyhubError) else "error", "", str(error))
            raise
        self.note("done", "", result.hex() if isinstance(result, bytes) else "")
        return result

    async def sleep(self, seconds: float) -> None:
        start_us = self.clock.boot_us()
        await self._sleep(seconds)
        self.note("wake", "", f"{seconds} {start_us}")

    def written(self, start_us: int, end_us: int) -> list[bytes]:
        writes = (event for event in self.events if event.kind == "write")
        return [bytes.fromhex(one.data) for one in writes if start_us < one.boot_us < end_us]


class TapedLink(Link):
    """Stands between a driver and an open link."""

    def __init__(self, link: Link, taper: Taper) -> None:
        self.lost, self.rssi_dbm, self.on_bad_frame = link.lost, link.rssi_dbm, link.on_bad_frame
        self._link, self._taper, self._has_hung_up = link, taper, False
        self.lost.add_done_callback(self._on_lost)

    def fail(self, reason: SensorError | None = None) -> None:
        if not self.lost.done():
            self._has_hung_up = True
            self._taper.note("hang up")
            self._link.fail(reason)

    def has(self, uuid: str) -> bool:
        if has := self._link.has(uuid):
            self._taper.note("has", uuid)
        return has

    async def read(self, uuid: str) -> bytes:
        return await self._taper.call("read", uuid, b"", self._link.read(uuid))

    async def write(self, uuid: str, data: bytes, *, response: bool | None) -> None:
        await self._taper.call("write", uuid, data, self._link.write(uuid, data, response=response))

    async def subscribe(self, uuid: str, handle: Callable[[bytes], None]) -> None:
        def hear(data: bytes) -> None:
            if not self._taper.withholds(data):
                self._taper.note("notify", uuid, data.hex())
                handle(data)

        await self._taper.call("subscribe", uuid, b"", self._link.subscribe(uuid, hear))

    async def wait(self, timeout_s: float, *others: asyncio.Future[_Result]) -> None:
        start_us = self._taper.clock.boot_us()
        await self._link.wait(timeout_s, *others)
        if timeout_s and not any(other.done() for other in others):
            self._taper.note("wake", "", f"{timeout_s} {start_us}")

    def _on_lost(self, lost: asyncio.Future[SensorError]) -> None:
        if not self._has_hung_up:
            self._taper.note("lost", "", lost.result().cause)
