"""Writes the plain recording: `time,x,y,z`, and `gx,gy,gz` where there is a gyroscope."""

from collections.abc import Iterable
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pyarrow as pa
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


def _table(runs: list[Run], with_gyro: bool) -> pa.Table:
    time = np.concatenate([run.time_us for run in runs]).astype("datetime64[us]")
    columns = [pa.array(np.datetime_as_string(time, timezone="UTC"))]
    columns += list(np.concatenate([run.acc_mg for run in runs]).T / ACC_COUNTS_PER_G)
    if with_gyro:
        counts = [
            np.full((len(run), 3), np.nan) if run.gyro_counts is None else run.gyro_counts
            for run in runs
        ]
        gyro_dps = np.concatenate(counts).T / GYRO_COUNTS_PER_DPS
        columns += [pa.array(axis, mask=np.isnan(axis)) for axis in gyro_dps]
    return pa.table(columns, names=[str(index) for index in range(len(columns))])
