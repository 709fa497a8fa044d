"""The page on which a patient's recordings are uploaded."""

from fastapi import Response

from bodyhub_cloud.analysis.vocabulary import words
from bodyhub_cloud.clinic.accounts.roles import Scope
from bodyhub_cloud.clinic.assignments import find_assignments
from bodyhub_cloud.pipeline.imports import ledger
from bodyhub_cloud.web.http import uploads
from bodyhub_cloud.web.http.access import allow, page_router
from bodyhub_cloud.web.http.context import Ctx
from bodyhub_cloud.web.pages.patient_frame import load_case, render_case
from bodyhub_cloud.web.views.import_fields import LABELS, with_field_names
from bodyhub_shared.placements import Placement

SHOWN = 100

router = page_router()


@router.get("/patients/{patient_id}/imports")
@allow(Scope.READ_PATIENTS)
def view_imports(ctx: Ctx, patient_id: str) -> Response:
    with ctx.read() as db:
        entries, undone = (ledger.find(db, patient_id, undone=u)[:SHOWN] for u in (False, True))
        uses = find_assignments(db, patient_ids=[patient_id])
    return render_case(
        ctx,
        load_case(ctx, patient_id),
        "patient/imports.html",
        dates=(None, None) if entries else None,
        entries=entries,
        undone=undone,
        labels=LABELS,
        with_field_names=with_field_names,
        uses=uses,
        placements=[(placement.value, words(placement.value)) for placement in Placement],
        max_bytes=uploads.MAX_UPLOAD_BYTES,
        max_at_once=uploads.MAX_AT_ONCE,
    )
