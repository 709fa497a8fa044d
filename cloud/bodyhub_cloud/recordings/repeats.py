"""Refuses one recording that is given twice, under whatever name or in whatever form."""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.recordings.errors import RecordingError
from bodyhub_cloud.recordings.recording import Recording
from bodyhub_cloud.recordings.rows import Rows
from bodyhub_shared.placements import Placement

_ROUNDING = (2000, 1, 1, 1)  # what saving again may change: microseconds, then mg


def refuse_repeats(given: Sequence[tuple[Placement, Callable[[], Recording]]]) -> None:
    """Each recording comes as a function that opens it. Only those that open alike are read on.

    An interim download and the full one may share a placement, but cannot have two.
    """
    if len(given) < 2:
        return
    openings = [(placement, open_, open_().opening()) for placement, open_ in given]
    for (here, open_one, start), (there, open_other, other_start) in combinations(openings, 2):
        if not _open_alike(start, other_start):
            continue
        one, other = open_one(), open_other()
        if _agree(one, other, to_the_end=here == there):
            cause = (
                f"{one.name} and {other.name} are the same recording, given twice"
                if one.name != other.name
                else f"{one.name}: the same recording is given twice"
            )
            if here == there:
                raise RecordingError(cause, "Give it once.")
            raise RecordingError(
                f"{cause}, for the placements {here} and {there}",
                "One sensor is worn in one place. Give each placement its own sensor's recording.",
            )


def _open_alike(one: Rows, other: Rows) -> bool:
    """In time and in direction, as their units are not yet known."""
    size = min(len(one), len(other))
    a, b = (rows.values[:size, :3].astype(np.float64).ravel() for rows in (one, other))
    timely = (abs(one.time_us[:size] - other.time_us[:size]) <= _ROUNDING[0]).all()
    return bool(size and timely and a @ b > 0.9999 * np.linalg.norm(a) * np.linalg.norm(b))


def _agree(one: Recording, other: Recording, *, to_the_end: bool) -> bool:
    ours, theirs = _samples(one), _samples(other)
    a, b = next(ours, None), next(theirs, None)
    while a is not None and b is not None:
        size = min(len(a), len(b))
        if (abs(a[:size] - b[:size]) > _ROUNDING).any():
            return False
        a = a[size:] if len(a) > size else next(ours, None)
        b = b[size:] if len(b) > size else next(theirs, None)
    return a is b or not to_the_end


def _samples(recording: Recording) -> Iterator[NDArray[np.int64]]:
    return (np.column_stack([run.time_us, run.acc_mg]) for run in recording.runs())
