"""Labelled recordings as values."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.wear.mounting import Stance
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import Samples


class DatasetError(BodyhubError):
    """A data set is missing, or is not in the layout that its publisher gave it."""


@dataclass(frozen=True, slots=True)
class Credit:
    title: str
    citation: str
    terms: str


@dataclass(frozen=True, slots=True)
class Person:
    id: str  # unique across data sets, as in "hapt/07"
    height_cm: float | None = None
    mass_kg: float | None = None

    @property
    def bmi(self) -> float | None:
        if self.height_cm is None or self.mass_kg is None:
            return None
        return self.mass_kg / (self.height_cm / 100) ** 2


@dataclass(frozen=True, slots=True, eq=False)
class Track:
    """One sensor's samples in the body frame, each with a label."""

    placement: Placement
    samples: Samples
    activity: NDArray[np.uint8]  # Activity codes; UNKNOWN where unlabelled or not in our vocabulary
    source_label: NDArray[np.uint8]  # the publisher's own numbers; 0 where unlabelled
    rate_hz: float  # nominal: the samples may have gaps
    left: bool = False  # worn on the left leg; the body frame is not mirrored
    is_set_right: bool = False  # turned as its wear period says, which knew more than these samples
    stance: Stance | None = None  # that period's


@dataclass(frozen=True, slots=True, eq=False)
class Recording:
    """Sensors that one person wore at the same time. They share a clock."""

    person: Person
    name: str
    tracks: tuple[Track, ...]

    def track(self, placement: Placement) -> Track | None:
        """The sensor at a placement: the right one, where both legs have one."""
        return next((track for track in self.tracks if track.placement is placement), None)


@dataclass(frozen=True, slots=True, eq=False)
class Dataset:
    name: str
    credit: Credit
    recordings: tuple[Recording, ...]  # by person, then in the publisher's order
    fingerprint: str | None  # changes with the files, and keys a cache. None: never cache

    @property
    def people(self) -> Mapping[str, Person]:
        return {recording.person.id: recording.person for recording in self.recordings}

    @property
    def placements(self) -> frozenset[Placement]:
        return frozenset(track.placement for each in self.recordings for track in each.tracks)

    def tracks(self, placement: Placement) -> Iterator[tuple[Recording, Track]]:
        """Every sensor at a placement, left legs included."""
        for recording in self.recordings:
            yield from ((recording, t) for t in recording.tracks if t.placement is placement)
