"""Notifications, sent to real HTTP and SMTP servers."""

import base64
import json
import logging
import os
import socket
import ssl
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from aiosmtpd.smtp import AuthResult
from standardwebhooks import Webhook, WebhookVerificationError

from bodyhub_cloud.alerts import register
from bodyhub_cloud.alerts.delivery import outbox
from bodyhub_cloud.alerts.delivery.channels import configured_channels
from bodyhub_cloud.alerts.delivery.sending import deliver_next
from bodyhub_cloud.alerts.engine import check_fleet
from bodyhub_cloud.alerts.kinds import Audience, Kind
from bodyhub_cloud.alerts.register import Finding, Search, Subject
from bodyhub_cloud.clinic import patients
from bodyhub_cloud.core.clock import DAY_US, HOUR_US, MINUTE_US, now_us
from bodyhub_cloud.core.settings.alerts import AlertSettings
from bodyhub_cloud.ops.deployment.certificates import Authority
from bodyhub_cloud.ops.ports import free_port
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.samples import SECOND_US
from tests.support.fleet import issue_kit, report
from tests.support.inboxes import mail_server, web_proxy, webhook_receiver
from tests.support.servers import Process, wait_until

SECRET = "whsec_" + base64.b64encode(bytes(range(32))).decode()


class Sender:
    def __init__(self, stores, **settings):
        self.database = stores.database
        self.settings = AlertSettings(public_url="https://bodyhub.example/", **settings)
        self.channels = configured_channels(self.settings)
        self.time_us = now_us()

    def open(self, *findings):
        with self.database.write() as db:
            return register.open_all(db, findings, self.time_us)

    def close(self, opened):
        with self.database.write() as db:
            register.close_all(db, opened, self.time_us)

    def deliver(self, after_us=0):
        self.time_us += after_us
        for destination, channel in self.channels.items():
            while deliver_next(self.database, destination, channel, self.settings, self.time_us):
                pass

    def errors(self):
        with self.database.read() as db:
            return [queue.error for one, queue in outbox.queues(db).items() if one in self.channels]


def silent(gateway_id="kit-1"):
    return Finding(Kind.GATEWAY_SILENT, Subject(gateway_id), "Nothing heard for 32 min.")


def by_webhook(url):
    return {"alert_webhook_url": url, "alert_webhook_secret": SECRET}


def by_mail(port, security="none"):
    return {
        "alert_email_to": "ops@example.org; night@example.org",
        "smtp_host": "127.0.0.1",
        "smtp_port": port,
        "smtp_security": security,
        "smtp_from": "bodyhub@example.org",
    }


def events(receiver):
    bodies = [json.loads(request.body) for request in receiver.requests]
    return [(body["type"], body["data"]["gateway_id"]) for body in bodies]


@pytest.fixture
def receiver():
    with webhook_receiver() as server:
        yield server


@pytest.fixture
def mailbox():
    with mail_server() as server:
        yield server


@pytest.fixture
def tls(tmp_path):
    Authority.open(tmp_path, 0o600).renew("server", ["127.0.0.1"], 0o600)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "server.pem", tmp_path / "server.key")
    return context


def test_the_reference_library_accepts_the_signature_and_refuses_a_changed_body(stores, receiver):
    sender = Sender(stores, **by_webhook(receiver.url))
    (alert,) = sender.open(silent(), silent())
    sender.deliver()
    sender.deliver(HOUR_US)
    (request,) = receiver.requests
    payload = Webhook(SECRET).verify(request.body, request.headers)
    assert (payload["version"], payload["type"]) == (1, "alert.opened")
    assert payload["data"] == {
        "id": alert.id,
        "audience": "operator",
        "summary": "Gateway silent (kit-1)",
        "kind": "gateway_silent",
        "gateway_id": "kit-1",
        "sensor": None,
        "detail": "Nothing heard for 32 min.",
        "advice": Kind.GATEWAY_SILENT.advice,
        "url": "https://bodyhub.example/fleet/kit-1",
    }
    with pytest.raises(WebhookVerificationError):
        Webhook(SECRET).verify(request.body.replace(b"kit-1", b"kit-2"), request.headers)


def test_retries_back_off_keep_their_id_and_keep_their_order(any_stores, receiver):
    sender = Sender(any_stores, **by_webhook(receiver.url))
    receiver.answer = lambda _: 503
    sender.close(sender.open(silent()))
    attempts = []
    for after_s in (0, 9, 1, 19, 1, 39):
        sender.deliver(after_s * SECOND_US)
        attempts.append(len(receiver.requests))
    assert attempts == [1, 1, 2, 2, 3, 3]
    assert sender.errors() == ["The receiver answered HTTP 503"]

    receiver.answer = lambda _: 200
    sender.deliver(SECOND_US)
    assert [event for event, _ in events(receiver)] == ["alert.opened"] * 4 + ["alert.closed"]
    assert len({request.headers["webhook-id"] for request in receiver.requests}) == 2
    assert sender.errors() == []


def test_a_notification_that_is_always_refused_holds_up_no_other(stores, receiver):
    sender = Sender(stores, **by_webhook(receiver.url))
    receiver.answer = lambda request: 400 if b"kit-1" in request.body else 200
    sender.open(silent("kit-1"), silent("kit-2"))
    sender.deliver()
    sender.deliver(HOUR_US)
    assert [gateway_id for _, gateway_id in events(receiver)] == ["kit-1", "kit-2", "kit-1"]


def test_a_redirect_is_a_failure_and_is_not_followed(stores, receiver):
    sender = Sender(stores, **by_webhook(receiver.url))
    receiver.answer = lambda _: 307
    sender.open(silent())
    sender.deliver()
    assert [request.path for request in receiver.requests] == ["/hook"]
    assert sender.errors() == ["The receiver answered HTTP 307"]


def test_servers_that_never_answer_time_out_and_no_address_is_logged(stores, caplog):
    caplog.set_level(logging.INFO)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        port = mute.getsockname()[1]
        url = f"http://127.0.0.1:{port}/a-token"
        sender = Sender(stores, **by_webhook(url), **by_mail(port), alert_timeout_s=0.1)
        sender.open(silent())
        sender.deliver()
    assert sender.errors() == ["The server did not answer in time"] * 2
    assert "a-token" not in caplog.text


def test_a_dead_webhook_is_reported_by_mail_and_given_up_after_three_days(stores, mailbox):
    dead = by_webhook(f"http://127.0.0.1:{free_port()}/")
    sender = Sender(stores, **dead, **by_mail(mailbox.port), alert_open_after_s=0)
    sender.open(Finding(Kind.TEST, detail="A test."))
    sender.deliver()
    check_fleet(sender.database, sender.settings, sender.channels, sender.time_us + 16 * MINUTE_US)
    sender.deliver()
    assert [message["Subject"] for message in mailbox.messages] == [
        "[bodyhub] Opened: Test alert",
        "[bodyhub] Opened: Notifications failing",
    ]
    check_fleet(sender.database, sender.settings, sender.channels, sender.time_us + 4 * DAY_US)
    with sender.database.read() as db:
        assert not any(queue.error for queue in outbox.queues(db).values())


def test_a_burst_is_one_mail_and_a_refusal_is_retried(stores, mailbox):
    sender = Sender(stores, **by_mail(mailbox.port))
    mailbox.answer = "451 Try later"
    sender.open(*(silent(f"kit-{number}") for number in range(50)))
    sender.deliver()
    assert sender.errors() == ["The mail server answered 451"]
    mailbox.answer = "250 OK"
    sender.deliver(MINUTE_US)
    (message,) = mailbox.messages
    assert message["Subject"] == "[bodyhub] Alerts: 50 opened, 0 closed"
    assert "https://bodyhub.example/fleet/kit-49" in message.get_content()
    assert mailbox.recipients == [["ops@example.org", "night@example.org"]]


@pytest.mark.filterwarnings("ignore:Session.login_data", "ignore:Requiring AUTH")
@pytest.mark.parametrize("security", ["starttls", "tls"])
def test_only_a_trusted_certificate_gets_the_password_or_the_alert(stores, tls, tmp_path, security):
    passwords = []

    def check_password(_server, _session, _envelope, _mechanism, login):
        passwords.append(login.password)
        return AuthResult(success=True)

    options = {"tls_context": tls} if security == "starttls" else {"ssl_context": tls}
    options |= {"authenticator": check_password, "auth_require_tls": security == "starttls"}
    with mail_server(**options) as mailbox, webhook_receiver(tls) as receiver:
        settings = by_mail(mailbox.port, security) | by_webhook(receiver.url)
        settings |= {"smtp_user": "bodyhub", "smtp_password": "sesame"}
        stranger = Sender(stores, **settings)
        stranger.open(silent())
        stranger.deliver()
        assert stranger.errors() == ["The server's certificate is not trusted"] * 2
        assert passwords == []
        Sender(stores, **settings, alert_ca_file=tmp_path / "ca.pem").deliver(MINUTE_US)
    assert (passwords, len(mailbox.messages), len(receiver.requests)) == ([b"sesame"], 1, 1)


@pytest.mark.parametrize("secure", [False, True], ids=["http", "https"])
def test_a_webhook_goes_through_its_own_proxy_alone(stores, tls, tmp_path, caplog, secure):
    caplog.set_level(logging.DEBUG)
    with (
        webhook_receiver(tls if secure else None) as outside,
        webhook_receiver() as inside,
        web_proxy(tmp_path, "BasicAuth hub open-sesame") as proxy,
    ):
        settings = by_webhook(outside.url) | {"alert_ca_file": tmp_path / "ca.pem"}
        settings |= {
            "patient_alert_webhook_url": inside.url,
            "patient_alert_webhook_secret": SECRET,
        }
        address = f"127.0.0.1:{proxy.port}"
        with stores.database.write() as db:
            patient = patients.enrol(db, name="Simulated patient")
        stranger = Sender(stores, **settings, alert_webhook_proxy=f"http://{address}")
        stranger.open(silent(), Finding(Kind.LOW_ACTIVITY, Subject(patient_id=patient.id), "Low"))
        stranger.deliver()
        assert (len(outside.requests), len(inside.requests)) == (0, 1)
        (error,) = filter(None, stranger.errors())
        assert error.endswith("HTTP 407, by way of the proxy")

        known = Sender(
            stores, **settings, alert_webhook_proxy=f"http://hub:open%2Dsesame@{address}"
        )
        known.deliver(MINUTE_US)
        (request,) = outside.requests
    Webhook(SECRET).verify(request.body, request.headers)
    assert "proxy-authorization" not in map(str.lower, request.headers)
    seen = proxy.log.read_text()
    assert (f"CONNECT 127.0.0.1:{outside.server_port}" if secure else outside.url) in seen
    assert inside.url not in seen
    assert "sesame" not in caplog.text


def test_a_proxy_is_never_gone_around_and_makes_no_certificate_trusted(stores, tls, tmp_path):
    with webhook_receiver(tls) as receiver:
        with web_proxy(tmp_path) as proxy:
            settings = by_webhook(receiver.url)
            settings |= {"alert_webhook_proxy": f"http://127.0.0.1:{proxy.port}"}
            sender = Sender(stores, **settings)
            sender.open(silent())
            sender.deliver()
        assert sender.errors() == ["The server's certificate is not trusted, by way of the proxy"]
        Sender(stores, **settings, alert_ca_file=tmp_path / "ca.pem").deliver(MINUTE_US)
    assert sender.errors() == ["The connection failed (ConnectError), by way of the proxy"]
    assert receiver.requests == []


def test_a_proxy_that_speaks_tls_is_checked_against_the_same_authority(stores, tls, tmp_path):
    with webhook_receiver(tls) as proxy, webhook_receiver() as receiver:
        settings = by_webhook(receiver.url) | {"alert_ca_file": tmp_path / "ca.pem"}
        sender = Sender(stores, **settings, alert_webhook_proxy=proxy.url.removesuffix("/hook"))
        sender.open(silent())
        sender.deliver()
    assert [request.path for request in proxy.requests] == [receiver.url]


def test_mail_is_not_sent_in_the_clear_when_starttls_is_missing(stores, mailbox):
    sender = Sender(stores, **by_mail(mailbox.port, "starttls"))
    sender.open(silent())
    sender.deliver()
    assert mailbox.messages == []
    assert "does not offer the encryption" in sender.errors()[0]


def test_a_patients_alert_carries_only_its_number_and_only_to_the_care_team(stores, mailbox):
    with webhook_receiver() as operators, webhook_receiver() as care_team:
        sender = Sender(
            stores,
            **by_webhook(operators.url),
            **by_mail(mailbox.port),
            patient_alert_webhook_url=care_team.url,
            patient_alert_webhook_secret=SECRET,
            patient_alert_email_to="ward@example.org",
        )
        with stores.database.write() as db:
            patient = patients.enrol(db, name="Simulated patient")
        (alert,) = sender.open(
            Finding(Kind.LOW_ACTIVITY, Subject(patient_id=patient.id), "9 steps")
        )
        sender.deliver()
    link = f"https://bodyhub.example/patient-alerts/{alert.id}"
    summary = f"Patient alert {alert.id}"
    assert operators.requests == []
    payload = json.loads(care_team.requests[0].body)
    assert payload["text"] == f"Opened: {summary}"
    assert payload["data"] == {
        "id": alert.id,
        "audience": "care_team",
        "summary": summary,
        "url": link,
    }
    assert mailbox.recipients == [["ward@example.org"]]
    assert mailbox.messages[0]["Subject"] == f"[bodyhub] Opened: {summary}"
    headline, _time, *rest = mailbox.messages[0].get_content().splitlines()
    assert (headline, rest) == (f"Opened: {summary}", [link])


@pytest.mark.parametrize(
    ("environment", "complaint"),
    [
        ({"ALERT_WEBHOOK_URL": "hooks.example/a-token"}, "ALERT_WEBHOOK_URL is not valid"),
        (
            {"ALERT_WEBHOOK_URL": "https://hooks.example/a-token"},
            "Set BODYHUB_ALERT_WEBHOOK_SECRET",
        ),
        ({"ALERT_WEBHOOK_PROXY": "socks5://a-token@proxy.example"}, "PROXY is not valid"),
        ({"ALERT_WEBHOOK_PROXY": "http://hub:12#a-token@proxy.example"}, "percent-encoded"),
        ({"ALERT_WEBHOOK_SECRET": "a-token"}, "openssl rand"),
        ({"ALERT_EMAIL_TO": "ops@example.org\nBcc: x@example.org"}, "ALERT_EMAIL_TO is not valid"),
        ({"PATIENT_ALERT_EMAIL_TO": "ward@example.org"}, "Set BODYHUB_SMTP_HOST"),
    ],
)
def test_a_wrong_setting_is_named_at_the_start(monkeypatch, environment, complaint):
    for name, value in environment.items():
        monkeypatch.setenv(f"BODYHUB_{name}", value)
    with pytest.raises(BodyhubError, match=complaint) as refusal:
        configured_channels(AlertSettings.load())
    assert "a-token" not in str(refusal.value)


def test_the_service_killed_in_mid_delivery_sends_again_and_opens_nothing_twice(
    stores, settings, receiver, tmp_path
):
    with stores.database.write() as db:
        issue_kit(db, "kit-1", 0)
    report(stores, "kit-1", now_us() - HOUR_US)
    own = by_webhook(receiver.url) | {"alert_interval_s": 0.1, "alert_timeout_s": 0.25}
    own |= {"alert_open_after_s": 0, "alert_close_after_s": 0, "alert_retry_s": 0.1}
    environment = os.environ | settings.to_environment()
    environment |= {f"BODYHUB_{name.upper()}": str(value) for name, value in own.items()}
    command = [sys.executable, "-m", "bodyhub_cloud", "serve", "alerts"]
    service = Process(command, tmp_path / "alerts.log", env=environment)
    with ExitStack() as running:
        receiver.answer = lambda _: service.kill() or 200
        running.enter_context(service)
        wait_until(lambda: service.child.returncode, "the first delivery")
        receiver.answer = lambda _: 200
        service.start()
        wait_until(lambda: service.check() and len(receiver.requests) > 1, "the second delivery")
        report(stores, "kit-1", now_us())
        wait_until(lambda: ("alert.closed", "kit-1") in events(receiver), "the closing")
    assert service.child.returncode == 0
    assert len({request.headers["webhook-id"] for request in receiver.requests}) == 2
    with stores.database.read() as db:
        assert register.count(db, Search(Audience.OPERATOR, closed=None)) == 1


def test_the_manuals_function_verifies_a_signature(stores, receiver):
    manual = (Path(__file__).parents[3] / "docs/operators/alerts.md").read_text()
    names = {}
    exec(manual.partition("```python\n")[2].partition("```")[0], names)
    sender = Sender(stores, **by_webhook(receiver.url))
    sender.open(silent())
    sender.deliver()
    (request,) = receiver.requests
    assert names["is_genuine"](SECRET, request.headers, request.body)
    assert not names["is_genuine"](SECRET, request.headers, request.body + b" ")
    assert all(f"`{kind}`" in manual for kind in Kind if kind != Kind.TEST)
