"""A docked logger as the gateway sees it: a sensor whose data comes out of a folder."""

import asyncio
import logging
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from bodyhub_gateway.clock import HostClock
from bodyhub_gateway.config import AxivityConfig
from bodyhub_gateway.dock.cwa import bytes_per_s
from bodyhub_gateway.dock.feed import Feed
from bodyhub_gateway.dock.handover import Handover, Ledger, seen_within
from bodyhub_gateway.dock.visit import REPORT_EVERY_US, nominal_rate_hz
from bodyhub_gateway.health import clip
from bodyhub_gateway.sensors import Sink
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.messages import MemoryHealth, SensorHealth
from bodyhub_shared.samples import SECOND_US

POLL_S = 2.0
_STRANGER_US = 15 * 60 * SECOND_US

log = logging.getLogger(__name__)


class DockedLogger:
    def __init__(
        self, config: AxivityConfig, data_dir: Path, clock: HostClock, serials: Collection[int]
    ) -> None:
        """`serials` are those of all the gateway's loggers."""
        self._config = config
        self._clock = clock
        self._feed = Feed(Handover(data_dir, config.serial), config.id, clock)
        self._feeds = [  # units that it has replaced may have left data
            Feed(handover, config.id, clock)
            for handover, ledger in _ledgers(data_dir, serials)
            if ledger.recordings and ledger.recordings[-1].sensor_id == config.id
        ] + [self._feed]
        self._failure: str | None = None

    async def run(self, sink: Sink) -> None:
        while True:
            await self.catch_up(sink)
            await asyncio.sleep(POLL_S)

    async def catch_up(self, sink: Sink) -> None:
        failures = [await _drain(feed, sink, self._failure) for feed in self._feeds]
        self._failure = next(filter(None, failures), None)

    def health(self) -> SensorHealth:
        feed, ledger = self._feed, self._feed.ledger
        is_plugged_in = ledger.is_plugged_in and seen_within(
            ledger, self._clock, 4 * REPORT_EVERY_US
        )
        # A dock that lost its power never saw the logger leave, so what it last said is stale.
        problem = ledger.problem if is_plugged_in == ledger.is_plugged_in else None
        problem = problem or self._failure or (str(feed.notice) if feed.notice else None)
        if not problem and not ledger.is_armed:
            problem = "It records nothing until it has been read and set up. " + (
                "Leave it plugged in." if is_plugged_in else "Plug it into the gateway."
            )
        return SensorHealth(
            id=self._config.id,
            make=self._config.make,
            link="streaming" if is_plugged_in else "searching",
            placement=self._config.placement,
            battery_percent=ledger.battery_percent,
            firmware=ledger.firmware and clip(ledger.firmware),
            nominal_rate_hz=nominal_rate_hz(self._config),
            samples=feed.samples,
            bad_frames=feed.damaged_blocks,
            problem=problem and clip(problem),
            units=feed.history.units(),
            memory=self._memory(is_plugged_in),
        )

    def _memory(self, is_plugged_in: bool) -> MemoryHealth:
        feed, ledger = self._feed, self._feed.ledger
        used_percent = full_us = None
        if ledger.recordings and ledger.capacity_bytes:
            recording, now_us = ledger.recordings[-1], self._clock.utc_us()
            used_bytes: float = recording.dockings[-1].offset
            if ledger.is_armed and recording.rate and feed.seen_us and now_us:
                per_us = _bytes_per_s(recording.rate, ledger.model) / SECOND_US
                left_us = now_us if is_plugged_in else feed.seen_us
                full_us = left_us + int((ledger.capacity_bytes - used_bytes) / per_us)
                used_bytes += max(now_us - left_us, 0) * per_us
            used_percent = round(min(100 * used_bytes / ledger.capacity_bytes, 100), 1)
        return MemoryHealth(
            recording=ledger.is_armed,
            complete_us=feed.progress.complete_us,
            reached_us=feed.seen_us,
            fetching=feed.is_behind() and (is_plugged_in or feed.is_draining),
            by_cable=True,
            used_percent=used_percent,
            full_us=full_us,
            losses=tuple(feed.progress.losses),
        )


def strangers(data_dir: Path, clock: HostClock, serials: Collection[int]) -> list[str]:
    """Problems for the loggers that were plugged in lately, and are not this gateway's."""
    return [
        f"The Axivity logger {handover.serial} was plugged in, but is not one of this gateway's "
        "sensors, so it was left alone. To use it, choose it in `bodyhub-gateway setup`, or add "
        f'a sensor with `make = "axivity"` and `serial = {handover.serial}`. Then restart.'
        for handover, ledger in _ledgers(data_dir, serials)
        if seen_within(ledger, clock, _STRANGER_US) and not ledger.is_configured
    ][:4]


async def _drain(feed: Feed, sink: Sink, known: str | None) -> str | None:
    try:
        await feed.drain(sink)
    except BodyhubError as error:
        return str(error)
    except OSError as error:
        return f"{feed.handover.folder} cannot be used: {error.strerror}. Check the disk."
    except Exception as error:  # one sensor must never end the others' recording
        if (failure := f"It failed with {type(error).__name__}. See the log.") != known:
            log.exception("Logger %d failed unexpectedly.", feed.handover.serial)
        return failure
    return None


def _ledgers(data_dir: Path, but: Collection[int]) -> list[tuple[Handover, Ledger]]:
    found = []
    for handover in Handover.all_in(data_dir):
        if handover.serial not in but:
            with suppress(OSError, BodyhubError):
                found.append((handover, handover.load(Ledger)))
    return found


def _bytes_per_s(rate: str, model: str | None) -> float:
    code, has_gyroscope, _ = rate.partition(",")
    return bytes_per_s(int(code), has_gyroscope=bool(has_gyroscope), is_packed=model != "AX6")
