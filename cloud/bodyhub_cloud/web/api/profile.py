"""What is worked out from the log: summaries and bouts. Also how each number comes about."""

from dataclasses import asdict
from datetime import date, datetime, timedelta
from typing import Annotated, Literal

import msgspec
from fastapi import Query
from pydantic import BaseModel, Field

from bodyhub_cloud.analysis.profile import trends
from bodyhub_cloud.clinic import patients
from bodyhub_cloud.clinic.accounts.roles import Scope
from bodyhub_cloud.clinic.care import completeness
from bodyhub_cloud.core.clock import now_us, to_datetime
from bodyhub_cloud.core.errors import InvalidError
from bodyhub_cloud.core.local_days import date_of_key, local_date
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.log.reading import date_span, local_span
from bodyhub_cloud.web.http.access import Anyone, allow, api_router
from bodyhub_cloud.web.http.context import Ctx
from bodyhub_cloud.web.http.inputs import FirstDate, LastDate, date_range
from bodyhub_cloud.web.http.paging import Page, Paging
from bodyhub_cloud.web.views import bouts, explanations, whereabouts
from bodyhub_shared.placements import Placement

router = api_router("Activity")
MAX_BOUT_DAYS = 31


class SummaryOut(BaseModel):
    first: date
    last: date
    days_with_data: int
    valid_days: int
    daily: dict[str, float | None] = Field(description="The mean valid day, named as in Day.")
    activity_share: dict[str, float] = Field(description="Of the valid days' recognised time.")
    intensity_share: dict[str, float]
    steps: float | None = Field(description="The total measured, on valid days or not.")
    mvpa_minutes: float | None = Field(description="Likewise, moderate and vigorous minutes.")
    who_minutes: float | None = Field(description="The same, a vigorous minute counting twice.")
    weekly_who_minutes: float | None = Field(description="Seven times the mean valid day's.")
    guideline: trends.Guideline
    guideline_reason: str | None = Field(description="Why it is unknown: time not seen or awaited.")
    at_least: bool = Field(description="Whether time not seen makes the totals lower bounds.")
    awaited_s: float = Field(description="Waking time that the guideline waits for, in all.")

    @classmethod
    def of(cls, summary: trends.Summary) -> "SummaryOut":
        values = asdict(summary)
        for name in ("activity_share", "intensity_share"):
            values[name] = {word.label: round(share, 4) for word, share in values[name].items()}
        return cls(**values, awaited_s=summary.gaps.awaited_s)


class BoutOut(BaseModel):
    kind: Literal["active", "sedentary"]
    start: datetime
    minutes: int
    activity: str
    intensity: str | None
    steps: float | None
    cadence_spm: float | None
    kcal: float | None
    heart_rate_bpm: float | None

    @classmethod
    def of(cls, listed: bouts.Listed) -> "BoutOut":
        bout = listed.bout
        labels = {
            "activity": bout.activity.label,
            "intensity": bout.intensity.label if bout.intensity else None,
        }
        times = {"start": to_datetime(bout.start_us), "minutes": bout.minutes}
        return cls.model_validate({**asdict(bout), **labels, **times, "kind": listed.kind})


class LossOut(BaseModel):
    start: datetime
    end: datetime
    source: int = Field(description="That of the sensor's assignment.")
    placement: Placement
    cause: str = Field(description="As the gateway names it, such as `memory_full`.")
    text: str


class MethodOut(BaseModel):
    key: str = Field(description="A number's name, or a value of a row's `method`.")
    title: str
    method: str
    source: str
    error: str
    limits: str


class ModelOut(BaseModel):
    id: str
    activities: list[str]
    card: dict[str, object] = Field(description="Its training data, scores and caveats.")


class CalibrationOut(BaseModel):
    name: str
    description: str


@router.get("/patients/{patient_id}/summary")
@allow(Scope.READ_PATIENTS)
def read_summary(
    ctx: Ctx, patient_id: str, start: FirstDate = None, end: LastDate = None
) -> SummaryOut:
    """The profile of a range of dates: the last seven whole days unless told."""
    with ctx.read() as db:
        yesterday = local_date(now_us(), patients.get(db, patient_id).time_zone) - timedelta(1)
    first, last = date_range(start, end, yesterday, 7)
    days = completeness.read_days(ctx.stores, patient_id, first, last)
    return SummaryOut.of(trends.summarise(days, first, last))


@router.get("/patients/{patient_id}/summaries")
@allow(Scope.READ_PATIENTS)
def list_summaries(
    ctx: Ctx,
    patient_id: str,
    window: Paging,
    unit: Literal["week", "month", "year"] = "week",
    start: FirstDate = None,
    end: LastDate = None,
) -> Page[SummaryOut]:
    """The profile of each calendar week, month or year that has data, oldest first."""
    first = start and trends.unit_bounds(start, unit)[0]
    last = end and trends.unit_bounds(end, unit)[1]
    with ctx.read() as db:
        horizon = completeness.horizon(db, patient_id)
    days = ctx.stores.log.read(Series.DAYS, patient_id, *date_span(first, last))
    ranges = sorted({trends.unit_bounds(date_of_key(key), unit) for key in days["time_us"]})
    shown = horizon.show(days, (ranges[0][0], ranges[-1][1]) if ranges else None)
    return window.page([SummaryOut.of(trends.summarise(shown, *dates)) for dates in ranges])


@router.get("/patients/{patient_id}/losses")
@allow(Scope.READ_PATIENTS)
def list_losses(
    ctx: Ctx, patient_id: str, window: Paging, start: FirstDate = None, end: LastDate = None
) -> Page[LossOut]:
    """Times that a logging sensor neither streamed nor kept, with the cause, oldest first."""
    with ctx.read() as db:
        span = local_span(start, end, patients.get(db, patient_id).time_zone)
        found = completeness.lost(db, patient_id, span)
    return window.page(
        [
            LossOut(
                start=to_datetime(start_us),
                end=to_datetime(end_us),
                source=use.sensor_id,
                placement=use.placement,
                cause=cause,
                text=whereabouts.cause(cause),
            )
            for use, (start_us, end_us), cause in found
        ]
    )


@router.get("/patients/{patient_id}/bouts")
@allow(Scope.READ_PATIENTS)
def list_bouts(
    ctx: Ctx,
    patient_id: str,
    window: Paging,
    start: FirstDate = None,
    end: LastDate = None,
    shortest_minutes: Annotated[int, Query(ge=1, le=1440)] = bouts.SHORTEST_MINUTES,
) -> Page[BoutOut]:
    """Active bouts, and sedentary ones of over 30 minutes: today's, or up to 31 days'."""
    with ctx.read() as db:
        patient = patients.get(db, patient_id)
    first, last = date_range(start, end, local_date(now_us(), patient.time_zone), 1)
    if (last - first).days >= MAX_BOUT_DAYS:
        raise InvalidError("The range is too long", f"Ask for up to {MAX_BOUT_DAYS} days at once.")
    minutes = bouts.read_around(ctx.stores.log, patient, first, last)
    listed = bouts.list_bouts(minutes, first, last, patient.time_zone, shortest_minutes)
    return window.page([BoutOut.of(each) for each in listed])


@router.get("/methods")
@allow(Anyone.WITH_CREDENTIALS)
def list_methods(window: Paging) -> Page[MethodOut]:
    """Each number's method, source, published error and limits."""
    every = explanations.NUMBERS | explanations.ENERGY
    return window.page([MethodOut(key=key, **asdict(each)) for key, each in every.items()])


@router.get("/models")
@allow(Anyone.WITH_CREDENTIALS)
def list_models(ctx: Ctx, window: Paging) -> Page[ModelOut]:
    """The activity models in use."""
    return window.page(
        [
            ModelOut(
                id=model.id, activities=list(model.classes), card=msgspec.to_builtins(model.card)
            )
            for model in ctx.recogniser.models.values()
        ]
    )


@router.get("/calibrations")
@allow(Scope.READ_PATIENTS)
def list_calibrations(ctx: Ctx, window: Paging) -> Page[CalibrationOut]:
    """The energy calibrations that a patient can have."""
    with ctx.read() as db:
        known = explanations.calibrations(db)
    return window.page(
        [CalibrationOut(name=name, description=text) for name, text in known.items()]
    )
