"""The decoders, on published frames and on arbitrary bytes."""

import json
import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bodyhub_gateway.errors import FrameError
from bodyhub_gateway.sensors import heart_rate, metamotion, movesense, polar, witmotion
from bodyhub_gateway.sensors.makes import identify
from tests.support.wearables import pack_deltas

# The on-device log, and requests that the driver never makes.
NOT_STREAMS = {"movesense.get_result", "movesense.sbem"}
MOVESENSE_ARRAYS = {
    "Acc": ["acc_ms2"],
    "Gyro": ["gyro_dps"],
    "IMU6": ["acc_ms2", "gyro_dps"],
    "IMU9": ["acc_ms2", "gyro_dps", "mag_ut"],
}


def fail():
    raise AssertionError("a sound frame was counted as garbled")


def named(settings):
    return {"settings": {key.name.lower(): list(values) for key, values in settings.items()}}


def chip(module, name):
    kinds = {(3, "BMI160"): 1, (3, "BMI270"): 4, (19, "BMI160"): 0, (19, "BMI270"): 1}
    return metamotion.decode_module_info(bytes([module, 0x80, kinds[module, name], 1]))[0]


class Decode:
    """A method for each kind of vector, which gives values under the vector's own names."""

    def __init__(self, vector):
        self.parts = [bytes.fromhex(part) for part in vector["hex"]]
        self.data, self.context, self.expected = (
            self.parts[0],
            vector["context"],
            vector["expected"],
        )

    def heart_rate(self):
        got = heart_rate.decode_measurement(self.data)
        return {"bpm": got.bpm, "contact": got.contact}

    def metawear_battery(self):
        return {"percent": metamotion.decode_battery(self.data)}

    def metawear_config(self):
        wanted = {key: int(self.expected[key]) for key in ("rate_hz", "range")}
        used = chip(self.data[0], self.context["chip"])
        return wanted if metamotion.encode_config(used, *wanted.values()) == self.data else {}

    def metawear_data(self):
        used = chip(self.data[0], self.context["chip"])
        frame = metamotion.decode_frame(self.data, used, self.context["range"])
        return {{"acc": "acc_g", "gyro": "gyro_dps"}[frame.stream]: frame.values}

    def metawear_module_info(self):
        found, revision = metamotion.decode_module_info(self.data)
        return {"chip": found.name, "revision": revision}

    def movesense_body(self):
        names = MOVESENSE_ARRAYS[self.context["path"].split("/")[2]]
        first_ms, arrays = movesense.decode_body(self.data, len(names))
        return {"timestamp_ms": first_ms, **dict(zip(names, arrays, strict=True))}

    def movesense_notifications(self):
        joiner = movesense.Joiner(2, fail)
        nothing, self.data = (joiner.push(part[0], part[2:]) for part in self.parts)
        assert nothing is None
        return self.movesense_body()

    def polar_data(self):
        frame = polar.decode_frame(self.data, {self.data[0]: self.context.get("factor", 1.0)})
        assert frame.last_us == self.expected["timestamp_ns"] // 1000
        if frame.stream == "acc":
            return {"acc_mg": frame.values.astype(float) * 1000}
        return {"gyro_dps": frame.values}

    def polar_delta_payload(self):
        return {"raw": polar.decode_deltas(self.data, 2)}

    def polar_features(self):
        return {"types": sorted(polar.decode_features(self.data))}

    def polar_request(self):
        settings = polar.decode_settings(self.data[2:])
        assert polar.encode_start(2, {k: v[0] for k, v in settings.items()}) == self.data
        return named(settings)

    def polar_response(self):
        got = polar.decode_response(self.data)
        header = {"opcode": got.opcode, "type": got.type, "status": got.status}
        return header | named(polar.decode_settings(got.parameters))

    def polar_settings(self):
        return named(polar.decode_settings(self.data))

    def witmotion_notifications(self):
        splitter = witmotion.Splitter(fail)
        frames = [frame for part in self.parts for frame in splitter.push(part)]
        values = witmotion.decode_samples(frames)
        registers = [witmotion.decode_registers(frame) for frame in frames if frame[1] == 0x71]
        return {
            "acc_g": values[:, :3],
            "gyro_dps": values[:, 3:],
            "registers": [{"first": first, "values": values} for first, values in registers],
        }


def test_every_published_vector_of_these_streams_decodes_to_its_value(public_data):
    vectors = json.loads((public_data / "ble-vectors.json").read_text())["vectors"]
    vectors = [vector for vector in vectors if vector["kind"] not in NOT_STREAMS]
    assert len(vectors) == 59
    for vector in vectors:
        decoded = getattr(Decode(vector), vector["kind"].replace(".", "_"))()
        assert decoded, vector["id"]
        for key, value in decoded.items():
            expected, tolerance = vector["expected"][key], vector["tolerance"]
            if isinstance(value, np.ndarray):
                # Samples are float32, which the relative part allows for.
                expected = np.reshape(expected, (-1, 3))
                np.testing.assert_allclose(value, expected, 2e-7, tolerance, err_msg=vector["id"])
            elif key == "settings":
                near = {k: pytest.approx(v, abs=tolerance) for k, v in expected.items()}
                assert value == near, vector["id"]
            else:
                assert value == expected, vector["id"]


def triples(lowest, highest):
    return st.lists(st.tuples(*3 * [st.integers(lowest, highest)]), min_size=1, max_size=40)


@given(triples(-32768, 32767) | triples(0, 0) | triples(-1, 0), st.integers(1, 20))
def test_polar_differences_round_trip(rows, block):
    assert polar.decode_deltas(pack_deltas(rows, block=block), 2).tolist() == [*map(list, rows)]


@given(triples(-128, 127), st.sampled_from([1, 2, 3]))
def test_polar_raw_frames_of_each_width(rows, width):
    payload = b"".join(v.to_bytes(width, "little", signed=True) for row in rows for v in row)
    frame = polar.decode_frame(struct.pack("<BQB", 2, 5000, width - 1) + payload, {})
    assert (np.rint(frame.values * 1000).tolist(), frame.last_us) == ([*map(list, rows)], 5)


@pytest.mark.parametrize(
    "payload",
    [bytes(5), bytes(6) + b"\x08", bytes(6) + b"\x08\x02\0\0\0", bytes(6) + b"\x00\xff" * 100],
    ids=["no whole sample", "half a header", "past the end", "too many samples"],
)
def test_garbled_polar_blocks_are_refused(payload):
    with pytest.raises(FrameError):
        polar.decode_deltas(payload, 2)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e4])
def test_an_impossible_movesense_value_is_refused(value):
    with pytest.raises(FrameError):
        movesense.decode_frame(struct.pack("<I3f", 0, 9.8, value, 0), 1, 52)


def test_movesense_parts_without_their_partners_are_dropped():
    orphans = []
    joiner = movesense.Joiner(2, lambda: orphans.append(1))
    with pytest.raises(FrameError):
        joiner.push(3, bytes(46))
    assert joiner.push(2, b"a" * 150) is joiner.push(2, b"b" * 150) is None
    assert (joiner.push(3, b"c" * 46), orphans) == (b"b" * 150 + b"c" * 46, [1])


@given(st.lists(st.binary(min_size=18, max_size=18), min_size=1, max_size=6), st.integers(1, 50))
def test_witmotion_frames_are_found_however_the_bytes_are_split(bodies, size):
    frames = [b"\x55\x61" + body for body in [*bodies, b"\x55\x61" * 9]]
    data, splitter = b"".join(frames), witmotion.Splitter(fail)
    assert [
        f for i in range(0, len(data), size) for f in splitter.push(data[i : i + size])
    ] == frames


@pytest.mark.parametrize(
    ("centivolts", "percent"), [(0, None), (339, 0), (340, 5), (395, 90), (411, 100), (431, None)]
)
def test_witmotion_battery(centivolts, percent):
    assert witmotion.battery_percent(centivolts) == percent


@given(st.binary(max_size=60), st.sampled_from([0, 1, 2, 0x80, 0x81]), st.sampled_from([2, 5]))
def test_arbitrary_bytes_give_finite_samples_or_a_frame_error(data, layout, kind):
    for decode in (
        lambda: polar.decode_frame(struct.pack("<BQB", kind, 1, layout) + data, {}),
        lambda: movesense.decode_frame(data, 1, 52),
        lambda: metamotion.decode_frame(b"\x03\x04" + data, chip(3, "BMI270"), 8),
    ):
        with suppress(FrameError):
            values = decode().values
            assert len(values)
            assert np.isfinite(values).all()
    for decode in (polar.decode_settings, polar.decode_response, heart_rate.decode_measurement):
        with suppress(FrameError):
            decode(data)


@pytest.mark.parametrize(
    ("name", "uuids", "make"),
    [
        ("Polar Sense 1A2B3C4D", (), "polar"),
        ("Polar Vantage V2", (), None),
        ("Movesense 223430000418", (), "movesense"),
        ("renamed", (metamotion.SERVICE,), "metamotion"),
        ("BWT901BLE5.0", (), "witmotion"),
        ("NEWTON TV", (), None),
    ],
)
def test_makes_are_told_from_advertisements(name, uuids, make):
    assert identify(name, uuids) == make
