"""Times that are plain numbers: their unit, and a counter that runs over and starts again."""

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.recordings.options import UNIT_US, ReadOptions
from bodyhub_shared.samples import SECOND_US

_LIKELY_STEP_US = (1e6 / 450, 1e6 / 9)  # under a thousandfold, so that only one unit can fit
# Whole bits, and 32 bits of milliseconds or microseconds written in a larger unit.
_TURNS = (2.0**16, 2.0**24, 2.0**31, 2.0**32, 2.0**32 / 1e3, 2.0**32 / 1e6)
_NEAR_TURN = 1 / 32
_DAMAGED_SHARE = 0.01


def row_step(numbers: NDArray[np.float64]) -> float:
    """The usual step from row to row, even if rows share times, come in bursts or have pauses."""
    ordered, apart = np.sort(numbers), max(len(numbers) // 8, 1)
    return float(np.median(ordered[apart:] - ordered[:-apart])) / apart if numbers[1:].size else 0


def count_unit_us(step: float) -> float | None:
    """The unit in which this step is that of a wearable's samples."""
    low_us, high_us = _LIKELY_STEP_US
    if 0 < step * UNIT_US["s"] < low_us:  # a smaller unit would only make it faster still
        return UNIT_US["s"]
    return next((unit for unit in UNIT_US.values() if low_us <= step * unit <= high_us), None)


def is_date_count(numbers: NDArray[np.float64], unit_us: float, options: ReadOptions) -> bool:
    """Whether numbers that are as large as a date in this unit also step as its times would.

    Milliseconds since a sensor was switched on grow as large as Unix seconds in eleven days. At
    100 or 200 Hz they also step as dated epochs do, and only a given start tells the two apart.
    """
    step = row_step(numbers)
    step_s = step * unit_us / SECOND_US
    epochs = step_s in (15, 30, 60) or (step_s in (5, 10) and options.start is None)
    return step_s < 2 or epochs or count_unit_us(step) is None


class Unwrapper:
    """Counts on past the top of a counter, over the successive pieces of one reading."""

    def __init__(self) -> None:
        self._last: float | None = None
        self._turn, self._turns = 0.0, 0

    def unwrap(self, numbers: NDArray[np.float64]) -> NDArray[np.float64]:
        known = np.flatnonzero(np.isfinite(numbers))
        if not len(known):
            return numbers
        counts = numbers[known]
        steps = np.diff(counts, prepend=counts[0] if self._last is None else self._last)
        self._last = float(counts[-1])
        self._turn = self._turn or _find_turn(counts, steps)
        if not self._turn:
            return numbers
        wraps = abs(abs(steps) - self._turn) <= _NEAR_TURN * self._turn
        turns = self._turns - np.cumsum(np.sign(steps) * wraps)
        self._turns = int(turns[-1])
        unwrapped = numbers.copy()
        unwrapped[known] += turns * self._turn
        return unwrapped

    def remarks(self) -> list[str]:
        if not self._turns:
            return []
        times = "once" if abs(self._turns) == 1 else f"{abs(self._turns):,} times"
        return [f"its time counter wrapped round {times}, at {self._turn:,.0f}, and was counted on"]


def _find_turn(counts: NDArray[np.float64], steps: NDArray[np.float64]) -> float:
    """The size of a counter that a step took from its top to its bottom, and that holds these."""
    after, back = counts[steps < 0], steps[steps < 0]
    for turn in _TURNS:
        onward = back + turn
        wraps = (onward > 0) & (onward <= _NEAR_TURN * turn) & (after - back < turn)
        if wraps.any() and (counts >= turn).mean() < _DAMAGED_SHARE:
            return turn
    return 0
