"""The second stage: the rules that look back hours, which give each sensor's wear periods."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from sqlalchemy import Connection

from bodyhub_cloud.analysis import log_rows
from bodyhub_cloud.analysis.log_rows import Rows, between
from bodyhub_cloud.analysis.wear.periods import (
    LOOK_AHEAD_US,
    LOOK_BACK_US,
    MARGIN_US,
    changed_spans,
    derive_periods,
)
from bodyhub_cloud.analysis.wear.sensor_minutes import SUMMARY_VERSION, summarise_minutes
from bodyhub_cloud.clinic.assignments import Assignment, find_assignments
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import DAY_US, MINUTE_US, now_us
from bodyhub_cloud.fleet import units
from bodyhub_cloud.pipeline.stages import aligning, loading
from bodyhub_cloud.storage.sql import sensor_days
from bodyhub_cloud.storage.sql.database import Database
from bodyhub_cloud.storage.sql.sensor_days import DayKey, Periods
from bodyhub_cloud.storage.work import pending
from bodyhub_cloud.storage.work.pending import Stage, Work

_EDGE_US = 5 * MINUTE_US


@dataclass
class _Findings:
    minutes: dict[DayKey, Rows] = field(default_factory=dict)
    periods: dict[DayKey, Periods] = field(default_factory=dict)


def review_wear(database: Database, changed: Mapping[str, Sequence[spans.Span]]) -> None:
    """Bring the patients' wear periods up to date. Where one changes, its span becomes pending."""
    found = _Findings()
    with database.read() as db:
        assignments = {one.id: one for one in find_assignments(db, patient_ids=changed)}
        histories = units.histories(db, {one.sensor_id for one in assignments.values()})
        for assignment in assignments.values():
            swaps_us = units.swaps_us(histories[assignment.sensor_id])
            own = [assignment.alignment.to_own(span) for span in changed[assignment.patient_id]]
            _review(db, assignment, swaps_us, own, found)
        stored = sensor_days.load_periods(db, found.periods)
    differing = {key: new for key, new in found.periods.items() if new != stored.get(key)}
    # One transaction: periods must never change without their span becoming pending.
    with database.write() as db:
        sensor_days.save_minutes(db, found.minutes)
        sensor_days.save_periods(db, differing)
        stale = [
            Work(assignments[key.assignment_id].patient_id, Stage.ANALYSE, *stretch, now_us())
            for key, new in differing.items()
            for outdated in changed_spans(stored.get(key, ()), new, key.day_us)
            for logged in assignments[key.assignment_id].alignment.to_log([outdated])
            for stretch in loading.stretches(db, [assignments[key.assignment_id]], logged)
        ]
        pending.add(db, [part for work in stale for part in pending.by_age(work)])
    aligning.align_imports(database, list(assignments.values()), changed)


def _review(
    db: Connection,
    assignment: Assignment,
    swaps_us: Sequence[int],
    changed: Sequence[spans.Span],
    found: _Findings,
) -> None:
    whole = spans.merge(spans.widen(span, MARGIN_US, MINUTE_US) for span in changed)
    own = [span for span in whole if spans.overlap(span, assignment.span)]
    # The days whose periods can depend on the spans, and the days that those depend on in turn.
    affected = spans.merge(_reach(span, LOOK_AHEAD_US, LOOK_BACK_US) for span in own)
    by_day: dict[int, Rows] = {}
    for context in spans.merge(_reach(span, LOOK_BACK_US, LOOK_AHEAD_US) for span in affected):
        by_day |= sensor_days.load_minutes(db, assignment.id, context)
    for span in own:
        wanted = spans.overlap(spans.widen(span, MARGIN_US), assignment.span) or span
        (measured,) = loading.load(db, [(assignment, wanted)])
        if len(measured.samples):
            fresh = summarise_minutes(measured.samples, assignment.placement)
            for day_us in _update_days(by_day, fresh, span, assignment.span):
                found.minutes[DayKey(assignment.id, day_us)] = by_day[day_us]
    if not by_day:
        return
    minutes = np.concatenate([by_day[day_us] for day_us in sorted(by_day)])
    minutes = between(minutes, *spans.widen(assignment.span, unit_us=MINUTE_US))
    for day_us, rows in by_day.items():
        if any(start_us <= day_us < end_us for start_us, end_us in affected) and (
            (rows["version"] == SUMMARY_VERSION).all() or _has_news(day_us, own)
        ):
            periods = derive_periods(minutes, assignment.placement, day_us, swaps_us)
            found.periods[DayKey(assignment.id, day_us)] = periods


def _has_news(day_us: int, changed: Sequence[spans.Span]) -> bool:
    """Whether the day itself has changed, and not only the margin of its neighbour's change.

    Until then, a day that an earlier release summarised keeps its periods. Otherwise each day
    would have the one before it analysed again, back through all that is stored.
    """
    inside = day_us + _EDGE_US, day_us + DAY_US - _EDGE_US
    return any(spans.overlap(span, inside) for span in changed)


def _reach(span: spans.Span, before_us: int, after_us: int) -> spans.Span:
    return spans.widen((span[0] - before_us, span[1] + after_us), unit_us=DAY_US)


def _update_days(
    by_day: dict[int, Rows], fresh: Rows, span: spans.Span, assigned: spans.Span
) -> list[int]:
    """Lay fresh minutes over the stored ones, and return the days that this touched."""
    updated = []
    for piece in spans.split(span, DAY_US):
        if len(own := between(fresh, *piece)):
            day_us = piece[0] // DAY_US * DAY_US
            stored = by_day.get(day_us, own[:0])
            by_day[day_us] = log_rows.overlay(stored, _no_poorer(own, stored, assigned))
            updated.append(day_us)
    return updated


def _no_poorer(fresh: Rows, stored: Rows, assigned: spans.Span) -> Rows:
    """A batch that is sent again after its minute has expired must not stand for all of it."""
    whole = between(stored, assigned[0], assigned[1] - MINUTE_US + 1)
    _, new, old = np.intersect1d(fresh["time_us"], whole["time_us"], True, return_indices=True)
    now, before = (r["window_mean"].any(axis=2).sum(axis=1) for r in (fresh[new], whole[old]))
    return np.delete(fresh, new[now < before])
