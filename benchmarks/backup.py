"""What a backup and a restore cost on PostgreSQL and InfluxDB, beside `pg_dump` of the SQL alone.

    python -m benchmarks.backup [--patients 10]

Each patient has one simulated day from a 50 Hz sensor. CPU is the command's, not the servers'.
"""

import argparse
import os
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from bodyhub_cloud.analysis.patient import PatientFacts
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.offline.feeding import Source, profile_recordings
from bodyhub_cloud.ops.backup import back_up, restore
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.stores import Stores
from bodyhub_shared.placements import Placement
from tests.support import pipeline
from tests.support import stores as servers
from tests.support.servers import program

START_US = 1_767_225_600_000_000


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--patients", type=int, default=10)
    patients = parser.parse_args(arguments).patients
    with (
        tempfile.TemporaryDirectory() as folder,
        servers.postgres() as postgres,
        servers.influxdb(folder) as influxdb,
    ):
        run(Path(folder), postgres.url, influxdb.url, patients, minutes=24 * 60)


def run(folder, postgres_url, influx_url, patients, minutes):
    old, new = (servers.server_settings(folder, postgres_url, influx_url) for _ in range(2))
    fill(old, patients, minutes)
    days = patients * minutes / (24 * 60)
    print(f"{'Per patient-day':16} {'CPU s':>7} {'wall s':>7} {'MB':>7}")
    with measured("bodyhub backup", days, folder / "backup"):
        rows = back_up(old, folder / "backup").rows
    for part in ("sql", "log"):
        print(f"  of which {part:21} {megabytes(folder / 'backup' / part) / days:7.2f}")
    with measured("bodyhub restore", days, folder / "backup"):
        restore(new, folder / "backup")
    dump = [program("pg_dump"), "-Fd", "-f", folder / "dump", old.database_url.get_secret_value()]
    with measured("pg_dump", days, folder / "dump"):
        subprocess.run(dump, check=True)
    return rows


def fill(settings, patients, minutes):
    steps = [(Activity.SITTING if n % 6 else Activity.WALKING, 1) for n in range(minutes)]
    runs = pipeline.simulated_runs(START_US, steps, rate_hz=50)
    sources = [Source(Placement.HIP, runs)]
    profile = profile_recordings(sources, PatientFacts(), pipeline.shipped_models())
    messages = pipeline.messages(runs)
    with Stores.open(settings) as stores:
        stores.migrate()
        for gateway_id in (f"kit-{number}" for number in range(patients)):
            patient_id = pipeline.enrol(stores, gateway_id)
            pipeline.ingest(stores, [one._replace(gateway_id=gateway_id) for one in messages])
            for series in Series:
                stores.log.write(series, {patient_id: getattr(profile, series.value)})


@contextmanager
def measured(name, days, output):
    cpu_s, wall_s = sum(os.times()[:4]), time.monotonic()
    yield
    figures = sum(os.times()[:4]) - cpu_s, time.monotonic() - wall_s, megabytes(output)
    print(f"{name:16}", *(f"{figure / days:7.2f}" for figure in figures))


def megabytes(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e6


if __name__ == "__main__":
    main()
