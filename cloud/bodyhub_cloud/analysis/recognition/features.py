"""The shipped models' features: posture, intensity, rhythm and the shape of the stride.

Movement is described along gravity and the two main horizontal directions of each window, so that
it reads the same however the sensor is tilted or turned. Posture is described in the body frame.
A row depends on its own window alone.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from bodyhub_cloud.analysis.arrays import Array

NOISE_G = 0.004  # added to every amplitude, so that a sensor's own noise says nothing
_BAND_EDGES_HZ = (0.1, 0.5, 0.9, 1.3, 1.7, 2.1, 2.5, 3.1, 3.9, 5.1, 6.5, 9.1)
_QUANTILES = (0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98)
_SLOW_HZ = 0.7
_PARTS = 5
_PAIRS = np.triu_indices(9, 1)


def motion_features(acc_g: Array, rate_hz: float) -> Array:
    """Describe windows shaped (n, 3, samples), of at least a second each."""
    axes, dynamic_g, columns = _describe(acc_g, rate_hz)
    return _side_by_side([*_posture(axes[:, 0], axes, dynamic_g), *columns])


def movement_features(acc_g: Array, rate_hz: float) -> tuple[Array, Array]:
    """The features that no turn of the sensor changes, and the axes along which they are taken."""
    # The axes are ill-defined where x points straight down, so such windows are turned over.
    over = np.where(acc_g[:, :1].sum(axis=2) < 0, (-1, -1, 1), 1).astype(np.float32)
    axes, _, columns = _describe(acc_g * over[:, :, None], rate_hz)
    return _side_by_side(columns), axes * over[:, None, :]


def _describe(acc_g: Array, rate_hz: float) -> tuple[Array, Array, list[Array]]:
    mean_g = np.einsum("ncs->nc", acc_g) / np.float32(acc_g.shape[2])
    dynamic_g = acc_g - mean_g[:, :, None]
    gravity_g = np.sqrt((mean_g * mean_g).sum(axis=1, keepdims=True))
    up = mean_g / np.maximum(gravity_g, 1e-3)
    axes = _movement_axes(dynamic_g, up)
    moving_g = axes @ dynamic_g
    spectrum = fft.rfft(moving_g)
    columns = [
        *_course(moving_g),
        *_bands(spectrum, acc_g.shape[2], rate_hz),
        *_rhythm(moving_g, rate_hz),
        *_shape(moving_g, spectrum, rate_hz),
        # Gain errors of a few percent drown what gravity's length says of a still sensor.
        np.maximum(np.abs(gravity_g - 1), 0.08),
    ]
    return axes, dynamic_g, columns


def _side_by_side(columns: list[Array]) -> Array:
    flat = [part.reshape(len(part), -1) for part in columns]
    return np.concatenate(flat, axis=1, dtype=np.float32)


def _movement_axes(dynamic_g: Array, up: Array) -> Array:
    """Unit rows (n, 3, 3): up, the main horizontal direction of movement, and across it."""
    x, y, z = up.T
    # The y and z axes, carried along by the shortest turn that takes x to `up`.
    bend = 1 / np.maximum(1 + x, 1e-3)
    right = np.stack([-y, 1 - bend * y * y, -bend * y * z], axis=1)
    ahead = np.stack([-z, -bend * y * z, 1 - bend * z * z], axis=1)
    level = np.stack([up, right, ahead], axis=1)

    levelled = level @ dynamic_g
    smooth = levelled[:, :, 2:] + levelled[:, :, 1:-1] + levelled[:, :, :-2]
    spread = smooth @ smooth.transpose(0, 2, 1)
    angle = np.arctan2(2 * spread[:, 1, 2], spread[:, 2, 2] - spread[:, 1, 1]) / 2
    sin, cos = np.sin(angle)[:, None], np.cos(angle)[:, None]
    axes = np.stack([up, sin * right + cos * ahead, cos * right - sin * ahead], axis=1)

    # Each horizontal axis points the way that the body accelerates as the vertical load grows.
    lead = (smooth[:, 0, 2:] - smooth[:, 0, :-2])[:, :, None]
    push = (smooth[:, 1:, 1:-1] @ lead)[:, :, 0]
    along = np.hstack(
        [sin * push[:, :1] + cos * push[:, 1:], cos * push[:, :1] - sin * push[:, 1:]]
    )
    axes[:, 1:] *= np.where(along < 0, np.float32(-1), np.float32(1))[:, :, None]
    return axes


def _posture(up: Array, axes: Array, dynamic_g: Array) -> list[Array]:
    """Left and right read the same."""
    x, y, z = up.T
    tilt = np.arccos(np.clip(x, -1, 1))
    sd_g = _rms(dynamic_g)
    total_g = np.sqrt((sd_g * sd_g).sum(axis=1, keepdims=True))
    moving = total_g / (total_g + 0.05)
    roll = np.arctan2(np.abs(y), z) * np.sin(tilt)
    return [
        np.stack([x, np.abs(y), z, tilt, np.log(tilt + 0.1), np.tanh(4 * z), roll], axis=1),
        np.tanh(8 * x[:, None]),
        _log(total_g),
        total_g,
        moving,
        _log(sd_g) - _log(total_g),
        axes[:, 1:, ::2] * moving[:, :, None],
        np.abs(axes[:, 1:, 2]) * moving,
    ]


def _course(moving_g: Array) -> list[Array]:
    """How posture and intensity change within the window."""
    count, _, length = moving_g.shape
    part = length // _PARTS
    parts_g = moving_g[:, :, : part * _PARTS].reshape(count, 3, _PARTS, part)
    mean_g = np.einsum("ncps->ncp", parts_g) / np.float32(part)
    power = np.einsum("ncps,ncps->np", parts_g, parts_g) / np.float32(part)
    drift = (mean_g * mean_g).sum(axis=1)
    level = _log(np.sqrt(np.maximum(power - drift, 0)))
    ranked = np.sort(level, axis=1)
    return [
        ranked[:, 2],
        ranked[:, [0, 1, 3, 4]] - ranked[:, 2:3],
        level[:, 0] - level[:, -1],
        _log(_rms(mean_g)),
        _log(np.abs(mean_g[:, :, -1] - mean_g[:, :, 0])),
    ]


def _bands(spectrum: NDArray[np.complex64], length: int, rate_hz: float) -> list[Array]:
    power = (spectrum.real**2 + spectrum.imag**2) * np.float32(2 / length**2)
    member = _band_members(length, rate_hz)
    band_power = power @ member
    total_g = np.sqrt(band_power.sum(axis=2, keepdims=True))
    return [_log(total_g), total_g, np.sqrt(band_power) / (total_g + 2 * NOISE_G)]


@cache
def _band_members(length: int, rate_hz: float) -> Array:
    band = np.digitize(fft.rfftfreq(length, 1 / rate_hz), _BAND_EDGES_HZ) - 1
    return np.asarray(band[:, None] == np.arange(len(_BAND_EDGES_HZ) - 1), np.float32)


def _rhythm(moving_g: Array, rate_hz: float) -> list[Array]:
    """The stride's length in time, how regular it is, and how alike its two halves are."""
    count, _, length = moving_g.shape
    longest = min(round(2.2 * rate_hz), length * 3 // 5)
    shortest = min(round(0.5 * rate_hz), longest - 1)
    size = fft.next_fast_len(length + longest, real=True)
    power = np.square(np.abs(fft.rfft(moving_g, size)))
    frequency_hz = fft.rfftfreq(size, 1 / rate_hz).astype(np.float32)
    power *= 1 / (1 + (frequency_hz / 5) ** 4)
    lagged = fft.irfft(power, size)[:, :, :longest]
    lagged = lagged / (lagged[:, :, :1] + np.float32(length * (2 * NOISE_G) ** 2))

    stride = lagged[:, :, shortest:].sum(axis=1).argmax(axis=1) + shortest
    rows = np.arange(count)
    whole = lagged[rows, :, stride] * (length / (length - stride))[:, None]
    regular = np.clip(whole.mean(axis=1), 0, 1)
    strong = power / (power.max(axis=2, keepdims=True) + np.float32(1e-9))
    strong *= strong
    width = np.einsum("ncf->nc", strong)
    peak_hz = np.einsum("ncf,f->nc", strong, frequency_hz) / (width + np.float32(1e-9))
    return [
        whole,
        lagged[rows, :, stride // 2],
        lagged[rows, :, stride // 3],
        lagged[rows, :, stride // 4],
        lagged[:, :, shortest // 2 :].max(axis=2),
        lagged.min(axis=2),
        np.log(stride / rate_hz) * regular,
        np.log(peak_hz + 0.3),
        np.log(width + 0.5),
    ]


def _shape(moving_g: Array, spectrum: NDArray[np.complex64], rate_hz: float) -> list[Array]:
    """Moments of acceleration, jerk and velocity. They hold the phases that spectra lose."""
    count, _, length = moving_g.shape
    filtered = np.multiply(spectrum.swapaxes(0, 1), _views(length, rate_hz), order="C")
    signals = fft.irfft(filtered, length).reshape(9, count, length)
    size_g = _rms(signals)
    # One product gives every moment: the signals, six squares and three products, by the signals.
    terms = np.empty((18, count, length), np.float32)
    signals = np.multiply(signals, 1 / (size_g + 2 * NOISE_G)[:, :, None], out=terms[:9])
    np.square(signals[:6], out=terms[9:15])
    np.multiply(signals[0], signals[1], out=terms[15])
    np.multiply(signals[0], signals[3:5], out=terms[16:])
    moments = terms.transpose(1, 0, 2) @ signals.transpose(1, 2, 0)
    moments /= np.float32(length)
    ranks = np.rint(np.array(_QUANTILES) * (length - 1)).astype(int)
    return [
        _log(size_g).T,
        moments[:, _PAIRS[0], _PAIRS[1]],
        np.tanh(moments[:, 9:] / 2),
        np.log(_rms(terms[9:15]) + 0.5).T,
        np.sort(signals[:3], axis=2)[:, :, ranks].swapaxes(0, 1),
    ]


@cache
def _views(length: int, rate_hz: float) -> NDArray[np.complex64]:
    """Filters for smoothed acceleration, its rate of change and its leaky sum, all in g."""
    frequency_hz = fft.rfftfreq(length, 1 / rate_hz)
    smooth = 1 / (1 + (frequency_hz / 6) ** 4)
    change = smooth * 1j * frequency_hz / 3
    total = -1j * frequency_hz**3 / (frequency_hz**4 + _SLOW_HZ**4)
    return np.array([smooth, change, total], np.complex64)[:, None, None, :]


def _rms(values: Array) -> Array:
    mean_square = np.einsum("...s,...s->...", values, values) / np.float32(values.shape[-1])
    return np.asarray(np.sqrt(mean_square))


def _log(amplitude_g: Array) -> Array:
    return np.asarray(np.log(amplitude_g + np.float32(NOISE_G)))
