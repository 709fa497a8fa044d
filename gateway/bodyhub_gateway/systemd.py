"""Tells systemd that the gateway is ready and alive: sd_notify(3)."""

import os
import socket
from contextlib import suppress


def notify(message: str) -> None:
    """Send a line such as `WATCHDOG=1`. Outside systemd this does nothing."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
            link.setblocking(False)
            link.sendto(message.encode(), "\0" + address[1:] if address[0] == "@" else address)
