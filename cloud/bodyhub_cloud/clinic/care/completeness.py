"""Which of a patient's data may still come, from wherever it is held, and which never will."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from datetime import date
from typing import NamedTuple

from sqlalchemy import Connection, func, select

from bodyhub_cloud.analysis.log_rows import Rows
from bodyhub_cloud.analysis.profile.unseen import Horizon
from bodyhub_cloud.clinic import assignments, confirmation, patients
from bodyhub_cloud.clinic.assignments import Assignment
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import DAY_US, FOREVER_US, now_us
from bodyhub_cloud.core.local_days import day_bounds_us
from bodyhub_cloud.fleet import kits, losses, memory
from bodyhub_cloud.fleet.kits import Kit
from bodyhub_cloud.fleet.memory import Memory
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.log.reading import date_span
from bodyhub_cloud.storage.sql import summaries, tables
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.storage.work.pending import Stage
from bodyhub_shared.messages import Loss, LossCause
from bodyhub_shared.samples import SECOND_US

SILENCE_US = DAY_US  # a gateway that is silent for longer is taken to be switched off
_BACKLOG_S = 300  # a spool whose first batch is younger is keeping up


class Outlook(NamedTuple):
    horizon: Horizon
    kit: list[Assignment]  # the sensors that they have now
    memories: dict[Assignment, Memory]  # of those that log


class Lost(NamedTuple):
    use: Assignment
    span: spans.Span
    cause: str


def load(
    db: Connection, patient_ids: Collection[str], time_us: int, *, recent: bool = False
) -> dict[str, Outlook]:
    """With `recent`, they serve only for the days that the patients' summaries hold.

    Holders are read in the order in which data passes them, so none slips by on its way.
    """
    uses = assignments.find_assignments(db, patient_ids=patient_ids)
    held = [use for use in uses if use.is_held(time_us)]
    fleet = {kit.id: kit for kit in kits.kits(db, time_us, {use.gateway_id for use in held})}
    memories = {
        use: found
        for use in held
        if (found := memory.of_sensor(fleet[use.gateway_id], use.sensor_name, time_us))
    }
    since_us = time_us - (summaries.RECENT_DAYS + 1) * DAY_US if recent else 0
    reported = losses.find(db, {use.sensor_id for use in uses}, (since_us, FOREVER_US))
    awaited: dict[str, list[spans.Span]] = defaultdict(list)
    for use, logged in memories.items():
        kept = spans.within(_from_memory(fleet[use.gateway_id], logged, time_us), use.span)
        holes = [(loss.start_us, loss.end_us) for loss in reported[use.sensor_id]]
        awaited[use.patient_id] += spans.subtract(kept, holes)
    for patient_id, span in _in_pipeline(db, uses, patient_ids):
        awaited[patient_id].append(span)
    withheld, by_patient = confirmation.withheld_from(db, patient_ids), defaultdict(list)
    for use in uses:
        by_patient[use.patient_id].append(use)
    patient, summary = tables.patients.c, tables.patient_summaries.c
    query = select(patient.id, patient.time_zone, summary.last_data_us)
    query = query.join_from(tables.patients, tables.patient_summaries)
    outlooks = {}
    for patient_id, zone, last_data_us in db.execute(query.where(patient.id.in_(patient_ids))):
        own, withheld_from = by_patient[patient_id], withheld.get(patient_id)
        kit, coming = [use for use in own if use.is_held(time_us)], awaited[patient_id]
        for use in kit:
            coming += _in_spool(fleet[use.gateway_id], use, last_data_us or 0, time_us)
        if withheld_from:
            coming.append((day_bounds_us(withheld_from, zone)[0], FOREVER_US))
        monitored = spans.merge(use.logged for use in own)
        coming = spans.merge(part for span in monitored for part in spans.within(coming, span))
        docked, gone = _unrecorded(own, reported, coming)
        horizon = Horizon(time_us, zone, monitored, coming, withheld_from, docked, gone)
        logging = {use: memories[use] for use in kit if use in memories}
        outlooks[patient_id] = Outlook(horizon, kit, logging)
    return outlooks


def horizon(db: Connection, patient_id: str) -> Horizon:
    """That of a patient who was erased a moment ago awaits nothing."""
    found = load(db, [patient_id], now_us()).get(patient_id)
    return found.horizon if found else Horizon(now_us(), "UTC")


def read_days(stores: Stores, patient_id: str, first: date, last: date) -> Rows:
    """Every day of these dates that has data or should have, as the horizon shows it."""
    with stores.database.read() as db:
        now = horizon(db, patient_id)
    days = stores.log.read(Series.DAYS, patient_id, *date_span(first, last))
    return now.show(days, (first, last))


def lost(db: Connection, patient_id: str, span: spans.Span) -> list[Lost]:
    """What the patient's sensors reported as lost in a span, while they were theirs."""
    uses = assignments.find_assignments(db, patient_ids=[patient_id])
    reported = losses.find(db, {use.sensor_id for use in uses}, span)
    sure = span  # after a restore, a kit may have been another's since its last data
    if doubted := confirmation.withheld_from(db, [patient_id]).get(patient_id):
        zone = patients.get(db, patient_id).time_zone
        sure = span[0], min(span[1], day_bounds_us(doubted, zone)[0])
    found = (
        Lost(use, part, loss.cause)
        for use in uses
        for loss in reported[use.sensor_id]
        for own in spans.within([use.span], sure if use.unconfirmed_us else span)
        if (part := spans.overlap((loss.start_us, loss.end_us), own))
    )
    return sorted(found, key=lambda one: one.span)


def _from_memory(kit: Kit, logged: Memory, time_us: int) -> list[spans.Span]:
    """What it holds, or has put in a backlog, whose age is only that of its first batch."""
    found = [logged.held] if logged.held else []
    if kit.report and (age_s := kit.report.health.spool_age_s or 0) > _BACKLOG_S:
        seen_us = kit.report.seen_us
        if time_us - seen_us <= SILENCE_US and logged.mark_us:
            found.append((seen_us - round(age_s * SECOND_US) - logged.patience_us, logged.mark_us))
    return found


def _unrecorded(
    uses: list[Assignment], reported: dict[int, list[Loss]], coming: list[spans.Span]
) -> tuple[list[spans.Span], list[spans.Span]]:
    """Time on a cable, and other losses. Neither tells anything while they had a second sensor."""
    docked: list[spans.Span] = []
    gone: list[spans.Span] = []
    for use in (use for use in uses if reported[use.sensor_id]):
        alone = spans.subtract([use.span], [*coming, *(one.span for one in uses if one != use)])
        for loss in reported[use.sensor_id]:
            parts = spans.within(alone, (loss.start_us, loss.end_us))
            (docked if loss.cause == LossCause.DOCKED else gone).extend(parts)
    return spans.merge(docked), spans.merge(gone)


def _in_spool(kit: Kit, use: Assignment, last_data_us: int, time_us: int) -> list[spans.Span]:
    """From the oldest batch that the gateway had at its last report, or else from that report."""
    spoke_us = since_us = last_data_us
    if kit.report:
        seen_us, health = kit.report
        # A last will is dated when it arrives, which can be long after.
        spoke_us = seen_us if health.online else min(seen_us, health.time_us or last_data_us)
        if not health.spool_batches or health.spool_age_s is not None:
            since_us = spoke_us - round((health.spool_age_s or 0) * SECOND_US)
    if time_us - max(spoke_us, use.start_us) > SILENCE_US:
        return []
    return spans.within([(since_us, FOREVER_US)], use.span)


def _in_pipeline(
    db: Connection, uses: Collection[Assignment], patient_ids: Collection[str]
) -> Iterator[tuple[str, spans.Span]]:
    """What is stored, but not yet in the days. A span that keeps failing may never get there."""
    arrival, waiting = tables.arrivals.c, tables.pending_spans.c
    query = select(arrival.sensor_id, func.min(arrival.start_us), func.max(arrival.end_us))
    query = query.where(arrival.sensor_id.in_({use.sensor_id for use in uses}))
    arrived = {row[0]: (row[1], row[2]) for row in db.execute(query.group_by(arrival.sensor_id))}
    for use in uses:
        if span := spans.overlap(arrived.get(use.sensor_id, (0, 0)), use.span):
            yield use.patient_id, span
    for patient_id, start_us, end_us in db.execute(
        select(waiting.patient_id, waiting.start_us, waiting.end_us).where(
            waiting.patient_id.in_(patient_ids),
            waiting.stage.in_((Stage.ANALYSE, Stage.REVIEW)),
            waiting.attempts <= 1,
        )
    ):
        yield patient_id, (start_us, end_us)
