"""Settles fresh epochs against those that cannot be worked out again, in the log and on the shelf.

For each time, an epoch that was worn holds against one that was not. Then one in the log whose
samples have expired holds against any that is fresh. Then precedence decides.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from sqlalchemy import Connection

from bodyhub_cloud.analysis import log_rows, sources
from bodyhub_cloud.analysis.log_rows import Mask, Rows, between
from bodyhub_cloud.analysis.wear.periods import MARGIN_US
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import MINUTE_US
from bodyhub_cloud.pipeline.stages.claims import Claims
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.raw import batches
from bodyhub_cloud.storage.sql import shelf
from bodyhub_cloud.storage.stores import Stores


@dataclass(frozen=True, slots=True)
class Settlement:
    """In the order in which it must be carried out, so that every row has a holder throughout."""

    to_shelve: Rows  # epochs
    to_write: dict[Series, Rows]
    to_unshelve: dict[Series, Rows]
    must_clear: bool = False  # another's epochs are in the way, which only clearing passes on


def settle(
    stores: Stores, patient_id: str, span: spans.Span, fresh: Rows, alone: Sequence[Rows]
) -> Settlement:
    """`alone` has the epochs that each of several kits and files gives without the others."""
    around, whole = spans.widen(span, MARGIN_US, MINUTE_US), spans.widen(span, unit_us=MINUTE_US)
    with stores.database.read() as db:
        claims = Claims.load(db, patient_id, around)
        sensor_ids = {use.sensor_id for use in claims.uses}
        shelved = shelf.load(db, patient_id, Series.EPOCHS, sensor_ids, around)
        shelved_minutes = shelf.load(db, patient_id, Series.MINUTES, sensor_ids, whole)
    stored = claims.with_names(stores.log.read(Series.EPOCHS, patient_id, *around))
    minutes = stores.log.read(Series.MINUTES, patient_id, *whole)

    # Where even the epochs have expired, the minute is the only copy.
    lone_us = np.setdiff1d(minutes["time_us"][minutes["wear_s"] > 0], _minute_us(stored))
    stored_own, stored_lost = claims.own(stored), claims.irreplaceable(stored)
    held = between(stored[stored_own & stored_lost], *span)
    foreign = between(stored[~stored_own], *span)
    shelved = shelved[claims.own(shelved)]
    shelved_lost = np.zeros(len(shelved), np.bool_)
    for _, alike in sources.groups(shelved):  # rivals for one time are not each other's neighbours
        shelved_lost[alike] = claims.irreplaceable(shelved[alike])
    waiting = between(shelved[shelved_lost & ~_among(shelved, stored)], *span)
    best = _best(claims, held, fresh, waiting)
    best = best[~np.isin(_minute_us(best), lone_us) & ~np.isin(best["time_us"], foreign["time_us"])]

    losers = np.concatenate([held, fresh, *alone, waiting])
    losers = losers[~_among(losers, best) & (losers["sources"] != b"")]
    losers = losers[np.unique(_keys(losers), return_index=True)[1]]
    shelved = between(shelved, *span)

    # A minute does not say when in it its data lies, so only all of it gives a claim to it.
    returning = claims.own(shelved_minutes, MINUTE_US, wholly=True)
    taken_us = np.union1d(minutes["time_us"], _minute_us(best))
    rebuilt = _have_epochs(shelved_minutes, np.concatenate([best, losers]))
    returning &= ~rebuilt & ~np.isin(shelved_minutes["time_us"], taken_us)
    return Settlement(
        losers,
        {Series.EPOCHS: best, Series.MINUTES: shelved_minutes[returning]},
        {
            Series.EPOCHS: shelved[~_among(shelved, losers)],
            Series.MINUTES: shelved_minutes[rebuilt | returning],
        },
        must_clear=bool(len(foreign)),
    )


def shelve(db: Connection, patient_id: str, series: Series, rows: Rows) -> None:
    shelf.put(db, patient_id, series, rows)
    # The sensor's true wearer may have been erased while these rows lay in the wrong log.
    for sensor_id, erased in batches.erased_spans(db, sources.named(rows)).items():
        for span in erased:
            shelf.erase(db, sensor_id, span)


def _best(claims: Claims, held: Rows, fresh: Rows, waiting: Rows) -> Rows:
    """One epoch for each time, in time order. Of equals, the first that is given."""
    barred = np.isin(fresh["time_us"], held["time_us"][held["site"] != 0])
    barred |= np.isin(fresh["time_us"], held["time_us"]) & (fresh["site"] == 0)
    epochs = np.concatenate([held, fresh[~barred], waiting])
    ranked = epochs[np.lexsort((-claims.standing(epochs), epochs["site"] == 0, epochs["time_us"]))]
    return ranked[np.unique(ranked["time_us"], return_index=True)[1]]


def _have_epochs(minutes: Rows, epochs: Rows) -> Mask:
    """Whether each minute has an epoch of one of its sources."""
    found = np.zeros(len(minutes), np.bool_)
    for named, chosen in sources.groups(minutes):
        for others, own in sources.groups(epochs):
            if set(named) & set(others):
                found |= chosen & np.isin(minutes["time_us"], _minute_us(epochs[own]))
    return found


def _minute_us(epochs: Rows) -> log_rows.Ints:
    return np.asarray(epochs["time_us"] // MINUTE_US * MINUTE_US)


def _keys(rows: Rows) -> Rows:
    return np.rec.fromarrays([rows["time_us"], rows["sources"]])


def _among(rows: Rows, others: Rows) -> Mask:
    """Whether another has the same time and the same sources."""
    known = set(_keys(others).tolist()) if len(rows) else set()
    return np.array([key in known for key in _keys(rows).tolist()], np.bool_)
