"""Moves one logger's blocks from the hand-over folder into the spool, once each."""

import asyncio
import logging
import math
from contextlib import suppress
from copy import deepcopy

import msgspec

from bodyhub_gateway.clock import HostClock
from bodyhub_gateway.dock import cwa
from bodyhub_gateway.dock.dating import EARLIEST_US, Plan, make_plan
from bodyhub_gateway.dock.handover import Handover, Ledger, Moment, Progress, Recording, parse
from bodyhub_gateway.errors import SensorError
from bodyhub_gateway.sensors import Entry, Sink
from bodyhub_gateway.sensors.axes import Axes
from bodyhub_gateway.sensors.units import UnitHistory
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.messages import MAX_LOSSES, Loss, LossCause
from bodyhub_shared.runs import cut_runs
from bodyhub_shared.samples import SECOND_US, Samples

# One write to the spool: ten minutes at 50 Hz. A live batch waits for no more than that.
STEP_BYTES = 256 * cwa.BLOCK_BYTES
# Starting up, plugging in and the last block, which is never written, take less than this.
_SWITCHING_US = 30 * SECOND_US
_GAP_US = SECOND_US // 4

log = logging.getLogger(__name__)


class Feed:
    def __init__(self, handover: Handover, sensor_id: str, clock: HostClock) -> None:
        self.handover = handover
        self.ledger = Ledger()
        self.progress = Progress()
        self.seen_us: int | None = None
        self.history = UnitHistory(sensor_id, f"axivity-{handover.serial}", clock)
        self.samples = self.damaged_blocks = 0
        self.is_draining = False
        self.notice: SensorError | None = None  # about the latest data
        self._clock = clock
        self._sensor_id = sensor_id
        self._has_resumed = False
        self._name = f"dock:{handover.serial}"
        self._told_step: int | None = None
        with suppress(OSError, BodyhubError):  # for the first health report; `drain` says why not
            self.ledger, self.progress = handover.load(Ledger), handover.load(Progress)

    async def drain(self, sink: Sink) -> None:
        """Spool all that can be spooled now. The error says why the rest has to wait."""
        await self.history.resume(sink)
        if not self._has_resumed:  # the folder's copy is ahead only of a spool that is new
            marked = parse(await sink.bookmark(self._name) or "", Progress, "The spool's bookmark")
            self.progress = max(marked, self.handover.load(Progress), key=lambda one: one.step)
            self._has_resumed = True
        try:
            while await self._step(sink):
                self.is_draining = True
        finally:
            self.is_draining = False

    def is_behind(self) -> bool:
        last = self.ledger.recordings[-1:]
        here = self.progress.recording, self.progress.dockings
        return any((one.id, len(one.dockings)) != here for one in last)

    async def _step(self, sink: Sink) -> bool:
        self.ledger = await asyncio.to_thread(self.handover.load, Ledger)
        self.seen_us = await self._utc_us(sink, self.ledger.seen) if self.ledger.seen else None
        if not (recordings := self.ledger.recordings):
            return False
        if self._told_step != self.progress.step:
            await self._commit(sink, self.progress, [])
        progress = deepcopy(self.progress)
        index = next((n for n, one in enumerate(recordings) if one.id == progress.recording), -1)
        recording, entries = recordings[index], []
        if index >= 0 and progress.dockings and progress.docked_us:
            stay_us = recording.dockings[progress.dockings - 1].stay_us
            _lose(progress, progress.docked_us + stay_us, LossCause.DOCKED)
        if index >= 0 and progress.dockings < len(recording.dockings):
            if (found := await self._advance(sink, recording, progress)) is None:
                return False
            entries = found
        elif index + 1 < len(recordings):
            self.handover.forget(progress.recording, math.inf)
            following = recordings[index + 1]
            progress.recording, progress.offset = following.id, following.start
            progress.dockings, progress.docked_us, progress.fix, progress.plan = 0, None, None, None
        else:
            self.progress = progress
            return False
        progress.step += 1
        await self._commit(sink, progress, entries)
        return True

    async def _advance(
        self, sink: Sink, recording: Recording, progress: Progress
    ) -> list[Entry] | None:
        """One step towards the next docking. None if the dock has to copy more first."""
        docking = recording.dockings[progress.dockings]
        copied = await asyncio.to_thread(self.handover.copied_to, recording, progress.offset)
        end = docking.offset
        if recording is not self.ledger.recordings[-1]:  # the rest of this file will never come
            end = min(end, copied)
        if progress.plan is None:
            plan = await self._plan(sink, recording, progress)
            if plan.backward and progress.offset < end:
                if copied < end:
                    return None
                plan.backward_from = await asyncio.to_thread(
                    self._last_reset, recording, progress.offset, end, plan.backward.fix.clock_us
                )
            if progress.offset < end:
                self.notice = None
            progress.plan = plan
        elif progress.offset < end:
            if copied < min(progress.offset + STEP_BYTES + cwa.CONTEXT_BYTES, end):
                return None
            if not await sink.has_room(2 * STEP_BYTES):
                raise _no_room()
            return await asyncio.to_thread(self._convert, recording, progress, end)
        else:
            if end < docking.offset:
                progress.stopped_by = LossCause.UNREADABLE
            _arrive(progress, progress.plan, docking.stopped_by)
        return []

    async def _plan(self, sink: Sink, recording: Recording, progress: Progress) -> Plan:
        if recording.rate is None:
            return Plan(drift=progress.drift)
        docking, *later = recording.dockings[progress.dockings :]
        docked_us, clock_us = await self._utc_us(sink, docking.at), docking.clock_us
        has_blocks = progress.offset < docking.offset
        if docked_us is None and docking.at.boot == self._clock.boot:
            raise SensorError("Its data waits until the gateway knows the time")
        if docked_us is None and clock_us is not None and progress.fix is None and has_blocks:
            for other in later:  # the clock has run on, so a later reading serves as well
                if other.clock_us is None or other.clock_us < clock_us:
                    break
                if utc_us := await self._utc_us(sink, other.at):
                    docked_us = utc_us - (other.clock_us - clock_us)
                    break
            else:
                if recording is self.ledger.recordings[-1]:
                    raise SensorError(
                        "It was read while the gateway did not know the time",
                        "Plug it in again, so that its data can be dated.",
                    )
        now_us = self._clock.earliest_us()
        return make_plan(progress.fix, clock_us, docked_us, progress.drift, now_us)

    async def _utc_us(self, sink: Sink, moment: Moment) -> int | None:
        if moment.utc_us is not None:
            return moment.utc_us
        offset_us = self._clock.offset_us
        if moment.boot != self._clock.boot:
            offset_us = await sink.boot_offset_us(moment.boot)
        return None if offset_us is None else moment.boot_us + offset_us

    def _decode(self, recording: Recording, offset: int, end: int) -> list[cwa.Stretch]:
        """One step's blocks, with their places counted from `CONTEXT_BYTES` before `offset`."""
        margin = cwa.CONTEXT_BYTES
        data = self.handover.read(
            recording, offset - margin, min(offset + STEP_BYTES + margin, end)
        )
        return cwa.decode(data, margin, margin + STEP_BYTES)

    def _last_reset(self, recording: Recording, start: int, end: int, clock_us: int) -> int:
        """From where the clock has surely run on to `clock_us`. All resets give the same date."""
        found, reached_us = start, 0
        for offset in range(start, end, STEP_BYTES):
            for stretch in self._decode(recording, offset, end):
                first_us, last_us = stretch.samples.time_us[[0, -1]]
                if first_us < reached_us - _SWITCHING_US:
                    found = offset - cwa.CONTEXT_BYTES + stretch.start
                if last_us > clock_us + SECOND_US or (stretch.ends_flat and last_us < EARLIEST_US):
                    found = offset - cwa.CONTEXT_BYTES + stretch.end
                reached_us = last_us
        return found

    def _convert(self, recording: Recording, progress: Progress, end: int) -> list[Entry]:
        assert progress.plan is not None
        axes, origin = Axes(recording.axes), progress.offset - cwa.CONTEXT_BYTES
        step_end, entries = min(progress.offset + STEP_BYTES, end), []
        for stretch in self._decode(recording, progress.offset, end):
            self._skip(progress, origin + stretch.start)
            samples, time_us, boot = stretch.samples, None, None
            if stretch.has_clock and stretch.session == recording.session:
                time_us = progress.plan.date(samples.time_us, progress.offset)
            if time_us is None:
                time_us, boot = samples.time_us, f"axivity-{recording.id}-{progress.dockings}"
                progress.stopped_by = LossCause.POWER_LOST if recording.rate else None
                self._tell(_undated(recording))
            else:
                is_reset = samples.time_us[0] < EARLIEST_US
                if is_reset and progress.offset == progress.plan.backward_from:
                    progress.stopped_by = LossCause.POWER_LOST  # here its clock starts anew
                cause = LossCause.DOCKED if stretch.resumes else LossCause.NOT_LOGGING
                _lose(progress, int(time_us[0]), progress.stopped_by or cause, _GAP_US)
                progress.complete_us = max(int(time_us[-1]), progress.complete_us or 0)
                progress.stopped_by = LossCause.POWER_LOST if stretch.ends_flat else None
            turned = axes.turn(Samples(time_us, samples.acc_g, samples.gyro_dps))
            runs = cut_runs(turned, range_g=stretch.range_g)
            entries += [Entry(recording.sensor_id, run, boot) for run in runs]
            progress.offset = origin + stretch.end
        self._skip(progress, step_end)
        return entries

    def _skip(self, progress: Progress, offset: int) -> None:
        if offset > progress.offset:
            self.damaged_blocks += (offset - progress.offset) // cwa.BLOCK_BYTES
            progress.offset, progress.stopped_by = offset, LossCause.UNREADABLE
            self._tell(
                SensorError(
                    "Some blocks of its memory were damaged, and are left out",
                    "If this repeats, replace the logger.",
                )
            )

    def _tell(self, notice: SensorError) -> None:
        if str(notice) != str(self.notice):
            log.warning("Logger %d: %s", self.handover.serial, notice)
            self.notice = notice

    async def _commit(self, sink: Sink, progress: Progress, entries: list[Entry]) -> None:
        """Only what is on disk counts. The cloud stores once what is then spooled a second time."""
        for entry in entries:
            is_filed = entry.boot is None and entry.sensor_id == self._sensor_id
            sink.add(entry, self.history.note(entry) if is_filed else None)
        sink.mark(self._name, msgspec.json.encode(progress).decode())
        if not await sink.commit():
            sink.mark(self._name, msgspec.json.encode(self.progress).decode())
            raise _no_room()
        self.progress = progress
        self.samples += sum(len(entry.content) for entry in entries)
        await asyncio.to_thread(self._release, progress)
        self._told_step = progress.step

    def _release(self, progress: Progress) -> None:
        self.handover.store(progress)
        self.handover.forget(progress.recording, progress.offset - cwa.CONTEXT_BYTES)
        if progress.plan is None:
            self.handover.forget(progress.recording, progress.offset)


def _arrive(progress: Progress, plan: Plan, stopped_by: LossCause) -> None:
    if plan.docked_us is not None:
        is_brief = plan.docked_us - (progress.complete_us or 0) < _SWITCHING_US
        if is_brief or stopped_by is LossCause.DOCKED:
            stopped_by = progress.stopped_by or LossCause.DOCKED
        _lose(progress, plan.docked_us, stopped_by)
    progress.docked_us, progress.fix, progress.drift = plan.docked_us, plan.fix, plan.drift
    progress.dockings, progress.plan, progress.stopped_by = progress.dockings + 1, None, None


def _lose(progress: Progress, until_us: int, cause: LossCause, longer_than_us: int = 0) -> None:
    """Nothing will come for the time from the mark to `until_us`."""
    start_us, losses = progress.complete_us, progress.losses
    if start_us is not None and until_us - start_us > longer_than_us:
        if losses and (losses[-1].end_us, losses[-1].cause) == (start_us, cause):
            start_us = losses.pop().start_us
        loss = Loss(start_us=start_us, end_us=until_us, cause=cause.value)
        progress.losses = [*losses, loss][-MAX_LOSSES:]
    progress.complete_us = max(until_us, progress.complete_us or 0)


def _undated(recording: Recording) -> SensorError:
    cause = "Its clock was lost or changed, so some of its data has no date"
    if recording.rate is None:
        cause = "It held data from before this gateway set it up, which may be another wearer's"
    return SensorError(cause, "The cloud keeps that as data without a time, for an operator.")


def _no_room() -> SensorError:
    return SensorError(
        "Its data waits for room in the spool, and is kept",
        "Restore the connection, free some disk space, or raise `spool_limit_mb`.",
    )
