import pytest

from bodyhub_cloud.ops.deployment.certificates import Authority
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


async def refusal(config, cloud):
    async with running(config, Feed([entry(0)])) as gateway:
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
