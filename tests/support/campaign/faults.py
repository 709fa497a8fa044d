"""The faults. Each is a context manager: it strikes on entry, and its cause is gone on exit.

On exit a killed process is started again, as Docker or systemd would do. Nothing else is repaired.
"""

import threading
import time
from contextlib import contextmanager, suppress
from functools import partial

import paho.mqtt.client as mqtt
import psutil
from paho.mqtt.enums import CallbackAPIVersion

from bodyhub_shared.topics import Channel, topic
from bodyhub_shared.wire import MAX_BATCH_BYTES
from tests.support.campaign.scene import kill_tree
from tests.support.pipeline import messages

FORGOTTEN = "black hole, connection forgotten"  # it is felt until MQTT's keep-alive runs out
FLOOD_BATCHES = 30  # of a recording, sent round and round
FLOOD_PER_S = 3000  # six times what ingest takes from one gateway
FLOOD_LIMIT_S = 15


@contextmanager
def _killed(process):
    kill_tree(process)
    yield
    process.start()


def kill_service(name, scene, _home, _rng):
    return _killed(scene.processes[name])


def kill_gateway(_scene, home, _rng):
    return _killed(home.gateway)


@contextmanager
def kill_worker_child(scene, _home, _rng):
    """As the kernel does when memory runs out. Celery has to replace it."""
    with suppress(psutil.NoSuchProcess):
        for child in psutil.Process(scene.processes["worker"].child.pid).children():
            child.kill()
    yield


@contextmanager
def black_hole(_scene, home, _rng):
    home.link.passing.clear()
    yield
    home.link.passing.set()


@contextmanager
def black_hole_and_forget(scene, home, rng):
    with black_hole(scene, home, rng):
        yield
        home.link.forget()


@contextmanager
def full_disk(_scene, home, _rng):
    """With a limit of no bytes on its files, every write of the gateway's fails."""

    def limit(size_bytes):
        if home.gateway.child.poll() is None:
            with suppress(psutil.NoSuchProcess):
                limits = (size_bytes, psutil.RLIM_INFINITY)
                psutil.Process(home.gateway.child.pid).rlimit(psutil.RLIMIT_FSIZE, limits)

    limit(0)
    yield
    limit(psutil.RLIM_INFINITY)


@contextmanager
def garbage(scene, home, rng):
    """Nonsense on each of a streaming gateway's topics, some of it close to a real message."""
    run = next(iter(home.runs.values()))[0]
    real = messages([run], spool_id=b"nonsense")[0].payload
    flipped = bytearray(real)
    flipped[rng.randrange(13, len(real))] ^= 1 << rng.randrange(8)
    payloads = [b"", real[: rng.randrange(len(real))], bytes(flipped), b"\x02" + real[1:]]
    payloads += [b"[" * 9000, b'{"online": true, "software": "\\ud800\\u0000"}', b'{"version": 9}']
    payloads += [rng.randbytes(rng.randrange(1, 2000)) for _ in range(10)]
    _publish_on_every_topic(scene, home, payloads)
    yield


@contextmanager
def oversized(scene, home, rng):
    sizes = (MAX_BATCH_BYTES + 1, rng.randrange(2**20, 2**22))
    _publish_on_every_topic(scene, home, [rng.randbytes(size) for size in sizes])
    yield


@contextmanager
def flood(scene, _home, _rng):
    """Valid batches of one more patient, over and over, with no regard for receipts."""
    batches = [message.payload for message in messages(flood_runs(scene))]
    stop = threading.Event()

    def send(client):
        for _ in range(FLOOD_LIMIT_S * FLOOD_PER_S // len(batches)):
            for payload in batches:
                client.publish(topic("flooder", Channel.BATCH), payload)
            if client.loop(0) or stop.wait(len(batches) / FLOOD_PER_S):
                return

    with _connected(scene, "flooder") as client:
        sender = threading.Thread(target=send, args=(client,), daemon=True)
        sender.start()
        yield
        stop.set()
        sender.join()


def flood_runs(scene):
    return scene.homes[0].runs["hip"][:FLOOD_BATCHES]


@contextmanager
def _connected(scene, client_id):
    client = mqtt.Client(CallbackAPIVersion.VERSION2, client_id)
    client.connect("127.0.0.1", scene.stack.settings.mqtt_port)
    try:
        yield client
    finally:
        client.disconnect()


def _publish_on_every_topic(scene, home, payloads):
    with _connected(scene, "garbler") as client:
        for name in [*(topic(home.name, channel) for channel in Channel), "bodyhub/No Id/batch"]:
            for payload in payloads:
                last = client.publish(name, payload, qos=1)
        deadline_s = time.monotonic() + 60
        while not last.is_published():
            assert client.loop(0.1) == 0, "the broker hung up"
            assert time.monotonic() < deadline_s, "the broker takes no messages"


# These concern one home, so the others must not notice. Messages come first: they need the broker.
LOCAL = {
    "garbage": garbage,
    "oversized": oversized,
    "flood": flood,
    "black hole": black_hole,
    FORGOTTEN: black_hole_and_forget,
    "full disk": full_disk,
    "kill gateway": kill_gateway,
}
SHARED = {
    "kill worker's child": kill_worker_child,
    **{
        f"kill {name}": partial(kill_service, name)
        for name in ("worker", "redis", "influxdb", "dispatcher", "ingest", "broker", "postgres")
    },
}
FAULTS = LOCAL | SHARED
