"""How 10 s of movement differ from mere shaking, however the sensor is turned.

Gait repeats each stride, with many harmonics, and its impacts are one-sided. A body's other
movements are slow. A vehicle or a machine has none of the three.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from bodyhub_cloud.analysis.arrays import Array
from bodyhub_cloud.analysis.log_rows import Floats
from bodyhub_cloud.analysis.signal.resample import EPOCH_SAMPLES, GRID_RATE_HZ

# In hundredths. The level is the SD above 0.8 Hz, in g; if it is too low, all four are 0.
TRAITS = ("rhythm", "impact", "sway", "level")
RHYTHM = TRAITS.index("rhythm")
SHAKING_G = 0.025  # the least level

_SAMPLES = 2 * EPOCH_SAMPLES
_FFT_SIZE = 384
_HZ = np.fft.rfftfreq(_FFT_SIZE, 1 / GRID_RATE_HZ)
_TIME = np.linspace(-1, 1, _SAMPLES, dtype=np.float32)
_TAPER = np.minimum(5 * (1.008 - np.abs(_TIME)), 1)
_TO_G2 = 2 / _FFT_SIZE / (_TAPER**2).sum()
_FAST, _SLOW = slice(_HZ.searchsorted(0.8), None), slice(*_HZ.searchsorted((0.3, 0.7)))
_HUM = slice(_HZ.searchsorted(4.5), None)
_GAIT_BAND = (_HZ**4 / (_HZ**4 + 0.4**4) / (1 + (_HZ / 4) ** 4)).astype(np.float32)
_ENVELOPE_LINES = 13  # 0.85 Hz: wider than a harmonic, and as wide as a suspension's resonance
_STRIDES = slice(30, 142)  # in fiftieths of a second
_OVERLAP = 1 - np.arange(_FFT_SIZE)[_STRIDES] / (2 * _SAMPLES)
_TINY = np.float32(1e-12)


def shaking_traits(windows_g: Array, variance_g2: Floats) -> NDArray[np.int8]:
    """A row of TRAITS for each window of two epochs, shaped (n, 3, samples).

    `variance_g2` is that of its own samples, which hold what is too fast for the grid.
    """
    gravity_g = windows_g.mean(axis=2, keepdims=True)
    swing_g = windows_g - gravity_g
    beyond_g2 = np.maximum(variance_g2 - (swing_g * swing_g).sum(axis=(1, 2)) / _SAMPLES, 0)
    swing_g -= (swing_g * _TIME).sum(axis=2, keepdims=True) * (_TIME / (_TIME**2).sum())
    spectrum = np.fft.rfft(swing_g * _TAPER, _FFT_SIZE)
    power = (spectrum.real**2 + spectrum.imag**2).sum(axis=1) * _TO_G2 + _TINY

    # With the spectrum's broad shape divided out, a resonance no longer passes for a rhythm.
    envelope = uniform_filter1d(power, _ENVELOPE_LINES) + _TINY
    lines = power / envelope
    likeness = np.fft.irfft(lines * _GAIT_BAND, 2 * _FFT_SIZE)
    rhythm = (likeness[:, _STRIDES] / _OVERLAP).max(axis=1) / likeness[:, 0]
    # Nor does an engine's hum: one line, too fast for steps, with most of the power.
    rhythm *= 2 * _ENVELOPE_LINES * envelope[:, _HUM].max(axis=1) < power[:, _FAST].sum(axis=1)
    bounce = (swing_g * gravity_g).sum(axis=1)
    squares = bounce * bounce
    skew = (squares * bounce).mean(axis=1) / (squares.mean(axis=1) + _TINY) ** 1.5
    sway = np.sqrt(power[:, _SLOW].sum(axis=1) / (power[:, _SLOW.start :].sum(axis=1) + beyond_g2))

    level_g = np.sqrt(power[:, _FAST].sum(axis=1) + beyond_g2)
    traits = np.column_stack([np.maximum(rhythm, 0.01), skew, sway, level_g]).clip(-1.2, 1.2)
    return np.asarray(np.rint(100 * traits * (level_g >= SHAKING_G)[:, None]), np.int8)
