"""`bodyhub demo` and `bodyhub up`, on the embedded services."""

import os
import re
import signal
import subprocess
import sys

import httpx
import psutil
import pytest

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.clinic.accounts import tokens
from bodyhub_cloud.core.clock import MINUTE_US, now_us
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.fleet import health
from bodyhub_cloud.ops.ports import free_port
from bodyhub_cloud.recordings import write_plain
from bodyhub_cloud.storage.stores import Stores
from bodyhub_shared.enrolment import decode_enrolment
from tests.support.pipeline import simulated_runs
from tests.support.servers import Process, listening, wait_until

BODYHUB = [sys.executable, "-m", "bodyhub_cloud"]


def bodyhub(*arguments, **options):
    command = [*BODYHUB, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def api_client(data_dir, username, port):
    with Stores.open(Settings(data_dir=data_dir)) as stores, stores.database.write() as db:
        _, secret = tokens.create(db, username, "test")
    headers = {"Authorization": f"Bearer {secret}"}
    return httpx.Client(base_url=f"http://127.0.0.1:{port}/api/v1", headers=headers, timeout=60)


def stop_and_check_nothing_is_left(process, number):
    family = psutil.Process(process.child.pid).children(recursive=True)
    assert len(family) >= 7
    process.child.send_signal(number)
    process.child.wait(60)
    wait_until(lambda: not any(map(is_alive, family)), "the children to end", 60)


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def kill_twice_and_check_it_returns(up, service):
    family, killed = psutil.Process(up.child.pid), []

    def running():
        children = [one for one in family.children() if one not in killed] if up.check() else []
        return [one for one in children if one.cmdline()[-1:] == [service]]

    others = set(family.children()) - set(running())
    for _ in range(2):
        killed += wait_until(running, service)
        killed[-1].kill()
    wait_until(running, service)
    assert others < set(family.children())


def test_the_simulated_clinic_has_a_past_is_live_and_ends_cleanly(tmp_path):
    port, scratch = free_port(), tmp_path / "tmp"
    scratch.mkdir()
    real_deployment = f"postgresql://nobody@127.0.0.1:{free_port()}/real"
    environment = os.environ | {"TMPDIR": str(scratch), "BODYHUB_DATABASE_URL": real_deployment}
    with Process([*BODYHUB, "demo", "--port", port], tmp_path / "log", env=environment) as demo:
        wait_until(lambda: demo.check() and "Ctrl-C" in demo.log.read_text(), "the demo", 240)
        assert f"http://127.0.0.1:{port}/" in demo.log.read_text()
        assert re.search(r"clinician +\S{20}", demo.log.read_text())
        (data_dir,) = scratch.glob("bodyhub-demo-*")
        with api_client(data_dir, "clinician", port) as api:
            listed = api.get("/patients").json()["items"]
            assert [patient["simulated"] for patient in listed] == [True] * 4
            for patient in listed:
                assert len(api.get(f"/patients/{patient['id']}/days").json()["items"]) >= 14
            (active,) = (one["id"] for one in listed if one["name"].endswith("A"))
            steps = [day["steps"] for day in api.get(f"/patients/{active}/days").json()["items"]]
            assert min(steps[:14]) > 1000, "the model recognises the simulated walks"
            unseen_h = {}
            for one in listed:
                days = api.get(f"/patients/{one['id']}/days").json()["items"]
                unseen_h[one["name"][-1]] = [day["unseen_s"] / 3600 for day in days[1:12]]
            assert max(unseen_h["A"]) == 0 < 2.9 < min(unseen_h["C"])
        with Stores.open(Settings(data_dir=data_dir)) as stores:
            since_us = now_us() - MINUTE_US

            def live_patients():
                with stores.database.read() as db:
                    query = (
                        f"SELECT count(*) FROM patient_summaries WHERE last_data_us > {since_us}"
                    )
                    return db.exec_driver_sql(query).scalar()

            # One patient may be out of their gateway's range just now.
            wait_until(lambda: demo.check() and live_patients() >= 1, "live data")

            def out_walking():
                with stores.database.read() as db:
                    report = health.latest(db).get("demo-kit-1")
                (sensor,) = report.health.sensors if report else (None,)
                return sensor and sensor.link == "searching" and sensor.memory

            memory = wait_until(lambda: demo.check() and out_walking(), "the outing")
            assert memory.recording
            assert 35 <= (now_us() - memory.reached_us) / MINUTE_US < 45
        stop_and_check_nothing_is_left(demo, signal.SIGINT)
    assert demo.child.returncode == 0
    assert not list(scratch.iterdir())


def test_up_takes_a_real_gateway_keeps_its_data_and_outlives_its_services(tmp_path):
    port, data_dir = free_port(), tmp_path / "data"
    environment = os.environ | {
        "BODYHUB_DATA_DIR": str(data_dir),
        "BODYHUB_MQTT_PORT": str(free_port()),
        "BODYHUB_WORKER_PROCESSES": "1",
    }

    def run(*arguments):
        result = bodyhub(*arguments, env=environment)
        assert result.returncode == 0, result.stderr
        return result.stdout.strip()

    start_us = (now_us() // MINUTE_US - 30) * MINUTE_US
    write_plain(simulated_runs(start_us, [(Activity.WALKING, 2)]), tmp_path / "walk.csv")
    run("gateway", "enrol", "kit", "--out", tmp_path / "kit.json")
    enrolment = decode_enrolment((tmp_path / "kit.json").read_text())
    (tmp_path / "gateway.toml").write_text(
        f'data_dir = "spool"\n[broker]\ngateway_id = "kit"\nhost = "{enrolment.host}"\n'
        f'port = {enrolment.port}\npassword = "{enrolment.password}"\n'
        '[[sensors]]\nid = "hip"\nmake = "replay"\nfile = "walk.csv"\nspeed = 0\n'
    )
    up = Process([*BODYHUB, "up", "--port", port], tmp_path / "log", port=port, env=environment)
    with up:
        assert "already running" in bodyhub("up", env=environment).stderr
        gateway = [sys.executable, "-m", "bodyhub_gateway", "run", "--until-done", "--config"]
        subprocess.run([*gateway, tmp_path / "gateway.toml"], check=True, timeout=120)
        stop_and_check_nothing_is_left(up, signal.SIGKILL)
    assert not listening(port)

    patient_id = run("patient", "add", "Test patient")
    run("patient", "assign", patient_id, "kit", "hip", "waist", "--since", "2020-01-01T00:00Z")
    run("user", "add", "admin", "--role", "administrator")
    with up, api_client(data_dir, "admin", port) as api:
        url = f"/patients/{patient_id}/epochs"
        wait_until(lambda: len(api.get(url).json()["items"]) == 24, "the kept data's epochs")
        kill_twice_and_check_it_returns(up, "dispatcher")
        stop_and_check_nothing_is_left(up, signal.SIGTERM)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["--epochs", "out.csv"], "--sensor"),
        (["--sensor", "hip=absent.csv", "--until-done"], "absent.csv"),
    ],
)
def test_bad_input_starts_nothing(arguments, said):
    result = bodyhub("demo", *arguments)
    assert result.returncode == 2
    assert said in result.stderr
    assert "Traceback" not in result.stderr
