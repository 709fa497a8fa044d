"""The routes that need no credentials and hold no data: health checks and static files."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import FileResponse, JSONResponse

from bodyhub_cloud.core.errors import NotFoundError
from bodyhub_cloud.web.http.access import Anyone, GuardedRoute, allow
from bodyhub_cloud.web.http.rendering import STATIC
from bodyhub_shared.errors import BodyhubError

router = APIRouter(route_class=GuardedRoute, tags=["Service"])
_MEDIA_TYPES = {".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}


@router.get("/healthz")
@allow(Anyone.AT_ALL)
async def check_alive() -> dict[str, str]:
    """Answers while the process runs."""
    return {"status": "ok"}


@router.get("/readyz", responses={503: {"description": "A store is not ready"}})
@allow(Anyone.AT_ALL)
def check_ready(request: Request, response: Response) -> dict[str, str]:
    """Whether the SQL database and the activity log can be reached and are up to date."""
    stores = request.app.state.stores
    states = {}
    for name, check in (("database", stores.database.check_schema), ("log", stores.log.check)):
        try:
            check()
            states[name] = "ok"
        except BodyhubError:
            states[name] = "unavailable"
            response.status_code = 503
    return states


@router.get("/openapi.json", include_in_schema=False)
@allow(Anyone.AT_ALL)
def read_schema(request: Request) -> Response:
    return JSONResponse(request.app.openapi())


@router.get("/static/{name}", include_in_schema=False)
@allow(Anyone.AT_ALL)
def read_static_file(name: str) -> Response:
    for path in STATIC.iterdir():
        if path.name == name:
            headers = {"Cache-Control": "public, max-age=31536000, immutable"}
            return FileResponse(path, headers=headers, media_type=_MEDIA_TYPES[path.suffix])
    raise NotFoundError("There is no such file", "Reload the page.")
