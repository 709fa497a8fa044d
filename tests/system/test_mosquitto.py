"""Real Mosquitto, with the deployment's configuration and identities."""

import select

import pytest
from msgspec.structs import replace
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion
from pydantic import SecretStr

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.core.errors import NotFoundError, StoreUnavailableError
from bodyhub_cloud.core.settings.broker import BrokerSettings
from bodyhub_cloud.fleet import gateways
from bodyhub_cloud.fleet.broker import mosquitto
from bodyhub_cloud.ops import probes
from bodyhub_cloud.ops.deployment.certificates import Authority
from bodyhub_cloud.recordings import write_plain
from tests.support.confinement import Confinement, new_id, topic
from tests.support.mqtt import Probe, RefusedError
from tests.support.pipeline import ingesting, simulated_runs
from tests.support.production import Production
from tests.support.servers import wait_until


@pytest.fixture(scope="module")
def broker():
    with Production(only=["postgres", "influxdb", "setup", "mosquitto"]) as stack:
        stack.ingest_port = stack.project.port("mosquitto", 1883)
        stack.ingest_password = stack.secret("mqtt_password")
        yield stack


def restart(broker):
    broker.processes["mosquitto"].start()
    broker.wait_until_healthy("mosquitto")


class TestMosquitto(Confinement):
    def test_a_gateway_cannot_manage_identities(self, broker, ingest, ours, theirs, connect):
        gateway = connect(ours)
        command = (
            f'{{"commands": [{{"command": "deleteClient", "username": "{theirs.gateway_id}"}}]}}'
        )
        gateway.publish("$CONTROL/dynamic-security/v1", command)
        gateway.publish(topic(ours, "batch"), b"sent")
        ingest.wait_for(topic(ours, "batch"), b"sent")
        assert connect(theirs).subscribe(topic(theirs, "receipt"))

    def test_two_ingests_share_the_messages(self, broker, ours, connect):
        first, second = (
            Probe(broker.ingest_port, user, broker.ingest_password)
            for user in mosquitto.INGEST_USERS[:2]
        )
        with first, second:
            assert all(one.subscribe("$share/ingest/bodyhub/+/batch") for one in (first, second))
            gateway = connect(ours)
            for number in range(40):
                gateway.publish(topic(ours, "batch"), bytes([number]))
            wait_until(lambda: len(first.messages + second.messages) >= 40, "every message")
        assert sorted(data[0] for _, data in first.messages + second.messages) == list(range(40))
        assert len(first.messages) == len(second.messages)

    def test_ingests_with_the_same_settings_do_not_evict_each_other(self, broker, caplog):
        own = {"mqtt_user": "_ingest", "mqtt_password": SecretStr(broker.ingest_password)}
        settings = broker.settings.model_copy(update=own | {"mqtt_share": True})
        database = broker.stores.database
        with ingesting(settings, database) as first, ingesting(settings, database) as second:
            wait_until(lambda: (first.subscribed and second.subscribed) or caplog.text, "both")
            assert {"_ingest", "_ingest-16"} == {
                one._client.username for one in (first, second) if one.subscribed
            }
        assert not caplog.text

    def test_a_round_of_5000_gateways_waits_whole_for_a_busy_ingest(self, broker, ours, connect):
        count, received = 3 * 5000, []  # three sensors each
        busy = Client(CallbackAPIVersion.VERSION2, "_ingest")  # reads only when told to
        busy.username_pw_set("_ingest", broker.ingest_password)
        busy.on_message = lambda *_: received.append(None)
        busy.on_subscribe = lambda *_: busy.user_data_set("subscribed")
        busy.connect("127.0.0.1", broker.ingest_port, keepalive=600)
        busy.subscribe("$share/ingest/bodyhub/+/batch")
        wait_until(lambda: not busy.loop() and busy.user_data_get(), "the subscription")

        gateway = connect(ours)
        for _ in range(count):
            gateway.publish(topic(ours, "batch"), bytes(2500))
        assert gateway.subscribe(topic(ours, "receipt"))  # so the broker has read them all
        while len(received) < count and select.select([busy.socket()], [], [], 30)[0]:
            assert not busy.loop_read()
        busy.disconnect()
        assert len(received) == count

    def test_a_statistic_that_it_does_not_hold_is_left_out(self, broker):
        with broker.environment():
            assert mosquitto.statistics(broker.settings, BrokerSettings.load(), "unheard/of") == {}

    def test_identities_outlast_kill_9(self, broker, ours, theirs, connect):
        broker.revoke(theirs.gateway_id)
        broker.processes["mosquitto"].kill()
        restart(broker)
        assert connect(ours).subscribe(topic(ours, "receipt"))
        with pytest.raises(RefusedError):
            connect(theirs)

    def test_changes_while_it_is_down_are_reported_and_mended(self, broker, ours, connect):
        broker.processes["mosquitto"].kill()
        name = new_id()
        try:
            with pytest.raises(StoreUnavailableError, match="Mosquitto is not available"):
                broker.enrol(name)
            with pytest.raises(StoreUnavailableError, match="not cut off yet"):
                broker.revoke(ours.gateway_id)
        finally:
            restart(broker)
        with broker.stores.database.read() as db, pytest.raises(NotFoundError):
            gateways.get(db, name)
        with broker.environment():
            differing = probes.identity_mismatches(broker.stores.database, broker.settings)
            assert differing == {ours.gateway_id}
            (added,) = broker.enrol_many([name])  # this rebuilds the list from the registry
            assert not probes.identity_mismatches(broker.stores.database, broker.settings)
        assert connect(added).subscribe(topic(added, "receipt"))
        with pytest.raises(RefusedError):
            connect(ours)

    @pytest.mark.parametrize("fault", ["another authority", "another host name"])
    def test_a_real_gateway_refuses_a_wrong_certificate(self, broker, ours, tmp_path, fault):
        Authority.open(tmp_path, 0o600)
        wrong = {
            "another authority": replace(ours, ca_pem=(tmp_path / "ca.pem").read_text()),
            "another host name": replace(ours, host="localhost"),  # it is issued to 127.0.0.1
        }[fault]
        write_plain(
            simulated_runs(1_767_225_600_000_000, [(Activity.SITTING, 1)]), tmp_path / "a.csv"
        )
        with broker.gateway(wrong, {"hip": tmp_path / "a.csv"}) as gateway:
            wait_until(
                lambda: gateway.check() and "is not trusted" in gateway.log.read_text(),
                "the gateway to refuse the certificate",
            )
