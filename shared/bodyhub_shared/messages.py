"""The JSON messages: receipts from the cloud, and health reports from a gateway.

Readers ignore keys that they do not know, so a later release may add optional ones.
"""

from collections.abc import Iterable
from enum import StrEnum
from typing import Annotated, Literal, TypeVar

import msgspec
from msgspec import Meta, Struct

from bodyhub_shared.errors import WireError
from bodyhub_shared.placements import Placement
from bodyhub_shared.topics import ID_PATTERN
from bodyhub_shared.wire import MAX_TIME_US

MAX_MESSAGE_BYTES = 16 * 1024
MAX_RECEIPT_RANGES = 256
MAX_SENSORS = 16
MAX_TEXT_CHARACTERS = 300
MAX_UNITS = 4
MAX_LOSSES = 3

_Id = Annotated[str, Meta(pattern=rf"^{ID_PATTERN}\Z")]
_Text = Annotated[str, Meta(max_length=MAX_TEXT_CHARACTERS, pattern=r"^[^\x00]*\Z")]
_Count = Annotated[int, Meta(ge=0, lt=2**62)]
_Time = Annotated[int, Meta(ge=0, lt=MAX_TIME_US)]
_Amount = Annotated[float, Meta(ge=0, le=1e12)]
_Sequence = Annotated[int, Meta(ge=0, lt=2**32)]
_Ranges = Annotated[tuple[tuple[_Sequence, _Sequence], ...], Meta(max_length=MAX_RECEIPT_RANGES)]


class CloudTime(Struct, frozen=True, kw_only=True):
    """The answer to a health report that asks for the time."""

    asked_us: _Count  # as in the report
    time_us: _Time


class Receipt(Struct, frozen=True, kw_only=True):
    """The batches of one spool that the cloud has committed, as inclusive ranges of numbers."""

    version: Literal[1] = 1
    spool: Annotated[str, Meta(pattern=r"^[0-9a-f]{16}\Z")]
    stored: _Ranges = ()
    rejected: _Ranges = ()  # quarantined as malformed; sending them again would not help
    deferred: _Ranges = ()  # not taken, for a reason that may pass: keep them, and try later
    reason: _Text | None = None  # why they are deferred
    clock: CloudTime | None = None


class Unit(Struct, frozen=True, kw_only=True):
    """One physical sensor, and the time of the first sample that it gave under a sensor's id."""

    hardware_id: Annotated[str, Meta(pattern=r"^[!-~]{1,64}\Z")]
    since_us: _Count


class LossCause(StrEnum):
    MEMORY_FULL = "memory_full"
    POWER_LOST = "power_lost"  # its battery ran flat, or it restarted
    NOT_LOGGING = "not_logging"
    UNREADABLE = "unreadable"
    DOCKED = "docked"  # a cable stops it


class Loss(Struct, frozen=True, kw_only=True):
    """A time that neither the stream nor the sensor's memory holds."""

    start_us: _Time
    end_us: _Time
    cause: _Id  # a LossCause, or one that a later release has added


class MemoryHealth(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A sensor's own memory. While the sensor is away, this is what was last known of it."""

    recording: bool
    # All that it measured before this time has reached the spool, or never will.
    complete_us: _Time | None = None
    reached_us: _Time | None = None  # when the gateway was last in touch with it
    fetching: bool = False
    by_cable: bool = False  # it never streams, and is read when it is plugged in
    used_percent: Annotated[float, Meta(ge=0, le=100)] | None = None  # projected to the present
    full_us: _Time | None = None  # when it is full, unless it is fetched first
    # The latest, oldest first. They are repeated, since the cloud may not have heard of them.
    losses: Annotated[tuple[Loss, ...], Meta(max_length=MAX_LOSSES)] = ()


class SensorHealth(Struct, frozen=True, kw_only=True):
    """One sensor's state. Counters run from the gateway's start; None means unknown."""

    id: _Id
    make: _Text
    link: Literal["streaming", "connecting", "searching", "finished"]
    placement: Placement | None = None  # what the installer chose; the cloud's assignment decides
    battery_percent: Annotated[int, Meta(ge=0, le=100)] | None = None
    firmware: _Text | None = None
    rssi_dbm: Annotated[int, Meta(ge=-200, le=50)] | None = None
    nominal_rate_hz: _Amount | None = None
    measured_rate_hz: _Amount | None = None
    samples: _Count = 0
    gaps: _Count = 0
    reconnects: _Count = 0
    bad_frames: _Count = 0
    clock_jumps: _Count = 0
    problem: _Text | None = None
    # Oldest first. Earlier ones are repeated, since the cloud may not have heard of them.
    units: Annotated[tuple[Unit, ...], Meta(max_length=MAX_UNITS)] = ()
    memory: MemoryHealth | None = None  # None for a sensor that only streams


class Health(Struct, frozen=True, kw_only=True):
    """A gateway's heartbeat or, with `online` false, its goodbye or last will."""

    version: Literal[1] = 1
    online: bool
    software: _Text
    uptime_s: _Amount
    clock: Literal["synchronised", "unknown"]
    time_us: _Count | None = None
    asked_us: _Count | None = None  # its boot clock, if it has no NTP and asks the cloud's time
    spool_batches: _Count = 0
    spool_bytes: _Count = 0
    spool_age_s: _Amount | None = None
    dropped_batches: _Count = 0  # lost to the disk cap or a full disk, over the spool's life
    rejected_batches: _Count = 0
    disk_free_bytes: _Count | None = None
    cpu_temperature_c: Annotated[float, Meta(ge=-100, le=200)] | None = None
    sensors: Annotated[tuple[SensorHealth, ...], Meta(max_length=MAX_SENSORS)] = ()
    problems: Annotated[tuple[_Text, ...], Meta(max_length=16)] = ()


_Message = TypeVar("_Message", Receipt, Health)


def encode_message(message: Receipt | Health) -> bytes:
    return msgspec.json.encode(message)


def decode_message(data: bytes, kind: type[_Message]) -> _Message:
    """Parse a receipt or a health report, or raise WireError."""
    name = kind.__name__.lower()
    if len(data) > MAX_MESSAGE_BYTES:
        raise WireError(
            f"The {name} message has {len(data)} bytes, over the limit of {MAX_MESSAGE_BYTES}",
            "Send a shorter one.",
        )
    try:
        return msgspec.json.decode(data, type=kind)
    except (msgspec.DecodeError, RecursionError, UnicodeError) as error:
        raise WireError(
            f"The {name} message is not valid: {error}", "See docs/developers/wire-format.md."
        ) from None


def to_ranges(sequences: Iterable[int]) -> tuple[tuple[int, int], ...]:
    """Fold sequence numbers into the fewest inclusive ranges."""
    ranges: list[tuple[int, int]] = []
    for sequence in sorted(set(sequences)):
        if ranges and ranges[-1][1] == sequence - 1:
            ranges[-1] = (ranges[-1][0], sequence)
        else:
            ranges.append((sequence, sequence))
    return tuple(ranges)
