"""A sensor's correction, by van Hees et al. 2014: at rest, a true sensor reads exactly 1 g."""

from typing import NamedTuple

import numpy as np

from bodyhub_cloud.analysis.log_rows import Floats, Mask

Vector = tuple[float, float, float]

MIN_WINDOWS = 10
COVERAGE_G = 0.3  # every axis must have been seen beyond this, on both sides of zero
ACCEPTED_ERROR_G = 0.01
WORTHWHILE_G = 0.001  # a smaller gain in accuracy is within the fit's own noise
MAX_OFFSET_G = 0.25
MAX_GAIN_ERROR = 0.15

_CELL_G = 0.25
_WINDOWS_PER_CELL = 5
_ROUNDS = 12


class Correction(NamedTuple):
    """corrected = (raw + offset_g) * gain, for each axis."""

    offset_g: Vector = (0.0, 0.0, 0.0)
    gain: Vector = (1.0, 1.0, 1.0)

    def apply(self, points_g: Floats) -> Floats:
        return np.asarray((points_g + self.offset_g) * self.gain)


def covers_sphere(points_g: Floats) -> bool:
    """Whether still windows' means, (n, 3), show enough postures to fit a correction."""
    return len(points_g) >= MIN_WINDOWS and all(
        axis.min() < -COVERAGE_G and axis.max() > COVERAGE_G for axis in points_g.T
    )


def fit_sphere(points_g: Floats) -> Correction | None:
    """The correction that still windows' means call for, or None if they cannot tell."""
    if not covers_sphere(points_g):
        return None
    points_g = points_g[first_of_each_posture(points_g)]
    if len(points_g) < MIN_WINDOWS:
        return None
    offset_g, gain = (values.round(3) + 0.0 for values in _least_squares(points_g))
    before_g, after_g = rest_error_g(points_g), rest_error_g((points_g + offset_g) * gain)
    plausible = np.abs(offset_g).max() <= MAX_OFFSET_G and np.abs(gain - 1).max() <= MAX_GAIN_ERROR
    if not (plausible and after_g < ACCEPTED_ERROR_G):
        return None
    if before_g - after_g < WORTHWHILE_G:
        return Correction()
    return Correction(tuple(offset_g.tolist()), tuple(gain.tolist()))


def first_of_each_posture(points_g: Floats) -> Mask:
    """Keep a few windows of each orientation: a long night neither outweighs nor moves the fit."""
    cells = np.rint(points_g / _CELL_G).astype(np.int16) + np.int16(16)
    key = (cells[:, 0] << 10) | (cells[:, 1] << 5) | cells[:, 2]
    order = key.argsort(kind="stable")
    ranked = key[order]
    keep = np.ones(len(key), np.bool_)
    keep[order[_WINDOWS_PER_CELL:]] = ranked[_WINDOWS_PER_CELL:] != ranked[:-_WINDOWS_PER_CELL]
    return keep


def _least_squares(points_g: Floats) -> tuple[Floats, Floats]:
    """Gauss-Newton steps with GGIR's weights. What the postures leave open stays uncorrected."""
    offset_g, gain, weights = np.zeros(3), np.ones(3), np.ones(len(points_g))
    for _ in range(_ROUNDS):
        shifted_g = points_g + offset_g
        length_g = np.linalg.norm(shifted_g * gain, axis=1)
        direction = shifted_g * gain / length_g[:, None]
        slopes = np.hstack((direction * gain, direction * shifted_g))
        root = np.sqrt(weights)
        step = np.linalg.lstsq(slopes * root[:, None], (1 - length_g) * root, rcond=0.02)[0]
        offset_g, gain = offset_g + step[:3], gain + step[3:]
        weights = 1 / np.maximum(distances_g((points_g + offset_g) * gain), 0.01)
        if np.abs(step).max() < 1e-5:
            break
    return offset_g, gain


def distances_g(points_g: Floats) -> Floats:
    """How far each point is from 1 g."""
    return np.asarray(np.abs(np.sqrt(np.einsum("nc,nc->n", points_g, points_g)) - 1))


def rest_error_g(points_g: Floats) -> float:
    """The mean distance from 1 g."""
    return float(distances_g(points_g).mean())
