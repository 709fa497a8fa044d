"""How a sensor sits on its wearer: the rotation that turns its readings into the body frame.

No signal tells a tilted sensor from a stooped walker. So every wearer's walking is turned to the
attitude that is usual at the placement, and postures are read against that.
"""

from dataclasses import dataclass
from functools import cache
from typing import TypeAlias

import numpy as np

from bodyhub_cloud.analysis.log_rows import Floats
from bodyhub_cloud.analysis.vocabulary import LEGS, Coded
from bodyhub_cloud.analysis.wear.gait_evidence import AHEAD, UP, WALKED, X_DOWN, X_UP, on_the_level
from bodyhub_shared.placements import Placement

Stance: TypeAlias = tuple[float, ...]  # two unit vectors: up, then ahead
Rotation: TypeAlias = tuple[float, ...]  # three rows: the body's axes in the sensor's frame


class Mounting(Coded):
    """A rotation in a word."""

    UNKNOWN = 0  # too little walking to tell; treated as upright
    UPRIGHT = 1
    UPSIDE_DOWN = 2
    BACK_TO_FRONT = 3
    UPSIDE_DOWN_BACK_TO_FRONT = 4
    Y_UP = 5  # on its side, or with x and y swapped
    Y_DOWN = 6
    Y_UP_BACK_TO_FRONT = 7
    Y_DOWN_BACK_TO_FRONT = 8
    ASKEW = 9  # far from all of these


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

# How far gravity leans towards z in walking: the mean of the development people.
_USUAL_PITCH_DEG = {
    Placement.HIP: -7,
    Placement.LOWER_BACK: -15,
    Placement.CHEST: 5,
    Placement.THIGH: 6,
    Placement.ANKLE: -16,
}
ASKEW_TILT_DEG = 25
ASKEW_TURN_DEG = 50  # at the hip and ankle, any turn is a right one

# Each change of a fit has its wear period analysed again. So it is estimated only when so many
# epochs of walking have been seen, and only a clear difference replaces the estimate before.
STAGES = (3, 12, 48, 192)
_SAME_TILT_DEG, _SAME_TURN_DEG = 4, 12
_STRAY_DEG = 30  # a minute so far from the others shows something else
_CLEAR_HEADING = 0.2  # the length of the mean heading
_MAJORITY = 0.8


@dataclass(frozen=True, slots=True)
class Fit:
    mounting: Mounting = Mounting.UNKNOWN
    rotation: Rotation | None = None  # None where `mounting` says it all
    stance: Stance | None = None  # in the body frame; the models of the trunk read lean against it
    provisional: bool = True  # no walking has confirmed it


def estimate_fit(evidence: Floats, placement: Placement) -> Fit | None:
    """From rows of evidence in time order, if they hold enough walking."""
    kept = _settled_axes(on_the_level(evidence)) or _settled_axes(evidence)
    if kept is None:
        return None
    usual = _usual_axes(placement)
    rotation = (usual.T @ kept[0]).round(4)
    stance = tuple(usual[::2].ravel().round(2).tolist())
    return Fit(
        _name(rotation, placement),
        tuple(rotation.ravel().tolist()),
        stance if kept[1] and placement not in LEGS else None,
        provisional=False,
    )


def guess_fit(evidence: Floats) -> Fit:
    """Without any walking. Nobody moves steadily on their head, so that much can be told."""
    upright, inverted = evidence[:, X_UP].sum(), evidence[:, X_DOWN].sum()
    upside_down = inverted >= max(STAGES[0], _MAJORITY * (upright + inverted))
    return Fit(Mounting.UPSIDE_DOWN if upside_down else Mounting.UNKNOWN)


def matrix_of(mounting: Mounting, rotation: Rotation | None) -> Floats:
    """Turns a column vector from the sensor's frame into the body's."""
    if rotation:
        return np.reshape(rotation, (3, 3))
    vertical, up, ahead = _POSES.get(mounting, _POSES[Mounting.UPRIGHT])
    right = up * ahead * (-1 if vertical else 1)  # keeps the frame's handedness
    return np.asarray(np.eye(3)[[vertical, 1 - vertical, 2]] * [[up], [right], [ahead]])


def tilt_and_turn_deg(rotation: Floats) -> tuple[float, float]:
    """The angle between the two frames' x axes, and the turn about x that is left beside it."""
    (along, _, _), (_, yy, yz), (_, zy, zz) = rotation.tolist()
    turn_rad = abs(np.arctan2(zy - yz, yy + zz))
    return float(np.degrees(np.arccos(max(min(along, 1), -1)))), float(np.degrees(turn_rad))


def unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / (np.sqrt((vectors * vectors).sum(axis=-1, keepdims=True)) + 1e-9))


def _settled_axes(evidence: Floats) -> tuple[Floats, bool] | None:
    evidence = evidence[evidence[:, WALKED] > 0]
    ends = evidence[:, WALKED].cumsum().searchsorted(STAGES) + 1
    kept = None
    for end in sorted(set(ends[ends <= len(evidence)].tolist())):
        found = _walking_axes(evidence[:end])
        if found and not (kept and kept[1] == found[1] and _alike(kept[0], found[0])):
            kept = found
    return kept


def _walking_axes(evidence: Floats) -> tuple[Floats, bool] | None:
    """Up, right and ahead in the sensor's frame, and whether the heading is clear.

    Where it is not, the sensor is taken to face the way that it should.
    """
    ups = unit(evidence[:, UP])
    near = ups @ ups.T > np.cos(np.radians(_STRAY_DEG))
    total = evidence[near[(near @ evidence[:, WALKED]).argmax()]].sum(axis=0)
    if total[WALKED] < STAGES[0]:
        return None
    up = unit(total[UP])
    level = np.eye(3) - np.outer(up, up)
    heading = level @ total[AHEAD] / total[WALKED]
    clear = bool(heading @ heading > _CLEAR_HEADING**2)
    return _axes(up, heading if clear else level @ (-1e-3 * up[2], 0, 1)), clear


def _axes(up: Floats, ahead: Floats) -> Floats:
    ahead = unit(ahead)
    right = ahead[[1, 2, 0]] * up[[2, 0, 1]] - ahead[[2, 0, 1]] * up[[1, 2, 0]]
    return np.array([up, right, ahead])


@cache
def _usual_axes(placement: Placement) -> Floats:
    pitch_rad = np.radians(_USUAL_PITCH_DEG[placement])
    cos, sin = np.cos(pitch_rad), np.sin(pitch_rad)
    return _axes(np.array([cos, 0, sin]), np.array([-sin, 0, cos]))


def _alike(one: Floats, other: Floats) -> bool:
    tilt_deg, turn_deg = tilt_and_turn_deg(one @ other.T)
    return tilt_deg < _SAME_TILT_DEG and turn_deg < _SAME_TURN_DEG


def _name(rotation: Floats, placement: Placement) -> Mounting:
    """The first of the plain poses that the rotation is near."""
    limit_deg = {Placement.ANKLE: 180, Placement.HIP: 120}.get(placement, ASKEW_TURN_DEG)
    for mounting in _POSES:
        tilt_deg, turn_deg = tilt_and_turn_deg(rotation @ matrix_of(mounting, None).T)
        if tilt_deg <= ASKEW_TILT_DEG and turn_deg <= limit_deg:
            return mounting
    return Mounting.ASKEW
