"""The web application for tests: clients for each role, and a real server on a free port."""

import socket
import threading
from contextlib import contextmanager

import pytest
from anyio.from_thread import start_blocking_portal
from argon2 import PasswordHasher
from fastapi.testclient import TestClient

from bodyhub_cloud.clinic import patients
from bodyhub_cloud.clinic.accounts import credentials, sessions, teams, tokens, users
from bodyhub_cloud.clinic.accounts.roles import Role
from bodyhub_cloud.core.settings.web import WebSettings
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.web.app import create_app
from bodyhub_cloud.web.http.identity import CSRF_HEADER, SESSION_COOKIE
from bodyhub_cloud.web.server import create_server
from tests.support.servers import wait_until

TEAM = "Test team"
_apps = []


class Site:
    """An application with one account per role, named as the role. The clinician is in `team`."""

    def __init__(self, app, portal=None):
        self.app = app
        self.portal = portal  # an event loop for all requests, which is quicker than one for each
        self.settings = app.state.settings
        self.stores = app.state.stores
        with self.stores.database.write() as db:
            self.team = teams.ensure(db, TEAM)
            for role in Role:
                users.create(db, role, role, password=None)
            teams.set_memberships(db, Role.CLINICIAN, [self.team.id])

    def enrol(self, name="Simulated patient", **details):
        """A patient in the clinician's care."""
        with self.stores.database.write() as db:
            patient = patients.enrol(db, name=name, **details)
            teams.place_patient(db, patient.id, self.team.id)
        return patient

    def session(self, username):
        with self.stores.database.write() as db:
            return sessions.start(db, username)

    def token(self, username, scopes=None):
        with self.stores.database.write() as db:
            return tokens.create(db, username, "test", scopes)[1]

    def client(self, username=None, *, token=None):
        """A client that is logged in and sends its CSRF token, or has an API token, or nothing."""
        client = TestClient(self.app, follow_redirects=False)
        client.portal = self.portal
        if username:
            secret = self.session(username)
            client.cookies[SESSION_COOKIE] = secret
            client.headers[CSRF_HEADER] = sessions.csrf_token(secret)
        if token:
            client.headers["Authorization"] = f"Bearer {token}"
        return client


@contextmanager
def open_site(settings):
    app = create_app(settings, WebSettings())
    with app.state.stores:
        yield Site(app)


@contextmanager
def running(settings, **web_settings):
    """Serve from a thread of this process, and give the address."""
    server = create_server(settings, WebSettings(**web_settings))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        try:
            wait_until(lambda: server.started, "the web server")
            yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            server.should_exit = True
            thread.join()


def read_all(client, address, **params):
    """Every item of a paged list."""
    items = []
    while address:
        response = client.get(address, params=params or None)
        assert response.status_code == 200, response.text
        page = response.json()
        items += page["items"]
        address, params = page["next"], None
    return items


@pytest.fixture
def site(settings, monkeypatch):
    """Empty embedded stores behind an application that is built only once, as that takes time."""
    monkeypatch.setattr(credentials, "_hasher", PasswordHasher(1, 8, 1))  # Argon2id, but quick
    if not _apps:
        _apps.append(create_app(settings, WebSettings()))
    (app,) = _apps
    with Stores.open(settings) as stores, start_blocking_portal() as portal:
        app.state.settings, app.state.stores = settings, stores
        app.state.web_settings = WebSettings()
        yield Site(app, portal)
