"""Cuts timed samples into runs, and joins runs into samples again.

Streams, imports and `bodyhub classify` all pass through both steps, so they analyse the same
numbers. Cuts fall on 10 s slots of UTC, and so do not depend on how the input was chunked.
"""

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from bodyhub_shared.samples import ACC_COUNTS_PER_G, GYRO_COUNTS_PER_DPS, SECOND_US, Run, Samples

SLOT_US = 10 * SECOND_US
MAX_RUN_SAMPLES = 8192
# A sample may move by this much, or by one sample period if that is more, to join an even run.
JITTER_US = 20_000


class RunCutter:
    """Turns one sensor's samples, pushed in chunks of any size, into runs."""

    def __init__(self, *, range_g: int | None = None) -> None:
        self._range_g = range_g
        self._held: list[Samples] = []

    def push(self, samples: Samples) -> list[Run]:
        """Take finite samples in time order; return the runs of each slot that they complete."""
        if not len(samples):
            return []
        runs = [] if self._continues(samples) else self.flush()
        self._held.append(samples)
        open_slot_us = int(samples.time_us[-1]) // SLOT_US * SLOT_US
        if self._held[0].time_us[0] < open_slot_us:
            held = Samples.concatenate(self._held)
            split = int(held.time_us.searchsorted(open_slot_us))
            self._held = [held[split:]]
            runs += cut_runs(held[:split], range_g=self._range_g)
        return runs

    def flush(self) -> list[Run]:
        """Return the runs of the slot that is still open."""
        held, self._held = self._held, []
        return cut_runs(Samples.concatenate(held), range_g=self._range_g)

    def _continues(self, samples: Samples) -> bool:
        if not self._held:
            return True
        last = self._held[-1]
        same_channels = (last.gyro_dps is None) == (samples.gyro_dps is None)
        return same_channels and bool(samples.time_us[0] >= last.time_us[-1])


def cut_runs(samples: Samples, *, range_g: int | None = None) -> list[Run]:
    """Cut finite samples in time order into runs. Values beyond the wire's range saturate."""
    if not len(samples):
        return []
    time_us = samples.time_us
    acc_mg = _to_counts(samples.acc_g, ACC_COUNTS_PER_G)
    gyro = None if samples.gyro_dps is None else _to_counts(samples.gyro_dps, GYRO_COUNTS_PER_DPS)
    edges = [0, *(np.flatnonzero(np.diff(time_us // SLOT_US)) + 1).tolist(), len(samples)]
    return [
        Run(
            int(time_us[start]),
            int(time_us[end - 1]),
            acc_mg[start:end],
            None if gyro is None else gyro[start:end],
            range_g,
        )
        for slot in pairwise(edges)
        for start, end in _even_stretches(time_us, *slot)
    ]


def _to_counts(values: NDArray[np.float32], counts_per_unit: int) -> NDArray[np.int16]:
    counts = np.rint(values.astype(np.float32, copy=False) * np.float32(counts_per_unit))
    return np.asarray(counts.clip(-32767, 32767), dtype=np.int16)


def _even_stretches(time_us: NDArray[np.int64], start: int, end: int) -> Iterator[tuple[int, int]]:
    waiting = [(start, end)]
    while waiting:
        start, end = waiting.pop()
        cut = _cut_point(time_us[start:end])
        if cut is None:
            yield start, end
        else:
            waiting += [(start + cut, end), (start, start + cut)]


def _cut_point(time_us: NDArray[np.int64]) -> int | None:
    """Where to cut times that are not evenly spaced: at a gap, or else where they bend most."""
    count = len(time_us)
    if count > MAX_RUN_SAMPLES:
        return MAX_RUN_SAMPLES
    if count < 3:
        return None
    offset_us = time_us - time_us[0]
    error_us = np.abs(offset_us - np.arange(count) * (offset_us[-1] / (count - 1)))
    if error_us.max() <= JITTER_US:
        return None
    step_us = np.diff(time_us)
    period_us = np.sort(step_us)[(count - 2) // 2]
    if error_us.max() <= period_us:
        return None
    widest = int(step_us.argmax())
    return widest + 1 if step_us[widest] > 2 * period_us else int(error_us.argmax())


def join_runs(runs: Iterable[Run]) -> Samples:
    """Join one sensor's runs, given in any order. Where runs overlap, the earlier one holds."""
    parts: list[tuple[NDArray[np.int64], Run, int]] = []
    covered_us = None
    for run in sorted(runs, key=lambda run: (run.first_us, -run.last_us)):
        time_us, skip = run.time_us, 0
        if covered_us is not None and run.first_us <= covered_us:
            half_period_us = (run.last_us - run.first_us) // (2 * max(len(run) - 1, 1))
            skip = int(time_us.searchsorted(covered_us + half_period_us, side="right"))
        if skip < len(run):
            parts.append((time_us[skip:], run, skip))
            covered_us = run.last_us
    if not parts:
        return Samples.concatenate([])
    acc_mg = np.concatenate([run.acc_mg[skip:] for _, run, skip in parts])
    gyros = [run.gyro_counts[skip:] for _, run, skip in parts if run.gyro_counts is not None]
    return Samples(
        np.concatenate([time_us for time_us, _, _ in parts]),
        _from_counts(acc_mg, ACC_COUNTS_PER_G),
        _from_counts(np.concatenate(gyros), GYRO_COUNTS_PER_DPS)
        if len(gyros) == len(parts)
        else None,
    )


def _from_counts(counts: NDArray[np.int16], counts_per_unit: int) -> NDArray[np.float32]:
    values = counts.astype(np.float32, order="C")
    values /= np.float32(counts_per_unit)
    return values
