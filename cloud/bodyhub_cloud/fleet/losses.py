"""The times that neither a sensor's stream nor its memory holds. They are kept by sensor, as its
samples are, so they follow its assignments."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from msgspec.structs import replace
from sqlalchemy import Connection, delete

from bodyhub_cloud.core import spans
from bodyhub_cloud.fleet.sensors import sensors_of
from bodyhub_cloud.storage.raw.batches import erased_spans
from bodyhub_cloud.storage.sql.database import overwrite, take_lock
from bodyhub_cloud.storage.sql.tables import sensor_losses
from bodyhub_shared.messages import Health, Loss

_column = sensor_losses.c


def record(db: Connection, reports: Mapping[str, Health], seen_us: int) -> None:
    """Keep what is news. Reports repeat it, so what is dated ahead or unregistered can wait."""
    reported = {
        (gateway_id, sensor.id): sensor.memory.losses
        for gateway_id, health in reports.items()
        for sensor in health.sensors
        if sensor.memory and sensor.memory.losses and health.online
    }
    if not reported:
        return
    take_lock(db, "filing", shared=True)
    ids = sensors_of(db, {gateway_id for gateway_id, _ in reported})
    own = {ids[key]: losses for key, losses in reported.items() if key in ids}
    earliest_us = min(loss.start_us for losses in reported.values() for loss in losses)
    erased, known = erased_spans(db, own), find(db, own, (earliest_us, seen_us))
    news = {
        (sensor_id, part.start_us): part
        for sensor_id, losses in sorted(own.items())
        for loss in losses
        for part in _parts(loss, (0, seen_us), erased[sensor_id])
        if part not in known[sensor_id]
    }
    _keep(db, ((sensor_id, part) for (sensor_id, _), part in news.items()))


def left_out(health: Health) -> Health:
    """A report as it is stored, where an erasure would not reach its losses."""
    sensors = (
        replace(one, memory=replace(one.memory, losses=())) if one.memory else one
        for one in health.sensors
    )
    return replace(health, sensors=tuple(sensors))


def find(db: Connection, sensor_ids: Collection[int], span: spans.Span) -> dict[int, list[Loss]]:
    """By sensor, those that reach into a span, oldest first."""
    found = defaultdict(list)
    query = sensor_losses.select().where(_column.sensor_id.in_(sensor_ids), _reaching(span))
    for row in db.execute(query.order_by(_column.start_us)):
        found[row.sensor_id].append(Loss(start_us=row.start_us, end_us=row.end_us, cause=row.cause))
    return found


def erase(db: Connection, sensor_id: int, span: spans.Span) -> None:
    """What lies outside the span is another wearer's, and stays."""
    found = find(db, [sensor_id], span)[sensor_id]
    db.execute(delete(sensor_losses).where(_column.sensor_id == sensor_id, _reaching(span)))
    left = {
        part.start_us: part
        for loss in found
        for part in _parts(loss, (loss.start_us, loss.end_us), [span])
    }
    _keep(db, ((sensor_id, part) for part in left.values()))


def _parts(loss: Loss, inside: spans.Span, holes: Iterable[spans.Span]) -> list[Loss]:
    kept = spans.subtract(spans.within([(loss.start_us, loss.end_us)], inside), holes)
    return [replace(loss, start_us=start_us, end_us=end_us) for start_us, end_us in kept]


def _keep(db: Connection, losses: Iterable[tuple[int, Loss]]) -> None:
    rows = [
        {"sensor_id": sensor_id, "start_us": one.start_us, "end_us": one.end_us, "cause": one.cause}
        for sensor_id, one in losses
    ]
    overwrite(db, sensor_losses, rows, "end_us", "cause")


def _reaching(span: spans.Span) -> Any:
    return (_column.end_us > span[0]) & (_column.start_us < span[1])
