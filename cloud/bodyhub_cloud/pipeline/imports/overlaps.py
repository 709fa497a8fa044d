"""What a file that has just been read has in common with what the patient's log already has."""

import hashlib
from collections.abc import Iterator, Sequence

from sqlalchemy import Connection

from bodyhub_cloud.analysis import sources
from bodyhub_cloud.clinic import assignments
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import DAY_US, MINUTE_US, to_datetime
from bodyhub_cloud.core.formats import plural
from bodyhub_cloud.pipeline.imports import ledger
from bodyhub_cloud.pipeline.imports.ledger import Import
from bodyhub_cloud.storage.log import ActivityLog, Series
from bodyhub_cloud.storage.raw import batches
from bodyhub_shared.runs import SLOT_US
from bodyhub_shared.samples import Run

_EDGE_US = 2 * SLOT_US  # files that follow each other may share a slot
_ZONE_STEP_US = 15 * MINUTE_US  # any two zones differ by a multiple of this


def opening_digest(runs: Sequence[Run]) -> str:
    """Of a recording's first values, and so the same in any format and any time zone."""
    return hashlib.sha256(b"".join(run.acc_mg.tobytes() for run in runs[:2])).hexdigest()


def replaces(new: Import, old: Import) -> bool:
    """Whether `old` is the same recording, read in another way or with its samples expired."""
    same_values = new.opening_digest == old.opening_digest
    same_placement = new.placement == old.placement
    if new.file_digest == old.file_digest:
        return same_values or same_placement  # with neither, it is another of the file's sensors
    if old.time_zone is None:  # the first release kept neither zone nor digest
        if old.opening_digest is None:  # and a logger may give every file one name and length
            apart_us = abs(new.span[0] - old.span[0])
            same_values = same_placement and apart_us < DAY_US and not apart_us % _ZONE_STEP_US
        return same_values and (new.file_name, new.samples) == (old.file_name, old.samples)
    if not same_values or new.samples < old.samples:
        return False
    if new.first_us == old.first_us:
        return not same_placement
    shown = [to_datetime(one.span[0], one.time_zone).replace(tzinfo=None) for one in (new, old)]
    return shown[0] == shown[1]


def is_elsewhere(new: Import, old: Import) -> bool:
    """Whether `old` has the same samples at the same time, for another placement."""
    same = (new.first_us, new.opening_digest) == (old.first_us, old.opening_digest)
    return same and new.placement != old.placement


def read_alike(one: Import, other: Import) -> bool:
    return (one.placement, one.first_us) == (other.placement, other.first_us)


def warnings(db: Connection, log: ActivityLog, new: Import, others: list[Import]) -> Iterator[str]:
    """`others` are the patient's imports that stay."""
    for old in others:
        shared = spans.overlap(new.span, old.span) if new.placement == old.placement else None
        same_us = SLOT_US * batches.count_shared(db, new.source, [old.source]) if shared else 0
        if not same_us and read_alike(new, old) and new.opening_digest == old.opening_digest:
            continue  # another download of it, whose samples have expired
        if shared and shared[1] - shared[0] - same_us > _EDGE_US:
            yield (
                f"an earlier import holds other samples for part of this time and placement "
                f"({old.file_name}), and the log keeps to those; undo whichever is wrong"
            )
        elif not same_us and _look_alike(new, old):
            yield (
                f"it looks like the recording in {old.file_name}, which was imported for "
                f"{to_datetime(old.span[0], new.time_zone):%Y-%m-%d %H:%M} ({old.placement}); "
                "if so, it now counts twice, so undo whichever is wrong"
            )
        if old.placement != new.placement and _is_past_comparing(db, new, old):
            yield (
                f"its clock cannot be compared with that of {old.file_name}, whose samples have "
                "expired; if the clocks differ, steps count twice until that file is imported "
                "again too"
            )
    if minutes := _minutes_with_a_kit(db, log, new):
        yield (
            f"the patient's kit holds other samples for {plural(minutes, 'minute')} of this time; "
            "where both were worn at one placement, or the kit's have expired, the log keeps to "
            "the kit's"
        )
    if ledger.is_another_patient_s(db, new):
        yield "the same file is in another patient's log; undo whichever import is wrong"


def _look_alike(new: Import, old: Import) -> bool:
    if old.opening_digest is None:
        return (new.file_name, new.samples) == (old.file_name, old.samples)
    moved = new.file_digest == old.file_digest and new.first_us != old.first_us
    return moved or new.opening_digest == old.opening_digest


def _is_past_comparing(db: Connection, new: Import, old: Import) -> bool:
    shared = spans.overlap(new.span, old.span)
    together = shared and shared[1] - shared[0] > _EDGE_US
    return bool(together and not batches.covered(db, old.source, old.span))


def _minutes_with_a_kit(db: Connection, log: ActivityLog, new: Import) -> int:
    uses = assignments.find_assignments(db, patient_ids=[new.patient_id])
    kits = [(use, spans.overlap(use.span, new.span)) for use in uses if not use.is_file]
    found: list[spans.Span] = []
    for use, shared in kits:
        if shared:
            logged = log.read(Series.MINUTES, new.patient_id, *shared)
            for named, chosen in sources.groups(logged):
                if use.sensor_id in named or not named:
                    found += spans.around(logged["time_us"][chosen].tolist(), MINUTE_US)
            found += filter(
                None,
                (
                    spans.overlap(span, shared)
                    for span in batches.covered(db, use.sensor_id, shared)
                ),
            )
    both = (spans.overlap(span, new.span) for span in spans.merge(found))
    return round(sum(end_us - start_us for start_us, end_us in filter(None, both)) / MINUTE_US)
