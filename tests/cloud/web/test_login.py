import pytest

from bodyhub_cloud.clinic.accounts import credentials, login, sessions, tokens, users
from bodyhub_cloud.core.clock import DAY_US, HOUR_US, MINUTE_US, now_us
from bodyhub_cloud.web.http import identity

PASSWORD = "correct horse battery"


@pytest.fixture
def later(monkeypatch):
    """Moves the accounts' clock to so long after the test's start."""
    start_us = now_us()

    def move(offset_us):
        for module in (login, sessions, tokens, identity):
            monkeypatch.setattr(module, "now_us", lambda: start_us + offset_us)

    return move


@pytest.fixture
def client(site):
    with site.stores.database.write() as db:
        users.set_password(db, "clinician", PASSWORD)
    return site.client()


def log_in(client, password=PASSWORD, username="clinician", address="/login"):
    return client.post(address, data={"username": username, "password": password})


def is_in(client, **options):
    return client.get("/api/v1/me", **options).status_code == 200


def test_a_session_starts_with_a_password_and_ends_on_the_server(site, client):
    response = log_in(client, username=" Clinician ")
    assert {"HttpOnly", "SameSite=lax"} <= set(response.headers["Set-Cookie"].split("; "))
    assert client.get("/").headers["Location"] == "/patients"
    secret = client.cookies[identity.SESSION_COOKIE]
    client.post("/logout", data={"csrf_token": sessions.csrf_token(secret)})
    assert not is_in(client, headers={"Cookie": f"{identity.SESSION_COOKIE}={secret}"})


def test_over_https_the_cookie_is_secure(client):
    response = log_in(client, address="https://testserver/login")
    assert "Secure" in response.headers["Set-Cookie"]
    assert "max-age" in response.headers["Strict-Transport-Security"]


def test_passwords_are_hashed_at_the_documented_cost():
    assert credentials.hash_password(PASSWORD).startswith("$argon2id$v=19$m=32768,t=3,p=1$")


def test_no_secret_is_stored_as_it_is(site, client):
    log_in(client)
    log_in(site.client(), username="typed the password here")
    secrets = [PASSWORD, "typed the password", client.cookies[identity.SESSION_COOKIE]]
    secrets.append(site.token("clinician"))
    stored = b"".join(path.read_bytes() for path in site.settings.data_dir.glob("bodyhub.*"))
    assert b"$argon2id$" in stored
    assert not [secret for secret in secrets if secret.encode() in stored]


def test_a_wrong_password_an_unknown_name_and_a_disabled_account_look_alike(site, client):
    wrong = log_in(client, "not the password")
    unknown = log_in(client, username="nobody")
    without_password = log_in(client, "", "operator")
    with site.stores.database.write() as db:
        users.change(db, "clinician", disabled=True)
    answers = [wrong, unknown, without_password, log_in(client)]
    assert [answer.status_code for answer in answers] == [401] * 4
    assert wrong.text == answers[-1].text == unknown.text.replace("nobody", "clinician")


def test_guessing_is_stopped_for_a_quarter_of_an_hour(client, later):
    assert [log_in(client, "a wrong guess").status_code for _ in range(6)] == [401] * 5 + [429]
    refused = log_in(client)
    assert (refused.status_code, refused.headers["Retry-After"]) == (429, "900")
    later(16 * MINUTE_US)
    assert log_in(client).status_code == 303


def test_guesses_spread_over_addresses_or_accounts_are_stopped_too(site):
    def guesses_allowed(attempts):
        for count, (username, address) in enumerate(attempts):
            try:
                login.check_password(site.stores.database, username, "guess", address)
            except login.ThrottledError:
                return count
        return None

    assert guesses_allowed(("clinician", f"address {n}") for n in range(99)) == 20
    assert guesses_allowed((f"user{n}", "one address") for n in range(99)) == 50
    assert guesses_allowed([("operator", "a")] * 9) == guesses_allowed([("operator", "b")] * 9) == 5


def test_an_idle_session_ends_although_a_live_page_keeps_asking(site, later):
    idle, busy = site.client("clinician"), site.client("clinician")
    later(20 * MINUTE_US)
    assert is_in(busy)
    assert is_in(idle, headers={"X-Background": "1"})
    later(40 * MINUTE_US)
    assert (is_in(busy), is_in(idle)) == (True, False)


def test_a_busy_session_ends_after_twelve_hours(site, later):
    client = site.client("clinician")
    for minutes in range(25, 12 * 60, 25):
        later(minutes * MINUTE_US)
        assert is_in(client)
    later(12 * HOUR_US + MINUTE_US)
    assert not is_in(client)


@pytest.mark.parametrize(
    ("wanted", "reached"),
    [
        ("/patients%3Fpage%3D2", "/patients?page=2"),
        ("//other.invalid", "/"),
        ("/%5Cother.invalid", "/"),
        ("/%09/other.invalid", "/"),
        ("https://other.invalid", "/"),
    ],
)
def test_logging_in_leads_back_but_never_to_another_site(client, wanted, reached):
    assert (
        client.get("/patients?page=2").headers["Location"] == "/login?next=%2Fpatients%3Fpage%3D2"
    )
    assert log_in(client, address=f"/login?next={wanted}").headers["Location"] == reached


def test_changing_a_password_needs_the_old_one_and_ends_other_sessions(site, client):
    here, elsewhere = site.client("clinician"), site.client("clinician")

    def change(current, new):
        return here.put(
            "/api/v1/me/password", json={"current_password": current, "new_password": new}
        )

    assert change("a wrong guess", "caffè e cornetto").status_code == 422
    assert "too short" in change(PASSWORD, "short").json()["cause"]
    assert is_in(elsewhere)
    renewed = change(PASSWORD, "caffè e cornetto").headers["Set-Cookie"].partition(";")[0]
    assert is_in(client, headers={"Cookie": renewed})
    assert not is_in(elsewhere)
    assert log_in(client, "caffe\N{COMBINING GRAVE ACCENT} e cornetto").status_code == 303


def test_a_token_works_until_it_is_revoked_or_expires(site, later):
    owner = site.client("clinician")
    wish = {"label": "Research", "scopes": ["patients:read"], "days": 2}
    first, second = (owner.post("/api/v1/tokens", json=wish).json() for _ in range(2))
    revoked, expiring = (site.client(token=token["secret"]) for token in (first, second))
    assert revoked.get("/api/v1/me").json()["scopes"] == ["patients:read"]
    listed = owner.get("/api/v1/tokens").json()["items"]
    assert [("secret" in each, bool(each["last_used"])) for each in listed] == [
        (False, True),
        (False, False),
    ]
    assert site.client("operator").delete(f"/api/v1/tokens/{first['id']}").status_code == 404
    assert owner.get("/api/v1/tokens?everyone=true").status_code == 403
    assert owner.delete(f"/api/v1/tokens/{first['id']}").status_code == 204
    assert (is_in(revoked), is_in(expiring)) == (False, True)
    later(3 * DAY_US)
    assert not is_in(expiring)


def test_a_token_never_holds_more_than_its_owners_role(site):
    wish = {"label": "Too much", "scopes": ["patients:erase"]}
    assert site.client("clinician").post("/api/v1/tokens", json=wish).status_code == 422
    client = site.client(token=site.token("clinician"))
    site.client("administrator").patch("/api/v1/users/clinician", json={"role": "operator"})
    assert client.get("/api/v1/me").json()["scopes"] == []
