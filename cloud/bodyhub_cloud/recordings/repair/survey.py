"""Looks over a whole file's times before any sample is used, and refuses what cannot be mended."""

from collections import Counter
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.core.clock import DAY_US
from bodyhub_cloud.recordings.errors import RecordingError, epoch_counts
from bodyhub_cloud.recordings.repair.sorting import Sorter
from bodyhub_cloud.recordings.rows import Fault, Notes, Rows
from bodyhub_cloud.recordings.time.clocks import show_time
from bodyhub_shared.samples import SECOND_US
from bodyhub_shared.wire import MAX_TIME_US

MIN_RATE_HZ = 11  # a sensor set to 12.5 Hz may run a tenth slow
MAX_RATE_HZ = 3500
MAX_SAMPLES = 600_000_000  # ten weeks at 100 Hz

_PAUSE_US = SECOND_US // 2
_ROUNDED_US = SECOND_US // 10  # times this coarse cannot be each sample's own
_OVERLAP_US = 5 * SECOND_US
_FEW_ROWS = 25


@dataclass(frozen=True, slots=True)
class SharedTimes:
    """The file gives one time to several samples."""

    step_us: float  # from one time to the next
    period_us: float  # from one sample to the next


class _Stretch(NamedTuple):
    first_us: int
    last_us: int
    rate_hz: float


class _Pace(NamedTuple):
    rows: int
    step_us: float
    rows_per_time: float
    even: bool  # nearly every time has that many rows


class TimeSurvey:
    def __init__(self, notes: Notes) -> None:
        self.rows = 0
        self._notes = notes
        self._last_us: int | None = None  # in the file's order
        self._latest_us = MAX_TIME_US  # of the last piece, once sorted
        self._last_move = np.empty(0, np.intp)  # the row at which the time last moved on
        self._days: Counter[int] = Counter()
        self._day_ends_us: dict[int, int] = {}
        self._stretches: list[_Stretch] = []
        self._paces: list[_Pace] = []
        self._sharing = self._brisk = self._steps = 0
        self._like_counts = True

    def add(self, rows: Rows) -> tuple[Rows, float]:
        """Take the file's next rows. Returns them in time order, and about their rate."""
        step_us = np.diff(rows.time_us, prepend=self._last_us or rows.time_us[0])
        self._last_us = int(rows.time_us[-1])
        self._notes.count(Fault.UNORDERED, backward := (step_us < 0).sum())
        if backward > 10 * (step_us > 0).sum():  # the newest row is first
            rows = rows[::-1]
        else:
            self._note_stretches(rows.time_us, step_us)
        rows = rows.in_time_order()
        self.rows += len(rows)
        if self.rows > MAX_SAMPLES:
            raise RecordingError(
                f"it holds more than the limit of {MAX_SAMPLES:,} samples", "Export it in parts."
            )
        days, starts = np.unique(rows.time_us // DAY_US, return_index=True)
        sizes = np.diff(starts, append=len(rows))
        self._days.update(dict(zip(days.tolist(), sizes.tolist(), strict=True)))
        for day, end_us in zip(
            days.tolist(), rows.time_us[starts + sizes - 1].tolist(), strict=True
        ):
            self._day_ends_us[day] = max(end_us, self._day_ends_us.get(day, 0))
        acc = rows.values[:1000, :3]
        self._like_counts &= bool(((acc >= 0) & (acc % 1 == 0)).all())
        return rows, self._note_pace(rows)

    def _note_stretches(self, time_us: NDArray[np.int64], step_us: NDArray[np.int64]) -> None:
        edges = np.array([0, *(np.flatnonzero(abs(step_us[1:]) > _PAUSE_US) + 1), len(time_us)])
        first_us, last_us, sizes = time_us[edges[:-1]], time_us[edges[1:] - 1], np.diff(edges)
        for i in np.flatnonzero(last_us - first_us >= _OVERLAP_US):
            rate_hz = sizes[i] * SECOND_US / (last_us[i] - first_us[i])
            self._stretches.append(_Stretch(int(first_us[i]), int(last_us[i]), rate_hz))

    def _note_pace(self, rows: Rows) -> float:
        step_us = np.diff(rows.time_us, prepend=min(self._latest_us, int(rows.time_us[0])))
        self._latest_us = int(rows.time_us[-1])
        moves = np.flatnonzero(step_us)
        self._sharing += int(((step_us[1:] == 0) & rows.changes()).sum())
        self._steps += len(moves)
        self._brisk += int((step_us[moves] <= SECOND_US / MIN_RATE_HZ).sum())
        positions = self.rows - len(rows) + moves
        sizes = np.diff(np.append(self._last_move, positions))
        self._last_move = positions[-1:] if len(moves) else self._last_move
        if not len(sizes):
            return MIN_RATE_HZ
        usual = np.median(sizes)
        pace = _Pace(
            len(rows),
            float(np.median(step_us[moves])),
            float(sizes[sizes >= usual * 0.8].mean()),
            bool((sizes == usual).mean() > 0.9),
        )
        self._paces.append(pace)
        return pace.rows_per_time * SECOND_US / pace.step_us

    def settle(self, sorter: Sorter, *, stamps_packets: bool) -> SharedTimes | None:
        """Refuse times that cannot be used. Say so if several samples share each."""
        if not self._paces:
            raise RecordingError(
                "it holds too few samples"
                if self.rows < 3
                else "its rows all have the same time, or nearly, as if they had been rounded",
                "Export it again, with times to the millisecond.",
            )
        paces = sorted(self._paces, key=lambda pace: pace.step_us)
        pace = paces[
            np.cumsum([p.rows for p in paces]).searchsorted(sum(p.rows for p in paces) / 2)
        ]
        rounded = pace.step_us >= _ROUNDED_US
        if self._sharing <= self.rows * (0.05 if rounded or stamps_packets else 0.25):
            self._check_rate(SECOND_US / pace.step_us, usable=self._brisk > 0.1 * self._steps)
            self._check_overlaps(sorter)
            return None
        if pace.even and pace.rows_per_time > 1.5 and not rounded and not stamps_packets:
            raise RecordingError(
                f"each time has {pace.rows_per_time:.0f} rows with different values, as if several "
                "sensors or recordings were mixed",
                "Give each as a file of its own.",
            )
        if pace.rows_per_time < 1.05:  # only a part of the file repeats its times
            return None
        shared = SharedTimes(pace.step_us, pace.step_us / pace.rows_per_time)
        rate_hz = SECOND_US / shared.period_us
        self._check_rate(rate_hz, usable=rate_hz >= MIN_RATE_HZ)
        self._notes.remarks.append(
            f"its times move in steps of {pace.step_us / SECOND_US:g} s, so the rows of each step "
            f"were spread evenly over it, at about {rate_hz:.3g} Hz"
        )
        return shared

    def _check_rate(self, rate_hz: float, *, usable: bool) -> None:
        if rate_hz > MAX_RATE_HZ:
            raise RecordingError(
                f"its rate is {rate_hz:,.0f} Hz, above the limit of {MAX_RATE_HZ:,} Hz",
                "Check the times, and any --time-unit or --rate-hz.",
            )
        if not usable and rate_hz < 1.5 and self._like_counts:
            raise epoch_counts()
        if not usable:
            raise RecordingError(
                f"its sample rate is {rate_hz:.3g} Hz, which is too low to tell activities apart",
                "Raw acceleration at 12.5 Hz or more is needed, not epoch summaries. "
                "If the rate is wrong, give --time-unit.",
            )

    def _check_overlaps(self, sorter: Sorter) -> None:
        """Two different signals at the same time would be shuffled into a false, jagged one."""
        for earlier, later in pairwise(sorted(self._stretches)):
            if earlier.last_us - later.first_us >= _OVERLAP_US:
                times = np.unique(
                    sorter.between(later.first_us, later.first_us + _OVERLAP_US).time_us
                )
                if len(times) * SECOND_US / _OVERLAP_US > 1.5 * max(earlier.rate_hz, later.rate_hz):
                    raise RecordingError(
                        f"two different stretches of it claim the time from "
                        f"{show_time(later.first_us)} UTC on, as when a clock is put back",
                        "Check --tz, or give each stretch as a file of its own.",
                    )

    def last_us(self) -> int:
        return self._day_ends_us[max(self._days.keys() - self.stray_days())]

    def stray_days(self) -> list[int]:
        """Days that, with their neighbours, hold just a few rows, in a file that holds more."""
        days = self._days
        stray = [day for day in days if days[day - 1] + days[day] + days[day + 1] < _FEW_ROWS]
        return stray if len(stray) < len(days) else []
