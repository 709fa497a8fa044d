"""Puts samples of any rate from 12.5 to 200 Hz on one grid, anchored to UTC and cut into epochs.

Samples are interpolated at 50, 100 or 200 Hz, whichever loses nothing of the epoch's own rate, and
halved down to the grid's rate by an anti-aliasing filter. An epoch depends only on the samples
within `RESAMPLE_CONTEXT_US` of it, and is the same to the bit however the recording was cut.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.vocabulary import EPOCH_S, EPOCH_US
from bodyhub_shared.samples import SECOND_US, Samples

GRID_RATE_HZ = 25
EPOCH_SAMPLES = GRID_RATE_HZ * EPOCH_S
RESAMPLE_CONTEXT_US = 300_000
STANCE_WIDTH = 6

# An epoch is well covered if it has this many samples (12.5 Hz, less a fifth), if no pause in it is
# longer than MAX_GAP_US, and if its pauses add up to no more than MAX_MISSING_US.
MIN_EPOCH_SAMPLES = 50
MAX_GAP_US = 500_000
MAX_MISSING_US = 1_000_000
_PAUSE_US = 200_000

# The most samples that an epoch may have for one halving (60 Hz), and for two (120 Hz).
_HALVING_LIMITS = np.array([60 * EPOCH_S, 120 * EPOCH_S])
# Half-band filter, Kaiser window: the taps 1, 3, 5 and 7 samples from the centre, whose own is 1/2.
# In the last halving it is flat within 0.5% up to 8 Hz, and below 0.5% from 17 Hz.
_HALF_BAND = np.array([0.309003, -0.079742, 0.027786, -0.007047], np.float32)
_REACH = 2 * len(_HALF_BAND) - 1
_BLOCK_EPOCHS = 128  # keeps the work in the processor's cache


@dataclass(frozen=True, slots=True, eq=False)
class EpochGrid:
    """One sensor's well-covered epochs. Sample k of an epoch is k / GRID_RATE_HZ s into it."""

    epoch: NDArray[np.int64]  # time_us // EPOCH_US, ascending
    acc_g: NDArray[np.float32]  # (n, 3, EPOCH_SAMPLES)
    # (n, STANCE_WIDTH): the stance of each epoch's wear period; zeros, or None, where it has none.
    stance: NDArray[np.float32] | None = None

    def __len__(self) -> int:
        return len(self.epoch)

    def __getitem__(self, index: slice | NDArray[np.bool_] | NDArray[np.intp]) -> Self:
        stance = None if self.stance is None else self.stance[index]
        return type(self)(self.epoch[index], self.acc_g[index], stance)

    def stance_or_zeros(self) -> NDArray[np.float32]:
        if self.stance is None:
            return np.zeros((len(self), STANCE_WIDTH), np.float32)
        return self.stance

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Join grids in the order given."""
        if not parts:
            return cls(np.empty(0, np.int64), np.empty((0, 3, EPOCH_SAMPLES), np.float32))
        return cls(
            np.concatenate([part.epoch for part in parts]),
            np.concatenate([part.acc_g for part in parts]),
            np.concatenate([part.stance_or_zeros() for part in parts]),
        )


def to_grid(samples: Samples) -> EpochGrid:
    """Resample the epochs that finite samples cover well, and leave out all others."""
    if len(samples) < MIN_EPOCH_SAMPLES:
        return EpochGrid.concatenate([])
    epoch, count = _covered_epochs(samples.time_us)
    acc_g = np.empty((len(epoch), 3, EPOCH_SAMPLES), np.float32)
    halvings = _HALVING_LIMITS.searchsorted(count) + 1
    for times in set(halvings.tolist()):
        rows = np.flatnonzero(halvings == times)
        for first in range(0, len(rows), _BLOCK_EPOCHS):
            block = rows[first : first + _BLOCK_EPOCHS]
            acc_g[block] = _resample(samples, epoch[block] * EPOCH_US, times)
    return EpochGrid(epoch, acc_g)


def _covered_epochs(time_us: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.intp]]:
    """The well-covered epochs, and the number of samples in each."""
    # Any epoch with enough samples holds one of these, however far apart the samples lie.
    candidate = time_us[::MIN_EPOCH_SAMPLES] // EPOCH_US
    epoch = candidate[np.concatenate(([True], candidate[1:] != candidate[:-1]))]
    start_us = epoch * EPOCH_US
    first, end = time_us.searchsorted((start_us, start_us + EPOCH_US))
    lead_us, tail_us = time_us[first] - start_us, start_us + EPOCH_US - time_us[end - 1]
    longest_us, missing_us = np.maximum(lead_us, tail_us), lead_us + tail_us

    before = np.flatnonzero(time_us[1:] - time_us[:-1] > _PAUSE_US)
    if len(before):
        row = first.searchsorted(before, side="right") - 1
        inside = before + 1 < end[row]
        row, pause_us = row[inside], (time_us[before + 1] - time_us[before])[inside]
        np.maximum.at(longest_us, row, pause_us)
        np.add.at(missing_us, row, pause_us)

    count = end - first
    good = (
        (count >= MIN_EPOCH_SAMPLES) & (longest_us <= MAX_GAP_US) & (missing_us <= MAX_MISSING_US)
    )
    return epoch[good], count[good]


def _resample(samples: Samples, start_us: NDArray[np.int64], halvings: int) -> NDArray[np.float32]:
    first, end = samples.time_us.searchsorted(
        (start_us - RESAMPLE_CONTEXT_US, start_us + (EPOCH_US + RESAMPLE_CONTEXT_US))
    )
    near = slice(first[0], end[-1])
    time_us = samples.time_us[near].astype(np.float64)
    wanted_us = start_us[:, None] + _fine_offsets_us(halvings)
    # Past the ends of an epoch's own stretch of samples, the nearest of them is held.
    np.maximum(wanted_us, time_us[first - first[0], None], out=wanted_us)
    np.minimum(wanted_us, time_us[end - 1 - first[0], None], out=wanted_us)

    acc_g = np.empty((len(start_us), 3, wanted_us.shape[1]), np.float32)
    for axis in range(3):
        acc_g[:, axis] = np.interp(wanted_us, time_us, samples.acc_g[near, axis])
    for _ in range(halvings):
        acc_g = _halve(acc_g)
    return acc_g


@cache
def _fine_offsets_us(halvings: int) -> NDArray[np.float64]:
    """Times from an epoch's start that, once halved so many times, leave the grid's."""
    factor = 1 << halvings
    margin = _REACH * (factor - 1)
    steps = np.arange(-margin, (EPOCH_SAMPLES - 1) * factor + margin + 1, dtype=np.float64)
    return steps * (SECOND_US // (GRID_RATE_HZ * factor))


def _halve(signal: NDArray[np.float32]) -> NDArray[np.float32]:
    """Low-pass the last axis and keep every second sample, losing `_REACH` at either end."""
    even = np.ascontiguousarray(signal[..., ::2])
    length = even.shape[-1] - _REACH
    halved = signal[..., _REACH:-_REACH:2] * np.float32(0.5)
    for distance, tap in enumerate(_HALF_BAND):
        left, right = _REACH // 2 - distance, _REACH // 2 + 1 + distance
        halved += tap * (even[..., left : left + length] + even[..., right : right + length])
    return halved
