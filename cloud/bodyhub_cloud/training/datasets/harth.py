"""HARTH and HAR70+: free living, with sensors on the lower back and the right thigh."""

import io
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from pyarrow import csv

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.training.datasets.parsing import make_track, to_body
from bodyhub_cloud.training.datasets.records import Credit, Person, Recording, Track
from bodyhub_cloud.training.datasets.source import Source
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import SECOND_US, Samples

_TERMS = "its repository is MIT; others quote CC BY 4.0"
CREDIT = Credit("HARTH", "Logacjov et al., Sensors 2021, doi:10.3390/s21237853", _TERMS)
CREDIT_70 = Credit("HAR70+", "Ustad et al., Sensors 2023, doi:10.3390/s23052368", _TERMS)
FILES = r"(S\d{3})\.csv"
FILES_70 = r"(5\d\d)\.csv"
_SENSORS = {"back": (Placement.LOWER_BACK, "-x -y z"), "thigh": (Placement.THIGH, "-x y -z")}
_COLUMNS = {
    "timestamp": pa.timestamp("ns"),
    **{f"{sensor}_{axis}": pa.float32() for sensor in _SENSORS for axis in "xyz"},
    "label": pa.float32(),
}
_MEANINGS = {
    1: Activity.WALKING,
    2: Activity.RUNNING,
    3: Activity.STANDING,  # shuffling
    4: Activity.STAIRS_UP,
    5: Activity.STAIRS_DOWN,
    6: Activity.STANDING,
    7: Activity.SITTING,
    8: Activity.LYING,
    **dict.fromkeys((13, 14, 130, 140), Activity.CYCLING),
}


def read(source: Source) -> Iterator[Recording]:
    return _read(source, "harth", FILES)


def read_70(source: Source) -> Iterator[Recording]:
    return _read(source, "har70plus", FILES_70)


def _read(source: Source, name: str, files: str) -> Iterator[Recording]:
    for match in source.find(files):
        with source.reading(match.string) as text:
            parts = list(_parse(text))
        for number, tracks in enumerate(parts, 1):
            yield Recording(Person(f"{name}/{match[1]}"), f"part{number}", tracks)


def _parse(text: bytes) -> Iterator[tuple[Track, ...]]:
    """One part for each stretch in which the clock only moves forward."""
    table = csv.read_csv(
        io.BytesIO(text),
        csv.ReadOptions(use_threads=False),
        convert_options=csv.ConvertOptions(column_types=_COLUMNS, include_columns=list(_COLUMNS)),
    ).drop_null()
    time_us = table["timestamp"].to_numpy().astype(np.int64) // 1000
    steps_us = np.diff(time_us)
    if not len(steps_us) or np.median(steps_us) <= 0:
        raise ValueError("it holds no timed samples")
    rate_hz = float(round(SECOND_US / np.median(steps_us)))
    labels = table["label"].to_numpy()
    sensors = {
        placement: Samples(
            time_us, to_body(np.column_stack([table[f"{name}_{a}"] for a in "xyz"]), axes)
        )
        for name, (placement, axes) in _SENSORS.items()
    }
    for rows in np.split(np.arange(len(time_us)), np.flatnonzero(steps_us <= 0) + 1):
        yield tuple(
            make_track(placement, samples[rows], labels[rows], _MEANINGS, rate_hz)
            for placement, samples in sensors.items()
        )
