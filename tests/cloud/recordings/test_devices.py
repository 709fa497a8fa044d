"""Each device's files, generated here from the makers' descriptions."""

import gzip
import zipfile
from datetime import UTC, datetime, timedelta

import actfast
import numpy as np
import pytest

from bodyhub_cloud.recordings import RecordingError
from bodyhub_shared.samples import Samples
from tests.support import recording_files as files
from tests.support.recording_files import START, assert_same, micros, signal, table, zipped

HOUR_US = 3_600_000_000
AXES = "Accelerometer X,Accelerometer Y,Accelerometer Z"
SIGNAL = signal()
COUNTED = signal(36, 100, per_g=256)


def shifted(samples, hours):
    return Samples(samples.time_us + hours * HOUR_US, samples.acc_g, samples.gyro_dps)


def gt3x(records, rate_hz=100, method=zipfile.ZIP_STORED, **info):
    members = {"log.bin": b"".join(records), "info.txt": files.gt3x_info(rate_hz, **info)}
    return zipped(members, method)


@pytest.mark.parametrize(
    ("date", "form"),
    [
        ("7-3-2016", "d-M-yyyy"),
        ("07.03.2016", "dd.MM.yyyy"),
        ("3/07/16", "M/dd/yy"),
        ("2016-03-07", "yyyy-MM-dd"),
        ("07-Mar-16", "dd-MMM-yy"),
    ],
)
@pytest.mark.parametrize("timestamps", [False, True])
@pytest.mark.parametrize("named", [False, True])
def test_actilife_uses_the_date_format_and_rate_of_its_header(read, date, form, timestamps, named):
    expected = signal(12, 32, datetime(2016, 3, 7, 9, tzinfo=UTC))
    header = ("Timestamp," * timestamps + AXES) if named else None
    stamp = (lambda m: f"{date} {m:%H:%M:%S.%f}"[:-3]) if timestamps else None
    text = files.actilife_header(date, form, 32) + table(expected, header, stamp)
    samples, recording = read(text, "Europe/Berlin", date_order="ymd")
    assert_same(samples, shifted(expected, -1), within_us=1000 * timestamps)
    assert (recording.format, recording.warnings) == ("ActiLife CSV", [])


ACTILIFE = {
    "quoted commas": table(SIGNAL, AXES, None, number='"{:.3f}"').replace(".", ","),
    "semicolons": table(SIGNAL, AXES, None).replace(",", ";").replace(".", ","),
    "numbered axes": table(
        Samples(SIGNAL.time_us, SIGNAL.acc_g[:, [1, 0, 2]]), "Axis1,Axis2,Axis3", None
    ),
    "times wrecked": table(SIGNAL, f"Timestamp,{AXES}", lambda m: f"{m:%M:%S.%f}"[:-5]),
    "times to the minute": table(SIGNAL, f"Timestamp,{AXES}", "%-m/%d/%Y %-H:%M"),
    "empty rows": table(SIGNAL, AXES, None).replace("\n", "\n\n,,\n", 3),
}


@pytest.mark.parametrize("variant", ACTILIFE)
def test_actilife_as_regions_versions_and_spreadsheets_change_it(read, variant):
    assert_same(read(files.actilife_header() + ACTILIFE[variant], "UTC")[0], SIGNAL)


def test_actilife_keeps_time_through_rows_that_cannot_be_read(read, any_piece_size):
    rows = table(SIGNAL, None, None).splitlines()
    rows[100:150], rows[150:153] = [",,"] * 50, ["0.1,oops", "1,2,3,4", "x"]
    samples, _ = read(files.actilife_header() + "\n".join([AXES, *rows, ""]), "UTC")
    assert_same(samples, SIGNAL[np.r_[:100, 153:600]])


def test_actilife_refusals(read):
    text = files.actilife_header() + table(SIGNAL, AXES, None)
    for content, tz, cause in [
        (text, None, "--tz"),
        (text + text, "UTC", "second recording"),
        (text.replace(" at 50 Hz", ""), "UTC", "--rate-hz"),
        (text.replace("M/d/yyyy", "d/M/yyyy"), "UTC", "--start"),
        (
            files.actilife_header(epoch="00:00:15") + "12,0,340,2\n" * 40,
            "UTC",
            "Raw acceleration is needed",
        ),
    ]:
        with pytest.raises(RecordingError, match=cause):
            read(content, tz)


def test_a_logger_s_clock_does_not_follow_daylight_saving(read):
    header = files.actilife_header("3/29/2026", time="01:59:55")
    samples, _ = read(header + table(SIGNAL, AXES, None), "Europe/Berlin")
    assert_same(samples, signal(start=datetime(2026, 3, 29, 0, 59, 55, tzinfo=UTC)))


def test_a_pause_is_no_data_as_absent_rows_as_zeros_and_as_a_frozen_value(read, small_pieces):
    whole = signal(44 * 60, 30, per_g=256)
    asleep = np.zeros(len(whole), bool)
    asleep[2 * 60 * 30 : 42 * 60 * 30] = True
    awake = whole[~asleep]
    rows = table(awake, None, None, number="{:.6f}").splitlines(keepends=True)
    before, after = "".join([files.actilife_header(rate_hz=30), *rows[:3600]]), "".join(rows[3600:])
    for content in (
        gt3x(files.gt3x_log(awake, 30), 30),
        before + "0,0,0\n" * asleep.sum() + after,
        before + rows[3599] * asleep.sum() + after,
    ):
        samples, recording = read(content, "UTC")
        assert_same(samples, awake, within_mg=1)
        assert "measured nothing for 40.0 minutes" in recording.warnings[-1]


@pytest.mark.parametrize(("packed", "per_g"), [(False, 256), (True, 256), (True, 341)])
@pytest.mark.parametrize("rate_hz", [30, 45])
def test_gt3x_with_a_log(read, packed, per_g, rate_hz, small_pieces):
    local = signal(60, rate_hz, per_g=per_g)
    records = files.gt3x_log(local, rate_hz, packed=packed, per_g=per_g)
    records[9:9] = [bytes(3), files.gt3x_record(2, 0, b"\x10\x10")]  # padding, and the battery
    samples, recording = read(gzip.compress(gt3x(records, rate_hz, TimeZone="-05:00:00")))
    assert_same(samples, shifted(local, 5), within_mg=1)
    assert (recording.range_g, recording.warnings) == (round(2048 / per_g), [])


def test_the_older_gt3x_decodes_the_example_in_actigraph_s_description(read):
    activity = bytes.fromhex("006008EBD007009EBF007008EBF0")
    content = zipped({"activity.bin": activity, "info.txt": files.gt3x_info(30)})
    samples, _ = read(content, "UTC")
    assert np.rint(samples.acc_g * 1000).tolist() == [
        [23, 18, -947],
        [26, 21, -941],
        [23, 21, -941],
    ]
    assert samples.time_us[0] == micros(START)
    with pytest.raises(RecordingError, match="--tz"):
        read(content)


def test_the_older_gt3x_across_pieces(read, any_piece_size):
    local = signal(100.1, 30, per_g=341)
    activity = files.twelve_bits(np.rint(local.acc_g * 341).astype(int))
    content = zipped({"activity.bin": activity, "info.txt": files.gt3x_info(30)})
    assert_same(read(content, "UTC")[0], local, within_mg=1)


def test_the_firmware_that_turned_its_axes_is_corrected(read):
    info = {"Serial Number": "MOS2A0", "Firmware": "1.6.0"}
    samples, _ = read(gt3x(files.gt3x_log(COUNTED, 100, packed=True), **info), "UTC")
    expected = Samples(COUNTED.time_us, COUNTED.acc_g[:, [1, 0, 2]] * np.float32([1, -1, 1]))
    assert_same(samples, expected, within_mg=1)


def test_the_zone_that_a_file_declares_outranks_the_flag_and_says_so(read):
    content = gt3x(files.gt3x_log(COUNTED, 100), TimeZone="-04:00:00")
    assert read(content, "America/New_York")[1].warnings == []
    samples, recording = read(content, "Europe/Berlin")
    assert_same(samples, shifted(COUNTED, 4), within_mg=1)
    assert "was at UTC-04:00, while Europe/Berlin was at UTC+01:00" in recording.warnings[0]


def test_a_damaged_gt3x_record_is_left_out_and_not_filled(read, any_piece_size):
    records = files.gt3x_log(COUNTED, 100)
    records[14] = records[14][:50] + b"\x1e\x1a" + records[14][52:]
    samples, recording = read(gt3x(records), "UTC")
    assert_same(samples, COUNTED[np.r_[:1300, 1400:3600]], within_mg=1)
    assert "1 damaged block left out" in recording.warnings[0]


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_a_cut_off_gt3x_is_read_without_its_directory_or_info(read, method, any_piece_size):
    content = gt3x(files.gt3x_log(COUNTED, 100), method=method)
    samples, recording = read(content[: len(content) * 2 // 3], "UTC")
    assert len(samples) >= 2200
    assert_same(samples, COUNTED[: len(samples)], within_mg=1)
    assert "cut off" in recording.warnings[0]


def test_a_gt3x_of_epochs_alone_is_refused(read):
    records = [*files.gt3x_log(COUNTED[:0], 100), files.gt3x_record(9, 0, bytes(12))]
    with pytest.raises(RecordingError, match="no raw acceleration"):
        read(gt3x(records), "UTC")


@pytest.mark.parametrize("true_rate_hz", [96, 104])
@pytest.mark.parametrize("device", ["AX3 packed", "AX3", "AX6"])
def test_cwa_follows_the_true_rate(read, device, true_rate_hz, small_pieces):
    local = signal(3600 / true_rate_hz, true_rate_hz, per_g=256)
    if device == "AX6":
        local = Samples(local.time_us, local.acc_g, local.acc_g * 100)
    content = files.cwa_header() + files.cwa_sectors(local, packed="packed" in device)
    samples, recording = read(gzip.compress(content), "Europe/Berlin")
    assert len(samples) == len(local)
    assert_same(samples[:3000], shifted(local, -1)[:3000], within_us=40_000)
    assert abs(samples.time_us[:2500] - shifted(local, -1).time_us[:2500]).max() < 100
    assert (recording.format, recording.range_g, recording.warnings) == ("Axivity .cwa", 8, [])
    if device == "AX6":
        np.testing.assert_allclose(samples.gyro_dps, local.gyro_dps, atol=0.07)


def test_cwa_keeps_the_offset_of_the_day_on_which_it_was_set_up(read):
    local = signal(12, 100, datetime(2026, 3, 30, 9, tzinfo=UTC), per_g=256)
    content = files.cwa_header(datetime(2026, 3, 27, tzinfo=UTC)) + files.cwa_sectors(local)
    samples, recording = read(content, "Europe/Berlin")
    assert_same(samples, shifted(local, -1), within_us=100)
    assert "read at UTC+01:00" in recording.warnings[0]
    with pytest.raises(RecordingError, match="--tz"):
        read(content)


def test_a_damaged_and_cut_off_cwa_gives_its_good_sectors(read, any_piece_size):
    sectors = bytearray(files.cwa_sectors(COUNTED))
    sectors[100] ^= 1
    sectors[512 * 15 + 14] ^= 1
    samples, recording = read(files.cwa_header() + sectors[:-100], "UTC")
    expected = COUNTED[np.r_[120:1800, 1920:3480]]
    assert (abs(samples.acc_g - expected.acc_g) < 0.001).all()
    assert abs(samples.time_us - expected.time_us).max() < 100
    assert "cut off" in recording.warnings[0]
    assert "2 damaged blocks" in recording.warnings[1]


def test_a_panic_in_the_library_is_a_refusal(read, monkeypatch):
    def panic(_):
        raise type("PanicException", (BaseException,), {})

    monkeypatch.setattr(actfast, "read", panic)
    with pytest.raises(RecordingError, match="damaged"):
        read(files.cwa_header() + files.cwa_sectors(COUNTED), "UTC")


@pytest.mark.parametrize("changes", [{}, {"rate": "100,0", "notes": "zwei\r\nZeilen für"}])
def test_geneactiv_bin(read, changes, any_piece_size):
    samples, recording = read(files.geneactiv_bin(COUNTED, **changes).encode("cp1252"))
    assert_same(samples, shifted(COUNTED, -1), within_mg=1)
    assert (recording.format, recording.range_g, recording.warnings) == ("GENEActiv .bin", 8, [])


def test_a_damaged_and_cut_off_geneactiv_bin_gives_its_good_pages(read, any_piece_size):
    text = files.geneactiv_bin(COUNTED, zone="GMT").replace("09:00:12:000", "09:0?:12:000")
    samples, recording = read(text[: -(2 + 12 * 100 + 5)])
    assert_same(samples, COUNTED[np.r_[:1200, 1500:3499]], within_mg=1)
    assert "cut off" in recording.warnings[0]
    assert "1 damaged block" in recording.warnings[1]


@pytest.mark.parametrize(("zone", "hours"), [("GMT -04", 4), ("GMT +05:30", -5.5), ("", -1)])
def test_geneactiv_csv(read, zone, hours):
    header = f"Device Type,GENEActiv  \nTime Zone,{zone}\nNotes,\0\0\0\nRange,-8 to 8\n" + "\n" * 96
    rows = table(SIGNAL, None, lambda m: f"{m:%Y-%m-%d %H:%M:%S:%f}"[:-3]).replace(
        "\n", ",9,0,30.1\n"
    )
    samples, recording = read(header + rows, "Europe/Berlin")
    assert_same(samples, signal(start=START + timedelta(hours=hours)))
    assert (recording.format, recording.range_g) == ("GENEActiv CSV", 8)


@pytest.mark.parametrize("stamp", [lambda m: f"{m.timestamp():.4f}", "%Y-%m-%d %H:%M:%S.%f"])
@pytest.mark.parametrize(
    ("more", "gyro"), [("", None), (",1.5,-2.5,0.25", [1.5, -2.5, 0.25]), (",210,23.5,4.1", None)]
)
def test_axivity_csv_is_on_the_logger_s_clock(read, stamp, more, gyro):
    text = table(COUNTED, None, stamp, number="{:.6f}").replace("\n", f"{more}\r\n")
    samples, recording = read(text, "Europe/Berlin")
    assert_same(samples, shifted(COUNTED, -1), within_mg=1)
    assert recording.format == "Axivity CSV"
    assert gyro == (None if samples.gyro_dps is None else samples.gyro_dps[0].tolist())


def test_other_unix_times_without_a_header_are_utc_whatever_the_zone(read):
    text = table(SIGNAL, None, lambda m: f"{m.timestamp():.4f}", number="{:.6f}")
    assert_same(read(text, "Europe/Berlin")[0], SIGNAL)


def test_polar_is_timed_by_its_sensor_through_bursts_and_a_reset(read, any_piece_size):
    def stamps(moment):
        since_us = micros(moment) - micros(START)
        arrival = START + timedelta(microseconds=since_us // 600_000 * 600_000)
        sensor_ns = (since_us + (7 * 10**14 if since_us < 6 * 10**6 else 0)) * 1000
        return f"{arrival:%Y-%m-%dT%H:%M:%S.%f}"[:-3] + f";{sensor_ns}"

    header = "Phone timestamp;sensor timestamp [ns];X [mg];Y [mg];Z [mg]"
    text = table(SIGNAL, header, stamps, number="{:.0f}", scale=1000, separator=";")
    samples, recording = read(text, "Europe/Berlin")
    assert_same(samples, shifted(SIGNAL, -1))
    assert (recording.format, recording.warnings) == ("Polar CSV", [])


@pytest.mark.parametrize("names", ["epoch (ms),time (-07:00)", "epoc (ms),timestamp (-0700)"])
@pytest.mark.parametrize("unix", ["{:.0f}", "{:.5E}"], ids=["as exported", "rounded by Excel"])
def test_metabase(read, names, unix):
    def stamps(moment):
        local = f"{moment - timedelta(hours=7):%Y-%m-%dT%H.%M.%S.%f}"[:-3]
        return f"{unix.format(micros(moment) / 1000)},{local},{(moment - START).total_seconds()}"

    header = f"{names},elapsed (s),x-axis (g),y-axis (g),z-axis (g)"
    samples, recording = read(table(SIGNAL, header, stamps))
    assert_same(samples, SIGNAL)
    assert (recording.format, recording.warnings) == ("MetaBase CSV", [])
