"""Dates, zones and clock changes."""

from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bodyhub_cloud.recordings import RecordingError
from bodyhub_cloud.recordings.rows import NO_TIME
from bodyhub_cloud.recordings.text.cells import strings
from bodyhub_cloud.recordings.time.timestamps import parse_stamps
from bodyhub_shared.samples import Samples
from tests.support.recording_files import START, assert_same, micros, signal, table

LOCAL = "%Y-%m-%d %H:%M:%S.%f"
BERLIN = ZoneInfo("Europe/Berlin")
SPRING = datetime(2026, 3, 29, 1, tzinfo=UTC)  # 02:00 became 03:00
AUTUMN = datetime(2026, 10, 25, 1, tzinfo=UTC)  # 03:00 became 02:00
SIGNAL = signal()


def around(moment, *minutes):
    """Twelve seconds centred on each of these minutes from a moment."""
    starts = [moment + timedelta(minutes=minute, seconds=-6) for minute in minutes]
    return Samples.concatenate([signal(12, 12.5, start, seed=n) for n, start in enumerate(starts)])


@given(
    st.lists(
        st.tuples(
            st.datetimes(datetime(1971, 1, 1), datetime(2199, 1, 1), timezones=st.just(UTC)),  # noqa: DTZ001
            st.integers(-12 * 4, 14 * 4),
        ),
        min_size=1,
    )
)
def test_iso_times_agree_with_the_standard_library(cases):
    times = [time.astimezone(timezone(timedelta(minutes=15 * n))) for time, n in cases]
    stamps = parse_stamps(strings([time.isoformat() for time in times]), None)
    assert stamps.time_us.tolist() == [micros(time) for time in times]


@pytest.mark.parametrize(
    "text",
    [
        "2026-02-29 09:00:00",
        "2026-13-01 09:00:00",
        "2026-03-01 25:00:00",
        "2026-03-01",
        "2026-03-01 13:00:00 PM",
        "1 Foo 2026 09:00",
        "2026-03-01 09:00:00 +25:00",
        "",
    ],
)
def test_a_time_that_does_not_exist_or_is_unclear_is_not_read(text):
    assert parse_stamps(strings([text]), "dmy").time_us[0] == NO_TIME


@pytest.mark.parametrize(
    ("date", "order"),
    [("7-3-2016", "dmy"), ("07.03.2016", "dmy"), ("3/07/16", "mdy"), ("16-03-07", "ymd")],
)
def test_an_ambiguous_date_is_refused_until_its_order_is_given(read, date, order):
    expected = signal(start=datetime(2016, 3, 7, 9, tzinfo=UTC))
    text = table(expected, stamp=f"{date} %H:%M:%S.%f")
    with pytest.raises(RecordingError, match=f"day or the month first.*--date-order {order}"):
        read(text, "UTC")
    assert_same(read(text, "UTC", date_order=order)[0], expected)


@pytest.mark.parametrize("stamp", ["%d/%m/%Y %H:%M:%S.%f", "%m/%d/%Y %H:%M:%S.%f"])
@pytest.mark.parametrize(
    "samples",
    [
        signal(40, start=datetime(2026, 3, 7, 23, 59, 30, tzinfo=UTC)),
        Samples.concatenate([signal(30, start=START - timedelta(days=10)), SIGNAL]),
        signal(start=datetime(2026, 3, 3, tzinfo=UTC)),
    ],
    ids=["midnight", "a later day above 12", "same either way"],
)
def test_the_file_may_settle_the_order_itself(read, samples, stamp, small_pieces):
    assert_same(read(table(samples, stamp=stamp), "UTC")[0], samples)


def test_a_date_order_that_cannot_be_right_is_refused(read):
    with pytest.raises(RecordingError, match=r"line 2: '17/03/2026.*--date-order"):
        read(table(SIGNAL, stamp="%d/%m/%Y %H:%M:%S.%f"), "UTC", date_order="mdy")


@pytest.mark.parametrize(("month", "utc_hour"), [(1, 9), (7, 8)])
def test_nine_o_clock_stays_nine_o_clock_in_winter_and_summer(read, month, utc_hour):
    samples, _ = read(table(SIGNAL, stamp=f"2026-{month:02}-15 %H:%M:%S.%f"), "Europe/London")
    assert samples.time_us[0] == micros(datetime(2026, month, 15, utc_hour, tzinfo=UTC))


@pytest.mark.parametrize(
    "samples",
    [
        around(SPRING, -1, 0, 1),
        around(AUTUMN, -60, -30, 0, 30, 60),
        around(AUTUMN, -60, -30),
        around(AUTUMN, 30, 60),
        around(AUTUMN, 0),
    ],
    ids=["skipped hour", "both passes", "ends in the first", "starts in the second", "the jump"],
)
def test_a_wall_clock_is_followed_through_its_changes(read, samples, any_piece_size):
    found, recording = read(table(samples, stamp=LOCAL, zone=BERLIN), "Europe/Berlin")
    assert_same(found, samples)
    assert recording.warnings == []


def test_a_recording_inside_the_repeated_hour_is_refused_with_both_remedies(read):
    samples = around(AUTUMN, 30)
    text = table(samples, stamp=LOCAL, zone=BERLIN)
    with pytest.raises(RecordingError, match="--tz Etc/GMT-2 for the first and --tz Etc/GMT-1"):
        read(text, "Europe/Berlin")
    assert_same(read(text, "Etc/GMT-1")[0], samples)


@pytest.mark.parametrize(
    ("samples", "hours"),
    [
        (around(SPRING, -1, 0, 30, 61), 1),
        (around(SPRING, 30), 1),
        (around(AUTUMN, *range(-60, 2)), 2),
    ],
)
def test_a_clock_that_ran_straight_through_a_change_keeps_its_offset(read, samples, hours):
    text = table(samples, stamp=LOCAL, zone=timezone(timedelta(hours=hours)))
    found, recording = read(text, "Europe/Berlin")
    assert_same(found, samples)
    assert f"all its times were read at UTC+0{hours}:00" in recording.warnings[0]


@pytest.mark.parametrize(
    "stamp",
    [
        lambda m: (m - START).total_seconds(),
        lambda m: (m - START) // timedelta(milliseconds=1) + 5000,
        lambda m: (micros(m) - micros(START)) * 1000 + 1_493_000_000_000,  # like Unix ms in 2017
        "%H:%M:%S.%f",
        "%M:%S.%f",
    ],
)
def test_times_with_no_date_need_a_start(read, stamp):
    text = table(SIGNAL, stamp=stamp)
    with pytest.raises(RecordingError, match=r"have no date.*--start"):
        read(text, "UTC")
    assert_same(read(text, start=START)[0], SIGNAL)


def test_times_of_day_take_their_date_from_the_start_and_pass_midnight(read, any_piece_size):
    late = signal(start=datetime(2026, 3, 17, 23, 59, 55, tzinfo=UTC))
    text = table(late, stamp="%H:%M:%S.%f")
    assert_same(read(text, "UTC", start=datetime.fromisoformat("2026-03-17"))[0], late)


@pytest.mark.parametrize("header", ["x,y,z", None])
def test_no_time_column_needs_a_start_and_a_rate(read, header):
    text = table(SIGNAL, header, None)
    for given_alone in ({}, {"start": START}, {"rate_hz": 50}):
        with pytest.raises(RecordingError, match=r"no time column.*--start.*--rate-hz"):
            read(text, **given_alone)
    assert_same(read(text, start=START, rate_hz=50)[0], SIGNAL)


def test_row_numbers_are_not_taken_for_milliseconds(read):
    text = table(SIGNAL, stamp=lambda m: (m - START) // timedelta(milliseconds=20))
    with pytest.raises(RecordingError, match="--time-unit or --rate-hz"):
        read(text, start=START)
    assert_same(read(text, start=START, rate_hz=50)[0], SIGNAL)


@pytest.mark.parametrize(
    ("stamp", "rate_hz", "seconds"),
    [("%Y-%m-%dT%H:%M:%SZ", 50, 12), ("%-m/%d/%Y %-H:%MZ", 12.5, 200)],
)
def test_times_that_a_spreadsheet_rounded_are_spread_again(
    read, stamp, rate_hz, seconds, any_piece_size
):
    samples = signal(seconds, rate_hz, START + timedelta(seconds=30.4))
    found, recording = read(table(samples, stamp=stamp))
    assert_same(found, samples, within_us=1000)
    assert f"spread evenly over it, at about {rate_hz} Hz" in recording.warnings[0]


def test_unix_times_rounded_to_six_digits_are_refused(read):
    with pytest.raises(RecordingError, match="rows all have the same time"):
        read(table(SIGNAL, stamp=lambda m: f"{micros(m) / 1000:.5E}"))


def test_some_local_times_among_offsets_are_not_taken_for_utc(read):
    later = table(signal(2, start=START + timedelta(hours=1)), None, LOCAL, zone=BERLIN)
    with pytest.raises(RecordingError, match="--tz"):
        read(table(SIGNAL) + later)
    assert np.ptp(read(table(SIGNAL) + later, "Europe/Berlin")[0].time_us) == 3_601_980_000
