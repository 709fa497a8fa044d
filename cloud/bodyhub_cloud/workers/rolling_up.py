"""The last stage: epochs to energy, minutes and days. It needs no raw data."""

from collections.abc import Iterator, Sequence
from datetime import timedelta

import numpy as np

from bodyhub_cloud import spans
from bodyhub_cloud.analysis.days import DAY_CONTEXT_US, day_bounds_us, profile_day
from bodyhub_cloud.analysis.energy import price
from bodyhub_cloud.analysis.local_days import date_key_us, local_date
from bodyhub_cloud.analysis.patient import PatientFacts
from bodyhub_cloud.analysis.rollup import ROLLUP_CONTEXT_US, roll_minutes
from bodyhub_cloud.analysis.tables import Rows, between
from bodyhub_cloud.analysis.vocabulary import DAY_US, MINUTE_US
from bodyhub_cloud.storage import arrays, minute_cache, summaries
from bodyhub_cloud.storage.log import ActivityLog, Series
from bodyhub_cloud.storage.stores import Stores


def roll_up(
    stores: Stores, patient_id: str, facts: PatientFacts, changed: Sequence[spans.Span]
) -> None:
    """Recompute, never increment, everything that derives from the spans' epochs."""
    minute_spans = spans.merge(spans.widen(span, ROLLUP_CONTEXT_US, MINUTE_US) for span in changed)
    fresh = np.concatenate([_roll_minutes(stores.log, patient_id, facts, s) for s in minute_spans])
    stores.log.write(Series.MINUTES, {patient_id: fresh})
    for span in spans.merge(spans.widen(span, DAY_CONTEXT_US) for span in minute_spans):
        _profile_days(stores, patient_id, facts, span, fresh)
    refresh_summary(stores, patient_id)


def refresh_summary(stores: Stores, patient_id: str) -> None:
    recent = stores.log.latest(Series.DAYS, patient_id, summaries.RECENT_DAYS)
    with stores.database.write() as db:
        summaries.set_days(db, patient_id, recent)


def logged_stretches(log: ActivityLog, patient_id: str, span: spans.Span) -> Iterator[spans.Span]:
    """The parts of a span in which the log can hold anything, a day at most at a time."""
    days_us = log.read(Series.DAYS, patient_id, *spans.widen(span, 2 * DAY_US))["time_us"].tolist()
    # In any zone, a local day lies within a day of its date in UTC.
    for stretch in spans.merge((day_us - DAY_US, day_us + 2 * DAY_US) for day_us in days_us):
        if shared := spans.overlap(stretch, span):
            yield from spans.split(shared, DAY_US)


def _roll_minutes(log: ActivityLog, patient_id: str, facts: PatientFacts, span: spans.Span) -> Rows:
    stored = log.read(Series.EPOCHS, patient_id, *spans.widen(span, ROLLUP_CONTEXT_US))
    epochs = price(stored.copy(), facts)
    log.write(Series.EPOCHS, {patient_id: arrays.differing(stored, epochs)})
    return between(roll_minutes(epochs, facts), *span)


def _minutes_in(stores: Stores, patient_id: str, span: spans.Span, fresh: Rows) -> Rows:
    """The log's minutes, by way of the cache, which takes in the fresh ones as it is read."""
    days_us = range(*spans.widen(span, unit_us=DAY_US), DAY_US)
    with stores.database.read() as db:
        cached = minute_cache.load(db, patient_id, days_us)
    changed = {}
    for day_us in days_us:
        if day_us not in cached:
            changed[day_us] = stores.log.read(Series.MINUTES, patient_id, day_us, day_us + DAY_US)
        elif len(own := between(fresh, day_us, day_us + DAY_US)):
            changed[day_us] = arrays.overlay(cached[day_us], own)
    with stores.database.write() as db:
        minute_cache.save(db, patient_id, changed)
    return np.concatenate([(cached | changed)[day_us] for day_us in days_us])


def _profile_days(
    stores: Stores, patient_id: str, facts: PatientFacts, span: spans.Span, fresh: Rows
) -> None:
    log = stores.log
    first, last = (local_date(time_us, facts.time_zone) for time_us in span)
    dates = [first + timedelta(days) for days in range((last - first).days + 1)]
    bounds = [day_bounds_us(day, facts.time_zone) for day in dates]
    context = spans.widen((bounds[0][0], bounds[-1][1]), DAY_CONTEXT_US)
    minutes = _minutes_in(stores, patient_id, context, fresh)
    stored = log.read(Series.DAYS, patient_id, date_key_us(first), date_key_us(last) + DAY_US)
    days = [stored[:0]]
    for day, own in zip(dates, bounds, strict=True):
        if len(between(minutes, *own)):
            days.append(
                profile_day(between(minutes, *spans.widen(own, DAY_CONTEXT_US)), day, facts)
            )
        elif date_key_us(day) in stored["time_us"]:
            log.delete(Series.DAYS, patient_id, date_key_us(day), date_key_us(day) + DAY_US)
    log.write(Series.DAYS, {patient_id: arrays.differing(stored, np.concatenate(days))})
