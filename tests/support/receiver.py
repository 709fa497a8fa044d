"""The cloud as a gateway sees it: takes batches from a real broker, and sends receipts."""

import threading

from paho.mqtt.client import CallbackAPIVersion, Client

from bodyhub_shared.messages import Health, Receipt, decode_message, encode_message
from bodyhub_shared.runs import join_runs
from bodyhub_shared.samples import Run
from bodyhub_shared.topics import Channel, parse_topic, topic
from bodyhub_shared.wire import decode_batch, peek_key


class Receiver:
    """`verdict(key)` answers "stored", "rejected", "deferred", or None to lose the batch."""

    def __init__(self, port, *, keep=True):
        self.verdict = lambda key: "stored"
        self.arrivals = []
        self.batches = {}
        self.reports = []
        self._keep = keep
        self._port = port
        self._subscribed = threading.Event()
        self._client = client = Client(CallbackAPIVersion.VERSION2)
        client.reconnect_delay_set(0.1, 0.2)
        client.on_connect = lambda *_: client.subscribe(
            [(topic("+", Channel.BATCH), 0), (topic("+", Channel.HEALTH), 1)]
        )
        client.on_subscribe = lambda *_: self._subscribed.set()
        client.on_message = self._on_message

    def __enter__(self):
        self._client.connect("127.0.0.1", self._port)
        self._client.loop_start()
        assert self._subscribed.wait(60)
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()

    def runs(self, sensor_id):
        batches = list(self.batches.values())
        return [b.content for b in batches if b.sensor_id == sensor_id and type(b.content) is Run]

    def samples(self, sensor_id):
        return join_runs(self.runs(sensor_id))

    def send(self, gateway_id, payload):
        self._client.publish(topic(gateway_id, Channel.RECEIPT), payload)

    def _on_message(self, _client, _data, message):
        gateway_id, channel = parse_topic(message.topic)
        if channel is Channel.HEALTH:
            self.reports.append(decode_message(message.payload, Health))
            return
        key = peek_key(message.payload)
        self.arrivals.append(key.sequence)
        if verdict := self.verdict(key):
            if verdict == "stored" and self._keep:
                self.batches[key] = decode_batch(message.payload)
            ranges = {verdict: ((key.sequence, key.sequence),), "reason": "A test's reason."}
            self.send(gateway_id, encode_message(Receipt(spool=key.spool_id.hex(), **ranges)))
