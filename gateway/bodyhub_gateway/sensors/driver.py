"""What a make has to provide. The rest (reconnecting, time, batching, health) is common."""

import asyncio
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import ClassVar, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

from bodyhub_gateway.ble.link import STAY_CLOSE, Link
from bodyhub_gateway.config import WearableConfig
from bodyhub_gateway.errors import FrameError, SensorError

ANSWER_TIMEOUT_S = 10.0
BATTERY_LEVEL = "00002a19-0000-1000-8000-00805f9b34fb"
FIRMWARE_REVISION = "00002a26-0000-1000-8000-00805f9b34fb"
# Twice what any supported sensor can measure: a larger value can only be a garbled one.
_MAX_VALUE = {"acc": 32.0, "gyro": 4000.0, "both": 4000.0}

_Rate = TypeVar("_Rate", bound=float)
Values = NDArray[np.float32]
# Three columns of g, three of deg/s, or those six.
Stream = Literal["acc", "gyro", "both"]


@dataclass(frozen=True, slots=True, eq=False)
class Frame:
    """Consecutive samples, and the time of the last on the sensor's clock if it has one."""

    stream: Stream
    values: Values
    last_us: int | None = None


@dataclass(frozen=True, slots=True)
class Format:
    """What a sensor has agreed to send."""

    rate_hz: float
    range_g: int | None
    # Set if the gyroscope comes in frames of its own.
    gyro_rate_hz: float | None = None
    # The period after which the sensor's clock starts again from zero.
    wrap_us: int | None = None


@dataclass(eq=False)
class Driver(ABC):
    """Lives as long as one link."""

    COMMANDS: ClassVar[str]
    WRITE_WITH_RESPONSE: ClassVar[bool | None]
    # For a make that switches itself off: how to wake it, and the longest safe wait to reconnect.
    HOW_TO_WAKE: ClassVar[str] = ""
    LONGEST_PAUSE_S: ClassVar[float] = math.inf

    link: Link
    config: WearableConfig
    emit: Callable[[Frame], None]
    # Set by `start`, for what needs mending although the sensor streams.
    warning: SensorError | None = field(default=None, init=False)
    # Takes the notifications that belong to a transfer from the sensor's memory.
    on_memory: Callable[[bytes], None] | None = field(default=None, init=False)
    _answers: dict[Hashable, asyncio.Future[bytes]] = field(default_factory=dict, init=False)

    @abstractmethod
    def __post_init__(self) -> None:
        """Set up the make's own state."""

    @staticmethod
    @abstractmethod
    def recognises(name: str, service_uuids: tuple[str, ...]) -> bool:
        """Whether an advertisement is from this make."""

    @abstractmethod
    async def start(self) -> Format:
        """Start the streams, and from then on `emit` each frame. Raise SensorError if refused."""

    @abstractmethod
    async def stop(self) -> None:
        """Stop the streams, however far `start` got."""

    async def battery_percent(self) -> int | None:
        level = await self.link.read(BATTERY_LEVEL) if self.link.has(BATTERY_LEVEL) else b""
        return percent(level)

    async def firmware(self) -> str | None:
        if not self.link.has(FIRMWARE_REVISION):
            return None
        return (await self.link.read(FIRMWARE_REVISION)).decode(errors="replace")

    async def send(self, command: bytes) -> None:
        await self.link.write(self.COMMANDS, command, response=self.WRITE_WITH_RESPONSE)

    async def ask(self, command: bytes, key: Hashable) -> bytes:
        """Send a command, and return what is then passed to `answer` under `key`."""
        answer: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        self._answers[key] = answer
        try:
            await self.send(command)
            await self.link.wait(ANSWER_TIMEOUT_S, answer)
        finally:
            del self._answers[key]
        if not answer.done():
            raise NoAnswerError(f"It did not answer the command {command[:3].hex()}", STAY_CLOSE)
        return answer.result()

    def answer(self, key: Hashable, value: bytes) -> None:
        if (answer := self._answers.get(key)) and not answer.done():
            answer.set_result(value)


class NoAnswerError(SensorError):
    """The link is up, but a command got no answer."""


def nearest(rates_hz: Iterable[_Rate], wanted_hz: float) -> _Rate:
    return min(rates_hz, key=lambda rate_hz: abs(rate_hz - wanted_hz))


def percent(level: bytes) -> int | None:
    return level[0] if level and level[0] <= 100 else None


def checked(stream: Stream, values: Values) -> Values:
    """Refuse values that are not numbers, or that no sensor could have measured."""
    size = np.abs(values)
    if not size.max() <= _MAX_VALUE[stream]:
        raise FrameError("A value is impossible")
    if stream == "both" and size[:, :3].max() > _MAX_VALUE["acc"]:
        raise FrameError("An acceleration is impossible")
    return values
