"""Dating a sensor's log, and taking from it only what the stream missed. All is simulated."""

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bodyhub_gateway.backfill import dating, ledger
from bodyhub_gateway.backfill.dating import SensorClock
from bodyhub_gateway.backfill.ledger import Ledger
from bodyhub_gateway.backfill.memory import Logged
from tests.support.home import MONDAY_US

S, HOUR, STEP = 1_000_000, 3600_000_000, 20_000
WRAP = 2**32 * 1000


def reading(elapsed_us, start_us=0, ppm=0):
    return (start_us + np.round(np.asarray(elapsed_us) * (1 + ppm / 1e6)).astype(np.int64)) % WRAP


def watch(clock, first_us, last_us, noise_us=0, reset=0, **how):
    rng = np.random.default_rng(first_us)
    for count, at_us in enumerate(np.linspace(first_us, last_us, 60).astype(int).tolist()):
        seen_us = MONDAY_US + at_us + int(rng.integers(-noise_us, noise_us + 1))
        clock.observe(reset, int(reading(at_us, **how)), seen_us, moves_last=count > 1)


def error_us(clock, elapsed_us, likely_us, now_us=100 * HOUR, reset=0, **how):
    clock_us = reading(elapsed_us, **how)
    dated = clock.date(reset, clock_us, [MONDAY_US + at for at in likely_us], MONDAY_US + now_us)
    return np.abs(dated - MONDAY_US - elapsed_us).max()


@given(st.integers(-200, 200), st.integers(0, 30), st.integers(1, 48))
def test_an_absence_is_dated_through_drift_and_a_wrap(ppm, wrap_h, away_h):
    clock, how = SensorClock(WRAP), {"ppm": ppm, "start_us": WRAP - wrap_h * HOUR - 1}
    watch(clock, 0, HOUR, 15_000, **how)
    watch(clock, (1 + away_h) * HOUR, (1 + away_h) * HOUR + 60 * S, 15_000, **how)
    assert len(clock.eras) == 1
    assert error_us(clock, np.arange(HOUR, (1 + away_h) * HOUR, 60 * S), [], **how) < 16_000


@pytest.mark.parametrize("ppm", [-60, 20, 24_000])  # the last counts 1,024 for a second
def test_the_drift_measured_at_home_dates_a_log_that_ends_in_a_flat_battery(ppm):
    clock = SensorClock(WRAP)
    watch(clock, 0, 600 * S, ppm=ppm)
    watch(clock, 601 * S, 12 * HOUR, 15_000, ppm=ppm)
    watch(clock, 20 * HOUR, 21 * HOUR, 15_000, start_us=-19 * HOUR, ppm=ppm)
    assert len(clock.eras) == 2
    assert error_us(clock, np.arange(12 * HOUR, 16 * HOUR, S), [12 * HOUR], ppm=ppm) < 30_000


def test_a_clock_that_shows_its_old_times_again_is_told_by_where_logs_began():
    clock, starts_us = SensorClock(WRAP), [60 * S, 3 * HOUR]
    watch(clock, 60 * S, 90 * S)
    watch(clock, 3 * HOUR, 4 * HOUR, start_us=-120 * S)
    assert error_us(clock, np.arange(60 * S, 110 * S, STEP), starts_us) == 0
    later_us = np.arange(3 * HOUR, 3 * HOUR + 50 * S, STEP)
    assert error_us(clock, later_us, starts_us, start_us=-120 * S) == 0


def test_a_reset_that_keeps_the_tick_is_told_by_its_id():
    clock = SensorClock(WRAP)
    watch(clock, 0, HOUR, reset=1)
    watch(clock, 2 * HOUR, 3 * HOUR, reset=2, start_us=-S)
    assert error_us(clock, np.arange(HOUR, 2 * HOUR - S, S), [3 * HOUR], reset=1) == 0
    assert clock.date(3, reading([HOUR]), [], MONDAY_US + 3 * HOUR) is None


def fresh():
    return Ledger(hardware_id="unit", clock=SensorClock(WRAP), period_us=STEP)


def stream(book, first, end):
    for number in (first, end - 1):
        book.clock.observe(0, number * STEP, MONDAY_US + number * STEP)
    book.note_streamed(MONDAY_US + first * STEP, MONDAY_US + (end - 1) * STEP)


def fetch(book, first, end):
    """The numbers of the samples that are spooled with a date, and of those without."""
    numbers = np.arange(first, end)
    logged = Logged("log", 0, numbers * STEP, np.repeat(numbers, 3).reshape(-1, 3).astype("f4"))
    found = {True: [], False: []}
    for samples, is_dated in book.take(logged, MONDAY_US + HOUR):
        assert (
            samples.time_us == MONDAY_US * is_dated + samples.acc_g[:, 0].astype(int) * STEP
        ).all()
        found[is_dated] += samples.acc_g[:, 0].astype(int).tolist()
    return found[True], found[False]


@given(st.sets(st.integers(1, 60)), st.lists(st.integers(1, 640), max_size=4), st.integers(5, 90))
def test_every_sample_is_spooled_once_however_often_a_fetch_starts_again(missed, cuts, page):
    book, spooled = fresh(), []
    for frame in sorted(set(range(64)) - missed):
        stream(book, 10 * frame, 10 * frame + 10)
        spooled += range(10 * frame, 10 * frame + 10)
    for end in [*cuts, 640]:
        book = msgspec.json.decode(msgspec.json.encode(book), type=Ledger)
        for first in range(0, end, page):
            spooled += fetch(book, first, min(first + page, end))[0]
    assert sorted(spooled) == list(range(640))
    assert not book.gaps()


def test_what_was_logged_before_this_gateway_knew_the_sensor_gets_no_date():
    book = fresh()
    stream(book, 1000, 2000)
    assert fetch(book, 0, 600) == ([], list(range(600)))
    assert fetch(book, 0, 1500) == ([], list(range(600, 999)))


def test_a_gap_that_no_log_fills_is_a_loss_with_its_cause():
    book = fresh()
    for first in (0, 10_000, 10_600, 30_000):
        stream(book, first, first + 500)
    book.note_cause(MONDAY_US + 10_000 * STEP, "memory_full")
    fetch(book, 0, 4000)
    book.settle(MONDAY_US + 20_000 * STEP)
    (loss,) = book.losses
    assert (loss.start_us, loss.cause) == (MONDAY_US + 3999 * STEP, "memory_full")
    assert book.held[0][1] == MONDAY_US + 11_099 * STEP


@pytest.mark.parametrize(("away_s", "gaps"), [(8, 0), (3600, 1)])
def test_a_restart_excuses_only_a_short_gap(away_s, gaps):
    book = fresh()
    stream(book, 0, 500)
    book.void = True
    stream(book, 500, 510)
    stream(book, 50 * away_s + 500, 50 * away_s + 600)
    assert (len(book.gaps()), book.void) == (gaps, False)


def test_a_restart_does_not_excuse_a_gap_in_which_a_log_began():
    book = fresh()
    stream(book, 0, 500)
    book.void = True
    book.note_start(MONDAY_US + 1000 * STEP)
    stream(book, 2500, 2600)
    assert fetch(book, 1000, 2600)[0] == list(range(1000, 2500))


def test_a_clock_that_is_set_back_does_not_hide_later_gaps():
    book = fresh()
    book.note_streamed(MONDAY_US, MONDAY_US + 5 * HOUR)
    book.note_streamed(MONDAY_US + HOUR, MONDAY_US + 2 * HOUR)
    book.note_streamed(MONDAY_US + 3 * HOUR, MONDAY_US + 4 * HOUR)
    assert book.gaps() == [(MONDAY_US + 2 * HOUR, MONDAY_US + 3 * HOUR)]


def test_a_link_that_drops_all_day_keeps_the_ledger_small_and_loses_no_gap():
    book, spooled = fresh(), []
    for first in range(0, 60_000, 100):
        stream(book, first, first + 80)
        spooled += range(first, first + 80)
    assert len(book.held) <= ledger.MAX_SPANS
    assert len(book.clock.eras[0].anchors) <= dating.MAX_ANCHORS
    assert set(spooled + fetch(book, 0, 59_980)[0]) == set(range(59_980))


def test_a_log_that_skips_a_sample_between_pages_leaves_no_gap_there():
    book, end = fresh(), 1000 + 20 * (ledger.MAX_SPANS + 300)
    stream(book, 0, 1000)
    stream(book, end, end + 100)
    for first in range(1000, end, 20):
        assert fetch(book, first, first + 19)[0] == list(range(first, first + 19))
        assert book.held[0][1] >= MONDAY_US + (first + 18) * STEP
    book.settle(MONDAY_US + HOUR)
    assert book.losses == []
