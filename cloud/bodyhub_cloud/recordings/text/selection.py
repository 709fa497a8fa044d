"""Decides which of a table's columns to read, or says why none will do."""

import re
from dataclasses import dataclass

import numpy as np

from bodyhub_cloud.recordings.errors import (
    RecordingError,
    epoch_counts,
    gravity_only,
    gravity_removed,
    quoted,
)
from bodyhub_cloud.recordings.options import ReadOptions
from bodyhub_cloud.recordings.text import columns
from bodyhub_cloud.recordings.text.cells import is_number, sampled_numbers
from bodyhub_cloud.recordings.text.columns import Axes, Kind
from bodyhub_cloud.recordings.text.layout import Layout
from bodyhub_cloud.recordings.text.vendors import Export


@dataclass(frozen=True, slots=True)
class Selection:
    acceleration: Axes
    gyroscope: Axes | None
    maybe_time: tuple[int, ...]
    time_is_named: bool = False
    remarks: tuple[str, ...] = ()


def select_columns(layout: Layout, export: Export, options: ReadOptions) -> Selection:
    if options.columns is not None:
        return _as_told(layout, options.columns)
    if not layout.has_header and export.acceleration_columns is None:
        return _by_position(layout, export)
    sets = columns.find_axes(layout.names)
    acceleration = columns.choose_acceleration(sets, layout.names)
    if export.acceleration_columns is not None:
        acceleration = Axes(export.acceleration_columns, Kind.ACCELERATION)
    if acceleration is None:
        raise _no_acceleration(layout, sets)
    if acceleration.kind is Kind.LINEAR:
        raise gravity_removed()
    gyroscopes = [axes for axes in sets if axes.kind is Kind.GYROSCOPE]
    taken = {column for axes in (acceleration, *sets) for column in axes.columns}
    return Selection(
        acceleration,
        gyroscopes[0] if len(gyroscopes) == 1 else None,
        tuple(column for column in range(layout.width) if column not in taken),
    )


def _no_acceleration(layout: Layout, sets: list[Axes]) -> RecordingError:
    if columns.names_counts(layout.names):
        return epoch_counts()
    if any("grav" in layout.names[axes.columns[0]].lower() for axes in sets):
        return gravity_only()
    if any(axes.kind is Kind.GYROSCOPE for axes in sets):
        return RecordingError(
            "it holds a gyroscope's readings, but no acceleration",
            "Give the accelerometer's file.",
        )
    names = [name for name in layout.names if name]
    return RecordingError(
        "it has no x, y and z columns of acceleration among "
        + ", ".join(map(quoted, names[:8]))
        + (" and others" if names[8:] else ""),
        "Raw acceleration is needed. If it is there, name it with --columns TIME,X,Y,Z.",
    )


def _by_position(layout: Layout, export: Export) -> Selection:
    """With no header: any date and time, then x, y and z."""
    filled = [column for column in range(layout.width) if layout.cells(column)]
    numeric = [column for column in filled if _holds_numbers(layout.cells(column))]
    if len(numeric) > 3 and numeric[0] == filled[0] and _counts_time(layout.cells(numeric[0])):
        numeric = numeric[1:]
        if (
            len(numeric) > 3
            and _counts_time(layout.cells(numeric[0]))
            and _is_long(layout, numeric[0])
        ):
            numeric = numeric[1:]  # row numbers came first
    if len(numeric) < 3:
        raise RecordingError(
            "it has fewer than three columns of numbers",
            "Raw acceleration is needed, in columns x, y and z.",
        )
    axes = tuple(numeric[:3])
    gyroscope = export.gyroscope_columns
    remark = f"it has no header; columns {', '.join(str(c + 1) for c in axes)} were read as x, y, z"
    return Selection(
        Axes(axes, Kind.BARE),
        None if gyroscope is None else Axes(gyroscope, Kind.GYROSCOPE),
        tuple(column for column in filled if column < axes[0]),
        remarks=() if export.from_logger else (remark,),
    )


def _is_long(layout: Layout, column: int) -> bool:
    return re.match(r"\d{9}", layout.cells(column)[0]) is not None


def _holds_numbers(cells: list[str]) -> bool:
    return sum(map(is_number, cells[:100])) > len(cells[:100]) / 2


def _counts_time(cells: list[str]) -> bool:
    """Whether numbers are too large or too orderly to be acceleration."""
    numbers = sampled_numbers(cells)
    if len(numbers) < 2:
        return True
    step = np.diff(numbers)
    return bool(np.median(numbers) > 40_000 or ((step >= 0).mean() > 0.95 and step.sum() > 0))


def _as_told(layout: Layout, wanted: tuple[str, ...]) -> Selection:
    *time, x, y, z = (_find_column(layout, name) for name in wanted)
    others = tuple(column for column in range(layout.width) if column not in (x, y, z))
    unit = columns.split_unit(layout.names[x])[1]
    return Selection(Axes((x, y, z), Kind.BARE, unit), None, tuple(time) or others, bool(time))


def _find_column(layout: Layout, name: str) -> int:
    if name.isdecimal() and len(name) < 5 and 1 <= int(name) <= layout.width:
        return int(name) - 1
    for simplify in (columns.words, lambda text: columns.split_unit(text)[0]):
        found = [i for i, own in enumerate(layout.names) if own and simplify(own) == simplify(name)]
        if len(found) == 1:
            return found[0]
    raise RecordingError(
        f"no single column is called {quoted(name)}",
        f"Give --columns names from the header, or numbers from 1 to {layout.width}.",
    )
