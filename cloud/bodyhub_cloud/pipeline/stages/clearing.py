"""After a correction: moves what is no longer the patient's from their log to the shelf."""

from collections.abc import Iterator

import numpy as np
from sqlalchemy import Connection, delete, insert, select

from bodyhub_cloud.analysis import sources
from bodyhub_cloud.analysis.arrays import stretches
from bodyhub_cloud.analysis.log_rows import Mask, Rows
from bodyhub_cloud.analysis.vocabulary import EPOCH_US
from bodyhub_cloud.clinic import assignments, patients
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import DAY_US, MINUTE_US, now_us
from bodyhub_cloud.pipeline.stages import keeping, loading
from bodyhub_cloud.pipeline.stages.claims import Claims
from bodyhub_cloud.storage.log import ActivityLog, Series
from bodyhub_cloud.storage.sql import minute_cache, shelf, summaries
from bodyhub_cloud.storage.sql.tables import retractions
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.storage.work import pending
from bodyhub_cloud.storage.work.pending import Stage, Work


def clear(stores: Stores, work: Work) -> list[Work]:
    """Judges each row by today's assignments, so it is safe to repeat. Returns what follows."""
    log, patient_id = stores.log, work.patient_id
    with stores.database.read() as db:
        erased = not patients.find(db, [patient_id])
    if erased:
        for series in Series:
            log.delete(series, patient_id)
        return []
    _carry_out_retractions(stores, patient_id)
    span = spans.widen(work.span, unit_us=MINUTE_US)
    if span[1] - span[0] > DAY_US:
        days = _days_with_rows(log, patient_id, span)
        return [Work(patient_id, Stage.CLEAR, *day, work.marked_us) for day in days]
    _clear_day(stores, patient_id, span)
    ends_us = [
        int(rows["time_us"][0]) + length_us
        for series, length_us in ((Series.EPOCHS, EPOCH_US), (Series.MINUTES, MINUTE_US))
        if len(rows := log.latest(series, patient_id, 1))
    ]
    with stores.database.write() as db:
        summaries.set_last_data(db, patient_id, ends_us[0] if ends_us else None)
        # What waits on the shelf for the patient's other sources may have rested on this one too.
        uses = assignments.find_assignments(db, patient_ids=[patient_id])
        others = loading.stretches(db, uses, work.span)
    return [Work(patient_id, Stage.ANALYSE, *part, now_us()) for part in others]


def retract(db: Connection, use: assignments.Assignment, span: spans.Span) -> None:
    """Have a source's epochs taken out of a span of the log, as its samples have left that time."""
    where = {"sensor_id": use.sensor_id, "start_us": span[0], "end_us": span[1]}
    db.execute(insert(retractions).values(patient_id=use.patient_id, **where))
    shelf.erase(db, use.sensor_id, spans.widen(span, unit_us=MINUTE_US))
    pending.mark(db, use.patient_id, Stage.CLEAR, span, use.sensor_id)


def _carry_out_retractions(stores: Stores, patient_id: str) -> None:
    """Those samples have moved and not expired, so their epochs go without being shelved."""
    with stores.database.read() as db:
        found = db.execute(select(retractions).filter_by(patient_id=patient_id)).all()
    for row in found:
        for day in spans.split(spans.widen((row.start_us, row.end_us), unit_us=MINUTE_US), DAY_US):
            _clear_day(stores, patient_id, day, (row.sensor_id, (row.start_us, row.end_us)))
        with stores.database.write() as db:
            db.execute(delete(retractions).filter_by(id=row.id))


def _days_with_rows(log: ActivityLog, patient_id: str, span: spans.Span) -> Iterator[spans.Span]:
    start_us, end_us = span
    while start_us < end_us:
        firsts = (
            log.first(one, patient_id, start_us, end_us) for one in (Series.EPOCHS, Series.MINUTES)
        )
        if not (found_us := [int(rows["time_us"][0]) for rows in firsts if len(rows)]):
            return
        first_us = min(found_us) // MINUTE_US * MINUTE_US
        start_us = min(first_us + DAY_US, end_us)
        yield first_us, start_us


def _clear_day(
    stores: Stores,
    patient_id: str,
    span: spans.Span,
    retracted: tuple[int, spans.Span] | None = None,
) -> None:
    log = stores.log
    with stores.database.read() as db:
        claims = Claims.load(db, patient_id, span)
    epochs = claims.with_names(log.read(Series.EPOCHS, patient_id, *span))
    minutes = claims.with_names(log.read(Series.MINUTES, patient_id, *span), MINUTE_US)
    # An epoch across a handover is worked out again from this patient's side, if that can be done.
    mixed = ~claims.own(epochs, wholly=True) & ~claims.irreplaceable(epochs)
    foreign, minute_us = ~claims.own(epochs), epochs["time_us"] // MINUTE_US * MINUTE_US
    if retracted:
        mixed |= (moved := _resting_on(epochs, EPOCH_US, *retracted))
        foreign &= ~moved
    foreign_minutes = ~claims.own(minutes, MINUTE_US)
    stale_minutes = foreign_minutes | np.isin(minutes["time_us"], minute_us[foreign | mixed])
    if retracted:
        stale_minutes |= (moved := _resting_on(minutes, MINUTE_US, *retracted))
        foreign_minutes &= ~moved
    touched_us = np.union1d(minute_us[foreign | mixed], minutes["time_us"][stale_minutes])
    if not len(touched_us):
        return
    touched = spans.around(touched_us.tolist(), MINUTE_US, MINUTE_US)
    # All that must follow is committed first, so that it follows a crash too.
    with stores.database.write() as db:
        keeping.shelve(db, patient_id, Series.EPOCHS, epochs[foreign])
        keeping.shelve(db, patient_id, Series.MINUTES, minutes[foreign_minutes])
        minute_cache.forget(db, patient_id)
        named = sources.named(epochs[foreign]) | sources.named(minutes[foreign_minutes])
        heirs = assignments.find_assignments(db, sensor_ids=named)
        follow_ups = [
            Work(heir.patient_id, Stage.ANALYSE, *shared, now_us())
            for heir in heirs
            for part in touched
            if (shared := spans.overlap(heir.logged, part))
        ]
        for stage in (Stage.ANALYSE, Stage.ROLL_UP):
            follow_ups += [Work(patient_id, stage, *part, now_us()) for part in touched]
        pending.add(db, follow_ups)
    # Minutes first: one that outlives its epochs is taken for the only copy.
    _delete(log, Series.MINUTES, patient_id, minutes, stale_minutes)
    _delete(log, Series.EPOCHS, patient_id, epochs, foreign | mixed)


def _resting_on(rows: Rows, length_us: int, sensor_id: int, span: spans.Span) -> Mask:
    found = (rows["time_us"] > span[0] - length_us) & (rows["time_us"] < span[1])
    for named, chosen in sources.groups(rows):
        found[chosen] &= sensor_id in named
    return np.asarray(found)


def _delete(log: ActivityLog, series: Series, patient_id: str, rows: Rows, chosen: Mask) -> None:
    time_us = rows["time_us"].tolist()
    for first, end in stretches(chosen):
        log.delete(series, patient_id, time_us[first], time_us[end - 1] + 1)
