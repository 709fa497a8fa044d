"""The activity log's rows as plain values, for JSON and CSV. What is unknown becomes None."""

import math
from collections.abc import Iterator
from datetime import date, datetime
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, Field, create_model

from bodyhub_cloud.analysis.log_rows import CODED, INTENSITY_COLUMNS, SESSION_COLUMNS, Rows
from bodyhub_cloud.analysis.profile import unseen
from bodyhub_cloud.clinic.care import completeness
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.formats import iso_utc
from bodyhub_cloud.storage.log import Series, columns
from bodyhub_cloud.storage.log.reading import pieces
from bodyhub_cloud.storage.stores import Stores

_FLAGS = ("valid", "withheld")
_UNKNOWN_UNLESS_WORN = {*INTENSITY_COLUMNS.values(), *SESSION_COLUMNS.values()}  # of a day
_NO_VALUE = {"intensity": "unknown", "method": "none", "site": "none", "model": "", "sources": ""}
_MEANINGS = {
    "sources": "The `source` of each assignment and import that it rests on, as `3+12`.",
    "mass_kg": "What the energy was worked out for, which a later correction may not have reached.",
    "vibration_s": "Worn, but only shaken, as in a vehicle. It counts as keeping still.",
    "no_body_s": "The part of `non_wear_s` in which the sensor was moved about, as in the post.",
    "unseen_s": "Waking time with no usable reading, and none awaited. Null before a "
    "reprocess on days that the first release stored.",
    "long_unseen_s": "The part of it in gaps of 15 minutes or more.",
    "awaited_s": "Waking time whose data may still come. The rest of today is in neither.",
    "withheld": "Whether what is awaited needs a kit's confirmation, since a restore.",
}


def field_names(series: Series) -> list[str]:
    first = "date" if series is Series.DAYS else "time"
    return [first, *(name.removesuffix("_us") for name in columns.value_names(_shown(series)))]


def read(stores: Stores, series: Series, patient_id: str, span: spans.Span) -> Iterator[Rows]:
    """The rows for `to_records`, in pieces."""
    found = pieces(stores.log, series, patient_id, *span)
    if series is not Series.DAYS:
        return found
    with stores.database.read() as db:
        return map(completeness.horizon(db, patient_id).show, found)


def to_records(series: Series, rows: Rows) -> list[dict[str, Any]]:
    if series is Series.DAYS:
        times = np.datetime_as_string(rows["time_us"].astype("M8[us]"), "D")
    else:
        times = np.datetime_as_string(rows["time_us"].astype("M8[us]"), "s", "UTC")
    values = [_values(series, rows, name) for name in columns.value_names(_shown(series))]
    names = field_names(series)
    return [dict(zip(names, row, strict=True)) for row in zip(times.tolist(), *values, strict=True)]


def record_model(series: Series, name: str, description: str) -> type[BaseModel]:
    """The schema of `to_records`."""
    kinds = [date if series is Series.DAYS else datetime]
    kinds += [_kind(series, column) for column in columns.value_names(_shown(series))]
    fields: dict[str, Any] = {
        field: (kind, Field(description=_MEANINGS.get(field)))
        for field, kind in zip(field_names(series), kinds, strict=True)
    }
    return create_model(name, __doc__=description, **fields)


def _shown(series: Series) -> np.dtype[np.void]:
    return unseen.SHOWN_DAY if series is Series.DAYS else series.dtype


def _values(series: Series, rows: Rows, name: str) -> list[Any]:
    values = columns.to_values(rows, name).tolist()
    if series is Series.DAYS and name in _UNKNOWN_UNLESS_WORN:
        return [value if worn else None for value, worn in zip(values, rows["wear_s"], strict=True)]
    if name in _FLAGS:
        return [bool(value) for value in values]
    if name in _NO_VALUE:
        return [None if value == _NO_VALUE[name] else value for value in values]
    if name.endswith("_us"):
        return [None if math.isnan(value) else iso_utc(value) for value in values]
    if rows.dtype[name].kind == "f":
        return [value if math.isfinite(value) else None for value in values]
    return list(values)


def _kind(series: Series, name: str) -> Any:
    if name in _FLAGS:
        return bool
    if name.endswith("_us"):
        return datetime | None
    kind: Any = columns.kind(_shown(series), name)
    if name in CODED:
        labels = [member.label for member in CODED[name] if member.label != _NO_VALUE.get(name)]
        kind = Literal[tuple(labels)]
    unless_worn = series is Series.DAYS and name in _UNKNOWN_UNLESS_WORN
    return kind | None if unless_worn or name in _NO_VALUE or kind is float else kind
