"""The days or weeks that a trend has a bar for."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property
from itertools import pairwise

import numpy as np

from bodyhub_cloud.analysis.log_rows import INTENSITY_COLUMNS, Floats, Mask, Rows, between
from bodyhub_cloud.analysis.profile import trends, unseen
from bodyhub_cloud.core import formats
from bodyhub_cloud.core.clock import DAY_US
from bodyhub_cloud.core.local_days import date_key_us
from bodyhub_cloud.storage.log.reading import date_span


@dataclass(frozen=True)
class Period:
    """A day's own figures, or those of a week's mean valid day, by DAY column."""

    first: date
    last: date
    days_with_data: int
    valid_days: int
    figures: Mapping[str, float | None]
    rows: Rows  # its days
    at_least: bool = False  # it has such gaps that its totals are lower bounds

    @cached_property
    def gaps(self) -> unseen.Gaps:
        return unseen.Gaps.of(self.rows)

    def __getitem__(self, name: str) -> float:
        """NaN where it is unknown."""
        value = self.figures.get(name)
        return math.nan if value is None else value

    @property
    def valid(self) -> bool:
        """Whether enough was measured for the figures to stand for the period."""
        return self.valid_days >= (1 if self.first == self.last else trends.VALID_DAYS_PER_WEEK)

    @property
    def whole(self) -> bool:
        """Whether its totals are all that there was."""
        return self.valid and not self.at_least

    @property
    def active_minutes(self) -> float:
        return (self["moderate_s"] + self["vigorous_s"]) / 60

    @property
    def title(self) -> str:
        if self.first == self.last:
            return formats.day(self.first, "weekday")
        return formats.dates(self.first, self.last)

    @property
    def caution(self) -> str:
        if self.gaps.awaited_s:
            return "Data withheld" if self.gaps.withheld else "Data awaited"
        if not self.days_with_data:
            return "No data"
        if self.first != self.last:
            return formats.plural(self.valid_days, "valid day")
        if not self.valid:
            return "Too little wear"
        return "Not all seen" if self.at_least else ""


def by_day(days: Rows, first: date, last: date) -> list[Period]:
    own = between(days, *date_span(first, last))
    names = own.dtype.names or ()
    rows = {row[0]: dict(zip(names, row, strict=True)) for row in own.tolist()}
    short = set(own["time_us"][unseen.each_understates(own)].tolist())
    periods = []
    keys_us = range(date_key_us(first), date_key_us(last) + DAY_US + 1, DAY_US)
    for offset, edges in enumerate(pairwise(own["time_us"].searchsorted(keys_us).tolist())):
        day, row, alone = first + timedelta(offset), rows.get(keys_us[offset]), own[slice(*edges)]
        if not row or row["no_data_s"] == row["length_s"]:
            periods.append(Period(day, day, 0, 0, {}, alone))
            continue
        if not row["wear_s"]:  # no time at any intensity was seen, which is not the same as none
            row |= dict.fromkeys(INTENSITY_COLUMNS.values())
        periods.append(Period(day, day, 1, row["valid"], row, alone, row["time_us"] in short))
    return periods


def by_week(days: Rows, first: date, last: date) -> list[Period]:
    """Sevens of days from `first`: what `trends.summarise` gives for each, but all at once."""
    own = between(days, *date_span(first, last))
    starts = [first + timedelta(offset) for offset in range(0, (last - first).days + 1, 7)]
    week, valid = (own["time_us"] - date_key_us(first)) // (7 * DAY_US), own["valid"] > 0

    def total(values: Floats | Mask) -> list[float]:
        return list(np.bincount(week, values, len(starts)).tolist())

    means = {}
    for name in trends.AVERAGED_COLUMNS:
        counted = valid & ~np.isnan(own[name])
        pairs = zip(total(np.where(counted, own[name], 0.0)), total(counted), strict=True)
        means[name] = [sum_ / count if count else None for sum_, count in pairs]
    with_data, valid_days = total(own["no_data_s"] < own["length_s"]), total(valid)
    return [
        Period(
            start,
            min(start + timedelta(6), last),
            int(with_data[index]),
            int(valid_days[index]),
            {name: values[index] for name, values in means.items()},
            rows := own[slice(*week.searchsorted((index, index + 1)))],
            unseen.understates(rows[rows["valid"] > 0]),
        )
        for index, start in enumerate(starts)
    ]
