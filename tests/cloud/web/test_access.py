"""Every route, tried by everyone. Who may do what is stated here afresh, by address."""

import re

import pytest
from fastapi import APIRouter
from fastapi.routing import iter_route_contexts

from bodyhub_cloud.clinic.accounts import audit, teams, users
from bodyhub_cloud.clinic.accounts.roles import Role, Scope
from bodyhub_cloud.web import app as application
from bodyhub_cloud.web.http.access import api_router, rule_of
from bodyhub_cloud.web.http.identity import CSRF_HEADER
from tests.support.records import furnish

ADMINISTRATOR, CLINICIAN, OPERATOR = ({role.value} for role in Role)
STAFF = ADMINISTRATOR | CLINICIAN | OPERATOR
POLICY = {  # the first that matches counts
    r"GET /(healthz|readyz|openapi\.json|static/.*|api)|\w+ /login": STAFF | {None},
    r"GET /(methods|account|api/v1/(methods|models|teams|time))?|POST /logout": STAFF,
    r"\w+ /api/v1/(me|tokens)(/.*)?": STAFF,
    r"DELETE /api/v1/patients/\{patient_id\}": ADMINISTRATOR,
    r"\w+ (/api/v1)?/(accounts|audit|users|teams)(/.*)?": ADMINISTRATOR,
    r"\w+ (/api/v1)?/(patients|patient-alerts|enrol|spare-kits|calibrations)(/.*)?": (
        ADMINISTRATOR | CLINICIAN
    ),
    r"\w+ (/api/v1)?/(fleet|gateways|pipeline|quarantine|alerts|alert-service)(/.*)?": (
        ADMINISTRATOR | OPERATOR
    ),
}
SECRET_NAME = "Simulated Zyxwv"


def routes(app):
    """Method, path and rule. Those that take something away come last."""
    found = [
        (method, route.path, rule_of(route.original_route))
        for route in iter_route_contexts(app.routes)
        for method in route.methods
    ]
    last = ["DELETE /api/v1/patients/{patient_id}", "POST /logout"]
    return sorted(found, key=lambda r: (f"{r[0]} {r[1]}" in last, r[0] != "GET", r[1] == "/logout"))


def who_may(method, path):
    for pattern, roles in POLICY.items():
        if re.fullmatch(pattern, f"{method} {path}"):
            return roles
    raise AssertionError(f"Say in POLICY who may {method} {path}")


def sent_to_log_in(response):
    return response.status_code == 401 or response.headers.get("Location", "").startswith("/login")


@pytest.fixture
def ids(site):
    return furnish(site, SECRET_NAME)


@pytest.mark.parametrize("role", [None, *Role])
def test_every_route_admits_exactly_those_whom_the_policy_names(site, ids, role):
    client = site.client(role)
    for method, path, _ in routes(site.app):
        response = client.request(method, path.format(**ids))
        seen = (method, path, response.status_code)
        if role not in who_may(method, path):
            assert sent_to_log_in(response) if role is None else response.status_code == 403, seen
        elif method == "GET":
            other_kind = re.search(r"(/alerts/\{alert|\{import)_id\}$", path)
            assert response.status_code in ((404,) if other_kind else (200, 303)), seen
            assert not sent_to_log_in(response), seen
        elif path != "/login":
            assert response.status_code in (200, 201, 204, 303, 404, 409, 422), seen
        if role in (None, Role.OPERATOR):
            assert SECRET_NAME not in response.text, seen
            assert ids["patient_id"] not in response.text.replace(path.format(**ids), ""), seen


def test_another_teams_patient_looks_like_none_on_every_route_and_the_try_is_logged(site, ids):
    with site.stores.database.write() as db:
        users.create(db, "outsider", Role.CLINICIAN, password=None)
        teams.set_memberships(db, "outsider", [teams.create(db, "Another team").id])
    client, tried = site.client("outsider"), 0
    for method, path, _ in routes(site.app):
        if "{patient_id}" in path:
            real = client.request(method, path.format(**ids))
            made_up = client.request(method, path.format(**ids | {"patient_id": "p000000000000"}))
            assert real.status_code in (403, 404), (method, path)
            assert (real.status_code, real.text) == (made_up.status_code, made_up.text)
            tried += 1
        elif method == "GET":
            response = client.get(path.format(**ids))
            told = response.text + response.headers.get("Location", "")
            assert SECRET_NAME not in told, path
            assert ids["patient_id"] not in told, path
    with site.stores.database.read() as db:
        entries = audit.find(db, audit.Search(ids["patient_id"], "outsider"))
    assert [entry.act.outcome for entry in entries] == [audit.Outcome.REFUSED] * tried


def test_a_part_of_one_patients_record_cannot_be_reached_through_another(site, ids):
    mine = ids | {"patient_id": site.enrol().id}
    client = site.client("clinician")
    bodies = {"PUT": {"start": "2026-01-01T00:00", "end": None}, "POST": {}}
    for method, path, _ in routes(site.app):
        if re.search(r"\{patient_id\}.*_id\}", path):
            body = bodies.get(method)
            if body and "{label_id}" in path:
                body = body | {"activity": "walking", "end": "2026-01-01T00:01"}
            response = client.request(method, path.format(**mine), json=body)
            assert response.status_code == 404, (method, path)


def test_a_token_does_nothing_outside_its_scopes_and_cannot_make_credentials(site, ids):
    without = {
        scope: site.client(token=site.token("administrator", set(Scope) - {scope}))
        for scope in Scope
    }
    full = site.client(token=site.token("administrator"))
    for method, path, rule in routes(site.app):
        if isinstance(rule.needs, Scope):
            assert without[rule.needs].request(method, path.format(**ids)).status_code == 403, path
            assert method == "GET" or not rule.needs.endswith(":read"), f"{path} changes something"
        elif re.match(r"/api/v1/(tokens|me/password)", path):
            assert full.request(method, path.format(**ids)).status_code == 403, path


def test_every_change_in_a_session_needs_that_sessions_csrf_token(site, ids):
    client = site.client("administrator")
    del client.headers[CSRF_HEADER]
    of_another_session = {CSRF_HEADER: site.client("administrator").headers[CSRF_HEADER]}
    for method, path, _ in routes(site.app):
        if method != "GET" and path != "/login":
            for headers in ({}, of_another_session):
                response = client.request(method, path.format(**ids), headers=headers)
                assert response.status_code == 403, (method, path)


@pytest.mark.parametrize(
    "headers",
    [{"Sec-Fetch-Site": "cross-site"}, {"Origin": "http://other.invalid"}, {"Origin": "http://["}],
)
def test_a_form_on_another_site_cannot_even_log_in(site, headers):
    assert site.client().post("/login", headers=headers).status_code == 403
    assert site.client().post("/login", headers={"Origin": "http://testserver"}).status_code == 401


@pytest.mark.parametrize("router", [APIRouter(), api_router("Forgotten")], ids=["plain", "guarded"])
def test_a_route_without_a_rule_stops_the_application_starting(settings, monkeypatch, router):
    router.get("/forgotten")(lambda: "a secret")
    monkeypatch.setattr(application, "ROUTERS", (router,))
    with pytest.raises(TypeError, match="/forgotten has no access rule"):
        application.create_app(settings)


def test_a_route_that_the_policy_does_not_name_fails_this_file():
    with pytest.raises(AssertionError, match="Say in POLICY"):
        who_may("GET", "/api/v1/forgotten")
