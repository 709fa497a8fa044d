"""The last stage: epochs to energy, minutes and days. It needs no raw data."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from bodyhub_cloud.analysis import log_rows
from bodyhub_cloud.analysis.energy.pricing import price
from bodyhub_cloud.analysis.log_rows import Rows, between
from bodyhub_cloud.analysis.patient import PatientFacts
from bodyhub_cloud.analysis.profile.days import DAY_CONTEXT_US, profile_days
from bodyhub_cloud.analysis.profile.rollup import ROLLUP_CONTEXT_US, roll_minutes
from bodyhub_cloud.clinic import patients
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import DAY_US, MINUTE_US
from bodyhub_cloud.core.local_days import date_key_us, date_of_key, day_bounds_us, local_date
from bodyhub_cloud.storage.log import ActivityLog, Series
from bodyhub_cloud.storage.sql import minute_cache, summaries
from bodyhub_cloud.storage.stores import Stores


@dataclass(frozen=True, slots=True)
class _Rolled:
    """What there is to write for one patient."""

    rows: dict[Series, Rows]
    cached_minutes: dict[int, Rows]
    recent_days: Rows


def roll_up(stores: Stores, changed: Mapping[str, Sequence[spans.Span]]) -> None:
    """Recompute, never increment, everything that derives from the patients' spans of epochs."""
    with stores.database.read() as db:
        facts = patients.facts(db, changed.keys())
        recent = summaries.load(db, changed.keys())
    rolled = {
        name: _roll(stores, name, own, changed[name], recent[name].days)
        for name, own in facts.items()
    }
    # The summaries go first: after a crash, a day that they did not list would never be dropped.
    with stores.database.write() as db:
        minute_cache.save(db, {name: one.cached_minutes for name, one in rolled.items()})
        for name, one in rolled.items():
            summaries.set_days(db, name, one.recent_days)
    for series in Series:
        stores.write_log(series, {name: one.rows[series] for name, one in rolled.items()})


def reroll(
    log: ActivityLog, patient_id: str, facts: PatientFacts, span: spans.Span
) -> tuple[Rows, Rows]:
    """The stored epochs whose price has changed, and the span's minutes as they now stand."""
    stored = log.read(Series.EPOCHS, patient_id, *spans.widen(span, ROLLUP_CONTEXT_US))
    epochs = price(stored, facts)
    return log_rows.differing(stored, epochs), between(roll_minutes(epochs, facts), *span)


def logged_stretches(log: ActivityLog, patient_id: str, span: spans.Span) -> Iterator[spans.Span]:
    """The parts of a span in which the log can hold anything, a day at most at a time."""
    days_us = log.read(Series.DAYS, patient_id, *spans.widen(span, 2 * DAY_US))["time_us"].tolist()
    # In any zone, a local day lies within a day of its date in UTC.
    for stretch in spans.merge((day_us - DAY_US, day_us + 2 * DAY_US) for day_us in days_us):
        if shared := spans.overlap(stretch, span):
            yield from spans.split(shared, DAY_US)


def _roll(
    stores: Stores,
    patient_id: str,
    facts: PatientFacts,
    changed: Sequence[spans.Span],
    recent_days: Rows,
) -> _Rolled:
    minute_spans = spans.merge(spans.widen(span, ROLLUP_CONTEXT_US, MINUTE_US) for span in changed)
    repriced, parts = zip(
        *(reroll(stores.log, patient_id, facts, s) for s in minute_spans), strict=True
    )
    fresh = np.concatenate(parts)

    bounds = {day: day_bounds_us(day, facts.time_zone) for day in _dates(minute_spans, facts)}
    contexts = spans.merge(spans.widen(own, DAY_CONTEXT_US, DAY_US) for own in bounds.values())
    minutes, cached_minutes = _minutes_in(stores, patient_id, contexts, fresh)
    _recall_masses(stores.log, patient_id, minutes, facts.time_zone)
    filled = [day for day, own in bounds.items() if len(between(minutes, *own))]
    days = profile_days(minutes, filled, facts)

    emptied_us = [date_key_us(day) for day in bounds.keys() - filled]
    recent_days = _drop_days(stores.log, patient_id, emptied_us, recent_days)
    rows = dict(zip(Series, (np.concatenate(repriced), fresh, days), strict=True))
    return _Rolled(rows, cached_minutes, log_rows.overlay(recent_days, days))


def _recall_masses(log: ActivityLog, patient_id: str, minutes: Rows, zone: str) -> None:
    """In place. The first release kept the mass behind a minute's energy only in its day."""
    lacking = np.isnan(minutes["mass_kg"]) & ~np.isnan(minutes["kcal"])
    if lacking.any():
        first_us, last_us = minutes["time_us"][lacking][[0, -1]].tolist()
        for day in log.read(Series.DAYS, patient_id, first_us - 2 * DAY_US, last_us + DAY_US):
            own = between(minutes, *day_bounds_us(date_of_key(day["time_us"]), zone))
            own["mass_kg"][np.isnan(own["mass_kg"])] = day["mass_kg"]


def _dates(changed: Sequence[spans.Span], facts: PatientFacts) -> list[date]:
    """The local days whose profile can depend on the spans."""
    dates = set()
    for span in changed:
        first, last = (local_date(at, facts.time_zone) for at in spans.widen(span, DAY_CONTEXT_US))
        dates |= {first + timedelta(days) for days in range((last - first).days + 1)}
    return sorted(dates)


def _minutes_in(
    stores: Stores, patient_id: str, whole_days: Sequence[spans.Span], fresh: Rows
) -> tuple[Rows, dict[int, Rows]]:
    """The log's minutes with the fresh ones laid over them, and the days to cache anew."""
    days_us = [day_us for span in whole_days for day_us in range(*span, DAY_US)]
    with stores.database.read() as db:
        by_day = minute_cache.load(db, patient_id, days_us)
    changed = {day_us for day_us in days_us if day_us not in by_day}
    for span in spans.merge((day_us, day_us + DAY_US) for day_us in changed):
        stored = stores.log.read(Series.MINUTES, patient_id, *span)
        by_day |= {day[0]: between(stored, *day) for day in spans.split(span, DAY_US)}
    for day_us in days_us:
        if len(own := between(fresh, day_us, day_us + DAY_US)):
            by_day[day_us] = log_rows.overlay(by_day[day_us], own)
            changed.add(day_us)
    minutes = np.concatenate([by_day[day_us] for day_us in days_us])
    return minutes, {day_us: by_day[day_us] for day_us in changed}


def _drop_days(log: ActivityLog, patient_id: str, keys_us: Sequence[int], recent: Rows) -> Rows:
    """Delete these days where the log has them, and return the recent days that are left.

    Nearly always they are days that never had data, which the recent days show without a query.
    """
    known_from_us = recent["time_us"][0] if len(recent) >= summaries.RECENT_DAYS else -np.inf
    present_us = [
        key_us
        for key_us in keys_us
        if key_us in recent["time_us"]
        or (key_us < known_from_us and len(log.first(Series.DAYS, patient_id, key_us, key_us + 1)))
    ]
    for key_us in present_us:
        log.delete(Series.DAYS, patient_id, key_us, key_us + DAY_US)
    return log.latest(Series.DAYS, patient_id, summaries.RECENT_DAYS) if present_us else recent
