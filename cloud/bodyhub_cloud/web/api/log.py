"""A patient's activity log: epochs, minutes and days."""

from typing import Annotated, Any

import msgspec
from fastapi import Query, Response

from bodyhub_cloud.clinic.accounts.roles import Scope
from bodyhub_cloud.clinic.exports import log_values
from bodyhub_cloud.core.clock import FOREVER_US, to_us
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.log.reading import date_span
from bodyhub_cloud.web.http.access import allow, api_router
from bodyhub_cloud.web.http.context import Context, Ctx
from bodyhub_cloud.web.http.inputs import FirstDate, LastDate, Moment
from bodyhub_cloud.web.http.paging import Page
from bodyhub_cloud.web.http.rendering import address_with

router = api_router("Activity")

Epoch = log_values.record_model(Series.EPOCHS, "Epoch", "Five seconds that have data.")
Minute = log_values.record_model(Series.MINUTES, "Minute", "A minute that has data.")
Day = log_values.record_model(Series.DAYS, "Day", "A day in the patient's zone that has data.")

Start = Annotated[Moment | None, Query(description="The first time to include, with its offset.")]
End = Annotated[Moment | None, Query(description="The first time to leave out.")]
Limit = Annotated[int, Query(ge=1, le=20_000, description="The most rows to return.")]


@router.get("/patients/{patient_id}/epochs", response_model=Page[Epoch])  # type: ignore[valid-type]
@allow(Scope.READ_PATIENTS)
def read_epochs(
    ctx: Ctx, patient_id: str, start: Start = None, end: End = None, limit: Limit = 2000
) -> Response:
    """The 5 s epochs that have data, oldest first. What is unknown is null."""
    span = (to_us(start) if start else 0, to_us(end) if end else FOREVER_US)
    return _page(ctx, Series.EPOCHS, patient_id, span, limit)


@router.get("/patients/{patient_id}/minutes", response_model=Page[Minute])  # type: ignore[valid-type]
@allow(Scope.READ_PATIENTS)
def read_minutes(
    ctx: Ctx, patient_id: str, start: Start = None, end: End = None, limit: Limit = 2000
) -> Response:
    """The minutes that have data, oldest first: what the timeline and the actogram draw."""
    span = (to_us(start) if start else 0, to_us(end) if end else FOREVER_US)
    return _page(ctx, Series.MINUTES, patient_id, span, limit)


@router.get("/patients/{patient_id}/days", response_model=Page[Day])  # type: ignore[valid-type]
@allow(Scope.READ_PATIENTS)
def read_days(
    ctx: Ctx, patient_id: str, start: FirstDate = None, end: LastDate = None, limit: Limit = 400
) -> Response:
    """Daily totals, oldest first. Durations are seconds. A day without data has no row."""
    return _page(ctx, Series.DAYS, patient_id, date_span(start, end), limit)


def _page(
    ctx: Context, series: Series, patient_id: str, span: tuple[int, int], limit: int
) -> Response:
    items: list[dict[str, Any]] = []
    for piece in log_values.read(ctx.stores, series, patient_id, span):
        items += log_values.to_records(series, piece[: limit + 1 - len(items)])
        if len(items) > limit:
            break
    following = items.pop()[log_values.field_names(series)[0]] if len(items) > limit else None
    page = {"items": items, "next": following and address_with(ctx.request, start=following)}
    return Response(msgspec.json.encode(page), media_type="application/json")
