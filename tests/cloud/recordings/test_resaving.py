"""However a plain recording is saved, it gives the samples of the clean file."""

import gzip
import zipfile
from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.recordings import RecordingError, open_recording, read_labelled, write_plain
from bodyhub_shared.runs import cut_runs, join_runs
from bodyhub_shared.samples import Samples
from tests.support.recording_files import START, assert_same, micros, signal, table, zipped

SIGNAL = signal()
CLEAN = table(SIGNAL)
BERLIN = ZoneInfo("Europe/Berlin")


def by_line(change, text=CLEAN):
    return "".join(change(n, line) + "\n" for n, line in enumerate(text.splitlines()))


def with_commas(value):
    return f"{value:.3f}".replace(".", ",")


SAVINGS = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": ("Größe der Prüfung\n" + CLEAN).encode("cp1252"),
    "japanese title": ("加速度の記録\n" + CLEAN).encode("cp932"),
    "unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled line ends": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "gzip": gzip.compress(CLEAN.encode()),
    "zip": zipped({"a.csv": CLEAN, "__MACOSX/._a.csv": "x"}, zipfile.ZIP_DEFLATED),
    **{f"separator {mark!r}": CLEAN.replace(",", mark) for mark in (";", "|", "  ", ", ", " ; ")},
    "spaces, also in the time": CLEAN.replace(",", " ").replace("T", " "),
    "decimal commas": table(SIGNAL, "time;x;y;z", number=with_commas, separator=";"),
    "commas in the time too": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": table(SIGNAL, number=lambda value: f'"{with_commas(value)}"'),
    "all quoted": by_line(lambda _, line: '"' + line.replace(",", '", "') + '"'),
    "each line quoted": by_line(lambda _, line: f'"{line}"'),
    "exponents": table(SIGNAL, number="{:.4E}"),
    "typographic minus": table(SIGNAL, number=lambda value: f"{value:+.3f}".replace("-", "−")),
    "brackets": table(SIGNAL, number=lambda v: f"({-v:.3f})" if v < 0 else f"{v:.3f}"),
    "reversed columns": by_line(lambda _, line: ",".join(line.split(",")[::-1])),
    "index column": by_line(lambda n, line: f"{n - 1 if n else ''},{line}"),
    "row names": by_line(lambda n, line: f'"{n}",{line}' if n else line),
    "notes": by_line(lambda n, line: line + (",note" if not n else ',"a, b"' if n % 7 else "")),
    "stray quote": by_line(lambda n, line: line + {0: ",note", 9: ',"oops'}.get(n, ",")),
    "trailing separators": CLEAN.replace("\n", ",,\n") + ",,,,,\n" * 20,
    "titles": "Ward 3\nAxes,x,y,z\nOffset,0.1,0.2,0.3\n,,,\n" + CLEAN,
    "separator hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "comment header": "# " + CLEAN,
    "empty rows": by_line(lambda n, line: line + {0: "\n", 5: "\n,,,", 9: "\n   "}.get(n, "")),
    "row of units": table(SIGNAL, "time,x,y,z\n,mg,mg,mg", number="{:.0f}", scale=1000),
    "grouped thousands": table(SIGNAL, number='"{:,.0f}"', scale=1000),
    "points for thousands": table(
        SIGNAL,
        "time;x;y;z",
        number=lambda v: f"{v:,.0f}".replace(",", "."),
        scale=1000,
        separator=";",
    ),
    "mg, unstated": table(SIGNAL, number="{:.1f}", scale=1000),
    "m/s², unstated": table(SIGNAL, number="{:.5f}", scale=9.80665),
}


@pytest.mark.parametrize("saving", SAVINGS)
def test_a_saving_gives_the_clean_samples_and_no_warning(read, saving, small_pieces):
    samples, recording = read(SAVINGS[saving])
    assert_same(samples, SIGNAL)
    assert recording.warnings == []


@pytest.mark.parametrize(
    ("names", "scale"),
    [
        ("TIME,#", 1),
        ("Timestamp,acc_#", 1),
        ("datetime,a#", 1),
        ("t,Acc#", 1),
        ("when,#_g", 1),
        ("time,#-axis (g)", 1),
        ("Zeit,Beschleunigung # [m/s²]", 9.80665),
        ("time,Acceleration # (m/s^2)", 9.80665),
        ("time,accel_#_ms2", 9.80665),
        ("time,# [mg]", 1000),
        ("time,thigh_#", 1),
        ("time,accelerationIncludingGravity.# (m·s⁻²)", 9.80665),
        ("time,accelerometerAcceleration#(G)", 1),
    ],
)
def test_common_column_names(read, names, scale):
    time, axis = names.split(",")
    axes = "XYZ" if time[0].isupper() or "Acc" in axis else "xyz"
    header = ",".join([time, *(axis.replace("#", letter) for letter in axes)])
    assert_same(read(table(SIGNAL, header, number="{:.5f}", scale=scale))[0], SIGNAL)


def serial_day(moment):
    return (moment.replace(tzinfo=UTC) - datetime(1899, 12, 30, tzinfo=UTC)) / timedelta(days=1)


@pytest.mark.parametrize(
    "stamp",
    [
        lambda m: f"{m.timestamp():.3f}",
        lambda m: micros(m) // 1000,
        lambda m: f'"{micros(m) // 1000:,}"',
        lambda m: micros(m),
        lambda m: micros(m) * 1000,
        lambda m: f"{micros(m) // 1000:.12e}",
        lambda m: m.astimezone(timezone(-timedelta(hours=3, minutes=30))).isoformat(),
        lambda m: f"{m.astimezone(UTC):%Y-%m-%d %H:%M:%S.%f}000 UTC",
        lambda m: f"{m.astimezone(UTC):%Y%m%dT%H%M%S.%f}Z",
        "%Y-%m-%d %H:%M:%S.%f%z [Europe/Berlin]",
        "%d/%m/%Y %H:%M:%S.%f +01",
    ],
)
def test_times_that_need_no_zone(read, stamp):
    assert_same(read(table(SIGNAL, stamp=stamp, zone=BERLIN))[0], SIGNAL)


@pytest.mark.parametrize(
    "stamp",
    [
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y/%m/%d %H:%M:%S.%f",
        "%d.%m.%Y %H:%M:%S.%f",
        "%-m/%-d/%Y %-I:%M:%S.%f %p",
        "%d-%b-%Y %H:%M:%S.%f",
        '"%B %d, %Y %H:%M:%S.%f"',
        "%d. Mär %Y %H:%M:%S.%f",
        "%Y年%-m月%-d日 %H:%M:%S.%f",
        lambda m: f"{serial_day(m):.10f}",
        lambda m: f"{serial_day(m) + 693_960:.10f}",
    ],
)
def test_local_times_need_a_zone(read, stamp):
    afternoon = signal(start=START + timedelta(hours=5))
    text = table(afternoon, stamp=stamp, zone=BERLIN)
    assert_same(read(text, "europe/berlin")[0], afternoon)
    with pytest.raises(RecordingError, match="--tz"):
        read(text)


def test_unix_times_are_known_under_any_name(read):
    assert_same(read(table(SIGNAL, ",x,y,z", micros))[0], SIGNAL)


def test_a_date_column_and_a_time_column(read):
    text = table(SIGNAL, "Date,Time,x,y,z", "%d/%m/%Y,%H:%M:%S.%f", zone=BERLIN)
    assert_same(read(text, "Europe/Berlin")[0], SIGNAL)


def test_an_offset_in_the_column_name_outranks_the_flag(read):
    text = table(SIGNAL, "time_utc,x,y,z", "%Y-%m-%d %H:%M:%S.%f")
    assert_same(read(text, "Asia/Tokyo")[0], SIGNAL)


@pytest.mark.parametrize("zone", ["%z", "Europe/Berlin"])
def test_a_column_of_zones_outranks_the_flag(read, zone):
    text = table(SIGNAL, "time,timezone,x,y,z", f"%Y-%m-%d %H:%M:%S.%f,{zone}", zone=BERLIN)
    assert_same(read(text, "Asia/Tokyo")[0], SIGNAL)


def test_a_zone_s_abbreviation_must_fit_the_flag(read):
    text = table(SIGNAL, stamp="%Y-%m-%d %H:%M:%S.%f %Z", zone=BERLIN)
    assert_same(read(text, "Europe/Paris")[0], SIGNAL)
    for zone in (None, "Europe/London"):
        with pytest.raises(RecordingError, match="--tz"):
            read(text, zone)


def test_row_numbers_before_unix_times_in_a_file_with_no_header(read):
    assert_same(
        read(by_line(lambda n, line: f"{n},{line}", table(SIGNAL, None, micros)))[0], SIGNAL
    )


def test_a_file_with_no_header_says_how_it_was_read(read):
    samples, recording = read(table(SIGNAL, None))
    assert_same(samples, SIGNAL)
    assert "columns 2, 3, 4 were read as x, y, z" in recording.warnings[0]


@pytest.mark.parametrize(
    "header",
    [
        "time,x,y,z,GyroX [rad/s],GyroY [rad/s],GyroZ [rad/s]",
        ",Accelerometer,,,Gyroscope (rad/s),,\ntime,x,y,z,x,y,z",
    ],
)
def test_a_gyroscope_in_radians(read, header):
    samples, _ = read(by_line(lambda n, line: f"{line},1,0,-0.5" if n else header))
    assert_same(samples, SIGNAL)
    np.testing.assert_allclose(samples.gyro_dps[0], [57.3, 0, -28.65], atol=0.04)


def test_a_missing_gyroscope_value_costs_no_acceleration(read):
    samples, recording = read(
        by_line(lambda n, line: line + {0: ",gx,gy,gz", 7: ",1,,3"}.get(n, ",1,2,3"))
    )
    assert_same(samples, SIGNAL)
    assert [run.gyro_counts is not None for run in recording.runs()] == [False, True]
    assert "1 row that lacks the gyroscope" in recording.warnings[0]


def test_what_is_written_reads_back_to_the_microsecond(tmp_path):
    odd = signal(25, 51.3, START + timedelta(microseconds=123_457))
    runs = cut_runs(Samples(odd.time_us, odd.acc_g, odd.acc_g * 100))
    write_plain(runs, tmp_path / "a.csv")
    found, expected = join_runs(open_recording(tmp_path / "a.csv").runs()), join_runs(runs)
    assert_same(found, expected)
    assert (found.gyro_dps == expected.gyro_dps).all()


def test_labels_follow_their_rows_through_the_mending(tmp_path):
    labels = {0: "Activity", 1: "Stairs up", 2: "", 3: " NON_WEAR"}
    header, *rows = by_line(lambda n, line: f"{line},{labels.get(n, 'walking')}").splitlines()
    (path := tmp_path / "a.csv").write_text("\n".join([header, *rows[5:], *rows[:9], ""]))
    samples, codes = read_labelled(path)
    assert_same(samples, SIGNAL)
    expected = [Activity.STAIRS_UP, Activity.UNKNOWN, Activity.NON_WEAR, Activity.WALKING]
    assert codes[:4].tolist() == expected
    assert len(codes) == len(SIGNAL)

    path.write_text(path.read_text().replace("Stairs up", "skating"))
    with pytest.raises(RecordingError, match=r"'skating' at line 597 is not an activity"):
        read_labelled(path)
