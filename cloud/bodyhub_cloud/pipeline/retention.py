"""Removes what has been kept long enough."""

import logging
from collections.abc import Iterator

from sqlalchemy import delete, exists, select

from bodyhub_cloud.analysis.wear.periods import LOOK_BACK_US
from bodyhub_cloud.core.clock import DAY_US, HOUR_US, MINUTE_US
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.fleet import health
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.sql import minute_cache, shelf, tables
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.storage.work.pending import Stage

_logger = logging.getLogger(__name__)


def expire(stores: Stores, settings: Settings, now_us: int) -> Iterator[None]:
    """Apply the retention settings, yielding between transactions so that other work goes on.

    A raw batch goes when both its measurement and its arrival are past the limit, so an old
    recording is kept for the full time after its import. It stays while it waits for analysis,
    or for its assignment to be confirmed.
    """
    if _runs_ahead(stores, now_us):
        _logger.warning("Retention is put off: this server's clock is days ahead of the gateways'.")
        return
    today_us = now_us // DAY_US * DAY_US
    raw_before_us = today_us - settings.raw_retention_days * DAY_US
    health_before_us = today_us - settings.health_retention_days * DAY_US
    with stores.database.write() as db:
        for column, before_us in (
            (tables.quarantine.c.received_us, raw_before_us),
            (tables.gateway_history.c.slot_us, health_before_us),
            (tables.ingest_minutes.c.minute_us, health_before_us),
        ):
            db.execute(delete(column.table).where(column < before_us))
        minute_cache.expire(db, now_us)
        for series, days in (
            (Series.EPOCHS, settings.epoch_retention_days),
            (Series.MINUTES, settings.rollup_retention_days),
        ):
            if days is not None:
                shelf.expire(db, series, today_us - days * DAY_US)
        sensor_ids = db.scalars(select(tables.sensors.c.id)).all()
    for sensor_id in sensor_ids:
        yield
        _expire_sensor(stores, sensor_id, raw_before_us)
    stores.log.expire()


def _runs_ahead(stores: Stores, now_us: int) -> bool:
    """Whether every gateway that has just told its time says that it is over a day earlier."""
    with stores.database.read() as db:
        recent = [one for one in health.latest(db).values() if one.seen_us > now_us - HOUR_US]
    told_us = [one.health.time_us for one in recent if one.health.online and one.health.time_us]
    return bool(told_us) and max(told_us) < now_us - DAY_US


def _expire_sensor(stores: Stores, sensor_id: int, before_us: int) -> None:
    raw, days = tables.raw_batches.c, tables.sensor_days.c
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
    old = ((raw.first_us < before_us) | ~raw.placed) & (raw.received_us < before_us)
    still_needed = exists().where(
        raw.sensor_id == sensor_id,
        raw.first_us >= days.day_us - DAY_US,
        raw.first_us < days.day_us + DAY_US + LOOK_BACK_US,
    )
    with stores.database.write() as db:
        db.execute(
            delete(tables.raw_batches).where(
                raw.sensor_id == sensor_id, old, raw.withheld.is_(None), ~awaited
            )
        )
        db.execute(
            delete(tables.sensor_days).where(
                days.assignment_id.in_(select(assignments.id).where(own)),
                days.day_us < before_us - LOOK_BACK_US,
                ~still_needed,
            )
        )
