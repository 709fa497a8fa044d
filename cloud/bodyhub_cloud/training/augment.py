"""Makes a stretch of recording look as if another person wore another sensor another way."""

from collections.abc import Set
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import uniform_filter1d

from bodyhub_cloud.analysis.arrays import Array
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.analysis.wear.mounting import Stance
from bodyhub_cloud.training.pooling import GAIT, POSTURES
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import SECOND_US, Samples

Matrix: TypeAlias = NDArray[np.float64]

# How far a sensor may sit from the body frame: SD of its tilt, and of its turn about the vertical,
# in degrees. A belt or an ankle strap may have any turn.
_ANY_TURN = 1000.0
_FIT_DEG = {
    Placement.HIP: (7.0, _ANY_TURN),
    Placement.LOWER_BACK: (6.0, 12.0),
    Placement.CHEST: (8.0, 15.0),
    Placement.THIGH: (5.0, 15.0),
    Placement.ANKLE: (7.0, _ANY_TURN),
}
# How a trunk sensor leans back in walking, mean and SD, for recordings borrowed from elsewhere.
_LEAN_DEG = {Placement.HIP: (0, 8), Placement.LOWER_BACK: (-13, 10), Placement.CHEST: (12, 10)}
_LOW_RATES_HZ = (12.5, 15.0, 20.0, 25.0, 25.0, 25.0, 30.0)
_LOW_RATE_SHARE = 0.45
_PACE = (-0.04, 0.13)  # mean and SD of the logarithm; patients tend to be slower than volunteers
_VIGOUR = (-0.04, 0.17)
_COLOUR_HZ = (0, 1, 2, 3.5, 6, 10)
_COLOUR_SD = (0.1, 0.2, 0.2, 0.25, 0.33, 0.45)  # of log gain, and of phase in radians
_LEAK_SD = 0.08
_GAIN_SD = 0.025
_OFFSET_SD_G = 0.025
_NOISE_G = 0.012
_CLIPPED_SHARE = 0.15
_ROLLED_SHARE = 0.4
_ASKEW_SHARE = 0.05
_CALM_SHARE = 0.2
_PILLOW_SD_DEG = 9
_KNEE_DEG = (70, 18)  # mean and SD of the bend, sitting
_NO_STANCE_SHARE = 0.4
_STANCE_SD = (0.04, 0.2)  # of its two vectors: straps shift, and the estimate is short


@dataclass(frozen=True, slots=True)
class Manner:
    """What one person's sensors have in common."""

    pace: float
    vigour: float
    sway: float  # scales movement within a posture: some people stand as still as others sit
    mirrored: bool
    roll_rad: float  # about the body's long axis, for a person who is lying
    pitch_rad: float  # on pillows; or in gait, for a sensor that is loose or not yet set right
    has_stance: bool

    @classmethod
    def draw(cls, rng: np.random.Generator, activities: Set[int]) -> Self:
        """For a stretch that holds these activities."""
        roll_rad = pitch_rad = 0.0
        if activities == {Activity.LYING}:
            roll_rad = rng.uniform(-np.pi, np.pi) * (rng.random() < _ROLLED_SHARE)
            pitch_rad = np.radians(rng.normal(0, _PILLOW_SD_DEG))
        elif activities <= GAIT and rng.random() < _ASKEW_SHARE:
            roll_rad, pitch_rad = rng.uniform(-np.pi, np.pi, 2)
        return cls(
            pace=float(np.exp(rng.normal(*_PACE))),
            vigour=float(np.exp(rng.normal(*_VIGOUR))),
            sway=0.3 * rng.random() ** 3 if rng.random() < _CALM_SHARE else 1.0,
            mirrored=bool(rng.random() < 0.5),
            roll_rad=roll_rad,
            pitch_rad=pitch_rad,
            has_stance=bool(rng.random() > _NO_STANCE_SHARE),
        )


@dataclass(frozen=True, slots=True, eq=False)
class Stretch:
    """Some seconds of one sensor, with times from the stretch's start."""

    samples: Samples
    rate_hz: float
    placement: Placement
    stance: Stance | None
    activity: NDArray[np.uint8]  # of each sample

    @property
    def commonest(self) -> int:
        return int(np.bincount(self.activity, minlength=1).argmax())


def vary(
    stretch: Stretch, target: Placement, manner: Manner, rng: np.random.Generator
) -> tuple[Samples, Stance | None]:
    """The stretch as another sensor might have measured it at `target`, and its stance there."""
    moved = _moved_to(target, stretch, rng)
    tilt_rad, turn_rad = np.radians(_FIT_DEG[target])
    fit = (
        np.diag(rng.normal(1, _GAIN_SD, 3))
        @ rotation(1, rng.normal(0, tilt_rad))
        @ rotation(2, rng.normal(0, tilt_rad))
        @ rotation(0, rng.normal(0, turn_rad))
        @ np.diag([1, -1 if manner.mirrored else 1, 1])
    )
    offset_g = rng.normal(0, _OFFSET_SD_G, 3).astype(np.float32)
    acc_g = restyled(_calmed(stretch, manner.sway), stretch.rate_hz, manner.vigour, rng)
    pose = rotation(0, manner.roll_rad) @ rotation(1, manner.pitch_rad)
    # The chest does not follow the pelvis back into a chair, and a bed levels the whole trunk.
    supported = target in _LEAN_DEG and stretch.commonest in (Activity.SITTING, Activity.LYING)
    acc_g = acc_g @ (fit @ (pose if supported else pose @ moved)).T.astype(np.float32) + offset_g
    time_us = (stretch.samples.time_us / manner.pace).astype(np.int64)
    samples = resampled(time_us, acc_g, stretch.rate_hz * manner.pace, rng)
    if stretch.stance is None or not manner.has_stance or target not in _LEAN_DEG:
        return samples, None
    ways = np.reshape(stretch.stance, (2, 3)) @ (fit @ moved).T
    ways += rng.normal(0, _STANCE_SD, (3, 2)).T
    return samples, tuple(_frame(ways[0] + offset_g, ways[1])[::2].ravel().tolist())


def rotation(axis: int, angle_rad: float) -> Matrix:
    first, second = (axis + 1) % 3, (axis + 2) % 3
    matrix = np.eye(3)
    matrix[first, first] = matrix[second, second] = np.cos(angle_rad)
    matrix[second, first] = np.sin(angle_rad)
    matrix[first, second] = -matrix[second, first]
    return matrix


def _moved_to(target: Placement, stretch: Stretch, rng: np.random.Generator) -> Matrix:
    """Lean a borrowed sensor as one at the target would lean."""
    if (
        target is Placement.ANKLE
        and stretch.placement is Placement.THIGH
        and stretch.commonest == Activity.SITTING
    ):
        return rotation(1, np.radians(rng.normal(*_KNEE_DEG)))
    if stretch.placement is target or stretch.stance is None or target not in _LEAN_DEG:
        return np.eye(3)
    levelled = _frame(*np.reshape(stretch.stance, (2, 3)))
    return rotation(1, -np.radians(rng.normal(*_LEAN_DEG[target]))) @ levelled


def _frame(up: Matrix, ahead: Matrix) -> Matrix:
    """Unit rows at right angles: up, right, ahead."""
    up = up / np.sqrt(up @ up)
    ahead = ahead - up * (ahead @ up)
    ahead /= np.sqrt(ahead @ ahead)
    right = ahead[[1, 2, 0]] * up[[2, 0, 1]] - ahead[[2, 0, 1]] * up[[1, 2, 0]]
    return np.array([up, right, ahead])


def _calmed(stretch: Stretch, sway: float) -> Array:
    acc_g = stretch.samples.acc_g.copy()
    if sway < 1 and len(acc_g):
        starts = np.flatnonzero(stretch.activity[1:] != stretch.activity[:-1]) + 1
        for activity, bout_g in zip(
            stretch.activity[[0, *starts]], np.split(acc_g, starts), strict=True
        ):
            if activity in POSTURES:
                bout_g += (1 - sway) * (bout_g.mean(axis=0) - bout_g)
    return acc_g


def restyled(acc_g: Array, rate_hz: float, vigour: float, rng: np.random.Generator) -> Array:
    """Scale the movement, and colour it as other flesh and another strap would.

    Each axis goes through its own smooth random filter, and leaks a little into the others.
    """
    posture_g = moving_mean(acc_g, 2 * rate_hz)
    size = fft.next_fast_len(max(len(acc_g), 1), real=True)
    frequency_hz, strength = fft.rfftfreq(size, 1 / rate_hz), rng.uniform(0.2, 1.1)
    log_gain, phase_rad = rng.normal(0, strength * np.array(_COLOUR_SD), (2, 3, len(_COLOUR_HZ)))
    knots = log_gain + rng.normal(0, 0.1, (3, 1)) + 1j * phase_rad
    filters = np.exp([np.interp(frequency_hz, _COLOUR_HZ, axis) for axis in knots]).T
    spectrum = fft.rfft(acc_g - posture_g, size, axis=0) * filters.astype(np.complex64)
    mixing = vigour * (np.eye(3) + rng.normal(0, strength * _LEAK_SD, (3, 3)))
    coloured_g = fft.irfft(spectrum, size, axis=0)[: len(acc_g)]
    return np.asarray(posture_g + coloured_g @ mixing.astype(np.float32))


def resampled(
    time_us: NDArray[np.int64], acc_g: Array, rate_hz: float, rng: np.random.Generator
) -> Samples:
    """Sample again: often at a low rate, with noise, and now and then within ±2 g."""
    new_rate_hz = _LOW_RATES_HZ[rng.integers(len(_LOW_RATES_HZ))]
    if rng.random() < _LOW_RATE_SHARE and new_rate_hz < rate_hz:
        if rng.random() < 0.5:  # only some sensors filter first
            acc_g = moving_mean(acc_g, rate_hz / new_rate_hz)
        at = np.arange(0, len(time_us) - 1.001, rate_hz / new_rate_hz)
        before = at.astype(np.intp)
        share = (at - before).astype(np.float32)[:, None]
        acc_g = acc_g[before] * (1 - share) + acc_g[before + 1] * share
        time_us = time_us[before] + ((at - before) * SECOND_US / rate_hz).astype(np.int64)
    noise_g = np.float32(_NOISE_G * rng.random() ** 2)
    acc_g = acc_g + rng.standard_normal(acc_g.shape, np.float32) * noise_g
    return Samples(time_us, acc_g.clip(-2, 2) if rng.random() < _CLIPPED_SHARE else acc_g)


def moving_mean(acc_g: Array, samples: float) -> Array:
    return np.asarray(uniform_filter1d(acc_g, round(samples) | 1, axis=0))
