"""What each minute of a sensor's signal says about wear, mounting and correction.

Rules that look back for hours read these small rows, and never the samples.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.arrays import group_starts, stretches, time_bins
from bodyhub_cloud.analysis.log_rows import Floats, Ints, Mask, Rows
from bodyhub_cloud.analysis.signal.metrics import without_zeros
from bodyhub_cloud.analysis.signal.resample import EpochGrid, to_grid
from bodyhub_cloud.analysis.signal.shaking import RHYTHM, SHAKING_G, TRAITS, shaking_traits
from bodyhub_cloud.analysis.vocabulary import EPOCH_US, Region
from bodyhub_cloud.analysis.wear.gait_evidence import (
    EVIDENCE_WIDTH,
    describe_movement,
    gait_evidence,
)
from bodyhub_cloud.analysis.wear.holding import HELD, hold_marks
from bodyhub_cloud.analysis.wear.regions import vote
from bodyhub_cloud.core.clock import MINUTE_US
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import SECOND_US, Samples

WINDOWS = 6  # of 10 s
WINDOW_US = MINUTE_US // WINDOWS
WINDOW_COUNTS_PER_G = 10_000

SUMMARY_VERSION = 1
SENSOR_MINUTE = np.dtype(
    [
        ("time_us", "i8"),
        ("version", "u1"),  # of the summary; in an earlier one, the columns added since are zero
        ("window_mean", "i2", (WINDOWS, 3)),  # uncorrected; zeros where there are too few samples
        ("steady", "u1"),  # a bit for each window that can serve the correction
        ("moved", "u1"),
        ("breathing", "u1"),
        ("holds", "u1"),  # how many began gently; see holding.py
        ("hold_marks", "u1"),
        ("shaking", "i1", (WINDOWS, len(TRAITS))),
        ("gait", "f2", (EVIDENCE_WIDTH,)),  # evidence of the mounting
        ("regions", "u1", (len(Region),)),  # the epochs of steady movement that vote for each
        ("motion", "u1", (60,)),  # each second's, to compare clocks by; 0 if absent or not `moved`
    ]
)

STILL_SD_G = 0.013  # GGIR's limit, for the correction and for non-wear
STILL_RANGE_G = 0.05  # the limit in GGIR's manual
NOISY_SD_G = 0.025  # a sensor whose own noise is over STILL_SD_G is still up to this, if it is even
BREATHING_PROMINENCE = 4.0  # power at the breathing rate, over that on either side
BREATHING_FLOOR_G = 0.0002
BREATHING_SHARE = 0.25  # of a stretch's minutes, to show a wearer
STRIDING_RHYTHM = 45

_BIN_US = SECOND_US // 2
_BINS = MINUTE_US // _BIN_US
_MIN_WINDOW_SAMPLES = 50
_TAPER = np.hanning(_BINS + 1)[:-1]
# In a minute's spectrum, line k is k cycles a minute.
_SLOWER, _BREATHS, _FASTER = slice(2, 8), slice(8, 33), slice(36, 60)


def summarise_minutes(samples: Samples, placement: Placement) -> Rows:
    """A row for each minute with samples. It is final once the samples around it have come."""
    samples = without_zeros(samples)
    if not len(samples):
        return np.zeros(0, SENSOR_MINUTE)
    minute, marks, sizes, sums_g, squares_g2 = _half_seconds(samples)
    rows = np.zeros(len(minute), SENSOR_MINUTE)
    rows["version"] = SUMMARY_VERSION
    rows["time_us"] = minute * MINUTE_US
    rows["holds"] = np.count_nonzero(marks & HELD, axis=1)
    rows["hold_marks"] = np.bitwise_or.reduce(marks, axis=1)

    window_sizes = _by_window(sizes)
    filled = window_sizes >= _MIN_WINDOW_SAMPLES
    divisor = np.maximum(window_sizes, 1)
    mean_g = _by_window(sums_g) / divisor
    variance_g2 = np.maximum(_by_window(squares_g2) / divisor - mean_g**2, 0)
    sd_g, variance_g2 = np.sqrt(variance_g2.max(axis=0)), variance_g2.sum(axis=0)
    counts = np.rint(mean_g * filled * WINDOW_COUNTS_PER_G).clip(-32767, 32767)
    rows["window_mean"] = counts.transpose(1, 2, 0)
    near_1_g = np.abs(np.sqrt((mean_g**2).sum(axis=0)) - 1) < 0.5
    steady = filled & near_1_g & (sd_g < STILL_SD_G)
    rows["steady"] = np.packbits(steady, axis=1, bitorder="little")[:, 0]

    level_g = sums_g.sum(axis=2, keepdims=True) / sizes.sum(axis=1, keepdims=True)
    sway_g = np.where(sizes > 0, sums_g / np.maximum(sizes, 1) - level_g, 0)
    moved = _moved(sway_g, sd_g, filled)
    rows["moved"] = moved
    rows["motion"][moved] = _motion(sizes[moved], sums_g[:, moved], squares_g2[:, moved])
    rows["breathing"][~moved] = _breathing(sway_g[:, ~moved])
    evidence = np.zeros((len(rows), EVIDENCE_WIDTH))
    for grid in _grids(samples, minute[moved]):
        row = minute.searchsorted(grid.epoch * EPOCH_US // MINUTE_US)
        described = describe_movement(grid)
        np.add.at(evidence, row, gait_evidence(grid, placement, described))
        for block in described:
            np.add.at(rows["regions"], (row[block.rows], vote(block.features)), 1)
        _add_shaking(rows, row, grid, variance_g2)
    rows["gait"] = evidence
    return rows


def orientations(minutes: Rows) -> tuple[Floats, Mask]:
    """The mean of each minute's first window with data, and whether there is one."""
    counts = minutes["window_mean"]
    direction = counts[:, 0].copy()
    lacking = np.flatnonzero(~direction.any(axis=1))
    for window in range(1, WINDOWS):
        direction[lacking] = counts[lacking, window]
        lacking = lacking[~direction[lacking].any(axis=1)]
    return direction / WINDOW_COUNTS_PER_G, np.asarray(direction.any(axis=1))


def striding_windows(minutes: Rows) -> Ints:
    """How many of each minute's windows have the rhythm of gait or pedalling."""
    return np.asarray((minutes["shaking"][:, :, RHYTHM] >= STRIDING_RHYTHM).sum(axis=1))


def still_points_g(minutes: Rows) -> Floats:
    """The means of the windows that can serve the correction, (n, 3), in time order."""
    counts = minutes["window_mean"].reshape(-1, 3).compress(_steady(minutes), axis=0)
    return np.asarray(counts / WINDOW_COUNTS_PER_G)


def still_times_us(minutes: Rows) -> Ints:
    """When each of those windows starts."""
    return window_starts_us(minutes).compress(_steady(minutes))


def window_starts_us(minutes: Rows) -> Ints:
    return np.ravel(minutes["time_us"][:, None] + np.arange(WINDOWS) * WINDOW_US)


def _steady(minutes: Rows) -> NDArray[np.uint8]:
    bits = np.unpackbits(minutes["steady"][:, None], axis=1, count=WINDOWS, bitorder="little")
    return bits.ravel()


def _half_seconds(samples: Samples) -> tuple[NDArray[np.int64], Ints, Floats, Floats, Floats]:
    """The minutes, and each half second's hold marks, sample count, sums and sums of squares."""
    number, starts, counts = time_bins(samples.time_us, _BIN_US)
    minute_of_bin = number // _BINS
    minute = minute_of_bin[group_starts(minute_of_bin)]
    place = minute.searchsorted(minute_of_bin) * _BINS + number % _BINS
    acc_g = np.ascontiguousarray(samples.acc_g.T)
    table = np.zeros((7, len(minute) * _BINS))
    table[0, place] = counts
    table[1:4, place] = np.add.reduceat(acc_g, starts, axis=1)
    table[4:, place] = np.add.reduceat(acc_g * acc_g, starts, axis=1)
    shaped = table.reshape(7, len(minute), _BINS)
    marks = np.zeros((len(minute), _BINS), np.uint8)
    marks.flat[place] = hold_marks(acc_g, number, starts)
    return minute, marks, shaped[0], shaped[1:4], shaped[4:]


def _by_window(values: Floats) -> Floats:
    return np.asarray(values.reshape(*values.shape[:-1], WINDOWS, -1).sum(axis=-1))


def _moved(sway_g: Floats, sd_g: Floats, filled: Mask) -> Mask:
    range_g = (sway_g.max(axis=2) - sway_g.min(axis=2)).max(axis=0)
    noise_g = np.where(filled, sd_g, np.inf).min(axis=1)
    limit_g = np.clip(1.4 * noise_g, STILL_SD_G, NOISY_SD_G)
    return np.asarray((range_g > STILL_RANGE_G) | ((sd_g * filled).max(axis=1) > limit_g))


def _motion(sizes: Floats, sums_g: Floats, squares_g2: Floats) -> Floats:
    """A level from 1 up, which rises by 8 when the movement doubles, on any axis."""
    sizes, sums_g, squares_g2 = (v[..., ::2] + v[..., 1::2] for v in (sizes, sums_g, squares_g2))
    divisor = np.maximum(sizes, 1)
    sd_g = np.sqrt(np.maximum(squares_g2 / divisor - (sums_g / divisor) ** 2, 0).sum(axis=0))
    return np.where(sizes > 4, 1 + np.rint(8 * np.log2(1 + sd_g / NOISY_SD_G)), 0)


def _breathing(sway_g: Floats) -> Mask:
    """Whether the sensor rocks 9 to 31 times a minute. Noise and drift make no such peak."""
    spectrum = np.fft.rfft(sway_g * _TAPER)
    power = spectrum.real**2 + spectrum.imag**2
    band = power[..., _BREATHS]
    peak = (band[..., :-2] + band[..., 1:-1] + band[..., 2:]).max(axis=2) / 3
    beside = np.maximum(power[..., _SLOWER].mean(axis=2) / 2, power[..., _FASTER].mean(axis=2))
    floor = (BREATHING_FLOOR_G * _TAPER.sum() / 2) ** 2 / 2
    return np.asarray((peak > np.maximum(2 * BREATHING_PROMINENCE * beside, floor)).any(axis=0))


def _grids(samples: Samples, minute: NDArray[np.int64]) -> Iterator[EpochGrid]:
    """The epochs of these minutes, resampling no others."""
    for first, end in stretches(np.ones(len(minute), np.bool_), np.diff(minute) == 1):
        start_us, end_us = int(minute[first]) * MINUTE_US, int(minute[end - 1] + 1) * MINUTE_US
        # A second either side feeds the resampler, and is too little to be an epoch itself.
        if len(grid := to_grid(samples.between(start_us - SECOND_US, end_us + SECOND_US))):
            yield grid


def _add_shaking(rows: Rows, row: Ints, grid: EpochGrid, variance_g2: Floats) -> None:
    """In place, for the windows that have both their epochs. `row` is each epoch's minute."""
    window = grid.epoch // 2 % WINDOWS
    own_g2 = variance_g2[row, window]
    at = np.flatnonzero((np.diff(grid.epoch // 2) == 0) & (own_g2[1:] >= SHAKING_G**2))
    if len(at):
        windows_g = np.concatenate([grid.acc_g[at], grid.acc_g[at + 1]], axis=2)
        rows["shaking"][row[at], window[at]] = shaking_traits(windows_g, own_g2[at])
