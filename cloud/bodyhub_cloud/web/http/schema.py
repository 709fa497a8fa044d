"""The OpenAPI document, with each route's access rule written into it."""

from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from fastapi.routing import iter_route_contexts

from bodyhub_cloud.clinic.accounts.roles import Scope
from bodyhub_cloud.web.http import dry_runs
from bodyhub_cloud.web.http.access import Anyone, rule_of
from bodyhub_cloud.web.http.identity import CSRF_HEADER, SESSION_COOKIE

_DESCRIPTION = (
    "Send an API token as `Authorization: Bearer TOKEN`. A list is a page of `items` with the "
    "address of the `next`. Times are ISO 8601 with an offset, and dates are the patient's local "
    "dates. What is unknown is null. An error has a `cause` and a `remedy`."
)
_SCHEMES = {
    "token": {"type": "http", "scheme": "bearer"},
    "session": {
        "type": "apiKey",
        "in": "cookie",
        "name": SESSION_COOKIE,
        "description": f"A browser's session. A change also needs the header {CSRF_HEADER}.",
    },
}
_DRY_RUN = {
    "name": "dry_run",
    "in": "query",
    "required": False,
    "schema": {"type": "boolean", "default": False},
    "description": "Change nothing, and answer with how many stored days would be affected.",
}
_IMPACT = {
    "description": "A dry run: nothing was changed",
    "content": {"application/json": {"schema": {"$ref": "#/components/schemas/Impact"}}},
}


def describe(app: FastAPI) -> dict[str, Any]:
    document = get_openapi(
        title=app.title, version=app.version, description=_DESCRIPTION, routes=app.routes
    )
    document["components"]["securitySchemes"] = _SCHEMES
    document["components"]["schemas"]["Impact"] = dry_runs.Impact.model_json_schema()
    for route in iter_route_contexts(app.routes):
        if (rule := rule_of(route.original_route)) and route.include_in_schema:
            for method in route.methods or ():
                operation = document["paths"][route.path_format][method.lower()]
                operation["operationId"] = route.name
                operation["security"] = _security(rule.needs)
                operation["x-access"] = rule.needs.value
                if rule.dry_run:
                    operation["parameters"].append(_DRY_RUN)
                    operation["responses"][str(dry_runs.STATUS)] = _IMPACT
    return document


def _security(needs: Scope | Anyone) -> list[dict[str, list[str]]]:
    if needs is Anyone.AT_ALL:
        return []
    if needs is Anyone.WITH_SESSION:
        return [{"session": []}]
    return [{"token": [needs.value] if isinstance(needs, Scope) else []}, {"session": []}]
