"""Recordings uploaded into a patient's log."""

from datetime import datetime
from typing import Annotated, Any

from fastapi import Query
from pydantic import BaseModel, Field

from bodyhub_cloud import recordings
from bodyhub_cloud.clinic.accounts.roles import Scope
from bodyhub_cloud.core.clock import to_datetime
from bodyhub_cloud.pipeline.imports import importing, ledger
from bodyhub_cloud.recordings.options import OPTION_NAMES, DateOrder, TimeUnit, Units, parse_options
from bodyhub_cloud.web.http import uploads
from bodyhub_cloud.web.http.access import allow, api_router
from bodyhub_cloud.web.http.context import Ctx
from bodyhub_cloud.web.http.inputs import Input, Line, RowId
from bodyhub_cloud.web.http.paging import Page, Paging
from bodyhub_cloud.web.views.import_fields import with_field_names
from bodyhub_cloud.web.views.shapes import moment
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.placements import Placement

router = api_router("Imports")

_FILE_BODY = {
    "requestBody": {
        "required": True,
        "content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}},
    }
}


class Upload(Input):
    """All but the placement is needed only where the file does not say."""

    placement: Placement
    file_name: Line = Field("upload", min_length=1)
    tz: Line | None = Field(None, description="Of local times. The patient's zone by default.")
    date_order: DateOrder | None = None
    units: Units | None = None
    time_unit: TimeUnit | None = None
    start: Line | None = Field(None, description="When a file with no date began, in ISO 8601.")
    rate_hz: float | None = None
    columns: Line | None = Field(None, description="TIME,X,Y,Z by name or by number.")
    scale: Line | None = Field(None, description="A sensor's counts in 1 g, or X,Y,Z by axis.")
    offset: Line | None = Field(None, description="Its count at 0 g, or X,Y,Z by axis.")
    hold: bool = Field(
        False, description="If it bears on stored days or replaces an import, wait for approval."
    )

    def read_options(self) -> recordings.ReadOptions:
        given: list[Any] = [getattr(self, name) for name in OPTION_NAMES]
        return parse_options(*(None if value == "" else value for value in given))


class Import(BaseModel):
    id: int
    source: int | None = Field(
        description="Its number in the log's `sources`, once it has samples."
    )
    file_name: str
    placement: Placement
    state: ledger.State
    progress: float = Field(description="From 0 to 1.")
    started: datetime
    format: str | None
    first: datetime | None = Field(description="The time of the first sample.")
    last: datetime | None
    samples: int
    added: bool = Field(description="Whether any of it was not yet stored.")
    warnings: list[str]
    problem: str | None = Field(description="Why it failed, and the remedy; or why it waits.")
    undone: datetime | None = Field(description="When it was undone or replaced.")


@router.post("/patients/{patient_id}/imports", status_code=202, openapi_extra=_FILE_BODY)
@allow(Scope.WRITE_PATIENTS, max_body_bytes=uploads.MAX_UPLOAD_BYTES)
async def upload_recording(ctx: Ctx, patient_id: str, upload: Annotated[Upload, Query()]) -> Import:
    """Send a recording of up to 4 GiB as the body, then follow its import until it has ended."""
    try:
        options = upload.read_options()
    except BodyhubError as error:
        if ctx.caller.token_id is None:  # sent by the form
            error.cause, error.remedy = map(with_field_names, (error.cause, error.remedy))
        raise
    return _shown(
        await uploads.accept(
            ctx, patient_id, upload.placement, upload.file_name, options, upload.hold
        )
    )


@router.get("/patients/{patient_id}/imports")
@allow(Scope.READ_PATIENTS)
def list_imports(
    ctx: Ctx,
    patient_id: str,
    window: Paging,
    undone: Annotated[bool, Query(description="List the undone and replaced instead.")] = False,
) -> Page[Import]:
    """Newest first."""
    with ctx.read() as db:
        return window.page([_shown(entry) for entry in ledger.find(db, patient_id, undone=undone)])


@router.get("/patients/{patient_id}/imports/{import_id}")
@allow(Scope.READ_PATIENTS)
def read_import(ctx: Ctx, patient_id: str, import_id: RowId) -> Import:
    with ctx.read() as db:
        return _shown(ledger.get(db, patient_id, import_id))


@router.delete("/patients/{patient_id}/imports/{import_id}", status_code=204)
@allow(Scope.WRITE_PATIENTS, dry_run=True)
def undo_import(ctx: Ctx, patient_id: str, import_id: RowId) -> None:
    """Take an import out of the log until it is brought back, or discard one that waits."""
    with ctx.write() as db:
        ledger.undo(db, patient_id, import_id)


@router.post("/patients/{patient_id}/imports/{import_id}/approve")
@allow(Scope.WRITE_PATIENTS, dry_run=True)
def approve_import(ctx: Ctx, patient_id: str, import_id: RowId) -> Import:
    """Let an upload that was sent with `hold`, and is `waiting`, into the log."""
    with ctx.write() as db:
        return _shown(importing.release(db, ctx.stores.log, patient_id, import_id))


@router.post("/patients/{patient_id}/imports/{import_id}/bring-back")
@allow(Scope.WRITE_PATIENTS, dry_run=True)
def bring_back_import(ctx: Ctx, patient_id: str, import_id: RowId) -> Import:
    """Put an undone or replaced import back. One that replaced it is undone in turn."""
    with ctx.write() as db:
        return _shown(importing.bring_back(db, patient_id, import_id))


def _shown(entry: ledger.Import) -> Import:
    return Import(
        id=entry.id,
        source=entry.sensor_id,
        file_name=entry.file_name,
        placement=entry.placement,
        state=entry.state,
        progress=entry.progress,
        started=to_datetime(entry.started_us),
        format=entry.format,
        first=moment(entry.first_us),
        last=moment(entry.last_us),
        samples=entry.samples,
        added=entry.new_runs > 0,
        warnings=entry.warnings,
        problem=entry.problem,
        undone=moment(entry.undone_us),
    )
