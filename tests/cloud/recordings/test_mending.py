"""Faults that are mended and counted, and files that are refused for their content."""

import gzip
import random
from datetime import timedelta

import numpy as np
import pytest

from bodyhub_cloud.recordings import RecordingError
from bodyhub_shared.samples import Samples
from tests.support.recording_files import START, assert_same, signal, table

SIGNAL = signal(30)
HEADER, *ROWS = table(SIGNAL).splitlines(keepends=True)


def joined(rows):
    return HEADER + "".join(rows)


def said(recording):
    return [warning.partition(": ")[2] for warning in recording.warnings]


def with_values(acc_g, samples=SIGNAL):
    return Samples(samples.time_us, np.asarray(acc_g, np.float32))


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (ROWS[700:] + ROWS[:700], ["1 row out of order"]),
        (ROWS[::-1], ["1,499 rows out of order"]),
        (random.Random(0).sample(ROWS, len(ROWS)), ["rows out of order"]),
        (ROWS[:700] + ROWS[650:], ["1 row out of order", "50 repeated rows left out"]),
        ([row for row in ROWS for _ in "12"], ["1,500 repeated rows left out"]),
        ([*ROWS, HEADER, *ROWS], ["1 unreadable row", "out of order", "1,500 repeated rows"]),
        ([*ROWS, ROWS[9].split(",")[0] + ",0,1,0\n"], ["out of order", "with other values"]),
        ([*ROWS[:5], "2046" + ROWS[5][4:], *ROWS[5:]], ["1 row with a stray time", "out of order"]),
        (["1970" + ROWS[0][4:], *ROWS], ["1 row with a stray time"]),
        (
            [*ROWS, "Total,1455,-150,300\n"],
            ["1 unreadable row left out (first at line 1,502: 'Tot"],
        ),
    ],
    ids=[
        "halves",
        "reversed",
        "shuffled",
        "overlap",
        "doubled",
        "twice",
        "conflict",
        "far",
        "1970",
        "total",
    ],
)
def test_disorder_is_mended_and_counted(read, rows, words, any_piece_size):
    samples, recording = read(joined(rows))
    assert_same(samples, SIGNAL)
    assert len(recording.warnings) == len(words)
    assert all(part in warning for part, warning in zip(words, recording.warnings, strict=True))


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (",,", "rows with a missing value"),
        ("0.9,NaN,0.1", "rows with a missing value"),
        ("0,0,0", "rows of 0,0,0"),
        ("#VALUE!,0.1,0.1", "unreadable rows"),
        ("inf,0.1,1e99", "unreadable rows"),
        ("0,9,0,1,0,1", "unreadable rows"),
        ("-9999,-9999,-9999", "rows with an impossible acceleration"),
    ],
)
def test_a_row_that_is_no_measurement_leaves_a_gap(read, cells, words, small_pieces):
    rows = [f"{row.split(',')[0]},{cells}\n" for row in ROWS[600:610]]
    samples, recording = read(joined(ROWS[:600] + rows + ROWS[610:]))
    assert_same(samples, SIGNAL[np.r_[:600, 610:1500]])
    assert [text.startswith(f"10 {words}") for text in said(recording)] == [True]


@pytest.mark.parametrize("lost", [2, 4, 6, 7, 10, 30])
def test_a_cut_off_last_line_is_left_out_with_a_warning(read, lost):
    samples, recording = read(joined(ROWS)[:-lost])
    assert_same(samples, SIGNAL[:-1])
    assert said(recording) == ["the file is cut off; what it holds was read"]


def test_a_cut_inside_a_label_or_a_number_of_uneven_length_is_reported(read):
    labelled = joined(ROWS).replace("\n", ",walking\n")
    assert said(read(labelled[:-4])[1]) == ["the file is cut off; what it holds was read"]
    uneven = table(SIGNAL, number="{:.3g}")
    samples, recording = read(uneven[:-2])
    assert (len(samples), "may be cut off" in recording.warnings[0]) == (len(SIGNAL), True)


def test_a_cut_off_gzip_gives_what_it_holds(read, any_piece_size):
    packed = gzip.compress(joined(ROWS).encode())
    samples, recording = read(packed[: len(packed) // 2])
    assert len(samples) > 0.45 * len(SIGNAL)
    assert_same(samples, SIGNAL[: len(samples)])
    assert said(recording) == ["the file is cut off; what it holds was read"]


def test_a_gzip_whose_checksum_fails_is_refused(read):
    packed = gzip.compress(joined(ROWS).encode())
    with pytest.raises(RecordingError, match="damaged"):
        read(packed[:-8] + bytes(4) + packed[-4:])


def test_hard_running_is_not_taken_for_data_without_gravity(read):
    mean = SIGNAL.acc_g.mean(axis=0)
    running = with_values(np.round(mean * 1.5 + (SIGNAL.acc_g - mean) * 8, 3))
    assert_same(read(table(running))[0], running)


def test_a_little_rest_shows_gravity_in_a_file_that_is_mostly_shaken(read):
    shaken = with_values(
        np.vstack([LINEAR.acc_g[:1100] * 5, np.tile([1, 0, 0], (400, 1))]).round(3)
    )
    assert_same(read(table(shaken))[0], shaken)


def test_a_file_may_begin_with_a_long_pause(read):
    rows = [f"{row.split(',')[0]},,,\n" for row in ROWS[:1200]]
    assert_same(read(joined(rows + ROWS[1200:]))[0], SIGNAL[1200:])


def test_the_flag_overrules_a_header_that_has_the_wrong_unit(read):
    text = table(SIGNAL, "time,x (g),y (g),z (g)", number="{:.5f}", scale=9.80665)
    with pytest.raises(RecordingError, match=r"says g, but .* gravity in m/s2.*--units m/s2"):
        read(text)
    assert_same(read(text, units="m/s2")[0], SIGNAL)
    with pytest.raises(RecordingError, match="--units says mg"):
        read(text, units="mg")


def test_two_sets_of_axes_need_the_columns_named(read):
    header = "time,back_x,back_y,back_z,thigh_x,thigh_y,thigh_z\n"
    text = header + "".join(row.replace(",", ",0,0,1,", 1) for row in ROWS)
    with pytest.raises(RecordingError, match=r"'back_x' and 'thigh_x'.*--columns"):
        read(text)
    assert_same(read(text, columns=("Time", "thigh_x", "6", "7"))[0], SIGNAL)


LINEAR = with_values(SIGNAL.acc_g - SIGNAL.acc_g.mean(axis=0))
OTHER = signal(30, seed=1)
COUNTS = with_values(np.arange(300).reshape(100, 3) * 7 % 400, signal(1500, 1 / 15))
LATER = START + timedelta(seconds=30)
REFUSALS = {
    "gravity removed, g": (table(LINEAR), "gravity removed"),
    "gravity removed, about 1 m/s²": (table(LINEAR, scale=4), "gravity removed"),
    "gravity removed, mg": (table(LINEAR, scale=1000), "gravity removed"),
    "gravity removed, at rest": (table(SIGNAL, scale=0.03), "gravity removed"),
    "named linear": (table(SIGNAL, "time,userAccelX,userAccelY,userAccelZ"), "gravity removed"),
    "counts": (table(COUNTS, number="{:.0f}"), "epoch counts.*Raw acceleration is needed"),
    "named counts": (table(COUNTS, "time,axis1,axis2,axis3"), "epoch counts.*Raw acceleration"),
    "one count": ("time,steps\n2026-03-17T09:00Z,4\n2026-03-17T09:01Z,9\n", "Raw acceleration"),
    "means": (table(signal(100, 1)), "rate is 1 Hz.*Raw acceleration at 12.5 Hz"),
    "slow": (table(signal(100, 5)), "rate is 5 Hz, which is too low"),
    "fast": (table(signal(0.1, 10_000)), "10,000 Hz, above the limit"),
    "sensor's counts": (table(SIGNAL, scale=4096), "not gravity in g, mg or m/s²"),
    "unit changes": (
        table(SIGNAL) + table(signal(10, start=LATER), None, scale=1000),
        "unit .* changes",
    ),
    "mixed units": (table(SIGNAL, "time,x (g),y (mg),z (g)"), "different units"),
    "gyroscope": (table(SIGNAL, "time,X [dps],Y [dps],Z [dps]"), "gyroscope's readings, but no"),
    "magnetometer": (table(SIGNAL, "time,mag_x,mag_y,mag_z"), "no x, y and z"),
    "no z": (table(SIGNAL, "time,x,y,lux"), "no x, y and z columns of acceleration among 'time'"),
    "comma for both": (table(SIGNAL).replace(".", ","), "both the separator and the decimal mark"),
    "marks taken for thousands": (
        table(SIGNAL, number=lambda v: f"{v * 1000:.0f}" if v >= 1.25 else f"{v:.3f}"),
        "beyond 32 g|not gravity|gravity removed",
    ),
    "two sensors": (table(SIGNAL) + table(OTHER, None), "each time has 2 rows"),
    "clock put back": (
        table(SIGNAL) + table(signal(30, start=START + timedelta(seconds=15.007)), None),
        "two different stretches of it claim the time from 2026-03-17 09:00:15",
    ),
    "sensor column": (
        "sensor," + HEADER + "".join(f"{'ab'[n % 2]},{row}" for n, row in enumerate(ROWS)),
        "'sensor' has more than one value",
    ),
    "columns change": (
        table(SIGNAL) + table(signal(5, start=LATER), "time,z,y,x"),
        "second recording starts at line 1,502",
    ),
    "garbled": (joined(ROWS[:900] + ["?" + row for row in ROWS[900:]]), "600 of its rows cannot"),
    "zeros": (table(SIGNAL, scale=0), "no measured samples; 1,500 rows of 0,0,0"),
    "header only": (HEADER, "no rows"),
    "one row": (joined(ROWS[:1]), "too few samples"),
    "empty": ("", "empty"),
    "prose": ("Dear colleague,\nplease find the file attached.\n", "Raw acceleration is needed"),
}


@pytest.mark.parametrize("fault", REFUSALS)
def test_a_refusal_names_the_file_and_the_cause(read, fault):
    content, cause = REFUSALS[fault]
    with pytest.raises(RecordingError, match=rf"recording\.dat: .*({cause})") as refusal:
        read(content)
    assert refusal.value.remedy
