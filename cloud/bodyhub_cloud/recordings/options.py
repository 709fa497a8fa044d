"""What a user can say about a file that the file does not say itself."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from numbers import Real
from pathlib import Path
from typing import Literal, get_args
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.placements import Placement, parse_placement

DateOrder = Literal["dmy", "mdy", "ymd"]
Units = Literal["g", "mg", "m/s2"]
TimeUnit = Literal["s", "ms", "us", "ns"]
UNIT_US: dict[TimeUnit, float] = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3}
OPTION_NAMES = (
    *("tz", "date_order", "units", "time_unit", "start", "rate_hz", "columns"),
    *("scale", "offset"),
)
PerAxis = float | str | Sequence[float]  # one number, or one for each of x, y and z


@dataclass(frozen=True, slots=True, kw_only=True)
class ReadOptions:
    """Settles what a file leaves open. `None` means that the file must settle it."""

    time_zone: ZoneInfo | None = None  # of times that carry no offset
    date_order: DateOrder | None = None
    units: Units | None = None
    time_unit: TimeUnit | None = None  # of a time column that holds numbers
    rate_hz: float | None = None  # of a file with no time column
    start: datetime | None = None  # of a file with no date; in `time_zone` if it is naive
    columns: tuple[str, ...] | None = None  # names or numbers from 1: time (optional), x, y, z
    scale: tuple[float, ...] | None = None  # a sensor's counts in 1 g, for all axes or for each
    offset: tuple[float, ...] | None = None  # its count at 0 g

    def __post_init__(self) -> None:
        if self.scale is not None and not all(abs(one) >= 1e-6 for one in self.scale):
            raise BodyhubError("--scale is 0", "Give the counts in 1 g, such as 256.")
        if self.scale is not None and self.units not in (None, "g"):
            raise BodyhubError(
                "--scale gives the values in g, so --units cannot apply too", "Leave one out."
            )
        if self.rate_hz is not None and not 0.001 <= self.rate_hz <= 1e6:
            raise BodyhubError(f"--rate-hz {self.rate_hz:g} is not a rate", "Give one such as 100.")
        if self.start is not None and not 1971 <= self.start.year < 2199:
            raise BodyhubError(f"--start is in the year {self.start.year}", "Check the date.")


def add_read_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `read_options` reads."""
    group = parser.add_argument_group("reading files", "needed only where a file does not say")
    group.add_argument("--tz", metavar="ZONE", help="the wearer's time zone, such as Europe/London")
    group.add_argument(
        "--date-order",
        type=str.lower,
        choices=get_args(DateOrder),
        help="whether the day, the month or the year comes first",
    )
    group.add_argument("--units", choices=get_args(Units), help="the unit of acceleration")
    group.add_argument(
        "--time-unit", choices=get_args(TimeUnit), help="the unit of a time column of numbers"
    )
    group.add_argument(
        "--start", metavar="TIME", help="when a file with no date began, as 2026-03-02T09:00:00"
    )
    group.add_argument(
        "--rate-hz", type=float, metavar="N", help="the sample rate of a file with no time column"
    )
    group.add_argument(
        "--columns", metavar="TIME,X,Y,Z", help="the columns to read, by name or by number"
    )
    group.add_argument(
        "--scale", metavar="N", help="a sensor's counts in 1 g, such as 256, or X,Y,Z for each axis"
    )
    group.add_argument(
        "--offset", metavar="N", help="its count at 0 g: g = (count - offset) / scale"
    )


def read_options(args: argparse.Namespace) -> ReadOptions:
    return parse_options(*(getattr(args, name) for name in OPTION_NAMES))


def parse_options(
    tz: str | ZoneInfo | None,
    date_order: DateOrder | None,
    units: Units | None,
    time_unit: TimeUnit | None,
    start: str | datetime | None,
    rate_hz: float | None,
    columns: str | Sequence[str | int] | None,
    scale: PerAxis | None = None,
    offset: PerAxis | None = None,
) -> ReadOptions:
    """Options as they are typed after their flags, or as Python values."""
    choices = {"date-order": DateOrder, "units": Units, "time-unit": TimeUnit}
    for (flag, kind), value in zip(choices.items(), (date_order, units, time_unit), strict=True):
        if value not in (None, *get_args(kind)):
            raise BodyhubError(f"--{flag} is {value!r}", f"Use one of {', '.join(get_args(kind))}.")
    if not isinstance(rate_hz, Real | None):
        raise BodyhubError(f"--rate-hz is {rate_hz!r}", "Give a number such as 100.")
    return ReadOptions(
        time_zone=None if tz is None else parse_time_zone(str(tz)),
        date_order=date_order,
        units=units,
        time_unit=time_unit,
        rate_hz=rate_hz,
        start=None if start is None else parse_start(str(start)),
        columns=None if columns is None else parse_columns(columns),
        scale=None if scale is None else _parse_per_axis("--scale", scale),
        offset=None if offset is None else _parse_per_axis("--offset", offset),
    )


def _parse_per_axis(flag: str, given: PerAxis) -> tuple[float, ...]:
    try:
        numbers = np.array(given.split(",") if isinstance(given, str) else given, float, ndmin=1)
    except (TypeError, ValueError, OverflowError):
        numbers = np.empty(0)
    if numbers.shape not in ((1,), (3,)) or not (abs(numbers) < 1e12).all():
        raise BodyhubError(
            f"{flag} is {given!r}",
            "Give one number, with a point for decimals, or three with commas for x, y and z.",
        )
    return tuple(numbers.tolist())


def parse_time_zone(name: str) -> ZoneInfo:
    """Find an IANA time zone by its name, in any letter case."""
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        wanted = name.strip().lower().replace(" ", "_")
    for known in available_timezones():
        if known.lower() == wanted:
            return ZoneInfo(known)
    raise BodyhubError(
        f"{name!r} is not a time zone", "Give --tz an IANA name, such as Europe/London or UTC."
    )


def parse_start(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text.strip())
    except ValueError:
        raise BodyhubError(
            f"{text!r} is not a date and time",
            "Write --start as 2026-03-02T09:00:00, with an offset such as +01:00 or with --tz.",
        ) from None


def parse_columns(given: str | Sequence[str | int]) -> tuple[str, ...]:
    names = given.split(",") if isinstance(given, str) else given
    columns = tuple(str(name).strip() for name in names)
    if len(columns) not in (3, 4) or len(set(columns)) < len(columns):
        raise BodyhubError(
            f"{given!r} does not name the columns",
            "Write --columns TIME,X,Y,Z, or X,Y,Z alone, with names or with numbers from 1.",
        )
    return columns


def parse_sensor_argument(text: str) -> tuple[Placement, Path]:
    """Read `PLACEMENT=FILE`."""
    placement, equals, file = text.partition("=")
    if not equals or not file:
        raise BodyhubError(
            f"{text!r} does not name a placement and a file",
            "Write --sensor PLACEMENT=FILE, such as --sensor hip=monday.csv.",
        )
    return parse_placement(placement), Path(file).expanduser()
