"""What the emulated memories share: a transfer that is paced by the clock, and the truth."""

from dataclasses import dataclass

import numpy as np

BURST = 64  # notifications in one poll; more would fill the socket to D-Bus


@dataclass
class Freed:
    """Samples that left a memory."""

    at_us: int
    cause: str  # "erased" or "confirmed" by the client, else "overwritten" or "lost"
    true_us: np.ndarray


def joined(parts):
    parts = [(np.zeros(0, np.int64), np.zeros((0, 6))), *parts]
    return tuple(np.concatenate(column) for column in zip(*parts, strict=True))


class Memory:
    """`logged()` and `held()` give true times and values: of all it ever took, and still has."""

    def __init__(self, device):
        self.device = device
        self.freed = []
        self.on_free = lambda freed: None
        self.transfers = self.notifications = 0  # downloads begun; their notifications so far
        self.air_us = 0.0  # what the link needed for them, and for the stream meanwhile
        # Notifications of downloads, counted from 1 as `notifications` does.
        self.lose = set()  # these never arrive
        self.hang_up_after = set()  # the link ends after these
        self.behind = False  # more is due than one poll may send
        self._transfer = self._next = None
        self._free_us, self._waiting = 0, False

    def has(self, quirk):
        assert quirk in self.device.QUIRKS, quirk
        return quirk in self.device.quirks

    @property
    def transferring(self):
        return self._transfer is not None

    def mutes_stream(self):
        return self.transferring and self.has("stream_pauses")

    def begin_transfer(self, notifications):
        """`notifications` yields bytes, or None while it waits for the client."""
        self.transfers += 1
        self._transfer, self._next = notifications, None
        self.resume()

    def resume(self):
        """Time in which the link stood idle cannot be made up for."""
        self._free_us, self._waiting = self.device.now_us(), False

    def end_transfer(self):
        self._transfer, self._next, self.behind = None, None, False

    def make_way(self, frames):
        """The stream has the same link, and goes first."""
        if self.transferring and not self._waiting:
            self._occupy(sum(map(self.cost_us, frames)))

    def _occupy(self, cost_us):
        self._free_us += cost_us
        self.air_us += cost_us

    def poll(self):
        self.catch_up()
        sent = 0
        while self.transferring and sent < BURST and not self.device.hangs_up:
            if (
                not (self._next or self._prepare())
                or self._free_us + self.cost_us(self._next) > self.device.now_us()
            ):
                break
            data, self._next = self._next, None
            self._occupy(self.cost_us(data))
            self.notifications += 1
            sent += 1
            if self.notifications not in self.lose:
                self.device.notify(self.device.DATA, data)
            self.device.hangs_up |= self.notifications in self.hang_up_after
            self._prepare()
        self.behind = sent == BURST
        return sent > 0

    def _prepare(self):
        self._next = next(self._transfer, b"")
        self._waiting = self._next is None
        if self._next == b"":
            self.end_transfer()
        return self._next

    def free(self, cause, true_us):
        if len(true_us):
            self.freed.append(Freed(self.device.now_us(), cause, true_us))
            self.on_free(self.freed[-1])
