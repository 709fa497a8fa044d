import shutil
import socket
import sys
from contextlib import ExitStack, contextmanager
from functools import partial
from types import SimpleNamespace

import pytest

from bodyhub_cloud.cli import main
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.fleet.broker import embedded
from bodyhub_cloud.fleet.broker.identities import enrol_gateway, revoke_gateway
from bodyhub_cloud.ops import backup, probes
from bodyhub_cloud.ops.ports import free_port
from bodyhub_cloud.storage.stores import Stores
from bodyhub_shared.errors import BodyhubError
from tests.support.confinement import Confinement, topic
from tests.support.mqtt import Probe
from tests.support.pipeline import ingesting
from tests.support.servers import Process, wait_until

PASSWORD = "the ingest's password"


@contextmanager
def serving(data_dir):
    settings = Settings(data_dir=data_dir, mqtt_port=free_port(), mqtt_password=PASSWORD)
    command = [sys.executable, "-m", "bodyhub_cloud", "serve", "broker"]
    options = {"port": settings.mqtt_port, "env": settings.to_environment()}
    with Stores.open(settings) as stores, Process(command, data_dir / "log", **options) as process:
        yield SimpleNamespace(
            settings=settings,
            process=process,
            enrol=partial(enrol_gateway, stores, settings),
            revoke=partial(revoke_gateway, stores, settings),
            ingest_password=PASSWORD,
            ingest_port=settings.mqtt_port,
        )


def open_to_lan(data_dir):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BODYHUB_DATA_DIR", str(data_dir))
        assert not main(["init", "--lan", "127.0.0.1", "--bind=127.0.0.1", f"--port={free_port()}"])


@pytest.fixture(scope="module")
def broker(tmp_path_factory, empty_data_dir):
    data_dir = shutil.copytree(empty_data_dir, tmp_path_factory.mktemp("broker") / "data")
    open_to_lan(data_dir)
    with serving(data_dir) as running:
        yield running


class TestEmbedded(Confinement):
    @pytest.mark.parametrize(
        "data",
        [b"GET / HTTP/1.1\r\n" * 9, b"\x10\x03abc", b"\x10\x00", b"\x10\xff\xff\xff\xff\x7f"],
        ids=["HTTP", "short", "empty", "endless"],
    )
    def test_garbage_ends_its_connection_quietly(self, broker, ingest, data):
        with socket.create_connection(("127.0.0.1", broker.ingest_port), timeout=60) as link:
            link.sendall(data)
            assert link.recv(16) == b""
        assert ingest.subscribe("bodyhub/+/batch")
        assert '"level": "error"' not in broker.process.log.read_text()

    def test_no_message_is_kept(self, ingest, ours, connect):
        gateway = connect(ours)
        gateway.publish(topic(ours, "batch"), b"first", retain=True)
        ingest.wait_for(topic(ours, "batch"), b"first")
        assert ingest.subscribe("bodyhub/+/+")
        gateway.publish(topic(ours, "batch"), b"second")
        ingest.wait_for(topic(ours, "batch"), b"second")
        assert ingest.messages.count((topic(ours, "batch"), b"first")) == 1

    def test_a_silent_gateway_is_given_up_after_its_keep_alive(self, broker, ingest, ours):
        fields = (ours.gateway_id, topic(ours, "health"), "will", ours.gateway_id, ours.password)
        body = b"\x00\x04MQTT\x04\xc6\x00\x01"  # with a will, and a keep-alive of 1 s
        body += b"".join(len(text).to_bytes(2) + text.encode() for text in fields)
        with socket.create_connection(("127.0.0.1", broker.ingest_port)) as link:
            link.sendall(bytes([0x10, len(body) & 0x7F | 0x80, len(body) >> 7]) + body)
            ingest.wait_for(topic(ours, "health"), b"will")


def test_gateways_connect_after_a_restore_and_sigterm_ends_it_quietly(settings, stores, tmp_path):
    open_to_lan(settings.data_dir)
    enrolment = enrol_gateway(stores, settings, "kit")
    backup.back_up(settings, tmp_path / "backup")
    backup.restore(Settings(data_dir=tmp_path / "new"), tmp_path / "backup")
    with serving(tmp_path / "new") as restored, Probe.of(enrolment) as gateway:
        assert gateway.subscribe("bodyhub/kit/receipt")
        assert probes.broker_certificate_expiry(restored.settings)
        restored.process.stop()
    assert (restored.process.child.returncode, restored.process.log.read_text()) == (0, "")


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1", "hub.example"])
def test_it_needs_tls_beyond_loopback(tmp_path, monkeypatch, host):
    monkeypatch.setattr(embedded, "_Door", None)  # so that nothing could listen if the check failed
    with pytest.raises(BodyhubError, match=r"needs TLS.*bodyhub init --lan"):
        embedded.serve(Settings(data_dir=tmp_path, mqtt_host=host, mqtt_port=free_port()))


def test_a_port_in_use_is_named(settings):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(BodyhubError, match=f"cannot listen on 127.0.0.1:{port}"):
            embedded.serve(settings.model_copy(update={"mqtt_port": port}))


def test_a_second_ingest_stands_by_and_takes_over(broker, caplog):
    with Stores.open(broker.settings) as stores, ExitStack() as first_run:
        first = first_run.enter_context(ingesting(broker.settings, stores.database))
        wait_until(lambda: first.subscribed, "the first ingest")
        with ingesting(broker.settings, stores.database) as second:
            wait_until(lambda: "stands by" in caplog.text or second.subscribed, "the second")
            assert (first.subscribed, second.subscribed) == (True, False)
            first_run.close()
            wait_until(lambda: second.subscribed, "the second to take over")
