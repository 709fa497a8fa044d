"""The second stage: the rules that look back hours, which give each sensor's wear periods."""

from collections.abc import Sequence

import numpy as np

from bodyhub_cloud import spans
from bodyhub_cloud.analysis.pipeline import MARGIN_US
from bodyhub_cloud.analysis.sensor_minutes import SENSOR_MINUTE, summarise_minutes
from bodyhub_cloud.analysis.tables import Rows, between
from bodyhub_cloud.analysis.vocabulary import DAY_US, MINUTE_US
from bodyhub_cloud.analysis.wear import LOOK_AHEAD_US, LOOK_BACK_US, changed_spans, derive_periods
from bodyhub_cloud.clock import now_us
from bodyhub_cloud.storage import arrays, pending, sensors, wear
from bodyhub_cloud.storage.database import Database
from bodyhub_cloud.storage.pending import Stage, Work
from bodyhub_cloud.storage.sensors import Assignment
from bodyhub_cloud.storage.wear import DayKey
from bodyhub_cloud.workers import loading


def review_wear(database: Database, patient_id: str, changed: Sequence[spans.Span]) -> None:
    """Bring wear periods up to date with the samples. Where one changes, its span is pending."""
    with database.read() as db:
        assignments = sensors.find_assignments(db, patient_ids=[patient_id])
    for span in spans.merge(spans.widen(span, MARGIN_US, MINUTE_US) for span in changed):
        for assignment in assignments:
            if spans.overlap(span, assignment.span):
                _review(database, assignment, span)


def _review(database: Database, assignment: Assignment, span: spans.Span) -> None:
    # The days whose periods can depend on the span, and the days that those depend on in turn.
    affected = spans.widen((span[0] - LOOK_AHEAD_US, span[1] + LOOK_BACK_US), unit_us=DAY_US)
    context = spans.widen((affected[0] - LOOK_BACK_US, affected[1] + LOOK_AHEAD_US), unit_us=DAY_US)
    with database.read() as db:
        wanted = spans.overlap(spans.widen(span, MARGIN_US), assignment.span) or span
        (measured,) = loading.load(db, [(assignment, wanted)])
        by_day = wear.load_minutes(db, assignment.id, context)
    fresh = np.empty(0, SENSOR_MINUTE)
    if len(measured.samples):
        fresh = summarise_minutes(measured.samples, assignment.placement, measured.range_g)
    updated = _update_days(by_day, between(fresh, *span), span)
    if not by_day:
        return
    minutes = np.concatenate([by_day[day_us] for day_us in sorted(by_day)])
    minutes = between(minutes, *spans.widen(assignment.span, unit_us=MINUTE_US))
    derived = {
        DayKey(assignment.id, day_us): derive_periods(minutes, assignment.placement, day_us)
        for day_us in by_day
        if affected[0] <= day_us < affected[1]
    }
    # One transaction: periods must never change without their span becoming pending.
    with database.write() as db:
        stored = wear.load_periods(db, derived)
        wear.save_minutes(db, {DayKey(assignment.id, day_us): by_day[day_us] for day_us in updated})
        differing = {key: new for key, new in derived.items() if new != stored.get(key)}
        wear.save_periods(db, differing)
        stale = [
            Work(assignment.patient_id, Stage.ANALYSE, *stretch, now_us())
            for key, new in differing.items()
            for outdated in changed_spans(stored.get(key, ()), new, key.day_us)
            for stretch in loading.stretches(db, [assignment], outdated)
        ]
        pending.add(db, stale)


def _update_days(by_day: dict[int, Rows], fresh: Rows, span: spans.Span) -> list[int]:
    """Lay fresh minutes over the stored ones, and return the days that this touched."""
    updated = []
    for piece in spans.split(span, DAY_US):
        if len(own := between(fresh, *piece)):
            day_us = piece[0] // DAY_US * DAY_US
            by_day[day_us] = arrays.overlay(by_day.get(day_us, own[:0]), own)
            updated.append(day_us)
    return updated
