"""What follows, at a given time, from the last report of a sensor's own memory."""

from enum import StrEnum
from typing import NamedTuple

from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import DAY_US, FOREVER_US, HOUR_US, MINUTE_US
from bodyhub_cloud.fleet.kits import Kit
from bodyhub_shared.messages import MemoryHealth

# How long a memory's data is waited for: a holiday, or a missed weekly turn on the cable.
PATIENCE_US, CABLE_PATIENCE_US = 7 * DAY_US, 14 * DAY_US
_DROPOUT_US = 3 * MINUTE_US  # a link that is down for less has not left the house
_BEHIND_US = 2 * HOUR_US  # a dropout of seconds holds the mark back until the next routine fetch


class MemoryState(StrEnum):
    CURRENT = "current"  # in range, with nothing to fetch
    DOCKED = "docked"  # read, and still on its cable, where it records nothing
    AWAY = "away"  # or off its cable, and recording
    FETCHING = "fetching"  # or in range, and still to be read
    FULL = "full"
    OVERDUE = "overdue"
    NOT_RECORDING = "not_recording"
    UNKNOWN = "unknown"  # its gateway is silent, or has never reached it


class Memory(NamedTuple):
    reported: MemoryHealth
    state: MemoryState
    heard: bool  # its gateway is online
    in_range: bool

    @property
    def mark_us(self) -> int | None:
        return self.reported.complete_us or self.reported.reached_us

    @property
    def reached_us(self) -> int | None:
        """During a fetch, only the mark moves on."""
        return max(self.reported.reached_us or 0, self.reported.complete_us or 0) or None

    @property
    def patience_us(self) -> int:
        return _patience_us(self.reported)

    @property
    def held(self) -> spans.Span | None:
        """The time whose data it may still give. A full memory stops, and keeps what it has."""
        reported = self.reported
        if self.mark_us is None or self.state is MemoryState.OVERDUE:
            return None
        if reported.recording or reported.fetching:
            return self.mark_us, reported.full_us or FOREVER_US
        return self.mark_us, reported.reached_us or self.mark_us


def of_sensor(kit: Kit, name: str, time_us: int) -> Memory | None:
    """None for a sensor that only streams."""
    sensor = kit.sensor(name)
    if not sensor or not (reported := sensor.memory):
        return None
    online, reached_us = kit.is_online(time_us), reported.reached_us
    just_reached = not reported.by_cable and time_us - (reached_us or 0) < _DROPOUT_US
    in_range = online and (sensor.link == "streaming" or reported.fetching or just_reached)
    mark_us = reported.complete_us or reached_us or time_us
    issued_us = kit.uses[name].start_us if name in kit.uses else 0
    if online and reported.fetching:
        state = MemoryState.FETCHING
    elif time_us - max(mark_us, issued_us) > _patience_us(reported):
        state = MemoryState.OVERDUE
    elif not online or not (reached_us or in_range or reported.by_cable or reported.recording):
        state = MemoryState.UNKNOWN
    elif time_us >= (reported.full_us or FOREVER_US) or reported.used_percent == 100:
        state = MemoryState.FULL
    elif not reported.recording:
        state = MemoryState.NOT_RECORDING
    elif not in_range:
        state = MemoryState.AWAY
    elif time_us - mark_us > _BEHIND_US:
        state = MemoryState.FETCHING
    else:
        state = MemoryState.DOCKED if reported.by_cable else MemoryState.CURRENT
    return Memory(reported, state, online, in_range)


def _patience_us(reported: MemoryHealth) -> int:
    return CABLE_PATIENCE_US if reported.by_cable else PATIENCE_US
