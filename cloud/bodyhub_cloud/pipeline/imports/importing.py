"""Adds a recording to a patient's raw data, from where it takes the same path as a stream."""

import hashlib
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from zoneinfo import ZoneInfo

from sqlalchemy import Connection

from bodyhub_cloud.clinic import impact, patients
from bodyhub_cloud.clinic.assignments import find_assignments
from bodyhub_cloud.clinic.impact import Impact
from bodyhub_cloud.core.clock import now_us, to_datetime
from bodyhub_cloud.core.errors import NotFoundError, StoreUnavailableError
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.fleet import sensors
from bodyhub_cloud.fleet.sensors import IMPORT_GATEWAY
from bodyhub_cloud.pipeline.imports import ledger, overlaps
from bodyhub_cloud.pipeline.imports.ledger import Import, State
from bodyhub_cloud.pipeline.imports.overlaps import opening_digest
from bodyhub_cloud.recordings import (
    Progress,
    ReadOptions,
    Recording,
    RecordingError,
    open_recording,
)
from bodyhub_cloud.storage.log import ActivityLog
from bodyhub_cloud.storage.raw import batches
from bodyhub_cloud.storage.raw.batches import Incoming
from bodyhub_cloud.storage.sql.database import take_lock
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.storage.work import pending
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.samples import SECOND_US, Run
from bodyhub_shared.wire import SPOOL_ID_BYTES, Batch, BatchKey, encode_batch

_RUNS_PER_TRANSACTION = 360
_REPORT_EVERY_S = 1.0
_NO_SPOOL = BatchKey(bytes(SPOOL_ID_BYTES), 0)


class DeclinedError(Exception):
    """Raised by an import's `approve`, to leave no trace of it."""


class HeldError(Exception):
    """Raised by an import's `approve`, with the reason, to leave it waiting for `release`."""


def import_file(
    stores: Stores,
    settings: Settings,
    entry: Import,
    path: Path,
    options: ReadOptions,
    progress: Progress = lambda _: None,
    approve: Callable[[Import, Impact], None] | None = None,
) -> Import:
    """Carry out an import that `ledger.start` recorded. The log gets all of the file, or none.

    Local times are the patient's, unless the options name a zone. `approve` is shown the import as
    it would end, and is called outside any transaction, so it may wait for a person.
    """
    try:
        with stores.database.read() as db:
            zone = options.time_zone or ZoneInfo(patients.get(db, entry.patient_id).time_zone)
        recording = open_recording(path, replace(options, time_zone=zone), name=entry.file_name)
        runs = recording.runs(_recorded(stores, entry, progress))
        _store(stores, entry, _not_in_the_future(recording, runs, settings))
        with path.open("rb") as file:
            file.seek(0)
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        found = {"format": recording.format, "time_zone": zone.key, "file_digest": digest}
        warnings = [warning.removeprefix(f"{recording.name}: ") for warning in recording.warnings]
        with stores.database.write() as db:
            ledger.report(db, entry.id, progress=1, warnings=warnings, **found)
        if approve:
            with stores.database.trial() as db, pending.watching(db) as marks:
                outcome = _file(db, stores.log, entry), impact.assess(db, stores.log, marks)
            approve(*outcome)
        with stores.database.write() as db:
            return _file(db, stores.log, entry)
    except BaseException as error:
        with suppress(StoreUnavailableError, NotFoundError), stores.database.write() as db:
            _give_up(db, ledger.get(db, entry.patient_id, entry.id), error)
        raise


def release(db: Connection, log: ActivityLog, patient_id: str, import_id: int) -> Import:
    """Let an import that waits into the log."""
    take_lock(db, "assignments")
    entry = ledger.get(db, patient_id, import_id)
    ledger.resume(db, entry)
    return _file(db, log, entry)


def bring_back(db: Connection, patient_id: str, import_id: int) -> Import:
    """Another reading of the same recording is undone in turn, so that it never counts twice."""
    back = ledger.bring_back(db, patient_id, import_id)
    for other in ledger.find(db, patient_id):
        differs = not overlaps.read_alike(back, other)
        pairs = [pair for pair in ((back, other), (other, back)) if pair[0].file_digest]
        if other.state is State.DONE and differs and any(overlaps.replaces(*p) for p in pairs):
            ledger.undo(db, patient_id, other.id)
    return back


def _give_up(db: Connection, entry: Import, error: BaseException) -> None:
    if isinstance(error, DeclinedError):
        ledger.forget(db, entry)
    elif isinstance(error, HeldError):
        ledger.report(db, entry.id, state=State.WAITING, problem=str(error))
    elif entry.state is not State.DONE:
        problem = str(error) if isinstance(error, BodyhubError) else ledger.INTERRUPTED
        batches.remove_all(db, entry.source)
        ledger.report(db, entry.id, state=State.FAILED, problem=problem, new_runs=0)


def _recorded(stores: Stores, entry: Import, progress: Progress) -> Progress:
    reported_s = -_REPORT_EVERY_S

    def report(share: float) -> None:
        nonlocal reported_s
        progress(share)
        if time.monotonic() - reported_s >= _REPORT_EVERY_S:
            reported_s = time.monotonic()
            with stores.database.write() as db:
                ledger.get(db, entry.patient_id, entry.id)  # stops if the patient was erased
                ledger.report(db, entry.id, progress=share)

    return report


def _not_in_the_future(
    recording: Recording, runs: Iterator[Run], settings: Settings
) -> Iterator[Run]:
    first = list(islice(runs, 1))
    if recording.last_us > now_us() + settings.future_limit_s * SECOND_US:
        last = to_datetime(recording.last_us)
        raise RecordingError(
            f"{recording.name}: it ends in the future, on {last:%Y-%m-%d}",
            "Check the device's clock, and any --date-order or --start.",
        )
    yield from first
    yield from runs


def _store(stores: Stores, entry: Import, runs: Iterator[Run]) -> None:
    """Keep the runs under a source of their own, which is not yet anybody's."""
    totals = {"samples": 0, "runs": 0}
    while lot := list(islice(runs, _RUNS_PER_TRANSACTION)):
        own = [Batch(_NO_SPOOL, "file", run) for run in lot]
        payloads = [encode_batch(batch) for batch in own]
        with stores.database.write() as db:
            take_lock(db, "filing", shared=True)
            ledger.get(db, entry.patient_id, entry.id)  # stops if the patient was erased
            source = sensors.ensure_sensor(db, IMPORT_GATEWAY, f"{entry.patient_id}-{entry.id}")
            batches.store(db, [Incoming(source, *one) for one in zip(own, payloads, strict=True)])
            if not totals["runs"]:
                opening = {"first_us": lot[0].first_us, "opening_digest": opening_digest(lot)}
                ledger.report(db, entry.id, sensor_id=source, **opening)
            totals["samples"] += sum(map(len, lot))
            totals["runs"] += len(lot)
            ledger.report(db, entry.id, last_us=lot[-1].last_us, **totals)


def _file(db: Connection, log: ActivityLog, entry: Import) -> Import:
    take_lock(db, "assignments")
    new = ledger.get(db, entry.patient_id, entry.id)
    filed = {use.sensor_id for use in find_assignments(db, patient_ids=[new.patient_id])}
    others = [old for old in ledger.find(db, new.patient_id) if old.source in filed]
    alike = [old.source for old in others if old.placement == new.placement]
    new_runs = new.runs - batches.count_shared(db, new.source, alike)
    rivals = [old for old in others if new_runs or not overlaps.read_alike(new, old)]
    if replaced := [old for old in rivals if overlaps.replaces(new, old)]:
        new_runs = new_runs or new.runs  # it changes the log, though another file has its samples
    for old in others:
        if old not in replaced and overlaps.is_elsewhere(new, old):
            raise RecordingError(
                f"{new.file_name}: it is part of the same recording as import {old.id} "
                f"({old.file_name}, {old.placement}), and would count twice at two placements",
                f"Give the other sensor's own file, or undo import {old.id} first.",
            )
    warnings = new.warnings.copy()
    for old in replaced:
        ledger.undo(db, old.patient_id, old.id)
        others.remove(old)
        warnings.append(
            f"it is the recording of import {old.id} ({old.file_name}, {old.placement}, from "
            f"{to_datetime(old.span[0], new.time_zone):%Y-%m-%d %H:%M}), which it replaces"
        )
        if old.placement != new.placement:
            warnings[-1] += (
                f"; one file cannot serve two placements, so if there were two sensors, import "
                f"{old.id} is the right one, and the other sensor's own file is needed"
            )
    if new_runs:
        warnings += overlaps.warnings(db, log, new, others)
    ledger.report(db, new.id, state=State.DONE, new_runs=new_runs, warnings=warnings)
    ledger.file(db, new)
    return ledger.get(db, new.patient_id, new.id)
