"""The first stage: raw samples to epochs, for many patients at once."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from sqlalchemy import Connection

from bodyhub_cloud.analysis.epochs import Job, analyse
from bodyhub_cloud.analysis.log_rows import Rows
from bodyhub_cloud.analysis.patient import PatientFacts
from bodyhub_cloud.analysis.preparation import SensorData
from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.analysis.vocabulary import EPOCH_US
from bodyhub_cloud.analysis.wear.periods import MARGIN_US, carry_forward
from bodyhub_cloud.clinic import patients
from bodyhub_cloud.clinic.assignments import Assignment, find_assignments
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import DAY_US, now_us
from bodyhub_cloud.pipeline.stages import loading
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.sql import sensor_days, summaries
from bodyhub_cloud.storage.sql.sensor_days import DayKey, Periods
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.storage.work.pending import Stage, Work
from bodyhub_shared.samples import Samples


def analyse_spans(stores: Stores, recogniser: Recogniser, works: Sequence[Work]) -> list[Work]:
    """Overwrite every epoch that the spans' samples bear on. Returns the work that follows."""
    patient_ids = {work.patient_id for work in works}
    with stores.database.read() as db:
        facts = patients.facts(db, patient_ids)
        assignments = defaultdict(list)
        for assignment in find_assignments(db, patient_ids=patient_ids):
            assignments[assignment.patient_id].append(assignment)
        follow_ups = [
            work._replace(start_us=start_us, end_us=end_us, attempts=0)
            for work in works
            if work.is_wide
            for start_us, end_us in loading.stretches(db, assignments[work.patient_id], work.span)
        ]
        targets = _targets(work for work in works if not work.is_wide and work.patient_id in facts)
        jobs, new_periods = _load_jobs(db, targets, facts, assignments)

    parts: dict[str, list[Rows]] = defaultdict(list)
    for (patient_id, _), epochs in zip(targets, analyse(jobs, recogniser), strict=True):
        if len(epochs):
            parts[patient_id].append(epochs)
            start_us, last_us = epochs["time_us"][[0, -1]].tolist()
            follow_ups.append(
                Work(patient_id, Stage.REVIEW, start_us, last_us + EPOCH_US, now_us())
            )
    written = {patient_id: np.concatenate(own) for patient_id, own in parts.items()}
    stores.log.write(Series.EPOCHS, written)
    with stores.database.write() as db:
        sensor_days.save_periods(db, new_periods)
        summaries.advance_last_data(
            db, {name: int(epochs["time_us"][-1]) + EPOCH_US for name, epochs in written.items()}
        )
    return follow_ups


def _targets(works: Iterable[Work]) -> list[tuple[str, spans.Span]]:
    """The spans of epochs to write, in time order for each patient."""
    by_patient = defaultdict(list)
    for work in works:
        by_patient[work.patient_id].append(spans.widen(work.span, MARGIN_US, EPOCH_US))
    return [(name, span) for name, own in by_patient.items() for span in spans.merge(own)]


def _load_jobs(
    db: Connection,
    targets: Sequence[tuple[str, spans.Span]],
    facts: Mapping[str, PatientFacts],
    assignments: Mapping[str, Sequence[Assignment]],
) -> tuple[list[Job], dict[DayKey, Periods]]:
    """A job for each target, and the wear periods assumed for days that had none yet."""
    wanted = [
        (index, assignment, shared)
        for index, (patient_id, span) in enumerate(targets)
        for assignment in assignments[patient_id]
        if (shared := spans.overlap(spans.widen(span, MARGIN_US), assignment.span))
    ]
    loaded = loading.load(db, [(assignment, span) for _, assignment, span in wanted])
    days = [_days(item[1], found.samples) for item, found in zip(wanted, loaded, strict=True)]
    periods, new_periods = _periods(db, {key for keys in days for key in keys})
    data: list[list[SensorData]] = [[] for _ in targets]
    for (index, assignment, _), measured, keys in zip(wanted, loaded, days, strict=True):
        if len(measured.samples) or measured.heart_rates:
            data[index].append(
                SensorData(
                    placement=assignment.placement,
                    periods=tuple(period for key in keys for period in periods[key]),
                    **measured._asdict(),
                )
            )
    jobs = [
        Job(start_us=span[0], end_us=span[1], sensors=own, patient=facts[patient_id])
        for (patient_id, span), own in zip(targets, data, strict=True)
    ]
    return jobs, new_periods


def _days(assignment: Assignment, samples: Samples) -> list[DayKey]:
    if not len(samples):
        return []
    first_us, last_us = int(samples.time_us[0]), int(samples.time_us[-1])
    starts_us = range(first_us // DAY_US * DAY_US, last_us + 1, DAY_US)
    return [DayKey(assignment.id, day_us) for day_us in starts_us]


def _periods(
    db: Connection, keys: set[DayKey]
) -> tuple[dict[DayKey, Periods], dict[DayKey, Periods]]:
    """Until its first review, a day goes on as the one before it ended."""
    stored = sensor_days.load_periods(db, keys)
    eves = {key: key._replace(day_us=key.day_us - DAY_US) for key in keys if key not in stored}
    before = sensor_days.load_periods(db, eves.values()) if eves else {}
    new = {key: carry_forward(before.get(eve, ()), key.day_us) for key, eve in eves.items()}
    return stored | new, new
