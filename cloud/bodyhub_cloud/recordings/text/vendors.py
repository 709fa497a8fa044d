"""Recognises the text exports of devices and apps, and reads what their headers declare."""

import re
from dataclasses import dataclass

import numpy as np

from bodyhub_cloud.recordings.devices.gt3x import RANGE_G
from bodyhub_cloud.recordings.errors import RecordingError, epoch_counts, quoted
from bodyhub_cloud.recordings.options import DateOrder, ReadOptions, Units
from bodyhub_cloud.recordings.rows import NO_TIME
from bodyhub_cloud.recordings.text.cells import find_grouping, is_number, strings, to_numbers
from bodyhub_cloud.recordings.text.columns import words
from bodyhub_cloud.recordings.text.layout import Layout
from bodyhub_cloud.recordings.time.clocks import parse_offset_us
from bodyhub_cloud.recordings.time.timestamps import find_date_order, parse_stamps

_AXIVITY_FINEST_STEP_G = 1 / 16384
_GYRO_COLUMNS = (4, 5, 6)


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
    rate_hz: float | None = None
    acceleration_columns: tuple[int, ...] | None = None
    gyroscope_columns: tuple[int, ...] | None = None
    sensor_clock_column: int | None = None  # nanoseconds, steadier than the phone's times
    idle_sleep: bool = False
    stamps_packets: bool = False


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
