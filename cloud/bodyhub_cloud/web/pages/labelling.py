"""The page for a supervised visit, and what it shares with the Day page."""

from datetime import date
from typing import Any

from fastapi import Response

from bodyhub_cloud.clinic.accounts.roles import Scope
from bodyhub_cloud.clinic.labelling import consents, labels
from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.pipeline import labelled
from bodyhub_cloud.storage.log.reading import local_span
from bodyhub_cloud.web.http.access import allow, page_router
from bodyhub_cloud.web.http.context import Context, Ctx
from bodyhub_cloud.web.pages.patient_frame import Case, load_case, render_case

router = page_router()


@router.get("/patients/{patient_id}/visit")
@allow(Scope.WRITE_PATIENTS)
def view_visit(ctx: Ctx, patient_id: str) -> Response:
    case = load_case(ctx, patient_id)
    values = of_day(ctx, case, case.today)
    return render_case(ctx, case, "patient/visit.html", now_ms=now_us() // 1000, **values)


def of_day(ctx: Context, case: Case, day: date) -> dict[str, Any]:
    """What templates/labels.html needs."""
    with ctx.read() as db:
        found = labels.find(db, case.patient.id, local_span(day, day, case.patient.time_zone))
        return {
            "consent": consents.latest(db, case.patient.id),
            "readings": labelled.read(db, found, ctx.settings.raw_retention_days),
            "labelled_activities": labels.ACTIVITIES,
        }
