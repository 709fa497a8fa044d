"""Small array tools that several stages share."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.log_rows import Floats, Ints, Mask

Array: TypeAlias = NDArray[np.float32]  # as signals and features are kept


def group_starts(key: Ints) -> NDArray[np.intp]:
    """Where each stretch of equal keys begins."""
    begins = np.ones(len(key), np.bool_)
    np.not_equal(key[1:], key[:-1], out=begins[1:])
    return np.flatnonzero(begins)


def time_bins(
    time_us: NDArray[np.int64], width_us: int
) -> tuple[NDArray[np.int64], NDArray[np.intp], NDArray[np.intp]]:
    """For times in order, each UTC-aligned bin that holds any: its number, first index and size."""
    first, last = int(time_us[0]) // width_us, int(time_us[-1]) // width_us
    if last - first < len(time_us):
        numbers = np.arange(first, last + 2, dtype=np.int64)
        edges = time_us.searchsorted(numbers * width_us)
        sizes = edges[1:] - edges[:-1]
        filled = sizes > 0
        return numbers[:-1][filled], edges[:-1][filled], sizes[filled]
    numbers = time_us // width_us
    starts = group_starts(numbers)
    return numbers[starts], starts, np.diff(starts, append=len(time_us))


def stretches(mask: Mask, joined: Mask | None = None) -> list[tuple[int, int]]:
    """The start and end of each true stretch, cut between i and i + 1 unless `joined[i]`."""
    link = mask[1:] & mask[:-1]
    if joined is not None:
        link &= joined
    begins, ends = mask.copy(), mask.copy()
    begins[1:] &= ~link
    ends[:-1] &= ~link
    return list(
        zip(np.flatnonzero(begins).tolist(), (np.flatnonzero(ends) + 1).tolist(), strict=True)
    )


def known_sum(values: Floats, weights: Floats | Ints | int = 1) -> float:
    """The sum of what is known, which is itself unknown if nothing is."""
    known = ~np.isnan(values)
    return float((values * weights)[known].sum()) if known.any() else np.nan


def known_mean(values: Floats, weights: Floats | Ints | None = None) -> float:
    """The weighted mean of what is known."""
    if weights is None:
        known = values[~np.isnan(values)]
        return float(known.sum()) / len(known) if len(known) else np.nan
    weights = np.where(np.isnan(values), 0.0, weights)
    total = float(weights.sum())
    return known_sum(values, weights) / total if total else np.nan


def rounded(value: float, digits: int) -> float | None:
    """None if it is unknown."""
    return None if np.isnan(value) else round(value, digits)
