"""How many stored days a change bears on, known before it is committed."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import date
from typing import NamedTuple

from sqlalchemy import Connection, select

from bodyhub_cloud.analysis import sources
from bodyhub_cloud.analysis.log_rows import Rows
from bodyhub_cloud.analysis.vocabulary import EPOCH_US
from bodyhub_cloud.clinic import assignments, patients
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import HOUR_US, MINUTE_US
from bodyhub_cloud.core.formats import plural
from bodyhub_cloud.core.local_days import date_of_key, day_bounds_us, local_date
from bodyhub_cloud.storage.log import ActivityLog, Series
from bodyhub_cloud.storage.raw import batches
from bodyhub_cloud.storage.sql import shelf
from bodyhub_cloud.storage.sql.tables import unnamed_sources
from bodyhub_cloud.storage.work.pending import Mark, Stage


class Impact(NamedTuple):
    """Each stored day is counted once at most."""

    hidden_days: int = 0  # lose some or all of their data, which can be brought back
    changed_days: int = 0  # are worked out again
    kept_days: int = 0  # would be, but their samples or epochs have expired
    erased_days: int = 0
    erased_hidden_days: int = 0  # had been corrected away, and may be another patient's
    added_days: int = 0  # are new to the log, from a kit's data that was waiting

    def __str__(self) -> str:
        parts = [
            wording.format(plural(count, "stored day"))
            for count, wording in (
                (self.erased_days, "This erases {} for good."),
                (
                    self.erased_hidden_days,
                    "It also erases {} that a correction hid. If another patient wore the kit "
                    "then, assign it to them first.",
                ),
                (self.added_days, "This adds {} that the kit has recorded."),
                (self.hidden_days, "This hides data of {}. It can be brought back."),
                (self.changed_days, "This works out {} again."),
                (self.kept_days, "The samples of {} have expired, and cannot be analysed again."),
            )
            if count
        ]
        return " ".join(parts) or "This changes no stored day."


class _Day(NamedTuple):
    span: spans.Span
    sources: list[int]  # empty unless all are known


def assess(db: Connection, log: ActivityLog, marks: Iterable[Mark]) -> Impact:
    """`marks` are what `pending.watching` saw in this open transaction, or work not yet marked."""
    by_patient = defaultdict(list)
    for mark in marks:
        by_patient[mark.patient_id].append(mark)
    found = [_of_patient(db, log, name, own) for name, own in by_patient.items()]
    return Impact(*map(sum, zip(*found, strict=True)))


def _of_patient(db: Connection, log: ActivityLog, patient_id: str, marks: list[Mark]) -> Impact:
    rows = log.read(Series.DAYS, patient_id)
    if not (found := patients.find(db, [patient_id])):
        shelved = {mark.span for mark in marks if mark.sensor_id}  # each is a local day
        return Impact(erased_days=len(rows), erased_hidden_days=len(shelved))
    days = [
        _Day(day_bounds_us(date_of_key(key_us), found[0].time_zone), sources.parse(text))
        for key_us, text in rows[["time_us", "sources"]].tolist()
    ]
    uses = assignments.find_assignments(db, patient_ids=[patient_id])
    hidden, changed, kept = set[spans.Span](), set[spans.Span](), set[spans.Span]()
    for mark in marks:
        if not (touched := [day for day in days if spans.overlap(day.span, mark.span)]):
            continue
        if mark.stage == Stage.CLEAR:
            hidden.update(_resting_on(db, log, mark, touched))
            continue
        available = (
            _available(db, uses, mark) if mark.stage == Stage.ANALYSE else _rolled(log, mark)
        )
        changed.update(d.span for d in touched if any(spans.overlap(d.span, s) for s in available))
        if mark.anew:
            kept.update(_resting_on(db, log, mark, [d for d in touched if d.span not in changed]))
    added = _dates_gained(db, uses, marks, found[0].time_zone)
    added -= set(map(date_of_key, rows["time_us"].tolist()))
    counts = len(hidden), len(changed - hidden), len(kept - changed - hidden)
    return Impact(*counts, added_days=len(added))


def _dates_gained(
    db: Connection, uses: list[assignments.Assignment], marks: list[Mark], zone: str
) -> set[date]:
    """Of kits. Whoever imports a file knows that it adds days."""
    kits = [use for use in uses if not use.is_file]
    return {
        local_date(time_us, zone)
        for mark in marks
        if mark.stage == Stage.ANALYSE and not mark.anew
        for stretch in _available(db, kits, mark)
        for start_us, end_us in spans.split(stretch, HOUR_US)
        for time_us in (start_us, end_us - 1)
    }


def _resting_on(
    db: Connection, log: ActivityLog, mark: Mark, days: list[_Day]
) -> Iterator[spans.Span]:
    """Those of the days that have something of the marked source within the marked span.

    The first release named no sources, so a day of its counts for each that can have given it.
    """
    query = select(unnamed_sources.c.start_us, unnamed_sources.c.end_us).filter_by(
        patient_id=mark.patient_id, sensor_id=mark.sensor_id
    )
    unnamed = [(start_us, end_us) for start_us, end_us in db.execute(query)]
    for day in days:
        part = max(day.span[0], mark.span[0]), min(day.span[1], mark.span[1])
        presumed = any(spans.overlap(part, span) for span in unnamed)
        if mark.sensor_id is None:
            yield day.span
        elif part == day.span and (day.sources or presumed):
            if mark.sensor_id in day.sources or not day.sources:
                yield day.span
        else:
            rows = _rows_within(log, mark.patient_id, part, finest=part != day.span)
            if mark.sensor_id in sources.named(rows) or (presumed and b"" in rows["sources"]):
                yield day.span


def _rows_within(log: ActivityLog, patient_id: str, span: spans.Span, *, finest: bool) -> Rows:
    """A row across an end of the span stays where it is, so it is left out."""
    if finest and len(rows := log.read(Series.EPOCHS, patient_id, span[0], span[1] - EPOCH_US + 1)):
        return rows
    return log.read(Series.MINUTES, patient_id, span[0], span[1] - MINUTE_US + 1)


def _rolled(log: ActivityLog, mark: Mark) -> list[spans.Span]:
    """What a roll-up reaches. New energy needs epochs, of which the oldest expire first."""
    if not mark.anew:
        return [mark.span]
    first = log.first(Series.EPOCHS, mark.patient_id, *mark.span)
    return [(time_us, mark.span[1]) for time_us in first["time_us"].tolist()]


def _available(db: Connection, uses: list[assignments.Assignment], mark: Mark) -> list[spans.Span]:
    """Where the marked sources have samples, or rows on the shelf."""
    return spans.merge(
        stretch
        for use in uses
        if mark.sensor_id in (None, use.sensor_id)
        and (shared := spans.overlap(use.logged, mark.span))
        for stretch in (
            *use.alignment.to_log(
                batches.stretches(db, use.sensor_id, use.alignment.span_by_own_clock(shared))
            ),
            *(() if mark.anew else shelf.hours(db, use.sensor_id, shared)),
        )
    )
