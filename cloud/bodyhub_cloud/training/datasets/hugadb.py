"""HuGaDB: gait, with sensors on the shins and thighs."""

import re
from collections.abc import Iterator

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.training.datasets.parsing import even_times, make_track, read_numbers, to_body
from bodyhub_cloud.training.datasets.records import Credit, Person, Recording, Track
from bodyhub_cloud.training.datasets.source import Source
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import Samples

CREDIT = Credit(
    "HuGaDB",
    "Chereshnev and Kertész-Farkas 2018, doi:10.1007/978-3-319-73013-4_12",
    "none seen",
)
FILES = r"HuGaDB_v[12]_(\w+)_(\d+)_(\d+)\.txt"
_RATE_HZ = 59.0
_COUNTS_PER_G = 16384
_SENSORS = {
    "rs": (Placement.ANKLE, False),
    "rt": (Placement.THIGH, False),
    "ls": (Placement.ANKLE, True),
}
_MEANINGS = {  # 6 and 7 are changes of posture; 10 and 11 are in a lift, and 12 in a car
    1: Activity.WALKING,
    2: Activity.RUNNING,
    3: Activity.STAIRS_UP,
    4: Activity.STAIRS_DOWN,
    5: Activity.SITTING,
    8: Activity.STANDING,
    9: Activity.CYCLING,
}


def read(source: Source) -> Iterator[Recording]:
    """The second version repeats the first one's recordings, so it is read alone if present."""
    for match in source.find(FILES.replace("[12]", "2")) or source.find(FILES):
        with source.reading(match.string) as text:
            tracks = tuple(_parse(text))
        yield Recording(Person(f"hugadb/{int(match[2]):02}"), f"{match[1]}_{match[3]}", tracks)


def _parse(text: bytes) -> Iterator[Track]:
    header, _, body = re.sub(rb"\A(?:#.*\n|\s*\n)*", b"", text).partition(b"\n")
    names = header.decode("ascii").split()
    wanted = [f"acc_{sensor}_{axis}" for sensor in _SENSORS for axis in "xyz"] + ["act"]
    if missing := [name for name in wanted if name not in names]:
        raise ValueError(f"it has no column {missing[0]}")
    table = read_numbers(body, [names.index(name) for name in wanted])
    time_us = even_times(len(table), _RATE_HZ)
    for i, (placement, left) in enumerate(_SENSORS.values()):
        acc_g = to_body(table[:, 3 * i : 3 * i + 3] / _COUNTS_PER_G, "-x -y z")
        yield make_track(
            placement, Samples(time_us, acc_g), table[:, -1], _MEANINGS, _RATE_HZ, left
        )
