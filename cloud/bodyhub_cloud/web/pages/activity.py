"""The pages that show a patient's activity: overview, day, actogram, trends and report."""

from datetime import date, timedelta
from enum import IntEnum, StrEnum
from typing import Annotated, Any, NamedTuple

import numpy as np
from fastapi import Query, Response

from bodyhub_cloud.analysis.log_rows import Rows, between
from bodyhub_cloud.analysis.profile import trends
from bodyhub_cloud.clinic.accounts.roles import Scope
from bodyhub_cloud.clinic.care import adherence, notes
from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.core.local_days import date_of_key
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.log.reading import date_span, local_span
from bodyhub_cloud.web.charts import actogram
from bodyhub_cloud.web.charts.periods import by_day, by_week
from bodyhub_cloud.web.charts.trends import Trends
from bodyhub_cloud.web.http.access import allow, page_router
from bodyhub_cloud.web.http.context import Context, Ctx
from bodyhub_cloud.web.http.inputs import OptionalDate
from bodyhub_cloud.web.pages import live_day
from bodyhub_cloud.web.pages.patient_frame import Case, load_case, read_days, render_case
from bodyhub_cloud.web.views import bouts

router = page_router()
OVERVIEW_DAYS = 14
REPORT_WEEKS = 4


class Span(StrEnum):
    WEEK = "week"
    MONTH = "month"
    YEAR = "year"

    @property
    def days(self) -> int:
        return {"week": 7, "month": 30, "year": 364}[self]


class Part(StrEnum):
    ALL_DAY = "all_day"
    NIGHT = "night"
    MORNING = "morning"
    AFTERNOON = "afternoon"
    EVENING = "evening"

    @property
    def hours(self) -> tuple[int, int]:
        quarter = list(Part).index(self)
        return (6 * quarter - 6, 6 * quarter) if quarter else (0, 24)


class Weeks(IntEnum):
    ONE = 1
    TWO = 2
    FOUR = 4


class Steps(NamedTuple):
    """The last dates of the ranges before and after the one on show."""

    earlier: date
    later: date | None

    @classmethod
    def around(cls, last: date, days: int, latest: date) -> "Steps":
        later = min(last + timedelta(days), latest) if last < latest else None
        return cls(last - timedelta(days), later)


@router.get("/patients/{patient_id}")
@allow(Scope.READ_PATIENTS)
def view_overview(ctx: Ctx, patient_id: str) -> Response:
    case = load_case(ctx, patient_id)
    day = case.latest_day
    last = min(day, case.yesterday)
    days = case.horizon.show(case.recent_days, (last - timedelta(29), case.today))
    minutes, period = live_day.read(ctx, case, day, case.recent_days)
    with ctx.read() as db:
        written = notes.of_patient(db, patient_id)
    return render_case(
        ctx,
        case,
        "patient/overview.html",
        dates=(last - timedelta(OVERVIEW_DAYS - 1), day),
        **_summaries(case, days, last, 7),
        trends=Trends(
            case.patient, by_day(days, last - timedelta(OVERVIEW_DAYS - 1), last), case.goals
        ),
        day=period,
        timeline=live_day.draw(ctx, case, day, minutes),
        progress=adherence.lately(case.goals, days, case.today, ctx.recogniser),
        month=trends.summarise(days, last - timedelta(29), last),
        notes=written[:1],
    )


@router.get("/patients/{patient_id}/day")
@allow(Scope.READ_PATIENTS)
def view_day(
    ctx: Ctx,
    patient_id: str,
    day: Annotated[OptionalDate, Query(alias="date")] = None,
    part: Part = Part.ALL_DAY,
) -> Response:
    case = load_case(ctx, patient_id)
    day, zone = day or case.latest_day, case.patient.time_zone
    stored = ctx.stores.log.read(Series.DAYS, patient_id, *date_span(day, day))
    minutes, period = live_day.read(ctx, case, day, stored)
    own = between(minutes, *local_span(day, day, zone))
    return render_case(
        ctx,
        case,
        "patient/day.html",
        dates=(day, day),
        rows=own,
        day=period,
        energy_note=case.energy_note(stored, day, day),
        part=part,
        parts=list(Part),
        steps=Steps.around(day, 1, case.today),
        timeline=live_day.draw(ctx, case, day, minutes, part.hours),
        bouts=bouts.list_bouts(minutes, day, day, zone),
        still_to_come_s=max(local_span(day, day, zone)[1] - now_us(), 0) / 1e6,
    )


@router.get("/patients/{patient_id}/actogram")
@allow(Scope.READ_PATIENTS)
def view_actogram(
    ctx: Ctx,
    patient_id: str,
    last: OptionalDate = None,
    weeks: Weeks = Weeks.TWO,
    by: actogram.Colouring = actogram.Colouring.INTENSITY,
) -> Response:
    case = load_case(ctx, patient_id)
    last, zone = last or case.latest_day, case.patient.time_zone
    first = last - timedelta(7 * weeks - 1)
    days = read_days(ctx, case, first, last)
    minutes = ctx.stores.log.read(Series.MINUTES, patient_id, *local_span(first, last, zone))
    return render_case(
        ctx,
        case,
        "patient/actogram.html",
        dates=(first, last),
        rows=days,
        actogram=actogram.draw(minutes, by_day(days, first, last), case.horizon, by),
        first=first,
        last=last,
        weeks=weeks,
        by=by,
        steps=Steps.around(last, 7 * weeks, case.today),
    )


@router.get("/patients/{patient_id}/trends")
@allow(Scope.READ_PATIENTS)
def view_trends(
    ctx: Ctx, patient_id: str, span: Span = Span.MONTH, last: OptionalDate = None
) -> Response:
    case = load_case(ctx, patient_id)
    last = _last_whole_day(case, last)
    first = last - timedelta(span.days - 1)
    earliest = first if span is Span.YEAR else first - timedelta(span.days)  # to compare with
    days = read_days(ctx, case, earliest, last)
    periods = (by_week if span is Span.YEAR else by_day)(days, first, last)
    return render_case(
        ctx,
        case,
        "patient/trends.html",
        dates=(first, last),
        rows=between(days, *date_span(first, last)),
        **_summaries(case, days, last, span.days),
        trends=Trends(case.patient, periods, case.goals),
        span=span,
        spans=list(Span),
        steps=Steps.around(last, span.days, case.yesterday),
    )


@router.get("/patients/{patient_id}/report")
@allow(Scope.READ_PATIENTS)
def view_report(ctx: Ctx, patient_id: str, last: OptionalDate = None) -> Response:
    case = load_case(ctx, patient_id)
    last, length = _last_whole_day(case, last), 7 * REPORT_WEEKS
    first = last - timedelta(length - 1)
    days = read_days(ctx, case, first - timedelta(length), last)
    starts = [first + timedelta(weeks=week) for week in range(REPORT_WEEKS)]
    return render_case(
        ctx,
        case,
        "patient/report.html",
        dates=(first, last),
        rows=between(days, *date_span(first, last)),
        **_summaries(case, days, last, length),
        trends=Trends(case.patient, by_day(days, first, last), case.goals),
        adherence=[
            [adherence.assess(goal, days, start, case.today, ctx.recogniser) for start in starts]
            for goal in case.goals
            if goal.holds_on(last)
        ],
        epochs_expired=_epochs_expired(ctx, case, between(days, *date_span(first, last))),
        steps=Steps.around(last, length, case.yesterday),
    )


def _last_whole_day(case: Case, wanted: date | None) -> date:
    """Today is left out of trends and means, where a morning would pass for a poor day."""
    return min(wanted or case.latest_day, case.yesterday)


def _epochs_expired(ctx: Context, case: Case, days: Rows) -> bool:
    """Whether any of these days is beyond the reach of a new calibration. The oldest goes first."""
    if not len(priced := days[~np.isnan(days["kcal"])]):
        return False
    day = date_of_key(priced["time_us"][0])
    span = local_span(day, day, case.patient.time_zone)
    return not len(ctx.stores.log.first(Series.EPOCHS, case.patient.id, *span))


def _summaries(case: Case, days: Rows, last: date, length: int) -> dict[str, Any]:
    now, before = (
        trends.summarise(days, end - timedelta(length - 1), end)
        for end in (last, last - timedelta(length))
    )
    comparable = min(now.valid_days, before.valid_days) >= trends.VALID_DAYS_PER_WEEK
    comparable &= not (now.at_least or before.at_least)  # lower bounds show no direction
    return {
        "summary": now,
        "before": before if comparable else None,
        "length": length,
        "energy_note": case.energy_note(days, now.first, now.last),
        "energy_comparable": not case.energy_note(days, before.first, before.last),
    }
