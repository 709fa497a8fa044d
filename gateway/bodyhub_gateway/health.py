"""Gathers the gateway's health report."""

import time
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from bodyhub_gateway.clock import HostClock
from bodyhub_gateway.sensors import Sensor
from bodyhub_gateway.spool.database import Depth
from bodyhub_gateway.spool.recorder import Recorder
from bodyhub_shared.messages import MAX_TEXT_CHARACTERS, Health
from bodyhub_shared.samples import SECOND_US

SOFTWARE = version("bodyhub")
HOT_C = 80.0  # a Pi slows itself down from here
_THERMAL_ZONE = Path("/sys/class/thermal/thermal_zone0/temp")
_CLOCK_UNKNOWN = (
    "The gateway does not know the time yet. It records, and sends once it does. Connect it to "
    "the cloud, or to a network that allows NTP (UDP port 123), before it next loses power."
)


def clip(text: str) -> str:
    """Text from a device or the system, made fit for a health report."""
    printable = "".join(letter if letter.isprintable() else " " for letter in text).strip()
    return printable.encode()[:MAX_TEXT_CHARACTERS].decode(errors="ignore")


def cpu_temperature_c() -> float | None:
    try:
        celsius = int(_THERMAL_ZONE.read_text()) / 1000
    except (OSError, ValueError):
        return None
    return celsius if -100 <= celsius <= 200 else None


class HealthReporter:
    def __init__(self, clock: HostClock, recorder: Recorder, sensors: Sequence[Sensor]) -> None:
        self._clock = clock
        self._recorder = recorder
        self._sensors = sensors
        self._started_s = time.monotonic()
        self._dropped: int | None = None
        self._dropping_until_s = 0.0

    async def report(self, *other_problems: str | None) -> Health:
        depth, free_bytes, problems = await self._recorder.call(
            lambda keeper: (keeper.depth(), keeper.free_bytes(), keeper.problems())
        )
        now_us, celsius = self._clock.utc_us(), cpu_temperature_c()
        problems += filter(None, other_problems)
        if now_us is None:
            problems.append(_CLOCK_UNKNOWN)
        if self._clock.problem:
            problems.append(self._clock.problem)
        if self._is_dropping(depth):
            problems.append(
                f"The spool is at its limit and drops its oldest data ({depth.dropped} batches so "
                "far). Restore the connection, or raise `spool_limit_mb`."
            )
        if celsius is not None and celsius >= HOT_C:
            problems.append("The gateway is too hot. Give it air, away from sun and heating.")
        return Health(
            online=True,
            software=SOFTWARE,
            uptime_s=round(time.monotonic() - self._started_s, 1),
            clock="unknown" if now_us is None else "synchronised",
            time_us=now_us,
            spool_batches=depth.batches,
            spool_bytes=depth.size_bytes,
            spool_age_s=self._age_s(depth),
            dropped_batches=depth.dropped,
            rejected_batches=depth.rejected,
            disk_free_bytes=free_bytes,
            cpu_temperature_c=celsius,
            sensors=tuple(sensor.health() for sensor in self._sensors),
            problems=tuple(map(clip, problems)),
        )

    def _is_dropping(self, depth: Depth) -> bool:
        """Whether batches were dropped in the last ten minutes."""
        if self._dropped is not None and depth.dropped > self._dropped:
            self._dropping_until_s = time.monotonic() + 600
        self._dropped = depth.dropped
        return time.monotonic() < self._dropping_until_s

    def _age_s(self, depth: Depth) -> float | None:
        now_us = {None: self._clock.utc_us(), self._clock.boot: self._clock.boot_us()}.get(
            depth.oldest_boot
        )
        if now_us is None or depth.oldest_us is None:
            return None
        return round(min(max(now_us - depth.oldest_us, 0) / SECOND_US, 1e12), 1)
