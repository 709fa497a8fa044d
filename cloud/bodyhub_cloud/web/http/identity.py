"""Finding who made a request, and that they meant to."""

import secrets
from urllib.parse import urlsplit

from fastapi import Request, Response

from bodyhub_cloud.clinic.accounts import sessions, tokens
from bodyhub_cloud.clinic.accounts.caller import Caller
from bodyhub_cloud.core.clock import MINUTE_US, now_us
from bodyhub_cloud.web.http.errors import ForbiddenError

SESSION_COOKIE = "bodyhub_session"
CSRF_HEADER = "X-CSRF-Token"
CSRF_FIELD = "csrf_token"
BACKGROUND_HEADER = "X-Background"  # a live page's own requests, which must not keep a session open
_TOUCH_EVERY_US = MINUTE_US // 2


def identify(request: Request) -> Caller | None:
    """The owner of the bearer token if there is one, or else of the session."""
    state = request.app.state
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    by_token = scheme.lower() == "bearer"
    secret = token.strip() if by_token else request.cookies.get(SESSION_COOKIE)
    if not secret:
        return None
    with state.stores.database.read() as db:
        if by_token:
            found = tokens.identify(db, secret)
        else:
            found = sessions.identify(db, secret, state.web_settings.session_lifetime)
    if not found:
        return None
    caller, active_us = found
    if abs(now_us() - active_us) > _TOUCH_EVERY_US and BACKGROUND_HEADER not in request.headers:
        with state.stores.database.write() as db:
            (tokens.touch if by_token else sessions.touch)(db, secret)
    return caller


def csrf_token(request: Request) -> str:
    return sessions.csrf_token(request.cookies.get(SESSION_COOKIE, ""))


async def check_csrf_token(request: Request) -> None:
    given = request.headers.get(CSRF_HEADER) or (await request.form()).get(CSRF_FIELD)
    expected = csrf_token(request)
    if not (isinstance(given, str) and given.isascii() and secrets.compare_digest(given, expected)):
        raise ForbiddenError("The page is from an earlier session", "Reload it and try again.")


def check_same_origin(request: Request) -> None:
    """Refuse what a browser says another site asked for. This also guards the log-in form."""
    if site := request.headers.get("Sec-Fetch-Site"):
        foreign = site not in ("same-origin", "none")
    else:  # browsers leave that header out over plain HTTP, except on loopback
        origin = request.headers.get("Origin")
        foreign = origin is not None and _host(origin) != request.headers.get("Host")
    if foreign:
        raise ForbiddenError("The request came from another site", "Use bodyhub's own pages.")


def set_session_cookie(request: Request, response: Response, secret: str) -> None:
    secure = request.scope["scheme"] == "https"
    response.set_cookie(SESSION_COOKIE, secret, httponly=True, samesite="lax", secure=secure)


def client_address(request: Request) -> str:
    return request.client.host if request.client else ""


def _host(origin: str) -> str | None:
    try:
        return urlsplit(origin).netloc
    except ValueError:
        return None
