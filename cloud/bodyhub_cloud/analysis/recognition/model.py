"""An activity model: from a set of sensors' epochs to activities and their confidence."""

import hashlib
from collections.abc import Sequence
from functools import cached_property

import msgspec
import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.log_rows import Floats
from bodyhub_cloud.analysis.recognition.card import Card
from bodyhub_cloud.analysis.recognition.classifiers import Forest, Network, Tensor
from bodyhub_cloud.analysis.recognition.inputs import Inputs
from bodyhub_cloud.analysis.recognition.relations import Outline
from bodyhub_cloud.analysis.recognition.smoothing import break_chances, smooth, softmax
from bodyhub_cloud.analysis.signal.resample import EpochGrid
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_shared.placements import Placement

# The sensors of each model, from the most to the least informative.
SENSORS = {
    "thigh_back": (Placement.THIGH, Placement.LOWER_BACK),
    "thigh": (Placement.THIGH,),
    "hip": (Placement.HIP,),
    "lower_back": (Placement.LOWER_BACK,),
    "chest": (Placement.CHEST,),
    "ankle": (Placement.ANKLE,),
}
MIN_CONFIDENCE = 0.35  # below this, the epoch is `unknown`
_CLASSES = {each.label: each for each in Activity if each is not Activity.NON_WEAR}


class Model(msgspec.Struct, frozen=True, dict=True, kw_only=True):
    """A class named `unknown` stands for movement that no body makes."""

    name: str
    classes: tuple[str, ...]
    inputs: Inputs
    centre: Tensor  # the classifier takes (features - centre) / scale
    scale: Tensor
    classifier: Network | Forest
    log_prior: Tensor  # added to the scores after smoothing
    smoothed: bool = True
    temperature: float = 1.0  # divides the scores, so that confidence is the chance of being right
    card: Card = Card()

    def __post_init__(self) -> None:
        if self.name not in SENSORS:
            raise ValueError(f"its name is none of {', '.join(SENSORS)}")
        if not 2 <= len(self.classes) == len(_CLASSES.keys() & set(self.classes)):
            raise ValueError("its classes are not two or more different activities")
        width = self.inputs.width(len(SENSORS[self.name]))
        if not (
            self.centre.shape == self.scale.shape == (width,)
            and self.scale.values.min() > 0
            and self.log_prior.shape == (len(self.classes),)
            and 0.01 <= self.temperature <= 100
        ):
            raise ValueError("its scaling does not fit its features and classes")
        self.classifier.check(width, len(self.classes))

    @cached_property
    def id(self) -> str:
        """Changes with everything that can change a result, and with the card."""
        return f"{self.name}-{hashlib.sha256(msgspec.msgpack.encode(self)).hexdigest()[:8]}"

    @cached_property
    def activities(self) -> tuple[Activity, ...]:
        return tuple(_CLASSES[label] for label in self.classes)

    def predict(self, grids: Sequence[EpochGrid]) -> tuple[NDArray[np.uint8], NDArray[np.float32]]:
        """Activity codes and confidence. The grids follow `SENSORS` and share their epochs."""
        return decide(self.scores(grids), self.activities, self.temperature)

    def scores(self, grids: Sequence[EpochGrid]) -> Floats:
        """Untuned log-probabilities of each epoch, each row up to a constant."""
        outlines = [Outline.of(grid) for grid in grids]
        rows = self.inputs.rows(grids, outlines)
        rows -= self.centre.values
        rows /= self.scale.values
        by_window = self.classifier.scores(rows)
        scores = by_window.reshape(len(grids[0]), -1, len(self.classes)).mean(axis=1)
        if self.smoothed:
            scores = smooth(scores, break_chances(grids[0].epoch, outlines), self.activities)
        return np.asarray(scores + self.log_prior.values)


def decide(
    scores: Floats, activities: Sequence[Activity], temperature: float
) -> tuple[NDArray[np.uint8], NDArray[np.float32]]:
    """The likeliest activity and its chance. `unknown` carries the best real activity's chance."""
    chances, codes = softmax(scores / temperature), np.array(activities, np.uint8)
    confidence = chances[:, codes != Activity.UNKNOWN].max(axis=1).round(3)
    activity = codes[chances.argmax(axis=1)]
    activity[~(confidence >= MIN_CONFIDENCE)] = Activity.UNKNOWN
    return activity, confidence.astype(np.float32)
