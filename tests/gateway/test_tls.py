from datetime import timedelta

import pytest

from bodyhub_cloud.ops.deployment import certificates
from bodyhub_cloud.ops.deployment.certificates import Authority
from bodyhub_gateway.clock import HostClock
from tests.support.gateway import (
    Feed,
    entry,
    eventually,
    health_when,
    running,
    tls_mosquitto,
    write_config,
)
from tests.support.receiver import Receiver

pytestmark = pytest.mark.usefixtures("now")


async def refusal(config, cloud, clock=None):
    async with running(config, Feed([entry(0)]), clock=clock) as gateway:
        health = await health_when(gateway, lambda health: "not trusted" in str(health.problems))
    assert (cloud.arrivals, cloud.reports) == ([], [])
    return health.problems[0]


async def test_data_goes_to_a_broker_that_the_enrolments_authority_vouches_for(tmp_path):
    broker, port, ca_pem = tls_mosquitto(tmp_path)
    config = write_config(tmp_path, port, broker={"ca_pem": ca_pem.replace("\n", "\r\n    ")})
    with broker, Receiver(broker.port) as cloud:
        async with running(config, Feed(map(entry, range(300)))) as gateway:
            await eventually(lambda: len(cloud.batches) == 300)
            await health_when(gateway, lambda health: not health.spool_batches)
        await eventually(lambda: not cloud.reports[-1].online)


async def test_a_certificate_for_another_host_is_refused(tmp_path):
    broker, port, ca_pem = tls_mosquitto(tmp_path, "other.example")
    with broker, Receiver(broker.port) as cloud:
        config = write_config(tmp_path, port, broker={"ca_pem": ca_pem})
        assert "mismatch" in await refusal(config, cloud)


async def test_another_authority_is_refused_even_if_the_system_trusts_it(tmp_path, monkeypatch):
    broker, port, _ = tls_mosquitto(tmp_path)
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    (ours := tmp_path / "ours").mkdir()
    Authority.open(ours, 0o600)
    with broker, Receiver(broker.port) as cloud:
        config = write_config(tmp_path, port, broker={"ca_pem": (ours / "ca.pem").read_text()})
        assert "enrolment file is from this cloud" in await refusal(config, cloud)


def without_ntp():
    return HostClock("boot", lambda: False)


async def test_a_certificate_newer_than_a_stale_date_is_trusted_only_without_ntp(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(certificates, "_BACKDATING", timedelta(days=-90))
    broker, port, ca_pem = tls_mosquitto(tmp_path)
    config = write_config(tmp_path, port, broker={"ca_pem": ca_pem})
    with broker, Receiver(broker.port) as cloud:
        assert "not yet valid" in await refusal(config, cloud)
        async with running(config, clock=without_ntp()):
            await eventually(lambda: cloud.batches)


@pytest.mark.parametrize(
    ("host", "life_days", "fault"), [("127.0.0.1", -1, "expired"), ("other.example", 9, "mismatch")]
)
async def test_without_ntp_all_else_is_still_checked(tmp_path, monkeypatch, host, life_days, fault):
    monkeypatch.setattr(certificates, "SERVER_LIFE", timedelta(days=life_days))
    broker, port, ca_pem = tls_mosquitto(tmp_path, host)
    with broker, Receiver(broker.port) as cloud:
        config = write_config(tmp_path, port, broker={"ca_pem": ca_pem})
        assert fault in await refusal(config, cloud, without_ntp())
