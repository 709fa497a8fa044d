"""Pages to look things up in: methods, and the API."""

from collections import defaultdict
from typing import Any

from fastapi import Request, Response

from bodyhub_cloud.analysis.recognition.model import SENSORS
from bodyhub_cloud.web.http import identity
from bodyhub_cloud.web.http.access import Anyone, allow, page_router
from bodyhub_cloud.web.http.context import Ctx
from bodyhub_cloud.web.http.rendering import render
from bodyhub_cloud.web.views import explanations

router = page_router()


@router.get("/methods")
@allow(Anyone.WITH_CREDENTIALS)
def view_methods(ctx: Ctx) -> Response:
    return render(
        ctx.request,
        "methods.html",
        numbers=explanations.NUMBERS,
        energy=explanations.ENERGY,
        placements=SENSORS,
        models=list(ctx.recogniser.models.values()),
    )


@router.get("/api")
@allow(Anyone.AT_ALL)
def view_api(request: Request) -> Response:
    document = request.app.openapi()
    groups = defaultdict(list)
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            groups[operation["tags"][0]].append((method.upper(), path, operation))
    return render(
        request,
        "api.html",
        caller=identity.identify(request),
        description=document["info"]["description"],
        groups=groups,
        schemas=document["components"]["schemas"],
        describe_type=describe_type,
    )


def describe_type(schema: dict[str, Any]) -> list[tuple[str, bool]]:
    """A JSON schema in a few words, each with whether it is the name of another schema."""
    if "$ref" in schema:
        return [(schema["$ref"].rpartition("/")[2], True)]
    if "anyOf" in schema:
        parts = [[("or", False), *describe_type(each)] for each in schema["anyOf"]]
        return [word for part in parts for word in part][1:]
    if "enum" in schema:
        return [(" | ".join(map(str, schema["enum"])), False)]
    if schema.get("type") == "array":
        return [("list of", False), *describe_type(schema.get("items", {}))]
    text = schema.get("format") or schema.get("type", "any")
    if "minimum" in schema and schema.get("maximum", 2**31) < 10**6:
        text += f" from {schema['minimum']:g} to {schema['maximum']:g}"
    return [(text, False)]
