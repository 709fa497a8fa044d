"""From a model's sensors to its rows of features: the one code that training and serving share."""

from collections.abc import Sequence
from typing import Literal

import msgspec
import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.recognition.features import motion_features
from bodyhub_cloud.analysis.recognition.paper_features import free_living_features, gym_features
from bodyhub_cloud.analysis.recognition.relations import Outline, relation_features
from bodyhub_cloud.analysis.signal.resample import EPOCH_SAMPLES, GRID_RATE_HZ, EpochGrid

FeatureSetName = Literal["motion", "free-living", "gym"]
# Model files name these, so their values must never change. New features need a new name.
FEATURE_SETS = {
    "motion": motion_features,
    "free-living": free_living_features,
    "gym": gym_features,
}
_BLOCK_WINDOWS = 256  # keeps the work in the processor's cache


class Inputs(msgspec.Struct, frozen=True):
    """A feature set over windows that tile the middle of each epoch."""

    feature_set: FeatureSetName = "motion"
    window_samples: int = EPOCH_SAMPLES

    def __post_init__(self) -> None:
        if not GRID_RATE_HZ <= self.window_samples <= EPOCH_SAMPLES:
            raise ValueError("a window must be from one second to one epoch long")

    @property
    def windows_per_epoch(self) -> int:
        return EPOCH_SAMPLES // self.window_samples

    def width(self, sensor_count: int) -> int:
        grid = EpochGrid(np.zeros(1, np.int64), np.ones((1, 3, EPOCH_SAMPLES), np.float32))
        return sensor_count * int(self.rows([grid], [Outline.of(grid)]).shape[1])

    def rows(self, grids: Sequence[EpochGrid], outlines: Sequence[Outline]) -> NDArray[np.float32]:
        """A row for each window, with the sensors side by side. The grids share their epochs."""
        columns = []
        for grid, outline in zip(grids, outlines, strict=True):
            columns.append(self._window_features(grid))
            if self.feature_set == "motion":
                relations = relation_features(grid, outline)
                columns.append(relations.repeat(self.windows_per_epoch, axis=0))
        return np.hstack(columns)

    def _window_features(self, grid: EpochGrid) -> NDArray[np.float32]:
        count, length = self.windows_per_epoch, self.window_samples
        first = (EPOCH_SAMPLES - count * length) // 2
        tiles_g = grid.acc_g[:, :, first : first + count * length].reshape(-1, 3, count, length)
        windows_g = np.ascontiguousarray(tiles_g.swapaxes(1, 2).reshape(-1, 3, length))
        return np.concatenate(
            [
                FEATURE_SETS[self.feature_set](windows_g[at : at + _BLOCK_WINDOWS], GRID_RATE_HZ)
                for at in range(0, len(windows_g), _BLOCK_WINDOWS)
            ]
        )
