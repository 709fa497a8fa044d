"""The gateway's own time. A Pi has no clock battery, so its date is wrong until NTP answers.

Everything is measured on the boot clock, which never jumps. UTC is that plus an offset, which is
unknown until the system clock is synchronised or, failing that, the cloud tells the time.
"""

import time
import uuid
from collections.abc import Callable
from pathlib import Path

from bodyhub_shared.messages import CloudTime
from bodyhub_shared.ntp import system_is_synchronised
from bodyhub_shared.samples import SECOND_US

# Setting the clock back would stamp two samples with one time, so up to this much is slewed.
MAX_SLEWED_US = 300 * SECOND_US
SLEW_RATE = 0.002
MAX_ROUND_TRIP_US = 10 * SECOND_US
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
_BOOT_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


def boot_us() -> int:
    return time.clock_gettime_ns(_BOOT_CLOCK) // 1000


def system_us() -> int:
    return time.time_ns() // 1000


def boot_id() -> str:
    try:
        return _BOOT_ID.read_text().strip()
    except OSError:
        return uuid.uuid4().hex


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
        self.has_ntp = False  # whether it has vouched for the system clock, which then rules
        self.problem: str | None = None
        self._cloud_offset_us: int | None = None
        self._correction: str | None = None  # stays a problem, as the data stays misdated
        self._is_synchronised = is_synchronised
        self._system_us = read_system_us
        self._updated_us = read_boot_us()

    def utc_us(self) -> int | None:
        return None if self.offset_us is None else self.boot_us() + self.offset_us

    def earliest_us(self) -> int:
        """The time or, while that is unknown, the stale date with which the system woke."""
        return self.utc_us() or self._system_us()

    def hear(self, answer: CloudTime) -> None:
        """The cloud read its clock at some moment between the question and now."""
        now_us = self.boot_us()
        if self.has_ntp or not 0 <= now_us - answer.asked_us <= MAX_ROUND_TRIP_US:
            return
        if answer.time_us < self._system_us() - MAX_SLEWED_US:
            self.problem = (
                "The cloud's time is earlier than the date with which this gateway woke, so it is "
                "not used. Check the server's clock, and then the gateway's date."
            )
            return
        low_us, high_us = answer.time_us - now_us, answer.time_us - answer.asked_us
        known_us = self._cloud_offset_us
        if known_us is None or not low_us <= known_us <= high_us:
            self._cloud_offset_us = (low_us + high_us) // 2
        if known_us is not None and abs(jump_us := low_us - known_us) > MAX_SLEWED_US:
            self._correction = (
                f"The cloud's time has jumped by {round(jump_us / SECOND_US):+} s, so the data "
                "recorded before or since is misdated. Check the server's clock, then restart this "
                "gateway."
            )
        self.problem = self._correction

    def update(self) -> None:
        """Follow the system clock if NTP has set it, or else the cloud's. Call it every second."""
        now_us = self.boot_us()
        elapsed_us, self._updated_us = now_us - self._updated_us, now_us
        if not self.has_ntp and self._is_synchronised():
            self.has_ntp, self.problem = True, self._disagreement() or self._correction
        target_us = self._system_us() - now_us if self.has_ntp else self._cloud_offset_us
        if target_us is None:
            return
        if self.offset_us is None:
            self.offset_us = target_us
        error_us = target_us - self.offset_us
        if -MAX_SLEWED_US <= error_us <= SECOND_US:
            limit_us = int(elapsed_us * SLEW_RATE)
            self.offset_us += max(-limit_us, min(error_us, limit_us))
        elif not self.has_ntp or self._is_synchronised():
            self.offset_us = target_us

    def _disagreement(self) -> str | None:
        if self._cloud_offset_us is None:
            return None
        error_s = (self.boot_us() + self._cloud_offset_us - self._system_us()) // SECOND_US
        if abs(error_s) * SECOND_US <= MAX_SLEWED_US:
            return None
        return (
            f"The time taken from the cloud was off by {error_s:+} s when NTP answered, and so is "
            "the data recorded until then. Check the server's clock, then restart this gateway."
        )
