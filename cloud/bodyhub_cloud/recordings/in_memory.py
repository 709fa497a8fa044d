"""Samples that a Python caller holds, checked and mended as those of a file are."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bodyhub_cloud.recordings.errors import RecordingError, naming, quoted, undated
from bodyhub_cloud.recordings.options import UNIT_US, ReadOptions
from bodyhub_cloud.recordings.recording import Recording
from bodyhub_cloud.recordings.rows import NO_TIME, Fault, Notes, Reader, Rows
from bodyhub_cloud.recordings.text.columns import names_time
from bodyhub_cloud.recordings.time.clocks import Clock, LoggerClock, WallClock, start_utc_us
from bodyhub_cloud.recordings.time.counters import Unwrapper, is_date_count, row_step
from bodyhub_shared.samples import SECOND_US

_PIECE_ROWS = 200_000
_SURVEYED_ROWS = 1000
_AXES = (("x", "y", "z"), ("acc_x", "acc_y", "acc_z"))
_DATED_US = (6e14, 7e15)  # about 1989 to 2191, which a number can be in one of the units only
_STEP_US = (250, 250_000)  # 4 kHz to 4 Hz, which a step too can be in one unit only
_FORMS = (
    "Give a path, a table with time, x, y and z, a tuple (time, xyz), or an (n, 3) array with "
    "--start and --rate-hz. For several files, give pairs of a placement and a path."
)


def open_samples(
    given: Any, options: ReadOptions, name: str, range_g: int | None = None
) -> Recording:
    with naming(name):
        return _HeldRecording(_HeldReader(given, options, range_g), options, name)


class _HeldReader(Reader):
    format = "samples in memory"
    share_read, cut_off = 0.0, False

    def __init__(self, given: Any, options: ReadOptions, range_g: int | None) -> None:
        self.range_g = range_g
        self._clock: Clock = LoggerClock(None, 0)
        try:
            time, acc = _split(given, options)
            self._acc = np.asarray(acc, np.float32)
        except (TypeError, ValueError):
            raise RecordingError("they are not numbers of equal length", _FORMS) from None
        if self._acc.shape[1:] != (3,):
            raise RecordingError(f"they have the shape {self._acc.shape}, not (n, 3)", _FORMS)
        self._time_us = self._times_us(time, options)
        if self._time_us.shape != self._acc.shape[:1]:
            raise RecordingError(
                f"there are {self._time_us.size:,} times for {len(self._acc):,} samples",
                "Give one time for each.",
            )

    def pieces(self, notes: Notes) -> Iterator[Rows]:
        for first in range(0, len(self._acc), _PIECE_ROWS):
            rows = Rows(self._time_us, self._acc)[first : first + _PIECE_ROWS]
            missing = (rows.time_us == NO_TIME) | ~np.isfinite(rows.values).all(axis=1)
            notes.count(Fault.EMPTY, missing.sum())
            rows, self.share_read = rows.without(missing), first / len(self._acc)
            yield Rows(self._clock.to_utc(rows.time_us), rows.values)
        self._clock.finish(notes)

    def _times_us(self, time: Any, options: ReadOptions) -> NDArray[np.int64]:
        if time is None:
            if options.rate_hz is None:
                raise RecordingError(
                    "they have no times",
                    "Name a table's times with --columns TIME,X,Y,Z. If there are none, and no "
                    "gaps, give --start and --rate-hz.",
                )
            offset_us = np.arange(len(self._acc)) * (SECOND_US / options.rate_hz)
            return _whole(offset_us) + _start_us(options)
        values, zoned = _as_numpy(time)
        if values.dtype.kind == "M":
            zone = options.time_zone or ZoneInfo("UTC")
            if zoned is False:  # local, as in a file
                self._clock = WallClock(zone)
                self.remarks = (f"their times have no zone, and were taken to be in {zone}",)
            elif zoned is None and zone.key != "UTC":
                self.remarks = ("NumPy's times have no zone, and were taken to be in UTC",)
            return values.astype("M8[us]").view(np.int64)
        if values.dtype.kind == "m":
            return self._counted_us(values / np.timedelta64(1, "us"), [1.0], options)
        if values.dtype.kind in "iuf":
            units_us = [UNIT_US[options.time_unit]] if options.time_unit else [*UNIT_US.values()]
            return self._counted_us(values.astype(np.float64), units_us, options)
        raise RecordingError(
            "their times are neither numbers nor dates", "Convert them with pandas.to_datetime."
        )

    def _counted_us(
        self, values: NDArray[np.float64], units_us: list[float], options: ReadOptions
    ) -> NDArray[np.int64]:
        """Numbers that count from 1970 or, if their size or steps deny that, from the start."""
        known = values[np.isfinite(values)]
        if len(known) < 2:
            return _whole(values)
        first = known[:_SURVEYED_ROWS]
        for unit_us in units_us:
            dated = _DATED_US[0] < np.median(first) * unit_us < _DATED_US[1]
            if dated and (len(units_us) == 1 or is_date_count(first, unit_us, options)):
                return _whole(values * unit_us)
        step, counter = row_step(first), Unwrapper()
        fitting = (one for one in units_us if _STEP_US[0] < step * one < _STEP_US[1])
        offset_us = _whole((counter.unwrap(values) - known[0]) * next(fitting, units_us[0]))
        self.counter, self.remarks = True, tuple(counter.remarks())
        return np.where(offset_us == NO_TIME, NO_TIME, offset_us + _start_us(options))


class _HeldRecording(Recording):
    def __init__(self, reader: _HeldReader, options: ReadOptions, name: str) -> None:
        self._begin(reader, reader, options, name)


def _split(given: Any, options: ReadOptions) -> tuple[Any, Any]:
    """The times, if there are any, and the acceleration."""
    if isinstance(given, tuple) and len(given) in (2, 4):
        return given[0], given[1] if len(given) == 2 else np.column_stack(given[1:])
    names = list(given) if isinstance(given, Mapping) else getattr(given, "columns", None)
    if names is None and (names := getattr(getattr(given, "dtype", None), "names", None)) is None:
        return None, given
    found = {str(name).lower(): given[name] for name in getattr(given, "column_names", names)}
    numbered = {str(number): column for number, column in enumerate(found.values(), 1)}
    if (index := getattr(given, "index", None)) is not None and not _counts_rows(index):
        found.setdefault(str(index.name or "time").lower(), index)
    columns = numbered | found
    wanted = [tuple(map(str.lower, options.columns))] if options.columns else _AXES
    chosen = next((each for each in wanted if columns.keys() >= set(each)), None)
    if chosen is None:
        raise RecordingError(
            f"they have the columns {quoted(', '.join(found))}, and not {', '.join(wanted[0])}",
            "Name the columns to read with --columns TIME,X,Y,Z.",
        )
    clocks = [*chosen[:-3], *(name for name in found if name == "time")]
    clocks = clocks or [
        n for n in found if names_time(n) or _as_numpy(found[n][:1])[0].dtype.kind == "M"
    ]
    if len(clocks) > 1 and "time" not in clocks and len(chosen) == 3:
        raise RecordingError(
            f"any of {quoted(', '.join(clocks))} could be their times",
            "Name the columns to read with --columns TIME,X,Y,Z.",
        )
    acc = np.column_stack([columns[name] for name in chosen[-3:]])
    return columns[clocks[0]] if clocks else None, acc


def _counts_rows(index: Any) -> bool:
    return (
        index.dtype.kind in "iu" and index.name is None and not (index > _DATED_US[0] / 1e6).any()
    )


def _as_numpy(column: Any) -> tuple[NDArray[Any], bool | None]:
    """A column, and whether its dates have a zone; None where it could not say, as in NumPy."""
    if not isinstance(column, np.ndarray):
        with suppress(pa.ArrowException, TypeError):
            streams = hasattr(column, "__arrow_c_stream__")
            typed = pa.chunked_array(column if streams else [pa.array(column)])
            return typed.to_numpy(), getattr(typed.type, "tz", None) is not None
    return np.asarray(column), None


def _start_us(options: ReadOptions) -> int:
    if options.start is None:
        raise undated("they have no date")
    return start_utc_us(options.start, options.time_zone)


def _whole(time_us: NDArray[np.floating[Any]]) -> NDArray[np.int64]:
    return np.where(abs(time_us) < 2**62, time_us.round(), NO_TIME).astype(np.int64)
