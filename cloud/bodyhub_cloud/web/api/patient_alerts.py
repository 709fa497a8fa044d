"""Patients' alerts and thresholds, for their care teams."""

from sqlalchemy import Connection

from bodyhub_cloud.alerts import register, thresholds
from bodyhub_cloud.alerts.kinds import Audience
from bodyhub_cloud.alerts.register import Search
from bodyhub_cloud.alerts.thresholds import Thresholds
from bodyhub_cloud.clinic.accounts import teams
from bodyhub_cloud.clinic.accounts.roles import Scope
from bodyhub_cloud.web.http.access import allow, api_router
from bodyhub_cloud.web.http.context import Ctx
from bodyhub_cloud.web.http.inputs import RowId
from bodyhub_cloud.web.http.paging import Page, Paging, Window
from bodyhub_cloud.web.views import alert_list
from bodyhub_cloud.web.views.alert_list import IS_CLOSED, Which
from bodyhub_cloud.web.views.shapes import PatientAlert

router = api_router("Patient alerts")


@router.get("/patient-alerts")
@allow(Scope.READ_PATIENTS)
def list_team_alerts(ctx: Ctx, window: Paging, state: Which = "open") -> Page[PatientAlert]:
    """The alerts of all your patients: first those that nobody has taken, gravest first."""
    visible = teams.visible_patients(ctx.caller.user)
    with ctx.read() as db:
        page = _page(db, Search(Audience.CARE_TEAM, IS_CLOSED[state], patient_ids=visible), window)
    ctx.audit_reading({alert.patient_id for alert in page.items})
    return page


@router.get("/patient-alerts/{alert_id}")
@allow(Scope.READ_PATIENTS)
def read_patient_alert(ctx: Ctx, alert_id: RowId) -> PatientAlert:
    """The alert behind the number in a notification."""
    return alert_list.patient_alert(ctx, alert_id)


@router.get("/patients/{patient_id}/alerts")
@allow(Scope.READ_PATIENTS)
def list_patient_alerts(
    ctx: Ctx, window: Paging, patient_id: str, state: Which = "all"
) -> Page[PatientAlert]:
    with ctx.read() as db:
        return _page(db, Search(Audience.CARE_TEAM, IS_CLOSED[state], None, [patient_id]), window)


@router.post("/patients/{patient_id}/alerts/{alert_id}/acknowledge")
@allow(Scope.WRITE_PATIENTS)
def acknowledge_patient_alert(ctx: Ctx, patient_id: str, alert_id: RowId) -> PatientAlert:
    """Say that it is in hand. It stays open until its cause is gone. Safe to repeat."""
    with ctx.write() as db:
        alert = register.get(db, alert_id, [patient_id])
        register.acknowledge(db, alert.id, ctx.caller.user.username)
        return PatientAlert.of(register.get(db, alert_id, [patient_id]))


@router.get("/patients/{patient_id}/thresholds")
@allow(Scope.READ_PATIENTS)
def read_thresholds(ctx: Ctx, patient_id: str) -> Thresholds:
    with ctx.read() as db:
        return thresholds.get(db, patient_id)


@router.put("/patients/{patient_id}/thresholds")
@allow(Scope.WRITE_PATIENTS)
def set_thresholds(ctx: Ctx, patient_id: str, limits: Thresholds) -> Thresholds:
    """Replace the thresholds. A field that is left out goes back to its default."""
    with ctx.write() as db:
        thresholds.put(db, patient_id, limits)
    return limits


def _page(db: Connection, search: Search, window: Window) -> Page[PatientAlert]:
    found = register.find(db, search, limit=window.limit, offset=window.offset)
    return Page(
        items=list(map(PatientAlert.of, found)), next=window.next(register.count(db, search))
    )
