"""A gateway's link to the broker: a loopback TCP proxy that can swallow its traffic."""

import select
import socket
import threading
from contextlib import suppress

_POLL_S = 0.1


class Link:
    """While `passing` is clear nothing gets through, and neither end is told.

    Afterwards connections go on where they stopped, as TCP would make them, unless `forget` was
    called: then those that were open stay mute for ever, as behind a router that has restarted.
    """

    def __init__(self, broker_port):
        self.passing = threading.Event()
        self.passing.set()
        self._broker_port = broker_port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._generation = 0
        self._closed = threading.Event()
        threading.Thread(target=self._accept, daemon=True).start()

    def forget(self):
        self._generation += 1

    def close(self):
        self._closed.set()
        self.passing.set()
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                near = self._listener.accept()[0]
                threading.Thread(target=self._carry, args=(near,), daemon=True).start()

    def _carry(self, near):
        generation = self._generation
        with near, suppress(OSError):
            self.passing.wait()
            with socket.create_connection(("127.0.0.1", self._broker_port)) as far:
                other = {near: far, far: near}
                for end in other:
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                while not self._closed.is_set():
                    readable = select.select(list(other), [], [], _POLL_S)[0]
                    self.passing.wait()
                    if generation != self._generation:
                        self._closed.wait()
                        return
                    for end in readable:
                        if not (data := end.recv(65_536)):
                            return
                        other[end].sendall(data)
