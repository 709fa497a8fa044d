"""Simulated files in the layouts of devices, apps and table formats, and formats that are named."""

import gzip
import io
import json
import pickle
import sqlite3
from contextlib import closing
from datetime import timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pytest
import scipy.io

from bodyhub_cloud.recordings import RecordingError, open_recording
from bodyhub_shared.samples import Samples
from tests.support import recording_files as files
from tests.support.recording_files import START, as_counts, assert_same, signal, table, zipped

SIGNAL = signal()
LINEAR = SIGNAL.acc_g - SIGNAL.acc_g.mean(axis=0)
BERLIN = "Europe/Berlin"


def resting(per_g):
    """Walking, with two stretches in which a coarse sensor repeats one value."""
    samples = signal(60, 20, per_g=per_g)
    samples.acc_g[:400], samples.acc_g[700:1100] = samples.acc_g[0], samples.acc_g[700]
    return samples


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(
    ("model", "per_g", "offset", "range_g"), [(3, 64, 128, 2), (4, 128, 512, 4)]
)
def test_activpal_counts_become_g(read, model, per_g, offset, range_g, compressed, any_piece_size):
    samples = resting(per_g)
    text = files.activpal_csv(samples, per_g, offset, compressed=compressed)
    found, recording = read(text, "UTC")
    assert_same(found, samples)
    assert (recording.format, recording.range_g) == (f"activPAL{model} CSV", range_g)
    assert ["restored" in warning for warning in recording.warnings] == [True] * compressed


def test_activpal_counts_need_no_header_and_keep_the_logger_s_clock(read):
    samples = resting(64)
    text = table(as_counts(samples, 64, 128), None, files.day_number, number="{:.0f}")
    assert_same(read(text, "UTC")[0], samples)
    assert read(text, BERLIN)[0].time_us[0] == samples.time_us[0] - 3_600_000_000


def test_rows_cut_from_an_uncompressed_activpal_export_stay_a_gap(read):
    lines = files.activpal_csv(samples := resting(128), 128, 512).splitlines(keepends=True)
    found, _ = read("".join(lines[:502] + lines[602:]), "UTC")
    assert_same(found, samples[np.r_[:500, 600:1200]])


def test_activpal_s_index_is_never_taken_for_a_lost_axis(read):
    lines = files.activpal_csv(resting(128), 128, 512).splitlines()
    with pytest.raises(RecordingError, match="no x, y and z"):
        read("".join(line.rpartition(";")[0] + "\n" for line in lines), "UTC")


def test_a_table_may_have_json_for_a_title(read):
    assert_same(read('{"device": "hip"}\n' + table(SIGNAL))[0], SIGNAL)


@pytest.mark.parametrize("start", [None, "2026-03-17 09:00:00", '"1,773,738,000.00"'])
@pytest.mark.parametrize("in_its_zip", [False, True])
def test_an_e4_s_first_rows_are_its_start_in_utc_and_its_rate(read, start, in_its_zip):
    samples = signal(12, 32, per_g=64)
    content = files.empatica_csv(samples, start)
    if in_its_zip:
        notes = "ACC.csv\nIts columns are x, y, and z, in that order.\n"
        others = dict.fromkeys(("EDA.csv", "TEMP.csv"), "1773738000.000000\n4.000000\n0.1\n")
        content = zipped({"ACC.csv": content, "tags.csv": "", "info.txt": notes} | others)
    found, recording = read(content, BERLIN)
    assert_same(found, samples)
    assert (recording.format, recording.range_g, recording.warnings) == ("Empatica E4 CSV", 2, [])


@pytest.mark.parametrize("start", [None, "2026-03-17 09:00:00"])
def test_two_e4_sessions_in_one_file_are_not_read_as_one(read, start):
    with pytest.raises(RecordingError, match="a second recording starts at line 387"):
        read(files.empatica_csv(signal(12, 32, per_g=64), start) * 2)


def test_values_that_are_said_to_be_in_mg_are_no_activpal_s_counts(read):
    tilted = Samples(SIGNAL.time_us, (LINEAR / 5 + 0.58).round(3))
    header = "time,x (mg),y (mg),z (mg)"
    text = table(tilted, header, files.day_number, number="{:.0f}", scale=1000)
    assert_same(read(text, "UTC")[0], tilted)


PACKETS = files.movesense_packets(SIGNAL)
CLOCK = {"TimeDetailed": {"utcTime": files.micros(START) - 2_000_000, "relativeTime": 15_000}}


@pytest.mark.parametrize(
    ("log", "start"),
    [
        ({"Meas": {"Acc": PACKETS}}, START),
        ({"data": [{"acc": packet} for packet in PACKETS]}, START),
        ({"Samples": [*({"MeasAcc": packet} for packet in PACKETS), CLOCK]}, None),
        ({"Meas": {"Acc": files.movesense_packets(SIGNAL, 2**32 - 5000)}}, START),
    ],
    ids=["logger", "Showcase", "sbem2json", "wrapping"],
)
def test_movesense_packets_are_read_however_they_are_nested(read, log, start, any_piece_size):
    assert_same(read(json.dumps(log, indent=1), start=start)[0], SIGNAL)


def test_a_movesense_log_may_open_with_a_long_ecg(read):
    ecg = [{"Samples": [1000] * 16, "Timestamp": 128 * n} for n in range(10_000)]
    assert_same(read(json.dumps({"Meas": {"ECG": ecg, "Acc": PACKETS}}), start=START)[0], SIGNAL)


def test_a_movesense_log_tells_of_what_it_lacks(read):
    text = json.dumps({"Meas": {"Acc": PACKETS}})
    with pytest.raises(RecordingError, match=r"no date.*--start"):
        read(text)
    found, recording = read(
        text.replace('"Timestamp": 17800', '"Timestamp": "?"')[:-99], start=START
    )
    assert_same(found, SIGNAL[np.r_[:40, 48:592]])
    assert ["cut off" in recording.warnings[0], "1 damaged" in recording.warnings[1]] == [True] * 2


def sensor_logger(platform, standardised="false", **acc_g):
    members = {f"{name}.csv": files.sensor_logger_csv(SIGNAL, one) for name, one in acc_g.items()}
    metadata = f"version,platform,standardisation\n3,{platform},{standardised}"
    unused = dict.fromkeys(("Annotation.csv", "TotalAcceleration.csv"), "")
    return zipped(unused | members | {"Metadata.csv": metadata})


@pytest.mark.parametrize(
    "content",
    [
        sensor_logger("android", Accelerometer=LINEAR, Gyroscope=LINEAR, TotalAcceleration=None),
        sensor_logger("ios", Accelerometer=-LINEAR, Gravity=LINEAR - SIGNAL.acc_g),
        sensor_logger("ios", "true", Accelerometer=LINEAR, Gravity=SIGNAL.acc_g - LINEAR),
        sensor_logger("android", Accelerometer=LINEAR, AccelerometerUncalibrated=None),
    ],
    ids=["Android", "iPhone", "standardised", "uncalibrated"],
)
def test_sensor_logger_s_zip_gives_acceleration_with_gravity(read, content, any_piece_size):
    found, recording = read(content)
    assert_same(found, SIGNAL)
    assert recording.warnings == []


@pytest.mark.parametrize(
    "names",
    [
        ("Accelerometer.csv", "Compass.csv", "AccelerometerUncalibrated.csv", "gps.csv"),
        ("acc.csv", "mag.csv"),
        ("gravity trial/accelerometer/data.csv", "gravity trial/gyroscope/data.csv"),
    ],
)
def test_another_app_s_zip_gives_its_accelerometer(read, names):
    members = dict.fromkeys(names, table(signal(1))) | {names[0]: table(SIGNAL)}
    assert_same(read(zipped(members))[0], SIGNAL)


@pytest.mark.parametrize("pack", ["zip", "xlsx"])
def test_phyphox_s_export_is_dated_by_its_starts_and_pauses(read, pack):
    def rows(kind, acc_g):
        header = ["Time (s)", *(f"{kind} {axis} (m/s^2)" for axis in "xyz")]
        return [header, *([n / 50, *row] for n, row in enumerate((acc_g * 9.80665).tolist()))]

    start_s = START.timestamp()
    events = [["START", 0, start_s], ["PAUSE", 6, start_s + 6], ["START", 6, start_s + 66]]
    tables = {
        "Linear Accelerometer": rows("Linear Acceleration", LINEAR),
        "Accelerometer": rows("Acceleration", SIGNAL.acc_g),
        "Metadata Time" if pack == "xlsx" else "meta/time": [
            ["event", "experiment time", "system time"],
            *events,
        ],
    }
    texts = {  # with semicolons and decimal commas
        f"{name}.csv": "".join(";".join(map(str, row)).replace(".", ",") + "\n" for row in rows)
        for name, rows in tables.items()
    }
    found, _ = read(files.workbook(tables) if pack == "xlsx" else zipped(texts))
    assert_same(found, Samples(SIGNAL.time_us + 60_000_000 * (np.arange(600) >= 300), SIGNAL.acc_g))


AXES = dict(zip("xyz", SIGNAL.acc_g.T, strict=True))
LOCAL = [moment.replace(tzinfo=None) for moment in files.moments(SIGNAL, ZoneInfo(BERLIN))]
SHEET = [["Visit 1"], [], ["Time", "X", "Y", "Z"]]
SHEET += [[moment, *row] for moment, row in zip(LOCAL, SIGNAL.acc_g.tolist(), strict=True)]


@pytest.mark.parametrize(
    ("time", "options"),
    [
        (pa.array(SIGNAL.time_us * 1000, pa.timestamp("ns", "Asia/Tokyo")), {}),
        (pa.array(LOCAL), {"tz": BERLIN}),
        (SIGNAL.time_us // 1000, {}),
        ([timedelta(milliseconds=20 * n) for n in range(600)], {"start": START}),
    ],
    ids=["zoned", "local", "Unix", "durations"],
)
def test_parquet_is_read_with_any_kind_of_time(read, time, options):
    others = {"note": ['a "b",\nc'] * 600, "nested": [[1]] * 600}
    found, recording = read(files.parquet_file(AXES | others | {"time": time}), **options)
    assert_same(found, SIGNAL)
    assert (recording.format, recording.warnings) == ("Parquet", [])


def test_a_workbook_s_one_sheet_of_acceleration_is_read(read):
    found, recording = read(files.workbook({"Notes": [["Left hip"]], "Data": SHEET}), BERLIN)
    assert_same(found, SIGNAL)
    assert (recording.format, "'Data' was read" in recording.warnings[0]) == (
        "Excel workbook",
        True,
    )
    with pytest.raises(
        RecordingError, match=r"2 could be the recording, such as 'Hip' and 'Thigh'"
    ):
        read(files.workbook({"Hip": SHEET[:30], "Thigh": SHEET[:30]}), BERLIN)


def test_a_workbook_may_have_dates_and_times_in_two_columns(read):
    rows = [[moment.date(), moment.time(), *acc] for moment, *acc in SHEET[3:]]
    content = files.workbook({"a": [["Date", "Time", "X", "Y", "Z"], *rows]})
    assert_same(read(content, BERLIN)[0], SIGNAL)


@pytest.mark.parametrize("kind", ["gt3x", "gzip", "xlsx", "parquet"])
def test_a_packed_format_may_itself_be_in_a_zip(read, kind):
    samples = signal(6, 50, per_g=256)
    log = {"log.bin": b"".join(files.gt3x_log(samples, 50)), "info.txt": files.gt3x_info(50)}
    content = {
        "gt3x": lambda: zipped(log),
        "gzip": lambda: gzip.compress(table(samples).encode()),
        "xlsx": lambda: files.workbook({"a": SHEET[:99]}),
        "parquet": lambda: files.parquet_file({"time": SIGNAL.time_us} | AXES),
    }[kind]()
    expected, _ = read(content, "UTC")
    for others in ({}, {"__MACOSX/a/._b": "x"}, {"readme.txt": "Worn on the hip."}):
        assert_same(read(zipped({"a/b": content} | others), "UTC")[0], expected)


def test_other_counts_are_refused_until_their_scale_and_offset_are_given(read):
    samples = signal(per_g=100)
    text = table(as_counts(samples, 100, 512), number="{:.0f}")
    with pytest.raises(RecordingError, match=r"like a sensor's counts.*--scale.*--offset"):
        read(text)
    with pytest.raises(RecordingError, match=r"at rest is 9\.\d+ g.*--offset"):
        read(text, scale=(100,))
    assert_same(read(text, scale=(100,), offset=(512,))[0], samples)
    text = table(as_counts(samples, [100, 200, -100], [0, 5, 9]), number="{:.0f}")
    assert_same(read(text, scale=(100, 200, -100), offset=(0, 5, 9))[0], samples)


def test_gravity_alone_is_refused_by_its_values_its_header_or_its_name(read, tmp_path):
    turning = SIGNAL.acc_g / np.linalg.norm(SIGNAL.acc_g, axis=1, keepdims=True)
    cause = r"only the direction of gravity.*TotalAcceleration\.csv"
    for text in (files.sensor_logger_csv(SIGNAL, turning), table(SIGNAL, "t,gravX,gravY,gravZ")):
        with pytest.raises(RecordingError, match=cause):
            read(text)
    (path := tmp_path / "Gravity.csv").write_text(files.sensor_logger_csv(SIGNAL))
    with pytest.raises(RecordingError, match=cause):
        open_recording(path)
    with pytest.raises(RecordingError, match=r"gravity removed.*TotalAcceleration\.csv"):
        read(sensor_logger("ios", Accelerometer=LINEAR))


def test_a_coarse_sensor_that_flickers_at_rest_is_not_taken_for_gravity_alone(read):
    flicker = np.random.default_rng(0).integers(-1, 2, (600, 3)) * [1 / 64, 1 / 64, 0]
    assert len(read(table(Samples(SIGNAL.time_us, flicker + np.array([0, 0, 1]))))[0]) == 600


def saved_by(save):
    save(content := io.BytesIO())
    return content.getvalue()


def agd():
    with closing(sqlite3.connect(":memory:")) as db:
        db.execute("create table data (dataTimestamp integer, axis1 real)")
        return db.serialize()


EPOCHS = "".join(f"{n},1,{60 * n},17-Mar-26,09:{n:02},{n * 37 % 400},{n % 7}\n" for n in range(60))
DATX = bytes(35) + b"\x14" + bytes(220) + bytes([9, 0, 0, 17, 3, 26] * 2) + bytes(2000)
REFUSED = {
    "Actical export of epoch counts": f"Actical List Export File,,\nStart Time:,09:00\n{EPOCHS}",
    "Actiwatch export of epoch counts": f'"Actiware-Exportdatei (Version 05.00)"\n\n{EPOCHS}',
    "an Actiwatch export": "P1\r\n17-Mar-2026\r\n09:00\r\n 4 \r\n0\r\nV1\r\nF\r\n"
    + "12 , 0\r\n" * 50,
    "holds epoch counts": "".join(f"{n * 37 % 400},{n % 7},{n % 3}\n" for n in range(60)),
    "'a.csv': this is an Actical": zipped({"notes.txt": "Hip.", "a.csv": f"Actical\n{EPOCHS}"}),
    "'Gravity.csv': it holds only": sensor_logger("ios", Gravity=None, Gyroscope=None),
    "Actiwatch export": "P1\n17-déc.-2026\n09:00:00\n4\n0\nV1\nF\n" + "12\n" * 50,
    "other summaries": "Time,Data Count,AbsSumDiffX,AbsSumDiffY,AbsSumDiffZ\n"
    + "".join(f"{46000 + n / 300},{n * 300},{n % 9},{n % 7},{n % 5}\n" for n in range(60)),
    "an XML or HTML": '<?xml version="1.0"?>\n<data>\n' + "1,2,3,4\n" * 3000 + "</data>",
    r"\.agd.*\.gt3x": agd(),
    r"activPAL.*\.datx.*CSV with PALanalysis": DATX,
    r"MATLAB.*CSV": saved_by(lambda file: scipy.io.savemat(file, AXES)),
    r"\.npy.*CSV": saved_by(lambda file: np.save(file, LINEAR)),
    r"\.npz.*CSV": saved_by(lambda file: np.savez(file, **AXES)),
    r"pickle.*never opened": pickle.dumps([1.0]),
    r"HDF5.*h5py": b"\x89HDF\r\n\x1a\n" + bytes(999),
    r"EDF.*CSV": b"0".ljust(168) + b"17.03.2609.00.00".ljust(600),
    r"FIT.*FitCSVTool": b"\x0e\x20\0\0\0\0\0\0.FIT" + bytes(99),
    r"\.xls\).*CSV": b"\xd0\xcf\x11\xe0" + bytes(999),
    r"\.ods.*CSV": zipped({"mimetype": "", "content.xml": ""}),
    r"JSON, but not a Movesense.*CSV": '[{"sensor": "Accelerometer", "x": 1, "y": 2, "z": 3}]',
    r"Apple Health": '<?xml version="1.0"?>\n<HealthData locale="en">',
    r"Parquet file is damaged": files.parquet_file(AXES)[:-99],
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_read_is_named_and_no_flag_is_advised(read, cause):
    with pytest.raises(RecordingError, match=cause) as refusal:
        read(REFUSED[cause], "UTC")
    assert "--" not in refusal.value.remedy
