"""The gate in front of every route. A route without a rule is refused, and stops the app starting.

    router = api_router("Notes")

    @router.post("/patients/{patient_id}/notes")
    @allow(Scope.WRITE_PATIENTS)
    def add_note(ctx: Ctx, patient_id: str, note: NoteInput) -> Note: ...

Before the route runs or its body is parsed, the gate checks the credentials, the scope and the CSRF
token. If the path has {patient_id} it also checks the care team. It writes the audit log for every
change and for every reading of such a path, under the function's name.

A route that can change stored days says `dry_run=True`, and makes its change in one `ctx.write()`.
"""

from collections.abc import Callable, Coroutine
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, TypeVar

from fastapi import APIRouter, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.routing import APIRoute
from starlette.types import Message

from bodyhub_cloud.clinic import patients
from bodyhub_cloud.clinic.accounts import audit, teams
from bodyhub_cloud.clinic.accounts.roles import Scope
from bodyhub_cloud.web.http import dry_runs, identity
from bodyhub_cloud.web.http.context import SAFE_METHODS, Context
from bodyhub_cloud.web.http.errors import (
    ForbiddenError,
    NotLoggedInError,
    Problem,
    TooLargeError,
    no_such_patient,
)

API_PREFIX = "/api/v1"
MAX_BODY_BYTES = 64 * 1024

_Endpoint = TypeVar("_Endpoint", bound=Callable[..., Any])
_Handler = Callable[[Request], Coroutine[Any, Any, Response]]


class Anyone(Enum):
    AT_ALL = "public"
    WITH_CREDENTIALS = "any session or token"
    WITH_SESSION = "any session, but no token"  # so that a token cannot make a stronger one


@dataclass(frozen=True)
class Rule:
    needs: Scope | Anyone
    max_body_bytes: int
    dry_run: bool


def allow(
    needs: Scope | Anyone, *, max_body_bytes: int = MAX_BODY_BYTES, dry_run: bool = False
) -> Callable[[_Endpoint], _Endpoint]:
    """State a route's rule. It goes between the router's decorator and the function."""

    def mark(endpoint: _Endpoint) -> _Endpoint:
        endpoint.__dict__["rule"] = Rule(needs, max_body_bytes, dry_run)
        return endpoint

    return mark


def rule_of(route: object) -> Rule | None:
    return getattr(route.endpoint, "rule", None) if isinstance(route, GuardedRoute) else None


def api_router(tag: str) -> APIRouter:
    return APIRouter(
        prefix=API_PREFIX,
        tags=[tag],
        route_class=GuardedRoute,
        responses={"4XX": {"model": Problem, "description": "Refused, with cause and remedy"}},
    )


def page_router() -> APIRouter:
    return APIRouter(route_class=GuardedRoute, include_in_schema=False)


class GuardedRoute(APIRoute):
    def get_route_handler(self) -> _Handler:
        handler = super().get_route_handler()

        async def guarded(request: Request) -> Response:
            if not (rule := rule_of(self)):
                raise ForbiddenError("This route has no access rule", "Report this as a fault.")
            request = _with_body_limit(request, rule.max_body_bytes)
            changes = request.method not in SAFE_METHODS
            if changes:
                identity.check_same_origin(request)
            if rule.needs is Anyone.AT_ALL:
                return await handler(request)
            context = await run_in_threadpool(_admit, request, rule, self.name)
            if not changes:
                return await handler(request)
            if dry_runs.is_asked(request, offered=rule.dry_run):
                return await _dry_run(replace(context, dry_run=True), handler)
            return await _change(context, handler)

        return guarded


def _admit(request: Request, rule: Rule, action: str) -> Context:
    if not (caller := identity.identify(request)):
        raise NotLoggedInError(
            "You are not logged in, or your session or token has ended",
            "Log in, or send a valid API token as `Authorization: Bearer TOKEN`.",
        )
    state = request.app.state
    context = Context(request, state.stores, state.settings, caller, action)
    request.state.context = context
    if rule.needs is Anyone.WITH_SESSION and caller.token_id:
        raise ForbiddenError("An API token cannot do this", "Log in with a password.")
    in_scope = not isinstance(rule.needs, Scope) or caller.may(rule.needs)
    if "patient_id" in request.path_params:
        _admit_to_patient(context, request.path_params["patient_id"], in_scope=in_scope)
    if not in_scope:
        raise ForbiddenError(
            f"Your {'token' if caller.token_id else 'role'} does not allow this",
            f"It needs the scope {rule.needs}. Ask an administrator.",
        )
    return context


def _admit_to_patient(context: Context, patient_id: str, *, in_scope: bool) -> None:
    well_formed = patient_id.isascii() and patient_id.isalnum()
    with context.read() as db:
        allowed = in_scope and well_formed and teams.sees(db, context.caller.user, patient_id)
        refused = not allowed and well_formed and bool(patients.find(db, [patient_id]))
    if refused or (allowed and context.request.method in SAFE_METHODS):
        context.audit_reading([patient_id], refused=refused)
    if in_scope and not allowed:
        raise no_such_patient()  # another team's patient looks the same as none


async def _dry_run(context: Context, handler: _Handler) -> Response:
    """It tells something of the patient, so it is audited as a reading."""
    request = context.request
    request.state.context = context
    if not context.caller.token_id:
        await identity.check_csrf_token(request)
    await run_in_threadpool(context.audit_reading, [request.path_params["patient_id"]])
    try:
        return await handler(request)
    except dry_runs.Ended as ended:
        return Response(ended.answer.model_dump_json(), dry_runs.STATUS, None, "application/json")


async def _change(context: Context, handler: _Handler) -> Response:
    """The audit entry is written first, so that no change can escape it."""
    request = context.request

    def record() -> int:
        with context.write() as db:
            return audit.record(db, context.act, request.path_params.get("patient_id"))

    def mark_failed() -> None:
        with context.write() as db:
            audit.mark_failed(db, request.state.audit_entry_id)

    failed = False
    try:
        if not context.caller.token_id:
            await identity.check_csrf_token(request)
        request.state.audit_entry_id = await run_in_threadpool(record)
        failed = True
        response = await handler(request)
        failed = response.status_code >= 400
        return response
    finally:
        await request.close()
        if failed:
            await run_in_threadpool(mark_failed)


def _with_body_limit(request: Request, limit_bytes: int) -> Request:
    declared = request.headers.get("Content-Length", "")
    if declared.isdecimal() and (len(declared) > 18 or int(declared) > limit_bytes):
        raise TooLargeError(limit_bytes)
    received = 0

    async def receive() -> Message:
        nonlocal received
        message = await request.receive()
        received += len(message.get("body", b""))
        if received > limit_bytes:
            raise TooLargeError(limit_bytes)
        return message

    return Request(request.scope, receive)
