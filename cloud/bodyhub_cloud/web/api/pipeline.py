"""The path from the broker to the activity log: its rate, its delay, and what it refused."""

from datetime import datetime
from typing import Annotated

from fastapi import Query
from pydantic import BaseModel, Field

from bodyhub_cloud.clinic.accounts.roles import Scope
from bodyhub_cloud.core.clock import HOUR_US, MINUTE_US, now_us, to_datetime
from bodyhub_cloud.fleet import health, kits
from bodyhub_cloud.fleet.health import IngestMinute
from bodyhub_cloud.storage.work import pending
from bodyhub_cloud.storage.work.pending import Stage
from bodyhub_cloud.web.http.access import allow, api_router
from bodyhub_cloud.web.http.context import Context, Ctx
from bodyhub_cloud.web.http.paging import Page, Paging
from bodyhub_shared.samples import SECOND_US
from bodyhub_shared.topics import ID_PATTERN

router = api_router("Pipeline")

RATE_MINUTES = 5

OfGateway = Annotated[
    str | None, Query(pattern=rf"^{ID_PATTERN}$", description="Only this gateway's.")
]
Hours = Annotated[int, Query(ge=1, le=168, description="How many hours to look back.")]


class StageBacklog(BaseModel):
    stage: Stage
    spans: int
    oldest_age_s: float | None
    failing: int = Field(description="Spans that have failed more than once.")


class Pipeline(BaseModel):
    batches_per_s: float = Field(description="Over about the last five minutes.")
    samples_per_s: float
    oldest_pending_age_s: float | None = Field(description="Null when nothing waits.")
    quarantined: int
    stages: list[StageBacklog]


class Intake(BaseModel):
    minute: datetime
    batches: int
    samples: int
    rejected: int


class QuarantinedMessage(BaseModel):
    id: int
    gateway_id: str
    reason: str
    size_bytes: int
    received_at: datetime


@router.get("/pipeline")
@allow(Scope.READ_FLEET)
def read_pipeline(ctx: Ctx) -> Pipeline:
    """The ingest rate, and the work that waits or runs."""
    time_us = now_us()
    with ctx.read() as db:
        backlog = pending.backlog(db)
        minutes = health.ingest_history(db, time_us - HOUR_US)
        quarantined = sum(kits.quarantine_counts(db).values())
    stages = [
        StageBacklog(
            stage=stage,
            spans=spans,
            oldest_age_s=oldest_us and round(max(time_us - oldest_us, 0) / SECOND_US, 1),
            failing=failing,
        )
        for stage, (spans, oldest_us, failing) in backlog.items()
    ]
    ages_s = [stage.oldest_age_s for stage in stages if stage.oldest_age_s is not None]
    batches_per_s, samples_per_s = _rates(minutes, time_us)
    return Pipeline(
        batches_per_s=batches_per_s,
        samples_per_s=samples_per_s,
        oldest_pending_age_s=max(ages_s, default=None),
        quarantined=quarantined,
        stages=stages,
    )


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
    items, total = quarantine_page(ctx, gateway, window.offset, window.limit)
    return Page(items=items, next=window.next(total))


def quarantine_page(
    ctx: Context, gateway_id: str | None, offset: int, limit: int
) -> tuple[list[QuarantinedMessage], int]:
    with ctx.read() as db:
        rows = kits.quarantined(db, gateway_id, limit=limit, offset=offset)
        counts = kits.quarantine_counts(db)
    items = [
        QuarantinedMessage(received_at=to_datetime(row.received_us), **row._asdict())
        for row in rows
    ]
    return items, counts.get(gateway_id, 0) if gateway_id else sum(counts.values())


def _rates(minutes: list[IngestMinute], time_us: int) -> tuple[float, float]:
    """The last whole minutes and the present one, from when data began to arrive."""
    if not minutes:
        return 0.0, 0.0
    start_us = max((time_us // MINUTE_US - RATE_MINUTES) * MINUTE_US, minutes[0].minute_us)
    recent = [minute for minute in minutes if minute.minute_us >= start_us]
    seconds = max(time_us - start_us, 10 * SECOND_US) / SECOND_US
    batches, samples = sum(m.batches for m in recent), sum(m.samples for m in recent)
    return round(batches / seconds, 2), round(samples / seconds, 1)
