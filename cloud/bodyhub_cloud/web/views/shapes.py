"""The shapes of the fleet's and the alerts' answers."""

from datetime import date, datetime
from typing import Literal, Self

from pydantic import BaseModel, Field

from bodyhub_cloud.alerts import register
from bodyhub_cloud.alerts.kinds import Kind
from bodyhub_cloud.core.clock import to_datetime
from bodyhub_cloud.fleet.health import Report
from bodyhub_cloud.fleet.memory import Memory, MemoryState
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import SECOND_US


def moment(time_us: int | None) -> datetime | None:
    return None if time_us is None else to_datetime(time_us)


class Alert(BaseModel):
    id: int
    kind: Kind
    title: str
    detail: str = Field(description="As things stood when it opened.")
    advice: str
    state: Literal["open", "acknowledged", "closed"]
    gateway_id: str | None
    sensor: str | None
    opened_at: datetime
    acknowledged_at: datetime | None
    acknowledged_by: str | None
    closed_at: datetime | None

    @classmethod
    def of(cls, alert: register.Alert) -> Self:
        return cls.model_validate(
            alert._asdict()
            | {
                "title": alert.kind.heading,
                "advice": alert.kind.advice,
                "state": alert.state,
                "opened_at": moment(alert.opened_us),
                "acknowledged_at": moment(alert.acknowledged_us),
                "closed_at": moment(alert.closed_us),
            }
        )


class PatientAlert(Alert):
    patient_id: str


class SensorReport(BaseModel):
    """A sensor as its gateway sees it. Counts run from the gateway's start."""

    id: str
    make: str
    link: Literal["streaming", "connecting", "searching", "finished"]
    battery_percent: int | None
    firmware: str | None
    rssi_dbm: int | None
    nominal_rate_hz: float | None
    measured_rate_hz: float | None
    gaps: int
    reconnects: int
    bad_frames: int
    clock_jumps: int
    problem: str | None


class GatewayReport(BaseModel):
    """A heartbeat. With `online` false, the figures are those of the last one before it."""

    seen_at: datetime
    online: bool
    software: str
    uptime_s: float
    clock: Literal["synchronised", "unknown"]
    clock_offset_s: float | None = Field(description="Ahead of the server; transit time included.")
    spool_batches: int
    spool_bytes: int
    spool_age_s: float | None
    dropped_batches: int
    rejected_batches: int
    disk_free_bytes: int | None
    cpu_temperature_c: float | None
    problems: list[str]
    sensors: list[SensorReport]

    @classmethod
    def of(cls, report: Report) -> Self:
        seen_us, health = report
        values = {name: getattr(health, name, None) for name in cls.model_fields}
        if health.online and health.time_us is not None:
            values["clock_offset_s"] = round((health.time_us - seen_us) / SECOND_US, 1)
        return cls.model_validate(values | {"seen_at": moment(seen_us)}, from_attributes=True)


class SensorUnit(BaseModel):
    hardware_id: str = Field(description="A wearable's Bluetooth address.")
    since: datetime = Field(description="Its first sample that the gateway knows of.")


class SensorMemory(BaseModel):
    """A logging sensor's own memory. While it is away, this is projected from its last visit."""

    state: MemoryState
    by_cable: bool = Field(description="It never streams, and is read when it is plugged in.")
    used_percent: float | None
    complete_until: datetime | None = Field(description="All before it has reached the gateway.")
    reached_at: datetime | None = Field(description="When the gateway was last in touch with it.")
    full_at: datetime | None = Field(description="Unless it is read before.")

    @classmethod
    def of(cls, found: Memory) -> Self:
        reported = found.reported
        return cls(
            state=found.state,
            by_cable=reported.by_cable,
            used_percent=reported.used_percent,
            complete_until=moment(reported.complete_us),
            reached_at=moment(found.reached_us),
            full_at=moment(reported.full_us),
        )


class Sensor(BaseModel):
    id: str
    assigned_to: Placement | None = Field(description="Where it is to be worn; null if spare.")
    completeness: float | None = Field(description="The share of the last 24 h that has data.")
    mounting: str | None = Field(description="`upright`, or how it is turned; null if unknown.")
    report: SensorReport | None
    memory: SensorMemory | None = Field(description="Null for a sensor that only streams.")
    units: list[SensorUnit] = Field(description="The hardware behind this id, the present first.")


class SensorDay(BaseModel):
    sensor: str
    day: date = Field(description="In UTC.")
    completeness: float | None
    mounting: str | None


class Gateway(BaseModel):
    id: str
    label: str
    state: Literal["online", "offline", "never_seen", "revoked"]
    in_use: bool = Field(description="Whether a sensor is assigned. A spare raises no alerts.")
    enrolled_at: datetime | None
    revoked_at: datetime | None
    report: GatewayReport | None
    sensors: list[Sensor]
    alerts: list[Alert] = Field(description="The open ones, gravest first.")
