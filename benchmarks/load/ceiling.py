"""The baseline: bare Mosquitto, with no TLS or access rules, and a subscriber that does nothing."""

import multiprocessing
import socket
import time

import paho.mqtt.client as mqtt

from benchmarks.load.fleet import connect_packet, publish_packet
from bodyhub_shared.topics import Channel, topic
from tests.support.servers import mosquitto


def messages_per_s(folder, signals, count):
    packets = [publish_packet("bare", Channel.BATCH, signals.message(0, n)) for n in range(1000)]
    seen_s = []
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_message = lambda *_: seen_s.append(time.monotonic())
    with mosquitto(folder, f"max_queued_messages {count}\n") as broker:
        publisher = multiprocessing.get_context("fork").Process(
            target=_publish, args=(broker.port, b"".join(packets), count // 1000), daemon=True
        )
        client.on_subscribe = lambda *_: publisher.start()
        client.connect("127.0.0.1", broker.port)
        client.subscribe(topic("+", Channel.BATCH))
        deadline_s = time.monotonic() + 60
        while len(seen_s) < count and time.monotonic() < deadline_s:
            client.loop(1)
        client.disconnect()
        publisher.kill()
    return len(seen_s) / (seen_s[-1] - seen_s[0])


def _publish(port, packets, times):
    with socket.create_connection(("127.0.0.1", port)) as connection:
        connection.sendall(connect_packet("bare", "unused"))
        for _ in range(times):
            connection.sendall(packets)
        time.sleep(60)
