"""Analyses whole recordings as the workers would, with no services and in little memory.

Each file is read once. A UTC day is analysed as soon as the reading is far enough ahead for its
wear periods to be final, and its samples are then let go. Only if the sensors' clocks then prove to
differ are the files read, and analysed, a second time.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, groupby

import numpy as np

from bodyhub_cloud.analysis.alignment.aligning import Witness, align, distrust
from bodyhub_cloud.analysis.alignment.shifts import UNMOVED, Alignment, move
from bodyhub_cloud.analysis.epochs import Job, analyse
from bodyhub_cloud.analysis.log_rows import EPOCH, Rows, between
from bodyhub_cloud.analysis.patient import PatientFacts
from bodyhub_cloud.analysis.preparation import SensorData
from bodyhub_cloud.analysis.profile.days import dates_with_data, profile_days
from bodyhub_cloud.analysis.profile.rollup import roll_minutes
from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.analysis.wear.periods import LOOK_AHEAD_US, MARGIN_US, WearPeriod, derive_periods
from bodyhub_cloud.analysis.wear.sensor_minutes import SENSOR_MINUTE, summarise_minutes
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import DAY_US, HOUR_US, MINUTE_US
from bodyhub_shared.placements import Placement
from bodyhub_shared.runs import join_runs
from bodyhub_shared.samples import Run, Samples

PIECE_US = HOUR_US


@dataclass(frozen=True, slots=True)
class Source:
    """One sensor's recording, as runs in time order."""

    placement: Placement
    runs: Iterable[Run]
    read_again: Callable[[], Iterable[Run]] | None = None  # if `runs` can be gone through only once


@dataclass(frozen=True, slots=True, eq=False)
class SensorHistory:
    placement: Placement
    minutes: Rows  # SENSOR_MINUTE
    periods: tuple[WearPeriod, ...]
    alignment: Alignment = UNMOVED

    @property
    def span(self) -> tuple[int, int]:
        time_us = self.minutes["time_us"]
        return (int(time_us[0]), int(time_us[-1]) + MINUTE_US) if len(time_us) else (0, 0)


@dataclass(frozen=True, slots=True, eq=False)
class Analysed:
    epochs: Rows
    minutes: Rows
    days: Rows  # those with data
    sensors: tuple[SensorHistory, ...]


def profile_recordings(
    sources: Sequence[Source], patient: PatientFacts, recogniser: Recogniser
) -> Analysed:
    """The log that the workers reach once all of these recordings have arrived."""
    feeds = [_Feed(source) for source in sources]
    pieces = [np.zeros(0, EPOCH)]
    while waiting := [start for feed in feeds if (start := feed.next_piece_us()) is not None]:
        start_us = min(waiting)
        sensors = [sensor for feed in feeds if (sensor := feed.take(start_us))]
        pieces += analyse([Job(start_us, start_us + PIECE_US, sensors, patient)], recogniser)
    histories = _aligned([feed.history() for feed in feeds])
    if any(history.alignment.trusted for history in histories):
        pieces[1:] = _analyse_moved(sources, histories, patient, recogniser)
    epochs = np.concatenate(pieces)
    minutes = roll_minutes(epochs, patient)
    days = profile_days(minutes, dates_with_data(minutes, patient.time_zone), patient)
    return Analysed(epochs, minutes, days, tuple(histories))


def _aligned(histories: list[SensorHistory]) -> list[SensorHistory]:
    trusted: list[Witness] = []
    ranks = [
        (distrust(one.placement, first_us), index)
        for index, one in enumerate(histories)
        for first_us in one.minutes["time_us"][:1].tolist()
    ]
    for _, index in sorted(ranks):
        own = Witness(histories[index].placement, histories[index].minutes)
        histories[index] = replace(histories[index], alignment=align(own, trusted))
        trusted.append(own._replace(alignment=histories[index].alignment))
    return histories


def _analyse_moved(
    sources: Sequence[Source],
    histories: Sequence[SensorHistory],
    patient: PatientFacts,
    recogniser: Recogniser,
) -> Iterator[Rows]:
    readers = [_Rereader(*pair) for pair in zip(sources, histories, strict=True)]
    logged = spans.merge(
        spans.widen(span, unit_us=PIECE_US)
        for one in histories
        for span in one.alignment.to_log(spans.around(one.minutes["time_us"].tolist(), MINUTE_US))
    )
    for piece in (piece for span in logged for piece in spans.split(span, PIECE_US)):
        sensors = [reader.take(spans.widen(piece, MARGIN_US)) for reader in readers]
        yield from analyse([Job(*piece, sensors, patient)], recogniser)


class _Rereader:
    """Gives a recording whose wear periods are known, for one span of the log after another."""

    def __init__(self, source: Source, history: SensorHistory) -> None:
        if not source.read_again and isinstance(source.runs, Iterator):
            raise TypeError("The clocks differ, so each source must be readable a second time")
        self._unread = iter(source.read_again() if source.read_again else source.runs)
        self._history = history
        self._held: list[Run] = []

    def take(self, logged: spans.Span) -> SensorData:
        history, runs = self._history, []
        if shifts := history.alignment.landing_in(logged):
            start_us, end_us = shifts[0].start_us, shifts[-1].end_us
            self._held = [run for run in self._held if run.last_us >= start_us]
            while not self._held or self._held[-1].first_us < end_us:
                if (run := next(self._unread, None)) is None:
                    break
                self._held.append(replace(run, gyro_counts=None))
            runs = [run for run in self._held if run.first_us < end_us]
        range_g = runs[0].range_g if runs else None
        own = SensorData(history.placement, join_runs(runs), history.periods, range_g)
        return move(own, history.alignment, logged)


class _Feed:
    """Reads one recording an hour at a time, ahead of the analysis."""

    def __init__(self, source: Source) -> None:
        self._placement = source.placement
        self._unread = groupby(source.runs, key=lambda run: run.first_us // PIECE_US * PIECE_US)
        self._held: dict[int, list[Run]] = {}
        self._unsummarised: deque[int] = deque()
        self._unanalysed: deque[int] = deque()
        self._minutes = [np.zeros(0, SENSOR_MINUTE)]
        self._periods: dict[int, tuple[WearPeriod, ...]] = {}

    def next_piece_us(self) -> int | None:
        if not self._unanalysed:
            self._read_piece()
        return self._unanalysed[0] if self._unanalysed else None

    def take(self, start_us: int) -> SensorData | None:
        """What the analysis of this piece needs. Earlier pieces cannot be asked for afterwards."""
        self._summarise_until(start_us + PIECE_US)
        if self._unanalysed and self._unanalysed[0] == start_us:
            self._unanalysed.popleft()
        for old_us in [held_us for held_us in self._held if held_us < start_us - PIECE_US]:
            del self._held[old_us]
        samples, range_g = self._around(start_us)
        if not len(samples):
            return None
        days = sorted({int(time_us) // DAY_US * DAY_US for time_us in samples.time_us[[0, -1]]})
        periods = tuple(chain.from_iterable(map(self._periods_of, days)))
        return SensorData(self._placement, samples, periods, range_g)

    def history(self) -> SensorHistory:
        periods = tuple(chain.from_iterable(self._periods.values()))
        return SensorHistory(self._placement, np.concatenate(self._minutes), periods)

    def _periods_of(self, day_us: int) -> tuple[WearPeriod, ...]:
        if day_us not in self._periods:
            self._summarise_until(day_us + DAY_US + LOOK_AHEAD_US)
            self._minutes = [np.concatenate(self._minutes)]
            self._periods[day_us] = derive_periods(self._minutes[0], self._placement, day_us)
        return self._periods[day_us]

    def _summarise_until(self, end_us: int) -> None:
        """A piece is summarised once the one after it has been read, for the margin."""
        while self._unsummarised and self._unsummarised[0] < end_us:
            if len(self._unsummarised) == 1:
                self._read_piece()
            start_us = self._unsummarised.popleft()
            samples, _ = self._around(start_us)
            minutes = summarise_minutes(samples, self._placement)
            self._minutes.append(between(minutes, start_us, start_us + PIECE_US))

    def _read_piece(self) -> None:
        for start_us, runs in self._unread:
            self._held[start_us] = [
                run if run.gyro_counts is None else replace(run, gyro_counts=None) for run in runs
            ]
            self._unsummarised.append(start_us)
            self._unanalysed.append(start_us)
            return

    def _around(self, start_us: int) -> tuple[Samples, int | None]:
        first_us, end_us = start_us - MARGIN_US, start_us + PIECE_US + MARGIN_US
        runs = [
            run
            for piece_us in (start_us - PIECE_US, start_us, start_us + PIECE_US)
            for run in self._held.get(piece_us, ())
            if run.last_us >= first_us and run.first_us < end_us
        ]
        return join_runs(runs), runs[0].range_g if runs else None
