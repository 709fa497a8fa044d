"""Our method for HAPT when some activities have few examples, from few people.

It sorts a window into lying, upright at rest, or moving, then asks a specialist which activity it
is. Each stage is a shrinkage LDA with equal priors. Training adds varied copies of each window.
A prediction uses one window, with no smoothing over time and no adaptation to the person.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from bodyhub_cloud.analysis.recognition.paper_features import Signal
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.training.feature_sets import body_motion
from bodyhub_cloud.training.feature_sets.uci import uci_features
from bodyhub_cloud.training.imbalance import Fitted, fit
from bodyhub_cloud.training.studies.hapt_windows import LENGTH, HaptWindows, Rows

COPIES = 4
_TURN_SD_DEGREES = 20  # about the sensor's x axis
_TILT_SD_DEGREES = 6
_LOG_PACE_RANGE = 0.12
_LOG_GAIN_SD = 0.15
_SHRINKAGE = 0.25
_BATCH = 128
_UPRIGHT = (Activity.SITTING, Activity.STANDING)
_MOVING = (Activity.WALKING, Activity.STAIRS_UP, Activity.STAIRS_DOWN)


class Features(NamedTuple):
    """What each stage sees. The last two axes are windows and features."""

    overview: Signal
    posture: Signal
    gait: Signal

    def take(self, rows: Rows) -> Self:
        return type(self)(*(each[..., rows, :] for each in self))


@dataclass(frozen=True, slots=True, eq=False)
class StagedLda:
    overview: Fitted
    posture: Fitted
    gait: Fitted
    log_floor: Signal  # for posture features that are taken as logarithms; 0 for the others

    def predict(self, features: Features) -> NDArray[np.uint8]:
        group = self.overview.predict(features.overview)
        posture = self.posture.predict(_logarithms(features.posture, self.log_floor))
        gait = self.gait.predict(features.gait)
        return np.select([group == _UPRIGHT[0], group == _MOVING[0]], [posture, gait], group)


def describe(windows: HaptWindows, rows: Rows, seed: int | None = None) -> Features:
    """The features of windows as they are or, given a seed, of one varied copy of each."""
    random = None if seed is None else np.random.default_rng(seed)
    parts = []
    for batch in np.array_split(rows, -(-len(rows) // _BATCH)):
        cut = _varied(windows, batch, random) if random else _cut(windows, batch, np.ones(1))
        posture = np.hstack([uci_features(cut), body_motion.sway_features(cut)])
        parts.append((body_motion.overview_features(cut), posture, body_motion.gait_features(cut)))
    return Features(*map(np.concatenate, zip(*parts, strict=True)))


def train(copies: Features, activity: NDArray[np.uint8]) -> StagedLda:
    """`copies` holds arrays of shape (copies, windows, features)."""
    upright, moving = np.isin(activity, _UPRIGHT), np.isin(activity, _MOVING)
    group = np.select([upright, moving], [np.uint8(_UPRIGHT[0]), np.uint8(_MOVING[0])], activity)
    posture = copies.posture[:, upright]
    log_floor = np.maximum(posture.min(axis=(0, 1)), 0)
    return StagedLda(
        _lda(copies.overview, group),
        _lda(_logarithms(posture, log_floor), activity[upright]),
        _lda(copies.gait[:, moving], activity[moving]),
        log_floor,
    )


def _lda(copies: Signal, labels: NDArray[np.uint8]) -> Fitted:
    count = len(np.unique(labels))
    priors = np.full(count, 1 / count)  # they also weigh the classes' covariances equally
    lda = LinearDiscriminantAnalysis(solver="lsqr", shrinkage=_SHRINKAGE, priors=priors)
    return fit(lda, copies.reshape(-1, copies.shape[-1]), np.tile(labels, len(copies)))


def _logarithms(features: Signal, floor: Signal) -> Signal:
    """Sizes and energies span orders of magnitude, and are nearer normal as logarithms."""
    return np.log(np.maximum(features, floor), out=features.copy(), where=floor > 0)


def _cut(windows: HaptWindows, rows: Rows, pace: Signal) -> Signal:
    starts, middle = windows.start[rows, None], (LENGTH - 1) / 2
    recording = windows.bounds.searchsorted(starts, "right")
    places = np.rint(starts + middle + (np.arange(LENGTH) - middle) * pace[:, None]).astype(int)
    places = places.clip(windows.bounds[recording - 1], windows.bounds[recording] - 1)
    return np.ascontiguousarray(np.moveaxis(windows.signals[..., places], 2, 0))


def _varied(windows: HaptWindows, rows: Rows, random: np.random.Generator) -> Signal:
    """As if the sensor sat differently, on someone who moves at another pace and vigour."""
    count = len(rows)
    pace = np.exp(random.uniform(-_LOG_PACE_RANGE, _LOG_PACE_RANGE, count))
    turn, tilt = (
        Rotation.from_rotvec(random.normal(0, spread, (count, 3)), degrees=True)
        for spread in ((_TURN_SD_DEGREES, 0, 0), (0, _TILT_SD_DEGREES, _TILT_SD_DEGREES))
    )
    acc, gyro = np.exp(random.normal(0, _LOG_GAIN_SD, (2, count)))
    gains = np.column_stack([acc, np.ones(count), acc * pace, gyro, gyro * pace])
    change = gains[:, :, None, None] * (turn * tilt).as_matrix()[:, None]
    return np.asarray(change.astype(np.float32) @ _cut(windows, rows, pace))
