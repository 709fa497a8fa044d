"""Mends a recording's rows, which come in windows in time order, and counts what it does."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.recordings.repair.survey import SharedTimes
from bodyhub_cloud.recordings.rows import Fault, Notes, Rows, positions_within
from bodyhub_shared.samples import SECOND_US

IDLE_SLEEP_S = 10


def without_repeats(windows: Iterable[Rows], notes: Notes) -> Iterator[Rows]:
    for rows in windows:
        repeated = np.diff(rows.time_us) == 0
        if repeated.any():
            conflicting = repeated & rows.changes()
            notes.count(Fault.CONFLICTING, conflicting.sum())
            notes.count(Fault.REPEATED, (repeated & ~conflicting).sum())
            rows = rows.without(np.append(False, repeated))
        yield rows


def spread_evenly(windows: Iterable[Rows], shared: SharedTimes) -> Iterator[Rows]:
    """Give each of the rows that share a time its own place in the step to the next time."""
    held: list[Rows] = []
    previous_us = None
    for window in windows:
        rows = Rows.concatenate([*held, window])
        last = int(rows.time_us.searchsorted(rows.time_us[-1]))
        held = [rows[last:]]
        if last:
            yield _spread(rows[:last], shared, previous_us, int(rows.time_us[-1]))
            previous_us = int(rows.time_us[last - 1])
    yield from (_spread(rows, shared, previous_us, None) for rows in held)


def _spread(rows: Rows, shared: SharedTimes, previous_us: int | None, next_us: int | None) -> Rows:
    stamps_us, sizes = np.unique(rows.time_us, return_counts=True)
    before_us = np.diff(stamps_us, prepend=previous_us or -np.inf)
    room_us = np.diff(stamps_us, append=next_us or np.inf)
    fills = room_us / sizes <= 1.25 * shared.period_us
    period_us = np.where(fills, room_us / sizes, shared.period_us)
    # The first step after a pause is entered part of the way through.
    late = ~fills & (before_us > 1.5 * shared.step_us) & (room_us <= 1.5 * shared.step_us)
    delay_us = np.where(late, room_us - sizes * period_us, 0)
    positions = positions_within(sizes)
    since_us = np.repeat(delay_us, sizes) + positions * np.repeat(period_us, sizes)
    return Rows(rows.time_us + np.rint(since_us).astype(np.int64), rows.values)


def without_idle_sleep(windows: Iterable[Rows], notes: Notes) -> Iterator[Rows]:
    """Leave out a value's repeats once they have lasted IDLE_SLEEP_S, and report every pause.

    An ActiGraph that lies still stops measuring. Its .gt3x then has no rows, and ActiLife's CSV
    repeats the last one.
    """
    held: list[Rows] = []
    asleep_us, last_us = 0, None

    def awake(rows: Rows, starts: NDArray[np.intp]) -> Rows:
        nonlocal asleep_us, last_us
        sizes = np.diff(starts, append=len(rows))
        lasting_us = rows.time_us[starts + sizes - 1] - rows.time_us[starts]
        repeats = np.repeat(lasting_us >= IDLE_SLEEP_S * SECOND_US, sizes)
        repeats[starts] = False
        kept = rows.without(repeats)
        step_us = np.diff(kept.time_us, prepend=last_us or kept.time_us[0])
        asleep_us += int(step_us[step_us >= IDLE_SLEEP_S * SECOND_US].sum())
        last_us = int(kept.time_us[-1])
        return kept

    for window in windows:
        rows = Rows.concatenate([*held, window])
        starts = np.flatnonzero(np.append(True, rows.changes()))
        if len(starts) > 1:
            yield awake(rows[: starts[-1]], starts[:-1])
        tail = rows[starts[-1] :]
        sleeping = tail.time_us[-1] - tail.time_us[0] >= IDLE_SLEEP_S * SECOND_US
        held = [tail[np.array([0, -1])] if sleeping else tail]
    for tail in held:
        yield (kept := awake(tail, np.array([0])))
        asleep_us += int(tail.time_us[-1] - kept.time_us[-1])
    if asleep_us:
        notes.remarks.append(
            f"the device measured nothing for {asleep_us / SECOND_US / 60:,.1f} minutes, in idle "
            "sleep or docked; they count as no data"
        )
