"""Runs one import in a child process, which has the file as its standard input."""

import os
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import IO

import msgspec

from bodyhub_cloud.clinic.impact import Impact
from bodyhub_cloud.core.formats import sentence
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.pipeline.imports import ledger
from bodyhub_cloud.pipeline.imports.importing import HeldError, import_file
from bodyhub_cloud.pipeline.imports.ledger import State
from bodyhub_cloud.pipeline.imports.overlaps import replaces
from bodyhub_cloud.recordings import ReadOptions, parse_time_zone
from bodyhub_cloud.storage.stores import Stores
from bodyhub_shared.errors import BodyhubError

_JOB_VARIABLE = "_BODYHUB_IMPORT"


class _Job(msgspec.Struct):
    patient_id: str
    import_id: int
    parent_pid: int
    time_zone: str | None
    options: dict[str, object]  # all but the zone
    hold: bool


def start(
    settings: Settings,
    entry: ledger.Import,
    options: ReadOptions,
    file: IO[bytes],
    scratch: Path,
    hold: bool = False,
) -> subprocess.Popen[bytes]:
    """The child records its own progress and result, and stops when this process does.

    With `hold`, a file that bears on stored days, or replaces an import, waits for approval.
    """
    zone = options.time_zone.key if options.time_zone else None
    plain = msgspec.to_builtins(replace(options, time_zone=None))
    job = msgspec.json.encode(_Job(entry.patient_id, entry.id, os.getpid(), zone, plain, hold))
    own = {_JOB_VARIABLE: job.decode(), "TMPDIR": str(scratch.resolve())}
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=file,
        env=os.environ | settings.to_environment() | own,
    )


def _work() -> int:
    def stop_with_parent(_: float) -> None:
        if os.getppid() != job.parent_pid:
            raise KeyboardInterrupt

    def hold(outcome: ledger.Import, effect: Impact) -> None:
        with stores.database.read() as db:
            known = ledger.get(db, job.patient_id, job.import_id).warnings
            earlier = [old for old in ledger.find(db, job.patient_id) if old.state is State.DONE]
        if outcome.new_runs and (any(effect) or any(replaces(outcome, old) for old in earlier)):
            overlaps = [sentence(text) for text in outcome.warnings if text not in known]
            raise HeldError(" ".join([str(effect), *overlaps] if any(effect) else overlaps))

    os.nice(10)
    job, settings = msgspec.json.decode(os.environ[_JOB_VARIABLE], type=_Job), Settings.load()
    zone = parse_time_zone(job.time_zone) if job.time_zone else None
    options = replace(msgspec.convert(job.options, ReadOptions), time_zone=zone)
    # A refusal is kept with the import. It may quote the file, so it stays out of the log.
    with Stores.open(settings) as stores, suppress(BodyhubError, HeldError, KeyboardInterrupt):
        with stores.database.read() as db:
            entry = ledger.get(db, job.patient_id, job.import_id)
        approve = hold if job.hold else None
        import_file(stores, settings, entry, Path("/dev/stdin"), options, stop_with_parent, approve)
        return 0
    return 2


if __name__ == "__main__":
    sys.exit(_work())
