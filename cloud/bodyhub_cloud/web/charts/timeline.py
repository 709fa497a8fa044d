"""A day, minute by minute: activity, intensity and heart rate on one axis of true time."""

import math
from collections.abc import Iterator, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from bodyhub_cloud.analysis import vocabulary
from bodyhub_cloud.analysis.arrays import known_mean, stretches
from bodyhub_cloud.analysis.log_rows import Ints, Rows, between
from bodyhub_cloud.analysis.profile.unseen import Horizon
from bodyhub_cloud.analysis.vocabulary import LEVELS, Activity, Intensity
from bodyhub_cloud.clinic.labelling.labels import Label
from bodyhub_cloud.core import formats, spans
from bodyhub_cloud.core.clock import MINUTE_US
from bodyhub_cloud.core.local_days import day_bounds_us, local_time_us
from bodyhub_cloud.web.charts import styles
from bodyhub_cloud.web.charts.plot import Plot

_PULSE_POINTS = 288


class Timeline(NamedTuple):
    activity: Plot
    intensity: Plot
    heart_rate: Plot | None
    legend: list[tuple[str, str]]
    has_data: bool
    lost: list[tuple[spans.Span, str, str]]  # gaps with a known cause: what they are, and why
    labels: Plot | None = None

    def with_labels(self, labels: Sequence[Label], zone: str) -> "Timeline":
        """What clinicians saw, in a band beside what the model said."""
        start_us, end_us = self.activity.x_range
        if not (
            shown := [one for one in labels if one.start_us < end_us and one.end_us > start_us]
        ):
            return self
        band = Plot("The labels, which are listed below", self.activity.x_range)
        band.set_y_ticks({0: "", 0.5: "Labels", 1: ""})
        for label in shown:
            band.bar(*label.span, 1, styles.style(label.activity))
            band.tip(*label.span, _tip(vocabulary.words(label.activity), *label.span, zone))
        seen = styles.legend(sorted({label.activity for label in shown}))
        return self._replace(labels=band, legend=list(dict.fromkeys(self.legend + seen)))


def draw(
    minutes: Rows,
    day: date,
    horizon: Horizon,
    hours: tuple[int, int] = (0, 24),
    losses: Sequence[tuple[spans.Span, str]] = (),
) -> Timeline:
    zone, now_us = horizon.zone, horizon.time_us
    span = (_hour_us(day, hours[0], zone), _hour_us(day, hours[1], zone))
    if span[0] == span[1]:  # a date that the zone left out
        span = (span[0], span[0] + MINUTE_US)
    minutes = between(minutes, *span)
    title = formats.day(day, "long")
    activity = Plot(f"Activity through {title}. The tables give the same in figures.", span)
    intensity = Plot(f"Intensity through {title}", span)
    intensity.set_y_ticks({0: "", **{float(level): vocabulary.words(level) for level in LEVELS}})
    for start_us, end_us, code in runs(minutes["time_us"], minutes["activity"]):
        word = Activity(code)
        activity.bar(start_us, end_us, 1, styles.style(word))
        activity.tip(start_us, end_us, _tip(vocabulary.words(word), start_us, end_us, zone))
        if word is Activity.NON_WEAR:
            intensity.shade(start_us, end_us, f"{styles.style(word)} faint")
    for start_us, end_us, code in runs(minutes["time_us"], minutes["intensity"]):
        if level := Intensity(code):
            intensity.bar(start_us, end_us, level, styles.style(level))
            intensity.tip(start_us, end_us, _tip(vocabulary.words(level), start_us, end_us, zone))
    heart_rate = _heart_rate(minutes, span, zone, title)
    plots = [activity, intensity, *filter(None, [heart_rate])]
    missing = gaps(minutes["time_us"], span[0], min(span[1], now_us))
    unseen, lost = spans.subtract(missing, horizon.awaited), []
    drawn = [(gap, *styles.AWAITED) for gap in spans.subtract(missing, unseen)]
    for loss, cause in losses:
        for gap in spans.within(unseen, loss):
            is_unworn = not spans.subtract([gap], horizon.docked)
            lost.append((gap, "Not worn" if is_unworn else "Not seen", cause))
        unseen = spans.subtract(unseen, [loss])
    drawn += [(gap, styles.NO_DATA[0], f"{what}. {cause}") for gap, what, cause in lost]
    drawn += [(gap, *styles.NO_DATA) for gap in unseen]
    for plot in plots:
        for gap, style, text in drawn:
            plot.shade(*gap, style)
            plot.tip(*gap, _tip(text, *gap, zone))
        plot.shade(now_us, span[1], "future")
        plot.event(now_us, "Now" if plot is activity else "", "minor")
    _hour_ticks(plots[-1], day, hours, zone)
    legend = styles.activity_legend(minutes["activity"].tolist())
    if spans.within(horizon.awaited, (span[0], min(span[1], now_us))):
        legend.append(styles.AWAITED)
    told = sorted(one for one in lost if spans.length_s([one[0]]) >= 60)
    return Timeline(activity, intensity, heart_rate, legend, bool(len(minutes)), told)


def runs(time_us: Ints, codes: Ints) -> Iterator[tuple[int, int, int]]:
    """Start, end and code of each stretch of adjoining minutes that have one code."""
    unbroken = (np.diff(time_us) == MINUTE_US) & (codes[1:] == codes[:-1])
    for first, end in stretches(np.ones(len(codes), np.bool_), unbroken):
        yield int(time_us[first]), int(time_us[end - 1]) + MINUTE_US, int(codes[first])


def gaps(time_us: Ints, start_us: int, end_us: int) -> list[tuple[int, int]]:
    """The parts of a span that none of these minutes covers."""
    starts = np.append(start_us, time_us + MINUTE_US)
    ends = np.append(time_us, end_us).clip(max=end_us)
    missing = starts < ends
    return list(zip(starts[missing].tolist(), ends[missing].tolist(), strict=True))


def _heart_rate(minutes: Rows, span: tuple[int, int], zone: str, title: str) -> Plot | None:
    if np.isnan(minutes["heart_rate_bpm"]).all():
        return None
    step_us = math.ceil((span[1] - span[0]) / _PULSE_POINTS / MINUTE_US) * MINUTE_US
    starts = range(*span, step_us)
    means = [known_mean(between(minutes, at, at + step_us)["heart_rate_bpm"]) for at in starts]
    plot = Plot(f"Heart rate through {title}", span)
    plot.fit(means, from_zero=False, least=40)
    plot.y_ticks = [tick._replace(text=f"{tick.text} bpm") for tick in plot.y_ticks]
    plot.line([at + step_us / 2 for at in starts], means, "main thin")
    for at, bpm in zip(starts, means, strict=True):
        if math.isfinite(bpm):
            plot.tip(at, at + step_us, f"{bpm:.0f} bpm\n{formats.clock(at, zone)}")
    return plot


def _hour_us(day: date, hour: int, zone: str) -> int:
    return day_bounds_us(day, zone)[1] if hour == 24 else local_time_us(day, hour, zone)


def _hour_ticks(plot: Plot, day: date, hours: tuple[int, int], zone: str) -> None:
    first, last = hours
    step = 3 if last - first > 12 else 1
    for index, hour in enumerate(range(first, last + 1, step)):
        style = {first: "at-start", last: "at-end"}.get(hour, "minor" if index % 2 else "")
        time_us = _hour_us(day, hour, zone)
        plot.tick(time_us, "24:00" if hour == 24 else formats.clock(time_us, zone), style)


def _tip(subject: str, start_us: int, end_us: int, zone: str) -> str:
    times = f"{formats.clock(start_us, zone)}–{formats.clock(end_us, zone)}"
    return f"{subject}\n{times}, {formats.duration((end_us - start_us) / 1e6)}"
