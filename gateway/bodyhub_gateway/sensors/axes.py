"""Turns a sensor's axes into up, right and forward, however its samples arrive."""

import numpy as np

from bodyhub_gateway.config import parse_axes
from bodyhub_shared.samples import Samples


class Axes:
    def __init__(self, text: str) -> None:
        self._columns, signs = parse_axes(text)
        self._signs = np.array(signs, np.float32)

    def turn(self, samples: Samples) -> Samples:
        columns, signs, gyro_dps = self._columns, self._signs, samples.gyro_dps
        gyro_dps = None if gyro_dps is None else gyro_dps[:, columns] * signs
        return Samples(samples.time_us, samples.acc_g[:, columns] * signs, gyro_dps)
