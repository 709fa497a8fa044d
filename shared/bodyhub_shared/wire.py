"""The binary batch format, as docs/developers/wire-format.md specifies it."""

import hashlib
import struct
import zlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bodyhub_shared.errors import NewerFormatError, WireError
from bodyhub_shared.runs import MAX_RUN_SAMPLES
from bodyhub_shared.samples import SECOND_US, HeartRates, Run
from bodyhub_shared.topics import ID_RULE, is_id

VERSION = 1
LAST_VERSION = 31  # what starts with a higher byte, as text does, is no batch of any release
SPOOL_ID_BYTES = 8
MAX_BATCH_BYTES = 128 * 1024
MAX_SPAN_US = 30 * SECOND_US
MAX_TIME_US = 7_258_118_400 * SECOND_US  # 2200-01-01
BOOT_GAP = 1000  # a spool skips this many numbers between the unplaced batches of two boots

_KEY = struct.Struct("<x8sI")  # the same in every version, so that any batch can be confirmed
_HEADER = struct.Struct("<B8sIBqIHBB")
_TIME = struct.Struct("<Bq")  # the flags and the first time, which follow the key
PEEK_BYTES = _KEY.size + 1
_CRC = struct.Struct("<I")
_READING = np.dtype([("offset_ms", "<u2"), ("bpm", "u1")])
_SEE_FORMAT = "See docs/developers/wire-format.md."
_UPGRADE = "Upgrade the cloud before its gateways."

_GYRO, _HEART_RATE, _PACKED, _UNPLACED = 1, 2, 4, 8
_ALL_FLAGS = _GYRO | _HEART_RATE | _PACKED | _UNPLACED


class BatchKey(NamedTuple):
    """What a receipt confirms."""

    spool_id: bytes
    sequence: int


@dataclass(frozen=True, slots=True, eq=False)
class Batch:
    key: BatchKey
    sensor_id: str
    content: Run | HeartRates
    # False when the gateway could not tell the true time; the times then only give the spacing.
    placed: bool = True


def encode_batch(batch: Batch) -> bytes:
    """Serialise a batch. Heart-rate times are kept to the millisecond."""
    content = batch.content
    if not is_id(batch.sensor_id):
        raise WireError(f"{batch.sensor_id!r} is not a sensor id", f"Use {ID_RULE}.")
    if len(batch.key.spool_id) != SPOOL_ID_BYTES or not 0 <= batch.key.sequence < 2**32:
        raise WireError("The batch's spool id or sequence number does not fit", _SEE_FORMAT)
    _check_count(len(content))
    span_us = content.last_us - content.first_us
    _check_times(content.first_us, span_us)
    if isinstance(content, Run):
        flags, body = _encode_run(content)
        range_g = content.range_g or 0
    else:
        flags, body = _HEART_RATE, _encode_heart_rates(content)
        range_g = 0
    flags |= 0 if batch.placed else _UNPLACED
    name = batch.sensor_id.encode()
    fields = (flags, content.first_us, span_us, len(content), range_g, len(name))
    message = _HEADER.pack(VERSION, *batch.key, *fields) + name + body
    return message + _CRC.pack(zlib.crc32(message))


def peek_key(message: bytes) -> BatchKey | None:
    """The key of a batch of any version, well-formed or not; None if it is too short for one."""
    return BatchKey(*_KEY.unpack_from(message)) if len(message) >= _KEY.size else None


def peek_is_heart_rate(message: bytes) -> bool:
    """Like `peek_key`, it needs only the first PEEK_BYTES."""
    return len(message) >= PEEK_BYTES and bool(message[_KEY.size] & _HEART_RATE)


def retime(message: bytes, by_us: int, *, placed: bool) -> bytes:
    """A sound batch at another time. All else keeps its bytes, so the step can be reversed."""
    _check_envelope(message)
    flags, first_us = _TIME.unpack_from(message, _KEY.size)
    _check_times(first_us + by_us, 0)
    moved = bytearray(message[: -_CRC.size])
    flags = flags & ~_UNPLACED if placed else flags | _UNPLACED
    _TIME.pack_into(moved, _KEY.size, flags, first_us + by_us)
    return bytes(moved) + _CRC.pack(zlib.crc32(moved))


def content_digest(message: bytes) -> bytes:
    """The same for two batches that differ only in their key, as after a spool is rebuilt."""
    return hashlib.blake2b(message[_KEY.size : -_CRC.size], digest_size=8).digest()


def decode_batch(message: bytes) -> Batch:
    """Parse a batch, or raise WireError. Limits are checked before anything is inflated."""
    _check_envelope(message)
    _, spool_id, sequence, flags, first_us, span_us, count, range_g, name_bytes = (
        _HEADER.unpack_from(message)
    )
    if flags & ~_ALL_FLAGS:
        raise NewerFormatError(f"The batch has the unknown flags {flags:#04x}", _UPGRADE)
    if flags & _HEART_RATE and flags & (_GYRO | _PACKED):
        raise WireError(f"The batch has the unknown flags {flags:#04x}", _SEE_FORMAT)
    _check_count(count)
    _check_times(first_us, span_us)
    body_start = _HEADER.size + name_bytes
    sensor_id = message[_HEADER.size : body_start].decode("latin-1")
    if not is_id(sensor_id):
        raise WireError("The batch's sensor id is not valid", f"Use {ID_RULE}.")
    body = message[body_start : -_CRC.size]
    content: Run | HeartRates
    if flags & _HEART_RATE:
        content = _decode_heart_rates(body, first_us, span_us, count)
    else:
        content = _decode_run(body, flags, first_us, span_us, count, range_g)
    return Batch(BatchKey(spool_id, sequence), sensor_id, content, not flags & _UNPLACED)


def _check_envelope(message: bytes) -> None:
    if len(message) >= _KEY.size and VERSION < message[0] <= LAST_VERSION:
        raise NewerFormatError(
            f"The batch is in format version {message[0]}, and this release reads {VERSION}",
            _UPGRADE,
        )
    if len(message) > MAX_BATCH_BYTES:
        raise WireError(
            f"The batch has {len(message)} bytes, over the limit of {MAX_BATCH_BYTES}",
            "Send shorter batches.",
        )
    if len(message) < _HEADER.size + _CRC.size:
        raise WireError(f"The batch has {len(message)} bytes, too few for a header", _SEE_FORMAT)
    if message[0] != VERSION:
        raise WireError(f"No release has the format version {message[0]}", _SEE_FORMAT)
    if zlib.crc32(message[: -_CRC.size]) != _CRC.unpack(message[-_CRC.size :])[0]:
        raise WireError("The batch's checksum is wrong", "Check the gateway's SD card.")


def _check_count(count: int) -> None:
    if not 1 <= count <= MAX_RUN_SAMPLES:
        raise WireError(f"The batch has {count} samples", f"Send 1 to {MAX_RUN_SAMPLES}.")


def _check_times(first_us: int, span_us: int) -> None:
    if not 0 <= first_us < MAX_TIME_US:
        raise WireError("The batch's time is not between 1970 and 2200", "Check the clock.")
    if not 0 <= span_us <= MAX_SPAN_US:
        raise WireError(
            f"The batch spans {span_us / SECOND_US:g} s",
            f"Send 0 to {MAX_SPAN_US // SECOND_US} s at a time.",
        )


def _encode_run(run: Run) -> tuple[int, bytes]:
    flags = 0 if run.gyro_counts is None else _GYRO
    columns = run.acc_mg if run.gyro_counts is None else np.hstack([run.acc_mg, run.gyro_counts])
    channels = np.ascontiguousarray(columns.T, dtype="<i2")
    deltas = channels.copy()
    deltas[:, 1:] -= channels[:, :-1]
    zigzag = ((deltas << 1) ^ (deltas >> 15)).astype("<i2", copy=False)
    packer = zlib.compressobj(wbits=-15, strategy=zlib.Z_RLE)
    planes = zigzag.view(np.uint8).reshape(-1, 2).T
    # Low and high bytes differ in their statistics, so each plane gets a block of its own.
    packed = packer.compress(planes[0].tobytes()) + packer.flush(zlib.Z_BLOCK)
    packed += packer.compress(planes[1].tobytes()) + packer.flush()
    if len(packed) < channels.nbytes:
        return flags | _PACKED, packed
    return flags, channels.tobytes()


def _decode_run(
    body: bytes, flags: int, first_us: int, span_us: int, count: int, range_g: int
) -> Run:
    width = 6 if flags & _GYRO else 3
    values = width * count
    if flags & _PACKED:
        planes = np.frombuffer(_inflate(body, 2 * values), np.uint8).astype(np.uint16)
        zigzag = planes[:values] | (planes[values:] << 8)
        deltas = ((zigzag >> 1) ^ -(zigzag & 1)).view(np.int16)
        columns = deltas.reshape(width, count).cumsum(axis=1, dtype=np.int16).T
    else:
        _check_length(len(body), 2 * values)
        columns = np.frombuffer(body, "<i2").reshape(width, count).T
    gyro_counts = columns[:, 3:] if flags & _GYRO else None
    return Run(first_us, first_us + span_us, columns[:, :3], gyro_counts, range_g or None)


def _inflate(body: bytes, size: int) -> bytes:
    inflater = zlib.decompressobj(wbits=-15)
    try:
        data = inflater.decompress(body, size + 1)
    except zlib.error:
        raise WireError("The batch's body is not a DEFLATE stream", _SEE_FORMAT) from None
    _check_length(len(data), size)
    if not inflater.eof or inflater.unused_data:
        raise WireError("The batch's DEFLATE stream does not end with its body", _SEE_FORMAT)
    return data


def _check_length(found: int, expected: int) -> None:
    if found != expected:
        raise WireError(
            f"The batch's body is not the {expected} bytes that its header promises", _SEE_FORMAT
        )


def _encode_heart_rates(rates: HeartRates) -> bytes:
    if (np.diff(rates.time_us) < 0).any():
        raise WireError("The heart-rate readings are not in time order", _SEE_FORMAT)
    readings = np.empty(len(rates), _READING)
    readings["offset_ms"] = (rates.time_us - rates.first_us) // 1000
    readings["bpm"] = rates.bpm
    return readings.tobytes()


def _decode_heart_rates(body: bytes, first_us: int, span_us: int, count: int) -> HeartRates:
    _check_length(len(body), count * _READING.itemsize)
    readings = np.frombuffer(body, _READING)
    offset_us = readings["offset_ms"].astype(np.int64) * 1000
    if offset_us[0] or offset_us[-1] > span_us or (np.diff(offset_us) < 0).any():
        raise WireError("The heart-rate readings are out of order or of their span", _SEE_FORMAT)
    return HeartRates(first_us + offset_us, readings["bpm"])
