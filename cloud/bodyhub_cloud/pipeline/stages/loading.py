"""Reads what a patient's sensor measured out of the raw store."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection

from bodyhub_cloud.clinic.assignments import Assignment
from bodyhub_cloud.core import spans
from bodyhub_cloud.storage.raw import batches
from bodyhub_cloud.storage.raw.quarantine import Rejected, put_in_quarantine
from bodyhub_shared.errors import WireError
from bodyhub_shared.runs import join_runs
from bodyhub_shared.samples import HeartRates, Run, Samples
from bodyhub_shared.wire import decode_batch


class Measured(NamedTuple):
    samples: Samples
    range_g: int | None
    heart_rates: HeartRates | None
    damaged: dict[bytes, str]  # stored batches that no longer decode, each with the reason


def load(db: Connection, wanted: Sequence[tuple[Assignment, spans.Span]]) -> list[Measured]:
    """The measurements in each span, which must lie within its assignment."""
    found = batches.load(db, [(assignment.sensor_id, span) for assignment, span in wanted])
    return [_decode(payloads, span) for payloads, (_, span) in zip(found, wanted, strict=True)]


def stretches(
    db: Connection, assignments: Iterable[Assignment], span: spans.Span
) -> list[spans.Span]:
    """The parts of a span of the log for which raw data of these assignments is kept."""
    return [
        stretch
        for assignment in assignments
        if (shared := spans.overlap(assignment.span, assignment.alignment.to_own(span)))
        for stretch in assignment.alignment.to_log(
            batches.stretches(db, assignment.sensor_id, shared)
        )
    ]


def set_aside(
    db: Connection, assignment: Assignment, span: spans.Span, damaged: Mapping[bytes, str]
) -> None:
    """Move damaged batches to the quarantine, where they are counted and raise an alert."""
    batches.remove(db, assignment.sensor_id, span, list(damaged))
    reason = "It was damaged after it had been stored. {}. Check the database's disk."
    put_in_quarantine(
        db,
        [Rejected(assignment.gateway_id, one, reason.format(why)) for one, why in damaged.items()],
    )


def _decode(payloads: Sequence[bytes], span: spans.Span) -> Measured:
    contents, damaged = [], {}
    for payload in payloads:
        try:
            contents.append(decode_batch(payload).content)
        except WireError as error:
            damaged[payload] = error.cause
    runs = [content for content in contents if isinstance(content, Run)]
    readings = [content for content in contents if isinstance(content, HeartRates)]
    return Measured(
        join_runs(runs).between(*span),
        max((run.range_g for run in runs if run.range_g), default=None),
        _join_heart_rates(readings, span) if readings else None,
        damaged,
    )


def _join_heart_rates(parts: Sequence[HeartRates], span: spans.Span) -> HeartRates:
    time_us, first = np.unique(np.concatenate([part.time_us for part in parts]), return_index=True)
    bpm = np.concatenate([part.bpm for part in parts])[first]
    start, end = time_us.searchsorted(span)
    return HeartRates(time_us[start:end], bpm[start:end])
