"""What the alert service and the fleet page cost with a large simulated clinic, on PostgreSQL.

    python -m benchmarks.alerts [--kits 5000]

Each figure is the median CPU time of this process, beside that of merely fetching the same rows.
"""

import argparse
import statistics
import tempfile
import time
from datetime import timedelta
from pathlib import Path

import numpy as np
from sqlalchemy import delete, select

from bodyhub_cloud.alerts.engine import PATIENTS_PER_CHECK, PatientRound, check_fleet
from bodyhub_cloud.analysis.log_rows import DAY, MINUTE, blank
from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.analysis.wear.sensor_minutes import SENSOR_MINUTE
from bodyhub_cloud.clinic.care import goals
from bodyhub_cloud.core.clock import DAY_US, HOUR_US, MINUTE_US, now_us
from bodyhub_cloud.core.local_days import date_key_us, local_date
from bodyhub_cloud.core.settings.alerts import AlertSettings
from bodyhub_cloud.fleet import health
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.sql import alert_tables, sensor_days, summaries, tables
from bodyhub_cloud.storage.stores import Stores
from tests.support import stores as servers
from tests.support.fleet import heartbeat, issue_kit, sensor_health
from tests.support.web import open_site

DAYS = summaries.RECENT_DAYS


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kits", type=int, default=5000)
    count = parser.parse_args(arguments).kits
    with (
        tempfile.TemporaryDirectory() as folder,
        servers.postgres("fsync=off") as postgres,
        servers.influxdb(folder) as influxdb,
    ):
        run(servers.server_settings(Path(folder), postgres.url, influxdb.url), count)


def run(settings, count):
    time_us, own = now_us(), AlertSettings(alert_open_after_s=0)
    with Stores.open(settings) as stores:
        stores.migrate()
    with open_site(settings) as site:
        stores, operator = site.stores, site.client("operator")
        populate(stores, count, time_us)
        patients = PatientRound(stores, own, Recogniser.load())

        def fetch(table):
            with stores.database.read() as db:
                return db.execute(select(table)).all()

        def every_patient():
            for _ in range(-(-count // PATIENTS_PER_CHECK)):
                patients.check(time_us)

        print(f"| With {count:,} kits | CPU |\n|---|--:|")
        show("Fetching every gateway's report", lambda: fetch(tables.gateway_status))
        show("A check of the fleet", lambda: check_fleet(stores.database, own, (), time_us))
        show("Fetching every patient's days", lambda: fetch(tables.patient_summaries))
        show("A round of all patients that opens every alert", every_patient, repeats=1)
        show("A later round", every_patient, repeats=3)
        show("The fleet page", lambda: operator.get("/fleet").raise_for_status())
        kinds = [alert.kind for alert in fetch(alert_tables.alerts)]
    print("\nOpen:", ", ".join(f"{kinds.count(kind)} {kind}" for kind in sorted(set(kinds))))
    return set(kinds)


def show(name, work, repeats=7):
    times_s = []
    for _ in range(repeats):
        started_s = time.process_time()
        work()
        times_s.append(time.process_time() - started_s)
    print(f"| {name} | {1000 * statistics.median(times_s):,.0f} ms |", flush=True)


def populate(stores, count, time_us):
    """One kit in twenty is silent, one has a low battery, and one patient in 200 has slowed."""
    today = local_date(time_us, "UTC")
    today_us = date_key_us(today)
    with stores.database.write() as db:
        for number in range(count):
            name = f"kit-{number:05}"
            use = issue_kit(db, name, time_us - 60 * DAY_US)
            goals.prescribe(
                db, use.patient_id, goals.Kind.ACTIVE_MINUTES, 150, today - timedelta(50), "x"
            )
            slowed = number % 200 == 2
            summaries.set_days(db, use.patient_id, simulated_days(today_us, slowed))
            if slowed:
                stores.log.write(Series.MINUTES, {use.patient_id: simulated_minutes(today_us)})
            sensor = sensor_health(battery_percent=9 if number % 20 == 1 else 80)
            seen_us = time_us - (HOUR_US if number % 20 == 0 else 0)
            health.record(db, {name: heartbeat(sensors=(sensor,))}, seen_us)
            if number % 20 == 0:  # those on the fleet page's first pages
                days_us = (today_us - DAY_US, today_us)
                sensor_days.save_minutes(
                    db, {sensor_days.DayKey(use.id, d): sensor_minutes(d) for d in days_us}
                )
        db.execute(delete(tables.pending_spans))


def simulated_days(today_us, slowed):
    days = blank(DAY, DAYS)
    days["time_us"] = today_us - DAY_US * np.arange(DAYS, 0, -1)
    days["valid"], days["wear_s"], days["steps"], days["moderate_s"] = 1, 86_400, 5760, 2880
    if slowed:
        days["steps"][-3:], days["moderate_s"][-3:] = 1440, 0
    return days


def simulated_minutes(today_us):
    minutes = blank(MINUTE, 17 * 1440)
    minutes["time_us"] = today_us - MINUTE_US * np.arange(len(minutes), 0, -1)
    minutes["wear_s"], minutes["steps"], minutes["moderate_s"] = 60, 4, 2
    minutes["steps"][-3 * 1440 :], minutes["moderate_s"][-3 * 1440 :] = 1, 0
    return minutes


def sensor_minutes(day_us):
    minutes = np.zeros(1440, SENSOR_MINUTE)
    minutes["time_us"] = day_us + MINUTE_US * np.arange(1440)
    minutes["window_mean"] = np.random.default_rng(0).integers(1, 10_000, (1440, 6, 3))
    return minutes


if __name__ == "__main__":
    main()
