"""Counts steps in epochs of walking, stairs, running and stepping, at any placement.

Gait repeats every stride on all three axes. The stride's length in time is read from the
autocorrelation of 10 s around the epoch; the steps are then the cycles at twice the stride rate
that fall inside the epoch while the wearer is moving.
"""

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.log_rows import Floats, Mask
from bodyhub_cloud.analysis.signal.resample import EPOCH_SAMPLES, GRID_RATE_HZ, EpochGrid

Windows = NDArray[np.float32]  # (n, 3, WINDOW_SAMPLES)

_FLANK = EPOCH_SAMPLES // 2
WINDOW_SAMPLES = EPOCH_SAMPLES + 2 * _FLANK

STILL_JERK_G = 0.012  # mean change from sample to sample, below which nobody is stepping
PAUSE_SHARE = 0.3  # of the epoch's briskest stride; less is a pause

# Candidate strides, in hundredths of a second: from 230 down to 42 steps a minute.
_LAGS_PER_S = 100
_STRIDES = np.arange(52, 284)
_FFT_SIZE = 384
_HZ = np.fft.rfftfreq(_FFT_SIZE, 1 / GRID_RATE_HZ)
_BLOCK = 256  # windows at a time, which keeps the work in the processor's cache
_MOST_STEPS = 20
_OFFSETS = np.arange(WINDOW_SAMPLES) - WINDOW_SAMPLES // 2  # in samples, from the epoch's middle

# The weights from here on were chosen on half of the people in the public sets:
# see docs/evidence/accuracy.md.
_TAPER = np.minimum(WINDOW_SAMPLES // 2 + 1 - np.abs(_OFFSETS), 40).astype(np.float32) / 40
_WALKING_PRIOR = np.where(
    _STRIDES >= 70, -0.3 * np.log(_STRIDES / 130) ** 2 - 0.1 * (_STRIDES < 83), -np.inf
)
_RUNNING_PRIOR = np.where(_STRIDES <= 110, 0.0, -np.inf)


def _band(low_hz: float, high_hz: float) -> NDArray[np.float32]:
    return np.asarray(_HZ**4 / (_HZ**4 + low_hz**4) / (1 + (_HZ / high_hz) ** 2), np.float32)


_TRUNK_BAND, _LEG_BAND = _band(0.45, 2), _band(0.3, 4)


def step_windows(grid: EpochGrid, rows: NDArray[np.intp]) -> Windows:
    """These epochs with half of each neighbour. A missing neighbour reads as standing still."""
    own = grid.acc_g[rows]
    level = own.mean(axis=2, keepdims=True)
    before, after = np.maximum(rows - 1, 0), np.minimum(rows + 1, len(grid) - 1)
    has_before = (grid.epoch[before] == grid.epoch[rows] - 1)[:, None, None]
    has_after = (grid.epoch[after] == grid.epoch[rows] + 1)[:, None, None]
    return np.concatenate(
        (
            np.where(has_before, grid.acc_g[before, :, -_FLANK:], level),
            own,
            np.where(has_after, grid.acc_g[after, :, :_FLANK], level),
        ),
        axis=2,
    )


def count_steps(windows: Windows, on_leg: Mask, running: Mask) -> Floats:
    """The whole number of steps in the middle epoch of each window."""
    steps = np.zeros(len(windows))
    for leg in (False, True):
        chosen = np.flatnonzero(on_leg == leg)
        for first in range(0, len(chosen), _BLOCK):
            rows = chosen[first : first + _BLOCK]
            steps[rows] = _count(windows[rows], leg, running[rows])
    return steps


def _count(windows: Windows, on_leg: bool, running: Mask) -> NDArray[np.intp]:
    gravity = windows.mean(axis=2, keepdims=True)
    up = gravity / (np.sqrt((gravity**2).sum(axis=1, keepdims=True)) + np.float32(1e-9))
    swing = (windows - gravity) * _TAPER
    spectrum = np.asarray(np.fft.rfft(swing, _FFT_SIZE), np.complex64)
    fit = _leg_fit(spectrum) if on_leg else _trunk_fit(spectrum, up)
    prior = np.where(running[:, None], _RUNNING_PRIOR, _WALKING_PRIOR)
    step = _STRIDES[(fit + prior).argmax(axis=1)] * (GRID_RATE_HZ / _LAGS_PER_S / 2)  # in samples

    # The bounce's phase says where in the epoch each step falls.
    bounce = (swing * up).sum(axis=1)
    angle = (2 * np.pi / step[:, None] * _OFFSETS).astype(np.float32)
    phase = np.arctan2((bounce * np.sin(angle)).sum(axis=1), (bounce * np.cos(angle)).sum(axis=1))
    first = (phase / (2 * np.pi) * step + EPOCH_SAMPLES / 2) % step
    falls = first[:, None] + step[:, None] * np.arange(_MOST_STEPS)
    inside = falls < EPOCH_SAMPLES
    vigour = _vigour(windows, np.minimum(falls, EPOCH_SAMPLES) + _FLANK, step) * inside
    limit = np.maximum(STILL_JERK_G, PAUSE_SHARE * vigour.max(axis=1, keepdims=True))
    return np.asarray((vigour > limit).sum(axis=1))


def _leg_fit(spectrum: NDArray[np.complex64]) -> NDArray[np.float32]:
    """A leg repeats itself after a stride, and less so after one step."""
    # The root evens out the harmonics, of which a heel strike has many.
    likeness = _autocorrelation(np.sqrt(_power(spectrum).sum(axis=1)) * _LEG_BAND)
    return np.asarray(likeness[:, _STRIDES] - 0.25 * np.maximum(likeness[:, _STRIDES // 2], 0))


def _trunk_fit(spectrum: NDArray[np.complex64], up: NDArray[np.float32]) -> NDArray[np.float32]:
    """The trunk repeats after a stride. Its bounce repeats each step, and reverses halfway."""
    likeness = _autocorrelation(_power(spectrum).sum(axis=1) * _TRUNK_BAND)
    bounce = _autocorrelation(_power((spectrum * up).sum(axis=1)) * _TRUNK_BAND)
    step, half_step = _STRIDES // 2, _STRIDES // 4
    repeats = likeness[:, _STRIDES] + 0.75 * bounce[:, step]
    return np.asarray(repeats - bounce[:, half_step] - 0.5 * np.maximum(likeness[:, half_step], 0))


def _power(spectrum: NDArray[np.complex64]) -> NDArray[np.float32]:
    return np.asarray(spectrum.real**2 + spectrum.imag**2)


def _autocorrelation(power: NDArray[np.float32]) -> NDArray[np.float32]:
    fine = np.fft.irfft(power, _FFT_SIZE * _LAGS_PER_S // GRID_RATE_HZ)[:, : _STRIDES[-1] + 1]
    return np.asarray(fine / (fine[:, :1] + np.float32(1e-20)))


def _vigour(windows: Windows, falls: Floats, step: Floats) -> Floats:
    """The mean change from sample to sample, over the stride around each step."""
    change = np.sqrt((np.diff(windows, axis=2) ** 2).sum(axis=1)).cumsum(axis=1, dtype=np.float64)
    first, last = (np.rint(falls + side * step[:, None]).astype(np.intp) for side in (-1, 1))
    total = np.take_along_axis(change, last, 1) - np.take_along_axis(change, first, 1)
    return np.asarray(total / (last - first))
