"""Structured arrays as self-describing blobs, which still open after their dtype gains columns."""

import ast
import io
import zlib
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib import format as npy

from bodyhub_cloud.analysis.log_rows import Rows, blank

_HEADER_TEXT_AT = 10  # after the magic string, the version and the length


def pack(rows: Rows) -> bytes:
    """A zlib stream of NumPy's versioned .npy format."""
    buffer = io.BytesIO()
    npy.write_array(buffer, rows, version=(1, 0), allow_pickle=False)
    return zlib.compress(buffer.getvalue(), 1)


def unpack(blob: bytes, dtype: np.dtype[Any]) -> Rows:
    data = zlib.decompress(blob)
    start = data.index(b"\n", _HEADER_TEXT_AT) + 1
    stored: Rows = np.frombuffer(data, _dtype_of(data[_HEADER_TEXT_AT:start]), offset=start)
    if stored.dtype == dtype:
        return stored.copy()
    rows = blank(dtype, len(stored))
    for name in set(dtype.names or ()) & set(stored.dtype.names or ()):
        rows[name] = stored[name]
    return rows


def _dtype_of(header: bytes) -> np.dtype[Any]:
    return _parse_columns(header.partition(b", 'fortran_order'")[0])


@lru_cache(maxsize=64)
def _parse_columns(start_of_header: bytes) -> np.dtype[Any]:
    """`np.load` parses this anew each time, which takes ten times as long as all the rest."""
    return npy.descr_to_dtype(ast.literal_eval(f"{start_of_header.decode()}}}")["descr"])
