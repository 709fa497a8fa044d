"""Features of waist motion that carry over from one person to the next.

Both sets take windows of `uci.derive_signals`, of shape (windows, 5, 3, samples).
"""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from bodyhub_cloud.analysis.recognition.paper_features import Signal, percentiles
from bodyhub_cloud.training.feature_sets.stretches import RATE_HZ
from bodyhub_cloud.training.feature_sets.uci import BODY, GRAVITY, GYRO

_UP, _SIDE, _FORWARD, _YAW, _PITCH, _ROLL = range(6)
_STEP_BAND_HZ = (1.1, 2.8)
_LAGS = (-12, -8, -5, -2, 0, 2, 5, 8, 12)  # in samples: up to half a step either way
_STRIDE_HARMONICS = 8
_SWAY_EDGES_HZ = (0, 1, 2, 3.5, 5.5, 8, 12, 20)
_TINY = 1e-9


def gait_features(windows: Signal) -> NDArray[np.float32]:
    """The shape and timing of steps. They do not change when the sensor is turned."""
    motion = _motion(_gait_frame(windows)[:, None] @ windows)
    frequency_hz, spectrum = _padded_spectrum(motion)
    smooth = {
        cutoff_hz: _restore(spectrum / (1 + (frequency_hz / cutoff_hz) ** 8))
        for cutoff_hz in (3, 6, 12)
    }
    columns = [column for each in smooth.values() for column in _waveform(each)]
    return _join([*columns, *_timing(_standardise(smooth[6])[0]), *_harmonics(motion)])


def sway_features(windows: Signal) -> NDArray[np.float32]:
    """Tilt, and the power and coherence of small movements in seven bands.

    The waist pivots about the ankles in standing and about the seat in sitting, which couples
    acceleration and rotation differently.
    """
    motion = _motion(windows)
    spectrum = fft.rfft(_taper(motion))
    frequency_hz = fft.rfftfreq(motion.shape[-1], 1 / RATE_HZ)
    first, second = np.triu_indices(motion.shape[1], 1)
    columns = [_unit(windows[:, GRAVITY].mean(-1))]
    for low, high in pairwise(_SWAY_EDGES_HZ):
        band = spectrum[..., (low <= frequency_hz) & (frequency_hz < high)]
        power = np.vecdot(band, band).real + 1e-10
        band /= np.sqrt(power)[..., None]
        coherence = np.vecdot(band[:, first], band[:, second])
        columns += [np.log(power), coherence.real, coherence.imag]
    return _join(columns)


def overview_features(windows: Signal) -> NDArray[np.float32]:
    """Tilt and the typical amount of movement, which a brief fidget does not change."""
    size = np.linalg.norm(windows[:, [BODY, GYRO]], axis=2)
    up = _unit(windows[:, GRAVITY].mean(-1))
    return _join([up[:, 0], *np.sqrt(percentiles(size, (10, 25, 50, 75)))])


def _gait_frame(windows: Signal) -> Signal:
    """Each window's up, side and forward directions.

    A walker vaults over the leg like an inverted pendulum, so the forward acceleration is a
    quarter of a step out of phase with the vertical one. That finds the direction and its sign.
    """
    up = _unit(windows[:, GRAVITY].mean(-1))
    frequency_hz, vertical = _padded_spectrum(np.einsum("na,nat->nt", up, windows[:, BODY]))
    falling = _restore(1j * vertical * _in_step_band(frequency_hz))
    forward = np.einsum("nat,nt->na", windows[:, BODY], falling)
    forward = _unit(forward - up * np.vecdot(forward, up)[:, None])
    return np.stack([up, np.cross(forward, up), forward], axis=1)


def _waveform(motion: Signal) -> list[Signal]:
    values, spread = _standardise(motion)
    slopes, slope_spread = _standardise(np.diff(values))
    return [
        np.log(spread),
        np.log(slope_spread),
        *percentiles(values, (2, 10, 25, 50, 75, 90, 98)),
        *percentiles(slopes, (5, 50, 95)),
        np.vecdot(values * values, values) / values.shape[-1],
        np.vecdot(slopes * slopes, slopes) / slopes.shape[-1],
        np.log(np.square(values * values).mean(-1) + _TINY),
    ]


def _timing(motion: Signal) -> list[Signal]:
    """Correlations at several lags, between signals whose relation is alike on both legs."""
    leading = motion[:, [_UP, _UP, _FORWARD, _SIDE, _SIDE, *[_UP] * 6]]
    lagging = np.hstack([motion[:, [_FORWARD, _PITCH, _PITCH, _YAW, _ROLL]], motion * motion])
    return [np.vecdot(leading, np.roll(lagging, lag, -1)) / motion.shape[-1] for lag in _LAGS]


def _harmonics(motion: Signal) -> list[Signal]:
    """Cadence, the strength of the stride's harmonics, and the phases of the step's."""
    tapered = _taper(motion)
    frequency_hz, spectrum = _padded_spectrum(tapered[:, [_UP, _FORWARD]])
    weight = np.square(np.square(np.abs(spectrum)).sum(1)) * _in_step_band(frequency_hz) + 1e-20
    step_hz = weight @ frequency_hz / weight.sum(1)
    time_s = (np.arange(motion.shape[-1]) - (motion.shape[-1] - 1) / 2) / RATE_HZ
    stride = np.exp(-1j * np.pi * np.outer(step_hz, time_s)).astype(np.complex64)
    harmonics = tapered @ np.cumprod(np.repeat(stride[..., None], _STRIDE_HARMONICS, -1), -1)
    of_step = harmonics[:, [_UP, _FORWARD, _PITCH], 1::2]
    phase = np.angle(of_step[:, :1, :1]) * np.arange(1, of_step.shape[-1] + 1)
    relative = _unit(of_step * np.exp(-1j * phase))
    return [np.log(step_hz), np.log(np.abs(harmonics) + 1e-4), relative.real, relative.imag]


def _motion(windows: Signal) -> Signal:
    """Body acceleration and angular velocity as six signals without their means."""
    motion = np.hstack([windows[:, BODY], windows[:, GYRO]])
    return np.asarray(motion - motion.mean(-1, keepdims=True))


def _padded_spectrum(values: Signal) -> tuple[Signal, NDArray[Any]]:
    length = 2 * values.shape[-1]
    return fft.rfftfreq(length, 1 / RATE_HZ).astype(np.float32), fft.rfft(values, length)


def _restore(padded_spectrum: NDArray[Any]) -> Signal:
    return np.asarray(fft.irfft(padded_spectrum)[..., : padded_spectrum.shape[-1] - 1])


def _in_step_band(frequency_hz: Signal) -> NDArray[np.bool_]:
    return (_STEP_BAND_HZ[0] < frequency_hz) & (frequency_hz < _STEP_BAND_HZ[1])


def _taper(values: Signal) -> Signal:
    return values * np.hanning(values.shape[-1]).astype(np.float32)


def _standardise(values: Signal) -> tuple[Signal, Signal]:
    spread = values.std(-1) + 1e-6
    return values / spread[..., None], spread


def _unit(vectors: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), _TINY))


def _join(columns: list[Signal]) -> NDArray[np.float32]:
    return np.hstack([column.reshape(len(column), -1) for column in columns], dtype=np.float32)
