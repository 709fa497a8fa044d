"""Puts the application together."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache, partial
from importlib.metadata import version

from fastapi import FastAPI
from fastapi.routing import iter_route_contexts

from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.core.settings.web import WebSettings
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.web.api import (
    accounts,
    alerts,
    audit,
    care,
    exports,
    fleet,
    imports,
    kits,
    log,
    patient_alerts,
    patients,
    pipeline,
    profile,
    sensor_warnings,
)
from bodyhub_cloud.web.http import open_routes
from bodyhub_cloud.web.http.access import rule_of
from bodyhub_cloud.web.http.headers import SecurityHeaders
from bodyhub_cloud.web.http.problems import handle_errors
from bodyhub_cloud.web.http.schema import describe
from bodyhub_cloud.web.pages import accounts as account_pages
from bodyhub_cloud.web.pages import activity, login, reference
from bodyhub_cloud.web.pages import fleet as fleet_pages
from bodyhub_cloud.web.pages import imports as import_pages
from bodyhub_cloud.web.pages import patients as patient_pages

ROUTERS = (
    open_routes.router,
    login.router,
    patients.router,
    log.router,
    profile.router,
    care.router,
    kits.router,
    sensor_warnings.router,
    imports.router,
    exports.router,
    patient_alerts.router,
    fleet.router,
    pipeline.router,
    alerts.router,
    accounts.router,
    audit.router,
    patient_pages.router,
    activity.router,
    import_pages.router,
    account_pages.router,
    reference.router,
    fleet_pages.router,
)


def create_app(settings: Settings, web_settings: WebSettings | None = None) -> FastAPI:
    app = FastAPI(
        title="bodyhub",
        version=version("bodyhub"),
        openapi_url=None,  # served by a route that has a rule
        lifespan=_lifespan,
        redirect_slashes=False,
        telemetry={"tracing": False, "metrics": False, "logs": False},  # it would see patients
    )
    app.state.settings = settings
    app.state.web_settings = web_settings or WebSettings.load()
    app.state.stores = Stores.open(settings)
    app.state.recogniser = Recogniser.load(settings.models_dir)
    app.add_middleware(SecurityHeaders)
    handle_errors(app)
    for router in ROUTERS:
        app.include_router(router)
    check_rules(app)
    app.openapi = cache(partial(describe, app))  # type: ignore[method-assign]
    return app


def check_rules(app: FastAPI) -> None:
    for route in iter_route_contexts(app.routes):
        if not rule_of(route.original_route):
            raise TypeError(
                f"The route {route.path} has no access rule. "
                "Put it on an api_router() or a page_router(), and decorate it with @allow."
            )


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    check_rules(app)
    with app.state.stores:
        yield
