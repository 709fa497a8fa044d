"""A simulated wearer: raw accelerometer signals for a plan of activities.

The signals are a tilt, a few harmonics of the stride, breathing and noise. They are good enough to
exercise the system, and say nothing about its accuracy on people.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import SECOND_US, Samples


class Stretch(NamedTuple):
    start_us: int
    end_us: int
    activity: Activity
    pace: float = 1.0  # scales the speed and the size of movements


class _Motion(NamedTuple):
    pitch_deg: float  # how far the sensor leans back from upright
    stride_hz: float = 0.0
    swing_deg: float = 0.0
    # (axis, multiple of the stride frequency, amplitude in g, phase in radians)
    harmonics: tuple[tuple[int, int, float, float], ...] = ()


_TRUNK_WALK = (
    *((0, 2, 0.22, 0.0), (0, 4, 0.07, 0.6), (0, 6, 0.05, 0.0), (0, 8, 0.03, 0.5)),
    *((1, 1, 0.05, 0.0), (1, 3, 0.07, 1.0), (1, 5, 0.06, 0.3), (1, 7, 0.04, 0.0)),
    *((2, 2, 0.14, 2.0), (2, 4, 0.07, 2.6), (2, 6, 0.04, 2.8)),
)
_THIGH_WALK = (
    *((0, 2, 0.22, 0.0), (0, 3, 0.12, 1.0), (0, 4, 0.12, 0.6), (0, 6, 0.10, 0.0)),
    *((1, 1, 0.06, 0.0), (1, 3, 0.10, 1.0), (1, 5, 0.10, 0.3), (1, 7, 0.06, 0.0)),
    *((2, 2, 0.22, 2.0), (2, 3, 0.22, 0.5), (2, 4, 0.12, 2.6), (2, 5, 0.14, 1.0)),
)
_THIGH_PEDAL = ((0, 1, 0.45, 1.0), (0, 2, 0.25, 0.0), (1, 1, 0.2, 1.0), (2, 1, 0.3, 1.6))
_TRUNK_PEDAL = ((0, 2, 0.08, 0.0), (1, 1, 0.1, 0.0), (2, 2, 0.05, 1.0))
_ON_THE_NIGHT_STAND = _Motion(90)
_TRUNK = {
    Activity.LYING: _Motion(84),
    Activity.SITTING: _Motion(14),
    Activity.STANDING: _Motion(-14),
    Activity.WALKING: _Motion(-15, 0.9, 1, _TRUNK_WALK),
    Activity.CYCLING: _Motion(-24, 1.2, 0, _TRUNK_PEDAL),
}
_THIGH = {
    Activity.LYING: _Motion(96),
    Activity.SITTING: _Motion(76),
    Activity.STANDING: _Motion(-10),
    Activity.WALKING: _Motion(-4, 0.9, 12, _THIGH_WALK),
    Activity.CYCLING: _Motion(30, 1.2, 20, _THIGH_PEDAL),
}


def simulate(
    plan: Sequence[Stretch], placement: Placement, *, rate_hz: float = 50, seed: int = 0
) -> Samples:
    """What a sensor at the trunk or on the thigh would measure. Time outside the plan is a gap."""
    random = np.random.default_rng(seed)
    motions = _THIGH if placement == Placement.THIGH else _TRUNK
    period_us = round(SECOND_US / rate_hz)
    parts = []
    for start_us, end_us, activity, pace in plan:
        time_us = np.arange(-(-start_us // period_us) * period_us, end_us, period_us)
        time_s = ((time_us - start_us) / SECOND_US).astype(np.float32)
        worn = activity != Activity.NON_WEAR
        motion = motions[activity] if worn else _ON_THE_NIGHT_STAND
        acc_g = _move(motion, time_s, pace, random) if worn else _gravity(motion, time_s * 0)
        acc_g += 0.003 * random.standard_normal(acc_g.shape, np.float32)
        parts.append(Samples(time_us, acc_g))
    return Samples.concatenate(parts)


def _move(
    motion: _Motion, time_s: NDArray[np.float32], pace: float, random: np.random.Generator
) -> NDArray[np.float32]:
    breath = np.sin(1.6 * time_s)
    shift_deg = 3 * np.tanh(4 * np.sin(time_s / 150 + random.uniform(0, 6)))  # a change of posture
    phase = 2 * np.pi * motion.stride_hz * pace**0.4 * (time_s + 0.1 * np.sin(time_s / 3))
    acc_g = _gravity(motion, shift_deg + 0.4 * breath + motion.swing_deg * np.sin(phase))
    acc_g[:, 1] += 0.004 * breath
    acc_g[:, 0] += 0.2 * np.sin(5 * time_s) * (time_s < 2.5)  # getting into position
    for axis, multiple, amplitude_g, offset in motion.harmonics:
        acc_g[:, axis] += pace * amplitude_g * np.cos(multiple * phase + offset)
    if motion.harmonics:
        acc_g += 0.03 * pace * random.standard_normal(acc_g.shape, np.float32)
    return acc_g


def _gravity(motion: _Motion, sway_deg: NDArray[np.float32]) -> NDArray[np.float32]:
    pitch = np.radians(motion.pitch_deg + sway_deg)
    return np.stack([np.cos(pitch), np.zeros_like(pitch), np.sin(pitch)], axis=1, dtype=np.float32)
