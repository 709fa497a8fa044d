"""The worker as a process, with children that are not forked, as on macOS."""

import json
import os
import re
import sys

import httpx
import pytest
from sqlalchemy import update

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.ops.ports import free_port
from bodyhub_cloud.storage.sql import tables
from tests.support.pipeline import assert_log_is_that_of_files, ingest, messages, simulated_runs
from tests.support.servers import Process, wait_until
from tests.support.stack import Stack

RUNS = simulated_runs(1_767_268_800_000_000, [(Activity.WALKING, 1)])


@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_a_fresh_child_analyses_logs_and_counts(tmp_path, method):
    program = (
        f"import billiard; billiard.set_start_method({method!r}); "
        "from bodyhub_cloud.cli import main; main(['serve', 'worker'])"
    )
    port = free_port()
    (counts := tmp_path / "counts").mkdir()
    with Stack(tmp_path, services=["dispatcher"], review_delay_s=0) as stack:
        stores, sound, broken = stack.stores, stack.enrol("a"), stack.enrol("b")
        own = update(tables.patients).where(tables.patients.c.id == broken)
        with stores.database.write() as db:
            db.execute(own.values(calibration="private"))
        ingest(stores, messages(RUNS, "a") + messages(RUNS, "b"))
        environment = os.environ | stack.settings.to_environment()
        environment |= {"BODYHUB_METRICS_PORT": str(port), "PROMETHEUS_MULTIPROC_DIR": str(counts)}
        command = [sys.executable, "-c", program]
        with Process(command, tmp_path / "worker.log", port=port, env=environment) as worker:

            def errors():
                return worker.check() and '"error"' in worker.log.read_text()

            wait_until(errors, "an error in the log")
            assert "A span failed" in worker.log.read_text()
            with stores.database.write() as db:
                db.execute(own.values(calibration="general"))
            stack.settle(120)
            assert_log_is_that_of_files(stores, sound, hip=RUNS)
            shown = httpx.get(f"http://127.0.0.1:{port}/metrics").text
            logged = worker.log.read_text()
        assert worker.child.returncode == 0
    assert re.search(r'bodyhub_worker_spans_total{outcome="done"} [1-9]', shown)
    assert {json.loads(line)["service"] for line in logged.splitlines()} == {"worker"}
    assert "private" not in logged
