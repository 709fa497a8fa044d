"""Waking time of which the record knows nothing: awaited if its data may come, and else unseen."""

from collections.abc import Iterable, Sequence
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from bodyhub_cloud.analysis.arrays import stretches
from bodyhub_cloud.analysis.log_rows import DAY, Floats, Ints, Mask, Rows, between, blank
from bodyhub_cloud.analysis.profile.rest import USUAL_BEDTIME_HOUR, USUAL_RISING_HOUR, Rest
from bodyhub_cloud.core import formats, spans
from bodyhub_cloud.core.clock import DAY_US, HOUR_US, MINUTE_US
from bodyhub_cloud.core.local_days import (
    date_key_us,
    date_of_key,
    day_bounds_us,
    local_date,
    local_time_us,
)
from bodyhub_shared.samples import SECOND_US

WAKING_S = 3600 * (USUAL_BEDTIME_HOUR - USUAL_RISING_HOUR)
# A shorter rest was probably not seen to its end, and a longer one has taken in the day's sitting.
WHOLE_NIGHT_US = (6 * HOUR_US, 12 * HOUR_US)
LONG_GAP_MINUTES = 15  # time enough to go out
SHORT_GAP_SHARE = 0.25  # shorter ones are mostly the link dropping out at home
MOST_EXERCISE_MINUTES = 120  # in a day
BRISK_SPM = 110

SHOWN_DAY = np.dtype(
    [*((name, DAY[name]) for name in DAY.names or ()), ("awaited_s", "f8"), ("withheld", "u1")]
)
_DAY_BYTES = np.dtype((np.void, DAY.itemsize))  # NumPy copies a row of named columns one by one


def measure(
    minutes: Rows, day: date, zone: str, last_night: Rest | None, tonight: Rest | None
) -> dict[str, float]:
    """From the minutes around a day. A sensor that lies unworn is seen; a faulty signal is not."""
    start_us, end_us = day_bounds_us(day, zone)
    own, gaps_s = between(minutes, start_us, end_us), np.full((end_us - start_us) // MINUTE_US, 60)
    gaps_s[(own["time_us"] - start_us) // MINUTE_US] -= _seen_s(own)
    for morning, rest in ((day, last_night), (day + timedelta(1), tonight)):
        night = _night(minutes, morning, zone, rest)
        first, end = (max(time_us - start_us, 0) // MINUTE_US for time_us in night)
        gaps_s[first:end] = 0
    long_s = sum(
        int(gaps_s[first:end].sum())
        for first, end in stretches(gaps_s >= 30)
        if end - first >= LONG_GAP_MINUTES
    )
    return {"unseen_s": int(gaps_s.sum()), "long_unseen_s": long_s}


class Horizon(NamedTuple):
    """Where a patient's log stands at one moment. It moves, so no stored day can hold it."""

    time_us: int
    zone: str
    monitored: Sequence[spans.Span] = ()  # when they had a sensor
    awaited: Sequence[spans.Span] = ()  # merged; a gap in these may yet be filled
    withheld_from: date | None = None  # what is awaited from then on needs a kit's confirmation
    docked: Sequence[spans.Span] = ()  # when their only sensor lay on its cable, and so unworn
    lost: Sequence[spans.Span] = ()  # the other times of which it has said that nothing will come

    def show(
        self, days: Rows, dates: tuple[date, date] | None = None, minutes: Rows | None = None
    ) -> Rows:
        """SHOWN_DAY rows: the stored gaps less the time to come, with what is awaited set apart.

        Of `dates`, a monitored one with no row gets one, as a day that was not seen at all. Without
        the `minutes`, a day's other gaps may pass for awaited too, unless they are known as lost.
        """
        keys_us = np.union1d(days["time_us"], self._keys_us(self.monitored, dates))
        shown = blank(SHOWN_DAY, len(keys_us))
        shown["time_us"], shown["awaited_s"] = keys_us, 0
        shown["length_s"] = shown["no_data_s"] = DAY_US // SECOND_US
        shown["unseen_s"] = shown["long_unseen_s"] = WAKING_S
        shown.getfield(_DAY_BYTES)[keys_us.searchsorted(days["time_us"])] = days.view(_DAY_BYTES)
        if len(shown):
            unsettled = [*self.awaited, (self.time_us - 1, self.time_us)]
            ends = date_of_key(keys_us[0]), date_of_key(keys_us[-1])
            self._leave_out_docked(shown, ends)
            for key_us in set(self._keys_us(unsettled, ends).tolist()):
                if len(row := between(shown, key_us, key_us + 1)):
                    self._set_apart(row, minutes)
        return shown

    def _keys_us(self, among: Iterable[spans.Span], dates: tuple[date, date] | None) -> Ints:
        """Of the dates on which these spans lie, up to now."""
        keys_us: list[int] = []
        for start_us, end_us in among:
            if dates and start_us < (end_us := min(end_us, self.time_us)):
                first = max(local_date(start_us, self.zone), dates[0])
                last = min(local_date(end_us - 1, self.zone), dates[1])
                keys_us += range(date_key_us(first), date_key_us(last) + 1, DAY_US)
        return np.array(keys_us, np.int64)

    def _leave_out_docked(self, shown: Rows, dates: tuple[date, date]) -> None:
        for span in self.docked:
            for key_us in self._keys_us([span], dates).tolist():
                waking = _usual_waking(date_of_key(key_us), self.zone)
                if part := spans.overlap(span, waking):
                    row, length_s = between(shown, key_us, key_us + 1), spans.length_s([part])
                    long_s = length_s if length_s >= 60 * LONG_GAP_MINUTES else 0
                    row["unseen_s"] = np.maximum(row["unseen_s"] - length_s, 0)
                    row["long_unseen_s"] = (row["long_unseen_s"] - long_s).clip(0, row["unseen_s"])

    def _set_apart(self, row: Rows, minutes: Rows | None) -> None:
        day = date_of_key(row["time_us"][0])
        rising_us, bedtime_us = _usual_waking(day, self.zone)
        if WHOLE_NIGHT_US[0] <= (row["rest_end_us"] - row["rest_start_us"])[0] <= WHOLE_NIGHT_US[1]:
            rising_us = min(rising_us, int(row["rest_end_us"][0]))
        until_us = min(max(self.time_us // SECOND_US * SECOND_US, rising_us), bedtime_us)
        open_spans = spans.within(self.awaited, (rising_us, until_us))
        open_s = spans.length_s(open_spans)
        if minutes is not None:
            open_s -= sum(int(_seen_s(between(minutes, *span)).sum()) for span in open_spans)
        gaps_s = seconds(row)[0]
        to_come_s = min((bedtime_us - until_us) // SECOND_US, gaps_s)
        lost_s = spans.length_s(spans.within(self.lost, (rising_us, until_us)))
        row["awaited_s"] = awaited_s = max(min(open_s, gaps_s - to_come_s - lost_s), 0)
        row["withheld"] = awaited_s > 0 and day >= (self.withheld_from or date.max)
        for name in ("unseen_s", "long_unseen_s"):
            row[name] = np.maximum(row[name] - to_come_s - awaited_s, 0)


def seconds(days: Rows, column: str = "unseen_s") -> Floats:
    """A stored column. The first release had none, so its days' gaps are taken less one night."""
    if not np.isnan(stored_s := days[column]).any():
        return stored_s
    night_s = np.where(np.isnan(days["rest_s"]), 24 * 3600 - WAKING_S, 0)
    gaps_s = (days["no_data_s"] - night_s - _awaited_s(days)).clip(0)
    return np.where(np.isnan(stored_s), gaps_s, stored_s)


def room_minutes(days: Rows, beyond: Rows | None = None) -> Floats:
    """The most brisk walking, or other moderate exercise, that each day's gaps plausibly held.

    With `beyond`, only as far as they exceed those of the median of these days.
    """
    usual_s = 0 if beyond is None else np.median(_room_s(beyond))
    return np.clip((_room_s(days) - usual_s) / 60, 0, MOST_EXERCISE_MINUTES)


def understates(days: Rows) -> bool:
    """Whether the totals of these days are only lower bounds."""
    return bool(len(days) and room_minutes(days).mean() >= LONG_GAP_MINUTES)


def each_understates(days: Rows) -> Mask:
    return room_minutes(days) >= LONG_GAP_MINUTES


def to_wait_for_s(days: Rows) -> float:
    """Their awaited time, or 0 if it is so little that a verdict can allow for it instead."""
    awaited_s = float(_awaited_s(days).sum())
    return awaited_s if awaited_s >= 60 * LONG_GAP_MINUTES else 0


class Gaps(NamedTuple):
    """What a verdict on some days must allow for, and wait for."""

    unseen_s: float  # a day
    room_minutes: float  # a day
    awaited_s: float  # in all
    withheld: bool
    unworn_days: int  # the valid days stand for these, so they can be why little was measured

    @classmethod
    def of(cls, days: Rows) -> "Gaps":
        count, awaited_s = max(len(days), 1), to_wait_for_s(days)
        return cls(
            float(seconds(days).sum()) / count,
            float(room_minutes(days).sum()) / count,
            awaited_s,
            bool(awaited_s and days["withheld"].any()),
            int(np.count_nonzero(_is_unworn(days))),
        )

    @property
    def words(self) -> str:
        parts = []
        if self.unseen_s >= 60 * LONG_GAP_MINUTES or not self.awaited_s:
            parts.append(f"{formats.duration(self.unseen_s)} a day not seen")
        if self.awaited_s:
            length = formats.duration(self.awaited_s, in_days=False)
            parts.append(f"{length} {'withheld' if self.withheld else 'awaited'}")
        return ", and ".join(parts).replace("\N{NO-BREAK SPACE}", " ")

    def reason(self, measured: str) -> str:
        unworn = f"; {formats.plural(self.unworn_days, 'day')} not worn" if self.unworn_days else ""
        return f"at least {measured}; {self.words}{unworn}"


def _awaited_s(days: Rows) -> Floats:
    """Nothing is awaited of a file, so its days need no horizon."""
    return days["awaited_s"] if "awaited_s" in (days.dtype.fields or ()) else np.zeros(len(days))


def _is_unworn(days: Rows) -> Mask:
    """Which days are not valid, and mostly because the sensor lay unworn."""
    mostly_off = days["non_wear_s"] > np.maximum(days["no_data_s"], days["wear_s"])
    return np.asarray(mostly_off & (days["valid"] == 0))


def _room_s(days: Rows) -> Floats:
    long_s = seconds(days, "long_unseen_s")
    return _awaited_s(days) + long_s + SHORT_GAP_SHARE * (seconds(days) - long_s)


def _seen_s(minutes: Rows) -> Ints:
    return np.asarray(minutes["wear_s"].astype(int) + minutes["non_wear_s"])


def _usual_waking(day: date, zone: str) -> spans.Span:
    return local_time_us(day, USUAL_RISING_HOUR, zone), local_time_us(day, USUAL_BEDTIME_HOUR, zone)


def _night(minutes: Rows, morning: date, zone: str, rest: Rest | None) -> spans.Span:
    """A leg sensor's rest may be a day in a chair, so one that is not mostly lying is no night."""
    if rest and WHOLE_NIGHT_US[0] <= rest.end_us - rest.start_us <= WHOLE_NIGHT_US[1]:
        lying_s = between(minutes, rest.start_us, rest.end_us)["lying_s"].sum()
        if lying_s >= rest.resting_s / 2:
            return rest.start_us, rest.end_us
    return _usual_waking(morning - timedelta(1), zone)[1], _usual_waking(morning, zone)[0]
