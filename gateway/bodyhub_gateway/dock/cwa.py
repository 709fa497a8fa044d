"""Decodes a logger's file, as ax3-technical.md in Open Movement's repository describes it."""

import struct
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bodyhub_shared.samples import SECOND_US, Samples

HEADER_BYTES, BLOCK_BYTES = 1024, 512
# A sample's time rests on the stamps of up to this many blocks either side of its own.
CONTEXT_BYTES = 2 * BLOCK_BYTES
_RESET_US = 946_684_800 * SECOND_US  # 2000-01-01, from where a clock without power starts again
_FLAT_BATTERY = 102  # 3.6 V, which the firmware calls 0%
_MAX_RATE_ERROR = 0.1
_FIELDS: Any = {
    "mark": ("S2", 0),
    "fraction": ("<u2", 4),
    "session": ("<u4", 6),
    "sequence": ("<u4", 10),
    "stamp": ("<u4", 14),
    "scales": ("<u2", 18),
    "events": ("u1", 22),
    "battery": ("u1", 23),
    "rate": ("u1", 24),
    "layout": ("u1", 25),
    "stamped": ("<i2", 26),
    "count": ("<u2", 28),
    "packed": (("<u4", 120), 30),
    "values": (("<i2", 240), 30),
    "words": (("<u2", 256), 0),
}
_BLOCK = np.dtype(_FIELDS)
# The axes are in the upper half of `layout`, and the bytes of each in the lower, or 0 if packed.
_CAPACITY = np.zeros(256, np.int64)
_CAPACITY[[0x30, 0x32, 0x62]] = 120, 80, 40

_Integers = NDArray[np.int64]


@dataclass(frozen=True, slots=True)
class Header:
    short_serial: int  # its lower 16 bits
    session: int
    rate_code: int
    always_logs: bool


@dataclass(frozen=True, slots=True)
class Stretch:
    """Blocks that were logged without a break, with times by the logger's clock."""

    start: int  # in bytes, within the data that was decoded
    end: int
    samples: Samples
    range_g: int
    session: int
    has_clock: bool  # if not, the times give only the spacing
    resumes: bool  # logging began here, as it does when the cable is pulled
    ends_flat: bool


def decode_header(data: bytes) -> Header | None:
    if len(data) < HEADER_BYTES or not data.startswith(b"MD"):
        return None
    serial, session, start, stop = struct.unpack_from("<HI2xII", data, 5)
    return Header(serial, session, data[36], start >> 26 == 0 and stop >> 26 == 63)


def decode(data: bytes, start: int = 0, end: int | None = None) -> list[Stretch]:
    """The sound blocks from byte `start` to `end`. Those around them only help with the times."""
    blocks = np.frombuffer(data, _BLOCK, len(data) // BLOCK_BYTES)
    count = blocks["count"].astype(np.int64)
    sound = (blocks["mark"] == b"AX") & (blocks["words"].sum(axis=1, dtype=np.uint16) == 0)
    sound &= (count > 0) & (count <= _CAPACITY[blocks["layout"]]) & (blocks["rate"] & 15 >= 6)
    period_us = _period_us(blocks["rate"])
    stamp_us, stamped, has_clock = _stamps(blocks, period_us)

    kind = np.column_stack(
        [has_clock, blocks["scales"] >> 10, blocks["session"], blocks["rate"], blocks["layout"]]
    )
    nominal_us = (count[:-1] + np.diff(stamped)) * period_us[1:]
    joined = sound[:-1] & sound[1:] & (kind[:-1] == kind[1:]).all(axis=1)
    joined &= np.diff(blocks["sequence"]) == 1
    joined &= np.abs(np.diff(stamp_us) - nominal_us) < _MAX_RATE_ERROR * nominal_us

    stretches = []
    for first, last in pairwise([0, *(np.flatnonzero(~joined) + 1).tolist(), len(blocks)]):
        low = max(first, start // BLOCK_BYTES)
        high = last if end is None else min(last, end // BLOCK_BYTES)
        if low < high and sound[low]:
            before = np.cumsum([0, *count[first:last]])
            wanted = np.arange(before[low - first], before[high - first])
            knots = before[:-1] + stamped[first:last]
            time_us = _spread(wanted, knots, stamp_us[first:last], period_us[low])
            stretch = Stretch(
                start=low * BLOCK_BYTES,
                end=high * BLOCK_BYTES,
                samples=Samples(time_us, *_values(blocks[low:high])),
                range_g=16 >> (int(blocks["rate"][low]) >> 6),
                session=int(blocks["session"][low]),
                has_clock=bool(has_clock[low]),
                resumes=bool(blocks["events"][low] & 1),
                ends_flat=bool(0 < blocks["battery"][high - 1] <= _FLAT_BATTERY),
            )
            stretches.append(stretch)
    return stretches


def bytes_per_s(rate_code: int, *, has_gyroscope: bool, is_packed: bool) -> float:
    """How fast the file grows."""
    layout = 0x62 if has_gyroscope else 0x30 if is_packed else 0x32
    block_us = _period_us(np.array(rate_code)) * _CAPACITY[layout]
    return float(BLOCK_BYTES * SECOND_US / block_us)


def _period_us(rate_code: NDArray[Any]) -> NDArray[np.float64]:
    return np.asarray(SECOND_US / 3200 * 2.0 ** (15 - (rate_code & 15)))


def _stamps(
    blocks: NDArray[Any], period_us: NDArray[np.float64]
) -> tuple[_Integers, _Integers, NDArray[np.bool_]]:
    """Each block's time, which of its samples has that time, and whether a clock gave it."""
    stamp = blocks["stamp"].astype(np.int64)
    month, day = stamp >> 22 & 15, stamp >> 17 & 31
    hour, minute, second = stamp >> 12 & 31, stamp >> 6 & 63, stamp & 63
    valid = (month > 0) & (month < 13) & (day > 0) & (hour < 24) & (minute < 60) & (second < 60)
    months = ((30 + (stamp >> 26)) * 12 + month - 1).astype("M8[M]")
    days = months.astype("M8[D]").astype(np.int64) + day - 1
    # The firmware has moved the index back by what the fraction holds at the nominal rate.
    fraction = np.where(blocks["fraction"] >> 15, blocks["fraction"] << 1, 0).astype(np.int64)
    stamped = blocks["stamped"] + (fraction * (SECOND_US // period_us).astype(np.int64) >> 16)
    clock_us = (((days * 24 + hour) * 60 + minute) * 60 + second) * SECOND_US
    clock_us += fraction * SECOND_US >> 16
    counted_us = _RESET_US + (blocks["sequence"] % 2**24 * period_us * blocks["count"])
    return np.where(valid, clock_us, counted_us.astype(np.int64)), stamped * valid, valid


def _spread(wanted: _Integers, knots: _Integers, at_us: _Integers, nominal_us: float) -> _Integers:
    """The true rate is some percent off the nominal one, so samples are spread between stamps."""
    periods_us = np.diff(at_us) / np.diff(knots) if len(knots) > 1 else np.array([nominal_us])
    knot = (knots.searchsorted(wanted, side="right") - 1).clip(0, len(periods_us) - 1)
    since_us = np.rint((wanted - knots[knot]) * periods_us[knot]).astype(np.int64)
    return np.asarray(at_us[knot] + since_us)


def _values(blocks: NDArray[Any]) -> tuple[NDArray[np.float32], NDArray[np.float32] | None]:
    layout, scales = int(blocks["layout"][0]), int(blocks["scales"][0])
    used = np.arange(_CAPACITY[layout]) < blocks["count"][:, None]
    if layout & 15:
        counts = blocks["values"].reshape(len(blocks), -1, layout >> 4)[used]
    else:  # three signed values of 10 bits, and in the top two bits their common exponent
        words = blocks["packed"][used].astype(np.int64)[:, None]
        counts = (((words >> np.array([0, 10, 20]) & 1023) ^ 512) - 512) << (words >> 30)
    acc_g = (counts[:, -3:] / (256 << (scales >> 13))).astype(np.float32)
    if counts.shape[1] == 3:
        return acc_g, None
    range_dps = 8000 / 2 ** (scales >> 10 & 7 or 2)
    return acc_g, (counts[:, :3] * (range_dps / 32768)).astype(np.float32)
