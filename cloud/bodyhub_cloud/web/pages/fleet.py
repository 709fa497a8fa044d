"""The operator's pages."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, Literal

from fastapi import Response
from fastapi.responses import RedirectResponse

from bodyhub_cloud.alerts import register
from bodyhub_cloud.alerts.kinds import Audience
from bodyhub_cloud.alerts.register import Search
from bodyhub_cloud.clinic.accounts.roles import Scope
from bodyhub_cloud.core import formats
from bodyhub_cloud.core.clock import DAY_US, HOUR_US, MINUTE_US, now_us
from bodyhub_cloud.fleet import health
from bodyhub_cloud.fleet.health import HISTORY_SLOT_US, Report
from bodyhub_cloud.storage.raw import boots
from bodyhub_cloud.web.charts.sparklines import Axis, plot, strip
from bodyhub_cloud.web.http.access import allow, page_router
from bodyhub_cloud.web.http.context import Context, Ctx
from bodyhub_cloud.web.http.inputs import GatewayId, GatewayWords, OfGateway, PageNumber, RowId
from bodyhub_cloud.web.http.paging import turn_to
from bodyhub_cloud.web.http.rendering import render
from bodyhub_cloud.web.views import alert_list, kit_list, pipeline_state
from bodyhub_cloud.web.views.kit_list import Show
from bodyhub_cloud.web.views.shapes import Alert
from bodyhub_shared.samples import SECOND_US

router = page_router()

PAGE_SIZE = 25
_RECENT = 10  # alerts and changes on a gateway's page
_HISTORY_DAYS = {"day": 1, "week": 7, "fortnight": 14}
# name: (the time shown, the time that one bar covers)
_INTAKE_VIEWS = {
    "hour": (HOUR_US, MINUTE_US),
    "day": (DAY_US, 10 * MINUTE_US),
    "week": (7 * DAY_US, HOUR_US),
}


@router.get("/fleet")
@allow(Scope.READ_FLEET)
def view_fleet(
    ctx: Ctx, q: GatewayWords = "", show: Show = Show.ALL, page: PageNumber = 1
) -> Response:
    with ctx.read() as db:
        found = kit_list.entries(db, q)
        shown = [entry for entry in found if entry.belongs_to(show)]
        page, offset = turn_to(page, len(shown), PAGE_SIZE)
        gateways = [kit_list.describe(db, entry) for entry in shown[offset : offset + PAGE_SIZE]]
    counts = {one: sum(entry.belongs_to(one) for entry in found) for one in Show}
    return _render(
        ctx, "list", gateways=gateways, counts=counts, q=q, show=show, page=page, total=len(shown)
    )


@router.get("/fleet/{gateway_id}")
@allow(Scope.READ_FLEET)
def view_gateway(
    ctx: Ctx, gateway_id: str, span: Literal["day", "week", "fortnight"] = "day"
) -> Response:
    days = _HISTORY_DAYS[span]
    axis = Axis.ending_now(now_us(), days * DAY_US, HISTORY_SLOT_US)
    with ctx.read() as db:
        entry = kit_list.entry(db, gateway_id)
        gateway = kit_list.describe(db, entry)
        history = health.history(db, gateway_id, axis.start_us)
        sensor_days = kit_list.sensor_days(db, entry.kit, max(days, 7))
        closed = register.find(db, Search(Audience.OPERATOR, True, gateway_id), limit=_RECENT)
        quarantined = pipeline_state.quarantine_count(db, gateway_id)
    return _render(
        ctx,
        "gateway",
        gateway=gateway,
        span=span,
        axis=axis,
        tracks=_gateway_charts(axis, history),
        sensor_charts={one.id: _sensor_charts(axis, history, one.id) for one in gateway.sensors},
        sensor_days=sensor_days,
        changes=sorted(kit_list.changes(history), reverse=True)[:_RECENT],
        closed=list(map(Alert.of, closed)),
        quarantined=quarantined,
    )


@router.get("/fleet/{gateway_id}/boots")
@allow(Scope.READ_FLEET)
def view_unplaced_boots(ctx: Ctx, gateway_id: GatewayId, page: PageNumber = 1) -> Response:
    with ctx.read() as db:
        found = boots.find(db, gateway_id)
        page, offset = turn_to(page, len(found), PAGE_SIZE)
        shown = [pipeline_state.unplaced_boot(db, one) for one in found[offset:][:PAGE_SIZE]]
    return _render(
        ctx,
        "boots",
        gateway=gateway_id,
        boots=shown,
        kept_days=ctx.settings.raw_retention_days,
        page=page,
        total=len(found),
    )


@router.get("/pipeline")
@allow(Scope.READ_FLEET)
def view_pipeline(ctx: Ctx, span: Literal["hour", "day", "week"] = "hour") -> Response:
    axis = Axis.ending_now(now_us(), *_INTAKE_VIEWS[span])
    with ctx.read() as db:
        minutes = health.ingest_history(db, axis.start_us)
        pipeline = pipeline_state.describe(db)
        messages = pipeline_state.quarantined(db, None, limit=5)
        placed = boots.gateways_with_placings(db)
    # The slot that is still filling is left out, as it would look like a drop.
    slots_us = range(axis.start_us, axis.now_us - axis.slot_us, axis.slot_us)
    samples: Counter[int] = Counter()
    for minute in minutes:
        samples[minute.minute_us // axis.slot_us * axis.slot_us] += minute.samples
    rates = {slot_us: samples[slot_us] * SECOND_US / axis.slot_us for slot_us in slots_us}
    return _render(
        ctx,
        "pipeline",
        pipeline=pipeline,
        span=span,
        axis=axis,
        intake=plot(axis, rates, formats.number, 100),
        messages=messages,
        undated=sorted({*placed, *pipeline.unplaced}),
    )


@router.get("/pipeline/quarantine")
@allow(Scope.READ_FLEET)
def view_quarantine(ctx: Ctx, gateway: OfGateway = None, page: PageNumber = 1) -> Response:
    with ctx.read() as db:
        total = pipeline_state.quarantine_count(db, gateway)
        page, offset = turn_to(page, total, PAGE_SIZE)
        messages = pipeline_state.quarantined(db, gateway, limit=PAGE_SIZE, offset=offset)
    return _render(ctx, "quarantine", messages=messages, gateway=gateway, page=page, total=total)


@router.get("/alerts")
@allow(Scope.READ_FLEET)
def view_alerts(
    ctx: Ctx, state: Literal["open", "closed"] = "open", page: PageNumber = 1
) -> Response:
    search = Search(Audience.OPERATOR, closed=state == "closed")
    with ctx.read() as db:
        total = register.count(db, search)
        page, offset = turn_to(page, total, PAGE_SIZE)
        found = register.find(db, search, limit=PAGE_SIZE, offset=offset)
    return _render(
        ctx, "alerts", alerts=list(map(Alert.of, found)), state=state, page=page, total=total
    )


@router.get("/patient-alerts/{alert_id}")
@allow(Scope.READ_PATIENTS)
def follow_patient_alert(ctx: Ctx, alert_id: RowId) -> Response:
    """Where a notification's link leads, so that the link itself names no patient."""
    return RedirectResponse(f"/patients/{alert_list.patient_alert(ctx, alert_id).patient_id}", 303)


def _render(ctx: Context, name: str, **values: Any) -> Response:
    with ctx.read() as db:
        values["service_alerts"] = list(map(Alert.of, register.open_for_service(db)))
        service = alert_list.service(db)
    return render(ctx.request, f"fleet/{name}.html", service=service, size=PAGE_SIZE, **values)


def _gateway_charts(axis: Axis, history: Sequence[Report]) -> dict[str, object]:
    beats = {seen_us: report for seen_us, report in history if report.online}
    # A slot that has both shows the disconnection.
    states = {seen_us: report.online for seen_us, report in history}
    worst_last = dict(sorted(states.items(), key=lambda item: not item[1]))
    return {
        "connection": strip(axis, worst_last),
        "backlog": plot(axis, {t: b.spool_batches for t, b in beats.items()}, formats.number, 10),
        "disk": plot(axis, {t: b.disk_free_bytes for t, b in beats.items()}, formats.size, 1e6),
    }


def _sensor_charts(axis: Axis, history: Sequence[Report], name: str) -> dict[str, object]:
    beats = {
        seen_us: sensor
        for seen_us, report in history
        for sensor in report.sensors
        if report.online and sensor.id == name
    }
    battery = {seen_us: sensor.battery_percent for seen_us, sensor in beats.items()}
    used = {t: sensor.memory.used_percent for t, sensor in beats.items() if sensor.memory}
    return {
        "memory": plot(axis, used, "{:.0f}%".format, 100),
        "link": strip(axis, {t: sensor.link == "streaming" for t, sensor in beats.items()}),
        "battery": plot(axis, battery, "{:.0f}%".format, 100),
    }
