"""Kits as a clinician may know them: the spare ones, and those of their own patients."""

from datetime import datetime

from pydantic import BaseModel, Field
from sqlalchemy import Connection

from bodyhub_cloud.analysis.wear.periods import WearPeriod
from bodyhub_cloud.clinic import assignments, patients
from bodyhub_cloud.clinic.assignments import Assignment
from bodyhub_cloud.core.clock import now_us, to_datetime
from bodyhub_cloud.fleet import kits, memory
from bodyhub_cloud.fleet.sensors import sensors_of
from bodyhub_cloud.storage.sql import sensor_days
from bodyhub_cloud.web.views import whereabouts
from bodyhub_cloud.web.views.shapes import SensorMemory
from bodyhub_shared.placements import Placement


class SpareKit(BaseModel):
    gateway_id: str
    label: str
    online: bool
    sensors: dict[str, Placement | None] = Field(
        description="Those that it has reported, with the placement that its installer chose."
    )


class HeldSensor(BaseModel):
    name: str
    placement: Placement
    since: datetime
    link: str | None = Field(description="This and the battery are null while it is offline.")
    battery_percent: int | None
    worn: bool | None = Field(description="As last known.")
    turned: str | None = Field(description="How it sits, if not as it should. It is corrected for.")
    looks_like: str | None = Field(description="Where it seems to be, if not at its placement.")
    memory: SensorMemory | None = Field(description="Null for a sensor that only streams.")
    whereabouts: str | None = Field(description="The same in words, if it is away or behind.")


class HeldKit(BaseModel):
    gateway_id: str
    revoked: bool
    unconfirmed: bool = Field(description="Since a restore, so its new data is withheld.")
    online: bool
    last_heard: datetime | None
    sensors: list[HeldSensor]
    free_sensors: dict[str, Placement | None] = Field(description="Reported, but not assigned.")


def spare_kits(db: Connection) -> list[SpareKit]:
    time_us = now_us()
    taken = {use.gateway_id for use in assignments.find_assignments(db) if use.end_us > time_us}
    return [
        SpareKit(
            gateway_id=kit.id,
            label=kit.label,
            online=kit.is_online(time_us),
            sensors=_reported_sensors(kit),
        )
        for kit in kits.kits(db, time_us)
        if kit.id not in taken and not kit.revoked
    ]


def every_kit(db: Connection) -> dict[str, dict[str, Placement | None]]:
    """For a past period: each kit, whoever has it now, with every sensor that it has had."""
    found = {kit.id: _reported_sensors(kit) for kit in kits.kits(db, now_us())}
    for gateway_id, name in sorted(sensors_of(db, found.keys())):
        found[gateway_id].setdefault(name, None)
    return found


def held_kits(db: Connection, patient_id: str) -> list[HeldKit]:
    uses, time_us = held_by(db, patient_id), now_us()
    periods = sensor_days.latest_periods(db, [use.id for use in uses])
    held, zone = [], patients.get(db, patient_id).time_zone
    for kit in kits.kits(db, time_us, {use.gateway_id for use in uses}):
        online, own = kit.is_online(time_us), [use for use in uses if use.gateway_id == kit.id]
        free = _reported_sensors(kit).items()
        held.append(
            HeldKit(
                gateway_id=kit.id,
                revoked=kit.revoked,
                unconfirmed=any(use.unconfirmed_us for use in own),
                online=online,
                last_heard=to_datetime(kit.report.seen_us) if kit.report else None,
                sensors=[_held(use, kit, periods.get(use.id), zone, time_us) for use in own],
                free_sensors={
                    name: where for name, where in free if name not in {u.sensor_name for u in own}
                },
            )
        )
    return held


def _held(
    use: Assignment, kit: kits.Kit, period: WearPeriod | None, zone: str, time_us: int
) -> HeldSensor:
    health = kit.sensor(use.sensor_name) if kit.is_online(time_us) else None
    logged = memory.of_sensor(kit, use.sensor_name, time_us)
    elsewhere = period.looks_like if period else None
    return HeldSensor(
        name=use.sensor_name,
        placement=use.placement,
        since=to_datetime(use.start_us),
        link=health.link if health else None,
        battery_percent=health.battery_percent if health else None,
        worn=period.worn if period else None,
        turned=period.mounting.label if period and period.turned and not elsewhere else None,
        looks_like=elsewhere.label if elsewhere else None,
        memory=SensorMemory.of(logged) if logged else None,
        whereabouts=whereabouts.of_sensor(logged, zone, time_us) if logged else None,
    )


def _reported_sensors(kit: kits.Kit) -> dict[str, Placement | None]:
    reported = kit.report.health.sensors if kit.report else ()
    return {sensor.id: sensor.placement for sensor in reported}


def from_kits(db: Connection, patient_id: str) -> list[Assignment]:
    """A patient's assignments, without those that stand for imported files."""
    uses = assignments.find_assignments(db, patient_ids=[patient_id])
    return [use for use in uses if not use.is_file]


def held_by(db: Connection, patient_id: str) -> list[Assignment]:
    return [use for use in from_kits(db, patient_id) if use.end_us > now_us()]
