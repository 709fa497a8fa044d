"""The labels that a clinic has stored, as a data set. Nothing of it is written to disk."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection

from bodyhub_cloud.analysis.energy.pricing import mass_on
from bodyhub_cloud.analysis.preparation import SensorData
from bodyhub_cloud.analysis.signal.metrics import without_zeros
from bodyhub_cloud.analysis.vocabulary import EPOCH_US
from bodyhub_cloud.analysis.wear.periods import MARGIN_US, WearPeriod
from bodyhub_cloud.clinic import patients
from bodyhub_cloud.clinic.assignments import find_assignments
from bodyhub_cloud.clinic.labelling import labels
from bodyhub_cloud.clinic.labelling.labels import Label
from bodyhub_cloud.core import formats, spans
from bodyhub_cloud.core.local_days import local_date
from bodyhub_cloud.pipeline import labelled
from bodyhub_cloud.storage.sql.database import Database
from bodyhub_cloud.training.datasets.records import Credit, Dataset, Person, Recording, Track
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import SECOND_US, Samples

NAME = "clinic"
CREDIT = Credit(
    "This clinic's labels", "labelled by the clinic's staff", "the patients' recorded consent"
)


class Holder(NamedTuple):
    """The sensor whose signal counts at a placement, and how it was worn."""

    sensor: SensorData
    period: WearPeriod


def person_id(patient_id: str) -> str:
    return f"{NAME}/{patient_id}"


def load_clinic(database: Database, raw_retention_days: int) -> tuple[Dataset, list[str]]:
    """Every usable label, and a line for each that is left out."""
    with database.read() as db:
        stored = labels.find(db)
    recordings: list[Recording] = []
    left_out = []
    for patient_id in dict.fromkeys(label.patient_id for label in stored):
        with database.read() as db:
            if not (own := labels.find(db, patient_id)):  # withdrawn or erased meanwhile
                continue
            patient = patients.get(db, patient_id)
            usable = []
            for label, state, _ in labelled.read(db, own, raw_retention_days):
                if state is labelled.State.USABLE:
                    usable.append(label)
                else:
                    start = formats.timestamp(label.start_us, patient.time_zone)
                    left_out.append(f"{patient_id}, {label.activity.label}, {start}: {state.text}")
            if usable:
                recordings += _recordings(db, _person(db, patient, usable), usable)
    return Dataset(NAME, CREDIT, tuple(recordings), None), left_out


def _person(db: Connection, patient: patients.Patient, own: Sequence[Label]) -> Person:
    """At the weight of the day of their middle label."""
    day = local_date(own[len(own) // 2].start_us, patient.time_zone)
    mass_kg = mass_on(day, patients.facts(db, [patient.id])[patient.id])
    return Person(person_id(patient.id), patient.height_cm, formats.known(mass_kg))


def _recordings(db: Connection, person: Person, own: Sequence[Label]) -> Iterator[Recording]:
    """One for each stretch in which the same sensors are worn in the same way."""
    uses = find_assignments(db, patient_ids=[own[0].patient_id])
    for clip in spans.merge(spans.widen(label.span, MARGIN_US, EPOCH_US) for label in own):
        holders: dict[int, dict[Placement, Holder]] = defaultdict(dict)
        for sensor, signal in labelled.signals(db, uses, spans.widen(clip, -MARGIN_US)):
            for epoch in signal.grid.epoch.tolist():
                found = (p for p in sensor.periods if p.start_us <= epoch * EPOCH_US < p.end_us)
                holder = Holder(sensor, next(found, WearPeriod(0, 0)))
                holders[epoch].setdefault(sensor.placement, holder)
        for worn, run in groupby(sorted(holders), holders.get):
            epochs = list(run)
            tracks = tuple(_track(holder, epochs, own) for holder in (worn or {}).values())
            if all(track.activity.any() for track in tracks):
                yield Recording(person, formats.iso_utc(epochs[0] * EPOCH_US), tracks)


def _track(holder: Holder, epochs: Sequence[int], own: Sequence[Label]) -> Track:
    sensor, period = holder
    raw = without_zeros(sensor.samples[np.isin(sensor.samples.time_us // EPOCH_US, epochs)])
    acc_g = ((raw.acc_g + period.offset_g) * period.gain) @ period.to_body_frame.T
    activity = np.zeros(len(raw), np.uint8)
    for label in own:
        activity[slice(*raw.time_us.searchsorted(label.span))] = label.activity
    rate_hz = round(len(raw) * SECOND_US / (len(epochs) * EPOCH_US), 1)
    samples = Samples(raw.time_us, acc_g.astype(np.float32))
    return Track(
        *(sensor.placement, samples, activity, activity, rate_hz),
        is_set_right=True,
        stance=period.stance,
    )
