"""What every broker must enforce. A test class inherits these, and provides a `broker` fixture.

The fixture has `enrol(id, replace=)`, `revoke(id)`, `ingest_password` and `ingest_port`. A message
that must not arrive is followed on the same connection by one that must, so no test waits blindly.
"""

import secrets
import ssl
from contextlib import ExitStack

import pytest

from bodyhub_cloud.core.errors import ConflictError
from bodyhub_cloud.core.settings.broker import MAX_PACKET_BYTES
from bodyhub_cloud.ops.deployment.certificates import Authority
from bodyhub_shared.wire import MAX_BATCH_BYTES
from tests.support.mqtt import Probe, RefusedError
from tests.support.servers import wait_until


def new_id():
    return f"kit-{secrets.token_hex(4)}"


def topic(enrolment, channel):
    return f"bodyhub/{enrolment.gateway_id}/{channel}"


class Confinement:
    @pytest.fixture
    def connect(self):
        with ExitStack() as probes:
            yield lambda *arguments, **options: probes.enter_context(
                Probe.of(*arguments, **options)
            )

    @pytest.fixture
    def ingest(self, broker):
        with Probe(broker.ingest_port, "_ingest", broker.ingest_password) as probe:
            assert probe.subscribe("bodyhub/+/batch")
            assert probe.subscribe("bodyhub/+/health")
            yield probe

    @pytest.fixture
    def ours(self, broker):
        return broker.enrol(new_id())

    @pytest.fixture
    def theirs(self, broker):
        return broker.enrol(new_id())

    def test_a_gateway_enrolled_while_it_runs_sends_and_gets_receipts(self, ingest, ours, connect):
        assert ours.ca_pem
        gateway = connect(ours)
        assert gateway.subscribe(topic(ours, "receipt"))
        gateway.publish(topic(ours, "batch"), bytes(MAX_BATCH_BYTES))
        ingest.wait_for(topic(ours, "batch"), bytes(MAX_BATCH_BYTES))
        ingest.publish(topic(ours, "receipt"), b"receipt")
        gateway.wait_for(topic(ours, "receipt"), b"receipt")
        assert not ingest.dropped

    def test_a_gateway_cannot_publish_as_another(self, ingest, ours, theirs, connect):
        gateway, other = connect(ours), connect(theirs)
        assert other.subscribe(topic(theirs, "receipt"))
        for channel in ("batch", "health", "receipt"):
            gateway.publish(topic(theirs, channel), b"not theirs")
        gateway.publish(topic(ours, "batch"), b"ours")
        ingest.wait_for(topic(ours, "batch"), b"ours")
        ingest.publish(topic(theirs, "receipt"), b"theirs")
        other.wait_for(topic(theirs, "receipt"), b"theirs")
        assert b"not theirs" not in [payload for _, payload in ingest.messages + other.messages]

    def test_a_last_will_counts_only_for_its_own_gateway(self, ingest, ours, theirs, connect):
        try:
            stray = connect(ours, will_topic=topic(theirs, "health"))
        except RefusedError:
            pass  # the embedded broker's way; Mosquitto accepts the will and never publishes it
        else:
            stray.vanish()
        connect(ours, will_topic=topic(ours, "health")).vanish()
        ingest.wait_for(topic(ours, "health"), b"will")
        assert (topic(theirs, "health"), b"will") not in ingest.messages

    def test_a_gateway_reads_only_its_own_receipts(self, ingest, ours, theirs, connect):
        gateway = connect(ours)
        others = [topic(theirs, "receipt"), topic(theirs, "batch"), "bodyhub/+/receipt", "#"]
        others += ["$share/ingest/bodyhub/+/batch", "$SYS/#", "$CONTROL/#"]
        assert [name for name in others if gateway.subscribe(name)] == []
        assert gateway.subscribe(topic(ours, "receipt"))
        ingest.publish(topic(theirs, "receipt"), b"theirs")
        ingest.publish(topic(ours, "receipt"), b"ours")
        gateway.wait_for(topic(ours, "receipt"), b"ours")
        assert len(gateway.messages) == 1

    def test_a_gateway_cannot_take_over_a_client_id(self, ingest, ours, theirs, connect):
        other = connect(theirs)
        for client_id in ("_ingest", theirs.gateway_id):
            with pytest.raises(RefusedError):
                connect(ours, client_id=client_id)
        other.publish(topic(theirs, "batch"), b"still here")
        ingest.wait_for(topic(theirs, "batch"), b"still here")

    def test_a_wrong_password_is_refused_and_displaces_nobody(self, ingest, ours, connect):
        gateway = connect(ours)
        for user in (ours.gateway_id, "_ingest", "never-enrolled", None):
            for password in ("wrong", None):
                with pytest.raises(RefusedError):
                    Probe(ours.port, user, password, ca_pem=ours.ca_pem)
        gateway.publish(topic(ours, "batch"), b"still here")
        ingest.wait_for(topic(ours, "batch"), b"still here")

    def test_a_gateway_that_reconnects_replaces_its_dead_connection(self, ingest, ours, connect):
        old = connect(ours)
        new = connect(ours)
        wait_until(lambda: old.dropped, "the old connection to end")
        assert new.subscribe(topic(ours, "receipt"))
        ingest.publish(topic(ours, "receipt"), b"receipt")
        new.wait_for(topic(ours, "receipt"), b"receipt")

    def test_a_revoked_gateway_is_cut_off_until_enrolled_anew(self, broker, ours, theirs, connect):
        gateway, other = connect(ours), connect(theirs)
        broker.revoke(ours.gateway_id)
        wait_until(lambda: gateway.dropped, "the revoked gateway to be disconnected")
        broker.revoke(ours.gateway_id)
        with pytest.raises(RefusedError):
            connect(ours)
        assert connect(broker.enrol(ours.gateway_id)).subscribe(topic(ours, "receipt"))
        with pytest.raises(RefusedError):
            connect(ours)
        assert other.subscribe(topic(theirs, "receipt"))

    def test_a_password_is_replaced_only_on_purpose(self, broker, ours, connect):
        with pytest.raises(ConflictError, match="already enrolled"):
            broker.enrol(ours.gateway_id)
        old = connect(ours)
        new = broker.enrol(ours.gateway_id, replace=True)
        wait_until(lambda: old.dropped, "the old password's connection to end")
        with pytest.raises(RefusedError):
            connect(ours)
        assert connect(new).subscribe(topic(ours, "receipt"))

    def test_an_oversized_packet_ends_its_connection(self, ingest, ours, theirs, connect):
        gateway = connect(ours)
        gateway.publish(topic(ours, "batch"), bytes(MAX_PACKET_BYTES + 1))
        wait_until(lambda: gateway.dropped, "the connection to end")
        connect(theirs).publish(topic(theirs, "batch"), b"small")
        ingest.wait_for(topic(theirs, "batch"), b"small")
        assert topic(ours, "batch") not in dict(ingest.messages)

    def test_the_public_port_speaks_only_tls_from_its_authority(self, ours, connect, tmp_path):
        with pytest.raises(RefusedError):
            connect(ours, ca_pem=None)
        Authority.open(tmp_path, 0o600)
        with pytest.raises(ssl.SSLCertVerificationError):
            connect(ours, ca_pem=(tmp_path / "ca.pem").read_text())
