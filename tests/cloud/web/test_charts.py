import math
from datetime import date, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bodyhub_cloud.analysis.patient import PatientFacts
from bodyhub_cloud.analysis.profile.trends import summarise
from bodyhub_cloud.analysis.profile.unseen import Horizon
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.clinic.care.goals import Goal, Kind
from bodyhub_cloud.clinic.patients import Patient
from bodyhub_cloud.core import formats
from bodyhub_cloud.core.clock import FOREVER_US
from bodyhub_cloud.core.local_days import local_time_us
from bodyhub_cloud.web.charts import actogram, timeline
from bodyhub_cloud.web.charts.periods import by_day, by_week
from bodyhub_cloud.web.charts.plot import Plot
from bodyhub_cloud.web.charts.trends import Trends
from tests.support import diary

DAY = date(2026, 3, 2)
ZONE = "Europe/London"
QUARTERS = [(Activity.LYING, 360), (Activity.NON_WEAR, 360), (None, 360), (Activity.WALKING, 180)]


def spans(boxes):
    return sorted((round(box.x, 1), round(box.x + box.width, 1), box.style) for box in boxes)


def test_rest_non_wear_missing_data_and_the_future_each_have_their_own_look():
    minutes = diary.minutes_of(DAY, QUARTERS, ZONE)
    drawn = timeline.draw(minutes, DAY, Horizon(local_time_us(DAY, 21, ZONE), ZONE))
    assert spans(drawn.activity.boxes + drawn.activity.shades) == [
        (0, 25, "a-lying"),
        (25, 50, "a-non_wear"),
        (50, 75, "no-data"),
        (75, 87.5, "a-walking"),
        (87.5, 100, "future"),
    ]
    assert spans(drawn.intensity.boxes) == [(0, 25, "i-sedentary"), (75, 87.5, "i-moderate")]
    assert drawn.heart_rate.lines[0].path.count("M") == 2  # no line across the gap


@pytest.mark.parametrize(("day", "hours"), [(date(2026, 3, 29), 23), (date(2026, 10, 25), 25)])
def test_on_a_clock_change_a_noon_walk_is_at_noon_in_both_charts(day, hours):
    plan = [(Activity.LYING, (hours - 12) * 60), (Activity.WALKING, 60)]
    minutes, days = diary.days_of({day: plan}, PatientFacts(time_zone=ZONE))
    drawn = timeline.draw(minutes, day, Horizon(FOREVER_US, ZONE))
    (noon,) = (tick.at for tick in drawn.heart_rate.x_ticks if tick.text == "12:00")
    assert drawn.activity.boxes[-1].x == noon == pytest.approx(100 * (hours - 12) / hours, abs=0.01)
    by = actogram.Colouring.ACTIVITY
    (row,) = actogram.draw(minutes, by_day(days, day, day), Horizon(FOREVER_US, ZONE), by).rows
    assert row.clock_change
    assert (50, 54.2, "a-walking") in spans(row.plot.shades)


def test_an_unknown_day_has_no_bar_but_a_measured_zero_has_one():
    plans = [
        diary.ordinary_day(40),
        diary.ordinary_day(0),
        [(Activity.WALKING, 20)],
        diary.NOT_WORN,
    ]
    _, days = diary.days_of({DAY + timedelta(n): plan for n, plan in enumerate(plans)})
    patient = Patient(id="p", name="A", created_us=0, surgery_date=DAY + timedelta(2))
    goal = Goal(1, "p", Kind.DAILY_STEPS, 3000, None, None, DAY + timedelta(1), None, "clinician")
    trends = Trends(patient, by_day(days, DAY, DAY + timedelta(4)), [goal])
    for plot in (trends.steps(), trends.active_minutes()):
        assert [box.height for box in plot.boxes] == [100, 1, 50]
        assert plot.boxes[2].style == "partial"
        assert spans(plot.shades) == [(60, 80, "a-non_wear faint"), (80, 100, "no-data")]
        assert [(event.at, event.text) for event in plot.events] == [(50, "Surgery")]
    assert [(level.x, level.width, level.y) for level in trends.steps().levels] == [(20, 80, 25)]
    (week,) = by_week(days, DAY, DAY + timedelta(6))
    assert (week["steps"], week.valid, week.caution) == (2000, False, "2 valid days")


def test_a_years_bars_agree_with_the_summary_of_each_week():
    kinds = [
        diary.ordinary_day(40),
        diary.NOT_WORN,
        diary.ordinary_day(5),
        [(Activity.WALKING, 20)],
    ]
    _, days = diary.days_of({DAY + timedelta(n): kinds[n % 4] for n in (*range(11), 22, 23, 24)})
    days["kcal"][0] = math.nan
    weeks = by_week(days, DAY - timedelta(1), DAY + timedelta(23))
    assert [week.valid_days for week in weeks] == [3, 3, 0, 1]
    for week in weeks:
        summary = summarise(days, week.first, week.last)
        assert (week.days_with_data, week.valid_days) == (
            summary.days_with_data,
            summary.valid_days,
        )
        assert week.figures == pytest.approx(summary.daily, abs=0.01)


@given(st.lists(st.floats(0, 1e6) | st.just(math.nan), max_size=5), st.booleans())
def test_an_axis_holds_every_value_and_its_labels_are_exact(values, from_zero):
    plot = Plot("", (0, 1))
    plot.fit(values, from_zero=from_zero)
    low, high = plot.y_range
    assert all(low <= value <= high for value in values if not math.isnan(value))
    assert 2 <= len(plot.y_ticks) <= 7
    for tick in plot.y_ticks:
        assert plot.y(float(tick.text.replace(",", "").replace("−", "-"))) == tick.at


@pytest.mark.parametrize("write", [formats.number, formats.duration, formats.percent])
def test_unknown_is_a_dash_and_zero_is_zero(write):
    assert write(None) == write(math.nan) == "–"
    assert write(0).startswith("0")
