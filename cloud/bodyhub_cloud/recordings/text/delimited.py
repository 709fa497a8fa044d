"""Reads a recording that is a table of text, whatever wrote it."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.recordings.errors import RecordingError, epoch_counts, quoted
from bodyhub_cloud.recordings.options import ReadOptions
from bodyhub_cloud.recordings.rows import NO_TIME, Fault, Notes, Reader, Rows
from bodyhub_cloud.recordings.source import Source
from bodyhub_cloud.recordings.text import activpal, cells, columns
from bodyhub_cloud.recordings.text.cells import Block
from bodyhub_cloud.recordings.text.decoding import MAX_LINE_BYTES, line_blocks, plain_characters
from bodyhub_cloud.recordings.text.layout import HEAD_LINES, Layout, find_layout
from bodyhub_cloud.recordings.text.selection import Selection, select_columns
from bodyhub_cloud.recordings.text.vendors import Export, Start, recognise, refuse_epoch_devices
from bodyhub_cloud.recordings.time.time_column import find_timing
from bodyhub_cloud.recordings.time.timestamps import is_stamp

MAX_UNREADABLE_SHARE = 0.1
MAX_IDLE_LINES = 2_000_000  # a spreadsheet may add a million
_FEW_ROWS = 10
_UNIX_SECONDS = 1e9
_QUOTED_LINE = re.compile(r'"[^"]*"[;,]*')
_ACTIVITIES = {activity.label.replace("_", " "): activity for activity in Activity} | {
    "": Activity.UNKNOWN,
    "nonwear": Activity.NON_WEAR,
    "upstairs": Activity.STAIRS_UP,
    "downstairs": Activity.STAIRS_DOWN,
}


class Head(NamedTuple):
    """What a table's first lines show."""

    layout: Layout
    export: Export
    selection: Selection
    first_line: int  # from 0
    lines_quoted: bool


def survey_head(source: Source, options: ReadOptions) -> Head:
    lines = _first_lines(source)
    refuse_epoch_devices(lines)
    # A spreadsheet that opened the file in a single column saves each line in quotes.
    lines_quoted = sum(map(bool, map(_QUOTED_LINE.fullmatch, lines))) > len(lines) / 2
    layout = find_layout([line.replace('"', "") for line in lines] if lines_quoted else lines)
    export, first_line = recognise(layout, options), len(layout.titles)
    if export.header_rows:
        first_line = layout.positions[export.header_rows - 1] + 1
        layout = replace(layout, sample=layout.sample[export.header_rows :])
    selection = select_columns(layout, export, options)
    if not layout.sample:
        raise RecordingError("it has a header, but no rows of numbers", "Export it again.")
    return Head(layout, export, selection, first_line, lines_quoted)


def _first_lines(source: Source) -> list[str]:
    head = b""
    for lines in line_blocks(source.blocks()):
        head += lines
        if head.count(b"\n") > HEAD_LINES or len(head) > MAX_LINE_BYTES:
            break
    head = head[: head.find(b"\n", MAX_LINE_BYTES) + 1 or None]
    return [plain_characters(line.decode()) for line in head.split(b"\n", HEAD_LINES)[:-1]] or [
        plain_characters(head.decode())
    ]


class DelimitedReader(Reader):
    def __init__(
        self,
        source: Source,
        options: ReadOptions,
        *,
        labelled: bool = False,
        starts: tuple[Start, ...] = (),
    ) -> None:
        """`starts` are those that phyphox keeps in another file."""
        self._source = source
        head = survey_head(source, options)
        layout, export, selection, self._first_line, self._lines_quoted = head
        self._layout, self._selection = layout, selection
        if starts:
            export = replace(export, format="phyphox export", starts=starts)
        acceleration = selection.acceleration
        self._grouping = cells.find_grouping(
            cell for column in acceleration.columns for cell in layout.cells(column)
        )
        try:
            self._timing = find_timing(
                layout,
                selection.maybe_time,
                export,
                options,
                lambda wanted: (self._split(lines, wanted) for lines in self._lines(Notes())),
                named=selection.time_is_named,
            )
        except RecordingError:
            if _like_epoch_counts(layout, acceleration.columns):  # no flag would help
                raise epoch_counts() from None
            raise
        self._starts_in_rows = export.header_rows > 0
        self._index, self._restorer = export.index_column, activpal.Restorer()
        self._sources = columns.find_sources(layout.names)
        self._activity = columns.find_activity(layout.names) if labelled else None
        if labelled and self._activity is None:
            raise RecordingError(
                "it has no `activity` column", "Add one, with a label in each row."
            )
        self.format, self.range_g, self.scale = export.format, export.range_g, export.scale
        if source.container and export.format == Export().format:
            self.format = source.container
        self.counter = self._timing.counter
        self.units = acceleration.acceleration_units or export.units
        self.idle_sleep, self.stamps_packets = export.idle_sleep, export.stamps_packets

    def pieces(self, notes: Notes) -> Iterator[Rows]:
        selection, line = self._selection, self._first_line + 1
        wanted = [*selection.acceleration.columns, *self._timing.columns, *self._sources]
        wanted += selection.gyroscope.columns if selection.gyroscope else ()
        wanted += [column for column in (self._activity, self._index) if column is not None]
        sources: dict[int, set[str]] = {column: set() for column in self._sources}
        notes.remarks += selection.remarks
        self._timing.start()
        self._restorer.start()
        kept = 0
        for lines in self._lines(notes):
            block = self._split(lines, wanted)
            rows, unusable = self._decode(block, lines, line, notes)
            self._check_sources(block, unusable, sources)
            line, kept = line + len(block), kept + len(block) - int(unusable.sum())
            if not kept and notes.counts[Fault.UNREADABLE] > HEAD_LINES * 100:
                break
            if line - notes.counts[Fault.EMPTY] > MAX_IDLE_LINES + 4 * kept:
                raise RecordingError(
                    f"it has more than the limit of {MAX_IDLE_LINES:,} lines that are not rows",
                    "Remove the empty lines.",
                )
            if self._index is None:
                yield rows.without(unusable)
            else:
                index = cells.to_numbers(block.columns[self._index], ".,")
                yield from self._restorer.restore(rows, index, unusable)
        self._timing.finish(notes)
        yield from self._restorer.finish(notes)
        _refuse_if_garbled(notes, kept)

    def _lines(self, notes: Notes) -> Iterator[bytes]:
        """Blocks of whole lines, from the first row on."""
        skip, previous = self._first_line, b""
        for lines in line_blocks(self._source.blocks()):
            lines = lines.replace(b'"', b"") if self._lines_quoted else lines
            if not lines.endswith(b"\n"):
                if self._source.cut_off or self._is_cut_short(lines, previous, notes):
                    notes.cut_off = True
                    return
                lines += b"\n"
            if skip:
                *titles, lines = lines.split(b"\n", skip)
                skip -= len(titles)
            if lines:
                previous = lines
                yield lines

    def _is_cut_short(self, last: bytes, previous: bytes, notes: Notes) -> bool:
        """Whether a last line with no end lacks cells, or characters that the other rows have."""
        *others, own = (
            cells.split_line(line.decode(errors="replace"), self._layout.separator)
            for line in (*previous.rsplit(b"\n", 51)[1:-1], last)
        )
        others = [row for row in others if any(row)]
        if not others or not re.search(r"\d", "".join(own[:2])):
            return False
        if len(own) < min(map(len, others)):
            return True
        end, ends = own[-1], [row[-1] for row in others]
        if not cells.is_number(end):
            begun = end not in ends and any(other.startswith(end) for other in ends)
            return begun or all(map(cells.is_number, ends))
        longer = sum(_decimals(other) > _decimals(end) for other in ends)
        if len(ends) / 2 < longer < len(ends):
            notes.remarks.append("its last line is short and has no end, so it may be cut off")
        return longer == len(ends)

    def _split(self, lines: bytes, wanted: Sequence[int]) -> Block:
        return cells.split_block(lines, self._layout.separator, self._layout.width, wanted)

    def _decode(
        self, block: Block, lines: bytes, line: int, notes: Notes
    ) -> tuple[Rows, NDArray[np.bool_]]:
        """Every row of a block that starts at `line`, and which of them cannot be used."""
        values = self._values(block)
        lacking = ~np.isfinite(values[:, 0] + values[:, 1] + values[:, 2]) | block.overfull
        blank = self._blank(block, lacking)
        time_us = self._timing.read(block, blank)
        unusable = lacking | (time_us == NO_TIME)
        if self._starts_in_rows and (again := (values > _UNIX_SECONDS).all(axis=1)).any():
            raise _second_recording(line + int(again.argmax()))
        if unusable.any():
            empty = lacking & ~block.overfull & (time_us != NO_TIME)
            for axis, column in enumerate(self._selection.acceleration.columns):
                empty &= np.isfinite(values[:, axis]) | cells.missing(block.columns[column])
            unreadable = np.flatnonzero(unusable & ~blank & ~empty)
            notes.count(Fault.EMPTY, empty.sum(), f"line {line + empty.argmax():,}")
            if len(unreadable):
                texts = lines.decode().split("\n")
                where = f"line {line + unreadable[0]:,}: {quoted(texts[unreadable[0]])}"
                notes.count(Fault.UNREADABLE, len(unreadable), where)
                for row in unreadable[:100]:
                    self._check_second_header(texts[row], line + int(row))
        if self._activity is not None:
            codes = _activity_codes(block.columns[self._activity], unusable, line)
            values = np.column_stack([values, codes])
        return Rows(time_us, values), unusable

    def _values(self, block: Block) -> NDArray[np.float32]:
        gyroscope = self._selection.gyroscope
        values = np.empty((len(block), 6 if gyroscope else 3), np.float32)
        with np.errstate(over="ignore"):
            for axis, column in enumerate(self._selection.acceleration.columns):
                values[:, axis] = cells.to_numbers(block.columns[column], self._grouping)
            for axis, column in enumerate(gyroscope.columns if gyroscope else (), 3):
                scale = math.degrees(1) if gyroscope and gyroscope.unit == "rad/s" else 1
                values[:, axis] = cells.to_numbers(block.columns[column]) * scale
        values[~(abs(values) < 1e30)] = np.nan
        return values

    def _blank(self, block: Block, lacking: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Lines that are not rows. Many in a row, in a file with no times, are a pause."""
        blank = lacking & ~block.overfull
        if blank.any():
            for column in block.columns.values():
                blank &= cells.matches(column, "^$")
        if not self._timing.columns and blank.sum() > _FEW_ROWS:
            edges = np.flatnonzero(np.diff(blank, prepend=False, append=False)).reshape(-1, 2)
            for start, end in edges[edges[:, 1] - edges[:, 0] > _FEW_ROWS]:
                blank[start:end] = False
        return blank

    def _check_second_header(self, text: str, line: int) -> None:
        """Files joined end to end must have the same columns, and times in their rows."""
        names = cells.split_line(plain_characters(text), self._layout.separator)
        found = [axes.columns for axes in columns.find_axes(names)]
        starts_again = bool(found) or text.lstrip('"').startswith("Start Date")
        starts_again |= self._starts_in_rows and is_stamp(names[0])
        moved = bool(found) and self._selection.acceleration.columns not in found
        if moved or (starts_again and not self._timing.columns):
            raise _second_recording(line)

    def _check_sources(
        self, block: Block, unusable: NDArray[np.bool_], seen: dict[int, set[str]]
    ) -> None:
        for column, names in seen.items():
            labels, index = cells.distinct(block.columns[column])
            names |= {labels[i].strip() for i in np.unique(index[~unusable])} - {""}
            if len(names) > 1:
                raise RecordingError(
                    f"its column {quoted(self._layout.names[column])} has more than one value, so "
                    "it holds more than one recording",
                    "Give each as a file of its own.",
                )


def _second_recording(line: int) -> RecordingError:
    return RecordingError(
        f"a second recording starts at line {line:,}", "Give each as a file of its own."
    )


def _like_epoch_counts(layout: Layout, axes: Sequence[int]) -> bool:
    """Whole numbers from 0 up, which vary too much in size to be gravity."""
    counts = layout.numbers(axes)
    if not len(counts) or (counts < 0).any() or (counts % 1).any():
        return False
    sizes = counts.sum(axis=1)
    return bool(sizes.std() >= 0.4 * sizes.mean())


def _decimals(cell: str) -> int:
    return len(match[1]) if (match := re.search(r"[.,](\d*)$", cell)) else 0


def _refuse_if_garbled(notes: Notes, kept: int) -> None:
    unreadable = notes.counts[Fault.UNREADABLE]
    if unreadable > (max(_FEW_ROWS, MAX_UNREADABLE_SHARE * (kept + unreadable)) if kept else 0):
        where = notes.first_seen[Fault.UNREADABLE]
        raise RecordingError(
            f"{unreadable:,} of its rows cannot be read, the first at {where}",
            "Check their times and numbers, and any --date-order, or export the file again.",
        )


def _activity_codes(column: pa.Array, unusable: NDArray[np.bool_], line: int) -> NDArray[np.uint8]:
    labels, index = cells.distinct(column)
    known = [
        Activity.UNKNOWN
        if cells.is_missing(label.strip())
        else _ACTIVITIES.get(columns.words(label), -1)
        for label in labels
    ]
    codes = np.array(known)[index]
    if len(wrong := np.flatnonzero((codes < 0) & ~unusable)):
        raise RecordingError(
            f"{quoted(labels[index[wrong[0]]])} at line {line + wrong[0]:,} is not an activity",
            f"Leave it empty, or use one of: {', '.join(a.label for a in Activity)}.",
        )
    return np.asarray(codes.clip(0), np.uint8)
