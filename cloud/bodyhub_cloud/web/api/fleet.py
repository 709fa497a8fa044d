"""Gateways: their state, their history, enrolment and revocation."""

from typing import Annotated

from fastapi import Query, Response
from pydantic import BaseModel, Field

from bodyhub_cloud.clinic.accounts.roles import Scope
from bodyhub_cloud.core.clock import DAY_US, now_us
from bodyhub_cloud.fleet import health, kits
from bodyhub_cloud.fleet.broker import identities
from bodyhub_cloud.web.http.access import allow, api_router
from bodyhub_cloud.web.http.context import Ctx
from bodyhub_cloud.web.http.inputs import GatewayWords, Input, Line
from bodyhub_cloud.web.http.paging import Page, Paging
from bodyhub_cloud.web.http.rendering import attachment
from bodyhub_cloud.web.views import kit_list
from bodyhub_cloud.web.views.kit_list import Show
from bodyhub_cloud.web.views.shapes import Gateway, GatewayReport, SensorDay
from bodyhub_shared.enrolment import encode_enrolment
from bodyhub_shared.topics import ID_RULE

router = api_router("Fleet")

Days = Annotated[int, Query(ge=1, le=31, description="How many days to look back.")]


class NewGateway(Input):
    id: Line = Field(description=f"{ID_RULE}.", examples=["kit-001"])
    label: Line | None = Field(None, description="Operators see it, so it must name no patient.")
    replace: bool = Field(False, description="Give an enrolled gateway a new password.")


class EnrolmentFile(BaseModel):
    """The file for `bodyhub-gateway setup`. The password is not kept, and cannot be shown again."""

    version: int
    gateway_id: str
    host: str
    port: int
    password: str
    ca_pem: str | None


@router.get("/gateways")
@allow(Scope.READ_FLEET)
def list_gateways(
    ctx: Ctx, window: Paging, q: GatewayWords = "", show: Show = Show.ALL
) -> Page[Gateway]:
    """The fleet, with the gateways in the worst trouble first."""
    with ctx.read() as db:
        found = [entry for entry in kit_list.entries(db, q) if entry.belongs_to(show)]
        items = [kit_list.describe(db, entry) for entry in window.of(found)]
    return Page(items=items, next=window.next(len(found)))


@router.post("/gateways", status_code=201, response_model=EnrolmentFile)
@allow(Scope.WRITE_FLEET)
def enrol_gateway(ctx: Ctx, gateway: NewGateway) -> Response:
    """Enrol a new or a revoked gateway, and download its enrolment file."""
    enrolment = identities.enrol_gateway(
        ctx.stores, ctx.settings, gateway.id, gateway.label or "", replace=gateway.replace
    )
    with ctx.write() as db:
        ctx.audit_target(db, subject=enrolment.gateway_id)
    headers = attachment(f"{enrolment.gateway_id}.enrolment.json")
    return Response(encode_enrolment(enrolment), 201, headers, "application/json")


@router.get("/gateways/{gateway_id}")
@allow(Scope.READ_FLEET)
def read_gateway(ctx: Ctx, gateway_id: str) -> Gateway:
    with ctx.read() as db:
        return kit_list.describe(db, kit_list.entry(db, gateway_id))


@router.post("/gateways/{gateway_id}/revoke", status_code=204)
@allow(Scope.WRITE_FLEET)
def revoke_gateway(ctx: Ctx, gateway_id: str) -> None:
    """Disconnect a gateway and refuse it from now on. Its data and assignments stay."""
    identities.revoke_gateway(ctx.stores, ctx.settings, gateway_id)


@router.get("/gateways/{gateway_id}/history")
@allow(Scope.READ_FLEET)
def read_gateway_history(
    ctx: Ctx, window: Paging, gateway_id: str, days: Days = 1
) -> Page[GatewayReport]:
    """The first heartbeat and the first disconnection of each quarter of an hour, oldest first."""
    with ctx.read() as db:
        kit = kits.kit(db, gateway_id, now_us())
        reports = health.history(db, kit.id, now_us() - days * DAY_US)
    items = [GatewayReport.of(report) for report in window.of(reports)]
    return Page(items=items, next=window.next(len(reports)))


@router.get("/gateways/{gateway_id}/sensor-days")
@allow(Scope.READ_FLEET)
def read_sensor_days(ctx: Ctx, window: Paging, gateway_id: str, days: Days = 7) -> Page[SensorDay]:
    """Each assigned sensor's completeness and mounting, by UTC day of its present assignment."""
    with ctx.read() as db:
        return window.page(kit_list.sensor_days(db, kits.kit(db, gateway_id, now_us()), days))
