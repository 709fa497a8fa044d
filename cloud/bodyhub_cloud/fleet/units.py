"""The physical units that have been behind each sensor's id, as its gateway reports them."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import groupby

from sqlalchemy import Connection, select

from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import MINUTE_US
from bodyhub_cloud.fleet.sensors import sensors_of
from bodyhub_cloud.storage.sql.database import upsert
from bodyhub_cloud.storage.sql.tables import assignments, sensor_units
from bodyhub_cloud.storage.work import pending
from bodyhub_shared.messages import Health, Unit


def record(db: Connection, reports: Mapping[str, Health], seen_us: int) -> None:
    """Keep the units that are news, and have the wear around a swap reviewed again.

    Every report repeats them, so one of an unregistered sensor, or dated ahead, is left for later.
    """
    reported = {
        (gateway_id, sensor.id): due
        for gateway_id, health in reports.items()
        for sensor in health.sensors
        if (due := [unit for unit in sensor.units if unit.since_us <= seen_us])
    }
    if not reported:
        return
    ids = sensors_of(db, {gateway_id for gateway_id, _ in reported})
    known = histories(db, ids.values())
    for key in sorted(reported.keys() & ids.keys()):
        sensor_id, old = ids[key], known[ids[key]]
        new = _without_repeats({unit.since_us: unit for unit in (*reported[key], *old)}.values())
        if rows := [
            {"sensor_id": sensor_id, "since_us": unit.since_us, "hardware_id": unit.hardware_id}
            for unit in new
            if unit not in old
        ]:
            db.execute(upsert(db, sensor_units).on_conflict_do_nothing(), rows)
            for swap_us in sorted({*swaps_us(old)} ^ {*swaps_us(new)}):
                _review_around(db, sensor_id, swap_us)


def histories(db: Connection, sensor_ids: Collection[int]) -> dict[int, list[Unit]]:
    """Each sensor's units, oldest first."""
    found = defaultdict(list)
    for row in db.execute(select(sensor_units).where(sensor_units.c.sensor_id.in_(sensor_ids))):
        found[row.sensor_id].append(Unit(hardware_id=row.hardware_id, since_us=row.since_us))
    return {sensor_id: _without_repeats(found[sensor_id]) for sensor_id in sensor_ids}


def swaps_us(history: Sequence[Unit]) -> list[int]:
    """When a unit replaced another. The first may have been there before its gateway said so."""
    return [unit.since_us for unit in history[1:]]


def _without_repeats(units: Iterable[Unit]) -> list[Unit]:
    """A gateway that has lost its spool reports the same unit with a later time."""
    in_order = sorted(units, key=lambda unit: unit.since_us)
    return [next(same) for _, same in groupby(in_order, lambda unit: unit.hardware_id)]


def _review_around(db: Connection, sensor_id: int, swap_us: int) -> None:
    """A review reaches every day that depends on its span, so the swap's own minute is enough."""
    start_us, end_us = span = spans.widen((swap_us, swap_us + 1), unit_us=MINUTE_US)
    use = assignments.c
    wearers = select(use.patient_id).where(
        use.sensor_id == sensor_id, use.start_us < end_us, use.end_us > start_us
    )
    for patient_id in db.scalars(wearers).all():
        pending.mark(db, patient_id, pending.Stage.REVIEW, span)
