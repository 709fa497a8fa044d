"""How many stored days a change bears on, known before it is committed."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from sqlalchemy import Connection

from bodyhub_cloud.analysis import sources
from bodyhub_cloud.clinic import assignments, patients
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.formats import plural
from bodyhub_cloud.core.local_days import date_of_key, day_bounds_us
from bodyhub_cloud.storage.log import ActivityLog, Series
from bodyhub_cloud.storage.raw import batches
from bodyhub_cloud.storage.sql import shelf
from bodyhub_cloud.storage.work.pending import Mark, Stage


class Impact(NamedTuple):
    """Each stored day is counted once at most."""

    hidden_days: int = 0  # lose some or all of their data, which can be brought back
    changed_days: int = 0  # are worked out again
    kept_days: int = 0  # would be, but their samples have expired
    erased_days: int = 0

    def __str__(self) -> str:
        parts = [
            wording.format(plural(count, "stored day"))
            for count, wording in (
                (self.erased_days, "This erases {} for good."),
                (self.hidden_days, "This hides data of {}. It can be brought back."),
                (self.changed_days, "This works out {} again."),
                (self.kept_days, "The samples of {} have expired, and cannot be analysed again."),
            )
            if count
        ]
        return " ".join(parts) or "This changes no stored day."


def assess(db: Connection, log: ActivityLog, marks: Iterable[Mark]) -> Impact:
    """`marks` are what `pending.watching` saw in this transaction, which is still open."""
    by_patient = defaultdict(list)
    for mark in marks:
        by_patient[mark.patient_id].append(mark)
    found = [_of_patient(db, log, name, own) for name, own in by_patient.items()]
    return Impact(*map(sum, zip(*found, strict=True)))


def _of_patient(db: Connection, log: ActivityLog, patient_id: str, marks: list[Mark]) -> Impact:
    days = log.read(Series.DAYS, patient_id)
    if not (found := patients.find(db, [patient_id])):
        return Impact(erased_days=len(days))
    uses = assignments.find_assignments(db, patient_ids=[patient_id])
    hidden, changed, kept = set(), set(), set()
    for mark in marks:
        available = _available(db, uses, mark) if mark.stage == Stage.ANALYSE else []
        for key_us, text in days[["time_us", "sources"]].tolist():
            day = day_bounds_us(date_of_key(key_us), found[0].time_zone)
            if not spans.overlap(day, mark.span):
                continue
            named = mark.sensor_id in sources.parse(text) or not (mark.sensor_id and text)
            if mark.stage == Stage.CLEAR:
                hidden |= {key_us} if named else set()
            elif mark.stage != Stage.ANALYSE or any(spans.overlap(day, s) for s in available):
                changed.add(key_us)
            elif named and mark.anew:
                kept.add(key_us)
    return Impact(len(hidden), len(changed - hidden), len(kept - changed - hidden))


def _available(db: Connection, uses: list[assignments.Assignment], mark: Mark) -> list[spans.Span]:
    """Where the marked sources have samples, or rows on the shelf."""
    return spans.merge(
        stretch
        for use in uses
        if mark.sensor_id in (None, use.sensor_id)
        and (shared := spans.overlap(use.span, mark.span))
        for stretch in (
            *batches.stretches(db, use.sensor_id, shared),
            *(() if mark.anew else shelf.hours(db, use.sensor_id, shared)),
        )
    )
