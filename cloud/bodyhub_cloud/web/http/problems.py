"""Turns errors into answers: JSON for the API, a page for everything else."""

import logging
from collections.abc import Mapping
from urllib.parse import urlencode

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import RedirectResponse
from starlette.exceptions import HTTPException

from bodyhub_cloud.clinic.accounts.login import ThrottledError
from bodyhub_cloud.core.errors import (
    ConflictError,
    NotFoundError,
    StoreMisconfiguredError,
    StoreRefusedError,
    StoreUnavailableError,
)
from bodyhub_cloud.web.http.errors import ForbiddenError, NotLoggedInError, Problem
from bodyhub_cloud.web.http.rendering import render
from bodyhub_shared.errors import BodyhubError

_STATUSES = {
    NotLoggedInError: 401,
    ForbiddenError: 403,
    NotFoundError: 404,
    ConflictError: 409,
    ThrottledError: 429,
}
_HTTP_PROBLEMS = {
    400: ("The request could not be read", "Send well-formed JSON or form data."),
    404: ("There is nothing at this address", "Check the address."),
    405: ("This address does not accept that method", "See /api for the methods that it has."),
    413: ("", "Send less at a time."),
}
_logger = logging.getLogger(__name__)


def handle_errors(app: FastAPI) -> None:
    app.exception_handler(BodyhubError)(_known)
    app.exception_handler(StoreUnavailableError)(_unavailable)
    app.exception_handler(StoreMisconfiguredError)(_misconfigured)
    app.exception_handler(StoreRefusedError)(unexpected)
    app.exception_handler(RequestValidationError)(_invalid)
    app.exception_handler(HTTPException)(_http)


def unexpected(request: Request, error: Exception) -> Response:
    _logger.error("A request failed", exc_info=error)
    problem = Problem(
        cause="Something went wrong on the server",
        remedy="Try again. If it happens again, tell your operator the time and what you did.",
    )
    return _answer(request, 500, problem)


def _known(request: Request, error: BodyhubError) -> Response:
    status = next((code for kind, code in _STATUSES.items() if isinstance(error, kind)), 422)
    headers = {}
    if isinstance(error, NotLoggedInError):
        if not _is_api(request):
            return RedirectResponse(_login_address(request), 303)
        headers["WWW-Authenticate"] = "Bearer"
    if isinstance(error, ThrottledError):
        headers["Retry-After"] = str(error.wait_s)
    problem = Problem(cause=_encodable(error.cause), remedy=_encodable(error.remedy))
    return _answer(request, status, problem, headers)


def _unavailable(request: Request, error: StoreUnavailableError) -> Response:
    _logger.warning("%s", error)
    problem = Problem(
        cause="A database cannot be reached just now",
        remedy="Try again in a minute. Gateways keep their data meanwhile.",
    )
    return _answer(request, 503, problem, {"Retry-After": "30"})


def _misconfigured(request: Request, error: StoreMisconfiguredError) -> Response:
    _logger.error("%s", error)
    problem = Problem(
        cause="A database is not set up properly",
        remedy="Tell your operator, to whom `bodyhub doctor` gives the reason.",
    )
    return _answer(request, 503, problem)


def _invalid(request: Request, error: RequestValidationError) -> Response:
    first = error.errors()[0]
    names = [_encodable(part)[:60] for part in first["loc"][1:] if isinstance(part, str)]
    subject = f"The {names[0].replace('_', ' ')}" if names else "The request's body"
    if first["type"] == "missing":
        cause, remedy = f"{subject} is missing", "Give a value for it."
    elif first["type"] == "extra_forbidden":
        cause, remedy = f"{subject} is not a field of this request", "See /api for its fields."
    else:
        advice = first["msg"].removeprefix("Value error, ").replace("Input should", "It should")
        cause, remedy = f"{subject} is not valid", f"{_encodable(advice).rstrip('.')}."
    field = names[0] if names else None
    return _answer(request, 422, Problem(cause=cause, remedy=remedy, field=field))


def _http(request: Request, error: HTTPException) -> Response:
    cause, remedy = _HTTP_PROBLEMS.get(error.status_code, ("", ""))
    problem = Problem(cause=cause or error.detail, remedy=remedy)
    return _answer(request, error.status_code, problem, error.headers)


def _answer(
    request: Request, status: int, problem: Problem, headers: Mapping[str, str] | None = None
) -> Response:
    if _is_api(request):
        return Response(problem.model_dump_json(), status, headers, "application/json")
    response = render(request, "error.html", status_code=status, problem=problem, status=status)
    response.headers.update(headers or {})
    return response


def _is_api(request: Request) -> bool:
    return str(request.scope["path"]).startswith("/api/")


def _login_address(request: Request) -> str:
    if request.method != "GET" or request.scope["path"] == "/":
        return "/login"
    query = request.scope["query_string"].decode("latin-1")
    return "/login?" + urlencode({"next": request.scope["path"] + (query and f"?{query}")})


def _encodable(text: str) -> str:
    """Messages can quote input, and JSON lets input hold half of a surrogate pair."""
    return text.encode(errors="replace").decode()
