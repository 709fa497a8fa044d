"""One's own account, and the administrator's pages."""

from fastapi import Response

from bodyhub_cloud.clinic import patients
from bodyhub_cloud.clinic.accounts import teams, tokens, users
from bodyhub_cloud.clinic.accounts.roles import Role, Scope
from bodyhub_cloud.web.http.access import Anyone, allow, page_router
from bodyhub_cloud.web.http.context import Ctx
from bodyhub_cloud.web.http.rendering import render
from bodyhub_cloud.web.views.audit_log import Search, read_page

router = page_router()
AUDIT_PAGE_SIZE = 50


@router.get("/account")
@allow(Anyone.WITH_SESSION)
def view_own_account(ctx: Ctx) -> Response:
    user = ctx.caller.user
    with ctx.read() as db:
        own_tokens, own_teams = tokens.find(db, user.username), teams.find(db, user)
    scopes = [scope for scope in Scope if ctx.caller.may(scope)]
    return render(
        ctx.request, "admin/account.html", scopes=scopes, tokens=own_tokens, teams=own_teams
    )


@router.get("/accounts")
@allow(Scope.MANAGE_ACCOUNTS)
def view_accounts(ctx: Ctx) -> Response:
    with ctx.read() as db:
        return render(
            ctx.request,
            "admin/accounts.html",
            users=users.find(db),
            teams=teams.find(db),
            memberships=teams.memberships(db),
            patient_counts=teams.patient_counts(db),
            tokens=[] if ctx.caller.token_id else tokens.find(db),
            roles=list(Role),
        )


@router.get("/audit")
@allow(Scope.READ_AUDIT)
def view_audit_log(ctx: Ctx, search: Search) -> Response:
    page = read_page(ctx, search, AUDIT_PAGE_SIZE)
    named = ctx.caller.may(Scope.READ_PATIENTS)
    with ctx.read() as db:
        found = patients.find(db, {entry.patient_id for entry in page.items if entry.patient_id})
        accounts = users.find(db)
    return render(
        ctx.request,
        "admin/audit.html",
        page=page,
        search=search,
        users=accounts,
        patients={patient.id: patient if named else None for patient in found},
    )
