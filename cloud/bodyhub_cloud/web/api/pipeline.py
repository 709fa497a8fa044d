"""The path from the broker to the activity log: its rate, its delay, and what it refused."""

from datetime import datetime
from typing import Annotated

from fastapi import Query
from pydantic import BaseModel, Field

from bodyhub_cloud.clinic.accounts.roles import Scope
from bodyhub_cloud.core.clock import HOUR_US, now_us, to_datetime, to_us
from bodyhub_cloud.fleet import deferrals, health
from bodyhub_cloud.pipeline.ingest import intake, placing
from bodyhub_cloud.storage.raw import boots, quarantine
from bodyhub_cloud.web.http.access import allow, api_router
from bodyhub_cloud.web.http.context import Ctx
from bodyhub_cloud.web.http.inputs import GatewayId, Input, Line, OfGateway, UtcMoment
from bodyhub_cloud.web.http.paging import Page, Paging
from bodyhub_cloud.web.views import pipeline_state
from bodyhub_cloud.web.views.pipeline_state import Pipeline, QuarantinedMessage, UnplacedBoot

router = api_router("Pipeline")


Hours = Annotated[int, Query(ge=1, le=168, description="How many hours to look back.")]


class Intake(BaseModel):
    minute: datetime
    batches: int
    samples: int
    rejected: int


class Replay(BaseModel):
    stored: int
    left: int = Field(description="Messages that still cannot be stored, and stay.")


class TakingIn(Input):
    cause: deferrals.Cause


class OneBoot(Input):
    boot: Line = Field(description="Its id.")


class Placing(OneBoot):
    start: UtcMoment = Field(description="Of its first sample. Without an offset, it is UTC.")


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


@router.post("/quarantine/replay")
@allow(Scope.WRITE_FLEET)
def replay_quarantine(ctx: Ctx, gateway: OfGateway = None) -> Replay:
    """Store the quarantined batches that can be stored by now. The others stay."""
    again = intake.Intake(ctx.stores.database, future_limit_s=ctx.settings.future_limit_s)
    return Replay(**again.replay(gateway)._asdict())


@router.delete("/gateways/{gateway_id}/quarantine", status_code=204)
@allow(Scope.WRITE_FLEET)
def discard_quarantine(ctx: Ctx, gateway_id: GatewayId) -> None:
    """Delete a gateway's quarantined messages, of which there is no other copy."""
    with ctx.write() as db:
        quarantine.discard(db, gateway_id)


@router.post("/gateways/{gateway_id}/take-in", status_code=204)
@allow(Scope.WRITE_FLEET)
def take_in_deferred(ctx: Ctx, gateway_id: GatewayId, body: TakingIn) -> None:
    """For a day, keep and confirm the batches that are deferred for a cause that will not pass.

    Those dated in the future become unplaced. The others go to the quarantine.
    """
    with ctx.write() as db:
        deferrals.take_in(db, gateway_id, body.cause)


@router.get("/gateways/{gateway_id}/boots")
@allow(Scope.READ_FLEET)
def list_unplaced_boots(ctx: Ctx, window: Paging, gateway_id: GatewayId) -> Page[UnplacedBoot]:
    """The boots that never knew the time, in their spool's order, placed by hand or not."""
    with ctx.read() as db:
        found = boots.find(db, gateway_id)
        items = [pipeline_state.unplaced_boot(db, boot) for boot in window.of(found)]
    return Page(items=items, next=window.next(len(found)))


@router.post("/gateways/{gateway_id}/boots/place", status_code=204)
@allow(Scope.WRITE_FLEET)
def place_boot(ctx: Ctx, gateway_id: GatewayId, body: Placing) -> None:
    """Give a boot its time, or correct that. It is filed under whoever had the kit then."""
    with ctx.write() as db:
        placing.place(db, ctx.stores.log, gateway_id, body.boot, to_us(body.start))


@router.post("/gateways/{gateway_id}/boots/take-back", status_code=204)
@allow(Scope.WRITE_FLEET)
def take_back_boot(ctx: Ctx, gateway_id: GatewayId, body: OneBoot) -> None:
    """Make a placed boot unplaced again. Its results leave the log, and its samples are kept."""
    with ctx.write() as db:
        placing.place(db, ctx.stores.log, gateway_id, body.boot, None)
