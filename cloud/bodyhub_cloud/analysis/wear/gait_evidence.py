"""What each epoch of gait shows: which way is up in the sensor's frame, and which way is ahead.

A small network reads both from features that no turn of the sensor changes. So the evidence turns
with the sensor, and is as good at one angle as at another.
"""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from bodyhub_cloud.analysis.arrays import Array
from bodyhub_cloud.analysis.log_rows import Floats, Ints, Mask
from bodyhub_cloud.analysis.recognition.classifiers import Network, Tensor
from bodyhub_cloud.analysis.recognition.features import movement_features
from bodyhub_cloud.analysis.recognition.smoothing import softmax
from bodyhub_cloud.analysis.signal.resample import EPOCH_SAMPLES, GRID_RATE_HZ, EpochGrid
from bodyhub_shared.placements import Placement

# Columns of evidence: the epochs of gait, their summed unit vectors up, and their summed headings,
# each as long as it is sure; how many of them were level walking; then the epochs of any steady
# movement with x up, and with x down.
WALKED, UP, AHEAD, LEVEL, X_UP, X_DOWN = 0, slice(1, 4), slice(4, 7), 7, 8, 9
EVIDENCE_WIDTH = 10

# The network's classes: no gait; level walking towards each sector; stairs or running towards each.
SECTORS = 8
NETWORK_FILE = Path(__file__).with_name("gait.network")

_SURE = 0.85
_OTHER_GAIT_WEIGHT = 0.25  # on stairs and in running the body leans otherwise
_MOVING_G = 0.06  # SD over all axes
_SHUFFLE_G = 0.11
_MAX_DRIFT_G = 0.25  # between an epoch's halves; more is a change of posture
_VERTICAL_G = 0.62
_BLOCK_EPOCHS = 256  # keeps the work in the processor's cache
_ANGLES_RAD = np.arange(SECTORS) * 2 * np.pi / SECTORS
_DIRECTIONS = np.tile(np.column_stack([np.cos(_ANGLES_RAD), np.sin(_ANGLES_RAD)]), (2, 1))


class Movement(NamedTuple):
    """A block of the epochs of a grid that move steadily."""

    rows: Ints
    features: Array
    axes: Array


class GaitNetwork(msgspec.Struct, frozen=True):
    centre: Tensor  # the network takes (features - centre) / scale
    scale: Tensor
    network: Network
    version: int = 1

    def chances(self, features: Array) -> Floats:
        return softmax(self.network.scores((features - self.centre.values) / self.scale.values))


@cache
def shipped_network() -> GaitNetwork:
    return msgspec.msgpack.decode(NETWORK_FILE.read_bytes(), type=GaitNetwork)


def describe_movement(grid: EpochGrid) -> list[Movement]:
    moving = np.flatnonzero(moves_steadily(grid.acc_g))
    blocks = (moving[at : at + _BLOCK_EPOCHS] for at in range(0, len(moving), _BLOCK_EPOCHS))
    return [Movement(rows, *movement_features(grid.acc_g[rows], GRID_RATE_HZ)) for rows in blocks]


def gait_evidence(
    grid: EpochGrid, placement: Placement, described: list[Movement] | None = None
) -> Array:
    """What each epoch alone says of the mounting, shaped (n, EVIDENCE_WIDTH). Rows add up."""
    evidence = np.zeros((len(grid), EVIDENCE_WIDTH), np.float32)
    shuffling = moves_steadily(grid.acc_g, _SHUFFLE_G)
    x_g = grid.acc_g[:, 0].mean(axis=1)
    evidence[:, X_UP] = shuffling & (x_g > _VERTICAL_G)
    evidence[:, X_DOWN] = shuffling & (x_g < -_VERTICAL_G)
    for rows, features, axes in describe_movement(grid) if described is None else described:
        evidence[rows, :X_UP] = _read_gait(_with_limb(features, placement), axes)
    return evidence


def on_the_level(evidence: Floats) -> Floats:
    """The same rows, with those emptied that are mostly stairs or running."""
    return np.asarray(evidence * (2 * evidence[:, LEVEL] > evidence[:, WALKED])[:, None])


def moves_steadily(acc_g: Array, least_g: float = _MOVING_G) -> Mask:
    """Which epochs have so much movement, in one posture."""
    mean_g = np.einsum("ncs->nc", acc_g) / np.float32(EPOCH_SAMPLES)
    power = np.einsum("ncs,ncs->n", acc_g, acc_g) / np.float32(EPOCH_SAMPLES)
    gravity_g = np.linalg.norm(mean_g, axis=1)
    drift_g = 2 * np.linalg.norm(acc_g[:, :, : EPOCH_SAMPLES // 2].mean(axis=2) - mean_g, axis=1)
    moving = power - gravity_g**2 > least_g**2
    return np.asarray(moving & (drift_g < _MAX_DRIFT_G) & (np.abs(gravity_g - 1.15) < 0.45))


def network_inputs(acc_g: Array, placement: Placement) -> tuple[Array, Array]:
    """Each epoch's features, and its axes: up, then the two between which the sectors lie."""
    features, axes = movement_features(acc_g, GRID_RATE_HZ)
    return _with_limb(features, placement), axes


def _with_limb(features: Array, placement: Placement) -> Array:
    limb = np.array([placement is Placement.THIGH, placement is Placement.ANKLE], np.float32)
    return np.hstack([features, np.tile(limb, (len(features), 1))])


def _read_gait(features: Array, axes: Array) -> Floats:
    chances = shipped_network().chances(features)[:, 1:]
    level = chances[:, :SECTORS].sum(axis=1) > 0.5
    weight = np.where(level, 1, _OTHER_GAIT_WEIGHT) * (chances.sum(axis=1) > _SURE)
    heading = np.einsum("nh,nhc->nc", chances @ _DIRECTIONS, axes[:, 1:])
    columns = np.column_stack([np.ones(len(axes)), axes[:, 0], heading, level]) * weight[:, None]
    return np.asarray(np.rint(columns * 128) / 128)  # a minute of these adds up exactly
