import logging
import ssl

import httpx
import pytest

from bodyhub_cloud.clinic import patients
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.ops.deployment.certificates import Authority
from bodyhub_cloud.ops.ports import free_port
from bodyhub_cloud.web import server
from bodyhub_shared.errors import BodyhubError
from tests.support.web import open_site, running


@pytest.mark.parametrize("address", ["/login", "/nothing", "/api/v1/me", "/static/forms.js"])
def test_every_answer_has_a_strict_policy(site, address):
    headers = site.client().get(address).headers
    policy = dict(part.split(" ", 1) for part in headers["Content-Security-Policy"].split("; "))
    assert set(policy.values()) == {"'self'", "'none'"}
    assert policy["default-src"] == policy["frame-ancestors"] == "'none'"
    assert headers["X-Content-Type-Options"] == "nosniff"
    assert (headers["Cache-Control"] == "no-store") != address.startswith("/static")


@pytest.mark.parametrize("name", ["..%2Fapp.py", "%2E%2E", "%00", "app.py"])
def test_only_the_static_files_are_served(site, name):
    assert site.client().get(f"/static/{name}").status_code == 404


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        (b'{"time_zone": "UTC"}', 422, "The name is missing"),
        (b'{"name": "A", "time_zone": "Mars"}', 422, "The time zone is not valid"),
        (b'{"name": "A", "time_zone": "UTC", "mass_kg": NaN}', 422, "The mass kg is not valid"),
        (b'{"name": "A", "time_zone": "UTC", "wieght": 9}', 422, "The wieght is not a field"),
        (b'{"name": "\\ud800", "time_zone": "UTC"}', 422, "The name is not valid"),
        (b'{"name": "A\\u0000", "time_zone": "UTC"}', 422, "The name is not valid"),
        (b'{"name": " ", "time_zone": "UTC"}', 422, "The patient's name is empty"),
        (b"{", 422, "The request's body is not valid"),
        (b"[" * 50_000, 400, "The request could not be read"),
        (b" " * 70_000, 413, "The request is larger than 64 KiB"),
        ([b" " * 70_000], 413, "The request is larger than 64 KiB"),  # without a declared length
    ],
    ids=range(11),
)
def test_bad_input_gets_a_cause_and_a_remedy_and_stores_nothing(site, body, status, cause):
    client, headers = site.client("clinician"), {"Content-Type": "application/json"}
    response = client.post("/api/v1/patients", content=body, headers=headers)
    assert response.status_code == status
    assert response.json()["cause"].startswith(cause)
    assert response.json()["remedy"]
    assert client.get("/api/v1/patients").json()["items"] == []


def test_an_unforeseen_error_is_logged_and_tells_the_caller_nothing(site, monkeypatch, caplog):
    patient = site.enrol()
    monkeypatch.setattr(patients, "get", lambda *_: {}["a secret"])
    with caplog.at_level(logging.ERROR):
        response = site.client("clinician").get(f"/patients/{patient.id}")
    assert (response.status_code, "a secret" in response.text) == (500, False)
    assert "Content-Security-Policy" in response.headers
    assert caplog.records[0].exc_info[0] is KeyError


def test_while_the_log_is_down_the_list_works_and_the_rest_says_why_not(settings):
    down = Settings(data_dir=settings.data_dir, influx_url=f"http://127.0.0.1:{free_port()}")
    with open_site(down) as site:
        patient, client = site.enrol(), site.client("administrator")
        address = f"/api/v1/patients/{patient.id}"
        assert client.get("/healthz").status_code == client.get("/patients").status_code == 200
        assert client.get("/readyz").json() == {"database": "ok", "log": "unavailable"}
        assert "cannot be reached" in client.get(f"/patients/{patient.id}/day").text
        for part in ("days", "export.csv", "export.zip"):
            assert client.get(f"{address}/{part}").status_code == 503
        assert client.delete(address).status_code == 204


def test_a_port_in_use_is_explained(settings, monkeypatch):
    with running(settings) as address:
        assert httpx.get(f"{address}/readyz", trust_env=False).status_code == 200
        monkeypatch.setenv("BODYHUB_WEB_PORT", address.rpartition(":")[2])
        with pytest.raises(BodyhubError, match="BODYHUB_WEB_PORT"):
            server.serve(settings)


def test_it_serves_tls_itself_and_explains_a_missing_key(settings, tmp_path):
    Authority.open(tmp_path, 0o600).renew("web", ["127.0.0.1"], 0o600)
    files = {"web_tls_cert_file": tmp_path / "web.pem", "web_tls_key_file": tmp_path / "web.key"}
    trust = ssl.create_default_context(cafile=tmp_path / "ca.pem")
    with running(settings, **files) as address:
        secure = address.replace("http:", "https:")
        assert httpx.get(f"{secure}/healthz", verify=trust, trust_env=False).is_success
    (tmp_path / "web.key").unlink()
    with pytest.raises(BodyhubError, match="BODYHUB_WEB_TLS_KEY_FILE"), running(settings, **files):
        pass
