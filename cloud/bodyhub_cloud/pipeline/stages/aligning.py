"""The end of a review: compares each import's clock with those of the sensors worn beside it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection

from bodyhub_cloud.analysis.alignment.aligning import REACH_US, Witness, align, distrust
from bodyhub_cloud.analysis.alignment.shifts import Alignment
from bodyhub_cloud.analysis.log_rows import between, overlay
from bodyhub_cloud.analysis.wear.sensor_minutes import SENSOR_MINUTE
from bodyhub_cloud.clinic.assignments import Assignment, find_assignments
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import DAY_US, MINUTE_US
from bodyhub_cloud.pipeline.imports import ledger
from bodyhub_cloud.pipeline.stages import clearing
from bodyhub_cloud.storage.raw import batches
from bodyhub_cloud.storage.sql import alignments, sensor_days
from bodyhub_cloud.storage.sql.alignments import Compared
from bodyhub_cloud.storage.sql.database import Database, take_lock
from bodyhub_cloud.storage.work import pending


class _Recording(NamedTuple):
    """What has one clock: a kit's assignment, or a whole import, whatever its placements."""

    whole: Assignment  # at the placement of the import, which correcting a part leaves alone
    parts: list[Assignment]


def align_imports(
    database: Database, uses: Sequence[Assignment], changed: Mapping[str, Sequence[spans.Span]]
) -> None:
    """Where an import comes to lie at other times, its epochs are taken back and made anew."""
    for patient_id in {use.patient_id for use in uses if use.is_file}:
        with database.read() as db:
            own = _recordings(db, [use for use in uses if use.patient_id == patient_id])
            found = list(_judge(db, own, changed[patient_id]))
        if found:
            with database.write() as db:
                take_lock(db, "assignments")
                standing = find_assignments(db, patient_ids=[patient_id])
                for recording, new, basis in found:
                    if all(part in standing for part in recording.parts):
                        _move(db, recording.whole, new, basis)


def _recordings(db: Connection, uses: Sequence[Assignment]) -> list[_Recording]:
    """The most trusted first, of one patient's assignments in time order."""
    groups: dict[tuple[int, int], list[Assignment]] = {}
    for use in uses:
        groups.setdefault((use.sensor_id, 0 if use.is_file else use.id), []).append(use)
    declared = {entry.source: entry.placement for entry in ledger.find(db, uses[0].patient_id)}
    found = []
    for parts in groups.values():
        placement = declared.get(parts[0].sensor_id, parts[0].placement)
        whole = parts[0]._replace(placement=placement, end_us=parts[-1].end_us)
        found.append(_Recording(whole, parts))
    return sorted(
        found,
        key=lambda one: distrust(
            one.whole.placement, one.whole.start_us, is_kit=not one.whole.is_file
        ),
    )


def _judge(
    db: Connection, ranked: list[_Recording], changed: Sequence[spans.Span]
) -> Iterator[tuple[_Recording, Alignment, Compared]]:
    """The imports for which something is new. `ranked` follows what is found."""
    for rank, recording in enumerate(ranked):
        use = recording.whole
        reach = spans.widen(use.span, REACH_US + MINUTE_US, MINUTE_US)
        near = [other for other in ranked[:rank] if spans.overlap(other.whole.logged, reach)]
        is_open = use.is_file and (near or use.alignment.trusted) and spans.within(changed, reach)
        # What has lost its samples cannot be worked out again.
        if not (is_open and batches.covered(db, use.sensor_id, (use.start_us, use.start_us + 1))):
            continue
        former = alignments.compared(db, use.patient_id, use.sensor_id)
        if any(_has_expired(db, other, former) for other in ranked):  # its rank may have changed
            continue
        trusted = [_witness(db, other, other.whole.alignment.to_own(reach)) for other in near]
        basis: dict[int, int] = {}
        for other, witness in zip(near, trusted, strict=True):
            for first_us in witness.minutes["time_us"][:1].tolist():
                source = other.whole.sensor_id
                basis[source] = min(first_us, basis.get(source, first_us))
        new = align(_witness(db, recording, use.span), trusted)
        if not new.trusted:  # what it differed from may be brought back too late to compare
            standing = {other.whole.sensor_id for other in ranked}
            basis = {source: at_us for source, at_us in former.items() if source not in standing}
        if new != use.alignment or (new.trusted and basis != former):
            ranked[rank] = recording._replace(whole=use._replace(alignment=new))
            yield recording, new, basis


def _witness(db: Connection, recording: _Recording, span: spans.Span) -> Witness:
    minutes, use = np.zeros(0, SENSOR_MINUTE), recording.whole
    for part in recording.parts:
        own = spans.widen(spans.overlap(span, part.span) or (0, 0), unit_us=MINUTE_US)
        by_day = sensor_days.load_minutes(db, part.id, spans.widen(own, unit_us=DAY_US))
        rows = np.concatenate([minutes[:0], *(by_day[day] for day in sorted(by_day))])
        minutes = overlay(minutes, between(rows, *own))
    return Witness(use.placement, minutes, use.alignment, not use.is_file)


def _has_expired(db: Connection, recording: _Recording, former: Compared) -> bool:
    """Whether the patient still had this sensor at a minute that was compared, and is now gone."""
    use = recording.whole
    first_us = former.get(use.sensor_id)
    compared = first_us is not None and spans.overlap(use.span, (first_us, first_us + MINUTE_US))
    return bool(compared and not len(_witness(db, recording, compared).minutes))


def _move(db: Connection, use: Assignment, new: Alignment, basis: Compared) -> None:
    alignments.save(db, use.patient_id, use.sensor_id, new, basis)
    before, after = use.alignment.during(use.span), new.during(use.span)
    for span in spans.merge(shift.logged for shift in before if shift not in after):
        clearing.retract(db, use, span)
    for span in spans.merge(shift.logged for shift in set(before) ^ set(after)):
        pending.mark(db, use.patient_id, pending.Stage.ANALYSE, span, use.sensor_id)
