"""HAPT: the raw signals behind UCI HAR, from a phone at the waist."""

from collections.abc import Iterator

import numpy as np

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.training.datasets.parsing import even_times, make_track, read_numbers, to_body
from bodyhub_cloud.training.datasets.records import Credit, Person, Recording
from bodyhub_cloud.training.datasets.source import Source
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import Samples

CREDIT = Credit(
    "HAPT",
    "Reyes-Ortiz et al., Neurocomputing 2015; Anguita et al., ESANN 2013",
    "its README forbids commercial use; others quote CC BY 4.0",
)
FILES = r"acc_exp(\d+)_user(\d+)\.txt"
TEST_PEOPLE = frozenset(f"hapt/{number:02}" for number in (2, 4, 9, 10, 12, 13, 18, 20, 24))
_RATE_HZ = 50.0
_MEANINGS = {  # 7 to 12 are changes of posture
    1: Activity.WALKING,
    2: Activity.STAIRS_UP,
    3: Activity.STAIRS_DOWN,
    4: Activity.SITTING,
    5: Activity.STANDING,
    6: Activity.LYING,
}


def read(source: Source) -> Iterator[Recording]:
    files = source.find(FILES)
    with source.reading(files[0].string.rpartition("acc_exp")[0] + "labels.txt") as text:
        spans = read_numbers(text, range(5)).astype(int)
    for match in files:
        with source.reading(match.string) as text:
            acc_g = to_body(read_numbers(text, range(3)), "x y z")
        with source.reading("gyro_exp".join(match.string.rsplit("acc_exp", 1))) as text:
            gyro_dps = to_body(np.degrees(read_numbers(text, range(3))), "x y z")
            if len(gyro_dps) != len(acc_g):
                raise ValueError("its length differs from the accelerometer's file")
        labels = np.zeros(len(acc_g), np.uint8)
        for _, _, label, first, last in spans[spans[:, 0] == int(match[1])]:
            labels[first - 1 : last] = label
        samples = Samples(even_times(len(acc_g), _RATE_HZ), acc_g, gyro_dps)
        track = make_track(Placement.HIP, samples, labels, _MEANINGS, _RATE_HZ)
        yield Recording(Person(f"hapt/{int(match[2]):02}"), f"exp{match[1]}", (track,))
