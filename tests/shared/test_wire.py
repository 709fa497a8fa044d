import struct
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from bodyhub_shared.errors import WireError
from bodyhub_shared.samples import HeartRates, Run
from bodyhub_shared.wire import (
    MAX_BATCH_BYTES,
    Batch,
    BatchKey,
    decode_batch,
    encode_batch,
    peek_key,
)

KEY = BatchKey(bytes.fromhex("0102030405060708"), 7)
NOON_US = 1_767_268_800_000_000


def sealed(message):
    return message + struct.pack("<I", zlib.crc32(message))


def by_the_document(body, *, flags=0, count=2, span_us=20_000, first_us=NOON_US, name=b"hip"):
    """A batch built from docs/developers/wire-format.md alone, as another's gateway would."""
    header = struct.pack("<B8sIBqIHBB", 1, *KEY, flags, first_us, span_us, count, 8, len(name))
    return sealed(header + name + body)


def deflate(data):
    packer = zlib.compressobj(wbits=-15)
    return packer.compress(data) + packer.flush()


@st.composite
def runs(draw):
    values = arrays(np.int16, (draw(st.integers(1, 300)), 3))
    first_us = draw(st.integers(0, 4 * 10**15))
    last_us = first_us + draw(st.integers(0, 30_000_000))
    return Run(
        first_us, last_us, draw(values), draw(st.none() | values), draw(st.none() | st.just(8))
    )


@given(runs(), st.booleans())
def test_a_run_survives_the_wire(run, placed):
    batch = decode_batch(encode_batch(Batch(KEY, "hip-1", run, placed)))
    assert (batch.key, batch.sensor_id, batch.placed) == (KEY, "hip-1", placed)
    for name in ("first_us", "last_us", "acc_mg", "gyro_counts", "range_g"):
        np.testing.assert_array_equal(getattr(batch.content, name), getattr(run, name))


@given(st.lists(st.tuples(st.integers(0, 30_000), st.integers(0, 255)), min_size=1))
def test_heart_rates_survive_the_wire(readings):
    offsets_ms, bpm = np.array(sorted(readings)).T
    rates = HeartRates(NOON_US + offsets_ms * 1000, bpm.astype(np.uint8))
    found = decode_batch(encode_batch(Batch(KEY, "chest", rates))).content
    assert (found.time_us.tolist(), found.bpm.tolist()) == (rates.time_us.tolist(), bpm.tolist())


def test_the_documented_example_is_version_1():
    example = bytes.fromhex(
        "01 0102030405060708 07000000 00 00f00b5552470600 204e0000 0200 08 03 686970"
        "e803 e703 0000 0100 f6ff ecff"
    )
    message = by_the_document(struct.pack("<6h", 1000, 999, 0, 1, -10, -20))
    assert message == sealed(example)
    run = decode_batch(message).content
    assert run.acc_mg.tolist() == [[1000, 0, -10], [999, 1, -20]]
    assert run.time_us.tolist() == [NOON_US, NOON_US + 20_000]
    assert encode_batch(Batch(KEY, "hip", run)) == message


def test_a_packed_body_follows_the_document():
    zigzag = [2000, 1, 0, 2, 19, 19]  # x: 1000, -1; y: 0, +1; z: -10, -10
    planes = bytes(value & 255 for value in zigzag) + bytes(value >> 8 for value in zigzag)
    run = decode_batch(by_the_document(deflate(planes), flags=4)).content
    assert run.acc_mg.tolist() == [[1000, 0, -10], [999, 1, -20]]


@pytest.mark.parametrize("rate_hz", [12.5, 50, 200])
def test_even_noise_costs_at_most_six_and_a_half_bytes_a_sample(rate_hz):
    count = int(10 * rate_hz)
    noise = np.random.default_rng(0).integers(-32768, 32768, (count, 3)).astype(np.int16)
    message = encode_batch(Batch(KEY, "x" * 24, Run(NOON_US, NOON_US + 9_900_000, noise)))
    assert len(message) / count <= 6.5


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (b"", "too few"),
        (bytes(MAX_BATCH_BYTES + 1), "over the limit"),
        (b"\x02" + bytes(60), "version 2"),
        (by_the_document(bytes(12))[:-1] + b"x", "checksum"),
        (by_the_document(bytes(12), flags=16), "flags"),
        (by_the_document(bytes(6), flags=3), "flags"),
        (by_the_document(b"", count=0), "0 samples"),
        (by_the_document(deflate(bytes(60_000)), flags=4, count=10_000), "10000 samples"),
        (by_the_document(bytes(12), span_us=31_000_000), "spans 31"),
        (by_the_document(bytes(12), first_us=-1), "1970"),
        (by_the_document(bytes(12), name=b"Hip/+"), "sensor id"),
        (by_the_document(bytes(11)), "12 bytes"),
        (by_the_document(deflate(bytes(50_000_000)), flags=4), "12 bytes"),
        (by_the_document(deflate(bytes(12)) + b"more", flags=4), "does not end"),
        (by_the_document(b"\xff" * 12, flags=4), "DEFLATE"),
        (by_the_document(struct.pack("<HBHB", 0, 60, 21, 61), flags=2), "span"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_batch_is_refused_with_its_cause(message, cause):
    with pytest.raises(WireError, match=cause):
        decode_batch(message)


@given(runs(), st.data())
def test_damage_under_a_good_checksum_is_decoded_or_refused(run, data):
    message = bytearray(encode_batch(Batch(KEY, "hip", run))[:-4])
    message[data.draw(st.integers(0, min(len(message) - 1, 50)))] = data.draw(st.integers(0, 255))
    try:
        batch = decode_batch(sealed(bytes(message)))
    except WireError:
        return
    assert (np.diff(batch.content.time_us) >= 0).all()


def test_the_key_of_any_version_can_be_read():
    assert peek_key(b"\x09" + KEY.spool_id + b"\x07\0\0\0 something new") == KEY
    assert peek_key(b"short") is None
