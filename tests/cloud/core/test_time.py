from datetime import UTC, date

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import FOREVER_US, HOUR_US, to_datetime, to_us
from bodyhub_cloud.core.local_days import date_key_us, date_of_key, day_bounds_us, local_date

ZONES = st.sampled_from(["UTC", "Europe/Lisbon", "Australia/Lord_Howe", "Pacific/Kiritimati"])
SPANS = st.tuples(st.integers(-50, 50), st.integers(1, 30)).map(lambda s: (s[0], s[0] + s[1]))


def points(*some):
    return [point for span in some for point in range(*span)]


@given(st.integers(0, FOREVER_US), ZONES)
def test_a_time_is_the_same_in_any_zone_and_lies_in_its_local_day(time_us, zone):
    assert to_datetime(time_us).tzinfo is UTC
    assert to_us(to_datetime(time_us, zone)) == time_us
    day = local_date(time_us, zone)
    start_us, end_us = day_bounds_us(day, zone)
    assert start_us <= time_us < end_us
    assert date_of_key(date_key_us(day)) == day


@pytest.mark.parametrize(("day", "hours"), [(date(2026, 3, 29), 23), (date(2026, 10, 25), 25)])
def test_a_clock_change_alters_the_day_s_length(day, hours):
    start_us, end_us = day_bounds_us(day, "Europe/Lisbon")
    assert end_us - start_us == hours * HOUR_US


@given(SPANS, SPANS, st.integers(1, 9))
def test_spans_behave_as_sets_of_moments(one, other, unit):
    first, second = set(points(one)), set(points(other))
    assert points(*spans.merge([one, other])) == sorted(first | second)
    assert points(spans.overlap(one, other) or (0, 0)) == sorted(first & second)
    assert points(*spans.without(one, other)) == sorted(first - second)
    assert points(*spans.split(one, unit)) == points(one)
    assert all(start // unit == (end - 1) // unit for start, end in spans.split(one, unit))
