"""What the benchmark watches: delay through the API, backlog, CPU, memory and stored bytes."""

import os
import re
import time
from collections import defaultdict
from contextlib import suppress
from datetime import datetime

import httpx
import numpy as np
import psutil
from sqlalchemy import text

from bodyhub_cloud.analysis.vocabulary import EPOCH_S
from bodyhub_cloud.core.clock import now_us, to_datetime
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.storage.work import pending
from tests.support.servers import wait_until
from tests.support.stores import influxdb


class Delays:
    """Polls some patients' epochs. A sample's delay ends when a poll first returns its epoch."""

    def __init__(self, api, patient_ids, span_s):
        self._api = api
        self._unseen = {one: set(range(*span_s, EPOCH_S)) for one in patient_ids}
        self._turns = list(patient_ids)
        self._seen = []  # (the epoch's start, when it was seen)

    @property
    def done(self):
        return not any(self._unseen.values())

    def poll_next(self):
        self._turns.append(patient_id := self._turns.pop(0))
        if not (unseen := self._unseen[patient_id]):
            return
        start = to_datetime(min(unseen) * 1_000_000).isoformat()
        response = self._api.get(f"/api/v1/patients/{patient_id}/epochs", params={"start": start})
        for epoch in response.raise_for_status().json()["items"]:
            if (start_s := int(datetime.fromisoformat(epoch["time"]).timestamp())) in unseen:
                unseen.remove(start_s)
                self._seen.append((start_s, time.time()))

    def percentiles_s(self, span_s=(0, np.inf)):
        """The median, 99th percentile and worst. What never showed counts as still waiting."""
        waiting = [(start_s, time.time()) for own in self._unseen.values() for start_s in own]
        start_s, seen_s = np.array(self._seen + waiting).T
        chosen = (seen_s >= span_s[0]) & (start_s < span_s[1])
        delay_s = (seen_s - start_s)[chosen, None] - np.arange(0, EPOCH_S, 0.1)
        return np.percentile(delay_s, (50, 99, 100))


def lag_s(stores, since_us):
    """The age of the oldest span that waits for analysis, of the stalest patient, of a review."""
    with stores.database.read() as db:
        backlog = pending.backlog(db)
        query = f"SELECT min(greatest(last_data_us, {since_us})) FROM patient_summaries"
        stalest_us = db.scalar(text(f"{query} JOIN patients ON id = patient_id AND name = 'Live'"))
    oldest_us = [
        backlog[stage].oldest_us for stage in (pending.Stage.ANALYSE, pending.Stage.REVIEW)
    ]
    return [(now_us() - (at or now_us())) / 1e6 for at in (oldest_us[0], stalest_us, oldest_us[1])]


def usage(pids):
    """CPU seconds and proportional resident bytes by name, each process with its descendants."""
    found = defaultdict(lambda: np.zeros(2))
    for name, pid in pids.items():
        root = psutil.Process(pid)
        for process in [root, *(root.children(recursive=True) if pid != os.getpid() else ())]:
            with suppress(psutil.NoSuchProcess):
                cpu_s = sum(process.cpu_times()[: 2 if pid == os.getpid() else 4])
                found[name] += cpu_s, process.memory_full_info().pss
    return found


def shares(stack):
    """By process, the batches that an ingest stored and the spans that a worker did."""
    found = {}
    for name in stack.processes:
        if name.startswith(("ingest", "worker")):
            page = httpx.get(f"http://127.0.0.1:{stack.project.port(name, 9100)}/metrics").text
            found[name] = float(re.search(r'outcome="(?:stored|done)"} (\S+)', page)[1])
    return found


def sql_bytes(stores):
    """By table, with indexes."""
    query = "SELECT relname, pg_total_relation_size(relid) FROM pg_stat_user_tables"
    with stores.database.read() as db:
        return dict(db.execute(text(query)).all())


def blob_bytes(stores, patient_id):
    """A patient's minute values and wear periods."""
    query = text(
        "SELECT sum(pg_column_size(minutes) + pg_column_size(periods)) FROM sensor_days "
        "JOIN assignments ON assignments.id = assignment_id WHERE patient_id = :patient"
    )
    with stores.database.read() as db:
        return db.scalar(query, {"patient": patient_id})


def log_bytes(stores, patient_id, folder):
    """One patient's log in InfluxDB's files, by series.

    It is copied to a server of its own, since the loaded one holds new points in its write-ahead
    log for minutes.
    """
    os.environ["INFLUXDB_DATA_CACHE_SNAPSHOT_WRITE_COLD_DURATION"] = "1s"
    with (
        influxdb(folder) as server,
        Stores.open(Settings(data_dir=folder, influx_url=server.url)) as copy,
    ):
        del os.environ["INFLUXDB_DATA_CACHE_SNAPSHOT_WRITE_COLD_DURATION"]
        copy.log.prepare()
        for series in Series:
            copy.log.write(series, {patient_id: stores.log.read(series, patient_id)})

        def size(pattern):
            return sum(path.stat().st_size for path in folder.glob(f"influx/{pattern}"))

        wait_until(lambda: not size("wal/**/*.wal"), "InfluxDB to write its files")
        return {series.value: size(f"data/bodyhub/{series.value}/*/*.tsm") for series in Series}
