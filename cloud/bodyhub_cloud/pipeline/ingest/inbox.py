"""A bounded queue that serves gateways in turn, so that one cannot hold up the others."""

from collections import deque
from typing import NamedTuple

from bodyhub_shared.topics import Channel

MAX_WAITING_PER_GATEWAY = 2048
MAX_BYTES_PER_GATEWAY = 8 * 1024 * 1024
MAX_BYTES = 256 * 1024 * 1024


class Message(NamedTuple):
    gateway_id: str
    channel: Channel
    payload: bytes


class Inbox:
    """A message that does not fit is refused. It gets no receipt, so its gateway sends it again."""

    def __init__(self) -> None:
        self._queues: dict[str, deque[Message]] = {}
        self._gateway_bytes: dict[str, int] = {}
        self._bytes = 0

    def put(self, message: Message) -> bool:
        gateway_id, size = message.gateway_id, len(message.payload)
        held_bytes = self._gateway_bytes.get(gateway_id, 0)
        if (
            len(self._queues.get(gateway_id, ())) >= MAX_WAITING_PER_GATEWAY
            or held_bytes + size > MAX_BYTES_PER_GATEWAY
            or self._bytes + size > MAX_BYTES
        ):
            return False
        self._queues.setdefault(gateway_id, deque()).append(message)
        self._gateway_bytes[gateway_id] = held_bytes + size
        self._bytes += size
        return True

    def take(self, *, per_gateway: int, limit: int) -> list[Message]:
        """About `limit` messages at most. Gateways that were served go to the back of the line."""
        taken: list[Message] = []
        for gateway_id in list(self._queues):
            if len(taken) >= limit:
                break
            queue, held_bytes = self._queues.pop(gateway_id), self._gateway_bytes.pop(gateway_id)
            share = [queue.popleft() for _ in range(min(per_gateway, len(queue)))]
            size = sum(len(message.payload) for message in share)
            self._bytes -= size
            taken += share
            if queue:
                self._queues[gateway_id] = queue
                self._gateway_bytes[gateway_id] = held_bytes - size
        return taken
