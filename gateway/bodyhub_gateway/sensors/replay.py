"""A sensor that plays a plain recording, and can simulate being out of range."""

import asyncio
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import msgspec

from bodyhub_gateway.clock import system_us
from bodyhub_gateway.config import ReplayConfig
from bodyhub_gateway.sensors import Entry, Sink
from bodyhub_gateway.sensors.plain_csv import PlainCsv
from bodyhub_shared.messages import MemoryHealth, SensorHealth
from bodyhub_shared.runs import RunCutter
from bodyhub_shared.samples import SECOND_US, Run, Samples


class _Bookmark(msgspec.Struct):
    """How far a replay got, so that a restarted gateway spools no sample twice."""

    recording: str
    shift_us: int
    runs: int = 0


class ReplaySensor:
    def __init__(self, config: ReplayConfig) -> None:
        self._config = config
        self._file = PlainCsv(Path(config.file))
        self._first_us = int(next(iter(self._file)).time_us[0])
        self._identity = f"{self._first_us}:{self._file.path.stat().st_size}:{config.keep_times}"
        self._finished = False
        self._samples = 0
        self._gaps = 0
        self._rate_hz: float | None = None
        self._last_us: int | None = None
        self._left_us: int | None = None  # set until it is back, and has given up what it logged
        self._origin: tuple[int, int] | None = None  # the first time played, and when that was

    async def run(self, sink: Sink) -> None:
        mark = await self._resume(sink)
        outings, back_us = self._outings(self._first_us + mark.shift_us), 0
        for number, run in enumerate(self._runs(mark.shift_us), 1):
            await sink.room()
            if number <= mark.runs:
                continue
            self._origin = self._origin or (run.first_us, system_us())
            if self._left_us is not None and run.first_us >= back_us:
                await sink.commit()
                self._left_us = None
            while outings and outings[0][0] <= run.first_us:
                left_us, end_us = outings.pop(0)
                await self._wait_for(left_us)
                self._left_us, back_us = self._left_us or left_us, max(back_us, end_us)
                await self._wait_for(back_us)
            if run.first_us < back_us and not self._config.logging:
                continue
            await self._wait_for(run.last_us)
            mark.runs = number
            sink.add(Entry(self._config.id, run), msgspec.json.encode(mark).decode())
            self._count(run)
        self._finished, self._left_us = True, None

    def health(self) -> SensorHealth:
        is_away, memory = self._left_us is not None, None
        if self._config.logging:
            reached_us = self._left_us or self._last_us
            memory = MemoryHealth(recording=True, complete_us=self._last_us, reached_us=reached_us)
        return SensorHealth(
            id=self._config.id,
            make="replay",
            link="finished" if self._finished else "searching" if is_away else "streaming",
            placement=self._config.placement,
            measured_rate_hz=self._rate_hz,
            samples=self._samples,
            gaps=self._gaps,
            bad_frames=self._file.skipped_rows,
            memory=memory,
        )

    async def _resume(self, sink: Sink) -> _Bookmark:
        with suppress(msgspec.DecodeError):
            mark = msgspec.json.decode(await sink.bookmark(self._config.id) or "", type=_Bookmark)
            if mark.recording == self._identity:
                return mark
        return _Bookmark(self._identity, await asyncio.to_thread(self._shift_us))

    def _shift_us(self) -> int:
        """Move the recording to the present, but no sample into the future."""
        if self._config.keep_times:
            return 0
        speed, lead_us = self._config.speed, 0
        if not 0 < speed <= 1:
            length_us = max(int(piece.time_us[-1]) for piece in self._file) - self._first_us
            lead_us = length_us - (int(length_us / speed) if speed else 0)
        return system_us() - self._first_us - lead_us

    def _runs(self, shift_us: int) -> Iterator[Run]:
        cutter = RunCutter(range_g=self._config.range_g)
        for piece in self._file:
            yield from cutter.push(Samples(piece.time_us + shift_us, piece.acc_g, piece.gyro_dps))
        yield from cutter.flush()

    def _outings(self, first_us: int) -> list[tuple[int, int]]:
        return sorted(
            (first_us + int(start_s * SECOND_US), first_us + int((start_s + for_s) * SECOND_US))
            for start_s, for_s in self._config.away_s
        )

    async def _wait_for(self, time_us: int) -> None:
        """Until the recording has been played to this time."""
        speed, due_us = self._config.speed, time_us
        if speed != 1 and self._origin:
            first_us, started_us = self._origin
            due_us = started_us + int((time_us - first_us) / speed) if speed else 0
        while (early_us := due_us - system_us()) > 0:  # noqa: ASYNC110
            await asyncio.sleep(early_us / SECOND_US)

    def _count(self, run: Run) -> None:
        self._samples += len(run)
        if self._last_us is not None and run.first_us - self._last_us > SECOND_US:
            self._gaps += 1
        if run.last_us > run.first_us:
            self._rate_hz = round((len(run) - 1) * SECOND_US / (run.last_us - run.first_us), 2)
        self._last_us = run.last_us
