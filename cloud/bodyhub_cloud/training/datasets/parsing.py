"""Steps that the readers of the public sets share."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.training.datasets.records import Track
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import SECOND_US, Samples

START_US = 1_577_836_800 * SECOND_US  # 2020-01-01, given to recordings that have no clock


def read_numbers(
    text: bytes, columns: Sequence[int], delimiter: str | None = None
) -> NDArray[np.float64]:
    if not text.strip():
        raise ValueError("it holds no samples")
    return np.loadtxt(io.BytesIO(text), delimiter=delimiter, usecols=columns, ndmin=2)


def to_body(vectors: NDArray[Any], axes: str) -> NDArray[np.float32]:
    """Turn a file's axes into the body frame. `axes` is written like "-x z y"."""
    order = ["xyz".index(axis[-1]) for axis in axes.split()]
    signs = [-1.0 if axis[0] == "-" else 1.0 for axis in axes.split()]
    if not np.isfinite(vectors).all():
        raise ValueError("it holds values that are not numbers")
    return np.ascontiguousarray(vectors[:, order] * signs, dtype=np.float32)


def even_times(count: int, rate_hz: float) -> NDArray[np.int64]:
    return START_US + np.round(np.arange(count) * (SECOND_US / rate_hz)).astype(np.int64)


def make_track(
    placement: Placement,
    samples: Samples,
    labels: NDArray[Any] | int,
    meanings: Mapping[int, Activity],
    rate_hz: float,
    left: bool = False,
) -> Track:
    """Label samples by the publisher's numbers: one for each sample, or one for all.

    Rows of three zeros are a logger's padding, not free fall, and are left out.
    """
    if not np.all((np.asarray(labels) >= 0) & (np.asarray(labels) <= 255)):
        raise ValueError("it holds a label outside 0 to 255")
    measured = np.flatnonzero(samples.acc_g.any(1))
    source_label = np.broadcast_to(labels, len(samples))[measured].astype(np.uint8)
    lookup = np.array([meanings.get(code, Activity.UNKNOWN) for code in range(256)], np.uint8)
    return Track(placement, samples[measured], lookup[source_label], source_label, rate_hz, left)
