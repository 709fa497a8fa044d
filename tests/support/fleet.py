"""Simulated kits and their health reports, put straight into the stores."""

from sqlalchemy import delete

from bodyhub_cloud.clinic import assignments, patients
from bodyhub_cloud.fleet import gateways, health
from bodyhub_cloud.storage.sql.tables import pending_spans
from bodyhub_shared.messages import Health, MemoryHealth, SensorHealth
from bodyhub_shared.placements import Placement


def sensor_health(**changes):
    sound = {
        "id": "hip",
        "make": "polar",
        "link": "streaming",
        "battery_percent": 80,
        "rssi_dbm": -61,
        "nominal_rate_hz": 50.0,
        "measured_rate_hz": 50.2,
    }
    return SensorHealth(**sound | changes)


def logging_sensor(mark_us, link="searching", **memory):
    """One that was last reached, and read to its end, at a time."""
    sound = {"recording": True, "complete_us": mark_us, "reached_us": mark_us, "used_percent": 1.0}
    return sensor_health(make="movesense", link=link, memory=MemoryHealth(**sound | memory))


def heartbeat(**changes):
    sound = {
        "online": True,
        "software": "0.1.0",
        "uptime_s": 86_400.0,
        "clock": "synchronised",
        "disk_free_bytes": 20_000_000_000,
        "sensors": (sensor_health(),),
    }
    return Health(**sound | changes)


def issue_kit(db, gateway_id, since_us, label="", **details):
    """Enrol a gateway and a simulated patient who wears its hip sensor. Returns the assignment."""
    gateways.add(db, gateway_id, label, "no password")
    patient = patients.enrol(db, **{"name": "Simulated patient", "simulated": True} | details)
    return hand_over(db, patient.id, gateway_id, since_us)


def hand_over(db, patient_id, gateway_id, *span, sensor="hip"):
    """Assign a sensor that has sent nothing, as it stands once the workers have found that."""
    use = assignments.assign(db, patient_id, gateway_id, sensor, Placement(sensor), *span)
    db.execute(delete(pending_spans).filter_by(patient_id=patient_id))
    return use


def report(stores, gateway_id, seen_us, **changes):
    with stores.database.write() as db:
        health.record(db, {gateway_id: heartbeat(**changes)}, seen_us)
