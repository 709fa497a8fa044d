"""The gateway's own time. A Pi has no clock battery, so its date is wrong until NTP answers.

Everything is measured on the boot clock, which never jumps. UTC is that plus an offset, which is
unknown until the system clock is synchronised.
"""

import ctypes
import sys
import time
import uuid
from collections.abc import Callable
from pathlib import Path

from bodyhub_shared.samples import SECOND_US

# Setting the clock back would stamp two samples with one time, so up to this much is slewed.
MAX_SLEWED_US = 300 * SECOND_US
SLEW_RATE = 0.002
_TIMESYNCD_FLAG = Path("/run/systemd/timesync/synchronized")
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
_BOOT_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)
_TIME_ERROR = 5  # adjtimex(2): the clock is not synchronised


def boot_us() -> int:
    return time.clock_gettime_ns(_BOOT_CLOCK) // 1000


def system_us() -> int:
    return time.time_ns() // 1000


def boot_id() -> str:
    try:
        return _BOOT_ID.read_text().strip()
    except OSError:
        return uuid.uuid4().hex


def system_is_synchronised() -> bool:
    """Whether systemd-timesyncd, or through the kernel any other NTP client, has set the clock."""
    if sys.platform != "linux" or _TIMESYNCD_FLAG.exists():
        return True
    read_only_request = ctypes.create_string_buffer(512)
    return bool(0 <= ctypes.CDLL(None).adjtimex(read_only_request) < _TIME_ERROR)


class HostClock:
    """Follows the offset from the boot clock to UTC. Once known, it stays known for this boot."""

    def __init__(
        self,
        boot: str,
        is_synchronised: Callable[[], bool] = system_is_synchronised,
        read_boot_us: Callable[[], int] = boot_us,
        read_system_us: Callable[[], int] = system_us,
    ) -> None:
        self.boot = boot
        self.boot_us = read_boot_us
        self.offset_us: int | None = None
        self._is_synchronised = is_synchronised
        self._system_us = read_system_us
        self._updated_us = read_boot_us()

    def utc_us(self) -> int | None:
        return None if self.offset_us is None else self.boot_us() + self.offset_us

    def update(self) -> None:
        """Look at the system clock. Call it about once a second."""
        if self.offset_us is None and not self._is_synchronised():
            return
        now_us = self.boot_us()
        target_us = self._system_us() - now_us
        elapsed_us, self._updated_us = now_us - self._updated_us, now_us
        if self.offset_us is None:
            self.offset_us = target_us
            return
        error_us = target_us - self.offset_us
        if -MAX_SLEWED_US <= error_us <= SECOND_US:
            limit_us = int(elapsed_us * SLEW_RATE)
            self.offset_us += max(-limit_us, min(error_us, limit_us))
        elif self._is_synchronised():
            self.offset_us = target_us
