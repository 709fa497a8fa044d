"""The path from the broker to the activity log: its rate, its delay, and what it refused."""

from datetime import datetime
from typing import Annotated

from fastapi import Query
from pydantic import BaseModel

from bodyhub_cloud.clinic.accounts.roles import Scope
from bodyhub_cloud.core.clock import HOUR_US, now_us, to_datetime
from bodyhub_cloud.fleet import health
from bodyhub_cloud.web.http.access import allow, api_router
from bodyhub_cloud.web.http.context import Ctx
from bodyhub_cloud.web.http.inputs import OfGateway
from bodyhub_cloud.web.http.paging import Page, Paging
from bodyhub_cloud.web.views import pipeline_state
from bodyhub_cloud.web.views.pipeline_state import Pipeline, QuarantinedMessage

router = api_router("Pipeline")


Hours = Annotated[int, Query(ge=1, le=168, description="How many hours to look back.")]


class Intake(BaseModel):
    minute: datetime
    batches: int
    samples: int
    rejected: int


@router.get("/pipeline")
@allow(Scope.READ_FLEET)
def read_pipeline(ctx: Ctx) -> Pipeline:
    """The ingest rate, and the work that waits or runs."""
    with ctx.read() as db:
        return pipeline_state.describe(db)


@router.get("/pipeline/intake")
@allow(Scope.READ_FLEET)
def read_intake(ctx: Ctx, window: Paging, hours: Hours = 1) -> Page[Intake]:
    """The minutes in which anything arrived, oldest first."""
    with ctx.read() as db:
        minutes = health.ingest_history(db, now_us() - hours * HOUR_US)
    items = [Intake(minute=to_datetime(m.minute_us), **m._asdict()) for m in window.of(minutes)]
    return Page(items=items, next=window.next(len(minutes)))


@router.get("/quarantine")
@allow(Scope.READ_FLEET)
def list_quarantine(
    ctx: Ctx, window: Paging, gateway: OfGateway = None
) -> Page[QuarantinedMessage]:
    """Messages that could not be stored, newest first. Their content is never served."""
    with ctx.read() as db:
        items = pipeline_state.quarantined(db, gateway, limit=window.limit, offset=window.offset)
        return Page(items=items, next=window.next(pipeline_state.quarantine_count(db, gateway)))
