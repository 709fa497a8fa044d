import io

import pytest

from bodyhub_cloud.cli import main
from bodyhub_cloud.clinic.accounts import audit
from bodyhub_cloud.core.clock import MINUTE_US, now_us
from tests.support.web import read_all


@pytest.fixture
def admin(site):
    return site.client("administrator")


def logs_in(site, username, password):
    form = {"username": username, "password": password}
    return site.client().post("/login", data=form).status_code == 303


def test_a_new_clinician_sees_the_patients_of_the_teams_that_they_are_put_in(site, admin):
    patient = site.enrol()
    wish = {"username": "New.Nurse", "name": "New nurse", "role": "clinician"}
    created = admin.post("/api/v1/users", json=wish).json()
    assert logs_in(site, "new.nurse", created["password"])
    assert admin.post("/api/v1/users", json=wish).status_code == 409
    nurse = site.client("new.nurse")
    assert "not in a care team" in nurse.get("/patients").text
    admin.patch("/api/v1/users/new.nurse", json={"team_ids": [site.team.id]})
    assert [each["id"] for each in read_all(nurse, "/api/v1/patients")] == [patient.id]
    other = admin.post("/api/v1/teams", json={"name": "Other"}).json()
    admin.patch(f"/api/v1/patients/{patient.id}", json={"team_id": other["id"]})
    assert read_all(nurse, "/api/v1/patients") == []
    assert admin.delete(f"/api/v1/teams/{other['id']}").status_code == 409
    assert admin.put(f"/api/v1/teams/{site.team.id}", json={"name": "Other"}).status_code == 409
    assert admin.delete(f"/api/v1/teams/{site.team.id}").status_code == 204


def test_disabling_an_account_ends_its_sessions_and_tokens_for_good(site, admin):
    clients = [site.client("clinician"), site.client(token=site.token("clinician"))]
    for disabled in (True, False):
        assert admin.patch("/api/v1/users/clinician", json={"disabled": disabled}).is_success
        assert [client.get("/api/v1/me").status_code for client in clients] == [401, 401]


@pytest.mark.parametrize("change", [{"disabled": True}, {"role": "operator"}])
def test_the_last_administrator_stays(admin, change):
    assert admin.patch("/api/v1/users/administrator", json=change).status_code == 409
    admin.patch("/api/v1/users/operator", json={"role": "administrator"})
    assert admin.patch("/api/v1/users/administrator", json=change).status_code == 200


def test_a_reset_gives_a_working_password_and_lifts_the_lock(site, admin):
    for _ in range(5):
        logs_in(site, "operator", "a wrong guess")
    assert logs_in(site, **admin.post("/api/v1/users/operator/password").json())


def test_the_audit_log_says_who_read_or_changed_which_patient(site, admin):
    clinician, token = site.client("clinician"), site.client(token=site.token("clinician"))
    wish = {"name": "Simulated Zyxwv", "time_zone": "UTC"}
    patient_id = clinician.post("/api/v1/patients", json=wish).json()["id"]
    address = f"/api/v1/patients/{patient_id}"
    clinician.get("/patients")
    token.get(f"{address}/days")
    clinician.put(f"{address}/weights/2026-01-02", json={"mass_kg": 123.4})
    clinician.put(f"{address}/weights/2026-01-02", json={"mass_kg": 1})
    site.client("operator").get(address)
    admin.delete(address)

    entries = read_all(admin, "/api/v1/audit", patient_id=patient_id, limit=2)[::-1]
    assert [(e["username"], e["action"], e["change"], e["outcome"]) for e in entries] == [
        ("clinician", "enrol_patient", True, "allowed"),
        ("clinician", "view_patient_list", False, "allowed"),
        ("clinician", "read_days", False, "allowed"),
        ("clinician", "record_weight", True, "allowed"),
        ("clinician", "record_weight", True, "failed"),
        ("operator", "read_patient", False, "refused"),
        ("administrator", "erase_patient", True, "allowed"),
    ]
    assert [bool(entry["token_id"]) for entry in entries[1:3]] == [False, True]
    assert not any(told in str(entries) for told in ("Zyxwv", "123.4", "2026-01-02"))
    assert [e["username"] for e in read_all(admin, "/api/v1/audit", show="refusals")] == [
        "operator"
    ]
    assert "Erased" in admin.get("/audit").text


def test_a_live_page_is_one_entry_every_five_minutes(site, admin, monkeypatch):
    patient, clinician, start_us = site.enrol(), site.client("clinician"), now_us()
    for minutes in (0, 1, 4, 6):
        monkeypatch.setattr(audit, "now_us", lambda minutes=minutes: start_us + minutes * MINUTE_US)
        clinician.get(f"/patients/{patient.id}")
    assert len(read_all(admin, "/api/v1/audit", patient_id=patient.id)) == 2


def test_the_command_line_makes_accounts_and_tokens(site, admin, monkeypatch, capsys):
    monkeypatch.setenv("BODYHUB_DATA_DIR", str(site.settings.data_dir))

    def run(*arguments, status=0):
        assert main(["user", *arguments]) == status
        output = capsys.readouterr()
        return (output.err if status else output.out).strip()

    assert logs_in(site, "first", run("add", "first", "--role", "administrator").split()[-1])
    monkeypatch.setattr("sys.stdin", io.StringIO("a password of my own\n"))
    added = run("add", "nurse", "--role", "clinician", "--team", "Ward", "--password-stdin")
    assert added == "Added nurse."
    assert logs_in(site, "nurse", "a password of my own")
    assert logs_in(site, "nurse", run("password", "nurse").split()[-1])

    client = site.client(token=run("token", "nurse", "--scope", "patients:read"))
    assert [team["name"] for team in read_all(client, "/api/v1/teams")] == ["Ward"]
    token_id = run("list").partition("  token ")[2].split()[0]
    assert "no such token" in run("revoke", "first", token_id, status=2)
    run("revoke", "nurse", token_id)
    assert client.get("/api/v1/me").status_code == 401
    run("disable", "nurse")
    assert "disabled" in run("token", "nurse", status=2)
    assert run("enable", "nurse") == "nurse is enabled."
    assert len(read_all(admin, "/api/v1/audit", username=audit.COMMAND_LINE)) == 7
