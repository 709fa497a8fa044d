"""The list of gateways, worst first, and each one's details."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from enum import StrEnum
from itertools import pairwise
from typing import NamedTuple

from sqlalchemy import Connection

from bodyhub_cloud.alerts import register
from bodyhub_cloud.alerts.kinds import Audience
from bodyhub_cloud.alerts.register import Search
from bodyhub_cloud.core.clock import now_us, to_datetime
from bodyhub_cloud.fleet import kits, memory, sensor_quality, units
from bodyhub_cloud.fleet.health import Report
from bodyhub_cloud.fleet.kits import Kit, State
from bodyhub_cloud.fleet.sensor_quality import Quality
from bodyhub_cloud.fleet.sensors import sensors_of
from bodyhub_cloud.web.views.shapes import (
    Alert,
    Gateway,
    GatewayReport,
    Sensor,
    SensorDay,
    SensorMemory,
    SensorUnit,
    moment,
)
from bodyhub_shared.samples import SECOND_US


class Show(StrEnum):
    ALL = "all"
    TROUBLE = "trouble"
    ONLINE = "online"
    SPARE = "spare"
    REVOKED = "revoked"


class Entry(NamedTuple):
    """What sorting and searching need. Sensors' quality is read only for the page that is shown."""

    kit: Kit
    state: State
    alerts: list[register.Alert]

    @property
    def in_trouble(self) -> bool:
        in_service = bool(self.kit.uses) and not self.kit.revoked
        return bool(self.alerts) or (in_service and self.state is not State.ONLINE)

    def belongs_to(self, show: Show) -> bool:
        match show:
            case Show.TROUBLE:
                return self.in_trouble
            case Show.SPARE:
                return not self.kit.uses and not self.kit.revoked
        return show in (Show.ALL, self.state)

    def matches(self, words: Sequence[str]) -> bool:
        texts = [self.kit.id, self.kit.label]
        if report := self.kit.report:
            texts += [report.health.software, *(sensor.make for sensor in report.health.sensors)]
        texts += [alert.kind.heading for alert in self.alerts]
        text = " ".join(texts).casefold()
        return all(word in text for word in words)

    def urgency(self) -> tuple[int, ...]:
        """Alerts that nobody has taken come first; within a kind, the one that is oldest."""
        if self.alerts:
            return min((a.state != "open", a.kind.rank, a.opened_us) for a in self.alerts)
        if self.in_trouble:
            return 2, self.kit.report.seen_us if self.kit.report else 0
        return 3, self.kit.revoked, not self.kit.uses


def entries(db: Connection, search: str = "") -> list[Entry]:
    time_us, words = now_us(), search.casefold().split()
    active = defaultdict(list)
    for alert in register.find(db, Search(Audience.OPERATOR)):
        active[alert.gateway_id].append(alert)
    found = (_entry(kit, active[kit.id], time_us) for kit in kits.kits(db, time_us))
    return sorted((one for one in found if not words or one.matches(words)), key=Entry.urgency)


def entry(db: Connection, gateway_id: str) -> Entry:
    time_us = now_us()
    kit = kits.kit(db, gateway_id, time_us)
    return _entry(kit, register.find(db, Search(Audience.OPERATOR, gateway_id=gateway_id)), time_us)


def describe(db: Connection, entry: Entry) -> Gateway:
    kit, enrolment = entry.kit, entry.kit.enrolment
    report = GatewayReport.of(kit.report) if kit.report else None
    reported = {sensor.id: sensor for sensor in report.sensors} if report else {}
    ids = sensors_of(db, [kit.id])
    histories = units.histories(db, ids.values())
    sensors = []
    for name in sorted({*reported, *kit.uses}):
        use = kit.uses.get(name)
        quality = sensor_quality.latest(db, use, now_us()) if use else None
        history = histories[ids[kit.id, name]] if (kit.id, name) in ids else []
        logged = memory.of_sensor(kit, name, now_us())
        sensor = Sensor(
            id=name,
            assigned_to=use.placement if use else None,
            completeness=quality.completeness if quality else None,
            mounting=_mounting(quality),
            report=reported.get(name),
            memory=SensorMemory.of(logged) if logged else None,
            units=[
                SensorUnit(hardware_id=unit.hardware_id, since=to_datetime(unit.since_us))
                for unit in reversed(history)
            ],
        )
        sensors.append(sensor)
    return Gateway(
        id=kit.id,
        label=kit.label,
        state=entry.state.value,
        in_use=bool(kit.uses),
        enrolled_at=moment(enrolment.created_us if enrolment else None),
        revoked_at=moment(enrolment.revoked_us if enrolment else None),
        report=report,
        sensors=sensors,
        alerts=[Alert.of(alert) for alert in entry.alerts],
    )


def sensor_days(db: Connection, kit: Kit, count: int) -> list[SensorDay]:
    return [
        SensorDay(sensor=name, day=one.day, completeness=one.completeness, mounting=_mounting(one))
        for name, use in sorted(kit.uses.items())
        for one in sensor_quality.by_day(db, use, count, now_us())
    ]


def changes(history: Sequence[Report]) -> Iterator[tuple[int, str]]:
    """What differs from each kept report to the next, with the time at which it was seen."""
    for (before_us, before), (seen_us, after) in pairwise(history):
        if after.online != before.online:
            yield seen_us, "Back online" if after.online else "Went offline"
        if after.online and after.uptime_s < before.uptime_s:
            started_us = seen_us - round(after.uptime_s * SECOND_US)
            yield max(started_us, before_us), "Restarted"
        if after.software != before.software:
            yield seen_us, f"Version changed from {before.software} to {after.software}"
        if after.clock != before.clock:
            yield seen_us, f"Clock {after.clock}"


def _entry(kit: Kit, active: list[register.Alert], time_us: int) -> Entry:
    return Entry(kit, kit.state(time_us), sorted(active, key=lambda alert: alert.kind.rank))


def _mounting(quality: Quality | None) -> str | None:
    return quality.mounting.label if quality and quality.mounting else None
