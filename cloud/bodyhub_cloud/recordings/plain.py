"""Writes the plain recording: `time,x,y,z`, and `gx,gy,gz` where there is a gyroscope."""

from collections.abc import Iterable, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import csv

from bodyhub_shared.samples import ACC_COUNTS_PER_G, GYRO_COUNTS_PER_DPS, Run

_RUNS_PER_WRITE = 100
_NO_QUOTES = csv.WriteOptions(include_header=False, quoting_style="none")


def write_plain(runs: Iterable[Run], path: Path) -> None:
    """Write runs, given in time order, so that reading the file gives the same samples."""
    remaining = iter(runs)
    first = list(islice(remaining, 1))
    with_gyro = bool(first) and first[0].gyro_counts is not None
    remaining = chain(first, remaining)
    with path.open("wb") as file:
        file.write(b"time,x,y,z,gx,gy,gz\n" if with_gyro else b"time,x,y,z\n")
        while group := list(islice(remaining, _RUNS_PER_WRITE)):
            csv.write_csv(_table(group, with_gyro), file, _NO_QUOTES)


def plain_columns(runs: Sequence[Run], with_gyro: bool) -> dict[str, NDArray[Any]]:
    """The runs' samples by column. Where a run has no gyroscope, it is NaN."""
    columns = {"time": np.concatenate([run.time_us for run in runs]).astype("datetime64[us]")}
    acc_g = np.concatenate([run.acc_mg for run in runs]).T / ACC_COUNTS_PER_G
    columns |= dict(zip("xyz", acc_g, strict=True))
    if with_gyro:
        counts = [
            np.full((len(run), 3), np.nan) if run.gyro_counts is None else run.gyro_counts
            for run in runs
        ]
        gyro_dps = np.concatenate(counts).T / GYRO_COUNTS_PER_DPS
        columns |= dict(zip(("gx", "gy", "gz"), gyro_dps, strict=True))
    return columns


def _table(runs: list[Run], with_gyro: bool) -> pa.Table:
    columns = plain_columns(runs, with_gyro)
    columns["time"] = np.datetime_as_string(columns["time"], timezone="UTC")
    return pa.table({name: pa.array(values, from_pandas=True) for name, values in columns.items()})
