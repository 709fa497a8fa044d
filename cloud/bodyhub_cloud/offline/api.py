"""The functions behind `import bodyhub`, and so behind `bodyhub classify`."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from bodyhub_cloud import recordings
from bodyhub_cloud.analysis.patient import PatientFacts, Sex
from bodyhub_cloud.analysis.profile import cautions
from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.offline.feeding import Analysed, Source, profile_recordings
from bodyhub_cloud.offline.records import Recording
from bodyhub_cloud.offline.results import Profile
from bodyhub_cloud.offline.wearer import VALID_DAY_HOURS, wearer_facts
from bodyhub_cloud.offline.wording import reword, rewording_errors
from bodyhub_cloud.recordings import Progress, ReadOptions
from bodyhub_cloud.recordings.in_memory import open_samples
from bodyhub_cloud.recordings.options import DateOrder, PerAxis, TimeUnit, Units, parse_options
from bodyhub_cloud.recordings.plain import plain_columns
from bodyhub_cloud.recordings.repeats import refuse_repeats
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.placements import Placement, parse_placement


def read(
    path: str | os.PathLike[str],
    *,
    tz: str | ZoneInfo | None = None,
    date_order: DateOrder | None = None,
    units: Units | None = None,
    time_unit: TimeUnit | None = None,
    start: str | datetime | None = None,
    rate_hz: float | None = None,
    columns: str | Sequence[str | int] | None = None,
    scale: PerAxis | None = None,
    offset: PerAxis | None = None,
) -> Recording:
    """Read a logger's file or a CSV export into memory, as the samples that `classify` analyses.

    The format is recognised by the content. The other arguments settle only what the file leaves
    open, and a `BodyhubError` names the one that is needed.
    """
    if not isinstance(path, str | os.PathLike):
        raise BodyhubError("`read` takes a file's path", "Give samples to `classify` as they are.")
    with rewording_errors():
        options = parse_options(
            tz, date_order, units, time_unit, start, rate_hz, columns, scale, offset
        )
        file = recordings.open_recording(Path(path).expanduser(), options)
        runs = list(file.runs())
    found = Recording._of(plain_columns(runs, any(run.gyro_counts is not None for run in runs)))
    found.format, found.range_g = file.format, file.range_g
    found.tz = options.time_zone.key if options.time_zone else None
    found.warnings = [reword(warning) for warning in file.warnings]
    return found


def classify(
    sensors: Mapping[str, Any] | Iterable[tuple[str, Any]],
    *,
    tz: str | ZoneInfo | None = None,
    weight_kg: float | None = None,
    height_cm: float | None = None,
    sex: Sex | None = None,
    birth_year: int | None = None,
    calibration: str | Path | None = None,
    valid_day_hours: float = VALID_DAY_HOURS,
    models: str | Path | None = None,
    date_order: DateOrder | None = None,
    units: Units | None = None,
    time_unit: TimeUnit | None = None,
    start: str | datetime | None = None,
    rate_hz: float | None = None,
    columns: str | Sequence[str | int] | None = None,
    scale: PerAxis | None = None,
    offset: PerAxis | None = None,
    progress: Progress | None = None,
) -> Profile:
    """Recognise one wearer's activities, and estimate their intensity, energy and steps.

    `sensors` gives a recording for each placement: hip, lower_back, thigh, ankle or chest. Give
    pairs to repeat a placement. A recording is a path; the result of `read`; a data frame or a
    mapping with `time`, `x`, `y` and `z`; a tuple `(time, xyz)`; or an (n, 3) array, with `start`
    and `rate_hz`. A path is read piece by piece, so its length costs no memory.

    Days are those of the zone `tz`, or of the one given to `read`, or else of UTC. Without
    `weight_kg`, energy is unknown; with `height_cm` too, a BMI of 35 or more selects the obesity
    calibration. Each argument is the flag of `bodyhub classify` with that name. `progress` is
    called with the share that is done.
    """
    if not (progress is None or callable(progress)):
        raise BodyhubError("`progress` is not a function", "Give one, such as print.")
    with rewording_errors():
        pairs = _pairs(sensors)
        read_before = [given for _, given in pairs if isinstance(given, Recording)]
        tz = _zone_of(read_before) if tz is None else tz
        options = parse_options(
            tz, date_order, units, time_unit, start, rate_hz, columns, scale, offset
        )
        wearer = wearer_facts(
            options.time_zone,
            weight_kg=weight_kg,
            height_cm=height_cm,
            sex=sex,
            birth_year=birth_year,
            calibration=calibration,
            valid_day_hours=valid_day_hours,
        )
        openers = [(where, partial(_open, where, given, options)) for where, given in pairs]
        opened = [(placement, open_()) for placement, open_ in openers]
        refuse_repeats(openers)
        recogniser = Recogniser.load(None if models is None else Path(models).expanduser())
        analysed = _analyse(opened, wearer, recogniser, progress or (lambda _: None))
    warnings = [text for given in read_before for text in given.warnings]
    warnings += [text for _, recording in opened for text in recording.warnings]
    worn = [
        cautions.Sensor(
            *(recording.name, placement, sensor.minutes, sensor.periods),
            span=sensor.span,
            alignment=sensor.alignment,
        )
        for (placement, recording), sensor in zip(opened, analysed.sensors, strict=True)
    ]
    warnings += map(str, cautions.of_sensors(worn, wearer.time_zone))
    warnings += cautions.epoch_cautions(analysed.epochs, recogniser)
    warnings += cautions.energy_cautions(analysed.epochs, wearer)
    warnings += _usage_warnings(analysed, wearer, chose_calibration=calibration is not None)
    paths = [Path(given).expanduser() for _, given in pairs if isinstance(given, str | os.PathLike)]
    return Profile(analysed, wearer, warnings, paths)


def _pairs(sensors: Any) -> list[tuple[Placement, Any]]:
    # A path, an array and a frame can all be iterated, but hold no placement.
    unplaced = isinstance(sensors, str) or hasattr(sensors, "shape")
    if isinstance(sensors, Iterable) and not unplaced:
        pairs = list(sensors.items() if isinstance(sensors, Mapping) else sensors)
        if pairs and all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
            return [(parse_placement(str(placement)), given) for placement, given in pairs]
    raise BodyhubError("Each recording needs its placement", 'Give them as {"hip": "monday.csv"}.')


def _zone_of(read_before: Iterable[Recording]) -> str | None:
    if len(zones := {recording.tz for recording in read_before if recording.tz}) > 1:
        raise BodyhubError(
            "The recordings were read in different zones", "Give the days' with --tz."
        )
    return next(iter(zones), None)


def _open(placement: Placement, given: Any, options: ReadOptions) -> recordings.Recording:
    if isinstance(given, str | os.PathLike):
        return recordings.open_recording(Path(given).expanduser(), options)
    if isinstance(given, Recording):  # whatever the options settle, `read` has settled
        return open_samples(given, ReadOptions(), f"the {placement} samples", given.range_g)
    return open_samples(given, options, f"the {placement} samples")


def _analyse(
    opened: Sequence[tuple[Placement, recordings.Recording]],
    wearer: PatientFacts,
    recogniser: Recogniser,
    progress: Progress,
) -> Analysed:
    shares = [0.0] * len(opened)

    def report(index: int, share: float) -> None:
        shares[index] = share
        progress(sum(shares) / len(shares))

    sources = [
        Source(placement, recording.runs(partial(report, index)), recording.runs)
        for index, (placement, recording) in enumerate(opened)
    ]
    return profile_recordings(sources, wearer, recogniser)


def _usage_warnings(
    analysed: Analysed, wearer: PatientFacts, *, chose_calibration: bool
) -> Iterator[str]:
    if wearer.weights and wearer.height_cm is None and not chose_calibration:
        yield "Without --height-cm the BMI is unknown, so the general calibration is used."
    if not wearer.weights and wearer.height_cm is not None:
        yield "Without --weight-kg, energy and the BMI are unknown."
    for one, other in pairwise(analysed.sensors):
        shared = np.intersect1d(one.minutes["time_us"], other.minutes["time_us"])
        moved = one.alignment.trusted or other.alignment.trusted
        if one.placement != other.placement and not len(shared) and not moved:
            yield (
                f"The {one.placement} and {other.placement} recordings share no time, so each is "
                "analysed alone. If they were worn together, check their clocks."
            )
