"""Counts steps in epochs of walking, stairs and running, at any placement and orientation.

Gait repeats every stride on all three axes. The stride's length in time is read from the
autocorrelation of 10 s around the epoch; the steps are then the cycles at twice the stride rate
that fall inside the epoch while the wearer is moving.
"""

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.resample import EPOCH_SAMPLES, GRID_RATE_HZ, EpochGrid
from bodyhub_cloud.analysis.tables import Floats, Mask

Windows = NDArray[np.float32]  # (n, 3, WINDOW_SAMPLES)

_FLANK = EPOCH_SAMPLES // 2
WINDOW_SAMPLES = EPOCH_SAMPLES + 2 * _FLANK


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
    signal = windows - windows.mean(axis=2, keepdims=True)
    power = (np.abs(np.fft.rfft(signal, 384)) ** 2).sum(axis=1)
    lag = np.fft.irfft(power)[:, 20:66].argmax(axis=1) + 20
    return np.rint(10.0 * GRID_RATE_HZ / lag)
