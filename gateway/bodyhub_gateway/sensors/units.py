"""Remembers which physical units have been behind a sensor's id, and since when.

The list is the sensor's bookmark, so it reaches the disk together with the unit's first samples.
"""

from contextlib import suppress

import msgspec

from bodyhub_gateway.clock import HostClock
from bodyhub_gateway.sensors import Entry, Sink
from bodyhub_shared.messages import MAX_UNITS, Unit
from bodyhub_shared.samples import Run


class _Start(msgspec.Struct):
    unit: Unit
    boot: str | None  # as in an Entry: if set, the unit's time counts from the start of this boot

    def place(self, offset_us: int | None) -> None:
        if self.boot is not None and offset_us is not None:
            since_us = max(self.unit.since_us + offset_us, 0)
            self.unit, self.boot = msgspec.structs.replace(self.unit, since_us=since_us), None


class UnitHistory:
    def __init__(self, sensor_id: str, hardware_id: str, clock: HostClock) -> None:
        self._sensor_id = sensor_id
        self._hardware_id = hardware_id
        self._clock = clock
        self._starts: list[_Start] = []
        self._stored = ""

    async def resume(self, sink: Sink) -> None:
        """Take up the stored list, less the units whose boot ended without learning the time."""
        self._stored = await sink.bookmark(self._sensor_id) or ""
        starts = []
        with suppress(msgspec.DecodeError):  # there is none, or it is a replay's
            starts = msgspec.json.decode(self._stored, type=list[_Start])
        for start in starts:
            if start.boot is not None:
                start.place(await sink.boot_offset_us(start.boot))
        self._starts = [start for start in starts if start.boot in (None, self._clock.boot)]

    def note(self, entry: Entry) -> str | None:
        """Note an entry of the present unit. Returns the bookmark to store with it, if any."""
        known = self._starts and self._starts[-1].unit.hardware_id == self._hardware_id
        if not known and isinstance(entry.content, Run):
            unit = Unit(hardware_id=self._hardware_id, since_us=max(entry.content.first_us, 0))
            self._starts = [*self._starts, _Start(unit, entry.boot)][-MAX_UNITS:]
        self._place()
        before, self._stored = self._stored, msgspec.json.encode(self._starts).decode()
        return None if self._stored == before else self._stored

    def units(self) -> tuple[Unit, ...]:
        """Those whose time is known, oldest first."""
        self._place()
        return tuple(start.unit for start in self._starts if start.boot is None)

    def _place(self) -> None:
        for start in self._starts:
            start.place(self._clock.offset_us)
