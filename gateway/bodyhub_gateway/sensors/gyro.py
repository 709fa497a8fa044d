"""Joins rotation to acceleration, for sensors that send them as separate streams."""

import numpy as np

from bodyhub_gateway.sensors.timeline import Counts, Timed, Timeline
from bodyhub_shared.samples import SECOND_US

# After this long, accelerations go on without their rotation.
WAIT_US = 4 * SECOND_US


class GyroJoiner:
    """Gives each acceleration the rotation that was measured nearest to it, where there is one."""

    def __init__(self, rate_hz: float, wrap_us: int | None) -> None:
        self.timeline = Timeline(rate_hz, wrap_us, Counts())
        self._reach_us = 1.5 * SECOND_US / rate_hz
        self._acc: list[Timed] = []
        self._gyro: list[Timed] = []

    def join(self, pieces: list[Timed], now_us: int, last: bool) -> list[Timed]:
        """Take accelerations, and return those that need wait no longer."""
        self._acc += pieces
        self._gyro += self.timeline.take(now_us, everything=last)
        joined = []
        while self._acc and (last or self._is_ready(self._acc[0], now_us)):
            joined += self._join(self._acc.pop(0))
        oldest_us = (self._acc[0].time_us[0] if self._acc else now_us) - 2 * WAIT_US
        self._gyro = [piece for piece in self._gyro if piece.time_us[-1] >= oldest_us]
        return joined

    def _is_ready(self, acc: Timed, now_us: int) -> bool:
        covered = bool(self._gyro) and self._gyro[-1].pairing_us[-1] >= acc.pairing_us[-1]
        return bool(covered or acc.time_us[-1] <= now_us - WAIT_US)

    def _join(self, acc: Timed) -> list[Timed]:
        if not self._gyro:
            return [acc]
        _, gyro_dps, gyro_us = map(np.concatenate, zip(*self._gyro, strict=True))
        nearest = ((gyro_us[:-1] + gyro_us[1:]) // 2).searchsorted(acc.pairing_us)
        found = np.abs(gyro_us[nearest] - acc.pairing_us) <= self._reach_us
        both = np.hstack([acc.values, gyro_dps[nearest]])
        return [
            Timed(acc.time_us[i], (both if found[i[0]] else acc.values)[i], acc.pairing_us[i])
            for i in np.split(np.arange(len(found)), np.flatnonzero(np.diff(found)) + 1)
        ]
