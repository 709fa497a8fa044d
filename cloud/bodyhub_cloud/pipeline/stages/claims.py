"""Which rows are a patient's, which can be worked out again, and which of several holds."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, Row, select

from bodyhub_cloud.analysis import sources
from bodyhub_cloud.analysis.alignment.shifts import UNMOVED
from bodyhub_cloud.analysis.log_rows import Mask, Rows
from bodyhub_cloud.analysis.recognition.model import SENSORS
from bodyhub_cloud.analysis.vocabulary import EPOCH_US, Site
from bodyhub_cloud.analysis.wear.periods import MARGIN_US
from bodyhub_cloud.clinic import assignments
from bodyhub_cloud.clinic.assignments import Assignment
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import MINUTE_US
from bodyhub_cloud.storage.raw import batches
from bodyhub_cloud.storage.sql.tables import unnamed_sources

_Times = NDArray[np.int64]


@dataclass(frozen=True)
class Claims:
    """What SQL says of one patient around one span."""

    uses: list[Assignment]  # in order of precedence
    sampled: dict[int, list[spans.Span]]  # by source, where its samples are still kept
    unnamed: Sequence[Row[Any]]  # who can have given the rows that name no source

    @classmethod
    def load(cls, db: Connection, patient_id: str, span: spans.Span) -> Self:
        span = spans.widen(span, MINUTE_US)
        found = assignments.find_assignments(db, patient_ids=[patient_id])
        uses = assignments.by_precedence(use for use in found if spans.overlap(use.logged, span))
        column = unnamed_sources.c
        query = select(unnamed_sources).where(
            column.patient_id == patient_id, column.start_us < span[1], column.end_us > span[0]
        )
        unnamed = db.execute(query.order_by(column.is_file, column.start_us)).all()
        sensor_ids = {use.sensor_id for use in uses} | {row.sensor_id for row in unnamed}
        moves = dict.fromkeys(sensor_ids, UNMOVED) | {use.sensor_id: use.alignment for use in uses}
        sampled = {
            one: spans.merge(moved.to_log(batches.covered(db, one, moved.to_own(span))))
            for one, moved in moves.items()
        }
        return cls(uses, sampled, unnamed)

    def own(self, rows: Rows, length_us: int = EPOCH_US, *, wholly: bool = False) -> Mask:
        """Whether the patient had each of a row's sources at its time, or throughout it."""
        own = np.ones(len(rows), np.bool_)
        for named, chosen in sources.groups(rows):
            for source in named:
                worn = spans.merge(use.logged for use in self.uses if use.sensor_id == source)
                own[chosen] &= _within(rows["time_us"][chosen], length_us, worn, wholly=wholly)
        return own

    def irreplaceable(self, epochs: Rows) -> Mask:
        """Whether samples that an epoch rests on, its own or its neighbours', have expired."""
        gone = np.zeros(len(epochs), np.bool_)
        for named, chosen in sources.groups(epochs):
            for source in named:
                kept = self.sampled.get(source, [])
                gone[chosen] |= ~_within(epochs["time_us"][chosen], EPOCH_US, kept)
        near = spans.around(epochs["time_us"][gone].tolist(), EPOCH_US, MARGIN_US)
        return np.asarray(_within(epochs["time_us"], EPOCH_US, near) | (epochs["sources"] == b""))

    def standing(self, epochs: Rows) -> _Times:
        """Greater for the epoch whose first source has precedence, then for that with more."""
        order = {use.sensor_id: place for place, use in reversed(list(enumerate(self.uses)))}
        standing = np.zeros(len(epochs), np.int64)
        for named, chosen in sources.groups(epochs):
            first = min((order.get(source, len(order)) for source in named), default=0)
            standing[chosen] = len(named) - 100 * first
        return standing

    def with_names(self, rows: Rows, length_us: int = EPOCH_US) -> Rows:
        """Name the likeliest sources of rows from the first release, which recorded none.

        For each placement that a row shows, it is the source whose samples are still there; failing
        that a file, which then outranked a kit; failing that the kit that was given out last.
        """
        rows, blank = rows.copy(), rows["sources"] == b""
        for site, model in set(rows[blank][["site", "model"]].tolist()) if self.unnamed else ():
            chosen = blank & (rows["site"] == site) & (rows["model"] == model)
            shown = {Site(site).label, *SENSORS.get(model.decode().rpartition("-")[0], ())}
            parts = [self._likeliest(rows["time_us"][chosen], length_us, one) for one in shown]
            rows["sources"][chosen] = sources.spell_columns(np.array(parts))
        return rows

    def _likeliest(self, time_us: _Times, length_us: int, placement: str) -> _Times:
        found, best = np.zeros((2, len(time_us)), np.int64)
        for row in self.unnamed:
            if placement in (row.placement, Site.NONE.label):
                score = _within(time_us, length_us, [(row.start_us, row.end_us)]) * (
                    1 + _within(time_us, length_us, self.sampled[row.sensor_id])
                )
                found[score >= np.maximum(best, 1)] = row.sensor_id
                best = np.maximum(best, score)
        return np.asarray(found)


def _within(
    time_us: _Times, length_us: int, merged: Iterable[spans.Span], *, wholly: bool = False
) -> Mask:
    """Whether the stretch that starts at each time touches one of these spans, or lies in one."""
    starts_us, ends_us = np.array([(-1 << 62, -1 << 62), *merged]).T
    last_us = time_us + length_us - 1
    begun, lasting = (time_us, last_us) if wholly else (last_us, time_us)
    return np.asarray(lasting < ends_us[starts_us.searchsorted(begun, side="right") - 1])
