"""`bodyhub-gateway run` as a process of its own, on a clock that its parent can move.

This module is also that process's entry, so it imports nothing that would add to its memory.
"""

import mmap
import sys
from pathlib import Path

from bodyhub_gateway.clock import HostClock, boot_us


class SharedTime:
    """Runs at `speed` times the real clock, and jumps when `boot_us` is set. It lies in a file."""

    def __init__(self, path, boot_utc_us=None, speed=0):
        self.path = Path(path)
        if boot_utc_us is not None:
            self.path.write_bytes(bytes(24))
        with self.path.open("r+b") as file:
            self._cells = memoryview(mmap.mmap(file.fileno(), 0)).cast("q")
        if boot_utc_us is not None:
            self._cells[1], self._cells[2] = speed, boot_utc_us
            self.boot_us = 30_000_000
        self.boot_utc_us = self._cells[2]

    def __call__(self):
        return self._cells[0] + self._cells[1] * boot_us()

    @property
    def boot_us(self):
        return self()

    @boot_us.setter
    def boot_us(self, value_us):
        self._cells[0] = value_us - self._cells[1] * boot_us()

    def gateway_command(self, config, *, booted_us=0, hurried=True):
        """A Pi that came up at `booted_us` has another boot id, and counts from there."""
        pace = "hurried" if hurried else "real"
        return [sys.executable, "-m", __name__, self.path, booted_us, pace, config]


def main(path, booted_us, pace, config):
    from bodyhub_gateway import cli
    from bodyhub_gateway.cli import run

    if pace == "hurried":
        import pytest

        from bodyhub_gateway.uplink import sender
        from tests.support.home import hurry

        hurry(pytest.MonkeyPatch())
        sender.HEARTBEAT_S = 0.2
    now, booted_us = SharedTime(path), int(booted_us)
    run.host_clock = lambda _: HostClock(
        f"boot-{booted_us}",
        lambda: True,
        lambda: now() - booted_us,
        lambda: now() + now.boot_utc_us,
    )
    return cli.main(["run", "--config", config])


if __name__ == "__main__":
    raise SystemExit(main(*sys.argv[1:]))
