"""Charts with a bar or a point for each day or week."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property

import numpy as np

from bodyhub_cloud.analysis import vocabulary
from bodyhub_cloud.analysis.log_rows import ACTIVITY_COLUMNS
from bodyhub_cloud.analysis.patient import Weight
from bodyhub_cloud.analysis.profile import unseen
from bodyhub_cloud.analysis.vocabulary import Activity, Intensity
from bodyhub_cloud.clinic.care.goals import Goal, Kind
from bodyhub_cloud.clinic.patients import Patient
from bodyhub_cloud.core import formats
from bodyhub_cloud.core.formats import duration, number
from bodyhub_cloud.web.charts import model_changes, styles
from bodyhub_cloud.web.charts.periods import Period
from bodyhub_cloud.web.charts.plot import Plot

_BAR_SHARE = 0.72
_TEXT_ROOM = 18  # percent of the axis, on a phone
_TIME_COLUMNS = {
    **{vocabulary.words(each): ACTIVITY_COLUMNS[each] for each in styles.ACTIVITIES},
    styles.NO_DATA[1]: "no_data_s",
}
_HEART_RATES = (
    ("peak_heart_rate_bpm", "second thin", "Peak"),
    ("resting_heart_rate_bpm", "main", "Resting"),
)


@dataclass(frozen=True)
class Trends:
    patient: Patient
    periods: Sequence[Period]
    goals: Sequence[Goal] = ()

    @cached_property
    def changes(self) -> list[model_changes.ModelChange]:
        return model_changes.find(np.concatenate([each.rows for each in self.periods]))

    def steps(self) -> Plot:
        targets = self._targets(Kind.DAILY_STEPS, days=1)
        plot = self._bars("Steps a day", {"main": lambda each: each["steps"]}, targets, least=1000)
        self._tips(plot, lambda each: [number(each["steps"], unit="steps")])
        return plot

    def active_minutes(self) -> Plot:
        parts: dict[str, Callable[[Period], float]] = {
            styles.style(Intensity.MODERATE): lambda each: each["moderate_s"] / 60,
            styles.style(Intensity.VIGOROUS): lambda each: each["vigorous_s"] / 60,
        }
        targets = self._targets(Kind.ACTIVE_MINUTES, days=7)
        plot = self._bars("Active minutes a day", parts, targets, least=20)
        self._tips(
            plot,
            lambda each: [
                f"Moderate {duration(each['moderate_s'])}",
                f"Vigorous {duration(each['vigorous_s'])}",
            ],
        )
        return plot

    def energy(self) -> Plot:
        parts: dict[str, Callable[[Period], float]] = {
            "main": lambda each: each["active_kcal"],
            "soft": lambda each: each["resting_kcal"],
        }
        plot = self._bars("Energy a day while worn", parts, least=400)
        self._tips(
            plot,
            lambda each: [
                f"Active {number(each['active_kcal'], unit='kcal')}",
                f"Resting {number(each['resting_kcal'], unit='kcal')}",
            ],
        )
        return plot

    def wear(self) -> Plot:
        plot = self._axis("Hours worn a day", modelled=False)
        plot.set_y_ticks({hours: f"{hours} h" for hours in (0, 6, 12, 18, 24)})
        for each in self.periods:
            self._stack(plot, each, {"main": each["wear_s"] / 3600}, solid=each.valid)
        plot.level(self.patient.valid_day_wear_minutes / 60)
        self._tips(plot, lambda each: [f"Worn {duration(each['wear_s'])}"])
        return plot

    def activities(self) -> Plot:
        """How the 24 hours were spent."""
        plot = self._axis("Hours a day in each activity")
        plot.set_y_ticks({hours: f"{hours} h" for hours in (0, 6, 12, 18, 24)})
        columns = {styles.style(each): ACTIVITY_COLUMNS[each] for each in styles.ACTIVITIES}
        columns[styles.NO_DATA[0]] = "no_data_s"
        for each in self.periods:
            total_s, bottom = sum(each[name] for name in columns.values()), 0.0
            if math.isnan(total_s):
                plot.shade(*_span(each), styles.NO_DATA[0])
                continue
            span = _bar_span(each)
            for style, name in columns.items():
                top = bottom + 24 * each[name] / total_s  # a day of 23 or 25 hours fills it too
                plot.bar(*span, top, style, bottom)
                bottom = top
        self._tips(plot, _time_spent)
        return plot

    def activity_legend(self) -> list[tuple[str, str]]:
        return styles.activity_legend(
            activity
            for activity, name in ACTIVITY_COLUMNS.items()
            if any(each[name] > 0 for each in self.periods)
        )

    def heart_rate(self) -> Plot | None:
        every = [each[name] for each in self.periods for name, _, _ in _HEART_RATES]
        if all(map(math.isnan, every)):
            return None
        plot = self._axis("Resting and peak heart rate", modelled=False)
        plot.fit(every, from_zero=False, least=40)
        middles = [sum(_span(each)) / 2 for each in self.periods]
        for name, style, _ in _HEART_RATES:
            plot.line(middles, [each[name] for each in self.periods], style, dots=len(middles) < 40)
        self._tips(
            plot,
            lambda each: [
                f"{text} {number(each[name], unit='bpm')}" for name, _, text in _HEART_RATES
            ],
        )
        return plot

    def weight(self, weights: Sequence[Weight]) -> Plot | None:
        shown = [
            each for each in weights if self.periods[0].first <= each.day <= self.periods[-1].last
        ]
        if not shown:
            return None
        plot = self._axis("Weight in kilograms", modelled=False)
        masses = [each.mass_kg for each in shown]
        plot.fit(masses, from_zero=False)
        plot.line([each.day.toordinal() + 0.5 for each in shown], masses, dots=True)
        for each in self.periods:
            own = [weight for weight in shown if each.first <= weight.day <= each.last]
            if lines := [f"{formats.day(day)}: {number(kg, 1, 'kg')}" for day, kg in own]:
                plot.tip(*_span(each), "\n".join(lines))
        return plot

    def _bars(
        self,
        subject: str,
        parts: dict[str, Callable[[Period], float]],
        targets: Sequence[tuple[float, int, int]] = (),
        *,
        least: float,
    ) -> Plot:
        plot = self._axis(subject)
        stacks = [{style: part(each) for style, part in parts.items()} for each in self.periods]
        plot.fit(
            [*(sum(stack.values()) for stack in stacks), *(each[0] for each in targets)],
            least=least,
        )
        for each, stack in zip(self.periods, stacks, strict=True):
            self._stack(plot, each, stack, solid=each.whole)
        for target in targets:
            plot.level(*target)
        return plot

    def _targets(self, kind: Kind, days: int) -> list[tuple[float, int, int]]:
        """The daily share of each goal that held in these dates, with its span on the axis."""
        first, last = self.periods[0].first, self.periods[-1].last
        return [
            (goal.target / days, goal.start.toordinal(), (goal.end or last).toordinal() + 1)
            for goal in self.goals
            if goal.kind is kind and goal.start <= last and (goal.end or last) >= first
        ]

    def _stack(self, plot: Plot, period: Period, parts: dict[str, float], *, solid: bool) -> None:
        span, total = _bar_span(period), sum(parts.values())
        if math.isnan(total):
            plot.shade(*_span(period), _gap_style(period))
            return
        stub = plot.y_range[1] / 100  # so that a measured zero is seen to be there
        if total < stub or not solid:
            plot.bar(*span, max(total, stub), next(iter(parts)) if solid else "partial")
            return
        bottom = 0.0
        for style, value in parts.items():
            plot.bar(*span, bottom + value, style, bottom)
            bottom += value

    def _axis(self, subject: str, *, modelled: bool = True) -> Plot:
        first, last = self.periods[0].first, self.periods[-1].last
        description = f"{subject}, {formats.dates(first, last)}"
        plot = Plot(description, (first.toordinal(), last.toordinal() + 1))
        _date_ticks(plot, first, last)
        if self.patient.surgery_date:
            plot.event(self.patient.surgery_date.toordinal() + 0.5, "Surgery")
        for change in self.changes if modelled else ():
            at = change.day.toordinal()
            crowded = any(
                abs(plot.x(at) - each.at) < _TEXT_ROOM for each in plot.events if each.text
            )
            plot.event(at, "" if crowded else "Model", "model")
        return plot

    def _tips(self, plot: Plot, lines: Callable[[Period], list[str]]) -> None:
        for each in self.periods:
            figures = lines(each) if each.figures else []
            known = [line for line in figures if formats.UNKNOWN not in line]
            changed = [one.text for one in self.changes if each.first <= one.day <= each.last]
            text = "\n".join(filter(None, [each.title, *known, each.caution, *changed]))
            view = "day?date" if each.first == each.last else "trends?span=week&last"
            plot.tip(*_span(each), text, f"/patients/{self.patient.id}/{view}={each.last}")


def steps_spark(periods: Sequence[Period]) -> Plot:
    steps = [each["steps"] for each in periods]
    told = ", ".join(
        ("at least " if each.at_least else "") + number(each["steps"]) if each.valid else "unknown"
        for each in periods
    )
    highest = max([1000.0, *filter(math.isfinite, steps)])
    span = (periods[0].first.toordinal(), periods[-1].last.toordinal() + 1)
    plot = Plot(f"Steps on each day: {told}", span, (0, highest))
    for each, value in zip(periods, steps, strict=True):
        if math.isnan(value):
            plot.shade(*_span(each), _gap_style(each))
        else:
            plot.bar(
                *_bar_span(each), max(value, highest / 25), "main" if each.whole else "partial"
            )
    return plot


def _gap_style(period: Period) -> str:
    if unseen.to_wait_for_s(period.rows):
        return styles.AWAITED[0]
    mostly_off = period["non_wear_s"] > max(period["no_data_s"], period["wear_s"])
    return f"{styles.style(Activity.NON_WEAR)} faint" if mostly_off else styles.NO_DATA[0]


def _time_spent(period: Period) -> list[str]:
    spent = ((text, period[name]) for text, name in _TIME_COLUMNS.items())
    return [f"{text} {duration(seconds)}" for text, seconds in spent if seconds >= 30]


def _span(period: Period) -> tuple[float, float]:
    return period.first.toordinal(), period.last.toordinal() + 1


def _bar_span(period: Period) -> tuple[float, float]:
    start, end = _span(period)
    margin = (end - start) * (1 - _BAR_SHARE) / 2
    return start + margin, end - margin


def _date_ticks(plot: Plot, first: date, last: date) -> None:
    length = (last - first).days + 1
    for ordinal in range(first.toordinal(), last.toordinal() + 1):
        day = date.fromordinal(ordinal)
        if length <= 7:
            plot.tick(ordinal + 0.5, f"{day:%a} {day.day}")
        elif length <= 100:
            if (last - day).days % (3 if length <= 14 else 7 if length <= 42 else 14) == 0:
                plot.tick(ordinal + 0.5, formats.day(day, "short"))
        elif day.day == 15:
            text = str(day.year) if day.month == 1 else f"{day:%b}"
            plot.tick(ordinal + 0.5, text, "" if day.month % 2 else "minor")
