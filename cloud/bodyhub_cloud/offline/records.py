"""Results as NumPy records, with the column names and the values of the command's output."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, Self, cast

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.log_rows import CODED, Rows
from bodyhub_cloud.analysis.profile.export import column_words
from bodyhub_cloud.core.clock import to_us
from bodyhub_cloud.core.extras import MissingExtraError
from bodyhub_cloud.offline.wording import rewording_errors
from bodyhub_cloud.recordings import parse_time_zone


class Records(np.ndarray[Any, np.dtype[np.void]]):
    """Rows with named columns, as a NumPy structured array. Times are in UTC.

    `records["steps"]` is a column and `records[mask]` a choice of rows. What is unknown is NaN,
    NaT or empty text, and never zero.
    """

    @classmethod
    def _of(cls, columns: Mapping[str, NDArray[Any]]) -> Self:
        dtype = np.dtype([(name, values.dtype) for name, values in columns.items()])
        records = cls(len(next(iter(columns.values()))), dtype)
        for name, values in columns.items():
            records[name] = values
        return records

    @property
    def columns(self) -> tuple[str, ...]:
        return self.dtype.names or ()

    def __getitem__(self, key: Any) -> Any:
        found = super().__getitem__(key)
        return np.asarray(found) if isinstance(key, str) else found

    def to_pandas(self, tz: str = "UTC") -> Any:
        """A `pandas.DataFrame`, with its times shown in the zone `tz`."""
        try:
            import pandas as pd
        except ImportError:
            raise MissingExtraError("pandas is not installed", "Run pip install pandas.") from None
        with rewording_errors():
            zone = parse_time_zone(str(tz))
        frame = pd.DataFrame({name: self[name] for name in self.columns})
        for name in self.columns:
            if self.dtype[name] == "M8[us]":
                frame[name] = frame[name].dt.tz_localize("UTC").dt.tz_convert(zone)
        return frame


class Recording(Records):
    """A file's samples: `time`, then `x`, `y` and `z` in g, then any `gx`, `gy` and `gz` in °/s."""

    format: str
    range_g: int | None  # the accelerometer's full scale, where the file gives it
    warnings: list[str]  # what had to be mended or left out
    tz: str | None  # as given to `read`; `classify` takes its days from it unless told otherwise

    def __array_finalize__(self, whole: Any) -> None:
        """A part of a recording keeps what is known of the whole."""
        self.format = getattr(whole, "format", "")
        self.range_g = getattr(whole, "range_g", None)
        self.warnings = list(getattr(whole, "warnings", ()))
        self.tz = getattr(whole, "tz", None)

    def __reduce__(self) -> Any:
        """NumPy would send only the samples to another process."""
        rebuild, arguments, state = cast(tuple[Any, Any, Any], super().__reduce__())
        return rebuild, arguments, (state, vars(self))

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state[0])
        vars(self).update(state[1])


def log_records(rows: Rows, names: Sequence[str]) -> Records:
    """Columns of EPOCH or MINUTE rows."""
    return Records._of({name: _column(rows, name) for name in names})


def day_records(days: Sequence[Mapping[str, Any]]) -> Records:
    """The days of the command's JSON, with what it nests as columns of their own."""
    flat = [_flattened(day) for day in days]
    kinds = {"date": "M8[D]", "rest_start": "M8[us]", "rest_end": "M8[us]"}
    kinds |= {"valid": "?", "method": "U"}
    return Records._of(
        {name: np.array([day[name] for day in flat], kinds.get(name, "f8")) for name in flat[0]}
    )


def _column(rows: Rows, name: str) -> NDArray[Any]:
    if name == "time":
        return rows["time_us"].astype("M8[us]")
    if name in CODED:
        return np.take(column_words(name), rows[name])
    # The log's small integers would wrap around in a sum of two columns.
    return rows[name].astype({"S": str, "u": np.int64}.get(rows.dtype[name].kind, np.float64))


def _flattened(day: Mapping[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in day.items():
        if name == "rest":
            for edge in ("start", "end"):
                flat[f"rest_{edge}"] = value and to_us(datetime.fromisoformat(value[edge]))
            flat["rest_minutes"] = value and value["minutes"]
        elif isinstance(value, dict):
            flat |= {f"{word}_minutes": minutes for word, minutes in value.items()}
        else:
            flat[name] = value
    return flat | {"method": day["method"] or ""}
