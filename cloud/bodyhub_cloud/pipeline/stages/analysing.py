"""The first stage: raw samples to epochs, for many patients at once."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
from sqlalchemy import Connection, select

from bodyhub_cloud.analysis.alignment.shifts import move
from bodyhub_cloud.analysis.epochs import Job, analyse
from bodyhub_cloud.analysis.patient import PatientFacts
from bodyhub_cloud.analysis.preparation import SensorData
from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.analysis.vocabulary import EPOCH_US
from bodyhub_cloud.analysis.wear.periods import MARGIN_US, carry_forward
from bodyhub_cloud.clinic import patients
from bodyhub_cloud.clinic.assignments import Assignment, by_precedence, find_assignments
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import DAY_US, HOUR_US, MINUTE_US, now_us
from bodyhub_cloud.pipeline.stages import keeping, loading
from bodyhub_cloud.pipeline.stages.keeping import Settlement
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.sql import minute_cache, sensor_days, shelf, summaries, tables
from bodyhub_cloud.storage.sql.sensor_days import DayKey, Periods
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.storage.work.pending import Stage, Work
from bodyhub_shared.samples import Samples

# The samples of a span this recent cannot have expired.
_RECENT_US = 6 * HOUR_US
_Damage = tuple[Assignment, spans.Span, dict[bytes, str]]


@dataclass
class _Target:
    """One patient's span of epochs to write."""

    patient_id: str
    span: spans.Span
    sensors: list[tuple[Assignment, SensorData]] = field(default_factory=list)
    is_plain: bool = False  # its epochs can simply be overwritten

    @property
    def reach(self) -> spans.Span:
        return spans.widen(self.span, MARGIN_US)

    def jobs(self, facts: PatientFacts) -> list[Job]:
        """All sensors together; then, if they are of several kits or files, each of those alone.

        One of those may prove to be another person's after the samples have expired.
        """
        origins = defaultdict(list)
        for use, data in self.sensors:
            origins[use.sensor_id if use.is_file else use.gateway_id].append(data)
        groups = [
            [data for _, data in self.sensors],
            *(origins.values() if len(origins) > 1 else ()),
        ]
        return [Job(*self.span, sensors, facts) for sensors in groups]


def analyse_spans(stores: Stores, recogniser: Recogniser, works: Sequence[Work]) -> list[Work]:
    """Work out every epoch that the spans' samples bear on. Returns the work that follows."""
    patient_ids = {work.patient_id for work in works}
    with stores.database.read() as db:
        facts = patients.facts(db, patient_ids)
        uses = defaultdict(list)
        for assignment in find_assignments(db, patient_ids=patient_ids):
            uses[assignment.patient_id].append(assignment)
        follow_ups = [
            work._replace(start_us=start_us, end_us=end_us, attempts=0)
            for work in works
            if work.is_wide
            for start_us, end_us in _stretches(db, uses[work.patient_id], work.span)
        ]
        targets = _targets(work for work in works if not work.is_wide and work.patient_id in facts)
        new_periods, damaged = _load(db, targets, uses)
        _find_plain(db, targets)

    jobs = [target.jobs(facts[target.patient_id]) for target in targets]
    results = iter(analyse([job for own in jobs for job in own], recogniser))
    settled = []
    for target, own in zip(targets, jobs, strict=True):
        fresh, *alone = islice(results, len(own))
        if target.is_plain and not alone:
            outcome = Settlement(fresh[:0], {Series.EPOCHS: fresh}, {})
        else:
            outcome = keeping.settle(stores, target.patient_id, target.span, fresh, alone)
        if outcome.must_clear:
            follow_ups.append(Work(target.patient_id, Stage.CLEAR, *target.span, now_us()))
        settled.append((target.patient_id, outcome))
        touched = (fresh, *outcome.to_write.values())
        if len(time_us := np.concatenate([rows["time_us"] for rows in touched])):
            span = int(time_us.min()), int(time_us.max()) + EPOCH_US
            follow_ups.append(Work(target.patient_id, Stage.REVIEW, *span, now_us()))
    _write(stores, settled, new_periods, damaged)
    return follow_ups


def load_sensors(db: Connection, uses: Sequence[Assignment], span: spans.Span) -> list[SensorData]:
    """What one patient's assignments hold around a span, with wear periods, by precedence."""
    target = _Target("", span)
    _load(db, [target], {"": uses})
    return [data for _, data in target.sensors]


def _write(
    stores: Stores,
    settled: Sequence[tuple[str, Settlement]],
    new_periods: Mapping[DayKey, Periods],
    damaged: Sequence[_Damage],
) -> None:
    if any(len(outcome.to_shelve) for _, outcome in settled):
        with stores.database.write() as db:
            for patient_id, outcome in settled:
                # From now on they are this patient's, whoever's log they came from.
                shelf.remove(db, Series.EPOCHS, outcome.to_shelve)
                keeping.shelve(db, patient_id, Series.EPOCHS, outcome.to_shelve)
    ends_us: dict[str, int] = defaultdict(int)
    for series, length_us in ((Series.EPOCHS, EPOCH_US), (Series.MINUTES, MINUTE_US)):
        parts = defaultdict(list)
        for name, outcome in settled:
            if len(rows := outcome.to_write.get(series, outcome.to_shelve[:0])):
                parts[name].append(rows)
                ends_us[name] = max(ends_us[name], int(rows["time_us"][-1]) + length_us)
        stores.write_log(series, {name: np.concatenate(own) for name, own in parts.items()})
    with stores.database.write() as db:
        sensor_days.save_periods(db, new_periods)
        summaries.advance_last_data(db, ends_us)
        for damage in damaged:
            loading.set_aside(db, *damage)
        for patient_id, outcome in settled:
            for series, rows in outcome.to_unshelve.items():
                shelf.remove(db, series, rows)
                if len(rows):
                    minute_cache.forget(db, patient_id)


def _find_plain(db: Connection, targets: Sequence[_Target]) -> None:
    """Spare live data the reading of the log and the shelf, unless a correction has touched it."""
    since_us, waiting = now_us() - _RECENT_US, tables.pending_spans.c
    recent = [target for target in targets if target.span[0] >= since_us]
    clearing = set(db.scalars(select(waiting.patient_id).where(waiting.stage == Stage.CLEAR)))
    sensor_ids = {use.sensor_id for target in recent for use, _ in target.sensors}
    shelved = shelf.occupied(db, sensor_ids, since_us)
    for target in recent:
        hours_us = range(*spans.widen(target.span, unit_us=HOUR_US), HOUR_US)
        own = {(use.sensor_id, hour_us) for use, _ in target.sensors for hour_us in hours_us}
        target.is_plain = target.patient_id not in clearing and not own & shelved


def _stretches(db: Connection, uses: Sequence[Assignment], span: spans.Span) -> list[spans.Span]:
    """The parts of a span for which there are samples, or rows on the shelf."""
    shared = [(use.sensor_id, spans.overlap(use.logged, span)) for use in uses]
    shelved = [hour for sensor_id, own in shared if own for hour in shelf.hours(db, sensor_id, own)]
    return loading.stretches(db, uses, span) + shelved


def _targets(works: Iterable[Work]) -> list[_Target]:
    """In time order for each patient."""
    by_patient = defaultdict(list)
    for work in works:
        by_patient[work.patient_id].append(spans.widen(work.span, MARGIN_US, EPOCH_US))
    return [_Target(name, span) for name, own in by_patient.items() for span in spans.merge(own)]


def _load(
    db: Connection, targets: Sequence[_Target], uses: Mapping[str, Sequence[Assignment]]
) -> tuple[dict[DayKey, Periods], list[_Damage]]:
    """Give targets their sensors. Returns the periods assumed for new days, and what is damaged."""
    wanted = [
        (target, use, shared)
        for target in targets
        for use in by_precedence(uses[target.patient_id])
        if (shared := spans.overlap(use.alignment.to_own(target.reach), use.span))
    ]
    loaded = loading.load(db, [(use, span) for _, use, span in wanted])
    days = [_days(item[1], found.samples) for item, found in zip(wanted, loaded, strict=True)]
    periods, new_periods = _periods(db, {key for keys in days for key in keys})
    damaged = []
    for (target, use, span), found, keys in zip(wanted, loaded, days, strict=True):
        if len(found.samples) or found.heart_rates:
            own = tuple(period for key in keys for period in periods[key])
            data = SensorData(
                use.placement, found.samples, own, found.range_g, found.heart_rates, use.sensor_id
            )
            target.sensors.append((use, move(data, use.alignment, target.reach)))
        if found.damaged:
            damaged.append((use, span, found.damaged))
    return new_periods, damaged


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
