import json
import re
import shutil
import socket
import ssl
import threading
from contextlib import contextmanager, suppress
from datetime import timedelta
from types import SimpleNamespace

import pytest

from bodyhub_cloud.cli import main
from bodyhub_cloud.core.clock import DAY_US, MINUTE_US, now_us
from bodyhub_cloud.ops.deployment import certificates
from bodyhub_cloud.ops.deployment.provisioning import create_first_admin
from bodyhub_cloud.ops.ports import free_port
from bodyhub_cloud.pipeline.ingest.inbox import Message
from bodyhub_cloud.storage.work import pending
from bodyhub_cloud.storage.work.pending import Stage, Work
from bodyhub_shared import ntp
from bodyhub_shared.topics import Channel
from tests.support import fleet, pipeline
from tests.support.corrections import days_ago, doing, run_until


@pytest.fixture
def doctor(settings, monkeypatch, capsys):
    """Runs the command with extra settings, and gives "verdict: detail" by check."""
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=50e9, total=100e9))

    def run(**more):
        given = {"data_dir": settings.data_dir, "mqtt_port": broker.getsockname()[1]}
        given |= {"clock": "trusted"} | more
        for name, value in given.items():
            monkeypatch.setenv(f"BODYHUB_{name.upper()}", str(value))
        status = main(["doctor", "--json"])
        findings = json.loads(capsys.readouterr().out)
        assert status == any(one["verdict"] == "failed" for one in findings)
        return {one["check"]: f"{one['verdict']}: {one['detail']}" for one in findings}

    with socket.create_server(("127.0.0.1", 0)) as broker:
        yield run


def troubles(findings):
    return {name for name, text in findings.items() if text.startswith(("failed", "warning"))}


def test_a_sound_embedded_deployment(doctor, stores, capsys):
    assert troubles(doctor()) == {"administrator"}
    create_first_admin(stores.database, "a long enough password")
    assert troubles(doctor()) == set()
    assert main(["doctor"]) == 0
    assert "ok       database" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("kernel_state", "verdict", "said"),
    [
        (0, "ok", "NTP has set"),
        (5, "warning", "Turn NTP on"),
        (-1, "warning", "not allowed to ask"),
    ],
)
def test_it_says_why_gateways_get_no_time(doctor, stores, monkeypatch, kernel_state, verdict, said):
    monkeypatch.setattr(ntp, "sys", SimpleNamespace(platform="linux"))
    monkeypatch.setattr(ntp, "_TIMESYNCD_FLAG", SimpleNamespace(exists=lambda: False))
    monkeypatch.setattr(ntp, "_kernel_state", lambda: kernel_state)
    found = doctor(clock="ntp")["clock"]
    assert (found.partition(":")[0], said in found) == (verdict, True)


def test_a_clock_that_jumped_or_differs_from_the_gateways_is_named(doctor, stores):
    run_until(stores, now_us() - 40 * DAY_US)
    assert re.match("warning.*Retention is held back by 40", doctor()["clock"])
    for days, said in ((2, "behind"), (-2, "ahead of")):
        fleet.report(stores, "kit", now_us(), time_us=now_us() + days * DAY_US)
        assert re.match(f"failed.*{said} the gateways", doctor()["clock"])


def test_deferred_and_unplaced_data_are_named(doctor, stores):
    pipeline.ingest(stores, pipeline.messages(doing(days_ago(-3))))
    pipeline.ingest(stores, pipeline.messages(doing(30_000_000), "other", placed=False))
    findings = doctor()
    assert re.match("warning: From 1 gateway.*in the future", findings["deferred batches"])
    assert findings["unplaced data"].startswith("warning: Batches without a time: 12,")


def test_it_creates_no_stores(doctor, tmp_path):
    assert "holds none" in doctor(data_dir=tmp_path / "typo")["database"]
    assert not (tmp_path / "typo").exists()


def test_each_dead_server_is_named_without_its_password(doctor):
    port = free_port()
    findings = doctor(
        database_url=f"postgresql://user:hunter2@127.0.0.1:{port}/name",
        redis_url=f"redis://:hunter2@127.0.0.1:{port}",
        influx_url=f"http://127.0.0.1:{port}",
        proxy_address=f"127.0.0.1:{port}",
    )
    assert troubles(findings) == {"database", "queue", "activity log", "web certificate"}
    assert findings["pipeline"].startswith("skipped")
    assert "hunter2" not in str(findings)


@pytest.mark.parametrize(
    ("setting", "check", "finding"),
    [
        (
            {"raw_retension_days": 3},
            "settings",
            "warning: Nothing reads BODYHUB_RAW_RETENSION_DAYS",
        ),
        ({"smtp_port": "many"}, "settings", "failed: The setting BODYHUB_SMTP_PORT"),
        ({"proxy_address": "127.0.0.1:70000"}, "settings", "failed: The setting BODYHUB_PROXY"),
        ({"models_dir": "no-such-folder"}, "models", "failed: no-such-folder"),
    ],
)
def test_a_wrong_setting_is_named(doctor, setting, check, finding):
    assert doctor(**setting)[check].startswith(finding)


def test_a_damaged_database_does_not_stop_the_other_checks(doctor, settings):
    (settings.data_dir / "bodyhub.sqlite3").write_bytes(b"damaged" * 1000)
    assert troubles(doctor()) == {"database"}


def test_a_stopped_broker(doctor):
    assert doctor(mqtt_port=free_port())["broker"].startswith("failed: Nothing listens")


@pytest.mark.parametrize(("free", "verdict"), [(9e9, "warning"), (0.5e9, "failed")])
def test_a_filling_disk(doctor, monkeypatch, free, verdict):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=free, total=100e9))
    assert doctor()["disk"].startswith(verdict)


@pytest.mark.parametrize(
    ("stage", "minutes", "attempts", "finding"),
    [
        (Stage.ANALYSE, 6, 0, "failed: Work has waited 6 min"),
        (Stage.REVIEW, 6, 0, "ok"),
        (Stage.REVIEW, 0, 3, "failed: Spans that keep failing: 1"),
    ],
)
def test_late_and_failing_work(doctor, stores, stage, minutes, attempts, finding):
    with stores.database.write() as db:
        pending.add(db, [Work("p", stage, 0, 1, now_us() - minutes * MINUTE_US, attempts)])
    assert doctor()["pipeline"].startswith(finding)


def test_a_silent_fleet_and_rejected_messages(doctor, stores):
    with stores.database.write() as db:
        fleet.issue_kit(db, "kit", 0)
    fleet.report(stores, "kit", now_us() - 60 * MINUTE_US)
    pipeline.ingest(stores, [Message("kit", Channel.BATCH, b"garbage")])
    assert troubles(doctor()) >= {"gateways", "quarantine"}


@contextmanager
def serving_tls(folder):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(folder / "server.pem", folder / "server.key")

    def shake_hands_twice():
        for _ in range(2):
            with suppress(OSError):
                context.wrap_socket(listener.accept()[0], server_side=True).close()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=shake_hands_twice, daemon=True).start()
        yield f"127.0.0.1:{listener.getsockname()[1]}"


@pytest.mark.parametrize(
    ("days", "host", "broker", "web"),
    [
        (60, "hub.example", "ok", "ok"),
        (10, "hub.example", "warning: It ends on", "warning: It ends on"),
        (-1, "hub.example", "failed: Gateways would refuse", "failed: It ended on"),
        (60, "other.example", "failed: Gateways would refuse", "ok"),
    ],
)
def test_the_certificates_being_served(doctor, tmp_path, monkeypatch, days, host, broker, web):
    monkeypatch.setattr(certificates, "SERVER_LIFE", timedelta(days=days))
    certificates.Authority.open(tmp_path, 0o600).renew("server", [host], 0o600)
    with serving_tls(tmp_path) as address:
        findings = doctor(
            broker_tls_address=address,
            proxy_address=address,
            broker_public_host="hub.example",  # only compared with the certificate
            broker_ca_file=tmp_path / "ca.pem",
        )
    assert findings["broker certificate"].startswith(broker)
    assert findings["web certificate"].startswith(web)
