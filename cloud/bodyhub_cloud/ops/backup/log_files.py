"""The activity log as `log/SERIES.parquet`: a `patient` column, and coded columns as words."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby, pairwise
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from bodyhub_cloud.analysis.log_rows import Rows
from bodyhub_cloud.core.clock import FOREVER_US
from bodyhub_cloud.core.errors import ConflictError
from bodyhub_cloud.ops.backup.sql_files import EMPTY_STORES
from bodyhub_cloud.storage.log import ActivityLog, Series, columns

_DAYS_AT_ONCE = {Series.EPOCHS: 3, Series.MINUTES: 30, Series.DAYS: 10_000}
_ROWS_AT_ONCE = 20_000
_ARROW_TYPES = {float: pa.float64(), int: pa.int64(), str: pa.string()}


def dump(
    log: ActivityLog, patient_ids: Sequence[str], folder: Path, progress: Callable[[str], None]
) -> dict[str, int]:
    """Returns the number of rows by series."""
    (folder / "log").mkdir()
    counts = {}
    for series in Series:
        progress(series.value)
        names = series.dtype.names or ()
        fields = [(name, _ARROW_TYPES[columns.kind(series.dtype, name)]) for name in names]
        schema = pa.schema([("patient", pa.string()), *fields])
        counts[series.value] = 0
        with pq.ParquetWriter(_path(folder, series), schema, compression="zstd") as writer:
            for patient_id in patient_ids:
                for rows in _pieces(log, series, patient_id):
                    values = [columns.to_values(rows, name) for name in names]
                    owner = pa.repeat(patient_id, len(rows))
                    writer.write_batch(pa.record_batch([owner, *values], schema=schema))
                    counts[series.value] += len(rows)
    return counts


def require_empty(log: ActivityLog, patient_ids: Sequence[str]) -> None:
    if any(len(log.latest(series, one, 1)) for series in Series for one in patient_ids):
        raise ConflictError("The activity log already holds these patients", EMPTY_STORES)


def load(log: ActivityLog, folder: Path, progress: Callable[[str], None]) -> None:
    """A column that an earlier release did not have is left unknown."""
    for series in Series:
        progress(series.value)
        with pq.ParquetFile(_path(folder, series)) as file:
            names = [name for name in file.schema.names if name in (series.dtype.names or ())]
            for batch in file.iter_batches(_ROWS_AT_ONCE):
                records = list(zip(*(batch[name].to_pylist() for name in names), strict=True))
                rows = columns.from_records(series.dtype, names, records)
                log.write(series, _by_patient(batch["patient"].to_pylist(), rows))


def _path(folder: Path, series: Series) -> Path:
    return folder / "log" / f"{series.value}.parquet"


def _pieces(log: ActivityLog, series: Series, patient_id: str) -> Iterator[Rows]:
    """All time, cut at days that have data, so that years of epochs are never held at once."""
    step = _DAYS_AT_ONCE[series]
    cuts_us = log.read(Series.DAYS, patient_id)["time_us"][step::step].tolist()
    for start_us, end_us in pairwise([0, *cuts_us, FOREVER_US]):
        if len(rows := log.read(series, patient_id, start_us, end_us)):
            yield rows


def _by_patient(owners: list[str], rows: Rows) -> dict[str, Rows]:
    grouped, start = {}, 0
    for patient_id, own in groupby(owners):
        end = start + len(list(own))
        grouped[patient_id], start = rows[start:end], end
    return grouped
