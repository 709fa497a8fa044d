"""Tells a reader that two sensors' clocks differ."""

from bodyhub_cloud.analysis.alignment.shifts import Alignment
from bodyhub_cloud.analysis.log_rows import Rows
from bodyhub_cloud.core.clock import MINUTE_US
from bodyhub_shared.samples import SECOND_US

_ZONE_STEP_S, _DRIFT_S = 15 * 60, 60

TOO_LATE = (
    "their clocks differ, but their samples expired before they could be lined up again, so steps "
    "may count twice. Import the files again, or undo one."
)


def offsets_s(alignment: Alignment, minutes: Rows) -> list[int]:
    """Those in force over some of a sensor's minutes, in order; none if all are zero."""
    own = int(minutes["time_us"][0]), int(minutes["time_us"][-1]) + MINUTE_US
    found = [shift.ahead_us // SECOND_US for shift in alignment.during(own)]
    return found if any(found) else []


def moved(alignment: Alignment, aheads_s: list[int]) -> str:
    other = "the kit" if alignment.trusts_kit else _other(alignment)
    remedy = (
        "To settle it, import this file again with the right time zone or times"
        if alignment.trusts_kit
        else "If that is the wrong one, times of day are out by as much: check both against a "
        "known time, and give the wrong file again with the right time zone or times"
    )
    return (
        f"{_finding(other, aheads_s)}; {other}'s clock was trusted and this recording moved to "
        f"match, so no step counts twice. {remedy}."
    )


def unmoved(alignment: Alignment, aheads_s: list[int]) -> str:
    return (
        f"{_finding(_other(alignment), aheads_s)}. A kit's times are never moved, so steps may "
        "count twice and activities be wrong: have an operator check the gateway's clock."
    )


def _other(alignment: Alignment) -> str:
    return f"the {str(alignment.trusted).replace('_', ' ')} sensor"


def _finding(other: str, aheads_s: list[int]) -> str:
    ends_s = sorted({min(aheads_s), max(aheads_s)}, key=aheads_s.index)
    worst_s = max(map(abs, aheads_s))
    zoned = worst_s > _ZONE_STEP_S and (worst_s + _DRIFT_S) % _ZONE_STEP_S <= 2 * _DRIFT_S
    cause = "a wrong time zone or summer time" if zoned else "a clock that is set wrong or drifts"
    offset = ", later ".join(map(_offset, ends_s))
    return f"the movement shows a clock offset from {other} ({offset}), as from {cause}"


def _offset(ahead_s: int) -> str:
    minutes, seconds = divmod(abs(ahead_s), 60)
    parts = zip((*divmod(minutes, 60), seconds), ("h", "min", "s"), strict=True)
    length = " ".join(f"{count} {unit}" for count, unit in parts if count)
    return f"{length} {'ahead' if ahead_s > 0 else 'behind'}" if ahead_s else "in step"
