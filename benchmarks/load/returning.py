"""A real gateway process that comes back with a full spool."""

import sys
import time
from contextlib import closing

import tomli_w
from msgspec.structs import asdict
from sqlalchemy import func, select

from benchmarks.load.signals import PLACEMENT
from bodyhub_cloud.storage.sql import tables
from bodyhub_cloud.storage.work.pending import Stage
from bodyhub_gateway.sensors import Entry
from bodyhub_gateway.spool.keeper import SpoolKeeper
from tests.support.servers import Process


class Returning:
    def __init__(self, folder, enrolment, patient_id, runs):
        self.patient_id, self.runs = patient_id, runs
        self.started_s = self.confirmed_s = self.analysed_s = None
        with closing(SpoolKeeper(folder / "spool", 10**10)) as spool:
            spool.append([Entry(PLACEMENT, run) for run in runs], {})
        config = folder / "gateway.toml"
        config.write_text(tomli_w.dumps({"data_dir": "spool", "broker": asdict(enrolment)}))
        command = [
            sys.executable,
            "-m",
            "bodyhub_gateway",
            "run",
            "--until-done",
            "--config",
            config,
        ]
        self.process = Process(command, folder / "gateway.log")

    def watch(self, stores):
        """Start it at the first call; note when its spool is empty, and when its log is whole."""
        if self.started_s is None:
            self.started_s = time.time()
            self.process.start()
        if self.confirmed_s is None and self.process.child.poll() is not None:
            assert self.process.child.returncode == 0, self.process.log.read_text()
            self.confirmed_s = time.time()
        if self.confirmed_s and not self.analysed_s and not self._is_waiting(stores):
            self.analysed_s = time.time()

    def _is_waiting(self, stores):
        arrivals, waiting = tables.arrivals.c, tables.pending_spans.c
        with stores.database.read() as db:
            return db.scalar(
                select(func.count()).where(arrivals.start_us < self.runs[-1].last_us)
            ) or db.scalar(
                select(func.count()).where(
                    waiting.patient_id == self.patient_id, waiting.stage == Stage.ANALYSE
                )
            )
