"""The patient list, and the pages on which a patient's care is arranged."""

from datetime import timedelta
from typing import Annotated, Any

from fastapi import Query, Response
from pydantic import BeforeValidator

from bodyhub_cloud.alerts import register, thresholds
from bodyhub_cloud.clinic import undone
from bodyhub_cloud.clinic.accounts import teams
from bodyhub_cloud.clinic.accounts.roles import Scope
from bodyhub_cloud.clinic.care import adherence, goals, notes
from bodyhub_cloud.core.clock import FOREVER_US, now_us
from bodyhub_cloud.pipeline.imports import ledger
from bodyhub_cloud.web.charts.trends import steps_spark
from bodyhub_cloud.web.http.access import allow, page_router
from bodyhub_cloud.web.http.context import Context, Ctx
from bodyhub_cloud.web.http.inputs import PageNumber, RowNumber, blank_as_none, time_zones
from bodyhub_cloud.web.http.paging import turn_to
from bodyhub_cloud.web.http.rendering import render
from bodyhub_cloud.web.pages.patient_frame import load_case, read_days, render_case
from bodyhub_cloud.web.views import alert_list, caseload, explanations, kit_states
from bodyhub_shared.placements import Placement

router = page_router()
PAGE_SIZE = 25
ADHERENCE_WEEKS = 6


@router.get("/patients")
@allow(Scope.READ_PATIENTS)
def view_patient_list(
    ctx: Ctx,
    search: Annotated[str, Query(max_length=200)] = "",
    team: Annotated[RowNumber | None, BeforeValidator(blank_as_none)] = None,
    order: caseload.Order = caseload.Order.ATTENTION,
    page: PageNumber = 1,
) -> Response:
    user = ctx.caller.user
    with ctx.read() as db:
        entries = caseload.find(db, user, search=search, team_id=team, order=order)
        page, offset = turn_to(page, len(entries), PAGE_SIZE)
        overviews = caseload.describe(db, entries[offset : offset + PAGE_SIZE], ctx.recogniser)
        own_teams, alerts_checked = teams.find(db, user), alert_list.service(db).running
    ctx.audit_reading([overview.patient.id for overview in overviews])
    return render(
        ctx.request,
        "patients.html",
        rows=[(overview, steps_spark(overview.trend)) for overview in overviews],
        total=len(entries),
        in_need=sum(entry.needs_attention for entry in entries),
        page=page,
        page_size=PAGE_SIZE,
        search=search,
        order=order,
        team=team,
        teams=own_teams,
        alerts_checked=alerts_checked,
        explanations=explanations.NUMBERS,
    )


@router.get("/enrol")
@allow(Scope.WRITE_PATIENTS)
def view_enrolment(ctx: Ctx) -> Response:
    return render(ctx.request, "enrol.html", **_choices(ctx))


@router.get("/patients/{patient_id}/care")
@allow(Scope.READ_PATIENTS)
def view_goals_and_notes(ctx: Ctx, patient_id: str) -> Response:
    case = load_case(ctx, patient_id)
    with ctx.read() as db:
        written = notes.of_patient(db, patient_id)
    days = read_days(ctx, case, *adherence.dates_judged(case.goals, case.today))
    weeks = (case.today, ctx.recogniser, ADHERENCE_WEEKS)
    judged = [(goal, adherence.by_week(goal, days, *weeks)) for goal in case.goals]
    past = [pair for pair in judged if pair[0].end and pair[0].end < case.today]
    return render_case(
        ctx,
        case,
        "patient/care.html",
        dates=(case.today - timedelta(weeks=ADHERENCE_WEEKS), case.today),
        current=[pair for pair in judged if pair not in past],
        past=past,
        notes=written,
        exercises=goals.EXERCISES,
        max_target=goals.MAX_TARGET,
    )


@router.get("/patients/{patient_id}/kit")
@allow(Scope.READ_PATIENTS)
def view_kit(ctx: Ctx, patient_id: str, choose: str = "", past: bool = False) -> Response:
    case = load_case(ctx, patient_id)
    with ctx.read() as db:
        held = kit_states.held_kits(db, patient_id)
        may_write = ctx.caller.may(Scope.WRITE_PATIENTS)
        spare = kit_states.spare_kits(db) if may_write else []
        every_kit = kit_states.every_kit(db) if may_write and past else {}
        taken_back = undone.find(db, patient_id)
        import_ids = {entry.source: entry.id for entry in ledger.find(db, patient_id)}
        history = kit_states.from_kits(db, patient_id)
    offered = {kit.gateway_id: kit.sensors for kit in spare}
    offered |= {kit.gateway_id: kit.free_sensors for kit in held}
    offered = every_kit if past else offered
    return render_case(
        ctx,
        case,
        "patient/kit.html",
        dates=(None, None),
        held=held,
        spare=spare,
        chosen=choose if choose in offered else None,
        sensors=offered.get(choose, {}),
        history=history[::-1],
        undone=taken_back,
        past=past,
        every_kit=sorted(every_kit),
        placements=list(Placement),
        forever_us=FOREVER_US,
        now_us=now_us(),
        import_ids=import_ids,
    )


@router.get("/patients/{patient_id}/record")
@allow(Scope.READ_PATIENTS)
def view_record(ctx: Ctx, patient_id: str) -> Response:
    case = load_case(ctx, patient_id)
    with ctx.read() as db:
        limits = thresholds.get(db, patient_id)
        closed = [alert for alert in register.of_patient(db, patient_id) if alert.closed_us]
    values = {"limits": limits, "closed_alerts": closed, **_choices(ctx)}
    return render_case(ctx, case, "patient/record.html", **values)


@router.get("/patients/{patient_id}/export")
@allow(Scope.READ_PATIENTS)
def view_exports(ctx: Ctx, patient_id: str) -> Response:
    case = load_case(ctx, patient_id)
    return render_case(ctx, case, "patient/export.html", first=case.latest_day - timedelta(28))


def _choices(ctx: Context) -> dict[str, Any]:
    with ctx.read() as db:
        return {
            "teams": teams.find(db, ctx.caller.user),
            "calibrations": list(explanations.calibrations(db).items()),
            "zones": [(zone, zone.replace("_", " ")) for zone in time_zones()],
        }
