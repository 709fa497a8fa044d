"""How far the server's clock can be believed, where a wrong date would delete something.

A *run* is a stretch in which the clock was seen to move steadily. The jump to the next may be a
fault or a month switched off, and nothing on this machine can tell which. So it is doubted until
gateways vouch for the clock, or until the clock has run on for a week and nobody has mended it.
"""

from dataclasses import asdict, dataclass
from itertools import pairwise

from sqlalchemy import Connection, delete, insert, select

from bodyhub_cloud.core.clock import DAY_US
from bodyhub_cloud.storage.sql.database import take_lock
from bodyhub_cloud.storage.sql.tables import clock_runs

LONGEST_STEP_US = 3 * DAY_US  # a weekend switched off is no jump
DOUBT_US = 7 * DAY_US
TOLERATED_US = DAY_US  # between the server's clock and the gateways'
# What a jump counts for as time passed, so that a server that is seldom on gets there too.
_JUMP_COUNTS_US = DAY_US


@dataclass
class _Run:
    first_us: int
    last_us: int
    lead_us: int = 0
    doubt_us: int = 0


def record(db: Connection, time_us: int, error_us: int | None) -> None:
    """Note a reading of the clock, and how far ahead of the gateways' it is, if any has told."""
    take_lock(db, "clock")
    runs = _runs(db, time_us)
    if error_us is not None:
        for run in runs:
            run.lead_us = run.doubt_us = 0
        if error_us > TOLERATED_US:
            runs[-1].lead_us, runs[-1].doubt_us = error_us, DOUBT_US
    db.execute(delete(clock_runs))
    db.execute(insert(clock_runs), [asdict(run) for run in runs])


def believed_us(db: Connection, time_us: int) -> int:
    """The time that it is at least, when the clock shows this."""
    return time_us - sum(run.lead_us for run in _runs(db, time_us))


def without_jumps_us(db: Connection, time_us: int, before_us: int) -> int:
    """Move a limit back, so that it leaves as much time as it would had the clock not jumped.

    A jump may have mended a clock that was behind, and what that stamped is younger than it says.
    """
    for earlier, later in reversed(list(pairwise(_runs(db, time_us)))):
        if later.first_us > before_us:
            before_us -= later.first_us - earlier.last_us - _JUMP_COUNTS_US
    return before_us


def _runs(db: Connection, time_us: int) -> list[_Run]:
    """Oldest first, and brought up to this reading. Setting the clock back undoes later runs."""
    first_us = clock_runs.c.first_us
    rows = db.execute(select(clock_runs).where(first_us <= time_us).order_by(first_us))
    if not (runs := [_Run(*row) for row in rows]):
        return [_Run(time_us, time_us)]
    step_us = time_us - runs[-1].last_us
    has_jumped = step_us > LONGEST_STEP_US
    for run in runs:
        run.doubt_us -= _JUMP_COUNTS_US if has_jumped else max(step_us, 0)
        if run.doubt_us <= 0:
            run.lead_us = run.doubt_us = 0
    if has_jumped:
        runs.append(_Run(time_us, time_us, step_us, DOUBT_US))
    runs[-1].last_us = time_us
    return runs
