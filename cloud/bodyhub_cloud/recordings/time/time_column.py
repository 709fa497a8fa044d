"""Chooses a table's column of times, and works out what its cells mean."""

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from datetime import UTC, time, timedelta
from enum import IntEnum

import numpy as np

from bodyhub_cloud.core.clock import DAY_US, MINUTE_US
from bodyhub_cloud.recordings.errors import RecordingError, quoted, undated
from bodyhub_cloud.recordings.options import UNIT_US, ReadOptions
from bodyhub_cloud.recordings.rows import NO_TIME
from bodyhub_cloud.recordings.text.cells import (
    Block,
    find_grouping,
    is_number,
    sampled_numbers,
    strings,
)
from bodyhub_cloud.recordings.text.columns import names_time, time_unit_of
from bodyhub_cloud.recordings.text.layout import Layout
from bodyhub_cloud.recordings.text.vendors import Export
from bodyhub_cloud.recordings.time import clocks
from bodyhub_cloud.recordings.time.counters import count_unit_us, is_date_count, row_step
from bodyhub_cloud.recordings.time.timestamps import (
    find_date_order,
    is_date,
    is_stamp,
    is_time_of_day,
    parse_stamps,
    parse_times_of_day,
)
from bodyhub_cloud.recordings.time.timing import (
    CountedTimes,
    RowPositions,
    SensorTimes,
    TimesOfDay,
    Timing,
    WrittenTimes,
    joined_cells,
)
from bodyhub_cloud.recordings.time.zones import declared_zone

_COUNTED_YEARS_US = (946_684_800e6, 4_102_444_800e6)  # a count is a date if it is 2000 to 2099
_DAY_OF_1970 = (25_569, 719_529)  # in the day numbers of spreadsheets, and of MATLAB
_OWN_DATES = "it has its own dates, so --start was not used"


class _Form(IntEnum):
    """How times are written, the most telling first."""

    WITH_OFFSET = 0
    UNIX = 1
    LOCAL = 2
    DAY_NUMBER = 3
    TIME_OF_DAY = 4
    ELAPSED = 5


@dataclass(frozen=True, slots=True)
class _Candidate:
    columns: tuple[int, ...]
    form: _Form
    cells: list[str]
    unit_us: float | None = None
    origin: float = 0

    def counted_from(self, origin_us: int) -> CountedTimes:
        return CountedTimes(
            columns=self.columns,
            unit_us=self.unit_us or 1,
            grouping=find_grouping(self.cells),
            origin=self.origin,
            origin_us=origin_us,
            counter=self.form is _Form.ELAPSED,
        )


def find_timing(
    layout: Layout,
    columns: Collection[int],
    export: Export,
    options: ReadOptions,
    blocks: Callable[[tuple[int, ...]], Iterator[Block]],
    *,
    named: bool = False,
) -> Timing:
    """`columns` may hold times, and surely do if `named`. `blocks` reads the whole file."""
    if export.day_numbers and not named:  # however far apart a compressed file has them
        candidates = [_Candidate((0,), _Form.DAY_NUMBER, layout.cells(0), DAY_US, _DAY_OF_1970[0])]
    else:
        candidates = list(_candidates(layout, columns, options, named))
    # A spreadsheet may have rounded one column of times, and left another whole.
    most = max((len(set(candidate.cells)) for candidate in candidates), default=0)
    dated = [c for c in candidates if c.form <= _Form.DAY_NUMBER]
    best = min(
        dated or candidates, key=lambda c: (len(set(c.cells)) < most / 2, c.form), default=None
    )
    rate_hz = export.rate_hz or options.rate_hz
    rounded = export.start_local_us is not None and most < len(layout.sample) / 2
    if export.starts and not dated:
        return _from_own_starts(best, export, options)
    if best is None or (rate_hz and (rounded or not dated)):
        return _by_position(layout, columns, export, options)
    if not dated:
        return _from_start(best, options)
    if best.form in (_Form.UNIX, _Form.DAY_NUMBER):
        timing = _counted(best, export, options)
    else:
        timing = _written(best, layout, export, options, blocks)
    if options.start is not None:
        timing.remarks += (_OWN_DATES,)
    column = export.sensor_clock_column
    if column is not None and len(set(layout.cells(column))) > 0.9 * len(layout.sample):
        return SensorTimes(columns=(*timing.columns, column), phone=timing)
    return timing


def _mostly(test: Callable[[str], bool], cells: list[str]) -> bool:
    some = cells[:: len(cells) // 20 + 1]
    return sum(map(test, some)) > len(some) / 2


def _candidates(
    layout: Layout, columns: Collection[int], options: ReadOptions, named: bool
) -> Iterator[_Candidate]:
    dates = [column for column in columns if _mostly(is_date, layout.cells(column))]
    if named and len(columns) == 1 and not dates:
        dates = [c for c in range(layout.width) if _mostly(is_date, layout.cells(c))]
    for column in columns:
        cells, name = layout.cells(column), layout.names[column]
        expected = named or names_time(name) or not layout.has_header
        if _mostly(is_stamp, cells):
            yield _Candidate((column,), _written_form(cells), cells)
        elif _mostly(is_number, cells):
            for found in _counted_candidates(column, cells, name, options):
                if expected or (found.form is _Form.UNIX and len(set(cells)) > len(cells) / 2):
                    yield found
        elif dates and _mostly(
            is_stamp, joined := [f"{row[dates[0]]} {row[column]}" for row in layout.sample]
        ):
            yield _Candidate((dates[0], column), _written_form(joined), joined)
        elif _mostly(is_time_of_day, cells):
            yield _Candidate((column,), _Form.TIME_OF_DAY, cells)


def _written_form(cells: list[str]) -> _Form:
    local = any(parse_stamps(strings(cells), o).local.mean() > 0.5 for o in ("dmy", "mdy", "ymd"))
    return _Form.LOCAL if local else _Form.WITH_OFFSET


def _counted_candidates(
    column: int, cells: list[str], name: str, options: ReadOptions
) -> Iterator[_Candidate]:
    numbers, unit = sampled_numbers(cells), options.time_unit or time_unit_of(name)
    if not len(numbers):
        return
    middle, steps = float(np.median(numbers)), np.diff(np.unique(numbers))
    short_step, step = np.percentile(steps, (10, 50)) if len(steps) else (0.0, 0.0)
    earliest_us, latest_us = _COUNTED_YEARS_US
    units_us = [UNIT_US[unit]] if unit else list(UNIT_US.values())
    for unit_us in units_us:
        fits = earliest_us <= middle * unit_us < latest_us and short_step * unit_us <= 2 * MINUTE_US
        if fits and (unit or is_date_count(numbers, unit_us, options)):
            yield _Candidate((column,), _Form.UNIX, cells, unit_us)
            return
    for origin in () if unit else _DAY_OF_1970:
        if earliest_us <= (middle - origin) * DAY_US < latest_us and 0 < step * DAY_US < 2e6:
            yield _Candidate((column,), _Form.DAY_NUMBER, cells, DAY_US, origin)
            return
    likely_us = UNIT_US[unit] if unit else count_unit_us(row_step(numbers))
    if likely_us and not unit and middle * likely_us >= latest_us:  # as 20260302090000.02 seconds
        likely_us = None
    yield _Candidate((column,), _Form.ELAPSED, cells, likely_us, float(numbers[0]))


def _local_clock(export: Export, options: ReadOptions) -> clocks.Clock:
    if export.from_logger:
        return clocks.LoggerClock(options.time_zone, export.offset_us)
    return clocks.WallClock(options.time_zone)


def _counted(best: _Candidate, export: Export, options: ReadOptions) -> Timing:
    timing = best.counted_from(0)
    if best.form is _Form.DAY_NUMBER:
        timing.clock, timing.resolution_us = _local_clock(export, options), 100
    elif export.from_logger:
        # Axivity's software counts seconds on the logger's local clock, as if that were UTC.
        zone = options.time_zone or UTC
        timing.clock = clocks.LoggerClock(zone)
        timing.remarks = (
            f"its Unix times count the logger's own clock, which was taken to be set to {zone}"
            + ("" if options.time_zone else "; give --tz if it was not"),
        )
    return timing


def _written(
    best: _Candidate,
    layout: Layout,
    export: Export,
    options: ReadOptions,
    blocks: Callable[[tuple[int, ...]], Iterator[Block]],
) -> Timing:
    order = export.date_order or options.date_order
    remarks: tuple[str, ...] = ()
    if order is None and (parse_stamps(strings(best.cells), None).time_us == NO_TIME).mean() > 0.5:
        columns = (joined_cells(block, best.columns) for block in blocks(best.columns))
        order = find_date_order(columns, continuous=True)
        if order and not re.search(r"\d{4}\b", best.cells[0].split(":")[0]):
            remarks = (f"its years have two digits; dates were read in the order {order}",)
    timing = WrittenTimes(columns=best.columns, order=order, remarks=remarks)
    declared = declared_zone(layout, best.columns, options.time_zone)
    timing.remarks += declared.remarks
    if declared.offset_column is not None and best.form is _Form.LOCAL:
        timing.columns += (declared.offset_column,)
    elif declared.offset_us is not None:
        timing.clock = clocks.LoggerClock(None, declared.offset_us)
    elif best.form is _Form.LOCAL or declared.zone is not None:
        timing.clock = _local_clock(export, replace(options, time_zone=declared.zone))
    return timing


def _from_own_starts(best: _Candidate | None, export: Export, options: ReadOptions) -> Timing:
    zero_us = export.starts[0].utc_us - export.starts[0].elapsed_us
    timing: Timing
    if export.rate_hz:
        timing = RowPositions(start_us=zero_us, rate_hz=export.rate_hz)
    elif best is not None and best.form is _Form.ELAPSED:
        timing = replace(best, origin=0, unit_us=best.unit_us or UNIT_US["s"]).counted_from(zero_us)
        timing.clock = clocks.PausedClock([(zero_us + own, utc) for own, utc in export.starts])
    else:
        raise RecordingError("it has no time column", "Export it from the app again.")
    timing.remarks = () if options.start is None else (_OWN_DATES,)
    return timing


def _from_start(best: _Candidate, options: ReadOptions) -> Timing:
    start = options.start
    if best.form is _Form.ELAPSED and best.unit_us is None:
        raise RecordingError(
            f"its times, such as {quoted(best.cells[-1])}, have no date and no clear unit",
            "Give --start, and either --time-unit or --rate-hz.",
        )
    if start is None:
        raise undated(f"its times, such as {quoted(best.cells[-1])}, have no date")
    if best.form is _Form.ELAPSED:
        return best.counted_from(clocks.start_utc_us(start, options.time_zone))
    written_us, period_us = parse_times_of_day(strings(best.cells))
    if start.time() == time() and period_us == DAY_US:  # a date alone: the file has the time
        start += timedelta(microseconds=int(written_us[written_us != NO_TIME][0]))
    return TimesOfDay(columns=best.columns, start_us=clocks.start_utc_us(start, options.time_zone))


def _by_position(
    layout: Layout, columns: Collection[int], export: Export, options: ReadOptions
) -> Timing:
    rate_hz, start = export.rate_hz or options.rate_hz, options.start
    if rate_hz and export.start_local_us is not None:
        clock = clocks.LoggerClock(options.time_zone)
        return RowPositions(start_us=export.start_local_us, rate_hz=rate_hz, clock=clock)
    if rate_hz and start is not None:
        return RowPositions(start_us=clocks.start_utc_us(start, options.time_zone), rate_hz=rate_hz)
    if export.start_local_us is not None:
        raise RecordingError("it has no time column and states no rate", "Give --rate-hz.")
    for column in columns:
        if names_time(layout.names[column]) and (cells := layout.cells(column)):
            raise RecordingError(
                f"the time column holds {quoted(cells[0])}, which is not a date with a time",
                "Write times as 2026-03-02T09:00:00.020+01:00, or give --start and --rate-hz.",
            )
    raise RecordingError(
        "it has no time column",
        "Give the time of the first row with --start and the sample rate with --rate-hz.",
    )
