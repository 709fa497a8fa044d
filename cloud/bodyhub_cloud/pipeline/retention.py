"""Removes what has been kept long enough."""

import logging
from collections.abc import Iterator

from sqlalchemy import Column, ColumnElement, Connection, delete, exists, select, true, update

from bodyhub_cloud.analysis.wear.periods import LOOK_BACK_US
from bodyhub_cloud.clinic.labelling import labels
from bodyhub_cloud.core.clock import DAY_US, MINUTE_US
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.fleet import server_clock
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.raw import batches
from bodyhub_cloud.storage.sql import clock_runs, minute_cache, sensor_days, shelf, tables
from bodyhub_cloud.storage.sql.care_tables import kept_spans
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.storage.work.pending import Stage
from bodyhub_shared.ntp import system_is_synchronised

_logger = logging.getLogger(__name__)


def expire(stores: Stores, settings: Settings, now_us: int) -> Iterator[None]:
    """Apply the retention settings, yielding between transactions so that other work goes on.

    A raw batch goes when both its measurement and its arrival are past the limit, so an old
    recording is kept for the full time after its import. It stays while it waits for analysis,
    or for its assignment to be confirmed, and while a label needs it. What has no date but its
    arrival, and is in no log, does not age by a jump of the clock.
    """
    with stores.database.write() as db:
        error_us = server_clock.watch(db, now_us)
        if doubt := server_clock.doubt(db, now_us):
            _logger.warning("%s Check the server's date.", doubt)
        believed_us = clock_runs.believed_us(db, now_us)
        today_us = believed_us // DAY_US * DAY_US
        raw_before_us = today_us - settings.raw_retention_days * DAY_US
        by_clock_us = (now_us // DAY_US - settings.raw_retention_days) * DAY_US
        undated_before_us = min(raw_before_us, clock_runs.without_jumps_us(db, now_us, by_clock_us))
    is_right = system_is_synchronised() if error_us is None else abs(error_us) < DAY_US
    health_before_us = today_us - settings.health_retention_days * DAY_US
    with stores.database.write() as db:
        labels.renew_kept_spans(db, believed_us, raw_before_us)
        for column, before_us in (
            (tables.quarantine.c.received_us, undated_before_us),
            (tables.gateway_history.c.slot_us, health_before_us),
            (tables.ingest_minutes.c.minute_us, health_before_us),
        ):
            db.execute(delete(column.table).where(column < before_us))
        minute_cache.expire(db, believed_us)
        if is_right:
            _restamp(db, tables.quarantine.c.received_us, now_us)
            batches.redate_erasures(db, now_us)
        for series, days in (
            (Series.EPOCHS, settings.epoch_retention_days),
            (Series.MINUTES, settings.rollup_retention_days),
        ):
            if days is not None:
                shelf.expire(db, series, today_us - days * DAY_US)
        if (days := settings.rollup_retention_days) is not None:
            for table in (tables.sensor_losses, tables.shelved_doubts):
                db.execute(delete(table).where(table.c.end_us < today_us - days * DAY_US))
            day = tables.sensor_days.c
            old = day.misplaced.is_not(None) & (day.day_us < today_us - days * DAY_US)
            db.execute(delete(tables.sensor_days).where(old, day.minutes.is_(None)))
        sensor_ids = db.scalars(select(tables.sensors.c.id)).all()
    raw = tables.raw_batches.c
    for sensor_id in sensor_ids:
        yield
        with stores.database.write() as db:
            # Apart, each has an index. Joined by OR, SQLite would read all of the sensor's rows.
            for which, before_us in (
                (raw.placed & (raw.first_us < raw_before_us), raw_before_us),
                (~raw.placed, undated_before_us),
            ):
                _expire_batches(db, sensor_id, which & (raw.received_us < before_us))
                if is_right:
                    _restamp(db, raw.received_us, now_us, raw.sensor_id == sensor_id, which)
            _expire_days(db, sensor_id, raw_before_us)
    stores.log.expire(believed_us)


def _restamp(db: Connection, stamp: Column[int], now_us: int, *which: ColumnElement[bool]) -> None:
    """Until the date that a clock showed while ahead, data would be kept."""
    ahead = stamp > now_us + DAY_US
    db.execute(update(stamp.table).where(*which, ahead).values({stamp: now_us}))


def _expire_batches(db: Connection, sensor_id: int, old: ColumnElement[bool]) -> None:
    raw = tables.raw_batches.c
    assignments, waiting, arrivals = tables.assignments.c, tables.pending_spans.c, tables.arrivals.c
    own = assignments.sensor_id == sensor_id
    after_us, until_us = raw.first_us - MINUTE_US, raw.last_us + MINUTE_US  # with its margins
    awaited = exists().where(
        waiting.patient_id.in_(select(assignments.patient_id).where(own)),
        waiting.stage != Stage.ROLL_UP,
        waiting.start_us < until_us,
        waiting.end_us > after_us,
    ) | exists().where(
        arrivals.sensor_id == sensor_id, arrivals.start_us < until_us, arrivals.end_us > after_us
    )
    kept = kept_spans.c
    labelled = exists().where(
        kept.sensor_id == sensor_id, kept.start_us <= raw.last_us, kept.end_us > raw.first_us
    )
    db.execute(
        delete(tables.raw_batches).where(
            raw.sensor_id == sensor_id, old, raw.withheld.is_(None), ~awaited, ~labelled
        )
    )


def _expire_days(db: Connection, sensor_id: int, before_us: int) -> None:
    raw, days, assignments = tables.raw_batches.c, tables.sensor_days.c, tables.assignments.c
    still_needed = exists().where(
        raw.sensor_id == sensor_id,
        raw.first_us >= days.day_us - DAY_US,
        raw.first_us < days.day_us + DAY_US + LOOK_BACK_US,
    )
    own = days.assignment_id.in_(select(assignments.id).filter_by(sensor_id=sensor_id))
    sensor_days.discard(db, own & (days.day_us < before_us - LOOK_BACK_US) & ~still_needed, true())
