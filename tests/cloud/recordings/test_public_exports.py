"""Real exports: each is read as its maker's software reads it, or refused for the right reason."""

import gzip
import io
import json
import zipfile
from datetime import datetime

import numpy as np
import pytest

from bodyhub_cloud.recordings import RecordingError
from bodyhub_shared.runs import JITTER_US
from tests.support.recording_files import START, assert_same, micros

NEW_YORK, LONDON = "America/New_York", "Europe/London"
# name: (zone, format, samples, the first sample's time, the lines above it and its columns)
TEXT_EXPORTS = {
    "actigraph/exampleRAW.csv": (NEW_YORK, "ActiLife CSV", "2019-02-14T08:58-05:00", 11, 0, 1),
    "axivity/ax3_unix_timestamps.csv": (None, "Axivity CSV", "2019-02-26T10:55:06Z", 0, 1, 1),
    "counts/raw_100hz.csv": ("UTC", "plain CSV", "2019-01-01T03:30:00.010Z", 1, 1, 1),
    "geneactiv/back.csv": (None, "GENEActiv CSV", "2019-08-06T10:25:50-04:00", 100, 1, 1),
    "metabase/sitting_12.5hz.csv": (None, "MetaBase CSV", "2019-01-18T18:22:26.029+01:00", 1, 3, 1),
    "polar/Polar_Sense_ACC.txt": (LONDON, "Polar CSV", "2022-04-25T11:39:36.978+01:00", 1, 2, 1000),
    "steps/back_pocket.csv": (None, "plain CSV", START.isoformat(), 0, 1, 9.80665),
    "steps/front_pocket.csv": (None, "plain CSV", START.isoformat(), 0, 1, 9.80665),
}


@pytest.fixture(scope="module")
def export(public_data):
    with zipfile.ZipFile(public_data / "device_files.zip") as archive:
        yield archive.read


@pytest.mark.parametrize("name", TEXT_EXPORTS)
def test_a_text_export_gives_every_row(read, export, name):
    zone, format_, first, titles, x, per_g = TEXT_EXPORTS[name]
    content = export(name)
    samples, recording = read(
        gzip.compress(content, 1), zone, start=START if "steps" in name else None
    )
    text = io.StringIO(content.decode().replace(";", ","))
    expected = np.loadtxt(text, delimiter=",", skiprows=titles, usecols=range(x, x + 3)) / per_g
    np.testing.assert_allclose(samples.acc_g, expected, atol=0.00051)
    assert samples.time_us[0] == micros(datetime.fromisoformat(first))
    assert recording.format == format_


@pytest.mark.parametrize(
    ("binary", "text", "count"),
    [
        ("TAS1H30182785_2019-09-17.gt3x", "TAS1H30182785_2019-09-17.csv.gz", 33_500),
        ("example.gt3x", "exampleRAW.csv", 10_800),
    ],
)
def test_a_gt3x_equals_actilife_s_csv_of_it(read, export, binary, text, count):
    expected, from_text = read(export(f"actigraph/{text}"), NEW_YORK)
    found, from_binary = read(export(f"actigraph/{binary}"))
    assert from_text.range_g == from_binary.range_g == 8
    assert len(expected) == count
    assert_same(found[:count], expected)
    assert len(found) == (count if "TAS" in binary else 180 * 90)  # that CSV lacks the last minute


def test_a_cut_off_gt3x_finds_its_zone_rate_and_scale_in_its_log(read, export):
    content = export("actigraph/example.gt3x")
    found, _ = read(content[: len(content) // 2])
    assert len(found) > 7000
    assert_same(found, read(content)[0][: len(found)], within_us=1)


def test_the_cwa_agrees_with_axivity_s_csv_of_it(read, export):
    expected, _ = read(export("axivity/ax3_unix_timestamps.csv"), "Europe/Amsterdam")
    found, recording = read(export("axivity/ax3_testfile.cwa"), "Europe/Amsterdam")
    assert (len(found), recording.warnings) == (145 * 120, [])
    found = found[np.r_[:22, 23:211]]  # the CSV lacks the row at 0.22 s
    assert (found.acc_g == expected.acc_g).all()
    assert abs(found.time_us - expected.time_us).max() < 20_000


def test_a_movesense_log_gives_every_sample_at_its_packet_s_time(read, public_data):
    with zipfile.ZipFile(public_data / "more_device_files.zip") as archive:
        content = archive.read("movesense/MovesenseLog.json")
    found, recording = read(content, start=START)
    packets = json.loads(content)["Meas"]["IMU9"]
    acc, gyro = (
        np.array([list(row.values()) for packet in packets for row in packet[name]])
        for name in ("ArrayAcc", "ArrayGyro")
    )
    np.testing.assert_allclose(found.acc_g, acc / 9.80665, atol=0.00051)
    np.testing.assert_allclose(found.gyro_dps, gyro, atol=0.1)
    since_ms = np.array([packet["Timestamp"] - packets[0]["Timestamp"] for packet in packets])
    assert abs(found.time_us[::8] - micros(START) - since_ms * 1000).max() < JITTER_US
    assert recording.warnings == []


def test_the_geneactiv_bin_is_calibrated_and_known_to_be_cut_off(read, export):
    found, recording = read(export("geneactiv/testfile.bin"))
    assert len(found) == 16 * 300 + 231
    assert found.time_us[0] == micros(datetime.fromisoformat("2013-05-30T10:12:54.500+01:00"))
    by_hand = [(19_600 - 439) / 25_875, (-300 + 662) / 25_734, (-19_500 + 3056) / 25_538]
    np.testing.assert_allclose(found.acc_g[0], by_hand, atol=0.0005)
    assert "cut off" in recording.warnings[0]


@pytest.mark.parametrize(
    ("name", "zone", "cause"),
    [
        ("actigraph/example1sec.csv", None, "epoch counts"),
        ("counts/counts_per_second.csv", None, "epoch counts"),
        ("phyphox/without_gravity.csv", None, "gravity removed"),
        ("steps/back_pocket.csv", "UTC", "no date.*--start"),
        ("polar/Polar_Sense_ACC.txt", None, "--tz"),
        ("axivity/ax3_testfile.cwa", None, "--tz"),
    ],
)
def test_refusals(read, export, name, zone, cause):
    with pytest.raises(RecordingError, match=cause):
        read(export(name), zone)


def test_data_without_gravity_is_known_by_its_values_alone(read, export):
    content = export("phyphox/without_gravity.csv").replace(b"Linear Acceleration ", b"")
    for disguised in (content, content.replace(b" (m/s^2)", b"")):
        with pytest.raises(RecordingError, match="gravity removed"):
            read(disguised, start=START)
