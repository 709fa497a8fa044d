"""activPAL's CSV: a spreadsheet's day number, often a sample's index, then x, y and z.

The scales are those of ActiPASS (github.com/Ergo-Tools/ActiPASS).
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.core.clock import DAY_US
from bodyhub_cloud.recordings.errors import RecordingError
from bodyhub_cloud.recordings.rows import Notes, Rows, Scale
from bodyhub_cloud.recordings.time.clocks import ClockRevisedError
from bodyhub_shared.samples import SECOND_US

# name: the counts' scale, and the range in g
MODELS = {"activPAL3": (Scale(64, 128), 2), "activPAL4": (Scale(128, 512), 4)}
MAX_RESTORED = 100_000_000  # eight weeks at 20 Hz; the battery lasts for two

_PERIOD_US = (SECOND_US / 110, SECOND_US / 9)
_PIECE_ROWS = 200_000


def find_model(counts: NDArray[np.float64]) -> str | None:
    """The one on whose scale these rows of x, y and z are gravity."""
    if not len(counts) or (counts < 0).any() or (counts % 1).any():
        return None
    for name, (scale, _) in MODELS.items():
        size_g = np.median(np.linalg.norm(scale.apply(counts), axis=1))
        if counts.max() < 2 * np.max(scale.offset) and 0.6 < size_g < 2.2:
            return name
    return None


class Restorer:
    """A compressed export leaves out each sample that repeats the last, and its index skips them.

    An uncompressed one from which rows were cut skips too, but it writes its repeats.
    """

    def __init__(self) -> None:
        self._compressed = True
        self.start()

    def start(self) -> None:
        self._held: tuple[Rows, NDArray[np.float64]] | None = None
        self._skips = self._written = self._restored = 0

    def restore(
        self, rows: Rows, index: NDArray[np.float64], unusable: NDArray[np.bool_]
    ) -> Iterator[Rows]:
        """The usable rows, with their repeats. Nothing is restored next to one that is damaged."""
        present = ~unusable | np.isfinite(index) | np.isfinite(rows.values).any(axis=1)
        index = np.where(unusable, np.nan, np.where(abs(index) < 2**53, index, 2**53))[present]
        rows = rows[present]
        if self._held is not None:
            rows = Rows.concatenate([self._held[0], rows])
            index = np.append(self._held[1], index)
        self._held = rows[-1:], index[-1:]
        steps, step_us = np.diff(index), np.diff(rows.time_us.astype(np.float64))
        period_us = step_us / np.maximum(steps, 1)
        skips = (steps > 1) & (period_us > _PERIOD_US[0]) & (period_us < _PERIOD_US[1])
        skips &= step_us < 14 * DAY_US
        repeats = (steps == 1) & ~rows.changes()
        self._skips += int(skips.sum())
        self._written += int((repeats[1:] & repeats[:-1]).sum())
        sizes = np.where(skips & self._compressed, steps, ~np.isnan(index[:-1])).astype(np.int64)
        self._restored += int((sizes[skips] - 1).sum())
        if self._restored > MAX_RESTORED:
            raise RecordingError(
                f"it stands for more than the limit of {MAX_RESTORED:,} samples",
                "Check that its index is that of activPAL's export.",
            )
        ends = sizes.cumsum()
        for first in range(0, int(ends[-1]) if len(ends) else 0, _PIECE_ROWS):
            places = np.arange(first, min(first + _PIECE_ROWS, ends[-1]))
            own = ends.searchsorted(places, "right")
            since_us = (places - ends[own] + sizes[own]) * np.where(skips[own], period_us[own], 0)
            yield Rows(rows.time_us[own] + np.rint(since_us).astype(np.int64), rows.values[own])

    def finish(self, notes: Notes) -> Iterator[Rows]:
        if self._restored and self._written >= self._skips:
            self._compressed = False
            raise ClockRevisedError
        if self._held is not None:
            yield self._held[0][np.isfinite(self._held[1])]
        if self._restored:
            notes.remarks.append(
                f"it is compressed: {self._restored:,} samples that repeat the one before were "
                "restored"
            )
