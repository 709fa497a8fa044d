"""Features that set an epoch against its neighbours and against the wearer's stance."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.arrays import Array
from bodyhub_cloud.analysis.signal.resample import EPOCH_SAMPLES, EpochGrid

RADIUS_EPOCHS = 2


@dataclass(frozen=True, slots=True, eq=False)
class Outline:
    """The posture and intensity of each epoch."""

    up: Array  # (n, 3), unit vectors
    movement_g: Array  # SD over all three axes

    @classmethod
    def of(cls, grid: EpochGrid) -> Self:
        mean_g = np.einsum("ncs->nc", grid.acc_g) / np.float32(EPOCH_SAMPLES)
        power = np.einsum("ncs,ncs->nc", grid.acc_g, grid.acc_g) / np.float32(EPOCH_SAMPLES)
        gravity_g = np.sqrt((mean_g * mean_g).sum(axis=1, keepdims=True))
        variance = np.maximum((power - mean_g * mean_g).sum(axis=1), 0)
        return cls(mean_g / np.maximum(gravity_g, 1e-3), np.sqrt(variance))


def relation_features(grid: EpochGrid, outline: Outline) -> Array:
    """A row for each epoch, from those within `RADIUS_EPOCHS` of it."""
    return np.column_stack(
        [
            *_against_stance(outline.up, grid.stance_or_zeros()),
            *_against_neighbours(grid.epoch, outline, -1),
            *_against_neighbours(grid.epoch, outline, 1),
        ]
    ).astype(np.float32, copy=False)


def _against_stance(up: Array, stance: Array) -> list[Array]:
    """How far the wearer leans from their walking posture. All zero where that is unknown."""
    known = np.asarray(stance.any(axis=1), np.float32)
    upright = (up * stance[:, :3]).sum(axis=1)
    back = (up * stance[:, 3:]).sum(axis=1)
    aside = np.sqrt(np.maximum(known - upright * upright - back * back, 0))
    lean = np.arccos(np.clip(upright, -1, 1)) * known
    return [
        known,
        lean,
        np.log(lean + 0.1) * known,
        back,
        aside,
        np.tanh(5 * aside),
        *(np.tanh(8 * (back - offset)) * known for offset in (-0.15, 0, 0.15, 0.3)),
    ]


def _against_neighbours(epoch: NDArray[np.int64], outline: Outline, side: int) -> list[Array]:
    """Whether the epochs on one side are livelier or lean otherwise, and how those in motion lean.

    Someone still, and leaning as they did a moment ago in motion, is standing.
    """
    steps = side * np.arange(1, RADIUS_EPOCHS + 1)
    other = np.clip(np.arange(len(epoch))[:, None] + steps, 0, len(epoch) - 1)
    present = (epoch[other] - epoch[:, None] == steps).astype(np.float32)
    share = present / np.maximum(present.sum(axis=1, keepdims=True), 1)
    level = np.log(outline.movement_g + np.float32(0.01))
    turn = outline.up[other] - outline.up[:, None]
    moving = np.clip((outline.movement_g[other] - 0.08) / 0.12, 0, 1) * share
    to_moving = (moving[:, :, None] * turn).sum(axis=1) / (moving.sum(axis=1)[:, None] + 0.05)
    return [
        (share * (level[other] - level[:, None])).sum(axis=1),
        np.log((share * np.sqrt((turn * turn).sum(axis=2))).sum(axis=1) + 0.02),
        moving.sum(axis=1),
        np.tanh(3 * to_moving[:, ::2]),
        np.tanh(3 * np.sqrt((to_moving * to_moving).sum(axis=1))),
    ]
