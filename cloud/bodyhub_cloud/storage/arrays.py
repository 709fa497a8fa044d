"""Structured arrays as self-describing blobs, which still open after their dtype gains columns."""

import io
import zlib
from typing import Any

import numpy as np

from bodyhub_cloud.analysis.tables import Rows, blank


def pack(rows: Rows) -> bytes:
    """A zlib stream of NumPy's versioned .npy format."""
    buffer = io.BytesIO()
    np.save(buffer, rows, allow_pickle=False)
    return zlib.compress(buffer.getvalue(), 1)


def unpack(blob: bytes, dtype: np.dtype[Any]) -> Rows:
    stored: Rows = np.load(io.BytesIO(zlib.decompress(blob)), allow_pickle=False)
    if stored.dtype == dtype:
        return stored
    rows = blank(dtype, len(stored))
    for name in set(dtype.names or ()) & set(stored.dtype.names or ()):
        rows[name] = stored[name]
    return rows


def overlay(old: Rows, new: Rows) -> Rows:
    """Both sets of rows in time order; where they share a time, the new one."""
    rows = np.concatenate([new, old])
    return rows[np.unique(rows["time_us"], return_index=True)[1]]


def differing(old: Rows, new: Rows) -> Rows:
    """The new rows that the old ones, sorted by time, do not already hold."""
    if not len(old):
        return new
    same_time = old[old["time_us"].searchsorted(new["time_us"]).clip(max=len(old) - 1)]
    changed = np.zeros(len(new), bool)
    for name in new.dtype.names or ():
        before, after = same_time[name], new[name]
        changed |= (before != after) & ((before == before) | (after == after))  # NaN equals NaN
    return new[changed]
