"""The audit log."""

from typing import Annotated

from fastapi import Query

from bodyhub_cloud.clinic.accounts.roles import Scope
from bodyhub_cloud.web.http.access import allow, api_router
from bodyhub_cloud.web.http.context import Ctx
from bodyhub_cloud.web.http.paging import Page
from bodyhub_cloud.web.views.audit_log import AuditEntry, Search, read_page

router = api_router("Audit log")


@router.get("/audit")
@allow(Scope.READ_AUDIT)
def read_audit_log(
    ctx: Ctx, search: Search, limit: Annotated[int, Query(ge=1, le=1000)] = 100
) -> Page[AuditEntry]:
    """Who read or changed what, newest first."""
    return read_page(ctx, search, limit)
