"""Converts between the log's NumPy rows and the plain values that both stores hold."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.analysis.log_rows import CODED, Rows, blank
from bodyhub_cloud.storage.log import FORMAT_VERSION
from bodyhub_shared.errors import BodyhubError


def value_names(dtype: np.dtype[np.void]) -> tuple[str, ...]:
    """Every column but the time."""
    return tuple(name for name in dtype.names or () if name != "time_us")


def kind(dtype: np.dtype[np.void], name: str) -> type:
    """The Python type that a column is stored as. Coded columns are stored as their words."""
    if name in CODED or dtype[name].kind == "S":
        return str
    return float if dtype[name].kind == "f" else int


def to_values(rows: Rows, name: str) -> NDArray[Any]:
    if name in CODED:
        return _labels(name).take(rows[name])
    return rows[name].astype(str) if rows.dtype[name].kind == "S" else rows[name]


def from_records(
    dtype: np.dtype[np.void], names: Sequence[str], records: Sequence[Sequence[Any]]
) -> Rows:
    """Build rows from stored records. A value that an earlier release did not write is unknown."""
    rows = blank(dtype, len(records))
    for name, values in zip(names, zip(*records, strict=True), strict=False):
        if name in CODED:
            codes = _codes(name)
            rows[name] = [codes.get(value, 0) for value in values]
        elif kind(dtype, name) is not float and None in values:
            rows[name] = [value or kind(dtype, name)() for value in values]
        else:
            rows[name] = values
    return rows


def check_version(found: int) -> None:
    if found > FORMAT_VERSION:
        raise BodyhubError(
            f"The activity log is in format {found}, from a later release", "Upgrade bodyhub."
        )
    if not found:
        raise BodyhubError("The activity log has not been created", "Run `bodyhub migrate`.")


@cache
def _labels(name: str) -> NDArray[np.object_]:
    labels = np.empty(max(CODED[name]) + 1, object)
    for member in CODED[name]:
        labels[member] = member.label
    return labels


@cache
def _codes(name: str) -> dict[str, int]:
    return {member.label: int(member) for member in CODED[name]}
