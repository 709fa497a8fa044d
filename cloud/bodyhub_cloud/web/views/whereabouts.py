"""Where a logging sensor is and why it lost some time, in a clinician's words."""

from bodyhub_cloud.clinic.care.completeness import Outlook
from bodyhub_cloud.core import formats
from bodyhub_cloud.core.clock import DAY_US
from bodyhub_cloud.core.local_days import local_date
from bodyhub_cloud.fleet.memory import Memory, MemoryState
from bodyhub_shared.messages import LossCause

_CAUSES: dict[str, str] = {
    LossCause.MEMORY_FULL: "The sensor’s memory was full",
    LossCause.POWER_LOST: "The sensor’s battery was flat, or it restarted",
    LossCause.NOT_LOGGING: "The sensor was not recording",
    LossCause.UNREADABLE: "The sensor’s recording could not be read",
    LossCause.DOCKED: "The sensor was on its cable",
}


def cause(code: str) -> str:
    return _CAUSES.get(code, f"The sensor lost it ({code})")


def of_patient(outlook: Outlook) -> list[str]:
    """A line for each sensor that has something to tell. Sensors that agree share one."""
    time_us, zone = outlook.horizon.time_us, outlook.horizon.zone
    lines = {use: of_sensor(one, zone, time_us) for use, one in outlook.memories.items()}
    if len(set(lines.values())) == 1 and len(lines) == len(outlook.kit):
        return list(filter(None, set(lines.values())))
    return [f"{use.sensor_name}: {line}" for use, line in lines.items() if line]


def of_sensor(memory: Memory, zone: str, time_us: int) -> str | None:
    def when(at_us: int) -> str:
        day, clock = local_date(at_us, zone), formats.clock(at_us, zone)
        is_today = day == local_date(time_us, zone)
        return clock if is_today else f"{formats.day(day, 'weekday')}, {clock}"

    reported, mark_us = memory.reported, memory.mark_us
    if memory.state is MemoryState.CURRENT or (memory.state is MemoryState.UNKNOWN and not mark_us):
        return None
    if memory.state is MemoryState.FETCHING:
        return "Fetching what the sensor recorded" + (f" since {when(mark_us)}" if mark_us else "")
    reached_us, full_us = memory.reached_us, reported.full_us
    if memory.in_range:
        where = "Plugged in" if reported.by_cable else "In range"
    elif not reached_us:
        where = "Not yet plugged in" if reported.by_cable else "Away"
    elif reported.by_cable:
        where = f"Last plugged in {when(reached_us)}"
    else:
        where = f"{'Away since' if memory.heard else 'Last reached'} {when(reached_us)}"
    full = f"has been full since {when(full_us)}" if full_us and full_us <= time_us else "is full"
    # Nothing says that its battery has lasted.
    is_ = "is" if time_us - (reached_us or time_us) < DAY_US else "should be"
    what = {
        MemoryState.DOCKED: "the sensor records nothing until it is unplugged",
        MemoryState.AWAY: f"the sensor {is_} recording",
        MemoryState.FULL: f"the sensor’s memory {full}",
        MemoryState.OVERDUE: "what the sensor recorded is overdue",
        MemoryState.NOT_RECORDING: "the sensor is not recording to its memory",
        MemoryState.UNKNOWN: "the gateway is silent",
    }
    return f"{where}; {what[memory.state]}"
