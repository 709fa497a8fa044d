"""Settles fresh epochs against those that cannot be worked out again, in the log and on the shelf.

For each time, an epoch that was worn holds against one that was not. Then one in the log whose
samples have expired holds against any that is fresh. Then precedence decides.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bodyhub_cloud.analysis import log_rows
from bodyhub_cloud.analysis.log_rows import Mask, Rows, between
from bodyhub_cloud.analysis.wear.periods import MARGIN_US
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import MINUTE_US
from bodyhub_cloud.pipeline.stages.claims import Claims
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.sql import shelf
from bodyhub_cloud.storage.stores import Stores


@dataclass(frozen=True, slots=True)
class Settlement:
    """In the order in which it must be carried out, so that every row has a holder throughout."""

    to_shelve: Rows  # epochs
    to_write: dict[Series, Rows]
    to_unshelve: dict[Series, Rows]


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
    stored_own, shelved_own = claims.own(stored), claims.own(shelved)
    stored_lost, shelved_lost = claims.irreplaceable(stored), claims.irreplaceable(shelved)
    held = between(stored[stored_own & stored_lost], *span)
    waiting = shelved[shelved_own & shelved_lost & ~_among(shelved, stored)]
    best = _best(claims, held, fresh, between(waiting, *span))
    best = best[~np.isin(_minute_us(best), lone_us)]

    overwritten = stored[(stored_lost | ~stored_own) & np.isin(stored["time_us"], best["time_us"])]
    losers = np.concatenate([overwritten, *alone])
    losers = losers[~_among(losers, best) & (losers["sources"] != b"")]
    losers = losers[np.unique(_keys(losers), return_index=True)[1]]
    outdated = shelved_own & ~shelved_lost & ~_among(shelved, losers)

    returning = shelved_minutes[claims.own(shelved_minutes, MINUTE_US)]
    rebuilt = np.isin(returning["time_us"], _minute_us(best))
    missing = ~rebuilt & ~np.isin(returning["time_us"], minutes["time_us"])
    return Settlement(
        losers,
        {Series.EPOCHS: best, Series.MINUTES: returning[missing]},
        {
            Series.EPOCHS: between(shelved[outdated | _among(shelved, best)], *span),
            Series.MINUTES: returning[rebuilt | missing],
        },
    )


def _best(claims: Claims, held: Rows, fresh: Rows, waiting: Rows) -> Rows:
    """One epoch for each time, in time order. Of equals, the first that is given."""
    epochs = np.concatenate([held, fresh, waiting])
    final = np.repeat([True, False, True], [len(held), len(fresh), len(waiting)])
    final &= np.isin(epochs["time_us"], held["time_us"])
    keys = (-claims.standing(epochs), ~final, epochs["site"] == 0, epochs["time_us"])
    ranked = epochs[np.lexsort(keys)]
    return ranked[np.unique(ranked["time_us"], return_index=True)[1]]


def _minute_us(epochs: Rows) -> log_rows.Ints:
    return np.asarray(epochs["time_us"] // MINUTE_US * MINUTE_US)


def _keys(rows: Rows) -> Rows:
    return np.rec.fromarrays([rows["time_us"], rows["sources"]])


def _among(rows: Rows, others: Rows) -> Mask:
    """Whether another has the same time and the same sources."""
    known = set(_keys(others).tolist()) if len(rows) else set()
    return np.array([key in known for key in _keys(rows).tolist()], np.bool_)
