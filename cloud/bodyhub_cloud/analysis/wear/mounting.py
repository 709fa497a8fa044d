"""Notices from walking how a sensor was put on, and turns its readings into the body frame."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.arrays import Array
from bodyhub_cloud.analysis.signal.resample import EPOCH_SAMPLES, EpochGrid
from bodyhub_cloud.analysis.vocabulary import LEGS, Coded
from bodyhub_shared.placements import Placement

Stance: TypeAlias = tuple[float, ...]  # two unit vectors: up, then ahead


class Mounting(Coded):
    UNKNOWN = 0  # too little walking to tell; treated as upright
    UPRIGHT = 1
    UPSIDE_DOWN = 2
    BACK_TO_FRONT = 3
    UPSIDE_DOWN_BACK_TO_FRONT = 4
    Y_UP = 5  # on its side, or with x and y swapped
    Y_DOWN = 6
    Y_UP_BACK_TO_FRONT = 7
    Y_DOWN_BACK_TO_FRONT = 8


# mounting: (the sensor's axis that is vertical, its sign, the sign of z)
_POSES = {
    Mounting.UPRIGHT: (0, 1, 1),
    Mounting.UPSIDE_DOWN: (0, -1, 1),
    Mounting.BACK_TO_FRONT: (0, 1, -1),
    Mounting.UPSIDE_DOWN_BACK_TO_FRONT: (0, -1, -1),
    Mounting.Y_UP: (1, 1, 1),
    Mounting.Y_DOWN: (1, -1, 1),
    Mounting.Y_UP_BACK_TO_FRONT: (1, 1, -1),
    Mounting.Y_DOWN_BACK_TO_FRONT: (1, -1, -1),
}
_MOUNTINGS = {pose: mounting for mounting, pose in _POSES.items()}

# Evidence: for each of +x, -x, +y and -y being up, the epochs of gait, of walking with z ahead and
# of walking with z behind; then the walking epochs, their summed gravity and their summed heading.
_VERTICALS = ((0, 1), (0, -1), (1, 1), (1, -1))
_GAIT, _AHEAD, _BEHIND = slice(0, 4), slice(4, 8), slice(8, 12)
_WALKS, _UP, _HEADING = 12, slice(13, 16), slice(16, 19)
EVIDENCE_WIDTH = 19

MIN_VOTES = 3  # epochs; 15 s of walking
STANCE_VOTES = (12, 60)  # the first minute of walking settles the stance, or else the first five
_SURE_VOTES = 24  # so much reversed walking counts however much other gait there is
_MAJORITY = 0.8
_VERTICAL_COSINES = (0.62, 0.62, 0.8, 0.8)  # x may be 52 degrees off, for a stooped walker
_HEADING_COSINE = 0.6
_BOUNCE_G = (0.05, 0.55)  # SD along gravity, in walking
_BRISK_BOUNCE_G = 0.15  # enough to tell up from down, whatever the gait
_SHUFFLE_G = 0.11  # SD over all axes
_BLOCK_EPOCHS = 256  # keeps the work in the processor's cache
_MAX_DRIFT_G = 0.25  # between an epoch's halves; more is a change of posture

# A walker vaults over the leg, so forward acceleration goes with a growing vertical load. That
# gives the heading. Stairs down, running and gym machines turn it round, so they must not vote.
# These logistic regressions, fitted on the development people, tell level walking from them by
# moments of the standardised vertical (v) and forward (f) signals and their rates of change (V, F).
_TRUNK_WALK = {"": -2.85, "fV": 3.79, "FFF": -2.29, "fFF": -2.37, "VVV": -1.34, "VFF": -1.22}
_THIGH_WALK = {"": -1.27, "fFF": 3.0, "fVF": 2.57, "vfV": -2.09, "VFF": 1.58}
_THIGH_SWING = 2.13  # on the log of forward over vertical movement


def walking_evidence(grid: EpochGrid, placement: Placement) -> NDArray[np.float32]:
    """What each epoch alone says of the mounting, shaped (n, EVIDENCE_WIDTH). Rows add up."""
    blocks = range(0, max(len(grid), 1), _BLOCK_EPOCHS)
    return np.concatenate(
        [_evidence(grid.acc_g[at : at + _BLOCK_EPOCHS], placement) for at in blocks]
    )


def _evidence(acc_g: Array, placement: Placement) -> Array:
    evidence = np.zeros((len(acc_g), EVIDENCE_WIDTH), np.float32)
    mean_g = np.einsum("ncs->nc", acc_g) / np.float32(EPOCH_SAMPLES)
    dynamic_g = acc_g - mean_g[:, :, None]
    movement_g = np.sqrt(_dot(dynamic_g, dynamic_g).sum(axis=1))
    rows = np.flatnonzero(movement_g > _BOUNCE_G[0])
    if not len(rows):
        return evidence

    mean_g, dynamic_g = mean_g[rows], dynamic_g[rows]
    gravity_g = _length(mean_g)
    up = mean_g / np.maximum(gravity_g, np.float32(1e-3))[:, None]
    drift_g = 2 * _length(dynamic_g[:, :, : EPOCH_SAMPLES // 2].mean(axis=2))
    vertical = up[:, [0, 0, 1, 1]] * np.array([1, -1, 1, -1], np.float32) > _VERTICAL_COSINES
    vertical &= ((drift_g < _MAX_DRIFT_G) & (np.abs(gravity_g - 1.1) < 0.4))[:, None]
    bounce_g, heading, walking = _read_gait(dynamic_g, up, placement)
    walking &= vertical.any(axis=1)
    gait = vertical & (walking | (bounce_g > _BRISK_BOUNCE_G))[:, None]
    # Nobody moves steadily on their head, so even a shuffle tells +x from -x.
    gait[:, :2] |= vertical[:, :2] & (movement_g[rows, None] > _SHUFFLE_G)
    evidence[rows] = np.column_stack(
        [
            gait,
            vertical & (walking & (heading[:, 2] > _HEADING_COSINE))[:, None],
            vertical & (walking & (heading[:, 2] < -_HEADING_COSINE))[:, None],
            walking,
            # Sixty-fourths add up exactly, in any order.
            np.rint(np.hstack([up, heading]) * 64) / 64 * walking[:, None],
        ]
    )
    return evidence


def _read_gait(
    dynamic_g: Array, up: Array, placement: Placement
) -> tuple[Array, Array, NDArray[np.bool_]]:
    """Each epoch's bounce, its heading, and whether it is walking that shows the heading."""
    sides_g = dynamic_g[:, :, 2:] + dynamic_g[:, :, :-2]
    smooth_g = np.asarray(sides_g / 4 + dynamic_g[:, :, 1:-1] / 2, np.float32)
    vertical_g = (up[:, None, :] @ smooth_g)[:, 0]
    bounce_g = np.sqrt(_dot(vertical_g, vertical_g))
    if placement is Placement.ANKLE:
        return bounce_g, np.zeros_like(up), np.zeros(len(up), np.bool_)

    loading = _standard(vertical_g[:, 2:] - vertical_g[:, :-2])
    heading = _dot(smooth_g[:, :, 1:-1], loading[:, None, :])
    heading -= up * (heading * up).sum(axis=1, keepdims=True)
    heading /= _length(heading)[:, None] + np.float32(1e-9)
    forward_g = (heading[:, None, :] @ smooth_g)[:, 0]
    signals = {
        "v": _standard(vertical_g[:, 1:-1]),
        "f": _standard(forward_g[:, 1:-1]),
        "V": loading,
        "F": _standard(forward_g[:, 2:] - forward_g[:, :-2]),
    }
    weights = _THIGH_WALK if placement is Placement.THIGH else _TRUNK_WALK
    log_odds = sum(weight * _moment(signals, name) for name, weight in weights.items())
    if placement is Placement.THIGH:
        swing_g = np.sqrt(_dot(forward_g, forward_g))
        log_odds += _THIGH_SWING * np.log((swing_g + 1e-3) / (bounce_g + 1e-3))
    in_range = (bounce_g > _BOUNCE_G[0]) & (bounce_g < _BOUNCE_G[1])
    return bounce_g, heading, in_range & (log_odds > 0) & (_moment(signals, "fV") > 0.2)


def estimate_mounting(evidence: NDArray[np.floating], placement: Placement) -> Mounting:
    """The mounting that summed evidence shows beyond doubt, or else UNKNOWN.

    At the ankle every turn about the vertical is a right one, so it is never back to front.
    """
    gait = evidence[_GAIT]
    best = int(gait.argmax())
    if gait[best] < max(MIN_VOTES, _MAJORITY * gait.sum()):
        return Mounting.UNKNOWN
    ahead, behind = evidence[_AHEAD][best], evidence[_BEHIND][best]
    needed = max(MIN_VOTES, _MAJORITY * (ahead + behind), min(0.4 * gait[best], _SURE_VOTES))
    facing = -1 if behind >= needed and placement is not Placement.ANKLE else 1
    return _MOUNTINGS[(*_VERTICALS[best], facing)]


def facing_votes(evidence: NDArray[np.floating]) -> int:
    """The epochs of summed evidence that show a facing. Running and cycling show none."""
    return int(evidence[_AHEAD].sum() + evidence[_BEHIND].sum())


def estimate_stance(
    evidence: NDArray[np.floating], mounting: Mounting, placement: Placement
) -> Stance | None:
    """Which ways are up and ahead, in the body frame, while this wearer walks.

    Sitting and standing differ by a few degrees of lean, less than sensors differ in how they sit,
    so the models read lean against the stance. `evidence` has the wear period's rows in time order.
    Only the first rows with enough walking count, so later data leaves the stance as it is.
    """
    if placement in LEGS or mounting is Mounting.UNKNOWN:
        return None
    for enough in evidence[:, _WALKS].cumsum().searchsorted(STANCE_VOTES).tolist():
        total = evidence[: enough + 1].sum(axis=0, dtype=np.float32)
        if total[_WALKS] < MIN_VOTES:
            break
        means = np.stack([total[_UP], total[_HEADING]]) / total[_WALKS]
        ways = to_body_frame(means, mounting)
        if ways[0, 0] > _VERTICAL_COSINES[0] and _length(ways[1]) > 0.5:  # the epochs agree
            return tuple(round(float(part), 2) for way in ways for part in way / _length(way))
    return None


def to_body_frame(acc_g: Array, mounting: Mounting) -> Array:
    """Turn vectors shaped (..., 3) from the sensor's frame into the body's."""
    if mounting in (Mounting.UNKNOWN, Mounting.UPRIGHT):
        return acc_g
    vertical, up, ahead = _POSES[mounting]
    right = up * ahead * (-1 if vertical else 1)  # keeps the frame's handedness
    return acc_g[..., [vertical, 1 - vertical, 2]] * np.array([up, right, ahead], np.float32)


def _dot(first: Array, second: Array) -> Array:
    """The mean product along the last axis."""
    return np.asarray(np.einsum("...s,...s->...", first, second) / np.float32(first.shape[-1]))


def _moment(signals: dict[str, Array], name: str) -> Array:
    """The mean product of the signals whose letters are in `name`."""
    if not name:
        return np.ones(1, np.float32)
    first, *middle, last = (signals[letter] for letter in name)
    return _dot(first * middle[0] if middle else first, last)


def _length(vectors: Array) -> Array:
    return np.asarray(np.sqrt((vectors * vectors).sum(axis=-1)))


def _standard(signal: Array) -> Array:
    return np.asarray(signal / np.sqrt(_dot(signal, signal) + np.float32(1e-12))[:, None])
