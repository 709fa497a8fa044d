"""Gives a boot its time by hand, and takes that back.

Batches are moved, never copied, so erasure and retention find each sample in one place.
"""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from sqlalchemy import Connection, delete, insert, select, tuple_

from bodyhub_cloud.analysis import sources
from bodyhub_cloud.clinic import assignments
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import MINUTE_US, now_us
from bodyhub_cloud.core.errors import ConflictError, InvalidError, NotFoundError
from bodyhub_cloud.core.formats import timestamp
from bodyhub_cloud.fleet import sensors
from bodyhub_cloud.pipeline.stages import clearing
from bodyhub_cloud.storage.log import ActivityLog, Series
from bodyhub_cloud.storage.raw import batches, boots, quarantine
from bodyhub_cloud.storage.raw.boots import TOLERANCE_US, Boot, Bounds
from bodyhub_cloud.storage.sql import sensor_days, shelf
from bodyhub_cloud.storage.sql.database import take_lock, upsert
from bodyhub_cloud.storage.sql.tables import placings, raw_batches, retractions
from bodyhub_shared.errors import WireError
from bodyhub_shared.wire import MAX_SPAN_US, content_digest, decode_batch, retime

_MOVED_AT_ONCE = 500
_raw, _placing = raw_batches.c, placings.c


def get(db: Connection, gateway_id: str, boot_id: str) -> Boot:
    for boot in boots.find(db, gateway_id):
        if boot.id == boot_id:
            return boot
    raise NotFoundError(
        "The gateway has no such boot, or its samples have expired", "List its boots again."
    )


def place(
    db: Connection, log: ActivityLog, gateway_id: str, boot_id: str, start_us: int | None
) -> None:
    """Say when a boot's first sample was taken or, with None, that this is unknown after all."""
    take_lock(db, "placing")
    take_lock(db, "assignments")
    take_lock(db, "filing", shared=True)
    boot = get(db, gateway_id, boot_id)
    if boot.shift_us is not None:
        boot = _take_back(db, gateway_id, boot, boot.shift_us)
    elif start_us is None:
        raise ConflictError("The boot is not placed", "There is nothing to take back.")
    if start_us is None or not boot.batches:
        return
    shift_us = start_us - boot.span[0]
    end_us = boot.span[1] + shift_us
    span, bounds = (start_us, end_us), boots.bounds(db, boot)
    _check_free(db, _rivals(db, gateway_id, boot, bounds), span)
    _check_in_order(bounds, span)
    if bounds.logs:
        _check_wearer(db, boot, bounds.spooled, span)
    _check_not_expired(db, log, boot, span)
    runs = boots.number_runs(db, gateway_id, boot, span)
    for rows in _take_out(db, gateway_id, boot):
        moved = [_moved(row["sensor_id"], row["payload"], shift_us) for row in rows]
        if batches.store(db, moved) < len(moved):
            raise ConflictError(
                "Part of that time has been erased, and takes no data",
                "Check the time. If it is right, leave the boot unplaced, and it will expire.",
            )
    # A placing whose samples have expired may have had one of its keys.
    _forget(db, gateway_id, boot.key.spool_id, [first for first, _ in runs])
    db.execute(
        insert(placings).values(
            gateway_id=gateway_id,
            spool_id=boot.key.spool_id,
            start_us=start_us,
            end_us=end_us,
            shift_us=shift_us,
        ),
        [{"first_sequence": first, "last_sequence": last} for first, last in runs],
    )


def follow(db: Connection, gateway_id: str, item: batches.Incoming) -> batches.Incoming:
    """An unplaced batch that comes late or again goes where its boot was placed, if it was."""
    spool_id, sequence = item.batch.key
    first_us = _placing.shift_us + item.batch.content.first_us
    shift_us = db.scalar(
        select(_placing.shift_us).where(
            _placing.gateway_id == gateway_id,
            _placing.spool_id == spool_id,
            _placing.first_sequence <= sequence,
            _placing.last_sequence >= sequence,
            first_us.between(_placing.start_us, _placing.end_us),
        )
    )
    return item if shift_us is None else _moved(item.sensor_id, item.payload, shift_us)


def _moved(sensor_id: int, payload: bytes, shift_us: int) -> batches.Incoming:
    payload = retime(payload, shift_us, placed=True)
    return batches.Incoming(sensor_id, decode_batch(payload), payload)


def _rivals(db: Connection, gateway_id: str, boot: Boot, bounds: Bounds) -> set[int]:
    """The sensors that cannot have data of a boot's time. A memory records without the gateway."""
    others = set(sensors.sensors_of(db, [gateway_id]).values()) - boot.logging_ids
    return boot.sensor_ids | (set() if bounds.may_be_memory else others)


def _check_free(db: Connection, sensor_ids: Collection[int], span: spans.Span) -> None:
    if span[0] < 0 or span[1] > now_us():
        raise InvalidError(
            "The boot would start before 1970 or end in the future", "Check the time and its zone."
        )
    clash_us = db.scalar(
        select(_raw.first_us)
        .where(_raw.sensor_id.in_(sensor_ids), _raw.placed, _raw.last_us >= span[0])
        .where(_raw.first_us >= span[0] - MAX_SPAN_US, _raw.first_us < span[1])
        .order_by(_raw.first_us)
        .limit(1)
    )
    if clash_us is not None:
        raise _clash(clash_us)


def _check_in_order(bounds: Bounds, span: spans.Span) -> None:
    """Outside the dated data on either side of it, a boot may fall to another wearer."""
    after_us, before_us = bounds.after_us, bounds.before_us
    early = after_us is not None and span[0] < after_us - TOLERANCE_US
    late = before_us is not None and span[1] > before_us + TOLERANCE_US
    if early or late:
        named = zip(("after", "before"), (after_us, before_us), strict=True)
        known = " and ".join(f"{word} {timestamp(us)}" for word, us in named if us is not None)
        raise ConflictError(
            f"The boot ran {known}, going by the order of the gateway's data",
            "Choose a start that keeps the whole boot within that time. If a boot beside it was "
            "placed wrongly, correct that one first.",
        )


def _check_wearer(db: Connection, boot: Boot, spooled: spans.Span, span: spans.Span) -> None:
    """Where the order says too little, a boot goes only to who had the sensor when it was read."""
    for sensor_id in boot.sensor_ids:
        uses = assignments.find_assignments(db, sensor_ids=[sensor_id])
        since_us = max((use.start_us for use in uses if use.start_us <= spooled[0]), default=0)
        wearers = {use.patient_id for use in uses if since_us <= use.start_us <= spooled[1]}
        if any(use.patient_id not in wearers and spans.overlap(use.span, span) for use in uses):
            raise ConflictError(
                "That time belongs to another wearer than the one who had the sensor when the "
                f"gateway read these samples, by {timestamp(spooled[1])}",
                "Check the time. If it is right, leave the boot unplaced, and it will expire.",
            )


def _check_not_expired(db: Connection, log: ActivityLog, boot: Boot, span: spans.Span) -> None:
    """Minutes of these sensors with no samples behind them are the only copy, and are kept."""
    found = []
    leaving = db.execute(
        select(retractions).where(retractions.c.sensor_id.in_(boot.sensor_ids))
    ).all()
    for use in assignments.find_assignments(db, sensor_ids=boot.sensor_ids):
        if shared := spans.overlap(use.span, span):
            found.append(log.read(Series.MINUTES, use.patient_id, *shared))
    minutes = np.concatenate([shelf.load(db, "", Series.MINUTES, boot.sensor_ids, span), *found])
    for named, chosen in sources.groups(minutes):
        for at_us in (
            minutes["time_us"][chosen].tolist() if not named or boot.sensor_ids & set(named) else ()
        ):
            if not any(row.start_us - MINUTE_US < at_us < row.end_us for row in leaving):
                raise _clash(at_us)


def _clash(time_us: int) -> ConflictError:
    return ConflictError(
        f"The gateway has other data at {timestamp(time_us)}",
        "Choose a start from which the whole boot fits into a time without data.",
    )


def _take_back(db: Connection, gateway_id: str, boot: Boot, shift_us: int) -> Boot:
    """Not through `batches.store`: these samples have already passed every erasure."""
    for rows in _take_out(db, gateway_id, boot):
        for row in rows:
            row["payload"] = retime(row["payload"], -shift_us, placed=False)
            row["first_us"] -= shift_us
            row["last_us"] -= shift_us
            row.update(digest=content_digest(row["payload"]), placed=False, received_us=now_us())
        db.execute(upsert(db, raw_batches).on_conflict_do_nothing(), rows)
    _forget(db, gateway_id, boot.key.spool_id, boot.placing_keys)
    for assignment in assignments.find_assignments(db, sensor_ids=boot.sensor_ids):
        if worn := spans.overlap(assignment.span, boot.span):
            clearing.retract(db, assignment, worn)
            sensor_days.forget_minutes(db, assignment.id, worn)
    for sensor_id in boot.sensor_ids:
        shelf.erase(db, sensor_id, spans.widen(boot.span, unit_us=MINUTE_US))
    own = {one.key for one in boot.batches}
    unplaced = (one for found in boots.find(db, gateway_id) for one in found.batches)
    headers = sorted(one for one in unplaced if one.key in own)
    return Boot(boot.key, headers, logging_ids=boot.logging_ids)


def _take_out(db: Connection, gateway_id: str, boot: Boot) -> Iterator[list[dict[str, Any]]]:
    """Delete a boot's rows a few at a time, and give them. A damaged one goes to the quarantine."""
    key = tuple_(_raw.sensor_id, _raw.first_us, _raw.digest)
    for start in range(0, len(boot.batches), _MOVED_AT_ONCE):
        part = boot.batches[start : start + _MOVED_AT_ONCE]
        times_us = [one.first_us for one in part]
        statement = delete(raw_batches).where(
            _raw.sensor_id.in_({one.sensor_id for one in part}),  # these two reach the index
            _raw.first_us.between(min(times_us), max(times_us)),
            key.in_([(one.sensor_id, one.first_us, one.digest) for one in part]),
        )
        rows = []
        for row in db.execute(statement.returning(raw_batches)).all():
            try:
                decode_batch(row.payload)
                rows.append(row._asdict())
            except WireError as error:
                damaged = quarantine.Rejected(gateway_id, row.payload, str(error))
                quarantine.put_in_quarantine(db, [damaged])
        if rows:
            yield rows


def _forget(db: Connection, gateway_id: str, spool_id: bytes, keys: Collection[int]) -> None:
    own = delete(placings).filter_by(gateway_id=gateway_id, spool_id=spool_id)
    db.execute(own.where(_placing.first_sequence.in_(keys)))
