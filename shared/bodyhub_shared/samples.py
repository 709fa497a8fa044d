"""Measurements as values: timed samples, and the evenly spaced runs in which they travel."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

SECOND_US = 1_000_000
STANDARD_GRAVITY_MS2 = 9.80665
ACC_COUNTS_PER_G = 1000
GYRO_COUNTS_PER_DPS = 16


@dataclass(frozen=True, slots=True, eq=False)
class Samples:
    """One sensor's samples in time order, each with its own UTC time. There may be gaps."""

    time_us: NDArray[np.int64]
    acc_g: NDArray[np.float32]  # (n, 3), gravity included
    gyro_dps: NDArray[np.float32] | None = None  # (n, 3)

    def __len__(self) -> int:
        return len(self.time_us)

    def __getitem__(self, index: slice | NDArray[np.bool_] | NDArray[np.intp]) -> Self:
        gyro_dps = None if self.gyro_dps is None else self.gyro_dps[index]
        return type(self)(self.time_us[index], self.acc_g[index], gyro_dps)

    def between(self, start_us: int, end_us: int) -> Self:
        """The samples from `start_us` up to, but not including, `end_us`."""
        first, last = self.time_us.searchsorted((start_us, end_us))
        return self[first:last]

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Join parts that follow each other. The gyroscope is kept if every part has one."""
        if not parts:
            return cls(np.empty(0, np.int64), np.empty((0, 3), np.float32))
        gyros = [part.gyro_dps for part in parts if part.gyro_dps is not None]
        return cls(
            np.concatenate([part.time_us for part in parts]),
            np.concatenate([part.acc_g for part in parts]),
            np.concatenate(gyros) if len(gyros) == len(parts) else None,
        )


@dataclass(frozen=True, slots=True, eq=False)
class Run:
    """Evenly spaced samples in whole counts, from `first_us` to `last_us` inclusive."""

    first_us: int
    last_us: int
    acc_mg: NDArray[np.int16]  # (n, 3)
    gyro_counts: NDArray[np.int16] | None = None  # (n, 3), GYRO_COUNTS_PER_DPS to 1 deg/s
    range_g: int | None = None  # the accelerometer's full scale, where it is known

    def __len__(self) -> int:
        return len(self.acc_mg)

    @property
    def time_us(self) -> NDArray[np.int64]:
        steps = np.arange(len(self), dtype=np.int64)
        return self.first_us + steps * (self.last_us - self.first_us) // max(len(self) - 1, 1)


@dataclass(frozen=True, slots=True, eq=False)
class HeartRates:
    """Heart-rate readings in time order."""

    time_us: NDArray[np.int64]
    bpm: NDArray[np.uint8]

    def __len__(self) -> int:
        return len(self.time_us)

    @property
    def first_us(self) -> int:
        return int(self.time_us[0])

    @property
    def last_us(self) -> int:
        return int(self.time_us[-1])
