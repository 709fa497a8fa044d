"""Uses gravity as a yardstick: it shows the unit of acceleration, and whether it is raw at all."""

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.recordings.errors import RecordingError, gravity_only, gravity_removed
from bodyhub_cloud.recordings.options import Units
from bodyhub_shared.samples import STANDARD_GRAVITY_MS2

PER_G: dict[Units, float] = {"g": 1.0, "m/s2": STANDARD_GRAVITY_MS2, "mg": 1000.0}
MAX_G = 32  # no wearable's range is wider
WINDOW_S = 2

# The mean of a window is 1 g at rest. A swinging leg adds to it, and a turn takes from it.
_AT_REST_G = (0.8, 1.25)
_MOVING_G = (0.7, 2.2)
_STILL = 0.995  # of the mean's length to the root mean square: a wobble of a tenth
_STEADY = 0.35
_FEW_WINDOWS = 3
# A body's movement changes the size of its acceleration. A phone's estimate of gravity only turns.
_CONSTANT_SIZE = 1e-3  # SD to mean
_TURNING = 0.01
# Counts that are all far above zero point along (1, 1, 1), however the sensor is held.
_DIAGONAL_COSINE = 0.93
_GIVE_SCALE = "give the counts in 1 g with --scale, and any count at 0 g with --offset"


class GravitySurvey:
    def __init__(self) -> None:
        self._windows: list[NDArray[np.float32]] = []
        self._turning = self._swaying = 0
        self._like_offset_counts = True
        self.beyond_range = dict.fromkeys(PER_G, 0)

    def add(self, acc: NDArray[np.float32], rate_hz: float) -> None:
        size = min(max(round(WINDOW_S * rate_hz), 10), len(acc))
        windows = acc[: len(acc) // size * size].reshape(-1, size, 3).astype(np.float64)
        sums = np.einsum("wnk->wk", windows)
        mean = np.linalg.norm(sums, axis=1) / size
        root_mean_square = np.sqrt(np.einsum("wnk,wnk->w", windows, windows) / size)
        steadiness = mean / np.maximum(root_mean_square, 1e-30)
        self._windows.append(np.array([mean, steadiness], np.float32))
        if self._like_offset_counts:
            diagonal = sums.sum(axis=1) > _DIAGONAL_COSINE * np.sqrt(3) * size * mean
            self._like_offset_counts = bool(diagonal.mean() > 0.95 and not (acc % 1).any())
        if self._swaying <= _FEW_WINDOWS + self._turning / 50:
            self._note_turning(windows, steadiness)
        peak = peaks(acc)
        for units, per_g in PER_G.items():
            self.beyond_range[units] += int((peak > MAX_G * per_g).sum())

    def _note_turning(self, windows: NDArray[np.float64], steadiness: NDArray[np.float64]) -> None:
        sizes = np.sqrt(np.einsum("wnk,wnk->wn", windows, windows))
        constant = sizes.std(axis=1) < _CONSTANT_SIZE * sizes.mean(axis=1)
        turning = constant & (1 - steadiness**2 > _TURNING**2)
        # A coarse sensor at rest flickers between a few values.
        distinct = (np.diff(np.sort(windows[turning], axis=1), axis=1) != 0).sum(axis=1).max(axis=1)
        self._turning += int((distinct >= 5).sum())
        self._swaying += int((~constant).sum())

    def check_scaled(self) -> None:
        """Refuse counts that their scale and offset have not turned into g."""
        if not self._shows_gravity("g"):
            typical = np.median(np.concatenate(self._windows, axis=1)[0])
            raise RecordingError(
                f"once scaled, its acceleration at rest is {typical:.4g} g, and not 1 g",
                f"Check the sensor's settings, and {_GIVE_SCALE}.",
            )

    def _shows_gravity(self, units: Units) -> bool:
        fits, steadiness = self._fits(units), np.concatenate(self._windows, axis=1)[1]
        resting = (fits & (steadiness > _STILL)).sum()
        return bool(fits.mean() >= 0.5 or resting >= max(_FEW_WINDOWS, 0.05 * len(fits)))

    def settle(self, stated: Units | None, by_flag: bool) -> Units:
        """The unit, which must agree with the one that is `stated`."""
        mean, steadiness = np.concatenate(self._windows, axis=1)
        shares = {units: self._fits(units).mean() for units in PER_G}
        found = max(shares, key=shares.__getitem__)
        second = sorted(shares.values())[-2]
        if second >= max(_FEW_WINDOWS / len(mean), 0.02) and shares[found] + second > 0.8:
            raise RecordingError(
                "its unit of acceleration changes part of the way through",
                "Write it all in one unit, or give each part as a file of its own.",
            )
        if self._like_offset_counts and stated != found:
            raise RecordingError(
                "its values are whole numbers far above 0 on every axis, like a sensor's counts, "
                "which are not gravity in g, mg or m/s²",
                f"If they are counts, {_GIVE_SCALE}. If not, name their unit with --units.",
            )
        if not self._shows_gravity(found):
            typical = float(np.median(mean))
            if np.median(steadiness) < 0.9 or typical < 0.3 * PER_G[stated or "g"]:
                raise gravity_removed()
            raise RecordingError(
                f"its acceleration at rest is {typical:.4g}, which is not gravity in g, mg or m/s²",
                f"If these are a sensor's counts, {_GIVE_SCALE}. If not, name the columns of raw "
                "acceleration with --columns.",
            )
        if self._turning >= _FEW_WINDOWS and self._swaying <= self._turning / 50:
            raise gravity_only()
        if stated not in (None, found):
            raise RecordingError(
                f"{'--units' if by_flag else 'it'} says {stated}, but its acceleration at rest is "
                f"{np.median(mean):.4g}, which is gravity in {found}",
                f"If that is the unit, give --units {found}.",
            )
        return found

    def weightless_share(self, units: Units) -> float:
        mean, steadiness = np.concatenate(self._windows, axis=1)
        return float((mean < 0.5 * PER_G[units] * steadiness).mean())

    def _fits(self, units: Units) -> NDArray[np.bool_]:
        mean, steadiness = np.concatenate(self._windows, axis=1)
        low, high = np.where(steadiness[:, None] > _STILL, _AT_REST_G, _MOVING_G).T * PER_G[units]
        return np.asarray((mean > low) & (mean < high) & (steadiness > _STEADY))


def peaks(acc: NDArray[np.float32]) -> NDArray[np.float32]:
    """The largest magnitude on any axis, for each row."""
    size = np.abs(acc)
    return np.asarray(np.maximum(np.maximum(size[:, 0], size[:, 1]), size[:, 2]))
