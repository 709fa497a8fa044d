"""Logging in and out."""

import re
from typing import Annotated, Any

from fastapi import Form, Request, Response
from fastapi.responses import RedirectResponse

from bodyhub_cloud.clinic.accounts import audit, login, sessions, users
from bodyhub_cloud.web.http import identity
from bodyhub_cloud.web.http.access import Anyone, allow, page_router
from bodyhub_cloud.web.http.context import Ctx
from bodyhub_cloud.web.http.rendering import navigation, render

router = page_router()
_OWN_ADDRESS = re.compile(r"/(?![/\\])[!-~]{0,2000}")


@router.get("/")
@allow(Anyone.WITH_CREDENTIALS)
def go_home(ctx: Ctx) -> Response:
    links = navigation(ctx.caller)
    return RedirectResponse(links[0].path if links else "/api", 303)


@router.get("/login")
@allow(Anyone.AT_ALL)
def view_login(request: Request) -> Response:
    return _form(request)


@router.post("/login")
@allow(Anyone.AT_ALL)
def log_in(
    request: Request, username: Annotated[str, Form()] = "", password: Annotated[str, Form()] = ""
) -> Response:
    database = request.app.state.stores.database
    try:
        right = login.check_password(database, username, password, identity.client_address(request))
    except login.ThrottledError as error:
        response = _form(request, username, str(error), 429)
        response.headers["Retry-After"] = str(error.wait_s)
        return response
    account = users.normalise(username)
    with database.write() as db:
        if right or any(user.username == account for user in users.find(db)):
            outcome = audit.Outcome.ALLOWED if right else audit.Outcome.REFUSED
            audit.record(db, audit.Act(account, "log_in", change=False, outcome=outcome))
        if not right:
            return _form(request, username, "The user name or the password is wrong.", 401)
        sessions.end(db, request.cookies.get(identity.SESSION_COOKIE, ""))
        sessions.remove_expired(db, request.app.state.web_settings.session_lifetime)
        secret = sessions.start(db, account)
    wanted = request.query_params.get("next", "")
    response = RedirectResponse(wanted if _OWN_ADDRESS.fullmatch(wanted) else "/", 303)
    identity.set_session_cookie(request, response, secret)
    return response


@router.post("/logout")
@allow(Anyone.WITH_SESSION)
def log_out(ctx: Ctx) -> Response:
    with ctx.write() as db:
        sessions.end(db, ctx.request.cookies[identity.SESSION_COOKIE])
    response = RedirectResponse("/login", 303)
    response.delete_cookie(identity.SESSION_COOKIE)
    return response


def _form(request: Request, username: str = "", error: str = "", status: int = 200) -> Response:
    with request.app.state.stores.database.read() as db:
        no_accounts = not users.find(db)
    values: dict[str, Any] = {
        "username": username[:100],
        "error": error,
        "no_accounts": no_accounts,
    }
    return render(request, "login.html", status_code=status, **values)
