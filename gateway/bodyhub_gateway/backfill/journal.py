"""Keeps a sensor's ledger in the spool, beside the samples that it speaks of."""

from collections.abc import Callable
from contextlib import suppress

import msgspec

from bodyhub_gateway.backfill.dating import SensorClock
from bodyhub_gateway.backfill.ledger import Ledger
from bodyhub_gateway.backfill.memory import Page
from bodyhub_gateway.clock import HostClock
from bodyhub_gateway.config import WearableConfig
from bodyhub_gateway.sensors import Entry, Sink
from bodyhub_gateway.sensors.axes import Axes
from bodyhub_shared.messages import LossCause
from bodyhub_shared.runs import cut_runs
from bodyhub_shared.samples import SECOND_US, Run

_PAGE_BYTES = 128 * 1024


class Journal:
    def __init__(self, config: WearableConfig, clock: HostClock, wrap_us: int, sink: Sink) -> None:
        self._config = config
        self._clock = clock
        self._sink = sink
        self._name = f"memory:{config.id}"
        self._axes = Axes(config.axes)
        self._blank: Callable[[], Ledger] = lambda: Ledger(
            hardware_id=config.address, clock=SensorClock(wrap_us)
        )
        self.ledger = self._blank()

    async def resume(self) -> None:
        """Another unit's ledger says nothing of this one."""
        with suppress(msgspec.DecodeError):
            stored = msgspec.json.decode(await self._sink.bookmark(self._name) or "", type=Ledger)
            if stored.hardware_id == self._config.address:
                self.ledger = stored
        ledger = self.ledger
        if ledger.undated and ledger.boot and ledger.boot != self._clock.boot:
            # If that boot never learnt the time, its stream counts as a gap, and is fetched dated.
            if (offset_us := await self._sink.boot_offset_us(ledger.boot)) is not None:
                ledger.absorb(ledger.undated, offset_us)
            ledger.undated = ledger.boot = None

    def present(self) -> tuple[Ledger, int]:
        """Where to note what happens now, and what to add to the boot clock for that."""
        ledger, offset_us = self.ledger, self._clock.offset_us
        if offset_us is None:
            return self._undated(), 0
        if ledger.undated:
            ledger.absorb(ledger.undated, offset_us)
            ledger.undated = ledger.boot = None
        return ledger, offset_us

    def note_rate(self, rate_hz: float) -> None:
        self.ledger.period_us = round(SECOND_US / rate_hz)

    def note_streamed(self, entry: Entry) -> None:
        if isinstance(entry.content, Run):
            ledger = self.present()[0] if entry.boot is None else self._undated()
            ledger.note_streamed(entry.content.first_us, entry.content.last_us)
            self.present()
            self.save()

    def take(self, page: Page, range_g: int | None) -> int | None:
        """Spool what a page holds and the spool lacks. Returns its last time, if it has one."""
        ledger, now_us, last_us = self.ledger, self._clock.utc_us() or 0, None
        for part in page.parts:
            ledger.proven = True
            for samples, is_dated in ledger.take(part, now_us):
                boot = None if is_dated else f"{ledger.hardware_id} {part.log} {ledger.erasures}"
                last_us = ledger.last_fetched_us if is_dated else last_us
                for run in cut_runs(self._axes.turn(samples), range_g=range_g):
                    self._sink.add(Entry(self._config.id, run, boot))
        if page.is_unreadable:
            ahead = (gap for gap in ledger.gaps() if gap[1] > ledger.last_fetched_us)
            for start_us, _ in ahead:
                ledger.note_cause(start_us, LossCause.UNREADABLE)
        ledger.notes = page.notes
        self.save()
        return last_us

    def save(self) -> None:
        self._sink.mark(self._name, msgspec.json.encode(self.ledger).decode())

    async def has_room(self) -> bool:
        return await self._sink.has_room(_PAGE_BYTES)

    async def commit(self) -> bool:
        self.save()
        return await self._sink.commit()

    def _undated(self) -> Ledger:
        ledger = self.ledger
        ledger.undated, ledger.boot = ledger.undated or self._blank(), self._clock.boot
        ledger.undated.period_us = ledger.period_us
        return ledger.undated
