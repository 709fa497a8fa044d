"""Samples that a Python caller holds, checked and mended as those of a file are."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.core.clock import to_us
from bodyhub_cloud.recordings.errors import RecordingError, naming
from bodyhub_cloud.recordings.options import ReadOptions
from bodyhub_cloud.recordings.recording import Recording
from bodyhub_cloud.recordings.rows import NO_TIME, Fault, Notes, Reader, Rows
from bodyhub_shared.samples import SECOND_US

_PIECE_ROWS = 200_000
_AXES = (("x", "y", "z"), ("acc_x", "acc_y", "acc_z"))
_US_PER = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3}
_DATED_US = (6e14, 7e15)  # about 1989 to 2191, which a number can be in one of the units only
_FORMS = (
    "Give a path, a table with time, x, y and z, a tuple (time, xyz), or an (n, 3) array with "
    "--start and --rate-hz."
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
        self._remarks: list[str] = []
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
        notes.remarks += self._remarks
        for first in range(0, len(self._acc), _PIECE_ROWS):
            rows = Rows(self._time_us, self._acc)[first : first + _PIECE_ROWS]
            missing = (rows.time_us == NO_TIME) | ~np.isfinite(rows.values).all(axis=1)
            notes.count(Fault.EMPTY, missing.sum())
            self.share_read = first / len(self._acc)
            yield rows.without(missing)

    def _times_us(self, time: Any, options: ReadOptions) -> NDArray[np.int64]:
        if time is None:
            if options.rate_hz is None:
                raise RecordingError("they have no times", "Give --start and --rate-hz.")
            offset_us = np.arange(len(self._acc)) * (SECOND_US / options.rate_hz)
            return _whole(offset_us) + _start_us(options)
        dated = getattr(time, "dt", time)  # pandas keeps a column's time methods apart
        if hasattr(dated, "tz_localize") and time.dtype.kind == "M":
            return self._pandas_us(dated, options)
        values = np.asarray(time)
        if values.dtype.kind == "M":
            if options.time_zone and options.time_zone.key != "UTC":
                self._remarks.append("NumPy's times have no zone, and were taken to be in UTC")
            return values.astype("M8[us]").view(np.int64)
        if values.dtype.kind == "m":
            return _counted_us(values / np.timedelta64(1, "us"), 1.0, options)
        if values.dtype.kind in "iuf":
            unit_us = _US_PER[options.time_unit] if options.time_unit else None
            return _counted_us(values.astype(np.float64), unit_us, options)
        raise RecordingError(
            "their times are neither numbers nor datetime64",
            "Convert them with pandas.to_datetime.",
        )

    def _pandas_us(self, dated: Any, options: ReadOptions) -> NDArray[np.int64]:
        """Times with no zone are local, as they are in a file."""
        if dated.tz is None:
            zone = options.time_zone.key if options.time_zone else "UTC"
            self._remarks.append(f"their times have no zone, and were taken to be in {zone}")
            try:
                time = dated.tz_localize(zone, ambiguous="infer")
            except Exception:  # each version of pandas has its own classes for this
                raise RecordingError(
                    f"their times have no zone, and do not follow a change of the clocks in {zone}",
                    "Give them the offset of the logger's clock with pandas' tz_localize.",
                ) from None
            dated = getattr(time, "dt", time)
        return np.asarray(dated.tz_convert(None), "M8[us]").view(np.int64)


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
    found = {str(name).lower(): name for name in getattr(given, "column_names", names)}
    wanted = [tuple(map(str.lower, options.columns))] if options.columns else _AXES
    chosen = next((each for each in wanted if found.keys() >= set(each)), None)
    if chosen is None:
        raise RecordingError(
            f"they have no columns {', '.join(wanted[0])}",
            "Name the columns to read with --columns TIME,X,Y,Z.",
        )
    acc = np.column_stack([given[found[name]] for name in chosen[-3:]])
    if (clock := chosen[0] if len(chosen) == 4 else "time") in found:
        return given[found[clock]], acc
    index = getattr(given, "index", None)  # whole numbers there count rows, and are not times
    return (index if index is not None and index.dtype.kind in "Mmf" else None), acc


def _counted_us(
    values: NDArray[np.float64], unit_us: float | None, options: ReadOptions
) -> NDArray[np.int64]:
    """Numbers that count from 1970 or, if they are too small for that, from the start."""
    known = np.isfinite(values)
    if not known.any():
        return _whole(values)
    typical = np.median(values[known])
    for each_us in [unit_us] if unit_us else _US_PER.values():
        if _DATED_US[0] < typical * each_us < _DATED_US[1]:
            return _whole(values * each_us)
    offset_us = _whole((values - values[known][0]) * (unit_us or SECOND_US))
    return np.where(offset_us == NO_TIME, NO_TIME, offset_us + _start_us(options))


def _start_us(options: ReadOptions) -> int:
    start = options.start
    if start is None or not (start.tzinfo or options.time_zone):
        raise RecordingError(
            "they have no date" if start is None else "their start has no zone",
            "Give the time of the first row with --start, such as --start 2026-03-02T09:00+01:00.",
        )
    return to_us(start if start.tzinfo else start.replace(tzinfo=options.time_zone))


def _whole(time_us: NDArray[np.floating[Any]]) -> NDArray[np.int64]:
    return np.where(abs(time_us) < 2**62, time_us.round(), NO_TIME).astype(np.int64)
