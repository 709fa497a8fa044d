"""The 561 features of UCI HAR (Anguita et al. 2013), in the publisher's order.

The published description leaves some estimators open. docs/researchers/training.md lists our
choices.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, signal, special

from bodyhub_cloud.analysis.recognition.paper_features import (
    Signal,
    centre,
    correlation,
    percentiles,
    skewness_and_kurtosis,
)
from bodyhub_cloud.training.feature_sets.stretches import RATE_HZ

BODY, GRAVITY, JERK, GYRO, GYRO_JERK = range(5)  # the rows of `derive_signals`
_NOISE_FILTER = signal.butter(3, 20, fs=RATE_HZ, output="sos")
_GRAVITY_FILTER = signal.butter(3, 0.3, fs=RATE_HZ, output="sos")
_BANDS = [(start, start + width) for width in (8, 16) for start in range(0, 64, width)]
_BANDS += [(0, 24), (24, 48)]  # in 64ths of the spectrum, which are bins for 128 samples
_BURG_ORDER = 4
_TINY = 1e-12


def derive_signals(acc_g: Signal, gyro_dps: Signal) -> Signal:
    """Body acceleration, gravity, jerk, angular velocity and its derivative: (5, 3, samples).

    The input is one unbroken stretch at 50 Hz, of shape (3, samples).
    """
    acc, gyro = (
        _zero_phase(_NOISE_FILTER, ndimage.median_filter(raw.astype(float), (1, 3), mode="nearest"))
        for raw in (acc_g, np.radians(gyro_dps))
    )
    gravity = _zero_phase(_GRAVITY_FILTER, acc)
    body = acc - gravity
    return np.stack([body, gravity, _derivative(body), gyro, _derivative(gyro)])


def uci_features(windows: Signal) -> NDArray[np.float32]:
    """The features of windows cut from `derive_signals`, of shape (windows, 5, 3, samples)."""
    magnitudes = np.linalg.norm(windows, axis=2, keepdims=True)
    blocks = [
        _time_block(windows),
        _time_block(magnitudes),
        _frequency_block(windows[:, [BODY, JERK, GYRO]]),
        _frequency_block(magnitudes[:, [BODY, JERK, GYRO, GYRO_JERK]]),
        _angles(windows.mean(-1)),
    ]
    return np.column_stack([block.reshape(len(windows), -1) for block in blocks]).astype(np.float32)


def burg(centred: Signal, order: int = _BURG_ORDER) -> Signal:
    """Autoregression coefficients by Burg's method, in a new last axis.

    statsmodels' takes one series at a time, and a data set has hundreds of thousands.
    """
    forward, backward = centred[..., 1:], centred[..., :-1]
    coefficients = np.zeros((*centred.shape[:-1], 0))
    for _ in range(order):
        energy = np.vecdot(forward, forward) + np.vecdot(backward, backward)
        reflection = (2 * np.vecdot(forward, backward) / np.maximum(energy, 1e-30))[..., None]
        updated = coefficients - reflection * coefficients[..., ::-1]
        coefficients = np.concatenate([updated, reflection], axis=-1)
        forward, backward = (
            (forward - reflection * backward)[..., 1:],
            (backward - reflection * forward)[..., :-1],
        )
    return coefficients


def _zero_phase(sections: Signal, values: Signal) -> Signal:
    padding = min(values.shape[-1] - 1, round(5 * RATE_HZ))
    return np.asarray(signal.sosfiltfilt(sections, values, padtype="even", padlen=padding))


def _derivative(values: Signal) -> Signal:
    return np.asarray(np.diff(values, prepend=values[..., :1]) * RATE_HZ)


def _statistics(values: Signal) -> list[Signal]:
    """Mean, std, mad, max, min, sma, energy, iqr and entropy of (windows, signals, axes, n)."""
    low, first, median, third, high = percentiles(values, (0, 25, 50, 75, 100))
    size = np.abs(values)
    shares = size / np.maximum(size.sum(-1, keepdims=True), _TINY)
    return [
        values.mean(-1),
        values.std(-1),
        percentiles(np.abs(values - median[..., None]), (50,))[0],
        high,
        low,
        size.mean(-1).sum(-1, keepdims=True),
        np.square(values).mean(-1),
        third - first,
        special.entr(shares).sum(-1),
    ]


def _time_block(values: Signal) -> Signal:
    _, centred = centre(values)
    columns = [*_statistics(values), _flatten_axes(burg(centred))]
    if values.shape[2] == 3:
        columns.append(correlation(centred[:, :, [0, 0, 1]], centred[:, :, [1, 2, 2]]))
    return np.concatenate(columns, axis=-1)


def _frequency_block(values: Signal) -> Signal:
    length = values.shape[-1]
    amplitude = np.abs(fft.rfft(values))[..., 1:] / length
    frequency_hz = fft.rfftfreq(length, 1 / RATE_HZ)[1:]
    columns = [
        *_statistics(amplitude),
        amplitude.argmax(-1) + 1.0,
        amplitude @ frequency_hz / np.maximum(amplitude.sum(-1), _TINY),
        _flatten_axes(np.stack(skewness_and_kurtosis(centre(amplitude)[1]), axis=-1)),
    ]
    if values.shape[2] == 3:
        position = np.arange(len(frequency_hz)) * 64 / len(frequency_hz)
        in_band = np.column_stack([(low <= position) & (position < high) for low, high in _BANDS])
        columns.append(_flatten_axes(amplitude**2 @ (in_band / np.maximum(in_band.sum(0), 1))))
    return np.concatenate(columns, axis=-1)


def _angles(means: Signal) -> Signal:
    """Cosines of the angles that the other signals' means, then the axes, make with gravity."""
    unit = means / np.maximum(np.linalg.norm(means, axis=-1, keepdims=True), _TINY)
    others, gravity = unit[:, [BODY, JERK, GYRO, GYRO_JERK]], unit[:, GRAVITY]
    return np.column_stack([np.vecdot(others, gravity[:, None]), gravity])


def _flatten_axes(values: Signal) -> Signal:
    return values.reshape(*values.shape[:2], -1)
