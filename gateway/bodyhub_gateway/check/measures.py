"""The sums behind a check's verdicts. Pure."""

import numpy as np
from numpy.typing import NDArray

from bodyhub_gateway.sensors.driver import Values
from bodyhub_shared.samples import SECOND_US, Samples

STILL_G = 0.08  # a steady hand shakes less
MAX_TILT_DEG = 30
MAX_LAG_US = SECOND_US
_LAG_STEP_US = 4000
_WINDOW_US = 3 * SECOND_US
_HOLE_US = SECOND_US // 2
_ALIKE = 0.3  # the share of a movement's variance by which two records of it may differ

Vector = NDArray[np.floating]


def is_still(acc_g: Values) -> bool:
    return bool(acc_g.var(axis=0).sum() < STILL_G**2)


def angle_deg(one: Vector, other: Vector) -> float:
    return float(np.degrees(np.arctan2(np.linalg.norm(np.cross(one, other)), one @ other)))


def upward_axis(gravity_g: Vector) -> str | None:
    """Such as "-y". None if the sensor is tilted between two."""
    column = int(np.abs(gravity_g).argmax())
    name = "-" * bool(gravity_g[column] < 0) + "xyz"[column]
    return name if gravity_g.any() and angle_deg(gravity_g, _unit(name)) <= MAX_TILT_DEG else None


def is_right_handed(up: str, right: str, forward: str) -> bool:
    return bool(np.cross(_unit(up), _unit(right)) @ _unit(forward) > 0)


def turned(gravity_g: Vector, gyro_dps: Values, rate_hz: float) -> Vector:
    """Where gravity points for a sensor that has turned so, by Rodrigues' formula."""
    for step in -np.radians(gyro_dps) / rate_hz:
        if angle := np.linalg.norm(step):
            axis = step / angle
            along = axis * (axis @ gravity_g)
            across = np.cross(axis, gravity_g)
            gravity_g = along + (gravity_g - along) * np.cos(angle) + across * np.sin(angle)
    return gravity_g


def missing_us(time_us: NDArray[np.int64], start_us: int, end_us: int) -> int:
    """How much of a span lies in holes between these times, which are in order."""
    steps_us = np.diff([start_us, *time_us[(start_us < time_us) & (time_us < end_us)], end_us])
    return int(steps_us[steps_us > _HOLE_US].sum())


def lags_us(fetched: Samples, streamed: Samples) -> list[int | None]:
    """For each few seconds of movement that both hold, how much later the log dates it.

    None stands for a movement that the stream does not show within MAX_LAG_US.
    """
    lags: list[int | None] = []
    tried_us = np.arange(-MAX_LAG_US, MAX_LAG_US + 1, _LAG_STEP_US)
    for start_us in np.unique(fetched.time_us // _WINDOW_US) * _WINDOW_US:
        end_us = start_us + _WINDOW_US
        logged = fetched.between(start_us, end_us)
        near = streamed.between(start_us - MAX_LAG_US, end_us + MAX_LAG_US)
        if any(missing_us(one.time_us, start_us, end_us) for one in (logged, near)):
            continue
        if is_still(logged.acc_g) and is_still(near.between(start_us, end_us).acc_g):
            continue
        at_us = logged.time_us - tried_us[:, None]
        shifted_g = np.stack([np.interp(at_us, near.time_us, axis) for axis in near.acc_g.T], -1)
        errors = np.square(shifted_g - logged.acc_g).mean(axis=1).sum(axis=1)
        is_alike = errors.min() < _ALIKE * logged.acc_g.var(axis=0).sum()
        lags.append(int(tried_us[errors.argmin()]) if is_alike else None)
    return lags


def in_order(parts: list[Samples]) -> Samples:
    samples = Samples.concatenate(parts)
    return samples[samples.time_us.argsort(kind="stable")]


def _unit(axis: str) -> Vector:
    return np.asarray(np.eye(3)["xyz".index(axis[-1])] * (-1 if axis[0] == "-" else 1))
