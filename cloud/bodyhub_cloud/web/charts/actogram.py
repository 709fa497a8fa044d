"""Many days, one under another on an axis of clock time, so that a routine shows as a pattern."""

from collections.abc import Sequence
from datetime import date
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from bodyhub_cloud.analysis.log_rows import INTENSITY_COLUMNS, Rows, between
from bodyhub_cloud.analysis.profile.unseen import Horizon
from bodyhub_cloud.analysis.vocabulary import LEVELS, Activity
from bodyhub_cloud.core import formats, spans
from bodyhub_cloud.core.clock import DAY_US, HOUR_US, MINUTE_US, to_datetime
from bodyhub_cloud.core.local_days import day_bounds_us
from bodyhub_cloud.web.charts import styles
from bodyhub_cloud.web.charts.periods import Period
from bodyhub_cloud.web.charts.plot import Plot
from bodyhub_cloud.web.charts.timeline import gaps, runs

BIN_US = 5 * MINUTE_US
_LOWEST, _FULL_MAD_MG = 0.12, 400  # a bar is full at about the MAD of fast walking
_BACKDROPS = {Activity.LYING: "rest", Activity.NON_WEAR: "a-non_wear faint"}


class Colouring(StrEnum):
    INTENSITY = "intensity"
    ACTIVITY = "activity"


class Row(NamedTuple):
    period: Period
    plot: Plot
    clock_change: bool


class Actogram(NamedTuple):
    rows: list[Row]
    axis: Plot
    legend: list[tuple[str, str]]


def draw(minutes: Rows, days: Sequence[Period], horizon: Horizon, colouring: Colouring) -> Actogram:
    rows = [_row(minutes, period, horizon, colouring) for period in days]
    axis = Plot("The hours of the day", (0, DAY_US))
    for hour in range(0, 25, 3):
        style = {0: "at-start", 24: "at-end"}.get(hour, "minor" if hour % 2 else "")
        axis.tick(hour * HOUR_US, f"{hour:02}:00", style)
    if colouring is Colouring.ACTIVITY:
        legend = styles.activity_legend(np.unique(minutes["activity"]).tolist())
    else:
        unknown = styles.activity_legend([Activity.UNKNOWN])
        legend = [*styles.legend(LEVELS), ("rest", "Lying"), *unknown]
    if any(box.style == styles.AWAITED[0] for row in rows for box in row.plot.shades):
        legend.append(styles.AWAITED)
    return Actogram(rows, axis, legend)


def _row(minutes: Rows, period: Period, horizon: Horizon, colouring: Colouring) -> Row:
    zone, now_us = horizon.zone, horizon.time_us
    start_us, end_us = day_bounds_us(period.first, zone)
    own = _by_the_clock(between(minutes, start_us, end_us), period.first, zone)
    elapsed_us = DAY_US if now_us >= end_us else _clock_us(now_us, zone) * (now_us >= start_us)
    worn = formats.duration(period["wear_s"])
    plot = Plot(f"{period.title}: " + (f"worn {worn}" if len(own) else "no data"), (0, DAY_US))
    awaited = [
        (_clock_us(first_us, zone), DAY_US if last_us == end_us else _clock_us(last_us, zone))
        for first_us, last_us in spans.within(horizon.awaited, (start_us, end_us))
    ]
    missing = gaps(own["time_us"], 0, elapsed_us)
    unseen = spans.subtract(missing, awaited)
    for gap in unseen:
        plot.shade(*gap, styles.NO_DATA[0])
    for gap in spans.subtract(missing, unseen):
        plot.shade(*gap, styles.AWAITED[0])
    plot.shade(elapsed_us, DAY_US, "future")
    for start, end, code in sorted(runs(own["time_us"], own["activity"]), key=lambda run: run[2]):
        activity = Activity(code)
        if colouring is Colouring.ACTIVITY:
            plot.shade(start, end, styles.style(activity))
        elif activity <= Activity.LYING:
            plot.shade(start, end, _BACKDROPS.get(activity, styles.style(activity)))
    if colouring is Colouring.INTENSITY:
        _movement(plot, own)
    return Row(period, plot, end_us - start_us != DAY_US)


def _movement(plot: Plot, minutes: Rows) -> None:
    """A bar for each five minutes: as high as their movement, coloured by their intensity."""
    minutes = minutes[(minutes["intensity"] > 0) & ~np.isnan(minutes["mad_mg"])]
    bins, members = np.unique(minutes["time_us"] // BIN_US, return_inverse=True)
    if not len(bins):
        return
    mad_mg = np.bincount(members, minutes["mad_mg"]) / np.bincount(members)
    tops = _LOWEST + (1 - _LOWEST) * np.sqrt(mad_mg / _FULL_MAD_MG)
    seconds = [np.bincount(members, minutes[name]) for name in INTENSITY_COLUMNS.values()]
    commonest = np.argmax(seconds, axis=0)
    for index, level in enumerate(INTENSITY_COLUMNS):
        starts, heights = bins[commonest == index] * BIN_US, tops[commonest == index]
        bars = zip(starts.tolist(), (starts + BIN_US).tolist(), heights.tolist(), strict=True)
        plot.columns(bars, styles.style(level))


def _by_the_clock(minutes: Rows, day: date, zone: str) -> Rows:
    """A day's rows, timed from midnight by the clock. An hour that came twice is shown once."""
    start_us, end_us = day_bounds_us(day, zone)
    shifted = minutes.copy()
    if end_us - start_us == DAY_US:
        shifted["time_us"] -= start_us
        return shifted
    shifted["time_us"] = [_clock_us(time_us, zone) for time_us in minutes["time_us"].tolist()]
    return shifted[np.unique(shifted["time_us"], return_index=True)[1]]


def _clock_us(time_us: int, zone: str) -> int:
    local = to_datetime(time_us, zone)
    return local.hour * HOUR_US + local.minute * MINUTE_US
