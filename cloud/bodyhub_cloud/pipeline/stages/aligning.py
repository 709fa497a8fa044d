"""The end of a review: compares each import's clock with those of the sensors worn beside it."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from sqlalchemy import Connection

from bodyhub_cloud.analysis.alignment.aligning import REACH_US, Witness, align, distrust
from bodyhub_cloud.analysis.alignment.shifts import Alignment
from bodyhub_cloud.analysis.log_rows import between
from bodyhub_cloud.analysis.wear.sensor_minutes import SENSOR_MINUTE
from bodyhub_cloud.clinic.assignments import Assignment, find_assignments
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import DAY_US, MINUTE_US
from bodyhub_cloud.pipeline.stages import clearing
from bodyhub_cloud.storage.raw import batches
from bodyhub_cloud.storage.sql import alignments, sensor_days
from bodyhub_cloud.storage.sql.alignments import Compared
from bodyhub_cloud.storage.sql.database import Database, take_lock
from bodyhub_cloud.storage.work import pending


def align_imports(
    database: Database, uses: Sequence[Assignment], changed: Mapping[str, Sequence[spans.Span]]
) -> None:
    """Where an import comes to lie at other times, its epochs are taken back and made anew."""
    for patient_id in {use.patient_id for use in uses if use.is_file}:
        own = [use for use in uses if use.patient_id == patient_id]
        own.sort(key=lambda use: distrust(use.placement, use.start_us, is_kit=not use.is_file))
        with database.read() as db:
            found = list(_judge(db, own, changed[patient_id]))
        if found:
            with database.write() as db:
                take_lock(db, "assignments")
                standing = find_assignments(db, patient_ids=[patient_id])
                for use, new, basis in found:
                    if use in standing:
                        _move(db, use, new, basis)


def _judge(
    db: Connection, uses: list[Assignment], changed: Sequence[spans.Span]
) -> Iterator[tuple[Assignment, Alignment, Compared]]:
    """The imports for which something is new. `uses` are the most trusted first, and follow."""
    for rank, use in enumerate(uses):
        reach = spans.widen(use.span, REACH_US + MINUTE_US, MINUTE_US)
        near = [other for other in uses[:rank] if spans.overlap(other.logged, reach)]
        is_open = use.is_file and (near or use.alignment.trusted) and spans.within(changed, reach)
        # What has lost its samples cannot be worked out again.
        if not (is_open and batches.covered(db, use.sensor_id, (use.start_us, use.start_us + 1))):
            continue
        former = alignments.compared(db, use.patient_id, use.sensor_id)
        if any(_has_expired(db, other, former) for other in near):
            continue
        trusted = [_witness(db, other, other.alignment.to_own(reach)) for other in near]
        basis: dict[int, int] = {}
        for other, witness in zip(near, trusted, strict=True):
            for first_us in witness.minutes["time_us"][:1].tolist():
                basis[other.sensor_id] = min(first_us, basis.get(other.sensor_id, first_us))
        new = align(_witness(db, use, use.span), trusted)
        if new != use.alignment or (new.trusted and basis != former):
            uses[rank] = use._replace(alignment=new)
            yield use, new, basis


def _witness(db: Connection, use: Assignment, span: spans.Span) -> Witness:
    span = spans.widen(spans.overlap(span, use.span) or (0, 0), unit_us=MINUTE_US)
    by_day = sensor_days.load_minutes(db, use.id, spans.widen(span, unit_us=DAY_US))
    minutes = np.concatenate([np.zeros(0, SENSOR_MINUTE), *(by_day[day] for day in sorted(by_day))])
    return Witness(use.placement, between(minutes, *span), use.alignment, not use.is_file)


def _has_expired(db: Connection, use: Assignment, former: Compared) -> bool:
    """Whether the patient still had this sensor at a minute that was compared, and is now gone."""
    first_us = former.get(use.sensor_id)
    compared = first_us is not None and spans.overlap(use.span, (first_us, first_us + MINUTE_US))
    return bool(compared and not len(_witness(db, use, compared).minutes))


def _move(db: Connection, use: Assignment, new: Alignment, basis: Compared) -> None:
    alignments.save(db, use.patient_id, use.sensor_id, new, basis)
    before, after = use.alignment.during(use.span), new.during(use.span)
    for span in spans.merge(shift.logged for shift in before if shift not in after):
        clearing.retract(db, use, span)
    for span in spans.merge(shift.logged for shift in set(before) ^ set(after)):
        pending.mark(db, use.patient_id, pending.Stage.ANALYSE, span, use.sensor_id)
