"""USC-HAD: trials of one activity each, with a sensor on the right hip."""

import io
from collections.abc import Iterator

from scipy.io import loadmat

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.training.datasets.parsing import even_times, make_track, to_body
from bodyhub_cloud.training.datasets.records import Credit, Person, Recording
from bodyhub_cloud.training.datasets.source import Source
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import Samples

CREDIT = Credit("USC-HAD", "Zhang and Sawchuk 2012", "none seen")
FILES = r"Subject(\d+)/a(\d+)t(\d+)\.mat"
_RATE_HZ = 100.0
_AXES = "x -z y"
_MEANINGS = {  # 7 is jumping; 11 and 12 are in a lift
    **dict.fromkeys((1, 2, 3), Activity.WALKING),
    4: Activity.STAIRS_UP,
    5: Activity.STAIRS_DOWN,
    6: Activity.RUNNING,
    8: Activity.SITTING,
    9: Activity.STANDING,
    10: Activity.LYING,
}


def read(source: Source) -> Iterator[Recording]:
    for match in sorted(source.find(FILES), key=lambda match: tuple(map(int, match.groups()))):
        subject, label, trial = map(int, match.groups())
        with source.reading(match.string) as content:
            fields = loadmat(io.BytesIO(content))
            readings = fields["sensor_readings"]
            person = Person(
                f"usc_had/{subject:02}",
                float(fields["height"][0].removesuffix("cm")),
                float(fields["weight"][0].removesuffix("kg")),
            )
            samples = Samples(
                even_times(len(readings), _RATE_HZ),
                to_body(readings[:, :3], _AXES),
                to_body(readings[:, 3:], _AXES),
            )
            track = make_track(Placement.HIP, samples, label, _MEANINGS, _RATE_HZ)
        yield Recording(person, f"a{label}t{trial}", (track,))
