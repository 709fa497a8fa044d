"""Clocks that are reset, counters that wrap or start again, and the units of counted times."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import bodyhub
from bodyhub_cloud.recordings import RecordingError
from bodyhub_shared.samples import Samples
from tests.support import recording_files as files
from tests.support.recording_files import START, assert_same, micros, signal, table

SIGNAL = signal(144, 25, per_g=256)
Y2K = datetime(2000, 1, 1, 0, 0, 5, tzinfo=UTC)
ELAPSED_MS = (SIGNAL.time_us - SIGNAL.time_us[0]) // 1000


def misdated(rows, moment, samples=SIGNAL):
    time_us = samples.time_us.copy()
    time_us[rows] += micros(moment) - time_us[rows][0]
    return Samples(time_us, samples.acc_g)


def counted(numbers):
    numbers = iter(numbers.tolist())
    return table(SIGNAL, stamp=lambda _: next(numbers))


@pytest.mark.parametrize(
    ("rows", "moment", "words"),
    [
        (
            np.s_[1800:],
            Y2K,
            "at 2026-03-17 10:01:11 CET its clock was reset to 2000-01-01 01:00:05",
        ),
        (np.s_[1800:], Y2K.replace(year=1970), "reset to 1970-01-01"),
        (np.s_[1800:], Y2K.replace(year=2024), "reset to 2024-01-01"),
        (np.s_[900:1800], Y2K, "the 36\xa0s recorded after this reset"),
        (np.s_[:900], Y2K, "was set only at 2026-03-17 10:00:36"),
        (np.s_[900:1800], Y2K.replace(year=2046), "leapt to 2046-01-01"),
    ],
)
def test_rows_under_a_reset_clock_are_dated_by_the_others(read, rows, moment, words, small_pieces):
    found, recording = read(table(misdated(rows, moment)), "Europe/Berlin")
    assert_same(found, SIGNAL)
    (warning,) = recording.warnings
    assert words in warning


@pytest.mark.parametrize("moment", [Y2K, START - timedelta(hours=1)])
def test_a_logger_s_own_file_never_goes_back_but_for_its_clock(read, moment):
    samples = signal(24, 100, per_g=256)
    content = files.cwa_header() + files.cwa_sectors(misdated(np.s_[1200:], moment, samples))
    found, recording = read(content, "UTC")
    assert_same(found, samples, within_us=1000)
    (warning,) = recording.warnings
    assert "at 2026-03-17 09:00:11 UTC its clock was reset" in warning


@pytest.mark.parametrize(
    ("rows", "moment", "words"),
    [
        (np.s_[1800:], START - timedelta(days=7), "go back from 2026-03-17 09:01:11 UTC to 2026"),
        (np.s_[1800:], START.replace(year=2046), "leap from 2026-03-17 09:01:11 UTC to 2046"),
        (np.s_[:], Y2K, "had never been set"),
    ],
)
def test_a_jump_that_may_be_true_is_kept_and_named(read, rows, moment, words):
    samples = misdated(rows, moment)
    found, recording = read(table(samples))
    assert_same(found, samples[samples.time_us.argsort()])
    assert words in recording.warnings[-1]


@pytest.mark.parametrize(
    ("numbers", "words"),
    [
        ((ELAPSED_MS + 2**32 - 200) % 2**32, "wrapped round once"),
        ((ELAPSED_MS * 1000 + 2**32 - 99_000_000) % 2**32, "wrapped round once"),
        ((ELAPSED_MS + 2**31 - 99_000 + 2**31) % 2**32 - 2**31, "wrapped round once"),
        ((ELAPSED_MS + 500) % 2**16, "wrapped round 2 times"),
        (np.where(ELAPSED_MS < 80_000, ELAPSED_MS, ELAPSED_MS - 80_000), "started again"),
    ],
    ids=["ms", "µs", "signed", "16 bits", "restart"],
)
def test_a_counter_is_followed_round(read, numbers, words, small_pieces):
    found, recording = read(counted(numbers), start=START)
    assert_same(found, SIGNAL)
    (warning,) = recording.warnings
    assert words in warning
    profile = bodyhub.classify({"hip": (numbers, SIGNAL.acc_g)}, start=START)
    assert (words in profile.warnings[0], len(profile.epochs)) == (True, 29)


def test_rows_of_a_counter_that_are_only_repeated_or_misplaced_are_no_restart(read):
    header, *rows = counted(ELAPSED_MS).splitlines(keepends=True)
    for muddled in (rows + rows, rows[:500] + rows[900:] + rows[500:900]):
        assert_same(read(header + "".join(muddled), start=START)[0], SIGNAL)


@pytest.mark.parametrize("rows", [np.r_[:100, 300:3600, 100:200], np.r_[:5, 6:1620, 5, 1620:3600]])
def test_a_counter_s_rows_that_come_late_are_no_restart_or_wrap(read, rows):
    header, *lines = counted(ELAPSED_MS).splitlines(keepends=True)
    found, _ = read(header + "".join(lines[row] for row in rows), start=START)
    assert_same(found, SIGNAL[np.sort(rows)])


@pytest.mark.parametrize(
    "starts",
    [
        ("2026-03-17T09:00", "2026-03-18T09:00", "2026-03-17T09:01"),
        ("2026-03-17T09:00", "2027-06-17T09:00", "2026-03-19T09:00"),
        ("2026-03-17T09:00", "2026-03-17T11:00", "2026-03-17T09:01"),
        ("2026-03-17T09:00", "2025-12-31T14:00"),
        ("2025-01-01T10:00", "2026-03-17T09:00"),
    ],
)
def test_visits_that_are_joined_in_any_order_keep_their_dates(read, starts):
    visits = [signal(30, 25, datetime.fromisoformat(at), seed=n) for n, at in enumerate(starts)]
    joined = Samples.concatenate(visits)
    assert_same(read(table(joined))[0], joined[joined.time_us.argsort()])


@pytest.mark.parametrize(
    ("numbers", "within_us"),
    [
        (ELAPSED_MS + 1_700_000_000, 0),
        (ELAPSED_MS * 1000 + 1_700_000_000_000, 0),
        (ELAPSED_MS * 10**6 + 1_700_000_000_000_000, 0),
        (ELAPSED_MS // 320 * 320, 0),
        (ELAPSED_MS // 160 * 160 + ELAPSED_MS % 160 // 40, 120_000),
    ],
    ids=["ms like Unix s", "µs like Unix ms", "ns like Unix µs", "in packets", "in bursts"],
)
def test_the_steps_of_a_count_show_its_unit(read, numbers, within_us):
    with pytest.raises(RecordingError, match=r"have no date\. .*--start"):
        read(counted(numbers))
    assert_same(read(counted(numbers), start=START)[0], SIGNAL, within_us=within_us)


@pytest.mark.parametrize("epoch_s", [5, 60])
def test_dated_epochs_are_not_taken_for_a_counter(read, epoch_s):
    with pytest.raises(RecordingError, match="not epoch summaries"):
        read(counted(np.arange(len(SIGNAL)) * epoch_s + 1_700_000_000))
