"""The operator's alerts, and the state of their delivery."""

from bodyhub_cloud.alerts import register
from bodyhub_cloud.alerts.kinds import Audience, Kind
from bodyhub_cloud.alerts.register import Finding, Search, Subject
from bodyhub_cloud.clinic.accounts.roles import Scope
from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.core.errors import ConflictError
from bodyhub_cloud.web.http.access import allow, api_router
from bodyhub_cloud.web.http.context import Ctx
from bodyhub_cloud.web.http.inputs import OfGateway, RowId
from bodyhub_cloud.web.http.paging import Page, Paging
from bodyhub_cloud.web.views import alert_list
from bodyhub_cloud.web.views.alert_list import IS_CLOSED, AlertService, Which
from bodyhub_cloud.web.views.shapes import Alert

router = api_router("Alerts")


@router.get("/alerts")
@allow(Scope.READ_FLEET)
def list_alerts(
    ctx: Ctx, window: Paging, state: Which = "open", gateway: OfGateway = None
) -> Page[Alert]:
    """Alerts about devices and the pipeline: first those that nobody has taken, gravest first."""
    search = Search(Audience.OPERATOR, IS_CLOSED[state], gateway)
    with ctx.read() as db:
        found = register.find(db, search, limit=window.limit, offset=window.offset)
        return Page(items=list(map(Alert.of, found)), next=window.next(register.count(db, search)))


@router.get("/alerts/{alert_id}")
@allow(Scope.READ_FLEET)
def read_alert(ctx: Ctx, alert_id: RowId) -> Alert:
    with ctx.read() as db:
        return Alert.of(register.get(db, alert_id))


@router.post("/alerts/{alert_id}/acknowledge")
@allow(Scope.WRITE_FLEET)
def acknowledge_alert(ctx: Ctx, alert_id: RowId) -> Alert:
    """Say that it is in hand. It stays open until its cause is gone. Safe to repeat."""
    with ctx.write() as db:
        alert = register.get(db, alert_id)
        register.acknowledge(db, alert.id, ctx.caller.user.username)
        return Alert.of(register.get(db, alert_id))


@router.get("/alert-service")
@allow(Scope.READ_FLEET)
def read_alert_service(ctx: Ctx) -> AlertService:
    """Whether the rules are being checked, and whether notifications get through."""
    with ctx.read() as db:
        return alert_list.service(db)


@router.post("/alert-service/test", status_code=201)
@allow(Scope.WRITE_FLEET)
def open_test_alert(ctx: Ctx) -> Alert:
    """Open an alert that goes to the operators' destinations like any other, and then closes."""
    test = Finding(Kind.TEST, Subject(), "An operator asked for it.")
    with ctx.write() as db:
        if opened := register.open_all(db, [test], now_us()):
            return Alert.of(opened[0])
    raise ConflictError("A test alert is already open", "Wait a few minutes for it to close.")
