"""Epochs and minutes that are in nobody's log just now, and may be the only copy.

They are what a correction took out of a log, and what another source outranked. They are found by
their sources, so they return, or reach another patient, when those are assigned again.
"""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np
from sqlalchemy import ColumnElement, Connection, delete, select, update

from bodyhub_cloud.analysis import log_rows, sources
from bodyhub_cloud.analysis.log_rows import Mask, Rows, between, blank
from bodyhub_cloud.analysis.vocabulary import EPOCH_US
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import HOUR_US, MINUTE_US
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.sql import blobs
from bodyhub_cloud.storage.sql.database import overwrite, take_lock
from bodyhub_cloud.storage.sql.tables import shelved_rows

_column = shelved_rows.c


def put(db: Connection, patient_id: str, series: Series, rows: Rows) -> None:
    """Keep rows, given in time order, that come from this patient's log. They go with them."""
    if not len(rows):
        return
    take_lock(db, "shelf")
    entries = []
    for named, chosen in sources.groups(rows):
        own = rows[chosen]
        for hour_us in np.unique(own["time_us"] // HOUR_US * HOUR_US).tolist():
            key = {
                "sensor_id": named[0],
                "hour_us": hour_us,
                "series": series.value,
                "sources": sources.spell(named).decode(),
                "patient_id": patient_id,
            }
            new = between(own, hour_us, hour_us + HOUR_US)
            if blob := db.scalar(select(_column.rows).filter_by(**key)):
                new = log_rows.overlay(blobs.unpack(blob, series.dtype), new)
            entries.append({**key, "rows": blobs.pack(new)})
    overwrite(db, shelved_rows, entries, "rows")


def load(
    db: Connection, patient_id: str, series: Series, sensor_ids: Collection[int], span: spans.Span
) -> Rows:
    """What may be a patient's, in time order. A time can occur once for each set of sources."""
    parts = [blank(series.dtype, 0)]
    found = (_column.series == series.value, _column.sensor_id.in_(sensor_ids), _during(span))
    for holder, blob in db.execute(select(_column.patient_id, _column.rows).where(*found)):
        parts.append(rows := between(blobs.unpack(blob, series.dtype), *span))
        if holder != patient_id:  # that energy rests on another's weight
            for name in {"kcal", "resting_kcal", "mass_kg"} & set(series.dtype.names or ()):
                rows[name] = np.nan
    rows = np.concatenate(parts)
    return rows[rows["time_us"].argsort(kind="stable")]


def hours(db: Connection, sensor_id: int, span: spans.Span) -> list[spans.Span]:
    """The parts of a span in which rows may wait for this source."""
    query = select(_column.hour_us, _column.sources).where(_names(sensor_id), _during(span))
    whole = {(hour_us, hour_us + HOUR_US) for hour_us, _ in db.execute(query)}
    return [part for hour in sorted(whole) if (part := spans.overlap(hour, span))]


def occupied(db: Connection, sensor_ids: Collection[int], since_us: int) -> set[tuple[int, int]]:
    """The sources and hours, since a time, for which rows wait."""
    found = _column.sensor_id.in_(sensor_ids) & (_column.hour_us > since_us - HOUR_US)
    query = select(_column.sensor_id, _column.hour_us).where(found)
    return {(sensor_id, hour_us) for sensor_id, hour_us in db.execute(query)}


def taken_from(db: Connection, patient_id: str) -> list[tuple[int, spans.Span]]:
    """The sources and hours whose rows came from a patient's log, and go if it is erased."""
    query = select(_column.sensor_id, _column.hour_us).distinct()
    found = db.execute(query.where(_column.patient_id == patient_id))
    return [(sensor_id, (hour_us, hour_us + HOUR_US)) for sensor_id, hour_us in found]


def remove(db: Connection, series: Series, rows: Rows) -> None:
    """Let go of these rows, given in time order, once a log holds them or newer ones."""
    for named, chosen in sources.groups(rows):
        time_us = rows["time_us"][chosen]
        own = (
            (_column.sensor_id == named[0])
            & _during((int(time_us[0]), int(time_us[-1]) + 1))
            & (_column.series == series.value)
            & (_column.sources == sources.spell(named).decode())
        )
        _drop(db, own, partial(np.isin, test_elements=time_us))


def erase(db: Connection, sensor_id: int, span: spans.Span) -> None:
    """Delete all that a source measured in a span, whoever's log it came from."""
    for series, length_us in ((Series.EPOCHS, EPOCH_US), (Series.MINUTES, MINUTE_US)):
        own = _names(sensor_id) & _during(span) & (_column.series == series.value)
        _drop(db, own, partial(_touches, spans.widen(span, unit_us=length_us)))


def expire(db: Connection, series: Series, before_us: int) -> None:
    db.execute(
        delete(shelved_rows).where(_column.series == series.value, _column.hour_us < before_us)
    )


def _touches(span: spans.Span, time_us: log_rows.Ints) -> Mask:
    return (span[0] <= time_us) & (time_us < span[1])


def _during(span: spans.Span) -> ColumnElement[bool]:
    return (_column.hour_us > span[0] - HOUR_US) & (_column.hour_us < span[1])


def _names(sensor_id: int) -> ColumnElement[bool]:
    several = _column.sources.contains("+") & (_column.sources + "+").contains(f"+{sensor_id}+")
    return (_column.sensor_id == sensor_id) | several


def _drop(db: Connection, entries: ColumnElement[bool], unwanted: Callable[[Any], Mask]) -> None:
    take_lock(db, "shelf")
    for entry in db.execute(select(shelved_rows).where(entries)).all():
        rows = blobs.unpack(entry.rows, Series(entry.series).dtype)
        kept = rows[~unwanted(rows["time_us"])]
        key = {column.name: getattr(entry, column.name) for column in shelved_rows.primary_key}
        if not len(kept):
            db.execute(delete(shelved_rows).filter_by(**key))
        elif len(kept) < len(rows):
            db.execute(update(shelved_rows).filter_by(**key).values(rows=blobs.pack(kept)))
