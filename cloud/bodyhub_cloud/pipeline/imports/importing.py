"""Adds a recording to a patient's raw data, from where it takes the same path as a stream."""

import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from zoneinfo import ZoneInfo

from sqlalchemy import Connection

from bodyhub_cloud.clinic import assignments, patients
from bodyhub_cloud.core.clock import now_us, to_datetime
from bodyhub_cloud.core.errors import StoreUnavailableError
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.fleet import sensors
from bodyhub_cloud.fleet.sensors import IMPORT_GATEWAY
from bodyhub_cloud.pipeline.imports import ledger
from bodyhub_cloud.pipeline.imports.ledger import Import, State
from bodyhub_cloud.recordings import (
    Progress,
    ReadOptions,
    Recording,
    RecordingError,
    open_recording,
)
from bodyhub_cloud.storage.raw import batches
from bodyhub_cloud.storage.stores import Stores
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import SECOND_US, Run
from bodyhub_shared.wire import SPOOL_ID_BYTES, Batch, BatchKey, encode_batch

_RUNS_PER_TRANSACTION = 360
_REPORT_EVERY_S = 1.0
_EDGE_RUNS = 2  # files that follow each other may share a slot
_NO_SPOOL = BatchKey(bytes(SPOOL_ID_BYTES), 0)


def import_file(
    stores: Stores,
    settings: Settings,
    entry: Import,
    path: Path,
    options: ReadOptions,
    progress: Progress = lambda _: None,
) -> Import:
    """Carry out an import that `imports.start` recorded. A file that is refused stores nothing.

    Local times are the patient's, unless the options name a zone.
    """
    try:
        with stores.database.read() as db:
            zone = options.time_zone or ZoneInfo(patients.get(db, entry.patient_id).time_zone)
        recording = open_recording(path, replace(options, time_zone=zone), name=entry.file_name)
        runs = recording.runs(_recorded(stores, entry, progress))
        _store(stores, entry, recording, _not_in_the_future(recording, runs, settings))
    except BaseException as error:
        problem = str(error) if isinstance(error, BodyhubError) else ledger.INTERRUPTED
        with suppress(StoreUnavailableError), stores.database.write() as db:
            ledger.report(db, entry.id, state=State.FAILED, problem=problem)
        raise
    with stores.database.read() as db:
        return ledger.get(db, entry.patient_id, entry.id)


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


def _store(stores: Stores, entry: Import, recording: Recording, runs: Iterator[Run]) -> None:
    totals = {"samples": 0, "runs": 0, "new_runs": 0}
    first_us, overlapped = None, 0
    while lot := list(islice(runs, _RUNS_PER_TRANSACTION)):
        first_us = lot[0].first_us if first_us is None else first_us
        with stores.database.write() as db:
            span = (lot[0].first_us, lot[-1].last_us + 1)
            assignment = ledger.assignment_of(db, entry.patient_id, entry.placement)
            present = len(batches.load(db, [(assignment.sensor_id, span)])[0]) if assignment else 0
            new = store_imported(db, entry.patient_id, entry.placement, lot)
            overlapped += min(present - (len(lot) - new), new)
            totals["samples"] += sum(map(len, lot))
            totals["runs"] += len(lot)
            totals["new_runs"] += new
            ledger.report(db, entry.id, first_us=first_us, last_us=lot[-1].last_us, **totals)
    warnings = [warning.removeprefix(f"{recording.name}: ") for warning in recording.warnings]
    if overlapped > _EDGE_RUNS:
        warnings.append(
            "an earlier import holds other samples for part of this time and placement, and the "
            "log uses only one of the two at each moment; undo whichever is wrong"
        )
    with stores.database.write() as db:
        ledger.report(
            db, entry.id, state=State.DONE, progress=1, format=recording.format, warnings=warnings
        )


def store_imported(
    db: Connection, patient_id: str, placement: Placement, runs: Iterable[Run]
) -> int:
    """Keep runs from a file as if a sensor of the patient had sent them. Returns how many were new.

    Importing a run again changes nothing. Pass a few hundred at a time, each lot in a transaction
    of its own.
    """
    name = f"{patient_id}-{placement}"
    sensor_id = sensors.ensure_sensor(db, IMPORT_GATEWAY, name)
    if not assignments.find_assignments(db, sensor_ids=[sensor_id]):
        assignments.assign(db, patient_id, IMPORT_GATEWAY, name, placement, 0)
    own = (Batch(_NO_SPOOL, "file", run) for run in runs)
    return batches.store(db, [batches.Incoming(sensor_id, one, encode_batch(one)) for one in own])
