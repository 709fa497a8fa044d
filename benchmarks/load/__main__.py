"""python -m benchmarks.load --patients 5000 --seconds 600 --data DATASETS"""

import argparse
import multiprocessing
import os
import tempfile
import time
from datetime import date
from pathlib import Path

import numpy as np
from sqlalchemy import func, select

from benchmarks.load import ceiling, meters
from benchmarks.load.fleet import SLOT_S, run_fleet
from benchmarks.load.returning import Returning
from benchmarks.load.signals import PLACEMENT, Signals
from bodyhub_cloud.analysis.patient import Weight
from bodyhub_cloud.clinic import assignments, patients
from bodyhub_cloud.storage.sql import tables
from bodyhub_cloud.storage.work import pending
from tests.support.pipeline import assert_log_is_that_of_files
from tests.support.production import Production
from tests.support.servers import wait_until

WATCHED = 10  # patients who are polled through the API, each once per POLL_S
POLL_S = 1.0
SLOTS_PER_DAY = 86_400 // SLOT_S


def main(argv=None):
    parser = argparse.ArgumentParser(description="The production stack under load, on loopback.")
    parser.add_argument("--patients", type=int, default=500)
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("--offline-hours", type=float, default=24, help="of the returning gateway")
    parser.add_argument("--ingests", type=int, default=1)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--worker-processes", type=int, default=2, help="in each worker")
    parser.add_argument("--review-delay-s", type=float, default=60)
    parser.add_argument("--data", type=Path, help="the public data sets; else a simulated wearer")
    args = parser.parse_args(argv)
    signals = Signals(args.data)
    print(
        f"{args.patients} patients for {args.seconds} s on {os.cpu_count()} cores, with "
        f"{'HARTH' if args.data else 'simulated'} signals, {args.ingests} ingest(s) and "
        f"{args.workers} worker(s) of {args.worker_processes} process(es)"
    )
    with tempfile.TemporaryDirectory(prefix="bodyhub-load-") as name:
        folder = Path(name)
        rate = ceiling.messages_per_s(folder, signals, min(100_000, 1000 * args.patients))
        print(f"Ceiling: {rate:,.0f} messages/s, or {rate * SLOT_S:,.0f} patients", flush=True)
        with Production(
            ingests=args.ingests,
            workers=args.workers,
            worker_processes=args.worker_processes,
            tasks_in_flight=args.workers * args.worker_processes + 1,
            review_delay_s=args.review_delay_s,
        ) as stack:
            return Run(args, folder, signals, stack).measure()


class Run:
    def __init__(self, args, folder, signals, stack):
        self.args, self.folder, self.signals, self.stack = args, folder, signals, stack
        self.stores = stack.stores
        *self.enrolments, late = stack.enrol_many([f"kit-{n}" for n in range(args.patients + 1)])
        self.patient_ids = self.enrol(self.enrolments, "Live")
        last_slot = int(time.time()) // SLOT_S
        offline = range(last_slot - round(args.offline_hours * 3600 / SLOT_S), last_slot)
        runs = [signals.run(0, slot) for slot in offline]
        self.returning = Returning(folder, late, *self.enrol([late], "Returning"), runs)
        self.watched = np.unique(np.linspace(0, args.patients - 1, WATCHED, dtype=int)).tolist()

    def enrol(self, enrolments, name):
        details = {"name": name, "height_cm": 170, "weight": Weight(date(2025, 1, 1), 120)}
        with self.stores.database.write() as db:
            ids = [patients.enrol(db, **details).id for _ in enrolments]
            for patient_id, one in zip(ids, enrolments, strict=True):
                assignments.assign(db, patient_id, one.gateway_id, PLACEMENT, PLACEMENT, 0)
            db.execute(tables.pending_spans.delete())  # enrolment is not what is measured
        return ids

    def measure(self):
        """Print the report, and return how the work was shared."""
        context = multiprocessing.get_context("fork")
        pipe, far_end = context.Pipe()
        fleet = context.Process(
            target=run_fleet, args=(self.enrolments, self.signals, far_end), daemon=True
        )
        fleet.start()
        far_end.close()
        try:
            pipe.recv()
            first_slot = int(time.time()) // SLOT_S
            self.slots = range(first_slot, first_slot + self.args.seconds // SLOT_S)
            pipe.send(self.slots)
            pids = {name: process.child.pid for name, process in self.stack.processes.items()}
            self.stream(pids | {"(the gateways)": fleet.pid, "(the watcher)": os.getpid()})
            print(f"Batches sent again for want of a receipt: {pipe.recv()}")
        finally:
            fleet.kill()
            self.returning.process.stop()
        self.check_results()
        shares = meters.shares(self.stack)
        print("Batches and spans done:", ", ".join(f"{k} {n:,.0f}" for k, n in shares.items()))
        self.report_storage()
        return shares

    def stream(self, pids):
        span_s = (self.slots.start * SLOT_S, self.slots.stop * SLOT_S)
        watched = [self.patient_ids[number] for number in self.watched]
        lags, after, lag_due_s = [], None, 0
        before, began_s = meters.usage(pids), time.time()
        with self.stack.https() as api:
            delays = meters.Delays(api, watched, span_s)
            while not (delays.done and self.returning.analysed_s and after):
                turn_s = time.time()
                if turn_s > span_s[1] + 300:
                    raise TimeoutError("The pipeline is five minutes behind")
                delays.poll_next()
                if turn_s > lag_due_s:
                    lag_due_s = turn_s + 1
                    if turn_s > np.mean(span_s):
                        self.returning.watch(self.stores)
                    if turn_s < span_s[1]:
                        lags.append(meters.lag_s(self.stores, span_s[0] * 1_000_000))
                if turn_s > span_s[1] + 3 and not after:
                    after, elapsed_s = meters.usage(pids), time.time() - began_s
                time.sleep(max(turn_s + POLL_S / len(watched) - time.time(), 0))
        self.report_delays(delays, np.array(lags))
        print(f"\n{'Component':<16}{'% of a core':>12}{'CPU s/patient-day':>19}{'MB':>7}")
        used = {name: after[name][0] - before[name][0] for name in pids}
        patient_days = self.args.patients * self.args.seconds / 86_400
        for name, cpu_s in sorted(used.items(), key=lambda item: -item[1]):
            figures = f"{100 * cpu_s / elapsed_s:>12.1f}{cpu_s / patient_days:>19.2f}"
            print(f"{name:<16}{figures}{after[name][1] / 1e6:>7.0f}")

    def report_delays(self, delays, lags):
        late = self.returning
        form = "median {:.1f} s, 99% {:.1f} s, worst {:.1f} s".format
        print(f"From a sample to the API: {form(*delays.percentiles_s())}")
        print(
            f"A gateway back from {self.args.offline_hours:g} h offline: all confirmed in "
            f"{late.confirmed_s - late.started_s:.0f} s, all analysed in "
            f"{late.analysed_s - late.started_s:.0f} s; live samples meanwhile: "
            f"{form(*delays.percentiles_s((late.started_s, late.analysed_s)))}"
        )
        fifths = [part.max(axis=0) for part in np.array_split(lags, 5) if len(part)]
        titles = ("oldest span to analyse", "stalest of all patients", "oldest span to review")
        for title, ages_s in zip(titles, np.transpose(fifths), strict=True):
            print(f"Worst age in each fifth of the run, {title}: {ages_s.round().astype(int)} s")

    def check_results(self):
        """Every batch is stored once, and the watched logs are those of `bodyhub classify`."""
        expected = self.args.patients * len(self.slots) + len(self.returning.runs)
        with self.stores.database.read() as db:
            stored = db.scalar(select(func.count()).select_from(tables.raw_batches))
        assert stored == expected, f"{stored} batches are stored, of {expected}"
        ended_s = time.time()
        wait_until(self.is_idle, "the reviews to end", 1200)
        waited_s = time.time() - ended_s
        logs = {self.returning.patient_id: self.returning.runs}
        for number in self.watched:
            logs[self.patient_ids[number]] = [self.signals.run(number, slot) for slot in self.slots]
        for patient_id, runs in logs.items():
            assert_log_is_that_of_files(self.stores, patient_id, **{PLACEMENT: runs})
        print(
            f"All {stored:,} batches are stored once. Reviews ended {waited_s:.0f} s later, "
            f"and the {len(logs)} logs that were checked equal those of classify."
        )

    def is_idle(self):
        time.sleep(0.5)
        with self.stores.database.read() as db:
            return pending.is_idle(db)

    def report_storage(self):
        late_days = len(self.returning.runs) / SLOTS_PER_DAY
        days = self.args.patients * len(self.slots) / SLOTS_PER_DAY + late_days
        late_id = self.returning.patient_id
        sizes = {
            "PostgreSQL, raw batches": meters.sql_bytes(self.stores)["raw_batches"] / days,
            "PostgreSQL, wear state": meters.blob_bytes(self.stores, late_id) / late_days,
            **{
                f"InfluxDB, {name}": size / late_days
                for name, size in meters.log_bytes(self.stores, late_id, self.folder).items()
            },
        }
        print("\nStored per patient-day")
        for name, size in sizes.items():
            print(f"{name:<26}{size / 1e3:>10,.0f} kB")


if __name__ == "__main__":
    main()
