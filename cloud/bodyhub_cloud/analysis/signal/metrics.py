"""ENMO, MAD and signal quality for each 5 s epoch, from samples at their own rate."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.arrays import time_bins
from bodyhub_cloud.analysis.log_rows import Floats, Mask
from bodyhub_cloud.analysis.vocabulary import EPOCH_US, Quality
from bodyhub_cloud.core.spans import Span
from bodyhub_shared.samples import Samples

Axes = NDArray[np.float32]  # (3, n) in g

SLOWEST_PERIOD_US = 90_000  # samples further apart than this are below 12.5 Hz, with a tenth spare
CLIP_LEVEL = 0.98  # of full scale
SMALLEST_RANGE_G = 2
CLIPPED_SHARE = 0.01
CLIPPED_SAMPLES = 3
RUINED_SHARE = 0.3  # GGIR's limit for a valid block


@dataclass(frozen=True, slots=True, eq=False)
class EpochMetrics:
    """One sensor's epochs that hold any sample. ENMO and MAD mean something where `usable`."""

    epoch: NDArray[np.int64]  # time_us // EPOCH_US
    enmo_mg: Floats
    mad_mg: Floats
    quality: NDArray[np.uint8]
    usable: Mask


def without_zeros(samples: Samples) -> Samples:
    """Leave out readings of exactly 0, 0, 0, which devices write when they measure nothing."""
    acc_g = samples.acc_g
    suspects = np.flatnonzero(acc_g[:, 0] == 0)
    zeros = suspects[~acc_g[suspects].any(axis=1)] if len(suspects) else suspects
    if not len(zeros):
        return samples
    keep = np.ones(len(samples), np.bool_)
    keep[zeros] = False
    return samples[keep]


def measure_epochs(
    time_us: NDArray[np.int64],
    raw_g: Axes,
    corrected_g: Axes,
    covered_epochs: NDArray[np.int64],
    range_g: int | None,
    holding: Sequence[Span] = (),
) -> EpochMetrics:
    """Measure at least one sample. `covered_epochs` are those without a gap, in order.

    While a sensor is `holding`, a repeated value is stillness and no fault.
    """
    epoch, starts, sizes = time_bins(time_us, EPOCH_US)
    enmo_mg, mad_mg = enmo_and_mad(corrected_g, starts, sizes)
    usable = np.zeros(len(epoch), np.bool_)
    usable[epoch.searchsorted(covered_epochs)] = True
    quality = np.zeros(len(epoch), np.uint8)
    if not usable.all():
        slow = _shortest_periods_us(time_us, starts) > SLOWEST_PERIOD_US
        quality[~usable] = np.where(slow[~usable], Quality.LOW_RATE, Quality.PARTIAL)

    highest = np.maximum.reduceat(raw_g, starts, axis=1)
    lowest = np.minimum.reduceat(raw_g, starts, axis=1)
    frozen = usable & (highest == lowest).all(axis=0)
    frozen &= ~epochs_within(epoch, holding)
    peak_g = np.maximum(highest, -lowest)
    if peak_g.max() >= CLIP_LEVEL * (range_g or SMALLEST_RANGE_G):
        clipped = _clipped_samples(raw_g, peak_g, starts, sizes, range_g)
        quality[usable & (clipped >= np.maximum(CLIPPED_SHARE * sizes, CLIPPED_SAMPLES))] = (
            Quality.CLIPPED
        )
        usable &= clipped <= RUINED_SHARE * sizes
    quality[frozen] = Quality.FROZEN.value
    return EpochMetrics(epoch, enmo_mg, mad_mg, quality, usable & ~frozen)


def epochs_within(epoch: NDArray[np.int64], spans: Sequence[Span]) -> Mask:
    """Which of these epochs, in order, lie in spans between epoch edges."""
    inside = np.zeros(len(epoch), np.bool_)
    for start_us, end_us in spans:
        inside[slice(*epoch.searchsorted((start_us // EPOCH_US, end_us // EPOCH_US)))] = True
    return inside


def enmo_and_mad(
    acc_g: Axes, starts: NDArray[np.intp], sizes: NDArray[np.intp]
) -> tuple[Floats, Floats]:
    """GGIR's unfiltered metrics in mg, for the epochs that begin at `starts`."""
    squares = acc_g * acc_g
    excess_g = np.sqrt(squares[0] + squares[1] + squares[2]) - np.float32(1)
    enmo_g = np.add.reduceat(np.maximum(excess_g, 0), starts) / sizes
    mean_g = np.add.reduceat(excess_g, starts) / sizes
    excess_g -= np.repeat(mean_g.astype(np.float32), sizes)
    mad_g = np.add.reduceat(np.abs(excess_g), starts) / sizes
    return np.round(1000 * enmo_g, 2), np.round(1000 * mad_g, 2)


def _shortest_periods_us(time_us: NDArray[np.int64], starts: NDArray[np.intp]) -> NDArray[np.int64]:
    """For each epoch, the least time between any of its samples and a neighbour."""
    steps_us = np.full(len(time_us) + 1, EPOCH_US, np.int64)
    np.subtract(time_us[1:], time_us[:-1], out=steps_us[1:-1])
    return np.minimum.reduceat(np.minimum(steps_us[1:], steps_us[:-1]), starts)


def _clipped_samples(
    raw_g: Axes,
    peak_g: Axes,
    starts: NDArray[np.intp],
    sizes: NDArray[np.intp],
    range_g: int | None,
) -> NDArray[np.intp]:
    """Count samples at full scale or, where that is not known, on a flat top near 2 g or above."""
    if range_g:
        at_limit = np.abs(raw_g) >= CLIP_LEVEL * range_g
        return np.add.reduceat(at_limit.any(axis=0), starts, dtype=np.intp)
    level_g = np.maximum(peak_g, np.float32(CLIP_LEVEL * SMALLEST_RANGE_G))
    at_limit = np.abs(raw_g) >= np.repeat(level_g, sizes, axis=1)
    return np.asarray(np.add.reduceat(at_limit, starts, axis=1, dtype=np.intp).max(axis=0))
