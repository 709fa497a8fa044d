"""Presents a workbook's sheets and a Parquet table as CSV, so that every table is read one way."""

import csv
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, time
from functools import partial
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from bodyhub_cloud.recordings.errors import RecordingError
from bodyhub_cloud.recordings.repair.survey import MAX_SAMPLES
from bodyhub_cloud.recordings.source import Source
from bodyhub_cloud.recordings.text.layout import MAX_COLUMNS
from bodyhub_cloud.recordings.time.timestamps import is_time_of_day

PARQUET_SIGNATURE = b"PAR1"
WORKBOOK_MEMBER = "xl/workbook.xml"
MAX_SHEET_ROWS = 2**20  # Excel's own limit
MAX_SHARED_BYTES = 128 * 2**20  # of a workbook's texts and styles, which are held in memory

_SHEET_ROWS_AT_ONCE = 2000
_CELLS_AT_ONCE = 2**18
_PLAIN = (
    *(pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal),
    *(pa.types.is_date, pa.types.is_time),
)


def sheets_of(source: Source) -> Source:
    """The workbook as an archive with a member for each sheet."""
    import openpyxl

    parts = [name for name in source.members if name.endswith(".xml") and "sheets/" not in name]
    if sum(source.member_bytes.get(name, 0) for name in parts) > MAX_SHARED_BYTES:
        raise RecordingError(
            f"the workbook's texts are above the limit of {MAX_SHARED_BYTES // 2**20} MiB",
            "Save the sheet as CSV.",
        )
    with _decoding("workbook"):
        book = openpyxl.load_workbook(
            source.seekable(), read_only=True, data_only=True, keep_links=False
        )
    readers = {sheet.title: partial(_sheet_text, sheet) for sheet in book.worksheets}
    return source.converted("Excel workbook", members=readers)


def _sheet_text(sheet: Any) -> Iterator[bytes]:
    sheet.reset_dimensions()  # some programs state them wrongly, which would hide rows
    rows, total = sheet.iter_rows(values_only=True), 0
    while True:
        with _decoding("workbook"):
            group = list(islice(rows, _SHEET_ROWS_AT_ONCE))
        if not group:
            return
        if (total := total + len(group)) > MAX_SHEET_ROWS:
            raise RecordingError(
                f"a sheet has more than the limit of {MAX_SHEET_ROWS:,} rows", "Save it as CSV."
            )
        text = io.StringIO()
        cells = (map(_cell, row[: MAX_COLUMNS + 1], (*row[1:], None)) for row in group)
        csv.writer(text, lineterminator="\n").writerows(cells)
        yield text.getvalue().encode(errors="replace")


def _cell(value: object, next_value: object) -> object:
    if isinstance(value, datetime) and value.time() == time() and is_time_of_day(str(next_value)):
        return value.date()  # a workbook has no dates, only midnights
    if isinstance(value, datetime | time):
        return value.isoformat()
    return " ".join(value.split()) if isinstance(value, str) else value


def parquet_table(source: Source) -> Source:
    from pyarrow import parquet

    with _decoding("Parquet file"):
        file = parquet.ParquetFile(source.seekable(), buffer_size=2**20, pre_buffer=False)
        width = len(file.schema_arrow)
    if width > MAX_COLUMNS or file.metadata.num_rows > MAX_SAMPLES:
        raise RecordingError(
            f"it has more than the limit of {MAX_COLUMNS} columns or {MAX_SAMPLES:,} rows",
            "Give one row to each sample, and export a long recording in parts.",
        )
    return source.converted("Parquet", read=partial(_parquet_text, file, max(width, 1)))


def _parquet_text(file: Any, width: int) -> Iterator[bytes]:
    with _decoding("Parquet file"):
        batches = file.iter_batches(_CELLS_AT_ONCE // width, use_threads=False)
        for number, batch in enumerate(batches):
            named = map(_as_written, batch.schema.names, batch.columns)
            text = io.BytesIO()
            arrow_csv.write_csv(
                pa.table(dict(filter(None, named))),
                text,
                arrow_csv.WriteOptions(include_header=not number),
            )
            yield text.getvalue()


def _as_written(name: str, column: pa.Array) -> tuple[str, pa.Array] | None:
    """A column that a CSV can hold, in a form that keeps its zone or unit."""
    name = " ".join(name.split())
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = column.type
    if pa.types.is_timestamp(kind):
        text = column.cast(pa.timestamp(kind.unit)).cast(pa.string())
        return name, pc.utf8_replace_slice(text, 99, 99, "Z") if kind.tz else text
    if pa.types.is_duration(kind):
        return f"elapsed ({kind.unit})", column.cast(pa.int64())
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        return name, pc.replace_substring_regex(column, r"[\r\n]", " ")
    return (name, column) if any(test(kind) for test in _PLAIN) else None


@contextmanager
def _decoding(kind: str) -> Iterator[None]:
    """The libraries raise errors of every class for damage, and warn of parts that we skip."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except RecordingError:
        raise
    except Exception:
        raise RecordingError(
            f"the {kind} is damaged or cut off", "Copy it again, or save it as CSV."
        ) from None
