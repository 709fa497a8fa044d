"""ActiGraph activity counts, by the algorithm that Neishabouri et al. (2022) published.

The paper's recursive band-pass filter is applied as its own impulse response, cut off once that
has died away, so that an epoch does not depend on where the analysis began.
"""

from functools import cache

import numpy as np

from bodyhub_cloud.analysis.arrays import stretches
from bodyhub_cloud.analysis.log_rows import Floats
from bodyhub_cloud.analysis.signal.resample import GRID_RATE_HZ, EpochGrid
from bodyhub_cloud.analysis.vocabulary import EPOCH_S

_NUMERATOR = (
    *(-0.009341062898525, -0.025470289659360, -0.004235264826105, 0.044152415456420),
    *(0.036493718347760, -0.011893961934740, -0.022917390623150, -0.006788163862310),
)
_DENOMINATOR = (
    *(1.0, -3.63367395910957, 5.03689812757486, -3.09612247819666),
    *(0.50620507633883, 0.32421701566682, -0.15685485875559, 0.0194913020589),
)
_COUNTS_PER_G = 17.127404
_DEAD_BAND, _CEILING = 4, 128
_FILTER_RATE_HZ = 30
_FINE_RATE_HZ = 150  # a multiple of the filter's rate and the grid's
_MEMORY_S = 10
_LEAD_S = 1  # half the width of the interpolation between the two rates


def axis_counts(grid: EpochGrid) -> Floats:
    """Each epoch's counts on each axis, (n, 3)."""
    from scipy.signal import upfirdn  # slow to import, and seldom needed

    counts = np.empty((len(grid), 3))
    run_up = (_MEMORY_S + _LEAD_S) * GRID_RATE_HZ
    for first, end in stretches(np.ones(len(grid), np.bool_), np.diff(grid.epoch) == 1):
        signal = grid.acc_g[first:end].transpose(1, 0, 2).reshape(3, -1).astype(np.float64)
        signal = np.pad(signal, ((0, 0), (run_up, _LEAD_S * GRID_RATE_HZ)), mode="edge")
        filtered = upfirdn(
            _kernel(), signal, _FINE_RATE_HZ // GRID_RATE_HZ, _FINE_RATE_HZ // _FILTER_RATE_HZ
        )
        skip = (_MEMORY_S + 2 * _LEAD_S) * _FILTER_RATE_HZ
        size = np.abs(filtered[:, skip : skip + (end - first) * EPOCH_S * _FILTER_RATE_HZ])
        size = np.where(size < _DEAD_BAND, 0, np.floor(np.minimum(size, _CEILING)))
        tenths = size.reshape(3, end - first, -1, 3).sum(axis=3) // 3
        counts[first:end] = tenths.sum(axis=2).T
    return counts


def vector_counts(grid: EpochGrid) -> Floats:
    """The length of each epoch's vector of counts."""
    return np.asarray(np.sqrt((axis_counts(grid) ** 2).sum(axis=1)).round(1))


@cache
def _kernel() -> Floats:
    """Interpolation and band-pass in one, at the fine rate."""
    from scipy.signal import firwin, lfilter, unit_impulse

    response = lfilter(_NUMERATOR, _DENOMINATOR, unit_impulse(_MEMORY_S * _FILTER_RATE_HZ))
    spread = np.zeros(_MEMORY_S * _FINE_RATE_HZ)
    spread[:: _FINE_RATE_HZ // _FILTER_RATE_HZ] = response * _COUNTS_PER_G
    taps = 2 * _LEAD_S * _FINE_RATE_HZ + 1
    interpolation = firwin(taps, GRID_RATE_HZ / 2, window=("kaiser", 10), fs=_FINE_RATE_HZ)
    return np.asarray(np.convolve(spread, interpolation * _FINE_RATE_HZ / GRID_RATE_HZ))
