"""Thousands of gateways in one process, each on its own TLS connection with its own identity.

They keep a real gateway's timing: a batch for each 10 s of UTC, sent 2 to 3.5 s after its end and
again every 10 s until it has a receipt, and a heartbeat every minute. They speak just enough MQTT
3.1.1 for that, since the load must leave the two cores to the system that it measures.
"""

import heapq
import random
import selectors
import socket
import ssl
import struct
import time

from benchmarks.load.signals import PLACEMENT
from bodyhub_shared.messages import Health, Receipt, SensorHealth, decode_message, encode_message
from bodyhub_shared.topics import Channel, topic

SLOT_S = 10
_CONNECT, _CONNACK, _PUBLISH, _SUBSCRIBE = 0x10, 0x20, 0x30, 0x82
_SENSOR = SensorHealth(
    id=PLACEMENT, make="simulated", link="streaming", battery_percent=80, measured_rate_hz=50
)
_HEARTBEAT = encode_message(
    Health(online=True, software="load", uptime_s=1, clock="synchronised", sensors=(_SENSOR,))
)


def packet(kind, body):
    length, header = len(body), bytearray([kind])
    while length > 127:
        header.append(length & 127 | 128)
        length >>= 7
    return bytes([*header, length]) + body


def string(text):
    return struct.pack(">H", len(text)) + text.encode()


def connect_packet(name, password):
    keep_alive_s = struct.pack(">H", 3600)
    body = string("MQTT") + b"\x04\xc2" + keep_alive_s + string(name) * 2 + string(password)
    return packet(_CONNECT, body)


def publish_packet(name, channel, payload):
    return packet(_PUBLISH, string(topic(name, channel)) + payload)


class Gateway:
    def __init__(self, number, enrolment, tls):
        self.number, self.name = number, enrolment.gateway_id
        self.unconfirmed = set()
        self._unread = b""
        plain = socket.create_connection((enrolment.host, enrolment.port), timeout=60)
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = tls.wrap_socket(plain, server_hostname=enrolment.host)
        self.socket.sendall(connect_packet(self.name, enrolment.password))
        if self.socket.recv(4) != bytes([_CONNACK, 2, 0, 0]):
            raise ConnectionError(f"The broker refused {self.name}")
        receipts = string(topic(self.name, Channel.RECEIPT))
        self.socket.sendall(packet(_SUBSCRIBE, b"\0\1" + receipts + b"\0"))
        self.socket.recv(5)

    def publish(self, channel, payload):
        self.socket.sendall(publish_packet(self.name, channel, payload))

    def read_receipts(self):
        received = self.socket.recv(65536)
        if not received:
            raise ConnectionError(f"The broker dropped {self.name}")
        self._unread += received
        while len(self._unread) >= 3:
            length, start = self._unread[1], 2
            if length > 127:
                length, start = length & 127 | self._unread[2] << 7, 3
            if len(self._unread) < start + length:
                return
            body, self._unread = (
                self._unread[start : start + length],
                self._unread[start + length :],
            )
            for first, last in decode_message(body[2 + body[1] :], Receipt).stored:
                self.unconfirmed.difference_update(range(first, last + 1))


def run_fleet(enrolments, signals, pipe):
    """Connect, say so, take the slots to send, send them, and report how many were sent again."""
    tls = ssl.create_default_context(cadata=enrolments[0].ca_pem)
    gateways = [Gateway(number, one, tls) for number, one in enumerate(enrolments)]
    selector = selectors.DefaultSelector()
    for gateway in gateways:
        selector.register(gateway.socket, selectors.EVENT_READ, gateway)
    pipe.send("connected")
    slots, chance, resent = pipe.recv(), random.Random(0), 0
    turns = [
        ((slots[0] + 1) * SLOT_S + chance.uniform(2, 3.5), n, slots[0])
        for n in range(len(gateways))
    ]
    heapq.heapify(turns)
    while turns:
        for key, _ in selector.select(max(turns[0][0] - time.time(), 0.005)):
            key.data.read_receipts()
        while turns and turns[0][0] <= time.time():
            due_s, number, slot = heapq.heappop(turns)
            gateway = gateways[number]
            resent += len(gateway.unconfirmed)
            if slot in slots:
                gateway.unconfirmed.add(slot)
                if (slot + number) % 6 == 0:
                    gateway.publish(Channel.HEALTH, _HEARTBEAT)
            for own in sorted(gateway.unconfirmed, reverse=True):
                gateway.publish(Channel.BATCH, signals.message(number, own))
            if gateway.unconfirmed and slot < slots[-1] + 12:
                heapq.heappush(turns, (due_s + SLOT_S, number, slot + 1))
    pipe.send(resent)
