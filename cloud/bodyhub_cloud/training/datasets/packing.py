"""Recordings as a few flat arrays, for the cache."""

from collections.abc import Iterable
from dataclasses import dataclass

import msgspec
import numpy as np

from bodyhub_cloud.training.datasets.cache import Arrays
from bodyhub_cloud.training.datasets.records import Person, Recording, Track
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import Samples


@dataclass(frozen=True)
class _Shape:
    placement: Placement
    rate_hz: float
    left: bool
    count: int
    has_gyro: bool


_Index = list[tuple[Person, str, list[_Shape]]]


def pack(recordings: Iterable[Recording]) -> Arrays:
    index: _Index = []
    tracks: list[Track] = []
    for recording in recordings:
        index.append((recording.person, recording.name, list(map(_shape, recording.tracks))))
        tracks += recording.tracks
    gyros = [track.samples.gyro_dps for track in tracks if track.samples.gyro_dps is not None]
    return {
        "index": np.frombuffer(msgspec.json.encode(index), np.uint8),
        "time_us": np.concatenate([track.samples.time_us for track in tracks]),
        "acc_g": np.concatenate([track.samples.acc_g for track in tracks]),
        "gyro_dps": np.concatenate([np.empty((0, 3), np.float32), *gyros]),
        "activity": np.concatenate([track.activity for track in tracks]),
        "source_label": np.concatenate([track.source_label for track in tracks]),
    }


def unpack(arrays: Arrays) -> tuple[Recording, ...]:
    recordings = []
    rows = gyro_rows = slice(0, 0)
    for person, name, shapes in msgspec.json.decode(arrays["index"].tobytes(), type=_Index):
        tracks = []
        for shape in shapes:
            rows = slice(rows.stop, rows.stop + shape.count)
            gyro_rows = slice(gyro_rows.stop, gyro_rows.stop + shape.count * shape.has_gyro)
            gyro_dps = arrays["gyro_dps"][gyro_rows] if shape.has_gyro else None
            samples = Samples(arrays["time_us"][rows], arrays["acc_g"][rows], gyro_dps)
            labels = arrays["activity"][rows], arrays["source_label"][rows]
            tracks.append(Track(shape.placement, samples, *labels, shape.rate_hz, shape.left))
        recordings.append(Recording(person, name, tuple(tracks)))
    return tuple(recordings)


def _shape(track: Track) -> _Shape:
    has_gyro = track.samples.gyro_dps is not None
    return _Shape(track.placement, track.rate_hz, track.left, len(track.samples), has_gyro)
