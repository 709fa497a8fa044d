"""Lets each epoch hear its neighbours: a hidden Markov chain, run over a few epochs either side.

The activity is likely to carry on between two epochs of like posture and intensity, and free to
change between unlike ones. So a long bout is steadied, and a short one is not swallowed.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.log_rows import Floats
from bodyhub_cloud.analysis.recognition.relations import Outline
from bodyhub_cloud.analysis.vocabulary import Activity

RADIUS_EPOCHS = 1
_TILT_SCALE = 0.2
_LEVEL_SCALE = 1.0
# The chance of going from one activity to a given other, with no change of posture or intensity.
_RARE_SWITCH = 0.005
_COMMON_SWITCH = 0.2
_COMMON_PARTNERS = (Activity.STANDING, Activity.STAIRS_UP, Activity.STAIRS_DOWN)  # of walking


def break_chances(epoch: NDArray[np.int64], outlines: Sequence[Outline]) -> Floats:
    """For each epoch but the first, the chance that its activity owes nothing to the one before."""
    change = np.zeros(len(epoch[1:]))
    for outline in outlines:
        change += (np.diff(outline.up, axis=0) ** 2).sum(axis=1) / _TILT_SCALE**2
        change += (np.diff(np.log(outline.movement_g + 0.05)) / _LEVEL_SCALE) ** 2
    return np.where(np.diff(epoch) == 1, 1 - np.exp(-change / len(outlines)), 1.0)


def smooth(scores: Floats, breaks: Floats, classes: tuple[Activity, ...]) -> Floats:
    """Each epoch's log-probabilities, up to a constant, given `RADIUS_EPOCHS` either side."""
    evidence, switches = softmax(scores), _switches(classes)
    forward = _messages(evidence, breaks, switches)
    backward = _messages(evidence[::-1], breaks[::-1], switches)[::-1]
    return scores + np.log(forward * backward)


def softmax(scores: Floats) -> Floats:
    """SciPy's gives the same bits, and takes half as long again."""
    odds = np.exp(scores - scores.max(axis=1, keepdims=True))
    return np.asarray(odds / odds.sum(axis=1, keepdims=True))


def _messages(evidence: Floats, breaks: Floats, switches: Floats) -> Floats:
    uniform = 1 / evidence.shape[1]
    message = np.full(evidence.shape, uniform)
    for _ in range(RADIUS_EPOCHS):
        belief = (message * evidence)[:-1]
        belief *= ((1 - breaks) / belief.sum(axis=1))[:, None]
        message[1:] = belief @ switches + (breaks * uniform)[:, None]
    return message


@cache
def _switches(classes: tuple[Activity, ...]) -> Floats:
    """Symmetric, so that the chain itself favours no activity."""
    common = np.outer(np.equal(classes, Activity.WALKING), np.isin(classes, _COMMON_PARTNERS))
    chance = np.where(common | common.T, _COMMON_SWITCH, _RARE_SWITCH)
    return np.asarray(chance + np.diag(1 - chance.sum(axis=1)))
