"""DSADS: five minutes of each daily or sports activity, with sensors on the chest and thighs."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.training.datasets.parsing import even_times, make_track, read_numbers, to_body
from bodyhub_cloud.training.datasets.records import Credit, Person, Recording
from bodyhub_cloud.training.datasets.source import Source
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import STANDARD_GRAVITY_MS2, Samples

CREDIT = Credit("DSADS", "Altun, Barshan and Tunçel 2010", "others quote CC BY 4.0")
FILES = r"a(\d\d)/p(\d+)/s(0[1-9]|[1-9]\d)\.txt"
_RATE_HZ = 25.0
_SEGMENT_SAMPLES = 125
_COLUMNS = (0, 1, 2, 27, 28, 29, 36, 37, 38)
_SENSORS = (
    (Placement.CHEST, "x y z", False),
    (Placement.THIGH, "-x z y", False),
    (Placement.THIGH, "-x -z -y", True),
)
_MEANINGS = {  # 7 and 8 are in a lift; 18 is jumping and 19 basketball
    1: Activity.SITTING,
    2: Activity.STANDING,
    **dict.fromkeys((3, 4), Activity.LYING),
    5: Activity.STAIRS_UP,
    6: Activity.STAIRS_DOWN,
    **dict.fromkeys((9, 10, 11), Activity.WALKING),
    12: Activity.RUNNING,
    13: Activity.STEPPING,
    14: Activity.CROSS_TRAINER,
    **dict.fromkeys((15, 16), Activity.CYCLING),
    17: Activity.ROWING,
}


def read(source: Source) -> Iterator[Recording]:
    """The publisher cut each trial into consecutive 5 s files. They are joined again."""
    trials: dict[tuple[int, int], dict[int, str]] = defaultdict(dict)
    for match in source.find(FILES):
        trials[int(match[2]), int(match[1])][int(match[3]) - 1] = match.string
    for (person, label), segments in sorted(trials.items()):
        acc_g = np.concatenate([_read_segment(source, name) for name in segments.values()])
        times = even_times((max(segments) + 1) * _SEGMENT_SAMPLES, _RATE_HZ)
        time_us = times.reshape(-1, _SEGMENT_SAMPLES)[list(segments)].ravel()
        tracks = tuple(
            make_track(placement, Samples(time_us, acc_g[:, i]), label, _MEANINGS, _RATE_HZ, left)
            for i, (placement, _, left) in enumerate(_SENSORS)
        )
        yield Recording(Person(f"dsads/{person}"), f"a{label:02}", tracks)


def _read_segment(source: Source, name: str) -> NDArray[np.float32]:
    with source.reading(name) as text:
        acc_g = read_numbers(text, _COLUMNS, ",") / STANDARD_GRAVITY_MS2
        if len(acc_g) != _SEGMENT_SAMPLES:
            raise ValueError(f"it has {len(acc_g)} rows instead of {_SEGMENT_SAMPLES}")
        turned = [
            to_body(acc_g[:, 3 * i : 3 * i + 3], axes) for i, (_, axes, _) in enumerate(_SENSORS)
        ]
    return np.stack(turned, axis=1)
