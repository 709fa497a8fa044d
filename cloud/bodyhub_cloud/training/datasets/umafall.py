"""UMAFall: 15 s trials with sensors at the waist and ankle. A trial may start and end at rest."""

import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.training.datasets.parsing import START_US, make_track, read_numbers, to_body
from bodyhub_cloud.training.datasets.records import Credit, Person, Recording, Track
from bodyhub_cloud.training.datasets.source import Source
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import Samples

CREDIT = Credit(
    "UMAFall",
    "Casilari et al. 2017, doi:10.1016/j.procs.2017.06.110",
    "others quote CC BY 4.0 and CC BY-NC 4.0",
)
# The publisher names movements. Their source labels are their places in this list, from 1.
MOVEMENTS = ("walking", "jogging", "goupstairs", "godownstairs", "bending", "hopping")
FILES = rf"UMAFall_Subject_(\d+)_ADL_({'|'.join(MOVEMENTS)})_([^/]+)\.csv"
_RATE_HZ = 20.0
_ACCELEROMETER = 0
_SENSORS = {2: Placement.HIP, 4: Placement.ANKLE}
_MEANINGS = {
    1: Activity.WALKING,
    2: Activity.RUNNING,
    3: Activity.STAIRS_UP,
    4: Activity.STAIRS_DOWN,
}


def read(source: Source) -> Iterator[Recording]:
    people: dict[int, Person] = {}  # a few headers differ by 1 cm or 1 kg: the first one counts
    for match in source.find(FILES):
        number, label = int(match[1]), MOVEMENTS.index(match[2].lower()) + 1
        with source.reading(match.string) as text:
            person = Person(f"umafall/{number:02}", _fact(text, "Height"), _fact(text, "Weight"))
            table = read_numbers(b"\n".join(re.findall(rb"(?m)^\d[^\r\n]*", text)), range(7), ";")
            tracks = tuple(_tracks(table[table[:, 5] == _ACCELEROMETER], label))
        if tracks:
            yield Recording(people.setdefault(number, person), f"{match[2]}_{match[3]}", tracks)


def _fact(text: bytes, name: str) -> float | None:
    match = re.search(name.encode() + rb"\(\w+\): *([1-9][\d.]*)", text)
    return float(match[1]) if match else None


def _tracks(table: NDArray[np.float64], label: int) -> Iterator[Track]:
    for sensor, placement in _SENSORS.items():
        rows = table[table[:, 6] == sensor]
        if len(rows) < _RATE_HZ:
            continue
        # The file's times are those of arrival by radio, in bursts. The sensor sampled evenly.
        first_us, last_us = rows[[0, -1], 0] * 1000
        time_us = START_US + np.linspace(first_us, last_us, len(rows)).astype(np.int64)
        # Every movement is upright, so gravity along -x means the sensor was upside down.
        acc_g = to_body(rows[:, 2:5], "x y z" if rows[:, 2].mean() >= 0 else "-x -y z")
        yield make_track(placement, Samples(time_us, acc_g), label, _MEANINGS, _RATE_HZ)
