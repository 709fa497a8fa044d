"""Takes uploaded recordings, and has each one imported by a process of its own.

An upload is kept in a file with no name, so none is left behind however a process ends. Reading a
week of samples takes minutes, and would slow every page if it shared the server's interpreter.
"""

import asyncio
import shutil
import subprocess
import tempfile
import threading
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO

from fastapi import Request
from fastapi.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect

from bodyhub_cloud.core.errors import ConflictError, InvalidError, StoreUnavailableError
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.pipeline.imports import ledger, process
from bodyhub_cloud.pipeline.imports.ledger import Import, State
from bodyhub_cloud.recordings import ReadOptions
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.web.http.context import Context
from bodyhub_shared.placements import Placement

MAX_UPLOAD_BYTES = 4 * 2**30
MAX_AT_ONCE = 4
STALL_S = 120

_SPARE_DISK_BYTES = 256 * 2**20
_slots = threading.BoundedSemaphore(MAX_AT_ONCE)


async def accept(
    ctx: Context,
    patient_id: str,
    placement: Placement,
    file_name: str,
    options: ReadOptions,
    hold: bool,
) -> Import:
    """Receive the request's body and start importing it."""
    with ExitStack() as held:
        if not _slots.acquire(blocking=False):
            raise ConflictError(
                f"{MAX_AT_ONCE} files are being imported, which is the limit",
                "Try again in a few minutes.",
            )
        held.callback(_slots.release)
        file = held.enter_context(tempfile.TemporaryFile(dir=_folder(ctx.settings)))
        await _receive(ctx.request, file, _folder(ctx.settings))
        return await run_in_threadpool(
            _start, ctx, (patient_id, placement, file_name), options, hold, file, held.pop_all()
        )


def _folder(settings: Settings) -> Path:
    folder = settings.data_dir / "uploads"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder


async def _receive(request: Request, file: IO[bytes], folder: Path) -> None:
    no_room = ConflictError(
        "The server has too little disk space for this file",
        "Compress it with gzip, or ask an operator to free space.",
    )
    declared = request.headers.get("Content-Length", "")
    size = int(declared) if declared.isdecimal() else 0
    if 2 * size + _SPARE_DISK_BYTES > shutil.disk_usage(folder).free:
        raise no_room
    parts = request.stream()
    try:
        while part := await asyncio.wait_for(anext(parts, b""), STALL_S):
            await run_in_threadpool(file.write, part)
        await run_in_threadpool(file.flush)
    except (TimeoutError, ClientDisconnect):
        raise InvalidError("The upload stopped part of the way", "Send the file again.") from None
    except OSError:
        raise no_room from None
    if not file.tell():
        raise InvalidError("The file is empty", "Send the recording as the request's body.")


def _start(
    ctx: Context,
    what: tuple[str, Placement, str],
    options: ReadOptions,
    hold: bool,
    file: IO[bytes],
    held: ExitStack,
) -> Import:
    with held:
        with ctx.write() as db:
            entry = ledger.start(db, *what)
            ctx.audit_target(db, patient_id=entry.patient_id, subject=str(entry.id))
        child = process.start(ctx.settings, entry, options, file, _folder(ctx.settings), hold)
        threading.Thread(
            target=_see_out, args=(child, ctx.stores, entry, held.pop_all()), daemon=True
        ).start()
    return entry


def _see_out(
    child: subprocess.Popen[bytes], stores: Stores, entry: Import, held: ExitStack
) -> None:
    with held:
        if child.wait():
            with suppress(StoreUnavailableError), stores.database.write() as db:
                ledger.report(db, entry.id, state=State.FAILED, problem=ledger.INTERRUPTED)
