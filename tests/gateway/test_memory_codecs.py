"""The decoders of sensors' memories, on published bytes and on arbitrary ones."""

import json
import struct
from contextlib import closing, suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bodyhub_gateway.backfill import metamotion, movesense
from bodyhub_gateway.backfill.download import Download
from bodyhub_gateway.backfill.metamotion import Half, pair
from bodyhub_gateway.backfill.sbem import NoDefinitionsError, SbemReader
from bodyhub_gateway.errors import FrameError


@pytest.fixture(scope="module")
def vectors(public_data):
    found = json.loads((public_data / "backfill-vectors.json").read_text())["vectors"]
    return {vector["id"]: vector for vector in found}


def read(data, piece_bytes=150):
    reader = SbemReader(52)
    parts = [
        reader.push(data[at : at + piece_bytes]) for at in range(0, len(data) + 1, piece_bytes)
    ]
    return *map(np.concatenate, zip(*parts, strict=True)), reader.error


def chunk(number, payload):
    start = bytes([number]) if number < 255 else struct.pack("<BH", 255, number)
    size = bytes([len(payload)]) if len(payload) < 255 else struct.pack("<BI", 255, len(payload))
    return start + size + payload


def define(number, text):
    return chunk(0, struct.pack("<H", number) + text.encode() + b"\0")


def header(group=9, samples=2, kind="float32"):
    axes = [
        define(2 + i, f"<PTH>Samples.MeasAcc.ArrayAcc.{a}\n<FRM>{kind}")
        for i, a in enumerate("xyz")
    ]
    stamp = define(1, "<PTH>Samples+Array.MeasAcc.Timestamp\n<FRM>uint32")
    groups = define(5, "<GRP>2,3,4") + define(group, "<GRP>1" + ",5" * samples)
    return b"SBEM0112" + stamp + b"".join(axes) + groups


def measured(time_ms, group=9, samples=2):
    return chunk(group, struct.pack(f"<I{3 * samples}f", time_ms, *[9.80665, 0, 0] * samples))


@pytest.mark.parametrize("piece_bytes", [1, 150, 100_000])
def test_the_vendors_log_is_read_in_pieces_of_any_size(vectors, piece_bytes):
    vector = vectors["movesense-sbem-imu9-prefix"]
    clock_us, acc_g, error = read(bytes.fromhex(vector["hex"]), piece_bytes)
    chunks = vector["expected"]["imu"]
    assert error is None
    for one in chunks:
        first = clock_us.tolist().index(1000 * one["time_ms"])
        np.testing.assert_allclose(acc_g[first : first + 4] * 9.80665, one["acc_ms2"], atol=1e-5)


def test_samples_are_spaced_by_the_chunks_and_not_by_the_nominal_rate(vectors):
    clock_us, _, _ = read(bytes.fromhex(vectors["movesense-sbem-imu9-prefix"]["hex"]), 100_000)
    assert np.abs(np.diff(clock_us) - 1e6 / 50.25).max() < 1500


def test_a_log_of_something_else_is_sound_and_empty(vectors):
    clock_us, _, error = read(bytes.fromhex(vectors["movesense-sbem-ecg-flash-log"]["hex"]))
    assert (len(clock_us), error) == (0, None)


def test_wide_ids_and_lengths_and_a_log_cut_off_by_a_flat_battery():
    data = header(300, 30) + measured(1000, 300, 30) + measured(1600, 300, 30)
    clock_us, acc_g, error = read(data + measured(2200, 300, 30)[:-5], 100_000)
    assert clock_us.tolist() == list(range(1_000_000, 2_200_000, 20_000))
    assert error is None
    np.testing.assert_allclose(acc_g, [[1, 0, 0]] * 60)


@pytest.mark.parametrize(
    ("data", "kept", "cause"),
    [
        (b"\x80\x11compressed", 0, "compressed"),
        (header() + measured(0) + measured(40, group=8) + measured(80), 2, "no definition"),
        (header() + measured(0) + measured(40, samples=1), 2, "as long as"),
        (header() + measured(0) + b"\x09\xff\xff\xff\xff\x7f", 2, "too long"),
        (header() + define(9, "<GRP>9,9") + measured(0), 0, "no end"),
        (header(kind="int16") + measured(0), 0, "unknown form"),
        (header() + chunk(9, struct.pack("<I6f", 0, *[np.nan] * 6)), 0, "impossible"),
    ],
)
def test_a_damaged_log_gives_what_came_before_the_damage(data, kept, cause):
    clock_us, _, error = read(data, 100_000)
    assert len(clock_us) == kept
    assert cause in str(error)


def test_a_log_without_definitions_is_told_from_a_damaged_one():
    assert isinstance(read(b"SBEM0112" + measured(0))[2], NoDefinitionsError)


@given(st.integers(0, 400), st.binary(max_size=60))
def test_no_bytes_break_the_log_reader(at, junk):
    sound = header() + b"".join(measured(40 * index) for index in range(8))
    clock_us, acc_g, _ = read(sound[:at] + junk + sound[at:])
    assert len(clock_us) == len(acc_g)
    assert np.isfinite(acc_g).all()


def test_movesense_answers(vectors):
    listing = bytes.fromhex(vectors["movesense-entries"]["hex"])[4:]
    expected = vectors["movesense-entries"]["expected"]["entries"]
    assert list(map(list, movesense.decode_entries(listing))) == expected
    assert list(map(list, movesense.decode_entries(listing[:-1]))) == expected[:1]
    piece, end = (bytes.fromhex(vectors[f"movesense-log-{one}"]["hex"]) for one in ("piece", "end"))
    assert movesense.decode_piece(piece) == (256, b"\xde\xad")
    assert movesense.decode_piece(end) == (4, b"")


def test_the_vendors_metamotion_readout_page_by_page(vectors):
    vector, halves, parts = vectors["metawear-acc-log"], [], []
    for message in [*map(bytes.fromhex, vector["hex"]), b"\x0b\x0d"]:
        if message[1] == 7:
            halves += metamotion.decode_entries(message[2:])
        elif message[1] == 13:
            found, halves = pair(halves, (0, 1))
            parts += found
    expected = vector["expected"]
    acc_g = np.concatenate([part.acc_g for part in parts])
    np.testing.assert_allclose(acc_g, expected["acc_g"], atol=expected["tolerance_g"])
    steps_ms = np.diff(np.concatenate([part.clock_us for part in parts])) / 1000
    np.testing.assert_allclose(steps_ms, expected["intervals_ms"], atol=2.5)


@given(st.lists(st.integers(1, 9), min_size=1, max_size=12), st.data())
def test_a_page_that_comes_again_pairs_no_halves_of_different_samples(sizes, data):
    first_tick, entries = 2**32 - 100, []
    for number in range((sum(sizes) + 1) // 2):
        tick, value = first_tick + 14 * number, struct.pack("<h", number)
        entries += [
            Half(1, 0, tick % 2**32, value * 2),
            Half(1, 1, (tick + number % 2) % 2**32, value * 2),
        ]
    left, seen, start = [], set(), 0
    for size in sizes:
        for _ in range(data.draw(st.integers(1, 3))):
            parts, left = pair(left + entries[start : start + size], (0, 1))
            for x, _y, z in (row for part in parts for row in (part.acc_g * 4096).tolist()):
                assert x == z
                seen.add(x)
        start += size
    assert seen == set(range(start // 2))


@given(st.binary(max_size=40))
def test_no_bytes_break_the_other_decoders(data):
    movesense.decode_entries(data)
    with suppress(FrameError):
        movesense.decode_piece(data)
    with suppress(FrameError):
        halves = metamotion.decode_entries(data)
        assert metamotion.encode_entries(halves) == data
        pair(halves, (0, 1))


@given(st.lists(st.sets(st.integers(0, 9)), max_size=3))
def test_a_download_gives_only_what_lies_before_a_hole(tmp_path_factory, passes):
    content, got, seen = bytes(range(100)), b"", set()
    with closing(Download(tmp_path_factory.getbasetemp())) as download:
        for arrived in [*passes, set(range(10))]:
            download.add((10 * n, content[10 * n : 10 * n + 10]) for n in sorted(arrived))
            got, seen = got + download.read(), seen | arrived
            assert got == content[: 10 * min(set(range(11)) - seen)]
            assert download.received_bytes == 10 * len(seen)
