"""How fast the clinician's pages answer, on PostgreSQL and InfluxDB.

    python -m benchmarks.pages [--patients 1000] [--days 365] [--requests 200]

Every patient is simulated and has that many days in the log, two goals and a kit; one in five has
an alert. One clinician sees them all. The web service is a process of its own, asked over HTTP for
one page at a time. Each year view is of a patient whom it has not shown before.
"""

import argparse
import os
import random
import tempfile
import time
from datetime import timedelta
from itertools import cycle, islice
from pathlib import Path

import httpx
import numpy as np
import psutil

from bodyhub_cloud.alerts import register
from bodyhub_cloud.alerts.kinds import Kind
from bodyhub_cloud.analysis.patient import Weight
from bodyhub_cloud.clinic import patients
from bodyhub_cloud.clinic.accounts import sessions, teams, users
from bodyhub_cloud.clinic.accounts.roles import Role
from bodyhub_cloud.clinic.care import goals
from bodyhub_cloud.core.clock import DAY_US, now_us
from bodyhub_cloud.core.local_days import date_key_us
from bodyhub_cloud.ops.ports import free_port
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.sql import summaries
from bodyhub_cloud.web.http.identity import SESSION_COOKIE
from tests.support import diary, fleet
from tests.support import stores as servers
from tests.support.servers import listening, wait_until
from tests.support.stack import Stack

WITH_MINUTES = 10  # patients who also have two weeks of minutes, for the pages that draw them


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in (("patients", 1000), ("days", 365), ("requests", 200)):
        parser.add_argument(f"--{name}", type=int, default=default)
    args = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        servers.postgres() as postgres,
        servers.influxdb(folder) as influxdb,
    ):
        run(Path(folder), postgres.url, influxdb.url, args.patients, args.days, args.requests)


def run(folder, postgres_url, influx_url, patient_count, day_count, requests):
    with Stack(folder, postgres_url, influx_url, services=()) as stack:
        ids, session = fill(stack.stores, patient_count, day_count)
        port = free_port()
        stack.start_service("web", BODYHUB_WEB_PORT=str(port))
        web = stack.processes["web"]
        wait_until(lambda: web.check() and listening(port), "the web service")
        options = {"cookies": {SESSION_COOKIE: session}, "timeout": 120, "trust_env": False}
        with httpx.Client(base_url=f"http://127.0.0.1:{port}", **options) as client:
            print(f"{patient_count} patients, {day_count} days each; load {os.getloadavg()[0]:.1f}")
            print(f"{'ms':<42}{'count':>6}{'median':>8}{'95th':>8}{'most':>8}{'web CPU':>9}")
            return measure(client, psutil.Process(web.child.pid), stack.stores.log, ids, requests)


def fill(stores, patient_count, day_count):
    chance = np.random.default_rng(1)
    first = diary.date_ago(day_count)
    plans = {first + timedelta(n): diary.ordinary_day(5 + 2 * n) for n in range(30)}
    kinds_of_day = diary.days_of(plans)[1]
    with stores.database.write() as db:
        team = teams.create(db, "Everyone")
        users.create(db, "clinician", Role.CLINICIAN, password=None)
        teams.set_memberships(db, "clinician", [team.id])
        ids = [enrol(db, number, team, first) for number in range(patient_count)]
        findings = [
            register.Finding(Kind.GOAL_MISSED, register.Subject(patient_id=each), "Simulated.")
            for each in ids[::5]
        ]
        register.open_all(db, findings, now_us())
    for patient_id in ids:
        days = chance.choice(kinds_of_day, day_count)
        days["time_us"] = date_key_us(first) + np.arange(day_count) * DAY_US
        for name in ("steps", "kcal", "active_kcal", "enmo_mg", "mad_mg", "heart_rate_bpm"):
            days[name] = (days[name] * chance.uniform(0.9, 1.1, day_count)).round(2)
        stores.log.write(Series.DAYS, {patient_id: days})
        with stores.database.write() as db:
            summaries.set_days(db, patient_id, days)
            summaries.advance_last_data(db, {patient_id: now_us()})
    recent = (diary.date_ago(ago) for ago in reversed(range(min(day_count, 14))))
    minutes = np.concatenate([diary.minutes_of(day, diary.ordinary_day()) for day in recent])
    stores.log.write(Series.MINUTES, dict.fromkeys(ids[:WITH_MINUTES], minutes))
    with stores.database.write() as db:
        return ids, sessions.start(db, "clinician")


def enrol(db, number, team, first):
    details = {"name": f"Simulated patient {number}", "height_cm": 170, "surgery_date": first}
    patient_id = fleet.issue_kit(db, f"kit-{number}", date_key_us(first), **details).patient_id
    teams.place_patient(db, patient_id, team.id)
    for month in range(12):
        patients.set_weight(db, patient_id, Weight(first + timedelta(30 * month), 130 - 3 * month))
    goals.prescribe(db, patient_id, goals.Kind.ACTIVE_MINUTES, 150, first, "clinician")
    goals.prescribe(db, patient_id, goals.Kind.DAILY_STEPS, 4000, first, "clinician")
    return patient_id


def measure(client, process, log, ids, requests):
    chance, results = random.Random(1), {}

    def report(name, action, arguments):
        action(arguments[0])  # the first compiles templates and opens connections
        times_ms, cpu_s = [], sum(process.cpu_times()[:2])
        for argument in arguments[1:]:
            start = time.perf_counter()
            action(argument)
            times_ms.append(1000 * (time.perf_counter() - start))
        cpu_ms = 1000 * (sum(process.cpu_times()[:2]) - cpu_s) / len(times_ms)
        results[name] = np.percentile(times_ms, [50, 95, 100])
        figures = "".join(f"{value:8.0f}" for value in results[name])
        print(f"{name:<42}{len(times_ms):6}{figures}{cpu_ms:9.0f}", flush=True)

    def get(address):
        client.get(address).raise_for_status()

    def of_patients(view, among, count):
        return [f"/patients/{each}{view}" for each in islice(cycle(among), count + 1)]

    def read_year(patient_id):
        log.read(Series.DAYS, patient_id)

    def read_list(start):
        for patient_id in islice(cycle(ids), start, start + min(len(ids), 25)):
            log.latest(Series.DAYS, patient_id, summaries.RECENT_DAYS)

    shuffled, drawn, few = chance.sample(ids, len(ids)), ids[:WITH_MINUTES], max(requests // 10, 1)
    pages = [chance.randint(1, len(ids) // 25 + 1) for _ in range(requests + 1)]
    report("List, any page", get, [f"/patients?page={page}" for page in pages])
    report("List, searched", get, [f"/patients?search=patient+{page}" for page in pages])
    report("Year view", get, of_patients("/trends?span=year", shuffled, requests))
    report("Overview", get, of_patients("", drawn, few))
    report("Day", get, of_patients(f"/day?date={diary.date_ago(1)}", drawn, few))
    report("Actogram, 2 weeks", get, of_patients("/actogram", drawn, few))
    report("Baseline: a year read from the log alone", read_year, chance.choices(ids, k=few + 1))
    report("Baseline: a list's 25 read from the log", read_list, range(0, 25 * few + 1, 25))
    return results


if __name__ == "__main__":
    main()
