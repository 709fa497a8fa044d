"""Names each epoch's activity, with the best model for the sensors that have data in it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.recognition.model import SENSORS, Model
from bodyhub_cloud.analysis.recognition.model_file import load_folder, shipped_models
from bodyhub_cloud.analysis.signal.resample import EpochGrid
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import SECOND_US

# How far, either side of an epoch, samples can affect its result.
CONTEXT_US = 20 * SECOND_US

# Many wearers' epochs share one ascending key: the wearer's number above, the epoch's below.
_WEARER_SHIFT = 42
_EPOCH_ZERO = 1 << (_WEARER_SHIFT - 1)


@dataclass(frozen=True, slots=True, eq=False)
class Recognition:
    epoch: NDArray[np.int64]
    activity: NDArray[np.uint8]  # Activity codes
    confidence: NDArray[np.float32]  # the chance that the activity is right; NaN without a model
    model: NDArray[np.bytes_]  # ids, such as b"hip-3fa9c2d1"


class Recogniser:
    def __init__(self, models: Iterable[Model]) -> None:
        by_name = {model.name: model for model in models}
        self.models = {name: by_name[name] for name in SENSORS if name in by_name}

    @classmethod
    def load(cls, folder: Path | None = None) -> Self:
        """The shipped models, except that those in `folder` replace their namesakes."""
        return cls([*shipped_models(), *(() if folder is None else load_folder(folder))])

    def recognise(self, wearers: Sequence[Mapping[Placement, EpochGrid]]) -> list[Recognition]:
        """Label the union of each wearer's epochs. Grids are corrected and in the body frame."""
        stacks = {p: _stack(wearers, p) for p in {p for grids in wearers for p in grids}}
        keys = np.unique(
            np.concatenate([np.empty(0, np.int64), *(s.epoch for s in stacks.values())])
        )
        activity = np.zeros(len(keys), np.uint8)
        confidence = np.full(len(keys), np.nan, np.float32)
        model_id = np.zeros(len(keys), "S24")

        waiting = np.ones(len(keys), np.bool_)
        for name, model in self.models.items():
            if not stacks.keys() >= set(SENSORS[name]):
                continue
            sensors = [stacks[placement] for placement in SENSORS[name]]
            chosen = waiting.copy()
            for sensor in sensors:
                chosen &= np.isin(keys, sensor.epoch, assume_unique=True)
            if chosen.any():
                own = keys[chosen]
                grids = [_select(sensor, own) for sensor in sensors]
                activity[chosen], confidence[chosen] = model.predict(grids)
                model_id[chosen] = model.id.encode()
                waiting &= ~chosen

        edges = keys.searchsorted(np.arange(len(wearers) + 1) << _WEARER_SHIFT).tolist()
        epoch = keys % (1 << _WEARER_SHIFT) - _EPOCH_ZERO
        return [
            Recognition(epoch[own], activity[own], confidence[own], model_id[own])
            for own in map(slice, edges, edges[1:])
        ]

    def caveats(self, model_id: str) -> tuple[str, ...]:
        """What a reader of a model's results must know. A retired model has its successor's."""
        model = self.models.get(model_id.rpartition("-")[0])
        return () if model is None else model.card.caveats


def _stack(wearers: Sequence[Mapping[Placement, EpochGrid]], placement: Placement) -> EpochGrid:
    """All wearers' grids at one placement, with keys in place of epochs."""
    parts = [
        replace(grid, epoch=grid.epoch + ((number << _WEARER_SHIFT) + _EPOCH_ZERO))
        for number, grids in enumerate(wearers)
        if (grid := grids.get(placement)) is not None
    ]
    return parts[0] if len(parts) == 1 else EpochGrid.concatenate(parts)


def _select(stack: EpochGrid, keys: NDArray[np.int64]) -> EpochGrid:
    return stack if len(keys) == len(stack) else stack[stack.epoch.searchsorted(keys)]
