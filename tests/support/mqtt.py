"""A plain MQTT client that shows what a broker allows."""

import ssl

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from tests.support.servers import wait_until


class RefusedError(Exception):
    pass


class Probe:
    """Connects at once, and never again. Raises RefusedError if the broker says no."""

    def __init__(self, port, user, password, *, client_id=None, ca_pem=None, will_topic=None):
        self.messages = []
        self.dropped = False
        self._granted = {}
        answers = []
        self._client = client = Client(
            CallbackAPIVersion.VERSION2, client_id or user or "", reconnect_on_failure=False
        )
        client.username_pw_set(user, password)
        if ca_pem:
            client.tls_set_context(ssl.create_default_context(cadata=ca_pem))
        if will_topic:
            client.will_set(will_topic, b"will", qos=1)
        client.on_connect = lambda _c, _d, _flags, code, _p: answers.append(code)
        client.on_subscribe = lambda _c, _d, mid, codes, _p: self._granted.update({mid: codes[0]})
        client.on_message = lambda _c, _d, one: self.messages.append((one.topic, one.payload))
        client.on_disconnect = lambda *_: setattr(self, "dropped", True)
        client.connect("127.0.0.1", port)
        client.loop_start()
        wait_until(lambda: answers or self.dropped, "the broker's answer")
        if not answers or answers[0].is_failure:
            self.close()
            raise RefusedError(answers)

    @classmethod
    def of(cls, enrolment, **options):
        options = {"ca_pem": enrolment.ca_pem} | options
        return cls(enrolment.port, enrolment.gateway_id, enrolment.password, **options)

    def subscribe(self, topic):
        """Whether the broker granted it."""
        _, mid = self._client.subscribe(topic)
        wait_until(lambda: mid in self._granted, "the subscription's answer")
        return not self._granted[mid].is_failure

    def publish(self, topic, payload, **options):
        self._client.publish(topic, payload, **options)

    def wait_for(self, topic, payload):
        wait_until(lambda: (topic, payload) in self.messages, f"a message on {topic}")

    def vanish(self):
        """End the connection without a goodbye."""
        self._client.socket().shutdown(2)

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()
