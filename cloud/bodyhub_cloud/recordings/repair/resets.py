"""Finds where a file's clock was reset, and dates those rows by the ones beside them."""

from dataclasses import dataclass
from datetime import UTC, tzinfo
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.core.clock import DAY_US, HOUR_US, MINUTE_US, to_datetime
from bodyhub_cloud.core.formats import duration
from bodyhub_cloud.recordings.repair.sorting import Sorter
from bodyhub_cloud.recordings.rows import Notes, Reader, Rows
from bodyhub_cloud.recordings.time.clocks import ClockRevisedError
from bodyhub_shared.samples import SECOND_US
from bodyhub_shared.wire import MAX_TIME_US

_BREAK_US = 2 * SECOND_US
_YEAR_US = 365 * DAY_US
_FAR_US = 5 * _YEAR_US  # parts of a table that are nearer may be visits, joined in any order
_FEW_ROWS = 25  # fewer are strays, which are left out
_TOLD = 3
_EXAMINED = 20


@dataclass(slots=True)
class _Stretch:
    """Rows that follow each other in the file, with no break in their times."""

    position: int
    rows: int
    first_us: int
    last_us: int
    shift_us: int = 0

    @property
    def period_us(self) -> int:
        return (self.last_us - self.first_us) // max(self.rows - 1, 1)


class Resets:
    """Watches the first reading of a file. If it finds a reset, it corrects the second."""

    def __init__(self, reader: Reader, zone: tzinfo | None) -> None:
        self._counter, self._sequential, self._zone = reader.counter, reader.sequential, zone
        self._stretches: list[_Stretch] = []
        self._remarks: list[str] = []
        self._settled = False
        self._position = 0

    def start(self) -> None:
        self._position = 0
        if not self._settled:
            self._stretches.clear()

    def follow(self, rows: Rows) -> Rows:
        first, self._position = self._position, self._position + len(rows)
        if not self._settled:
            if len(rows):
                self._note(rows, first)
            return rows
        starts, shifts_us = np.array([(s.position, s.shift_us) for s in self._stretches]).T
        index = starts[1:].searchsorted(np.arange(first, self._position), "right")
        return Rows(rows.time_us + shifts_us[index], rows.values)

    def _note(self, rows: Rows, position: int) -> None:
        time_us, found = rows.time_us.clip(-DAY_US, MAX_TIME_US), self._stretches
        edges = np.array([0, *(np.flatnonzero(abs(np.diff(time_us)) > _BREAK_US) + 1), len(rows)])
        wanted = np.diff(edges) >= _FEW_ROWS
        wanted[[0, -1]] = True  # these may go on in another piece
        for start, end in zip(edges[:-1][wanted].tolist(), edges[1:][wanted].tolist(), strict=True):
            first_us, last_us = int(time_us[start]), int(time_us[end - 1])
            if found and not start and abs(first_us - found[-1].last_us) <= _BREAK_US:
                found[-1].rows, found[-1].last_us = found[-1].rows + end, last_us
            else:
                found.append(_Stretch(position + start, end - start, first_us, last_us))

    def settle(self, sorter: Sorter, notes: Notes) -> None:
        """Raises ClockRevisedError if the file must be read again."""
        if not self._settled:
            self._stretches = [
                one
                for one in self._stretches
                if one.rows >= _FEW_ROWS or (self._counter and not one.position)
                if one.last_us >= one.first_us
            ]
            self._remarks.clear()
            self._judge(sorter)
            if any(one.shift_us for one in self._stretches):
                self._settled = True
                raise ClockRevisedError
        notes.remarks += self._remarks[:_TOLD]
        if more := self._remarks[_TOLD:]:
            notes.remarks.append(f"its clock jumps at {len(more):,} more places")

    def _judge(self, sorter: Sorter) -> None:
        found, leap = self._stretches, 0
        firsts_us = np.sort([one.first_us for one in found] + [MAX_TIME_US + DAY_US])
        for index, (before, after) in enumerate(pairwise(found), 1):
            end_us, step_us = before.last_us + before.shift_us, after.first_us - before.last_us
            set_right = step_us > MINUTE_US and after.first_us > end_us - MINUTE_US
            after.shift_us = 0 if set_right and not self._counter else before.shift_us
            restarted = self._counter and after.first_us < found[0].first_us + MINUTE_US
            restarted &= not found[0].last_us < after.first_us <= after.last_us < before.first_us
            if step_us > _YEAR_US and not before.shift_us and self._never_set(found[0]):
                self._was_set(found[:index], after)
            elif step_us > MINUTE_US and not before.shift_us:
                leap = max(leap or index, index, key=self._step_us)
            elif step_us < -(_BREAK_US if restarted else MINUTE_US):
                if self._is_disorder(before, after, firsts_us, sorter):
                    continue
                if leap and self._returns(leap, index):
                    leap = 0
                else:
                    self._went_back(before, after, restarted)
        if leap and self._step_us(leap) > _YEAR_US:
            self._remarks.append(
                f"its times leap from {self._show(found[leap - 1].last_us)} to "
                f"{self._show(found[leap].first_us)}; if its clock was wrong, one part is misdated"
            )
        if found and not found[0].shift_us and to_datetime(found[0].first_us).year <= 2000:
            self._remarks.append(
                f"it starts on {self._show(found[0].first_us)}, as if its clock had never been "
                "set; if so, all its dates are wrong"
            )

    def _step_us(self, index: int) -> int:
        return self._stretches[index].first_us - self._stretches[index - 1].last_us

    def _is_disorder(
        self, before: _Stretch, after: _Stretch, firsts_us: NDArray[np.int64], sorter: Sorter
    ) -> bool:
        """Whether the rows that go back fill the place that was left for them, or repeat others."""
        room_us = firsts_us[firsts_us.searchsorted(after.last_us, "right")] - after.last_us
        if room_us <= 3 * max(after.period_us, before.period_us):
            return True
        if len(self._remarks) > _EXAMINED:
            return False
        rows = sorter.between(after.first_us, min(after.first_us + _BREAK_US, after.last_us) + 1)
        same = np.diff(rows.time_us) == 0
        return bool(same.sum() > 0.4 * len(rows) and not (same & rows.changes()).any())

    def _returns(self, leap: int, index: int) -> bool:
        """If this step back undoes that leap ahead, it is the rows between that are misdated."""
        ahead_us, last = self._step_us(leap), self._stretches[leap - 1]
        undone = abs(ahead_us + self._step_us(index)) <= max(MINUTE_US, ahead_us / 100)
        if not (undone and (self._sequential or ahead_us > _FAR_US)):
            return False
        for one in self._stretches[leap:index]:
            one.shift_us = last.period_us - ahead_us
        self._remarks.append(
            f"its clock leapt to {self._show(self._stretches[leap].first_us)} at "
            f"{self._show(last.last_us)}, and later came back; the rows in between were dated as "
            "following on"
        )
        return True

    def _went_back(self, before: _Stretch, after: _Stretch, restarted: bool) -> None:
        end_us, back_us = before.last_us + before.shift_us, before.last_us - after.first_us
        far = back_us > _FAR_US or (back_us > 30 * DAY_US and self._never_set(after))
        if not (far or restarted or self._sequential or before.shift_us):
            self._remarks.append(
                f"its times go back from {self._show(end_us)} to {self._show(after.first_us)}, "
                "and were taken as they are; if its clock was reset there, the rows after that "
                "are misdated"
            )
            return
        after.shift_us = end_us + max(before.period_us, after.period_us) - after.first_us
        what = (
            "its time counter started again"
            if self._counter
            else f"its clock was reset to {self._show(after.first_us)}"
        )
        self._remarks.append(
            f"at {self._show(end_us)} {what}; the {self._length(after)} recorded after this reset "
            "were dated as following on, and are too early if the sensor was off in between"
        )

    def _was_set(self, earlier: list[_Stretch], after: _Stretch) -> None:
        shift_us = after.first_us - earlier[-1].period_us - earlier[-1].last_us
        for one in earlier:
            one.shift_us += shift_us
        self._remarks.append(
            f"its clock had been reset to {self._show(earlier[0].first_us)}, and was set only at "
            f"{self._show(after.first_us)}; the rows before that were dated as leading up to it, "
            "and are too late if the sensor was off in between"
        )

    def _length(self, first: _Stretch) -> str:
        """Of the rows from this stretch up to the clock's next jump."""
        last = first
        for one in self._stretches if len(self._remarks) < _TOLD else ():
            if one.position > first.position:
                if not 0 < one.first_us - last.last_us < 30 * DAY_US:
                    break
                last = one
        return duration((last.last_us - first.first_us) / SECOND_US)

    def _never_set(self, stretch: _Stretch) -> bool:
        """A clock that loses power starts at some New Year, most often 1970's or 2000's."""
        moment = to_datetime(stretch.first_us + HOUR_US)  # it may have kept summer time
        shown = moment, moment.astimezone(self._zone or UTC)
        return moment.year <= 2000 or any((t.month, t.day) == (1, 1) and t.hour < 3 for t in shown)

    def _show(self, time_us: int) -> str:
        return f"{to_datetime(time_us).astimezone(self._zone or UTC):%Y-%m-%d %H:%M:%S %Z}"
