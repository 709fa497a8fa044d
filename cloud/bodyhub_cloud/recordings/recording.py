"""One recording, whatever its format, as runs in time order."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import csv

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.recordings.options import ReadOptions
from bodyhub_cloud.recordings.progress import Progress
from bodyhub_shared.runs import RunCutter
from bodyhub_shared.samples import Run, Samples


class Recording:
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path = path
        self.name = str(path)
        self.format = "plain CSV"
        self.range_g: int | None = None
        self.warnings: list[str] = []

    def runs(self, progress: Progress | None = None) -> Iterator[Run]:
        cutter = RunCutter(range_g=self.range_g)
        yield from cutter.push(_samples(_read(self.path)))
        yield from cutter.flush()


def open_recording(path: Path, options: ReadOptions | None = None) -> Recording:
    return Recording(path, options or ReadOptions())


def read_labelled(
    path: Path, options: ReadOptions | None = None
) -> tuple[Samples, NDArray[np.uint8]]:
    table = _read(path)
    codes = [Activity[(name or "unknown").upper()] for name in table["activity"].to_pylist()]
    return _samples(table), np.array(codes, np.uint8)


def _read(path: Path) -> pa.Table:
    types = {"time": pa.timestamp("us", "UTC"), "activity": pa.string()}
    return csv.read_csv(path, convert_options=csv.ConvertOptions(column_types=types))


def _samples(table: pa.Table) -> Samples:
    def axes(*names: str) -> NDArray[np.float32]:
        return np.column_stack([table[name].to_numpy() for name in names]).astype(np.float32)

    gyro_dps = axes("gx", "gy", "gz") if "gx" in table.column_names else None
    return Samples(table["time"].cast(pa.int64()).to_numpy(), axes("x", "y", "z"), gyro_dps)
