"""The fleet as an operator may know it. Nothing here returns a patient's id or activity."""

from collections import defaultdict
from collections.abc import Collection
from enum import StrEnum
from typing import NamedTuple

import msgspec
from sqlalchemy import Connection, func, select

from bodyhub_cloud.core.clock import MINUTE_US
from bodyhub_cloud.core.errors import NotFoundError
from bodyhub_cloud.fleet import gateways, health
from bodyhub_cloud.fleet.gateways import Gateway
from bodyhub_cloud.fleet.health import Report
from bodyhub_cloud.fleet.sensors import IMPORT_GATEWAY
from bodyhub_cloud.storage.sql import tables
from bodyhub_shared.messages import Health, SensorHealth
from bodyhub_shared.placements import Placement
from bodyhub_shared.topics import is_id

HEARTBEAT_GRACE_US = 3 * MINUTE_US  # a gateway reports once a minute
_quarantine = tables.quarantine.c


class State(StrEnum):
    ONLINE = "online"
    OFFLINE = "offline"
    NEVER_SEEN = "never_seen"
    REVOKED = "revoked"


class Use(NamedTuple):
    """A sensor's present assignment, without its wearer."""

    assignment_id: int
    placement: Placement
    start_us: int


class Kit(NamedTuple):
    id: str
    enrolment: Gateway | None  # None: it reports or is assigned, but the registry does not know it
    report: Report | None
    uses: dict[str, Use]  # by sensor name; empty for a spare kit

    @property
    def label(self) -> str:
        return self.enrolment.label if self.enrolment else ""

    @property
    def revoked(self) -> bool:
        return self.enrolment is not None and self.enrolment.revoked_us is not None

    def sensor(self, name: str) -> SensorHealth | None:
        """As last reported."""
        reported = self.report.health.sensors if self.report else ()
        return next((one for one in reported if one.id == name), None)

    def is_online(self, time_us: int) -> bool:
        """A broker that crashes sends no last will, so an old heartbeat is not enough."""
        report = self.report
        return bool(
            report and report.health.online and abs(time_us - report.seen_us) < HEARTBEAT_GRACE_US
        )

    def state(self, time_us: int) -> State:
        if self.revoked:
            return State.REVOKED
        if self.report is None:
            return State.NEVER_SEEN
        return State.ONLINE if self.is_online(time_us) else State.OFFLINE


class Quarantined(NamedTuple):
    id: int
    gateway_id: str
    reason: str
    size_bytes: int
    received_us: int


def kits(db: Connection, time_us: int, gateway_ids: Collection[str] | None = None) -> list[Kit]:
    """Every gateway that is enrolled, has reported or is assigned, in the order of their ids."""
    enrolled = {gateway.id: gateway for gateway in gateways.list_all(db, gateway_ids)}
    reports = health.latest(db, gateway_ids)
    uses = _uses(db, time_us, gateway_ids)
    return [
        Kit(name, enrolled.get(name), reports.get(name), uses.get(name, {}))
        for name in sorted({*enrolled, *reports, *uses})
    ]


def kit(db: Connection, gateway_id: str, time_us: int) -> Kit:
    if is_id(gateway_id) and (found := kits(db, time_us, [gateway_id])):
        return found[0]
    raise NotFoundError("No gateway has that id", "Look for it on the fleet page.")


def reports_before(db: Connection, gateway_ids: Collection[str], time_us: int) -> dict[str, Report]:
    """Each gateway's last kept heartbeat from before a time."""
    if not gateway_ids:
        return {}
    history, status = tables.gateway_history.c, tables.gateway_status.c
    kept = tables.gateway_history.alias().c
    last_slot = (
        select(kept.slot_us)
        .where(kept.gateway_id == status.gateway_id, kept.online, kept.seen_us <= time_us)
        .order_by(kept.slot_us.desc())
        .limit(1)
        .scalar_subquery()
    )
    wanted = select(status.gateway_id, last_slot.label("slot_us"))
    slots = wanted.where(status.gateway_id.in_(gateway_ids)).subquery()
    same = (history.gateway_id == slots.c.gateway_id) & (history.slot_us == slots.c.slot_us)
    query = select(history.gateway_id, history.seen_us, history.report).join(slots, same)
    return {
        gateway_id: Report(seen_us, msgspec.json.decode(report, type=Health))
        for gateway_id, seen_us, report in db.execute(query.where(history.online))
    }


def quarantined(
    db: Connection, gateway_id: str | None, *, limit: int, offset: int = 0
) -> list[Quarantined]:
    """Newest first, and without the messages themselves, which may hold measurements."""
    query = select(*(_quarantine[name] for name in Quarantined._fields))
    if gateway_id is not None:
        query = query.where(_quarantine.gateway_id == gateway_id)
    query = query.order_by(_quarantine.id.desc()).limit(limit).offset(offset)
    return [Quarantined(*row) for row in db.execute(query)]


def quarantine_counts(db: Connection, since_us: int = 0) -> dict[str, int]:
    query = select(_quarantine.gateway_id, func.count()).where(_quarantine.received_us >= since_us)
    return dict(db.execute(query.group_by(_quarantine.gateway_id)).all())


def _uses(
    db: Connection, time_us: int, gateway_ids: Collection[str] | None
) -> dict[str, dict[str, Use]]:
    sensor, assignment = tables.sensors.c, tables.assignments.c
    query = (
        select(
            sensor.gateway_id, sensor.name, assignment.id, assignment.placement, assignment.start_us
        )
        .join_from(tables.assignments, tables.sensors)
        .where(assignment.start_us <= time_us, assignment.end_us > time_us)
        .where(sensor.gateway_id != IMPORT_GATEWAY)  # those sensors are named after their patients
    )
    if gateway_ids is not None:
        query = query.where(sensor.gateway_id.in_(gateway_ids))
    found: dict[str, dict[str, Use]] = defaultdict(dict)
    for gateway_id, name, assignment_id, placement, start_us in db.execute(query):
        found[gateway_id][name] = Use(assignment_id, Placement(placement), start_us)
    return found


def state_of(gateway: Gateway, report: Report | None, time_us: int) -> State:
    return Kit(gateway.id, gateway, report, uses={}).state(time_us)
