"""Strikes the scene round by round, and after each waits for it to recover by itself."""

import time
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
from sqlalchemy import select

from bodyhub_cloud.analysis.log_rows import between
from bodyhub_cloud.core.errors import StoreUnavailableError
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.sql import tables
from tests.support.campaign.faults import FAULTS, LOCAL
from tests.support.servers import wait_until

_AIM_S = 3
_RECOVERY_LIMIT_S = 200


class Round(NamedTuple):
    faults: tuple[str, ...]
    hold_s: float = 1.0  # at least this long after the last has struck
    gap_s: float = 0.1  # between one fault and the next, as they strike and as they end


class Outcome(NamedTuple):
    round: Round
    streaming: bool  # every gateway still had data to record when the round ended
    task_out: bool  # a task was in the queue or with a worker just before the first fault
    bystanders_s: float | None  # how long the other homes' new data took, while the faults lasted
    recovery_s: float


def random_rounds(rng, count):
    """Every kind of fault about equally often, one to three at a time."""
    names = []
    while len(names) < count:
        names += rng.sample(list(FAULTS), len(FAULTS))
    del names[count:]
    while names:
        together, size = [], rng.choice((1, 2, 3))
        while names and len(together) < size and names[-1] not in together:
            together.append(names.pop())
        yield Round(tuple(together), rng.uniform(0, 3), rng.uniform(0, 2))


class Campaign:
    def __init__(self, scene, rng):
        self._scene = scene
        self._rng = rng
        self._whole_to_us = {home.name: 0 for home in scene.homes}

    def play(self, round_):
        scene, rng = self._scene, self._rng
        victim, bystanders_s = rng.choice(scene.homes), None
        task_out = self._await_task()
        struck = []
        for name in sorted(round_.faults, key=list(FAULTS).index):
            time.sleep(round_.gap_s if struck else 0)
            struck.append(ExitStack())
            struck[-1].enter_context(FAULTS[name](scene, victim, rng))
        time.sleep(round_.hold_s)
        if LOCAL.keys() >= set(round_.faults):
            bystanders_s = self.catch_up([h for h in scene.homes if h is not victim], round_)
        rng.shuffle(struck)  # so that a service also has to start while its store is still down
        while struck:
            struck.pop().close()
            time.sleep(round_.gap_s if struck else 0)
        recovery_s = self.catch_up(scene.homes, round_)
        scene.check_alive()
        streaming = all(home.gateway.child.poll() is None for home in scene.all_homes)
        return Outcome(round_, streaming, task_out, bystanders_s, recovery_s)

    def catch_up(self, homes, after=None):
        """Seconds until each home's next batch has come, and its log has no hole before that."""
        started_s = time.monotonic()
        waiting = {home.name: self._progress(home) for home in homes}

        def all_through():
            for name, steps in list(waiting.items()):
                if next(steps, None) is None:
                    del waiting[name]
            return not waiting

        try:
            wait_until(all_through, "recovery", _RECOVERY_LIMIT_S)
        except TimeoutError:
            self._scene.check_alive()
            stuck = {name: next(steps, None) for name, steps in waiting.items()}
            raise AssertionError(f"No recovery from {after}: {stuck}") from None
        return time.monotonic() - started_s

    def _progress(self, home):
        """Yields what the home is waiting for, until it is through."""
        scene = self._scene
        last_us = min(runs[-1].first_us for runs in home.runs.values())
        while (before_us := _unless_down(scene.newest_us, home)) is None:
            yield "the database"
        while (newest_us := _unless_down(scene.newest_us, home) or 0) <= before_us < last_us:
            yield "a new batch"
        span = (self._whole_to_us[home.name], max(newest_us, before_us))
        wanted = between(home.expected[Series.EPOCHS], *span)["time_us"]
        while True:
            found = _unless_down(scene.stores.log.read, Series.EPOCHS, home.patient_id, *span)
            if found is not None and np.array_equal(found["time_us"], wanted):
                break
            yield "its epochs"
        self._whole_to_us[home.name] = span[1]

    def _await_task(self):
        """A fault that strikes an idle pipeline shows little, so wait briefly for a busy one."""
        spans = tables.pending_spans.c
        out = select(spans.task).where(
            spans.task != "", spans.patient_id != self._scene.doomed.patient_id
        )
        deadline_s = time.monotonic() + _AIM_S
        while time.monotonic() < deadline_s:
            with self._scene.stores.database.read() as db:
                if db.scalar(out.limit(1)):
                    return True
            time.sleep(0.01)
        return False


def _unless_down(read, *arguments):
    try:
        return read(*arguments)
    except StoreUnavailableError:
        return None
