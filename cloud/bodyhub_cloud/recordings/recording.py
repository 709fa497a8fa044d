"""One recording, whatever its format, as samples and runs in time order.

A first pass decodes the file into a sorter and surveys it. Every refusal comes from that pass,
before a single run is handed over. A second pass takes the rows in time order and mends them.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.core.clock import DAY_US
from bodyhub_cloud.recordings.errors import RecordingError, naming
from bodyhub_cloud.recordings.formats import open_reader
from bodyhub_cloud.recordings.options import ReadOptions, Units
from bodyhub_cloud.recordings.progress import Progress
from bodyhub_cloud.recordings.repair import gravity, mending
from bodyhub_cloud.recordings.repair.gravity import GravitySurvey
from bodyhub_cloud.recordings.repair.resets import Resets
from bodyhub_cloud.recordings.repair.sorting import Sorter
from bodyhub_cloud.recordings.repair.survey import TimeSurvey
from bodyhub_cloud.recordings.rows import Fault, Notes, Reader, Rows, Scale
from bodyhub_cloud.recordings.source import Source
from bodyhub_cloud.recordings.time.clocks import ClockRevisedError
from bodyhub_shared.runs import SLOT_US, RunCutter
from bodyhub_shared.samples import Run, Samples
from bodyhub_shared.wire import MAX_TIME_US

_FIRST_PASS_SHARE = 0.5
_MAX_IMPOSSIBLE_SHARE = 0.01
_FEW_ROWS = 10
_OPENING_ROWS = 50


class _Supply(Protocol):
    cut_off: bool

    @property
    def share_read(self) -> float: ...


class Recording:
    """Made by `open_recording`."""

    name: str
    format: str
    range_g: int | None
    warnings: list[str]  # each names the file; complete once it has been read
    last_us: int  # the time of its last sample, known from the first run on

    def __init__(self, path: Path, options: ReadOptions, name: str, *, labelled: bool) -> None:
        self.path = path
        with naming(name):
            source, reader = open_reader(Source(path, name), options, labelled=labelled)
            self._begin(source, reader, options, name)

    def _begin(self, source: _Supply, reader: Reader, options: ReadOptions, name: str) -> None:
        self.name, self.format, self.range_g = name, reader.format, reader.range_g
        self.warnings, self.last_us = [], 0
        self._source, self._reader, self._options = source, reader, options
        self._scale = reader.scale
        if (options.scale or options.offset) and not reader.raw_by_design:
            own = reader.scale or Scale(1, 0)
            self._scale = Scale(options.scale or own.per_g, options.offset or own.offset)

    def opening(self) -> Rows:
        """The file's first rows, unmended and perhaps not in g. It cannot be read after this."""
        found = [Rows(np.empty(0, np.int64), np.empty((0, 3), np.float32))]
        with naming(self.name), suppress(ClockRevisedError):
            for piece in self._reader.pieces(Notes()):
                rows = self._in_g(_measured(piece, Notes())[:_OPENING_ROWS])
                found.append(Rows(rows.time_us, rows.values[:, :3]))
                if sum(map(len, found)) >= _OPENING_ROWS:
                    break
        return Rows.concatenate(found)[:_OPENING_ROWS]

    def runs(self, progress: Progress | None = None) -> Iterator[Run]:
        """The whole recording in time order. If it is refused, that is before the first run."""
        cutter = RunCutter(range_g=self.range_g)
        for rows in self._rows(progress or (lambda _: None)):
            for samples in _by_channels(rows):
                yield from cutter.push(samples)
        yield from cutter.flush()

    def _rows(self, progress: Progress) -> Iterator[Rows]:
        resets = Resets(self._reader, self._options.time_zone)
        with naming(self.name):
            while True:
                notes = Notes(remarks=[*self._reader.remarks])
                with Sorter() as sorter, suppress(ClockRevisedError):
                    yield from self._read(sorter, resets, notes, progress)
                    break
        self.warnings[:] = [f"{self.name}: {sentence}" for sentence in notes.sentences()]
        progress(1.0)

    def _read(
        self, sorter: Sorter, resets: Resets, notes: Notes, progress: Progress
    ) -> Iterator[Rows]:
        times, weight = TimeSurvey(notes), GravitySurvey()
        resets.start()
        for piece in self._reader.pieces(notes):
            if len(rows := self._in_g(_measured(resets.follow(piece), notes))):
                rows, rate_hz = times.add(rows)
                weight.add(rows.values[:, :3], rate_hz)
                sorter.add(rows)
            progress(_FIRST_PASS_SHARE * self._source.share_read)
        notes.cut_off |= self._source.cut_off
        if not times.rows:
            raise RecordingError(
                "; ".join(["it holds no measured samples", *notes.sentences()]),
                "Check that the sensor was recording, and export it again.",
            )
        resets.settle(sorter, notes)
        shared = times.settle(sorter, stamps_packets=self._reader.stamps_packets)
        units = self._settle_units(weight, times.rows, notes)
        self.last_us = times.last_us()
        windows = _reporting(sorter.windows(), times.rows, progress)
        windows = _plausible(windows, gravity.PER_G[units], times.stray_days(), notes)
        if shared is None:
            windows = mending.without_repeats(windows, notes)
        else:
            windows = mending.spread_evenly(windows, shared)
        if self._reader.idle_sleep:
            windows = mending.without_idle_sleep(windows, notes)
        yield from windows

    def _in_g(self, rows: Rows) -> Rows:
        if self._scale is None:
            return rows
        values = rows.values.copy()
        values[:, :3] = self._scale.apply(values[:, :3]).clip(-1e30, 1e30)
        return Rows(rows.time_us, values)

    def _settle_units(self, weight: GravitySurvey, total: int, notes: Notes) -> Units:
        units: Units = "g"
        flag = self._options.units
        if self._reader.raw_by_design:
            if self._options.scale or self._options.offset:
                notes.remarks.append("it has its own scale, so --scale and --offset were not used")
        elif self._reader.scale or self._options.scale:
            weight.check_scaled()
        else:
            units = weight.settle(flag or self._reader.units, by_flag=flag is not None)
        if weight.beyond_range[units] > max(_FEW_ROWS, _MAX_IMPOSSIBLE_SHARE * total):
            raise RecordingError(
                f"{weight.beyond_range[units]:,} rows are beyond {gravity.MAX_G} g, as when a "
                "spreadsheet has taken decimal marks for thousands",
                "Give the file as it was exported.",
            )
        if (share := weight.weightless_share(units)) > 0.05:
            notes.remarks.append(f"{share:.0%} of it shows no gravity; the sensor may be faulty")
        return units


def open_recording(
    path: Path, options: ReadOptions | None = None, *, name: str | None = None
) -> Recording:
    """Recognise a recording by its content. Messages call it `name`, or else by its path."""
    return Recording(Path(path), options or ReadOptions(), name or str(path), labelled=False)


def read_labelled(
    path: Path, options: ReadOptions | None = None
) -> tuple[Samples, NDArray[np.uint8]]:
    """A whole recording that has an `activity` column, and each sample's `Activity` code."""
    recording = Recording(Path(path), options or ReadOptions(), str(path), labelled=True)
    rows = Rows.concatenate(list(recording._rows(lambda _: None)))
    return Samples.concatenate(list(_by_channels(rows))), rows.values[:, -1].astype(np.uint8)


def _measured(rows: Rows, notes: Notes) -> Rows:
    zero = gravity.peaks(rows.values[:, :3]) == 0
    undated = ~zero & ((rows.time_us < 0) | (rows.time_us >= MAX_TIME_US))
    notes.count(Fault.ZERO, zero.sum())
    notes.count(Fault.STRAY, undated.sum())
    return rows.without(zero | undated)


def _reporting(windows: Iterable[Rows], total: int, progress: Progress) -> Iterator[Rows]:
    done = 0
    for rows in windows:
        yield rows
        done += len(rows)
        progress(_FIRST_PASS_SHARE + (1 - _FIRST_PASS_SHARE) * done / total)


def _plausible(
    windows: Iterable[Rows], per_g: float, stray_days: list[int], notes: Notes
) -> Iterator[Rows]:
    """The rows in g, without those whose time or size cannot be right."""
    for rows in windows:
        values = rows.values.copy()
        values[:, :3] = values[:, :3] / np.float64(per_g)
        stray = np.isin(rows.time_us // DAY_US, stray_days)
        impossible = ~stray & (gravity.peaks(values[:, :3]) > gravity.MAX_G)
        notes.count(Fault.STRAY, stray.sum())
        notes.count(Fault.IMPOSSIBLE, impossible.sum())
        if values.shape[1] >= 6:
            notes.count(Fault.NO_GYRO, np.isnan(values[:, 3:6]).any(axis=1).sum())
        if len(kept := Rows(rows.time_us, values).without(stray | impossible)):
            yield kept


def _by_channels(rows: Rows) -> Iterator[Samples]:
    """The rows as samples. A slot in which any lacks the gyroscope goes without it."""
    acc_g = np.ascontiguousarray(rows.values[:, :3])
    if rows.values.shape[1] < 6:
        yield Samples(rows.time_us, acc_g)
        return
    gyro_dps, slots = np.ascontiguousarray(rows.values[:, 3:6]), rows.time_us // SLOT_US
    lacking = np.isin(slots, slots[np.isnan(gyro_dps[:, 0] + gyro_dps[:, 1] + gyro_dps[:, 2])])
    for start, end in pairwise([0, *(np.flatnonzero(np.diff(lacking)) + 1), len(rows)]):
        part = slice(start, end)
        yield Samples(rows.time_us[part], acc_g[part], None if lacking[start] else gyro_dps[part])
