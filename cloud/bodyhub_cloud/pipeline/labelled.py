"""What the sensors measured under a label, and whether it can teach a model.

The pages and the training both ask here, so they agree on which labels count.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from enum import StrEnum
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection

from bodyhub_cloud.analysis.log_rows import Ints, Mask
from bodyhub_cloud.analysis.preparation import SensorData, Signal, prepare_signal
from bodyhub_cloud.analysis.vocabulary import EPOCH_US, STILL_ACTIVITIES, Activity
from bodyhub_cloud.clinic import patients
from bodyhub_cloud.clinic.assignments import Assignment, find_assignments
from bodyhub_cloud.clinic.labelling.labels import Label
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import DAY_US, now_us
from bodyhub_cloud.pipeline.stages.analysing import load_sensors
from bodyhub_cloud.storage.work import pending
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import SECOND_US

# By the MAD of the sensor that moves most. Only what no gait or posture could be is doubted.
_STILL_MG = 10
_LIVELY_MG = 100
_DOUBTFUL_SHARE = 1 / 3


class State(StrEnum):
    USABLE = "usable"
    SIMULATED = "simulated"
    NO_SENSOR = "no_sensor"
    AWAITED = "awaited"
    EXPIRED = "expired"
    ANALYSING = "analysing"
    UNUSABLE = "unusable"
    MISPLACED = "misplaced"
    TOO_STILL = "too_still"
    TOO_LIVELY = "too_lively"

    @property
    def text(self) -> str:
        return _TEXTS[self]


_TEXTS = {
    State.USABLE: "Its samples are kept for training.",
    State.SIMULATED: "The patient is simulated.",
    State.NO_SENSOR: "No sensor is assigned for this time. Assign the kit, or import the file.",
    State.AWAITED: "No samples have arrived for this time. They count when they do.",
    State.EXPIRED: "Its samples have expired, or never came. Import the file, if there is one.",
    State.ANALYSING: "Its samples are still being analysed.",
    State.UNUSABLE: "The sensor was not worn, or its signal was faulty or full of gaps.",
    State.MISPLACED: "A sensor seems to have been worn elsewhere. Check its placement.",
    State.TOO_STILL: "The sensors were still for much of it. Check the times and the patient.",
    State.TOO_LIVELY: "The sensors moved briskly for much of it. Check the times and the patient.",
}


class Reading(NamedTuple):
    label: Label
    state: State
    seconds: dict[Placement, int]  # of the label with a usable signal


def read(db: Connection, labels: Sequence[Label], raw_retention_days: int) -> list[Reading]:
    """For labels of one patient."""
    if not labels:
        return []
    patient_id = labels[0].patient_id
    if patients.get(db, patient_id).simulated:
        return [Reading(label, State.SIMULATED, {}) for label in labels]
    uses = find_assignments(db, patient_ids=[patient_id])
    stages = (pending.Stage.ANALYSE, pending.Stage.REVIEW)
    busy = [span for stage in stages for span in pending.spans_of(db, patient_id, stage)]
    readings = []
    for label in labels:
        sensors = list(signals(db, uses, label.span))
        found = [signal for _, signal in sensors]
        usable: dict[Placement, set[int]] = defaultdict(set)
        for signal in found:
            epoch = signal.grid.epoch
            usable[signal.placement].update(epoch[_mostly_in(epoch, label.span)].tolist())
        seconds = {at: _seconds(own, label.span) for at, own in usable.items() if own}
        if not any(spans.overlap(use.logged, label.span) for use in uses):
            state = State.NO_SENSOR
        elif not any(_mostly_in(signal.metrics.epoch, label.span).any() for signal in found):
            is_old = label.end_us < now_us() - raw_retention_days * DAY_US
            state = State.EXPIRED if is_old else State.AWAITED
        elif spans.within(busy, label.span):  # its wear periods may be about to change
            state = State.ANALYSING
        elif any(_is_misplaced(sensor, label.span) for sensor, _ in sensors):
            state = State.MISPLACED
        else:
            state = _judge(label, found) if seconds else State.UNUSABLE
        readings.append(Reading(label, state, seconds))
    return readings


def signals(
    db: Connection, uses: Sequence[Assignment], span: spans.Span
) -> Iterator[tuple[SensorData, Signal]]:
    """One patient's sensors around a span, in order of precedence, as the analysis meets them."""
    span = spans.widen(span, unit_us=EPOCH_US)
    for sensor in load_sensors(db, uses, span):
        if signal := prepare_signal(sensor, *span):
            yield sensor, signal


def _is_misplaced(sensor: SensorData, span: spans.Span) -> bool:
    elsewhere = ((one.start_us, one.end_us) for one in sensor.periods if one.looks_like)
    return bool(spans.within(elsewhere, span))


def _mostly_in(epoch: Ints, span: spans.Span) -> Mask:
    middle_us = epoch * EPOCH_US + EPOCH_US // 2
    return np.asarray((middle_us >= span[0]) & (middle_us < span[1]))


def _seconds(epochs: set[int], span: spans.Span) -> int:
    return min(len(epochs) * EPOCH_US, span[1] - span[0]) // SECOND_US


def _judge(label: Label, found: Sequence[Signal]) -> State:
    """A wrong patient, a wrong hour or a forgotten stop shows as the wrong amount of movement."""
    most_mg: dict[int, float] = defaultdict(float)
    for signal in found:
        epoch = signal.grid.epoch[_mostly_in(signal.grid.epoch, label.span)]
        own_mg = signal.metrics.mad_mg[signal.metrics.epoch.searchsorted(epoch)]
        for key, mad_mg in zip(epoch.tolist(), own_mg.tolist(), strict=True):
            most_mg[key] = max(most_mg[key], mad_mg)
    mad_mg = np.array(list(most_mg.values()))
    if label.activity in STILL_ACTIVITIES:
        state, wrong = State.TOO_LIVELY, mad_mg > _LIVELY_MG
    else:  # a stretch may be held
        state, wrong = State.TOO_STILL, mad_mg < _STILL_MG
        wrong &= label.activity is not Activity.SIDE_STRETCHING
    return state if wrong.mean() > _DOUBTFUL_SHARE else State.USABLE
