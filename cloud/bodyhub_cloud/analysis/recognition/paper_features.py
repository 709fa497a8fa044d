"""The accelerometer features of two published methods. docs/researchers/training.md defines each.

Windows are arrays of shape (windows, 3, samples) in g. A window's row depends on it alone.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

Signal = NDArray[np.floating[Any]]
_NEXT_AXIS = [1, 2, 0]
_TINY = 1e-12


def free_living_features(acc_g: Signal, rate_hz: float) -> NDArray[np.float32]:
    """The 45 features of Bach et al. 2021: 15 for x, then for y, then for z."""
    mean, centred = centre(acc_g)
    amplitude = np.abs(fft.rfft(centred))[..., 1:] / acc_g.shape[-1]
    power = np.cumsum(amplitude**2, axis=-1)
    median_bin = 1 + (power < power[..., -1:] / 2).sum(-1)
    columns = [
        mean,
        centred.std(-1),
        *skewness_and_kurtosis(centred),
        _crossings_hz(centred, rate_hz),
        *percentiles(acc_g, (0, 25, 50, 75, 100)),
        np.square(acc_g).mean(-1),
        correlation(centred, centred[:, _NEXT_AXIS]),
        amplitude.mean(-1),
        amplitude.std(-1),
        median_bin * rate_hz / acc_g.shape[-1],
    ]
    return _by_axis(columns)


def gym_features(acc_g: Signal, rate_hz: float) -> NDArray[np.float32]:
    """The 46 features of the Salford gym study: 15 for each axis, then signal magnitude area."""
    mean, centred = centre(acc_g)
    cosines = np.abs(fft.dct(centred)[..., 1:6]) / acc_g.shape[-1]
    columns = [
        mean,
        centred.std(-1),
        _eccentricity(centred, centred[:, _NEXT_AXIS]),
        *skewness_and_kurtosis(centred),
        *np.moveaxis(cosines, -1, 0),
        _crossings_hz(centred, rate_hz),
        *percentiles(acc_g, (10, 25, 75, 90)),
    ]
    return np.column_stack([_by_axis(columns), np.abs(centred).mean(-1).sum(-1)]).astype(np.float32)


def centre(windows: Signal) -> tuple[Signal, Signal]:
    """The mean over the last axis, and what is left without it."""
    mean = windows.mean(-1, dtype=np.float64)
    return mean, windows - mean[..., None]


def skewness_and_kurtosis(centred: Signal) -> tuple[Signal, Signal]:
    """Skewness and excess kurtosis. A constant signal has 0 for both."""
    squares = centred * centred
    variance = squares.mean(-1)
    varies = variance > _TINY
    variance = np.where(varies, variance, 1)
    skewness = (squares * centred).mean(-1) / variance**1.5
    return skewness * varies, ((squares * squares).mean(-1) / variance**2 - 3) * varies


def percentiles(windows: Signal, percents: tuple[float, ...]) -> Signal:
    """Like np.percentile over the last axis, but several times quicker for short windows."""
    ordered = np.sort(windows)
    position = np.array(percents) / 100 * (windows.shape[-1] - 1)
    below = ordered[..., np.floor(position).astype(int)]
    above = ordered[..., np.ceil(position).astype(int)]
    return np.asarray(np.moveaxis(below + (above - below) * (position % 1), -1, 0))


def correlation(first: Signal, second: Signal) -> Signal:
    """Pearson's r of centred signals, or 0 where one is constant."""
    spread = np.sqrt(np.square(first).mean(-1) * np.square(second).mean(-1))
    return np.asarray((first * second).mean(-1) / np.maximum(spread, _TINY))


def _crossings_hz(centred: Signal, rate_hz: float) -> Signal:
    return np.asarray(np.diff(centred > 0).sum(-1) * rate_hz / centred.shape[-1])


def _eccentricity(first: Signal, second: Signal) -> Signal:
    """Of the ellipse that two axes' samples form: 0 for a circle, 1 for a line."""
    a, b, c = np.square(first).mean(-1), np.square(second).mean(-1), (first * second).mean(-1)
    difference = np.hypot(a - b, 2 * c)  # between the covariance matrix's two eigenvalues
    return np.asarray(np.sqrt(2 * difference / np.maximum(a + b + difference, _TINY)))


def _by_axis(columns: list[Signal]) -> NDArray[np.float32]:
    stacked = np.stack(columns, axis=-1).astype(np.float32)
    return stacked.reshape(len(stacked), 3 * len(columns))
