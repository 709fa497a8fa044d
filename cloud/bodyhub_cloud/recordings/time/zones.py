"""Finds the time zone of a table's local times, where the table itself gives it."""

import re
from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

from bodyhub_cloud.recordings.errors import RecordingError, quoted
from bodyhub_cloud.recordings.options import parse_time_zone
from bodyhub_cloud.recordings.text.columns import words
from bodyhub_cloud.recordings.text.layout import Layout
from bodyhub_cloud.recordings.time.clocks import parse_offset_us
from bodyhub_shared.errors import BodyhubError

_ZONE_COLUMN = re.compile(r"\b(?:tz|time ?zone|(?:utc|gmt) offset)\b|^(?:offset|zone)$")
_WRITTEN_OFFSET = re.compile(r"Z|UTC|GMT|(?:UTC|GMT)? ?[+-]\d\d(?::?\d\d)?")
# As in `time (UTC)`, `time_utc`, `timestamp (-0700)` or MetaBase's `time (01:00)`.
_OFFSET_IN_NAME = re.compile(
    r"(?:UTC|GMT) ?[+-] ?[\d:]+|(?<=[(\[])[+-]?\d\d:?\d\d(?=[)\]])|\b(?:UTC|GMT)\b", re.I
)
_ABBREVIATION = re.compile(r" (?!UTC|GMT)([A-Z]{2,3}T)$")


@dataclass(frozen=True, slots=True, kw_only=True)
class DeclaredZone:
    zone: ZoneInfo | None = None
    offset_us: int | None = None
    offset_column: int | None = None
    remarks: tuple[str, ...] = ()


def declared_zone(layout: Layout, time: tuple[int, ...], given: ZoneInfo | None) -> DeclaredZone:
    """What the table says of the times in these columns, or else the zone that was `given`."""
    if match := _OFFSET_IN_NAME.search(layout.names[time[-1]].replace("_", " ")):
        return DeclaredZone(zone=given, offset_us=parse_offset_us(match[0]))
    for column, name in enumerate(layout.names):
        if column not in time and _ZONE_COLUMN.search(words(name)) and layout.cells(column):
            return _from_column(layout, column, given)
    if given is not None and (match := _ABBREVIATION.search(layout.cells(time[-1])[0])):
        own = {datetime(2026, month, 1, tzinfo=given).tzname() for month in (1, 7)}
        if match[1] not in own:
            raise RecordingError(
                f"its times are in {match[1]}, which {given} does not use",
                "Give --tz the zone in which it was recorded.",
            )
    return DeclaredZone(zone=given)


def _from_column(layout: Layout, column: int, given: ZoneInfo | None) -> DeclaredZone:
    cell = layout.cells(column)[0]
    if _WRITTEN_OFFSET.fullmatch(cell):
        return DeclaredZone(zone=given, offset_column=column)
    try:
        zone = parse_time_zone(cell)
    except BodyhubError:
        remark = f"its column {quoted(layout.names[column])} is unclear, and was not used"
        return DeclaredZone(zone=given, remarks=(remark,))
    remark = f"local times were read in {zone}, which its first row names"
    return DeclaredZone(zone=zone, remarks=(remark,))
