"""A data set's recordings as a model would meet them: epochs on the grid, each with a label."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from bodyhub_cloud.analysis.signal.resample import STANCE_WIDTH, EpochGrid, to_grid
from bodyhub_cloud.analysis.vocabulary import EPOCH_US, Activity
from bodyhub_cloud.analysis.wear.gait_evidence import gait_evidence
from bodyhub_cloud.analysis.wear.mounting import Fit, Stance, estimate_fit, guess_fit, matrix_of
from bodyhub_cloud.training.datasets import Dataset, Track
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import Samples

Labels = NDArray[np.uint8]
_RESTING_SD_G = 0.06


@dataclass(frozen=True, slots=True, eq=False)
class Wearing:
    """Sensors that one person wore together, in the order of the model's placements."""

    person: str
    tracks: tuple[Track, ...]


@dataclass(frozen=True, slots=True, eq=False)
class LabelledEpochs:
    """Epochs of many wearings. Their numbers are changed so that no two wearings touch."""

    grids: tuple[EpochGrid, ...]  # one for each sensor, with the same epochs
    activity: Labels  # of most of the epoch's samples
    share: NDArray[np.float32]  # of its samples that have this label
    person: NDArray[np.str_]

    def __len__(self) -> int:
        return len(self.activity)

    def __getitem__(self, rows: NDArray[np.bool_]) -> Self:
        grids = tuple(grid[rows] for grid in self.grids)
        return type(self)(grids, self.activity[rows], self.share[rows], self.person[rows])

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        apart = [
            [replace(grid, epoch=grid.epoch + (number << 32)) for grid in part.grids]
            for number, part in enumerate(parts)
        ]
        return cls(
            tuple(map(EpochGrid.concatenate, zip(*apart, strict=True))),
            np.concatenate([part.activity for part in parts]),
            np.concatenate([part.share for part in parts]),
            np.concatenate([part.person for part in parts]),
        )

    @classmethod
    def of(
        cls, person: str, grids: Sequence[EpochGrid], time_us: NDArray[np.int64], activity: Labels
    ) -> Self:
        """Label the epochs that all the grids have, from labels at the times `time_us`."""
        epoch = grids[0].epoch
        for grid in grids[1:]:
            epoch = np.intersect1d(epoch, grid.epoch, assume_unique=True)
        edges = time_us.searchsorted((epoch * EPOCH_US, (epoch + 1) * EPOCH_US)).T.tolist()
        counts = np.array(
            [np.bincount(activity[first:end], minlength=len(Activity)) for first, end in edges]
        ).reshape(-1, len(Activity))
        label = counts.argmax(axis=1).astype(np.uint8)
        label[label == Activity.NON_WEAR] = Activity.UNKNOWN  # wear is not the models' to judge
        return cls(
            tuple(grid[grid.epoch.searchsorted(epoch)] for grid in grids),
            label,
            (counts.max(axis=1) / np.maximum(counts.sum(axis=1), 1)).astype(np.float32),
            np.full(len(epoch), person),
        )


def wearings(dataset: Dataset, placements: Sequence[Placement]) -> Iterator[Wearing]:
    """Every use of these placements together. Left and right legs count as two."""
    for recording in dataset.recordings:
        tracks = recording.tracks
        if dataset.name == "umafall":
            tracks = tuple(map(_without_rest, tracks))
        choices = ([track for track in tracks if track.placement is at] for at in placements)
        yield from (Wearing(recording.person.id, chosen) for chosen in product(*choices))


def as_served(wearing: Wearing) -> LabelledEpochs:
    """With the fit that this recording's own walking shows, labels unseen."""
    grids = []
    for track in wearing.tracks:
        grid = to_grid(track.samples)
        fit = find_fit(grid, track.placement)
        grids.append(with_stance(replace(grid, acc_g=_matrix(fit) @ grid.acc_g), fit.stance))
    first = wearing.tracks[0]
    return LabelledEpochs.of(wearing.person, grids, first.samples.time_us, first.activity)


def set_right(wearing: Wearing) -> Wearing:
    """Undo the half or quarter turn of any sensor whose walking shows one.

    Lesser tilts stay, since a model must also serve wearers who have not walked yet.
    """
    tracks = []
    for track in wearing.tracks:
        pose = Fit(find_fit(to_grid(track.samples), track.placement).mounting)
        acc_g = track.samples.acc_g @ _matrix(pose).T
        tracks.append(replace(track, samples=Samples(track.samples.time_us, acc_g)))
    return Wearing(wearing.person, tuple(tracks))


def find_fit(grid: EpochGrid, placement: Placement) -> Fit:
    evidence = gait_evidence(grid, placement).astype(np.float64)
    return estimate_fit(evidence, placement) or guess_fit(evidence)


def find_stance(grid: EpochGrid, placement: Placement) -> Stance | None:
    """Which ways are up and ahead in walking, in the sensor's own frame."""
    fit = find_fit(grid, placement)
    return fit.stance and tuple((np.reshape(fit.stance, (2, 3)) @ _matrix(fit)).ravel().tolist())


def with_stance(grid: EpochGrid, stance: Stance | None) -> EpochGrid:
    rows = np.full((len(grid), STANCE_WIDTH), stance or 0, np.float32)
    return EpochGrid(grid.epoch, np.ascontiguousarray(grid.acc_g), rows)


def _without_rest(track: Track) -> Track:
    """UMAFall labels a whole trial as its movement, with the rest at either end."""
    acc_g, width = track.samples.acc_g, round(1.5 * track.rate_hz)
    mean_g, power = (uniform_filter1d(values, width, axis=0) for values in (acc_g, acc_g * acc_g))
    resting = (power - mean_g * mean_g).sum(axis=1) < _RESTING_SD_G**2
    return replace(track, activity=np.where(resting, np.uint8(Activity.UNKNOWN), track.activity))


def _matrix(fit: Fit) -> NDArray[np.float32]:
    return matrix_of(fit.mounting, fit.rotation).astype(np.float32)
