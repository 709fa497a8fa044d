"""Fills the templates, and lists the navigation."""

import hashlib
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlencode

from fastapi import Request
from fastapi.responses import HTMLResponse
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from bodyhub_cloud.analysis import vocabulary
from bodyhub_cloud.analysis.patient import HEIGHT_CM, MASS_KG
from bodyhub_cloud.clinic.accounts.caller import Caller
from bodyhub_cloud.clinic.accounts.roles import Scope
from bodyhub_cloud.core import formats
from bodyhub_cloud.web.http import identity

STATIC = Path(__file__).parents[1] / "static"


class Link(NamedTuple):
    label: str
    path: str
    scope: Scope


# The first one that a role may open is its home page.
NAVIGATION = (
    Link("Patients", "/patients", Scope.READ_PATIENTS),
    Link("Fleet", "/fleet", Scope.READ_FLEET),
    Link("Pipeline", "/pipeline", Scope.READ_FLEET),
    Link("Alerts", "/alerts", Scope.READ_FLEET),
    Link("Accounts", "/accounts", Scope.MANAGE_ACCOUNTS),
    Link("Audit log", "/audit", Scope.READ_AUDIT),
)


def navigation(caller: Caller | None) -> list[Link]:
    return [link for link in NAVIGATION if caller and caller.may(link.scope)]


def render(
    request: Request,
    template: str,
    /,
    *,
    status_code: int = 200,
    caller: Caller | None = None,
    **values: Any,
) -> HTMLResponse:
    """Only a public page, which the gate has not identified anyone for, needs to pass `caller`."""
    if context := getattr(request.state, "context", None):
        caller = context.caller
    text = templates.get_template(template).render(
        viewer=caller,
        navigation=navigation(caller),
        path=request.scope["path"],
        csrf_token=identity.csrf_token(request) if caller else "",
        here=lambda **changes: address_with(request, **changes),
        **values,
    )
    return HTMLResponse(text, status_code)


def address_with(request: Request, **changes: object) -> str:
    """The request's own address with some query parameters changed; None removes one."""
    kept = [pair for pair in request.query_params.multi_items() if pair[0] not in changes]
    query = urlencode(kept + [pair for pair in changes.items() if pair[1] is not None])
    return str(request.scope["path"]) + (query and f"?{query}")


def attachment(name: str) -> dict[str, str]:
    """The headers that make an answer a download."""
    return {"Content-Disposition": f'attachment; filename="{name}"'}


@cache
def static_address(name: str) -> str:
    """An address that changes with the file, so that browsers can keep it for good."""
    return f"/static/{name}?v={hashlib.sha256((STATIC / name).read_bytes()).hexdigest()[:10]}"


templates = Environment(
    loader=FileSystemLoader(STATIC.with_name("templates")),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
templates.globals.update(static=static_address, MASS_KG=MASS_KG, HEIGHT_CM=HEIGHT_CM)
templates.tests["known"] = formats.is_known
templates.filters.update(
    number=formats.number,
    percent=formats.percent,
    duration=formats.duration,
    size=formats.size,
    ago=formats.ago,
    local_second=formats.local_second,
    day=formats.day,
    dates=formats.dates,
    since_surgery=formats.since_surgery,
    clock=formats.clock,
    timestamp=formats.timestamp,
    local_input=formats.local_input,
    words=vocabulary.words,
    sentence=formats.sentence,
    plural=formats.plural,
    zip=lambda first, second: list(zip(first, second, strict=True)),
)
