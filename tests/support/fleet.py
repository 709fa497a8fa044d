"""Simulated kits and their health reports, put straight into the stores."""

from bodyhub_cloud.clinic import assignments, patients
from bodyhub_cloud.fleet import gateways, health
from bodyhub_shared.messages import Health, SensorHealth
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
    return assignments.assign(db, patient.id, gateway_id, "hip", Placement.HIP, since_us)


def report(stores, gateway_id, seen_us, **changes):
    with stores.database.write() as db:
        health.record(db, {gateway_id: heartbeat(**changes)}, seen_us)
