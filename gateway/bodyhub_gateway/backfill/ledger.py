"""What the spool has had of one sensor, and so what to take from its memory. Pure.

It is stored with every batch, all or nothing, so after a power cut it says exactly what survived.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Literal

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from bodyhub_gateway.backfill.dating import SensorClock, Times
from bodyhub_gateway.backfill.memory import Logged
from bodyhub_shared.messages import MAX_LOSSES, Loss, LossCause
from bodyhub_shared.samples import SECOND_US, Samples

SHORTEST_LOSS_US = 60 * SECOND_US  # that is reported
MAX_SPANS = 512
_MAX_NOTED = 64
_PAUSE_US = 2 * SECOND_US  # in a log, after which the clock may be another era's
_NOTICED_US = 10 * SECOND_US  # a gap's cause is found this soon after its end
# Samples this near have none missing between them. The stream's times are less even than a log's.
_STREAM_JOINS_PERIODS, _LOG_JOINS_PERIODS = 2.5, 1.5

Span = tuple[int, int]  # of a first and a last sample


class Ledger(Struct, kw_only=True):
    version: Literal[1] = 1
    hardware_id: str
    clock: SensorClock
    period_us: int = 0  # between two samples
    # What the spool has had or never will, in order. The gaps between are to be fetched.
    held: list[Span] = []
    last_fetched_us: int = 0
    starts_us: list[int] = []  # when a log began, since the memory was last empty
    causes: list[tuple[int, str]] = []  # why the gap at a time may not be in the memory
    # For the gaps before this, the sensor has been restarted in search of a log.
    doubted_us: int = 0
    void: bool = False  # the sensor was told to restart, so the next gap is in no log
    # By log, its own times of the samples that were spooled undated.
    strays: dict[str, Span] = {}
    notes: str = ""
    losses: list[Loss] = []

    proven: bool = False  # its memory has given samples
    is_read: bool = False  # all that it held when this gateway met it
    recording: bool = False
    reached_us: int | None = None
    erasures: int = 0
    erase_at_us: int = 0
    capacity_us: int | None = None
    full_us: int | None = None

    # The same for a boot that does not know the time yet, on that boot's own clock.
    undated: "Ledger | None" = None
    boot: str | None = None

    def gaps(self, before_us: int = 2**62) -> list[Span]:
        found = ((early[1], late[0]) for early, late in pairwise(self.held))
        return [gap for gap in found if gap[1] <= before_us]

    def note_streamed(self, first_us: int, last_us: int) -> None:
        # What lies ahead of the stream was dated by a clock that has since been set back.
        self.held = [(start_us, min(end_us, last_us)) for start_us, end_us in self.held]
        self.held = [span for span in self.held if span[0] <= span[1]]
        if self.void and self.held and (away_us := first_us - self.held[-1][1]) > _PAUSE_US:
            self.void = False
            # A link that brought no sample may have started a log.
            has_log = any(first_us - away_us < one < first_us - _PAUSE_US for one in self.starts_us)
            if away_us < SHORTEST_LOSS_US and not has_log:  # or it may never have heard the command
                first_us -= away_us
        self._hold(first_us, last_us)
        self.reached_us = last_us

    def note_start(self, time_us: int) -> None:
        self.starts_us = [*self.starts_us, time_us][-_MAX_NOTED:]

    def note_cause(self, time_us: int, cause: str) -> None:
        self.causes = [*self.causes, (time_us, cause)][-_MAX_NOTED:]

    def note_erased(self, time_us: int) -> None:
        self.clock.forget()
        self.erasures, self.last_fetched_us = self.erasures + 1, time_us
        self.starts_us, self.causes, self.strays, self.notes = [time_us], [], {}, ""

    def take(self, logged: Logged, now_us: int) -> Iterator[tuple[Samples, bool]]:
        """The samples that the spool lacks, each lot with whether its times are UTC.

        What was logged before this gateway knew the sensor may be another wearer's, so like what
        cannot be dated it stays on the sensor's clock.
        """
        steps_us = np.diff(logged.clock_us) % self.clock.wrap_us
        edges = [0, *(np.flatnonzero(steps_us > _PAUSE_US) + 1).tolist(), len(logged.clock_us)]
        for first, end in pairwise(edges):
            clock_us, acc_g = logged.clock_us[first:end], logged.acc_g[first:end]
            likely_us = [self.last_fetched_us, *self.starts_us]
            time_us = self.clock.date(logged.reset, clock_us, likely_us, now_us, logged.calendar_us)
            ours = np.zeros(len(clock_us), np.bool_)
            if time_us is not None and self.held:
                ours = time_us >= self.held[0][0] - self.period_us
                wanted = self._fill(time_us)
                self.last_fetched_us = int(time_us[-1])
                yield Samples(time_us, acc_g)[wanted], True
            counted_us = clock_us[0] + (clock_us - clock_us[0]) % self.clock.wrap_us
            yield self._strays(logged.log, Samples(counted_us, acc_g)[~ours]), False

    def cause(self, gap: Span) -> str | None:
        start_us, end_us = gap[0], gap[1] + _NOTICED_US
        found = [cause for time_us, cause in self.causes if start_us <= time_us <= end_us]
        if found[:1] in ([], [LossCause.NOT_LOGGING]) and self.clock.restarted(start_us, end_us):
            return LossCause.POWER_LOST
        return found[0] if found else None

    def settle(self, before_us: int) -> None:
        """The memory has given all that it had until then."""
        for gap in self.gaps(before_us):
            if gap[1] - gap[0] >= SHORTEST_LOSS_US:
                cause = self.cause(gap) or LossCause.NOT_LOGGING
                loss = Loss(start_us=gap[0], end_us=gap[1], cause=cause)
                self.losses = [*self.losses, loss][-MAX_LOSSES:]
            self._hold(*gap)

    def waive(self, since_us: int, shorter_us: int) -> None:
        """Give up the short gaps after a time."""
        for start_us, end_us in self.gaps():
            if end_us > since_us and end_us - start_us < shorter_us:
                self._hold(start_us, end_us)

    def absorb(self, other: "Ledger", offset_us: int) -> None:
        """Take over what a boot noted before it learnt the time."""
        for era in other.clock.eras:
            for clock_us, time_us in era.anchors:
                self.clock.observe(era.reset, clock_us % self.clock.wrap_us, time_us + offset_us)
        for first_us, last_us in other.held:
            self._hold(first_us + offset_us, last_us + offset_us)
            self.reached_us = last_us + offset_us
        for time_us in other.starts_us:
            self.note_start(time_us + offset_us)
        for time_us, cause in other.causes:
            self.note_cause(time_us + offset_us, cause)

    def _fill(self, time_us: Times) -> NDArray[np.bool_]:
        """Which of these times lie in a gap. They are held now, as is what the log skipped."""
        wanted, since_us = np.zeros(len(time_us), np.bool_), int(time_us[0])
        if 0 < since_us - self.last_fetched_us <= _PAUSE_US:
            since_us = self.last_fetched_us
        for start_us, end_us in self.gaps():
            inside = (start_us + self.period_us // 2, end_us - self.period_us // 2)
            first, end = time_us.searchsorted(inside)
            if first < end:
                wanted[first:end] = True
                self._hold(
                    max(start_us, since_us), min(end_us, int(time_us[-1])), _LOG_JOINS_PERIODS
                )
        return wanted

    def _strays(self, log: str, samples: Samples) -> Samples:
        if len(samples):
            first_us, last_us = self.strays.get(log, (2**62, -1))
            samples = samples[(samples.time_us < first_us) | (samples.time_us > last_us)]
        if len(samples):
            new_us = int(samples.time_us[0]), int(samples.time_us[-1])
            self.strays[log] = min(first_us, new_us[0]), max(last_us, new_us[1])
        return samples

    def _hold(self, first_us: int, last_us: int, periods: float = _STREAM_JOINS_PERIODS) -> None:
        reach_us, apart = periods * self.period_us, []
        for start_us, end_us in self.held:
            if start_us - reach_us <= last_us and first_us <= end_us + reach_us:
                first_us, last_us = min(first_us, start_us), max(last_us, end_us)
            else:
                apart.append((start_us, end_us))
        self.held = sorted([*apart, (first_us, last_us)])
        if len(self.held) > MAX_SPANS:  # the shortest is fetched again, and the cloud uses it once
            self.held.remove(min(self.held[1:-1], key=lambda span: span[1] - span[0]))
