"""Which recordings teach which model. A placement borrows from those that move like it."""

from collections.abc import Sequence
from dataclasses import dataclass

from bodyhub_cloud.analysis.recognition.model import SENSORS
from bodyhub_cloud.analysis.vocabulary import STILL_ACTIVITIES, Activity
from bodyhub_cloud.training.datasets import Dataset
from bodyhub_shared.placements import Placement

ALL = frozenset(Activity) - {Activity.UNKNOWN, Activity.NON_WEAR}
GAIT = frozenset({Activity.WALKING, Activity.STAIRS_UP, Activity.STAIRS_DOWN, Activity.RUNNING})
GYM = frozenset({Activity.ROWING, Activity.CROSS_TRAINER, Activity.STEPPING})
_LYING = frozenset({Activity.LYING})
POSTURES = frozenset(STILL_ACTIVITIES)
_LEVEL_GAIT = frozenset({Activity.WALKING, Activity.RUNNING})
_THIGH = (Placement.THIGH,)
_HIP, _BACK, _CHEST = (Placement.HIP,), (Placement.LOWER_BACK,), (Placement.CHEST,)

# model: (the lending placements, the activities that they lend, their weight beside its own data)
_LOANS: dict[str, list[tuple[tuple[Placement, ...], frozenset[Activity], float]]] = {
    "hip": [(_BACK, ALL, 0.4), (_CHEST, GAIT, 0.15), (_THIGH, _LEVEL_GAIT, 0.04)],  # pockets
    "lower_back": [(_HIP, GAIT | _LYING, 0.3), (_CHEST, GAIT, 0.15)],
    "chest": [(_BACK, ALL, 0.5), (_HIP, GAIT | _LYING, 0.4)],
    "ankle": [(_THIGH, POSTURES, 0.2), (_THIGH, _LEVEL_GAIT, 0.08)],
    "thigh_back": [((Placement.THIGH, Placement.CHEST), ALL, 0.6)],
}


@dataclass(frozen=True, slots=True, eq=False)
class Use:
    """A data set's sensors at `placements`, standing for the model's at `targets`."""

    dataset: Dataset
    placements: tuple[Placement, ...]
    targets: tuple[Placement, ...]
    activities: frozenset[Activity] = ALL
    weight: float = 1.0

    @property
    def borrowed(self) -> bool:
        return self.placements != self.targets


def own_uses(name: str, datasets: Sequence[Dataset]) -> list[Use]:
    """The sets that were recorded at the model's own placements. Only these can score it."""
    return [
        Use(each, SENSORS[name], SENSORS[name]) for each in datasets if _has(each, SENSORS[name])
    ]


def borrowed_uses(name: str, datasets: Sequence[Dataset]) -> list[Use]:
    return [
        Use(each, placements, SENSORS[name], activities, weight)
        for placements, activities, weight in _LOANS.get(name, ())
        for each in datasets
        if _has(each, placements)
    ]


def _has(dataset: Dataset, placements: Sequence[Placement]) -> bool:
    return any(all(map(recording.track, placements)) for recording in dataset.recordings)
