"""A clinic's own labelled recordings: a folder for each person, and a table of people.

people.csv              person, height_cm, mass_kg
P01/hip.csv             a plain recording with an `activity` column, named for its placement
P02/monday/thigh.csv    files in one folder were worn at the same time
"""

import unicodedata
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bodyhub_cloud.analysis.patient import HEIGHT_CM, MASS_KG
from bodyhub_cloud.recordings import ReadOptions, read_labelled, read_table
from bodyhub_cloud.training.datasets.cache import cached_recordings
from bodyhub_cloud.training.datasets.records import (
    Credit,
    Dataset,
    DatasetError,
    Person,
    Recording,
    Track,
)
from bodyhub_cloud.training.datasets.source import Source
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.placements import Placement, parse_placement
from bodyhub_shared.samples import SECOND_US

_READER_VERSION = 1
_ID = ("person", "id", "person_id", "participant", "subject")
_HEIGHT = ("height_cm", "height")
_MASS = ("mass_kg", "weight_kg", "mass", "weight")
_LAYOUT = (
    "Keep recordings as PERSON/PLACEMENT.csv or PERSON/VISIT/PLACEMENT.csv, beside people.csv."
)


def load_folder(folder: Path, options: ReadOptions | None = None) -> Dataset:
    options = options or ReadOptions()
    if not folder.is_dir():
        raise DatasetError(f"{folder} is not a folder", _LAYOUT)
    source = Source(folder, None)
    if not (tables := [m.string for m in source.find(r"people\.csv") if m.start() == 0]):
        raise DatasetError(f"{folder} has no people.csv", _LAYOUT)
    name = folder.resolve().name
    people = read_people(folder / tables[0], options, name)
    files = [Path(match.string) for match in source.find(r"[^/]+/[^/]+\.csv(?:\.gz)?")]
    if not files:
        raise DatasetError(f"{folder} holds no recordings", _LAYOUT)
    fingerprint = repr((_READER_VERSION, str(folder.resolve()), source.fingerprint(), options))
    found = cached_recordings("own", fingerprint, lambda: _read(folder, files, people, options))
    credit = Credit(name, "the clinic's own recordings", "set by their owner")
    return Dataset(name, credit, found, fingerprint)


def read_people(path: Path, options: ReadOptions, dataset: str) -> dict[str, Person]:
    """People by their name in lower case. An empty height or mass is unknown."""
    table = read_table(path, options)
    for column in (_ID, _HEIGHT, _MASS):
        table.require(*column)
    people: dict[str, Person] = {}
    for row in table.rows:
        name = row.text(*_ID)
        if not name or _key(name) in people:
            cause = f"{name!r} is listed twice" if name else "the person has no name"
            raise row.error(cause, "Give each person one row, named like their folder.")
        height_cm = row.number_within(HEIGHT_CM, *_HEIGHT)
        mass_kg = row.number_within(MASS_KG, *_MASS)
        people[_key(name)] = Person(f"{dataset}/{name}", height_cm, mass_kg)
    return people


def _key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def _read(
    folder: Path, files: list[Path], people: dict[str, Person], options: ReadOptions
) -> Iterator[Recording]:
    visits: dict[Path, dict[Placement, Path]] = {}
    for file in files:  # check every name before the slow part
        if _key(file.parts[0]) not in people:
            raise DatasetError(
                f"{folder / 'people.csv'} has no row for the folder {file.parts[0]!r}",
                "Add the person, even if their height and mass are unknown.",
            )
        try:
            placement = parse_placement(file.name.partition(".")[0])
        except BodyhubError as error:
            raise DatasetError(f"{folder / file}: {error.cause}", error.remedy) from None
        if visits.setdefault(file.parent, {}).setdefault(placement, file) != file:
            raise DatasetError(f"{folder / file.parent} has two files for {placement}", _LAYOUT)
    for visit, sensors in visits.items():
        tracks = tuple(_track(folder / file, at, options) for at, file in sensors.items())
        yield Recording(people[_key(visit.parts[0])], visit.as_posix(), tracks)


def _track(path: Path, placement: Placement, options: ReadOptions) -> Track:
    samples, activity = read_labelled(path, options)
    if len(samples) < 2:
        raise DatasetError(f"{path} has fewer than two samples", "Remove it from the folder.")
    steps_us = np.diff(samples.time_us)
    usual_us = steps_us[steps_us <= 4 * np.median(steps_us)].mean()
    return Track(placement, samples, activity, activity, round(float(SECOND_US / usual_us), 1))
