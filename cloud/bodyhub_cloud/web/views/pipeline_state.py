"""The pipeline's rate, the work that waits in it, and what it refused."""

from datetime import datetime

from pydantic import BaseModel, Field
from sqlalchemy import Connection

from bodyhub_cloud.clinic import confirmation
from bodyhub_cloud.core.clock import HOUR_US, MINUTE_US, now_us, to_datetime
from bodyhub_cloud.fleet import deferrals, health, kits
from bodyhub_cloud.fleet.deferrals import Cause
from bodyhub_cloud.fleet.health import IngestMinute
from bodyhub_cloud.storage.raw import boots
from bodyhub_cloud.storage.work import pending
from bodyhub_cloud.storage.work.pending import Stage
from bodyhub_shared.samples import SECOND_US

RATE_MINUTES = 5


class StageBacklog(BaseModel):
    stage: Stage
    spans: int
    oldest_age_s: float | None
    failing: int = Field(description="Spans that have failed more than once.")


class Deferral(BaseModel):
    gateway_id: str
    cause: Cause
    reason: str
    last_at: datetime
    taken_in: bool = Field(description="An operator has told the cloud to keep such batches.")


class UnplacedBoot(BaseModel):
    """What a gateway recorded in one boot without knowing the time, or found in a sensor."""

    id: str
    batches: int
    duration_s: float
    days: int = Field(description="The most days of a log that it can touch in one place.")
    start: datetime | None = Field(description="Where it was placed. Null while it is unplaced.")
    after: datetime | None = Field(description="It began after this, if that is known.")
    before: datetime | None = Field(description="It ended before this, if that is known.")


class Pipeline(BaseModel):
    batches_per_s: float = Field(description="Over about the last five minutes.")
    samples_per_s: float
    oldest_pending_age_s: float | None = Field(description="Null when nothing waits.")
    quarantined: int
    unplaced: dict[str, int] = Field(description="Batches with no known time, by gateway.")
    deferred: list[Deferral] = Field(description="Why gateways have to keep batches for now.")
    stages: list[StageBacklog]
    unconfirmed_assignments: int = Field(description="Since a restore. Their data is withheld.")


class QuarantinedMessage(BaseModel):
    id: int
    gateway_id: str
    reason: str
    size_bytes: int
    received_at: datetime


def describe(db: Connection) -> Pipeline:
    time_us = now_us()
    stages = [
        StageBacklog(
            stage=stage,
            spans=spans,
            oldest_age_s=oldest_us and round(max(time_us - oldest_us, 0) / SECOND_US, 1),
            failing=failing,
        )
        for stage, (spans, oldest_us, failing) in pending.backlog(db).items()
    ]
    ages_s = [stage.oldest_age_s for stage in stages if stage.oldest_age_s is not None]
    batches_per_s, samples_per_s = _rates(health.ingest_history(db, time_us - HOUR_US), time_us)
    return Pipeline(
        batches_per_s=batches_per_s,
        samples_per_s=samples_per_s,
        oldest_pending_age_s=max(ages_s, default=None),
        quarantined=quarantine_count(db),
        unplaced=boots.unplaced_counts(db),
        deferred=[
            Deferral(last_at=to_datetime(one.last_us), **one._asdict())
            for one in deferrals.current(db, time_us)
        ],
        stages=stages,
        unconfirmed_assignments=confirmation.count(db),
    )


def unplaced_boot(db: Connection, boot: boots.Boot) -> UnplacedBoot:
    start_us, end_us = boot.span
    times_us = (None if boot.shift_us is None else start_us, *boots.bounds(db, boot)[:2])
    start, after, before = (None if us is None else to_datetime(us) for us in times_us)
    return UnplacedBoot(
        id=boot.id,
        batches=len(boot.batches),
        duration_s=round((end_us - start_us) / SECOND_US, 1),
        days=boot.days,
        start=start,
        after=after,
        before=before,
    )


def quarantined(
    db: Connection, gateway_id: str | None, *, limit: int, offset: int = 0
) -> list[QuarantinedMessage]:
    return [
        QuarantinedMessage(received_at=to_datetime(row.received_us), **row._asdict())
        for row in kits.quarantined(db, gateway_id, limit=limit, offset=offset)
    ]


def quarantine_count(db: Connection, gateway_id: str | None = None) -> int:
    counts = kits.quarantine_counts(db)
    return counts.get(gateway_id, 0) if gateway_id else sum(counts.values())


def _rates(minutes: list[IngestMinute], time_us: int) -> tuple[float, float]:
    """The last whole minutes and the present one, from when data began to arrive."""
    if not minutes:
        return 0.0, 0.0
    start_us = max((time_us // MINUTE_US - RATE_MINUTES) * MINUTE_US, minutes[0].minute_us)
    recent = [minute for minute in minutes if minute.minute_us >= start_us]
    seconds = max(time_us - start_us, 10 * SECOND_US) / SECOND_US
    batches, samples = sum(m.batches for m in recent), sum(m.samples for m in recent)
    return round(batches / seconds, 2), round(samples / seconds, 1)
