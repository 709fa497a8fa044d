"""Recognises the text exports of devices and apps, and reads what their headers declare."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.recordings.devices.gt3x import RANGE_G
from bodyhub_cloud.recordings.errors import RecordingError, epoch_counts, quoted
from bodyhub_cloud.recordings.options import DateOrder, ReadOptions, Units
from bodyhub_cloud.recordings.rows import NO_TIME, Scale
from bodyhub_cloud.recordings.text import activpal
from bodyhub_cloud.recordings.text.cells import (
    SEPARATORS,
    find_grouping,
    is_number,
    split_line,
    strings,
    to_numbers,
)
from bodyhub_cloud.recordings.text.columns import Kind, find_axes, split_unit, words
from bodyhub_cloud.recordings.text.layout import Layout
from bodyhub_cloud.recordings.time.clocks import parse_offset_us
from bodyhub_cloud.recordings.time.timestamps import find_date_order, parse_stamps
from bodyhub_shared.samples import SECOND_US

_AXIVITY_FINEST_STEP_G = 1 / 16384
_GYRO_COLUMNS = (4, 5, 6)
_DAY_NUMBERS = (36_526, 73_050)  # a spreadsheet's, from 2000 to 2099
_EPOCH_DEVICES = {"Actical": r"\bactical\b", "Actiwatch": r"\bactiwa(?:tch|re)\b"}


class Start(NamedTuple):
    """A moment at which a recording was started or resumed."""

    elapsed_us: int
    utc_us: int


@dataclass(frozen=True, slots=True, kw_only=True)
class Export:
    """What is known of a file because of the program that wrote it."""

    format: str = "plain CSV"
    units: Units | None = None
    range_g: int | None = None
    from_logger: bool = False  # its times are those of a clock that ignores daylight saving
    offset_us: int | None = None  # of that clock
    date_order: DateOrder | None = None
    start_local_us: int | None = None
    starts: tuple[Start, ...] = ()
    rate_hz: float | None = None
    scale: Scale | None = None
    header_rows: int = 0  # rows of numbers that are not samples
    day_numbers: bool = False  # its first column holds a spreadsheet's
    index_column: int | None = None  # skips the samples that repeat the one before
    acceleration_columns: tuple[int, ...] | None = None
    gyroscope_columns: tuple[int, ...] | None = None
    sensor_clock_column: int | None = None  # nanoseconds, steadier than the phone's times
    idle_sleep: bool = False
    stamps_packets: bool = False


def refuse_epoch_devices(lines: Sequence[str]) -> None:
    """Their exports open with the maker's name, in whatever language the rest is."""
    for device, name in _EPOCH_DEVICES.items():
        if re.search(name, "\n".join(lines[:40]), re.I) and not any(
            find_axes(split_line(line[:2000], mark)) for line in lines[:200] for mark in SEPARATORS
        ):
            raise epoch_counts(device)


def recognise(layout: Layout, options: ReadOptions) -> Export:
    titles = "\n".join(layout.titles).replace('"', "")
    names = [words(name) for name in layout.names]
    if re.search(r"created by actigraph", titles, re.I):
        return _actilife(titles, names, options)
    if re.search(r"^device type\W+geneactiv", titles, re.I | re.M):
        return _geneactiv(titles)
    if "phone timestamp" in names and "sensor timestamp ns" in names:
        column = names.index("sensor timestamp ns")
        return Export(format="Polar CSV", sensor_clock_column=column, stamps_packets=True)
    if {"epoch ms", "epoc ms"} & set(names) and "elapsed s" in names:
        return Export(format="MetaBase CSV", stamps_packets=True)
    if names[:2] == ["time", "accel x g"]:
        return Export(format="Axivity CSV", from_logger=True)
    if export := _activpal(layout, names) or _empatica(layout):
        return export
    if not layout.has_header and _has_axivity_steps(layout):
        gyroscope = _GYRO_COLUMNS if _has_axivity_gyroscope(layout) else None
        return Export(
            format="Axivity CSV", units="g", from_logger=True, gyroscope_columns=gyroscope
        )
    return Export()


def _field(titles: str, name: str) -> str:
    """The value on a line such as `Start Date 9/17/2019,,` or `Time Zone,GMT -04`."""
    match = re.search(rf"^{name}[ \t:,;|]+(.*)$", titles, re.I | re.M)
    return match[1].strip(" \t,;|") if match else ""


def _actilife(titles: str, names: list[str], options: ReadOptions) -> Export:
    if re.search(r"[1-9]", _field(titles, r"epoch period \(hh:mm:ss\)")):
        raise epoch_counts()
    rate = re.search(r"\bat (\d{1,4}(?:[.,]\d+)?) ?Hz", titles, re.I)
    start = f"{_field(titles, 'start date')} {_field(titles, 'start time')}"
    cell = strings([start])
    order = _declared_order(titles) or options.date_order
    order = order or find_date_order([cell], continuous=False)
    start_us = int(parse_stamps(cell, order).time_us[0])
    if start_us == NO_TIME and options.start is None:
        raise RecordingError(
            f"the header's start, {quoted(start)}, is not a date and time in its date format",
            "Give the start with --start.",
        )
    serial = _field(titles, "serial number")
    numbered = ("axis2", "axis1", "axis3")  # older versions put y first, and call it axis 1
    return Export(
        format="ActiLife CSV",
        units="g",
        range_g=RANGE_G.get(serial[:3]),
        from_logger=True,
        date_order=order,
        start_local_us=None if start_us == NO_TIME else start_us,
        rate_hz=float(rate[1].replace(",", ".")) if rate else None,
        acceleration_columns=tuple(map(names.index, numbered)) if {*numbered} <= {*names} else None,
        idle_sleep=True,
    )


def _declared_order(titles: str) -> DateOrder | None:
    match = re.search(r"date format ([dMy])", titles, re.I)
    orders: dict[str, DateOrder] = {"d": "dmy", "m": "mdy", "y": "ymd"}
    return orders[match[1].lower()] if match else None


def _geneactiv(titles: str) -> Export:
    # Its epoch files have the same header, then five more columns of statistics.
    if re.search(r"sum of vector magnitudes|standard deviation", titles, re.I):
        raise epoch_counts()
    full_scale = re.search(r"^range\W+\d+ to (\d\d?)\b", titles, re.I | re.M)
    return Export(
        format="GENEActiv CSV",
        units="g",
        range_g=int(full_scale[1]) if full_scale else None,
        from_logger=True,
        offset_us=parse_offset_us(_field(titles, "time zone")),
    )


def _activpal(layout: Layout, names: list[str]) -> Export | None:
    filled = [column for column in range(layout.width) if layout.cells(column)]
    named = [axes.columns for axes in find_axes(layout.names) if axes.kind is not Kind.OTHER]
    if len(filled) < 4 or not (len(named) == 1 if layout.has_header else len(filled) <= 5):
        return None
    axes = named[0] if named else tuple(filled[-3:])
    if split_unit(layout.names[axes[0]])[1] == "mg":  # which can look like an activPAL4's counts
        return None
    day_numbers = _are_day_numbers(layout.numbers(filled[:1]))
    index = next((c for c, name in enumerate(names) if name.startswith("uncompressed")), None)
    if index is None and day_numbers and len(filled) == 5 and names[filled[1]] in ("", "index"):
        index = None if filled[1] in axes else filled[1]
    model = activpal.find_model(layout.numbers(axes)) if day_numbers or index else None
    if model is None and not (index and names[index]):
        return None
    scale, range_g = activpal.MODELS[model] if model else (None, None)
    return Export(
        format=f"{model or 'activPAL'} CSV",
        scale=scale,
        range_g=range_g,
        from_logger=True,
        acceleration_columns=axes,
        day_numbers=day_numbers and not filled[0],
        index_column=index,
    )


def _are_day_numbers(days: NDArray[np.float64]) -> bool:
    if not (days % 1).any():
        return False
    early, middle = np.percentile(days, (10, 50))
    return bool(_DAY_NUMBERS[0] < middle < _DAY_NUMBERS[1] and middle - early < 0.5)


def _empatica(layout: Layout) -> Export | None:
    """Each of the E4's columns holds the start in UTC, the rate, and then counts of 1/64 g."""
    axes = tuple(column for column in range(layout.width) if layout.cells(column))
    if len(layout.sample) < 3 or len(axes) != 3:
        return None
    start, rate = (sorted(row[column] for column in axes) for row in layout.sample[:2])
    if len(set(start)) > 2 or len(set(rate)) > 2:  # so the middle one is what two agree on
        return None
    start_s, rate_hz = (to_numbers(strings(row), find_grouping(row))[1] for row in (start, rate))
    start_us = int(parse_stamps(strings(start), None).time_us[1])
    if 1e9 < start_s < 4e9:
        start_us = round(start_s * SECOND_US)
    if start_us == NO_TIME or not 1 <= rate_hz <= 1000:
        return None
    return Export(
        format="Empatica E4 CSV",
        scale=Scale(64, 0),
        range_g=2,
        starts=(Start(0, start_us),),
        rate_hz=float(rate_hz),
        header_rows=2,
        acceleration_columns=axes,
    )


def _has_axivity_steps(layout: Layout) -> bool:
    """Axivity's software writes no header, but its values are whole counts of a power of two."""
    if layout.width < 4:
        return False
    cells = [cell for column in (1, 2, 3) for cell in layout.cells(column)]
    values = to_numbers(strings(cells), find_grouping(cells))
    values = values[np.isfinite(values)]
    if not len(values) or abs(values).max() > 16 or not (values % 0.125).any():
        return False
    steps = values / _AXIVITY_FINEST_STEP_G
    return bool((abs(steps - steps.round()) < 0.01).mean() > 0.99)


def _has_axivity_gyroscope(layout: Layout) -> bool:
    """An AX3's further columns are light, temperature and battery, of which light is whole."""
    return layout.width >= 7 and all(
        any(is_number(cell) and re.search(r"[.,]\d*[1-9]", cell) for cell in layout.cells(column))
        for column in _GYRO_COLUMNS
    )
