"""docker-compose.yml from `bodyhub init` to a restore, on Debian's servers and without Docker."""

import json
import re
import shutil
import time

import httpx
import psycopg
import pytest
import redis
import yaml
from msgspec.structs import replace

from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.core.clock import MINUTE_US, now_us
from bodyhub_cloud.recordings import write_plain
from bodyhub_cloud.storage.work import pending
from bodyhub_shared.enrolment import decode_enrolment
from tests.support import fleet, pipeline
from tests.support.compose import ROOT
from tests.support.mqtt import Probe, RefusedError
from tests.support.production import Production
from tests.support.servers import wait_until
from tests.support.web import read_all, running

QUICK = {"analysis_delay_s": 0, "review_delay_s": 1, "monitor_interval_s": 3, "worker_processes": 1}


@pytest.mark.timeout(900)
def test_the_deployment(tmp_path):
    """One story, since the stack is costly to start."""
    with Production(ingests=2, monitoring=True, **QUICK) as stack, stack.https() as api:
        check_the_servers_want_passwords(stack)
        check_the_first_administrator_logs_in(stack)
        kit, lost = (enrol_through_https(api, name) for name in ("kit", "lost"))
        assert api.post("/api/v1/gateways/lost/revoke").status_code == 204
        patient_id = stream_a_recording(stack, kit, tmp_path / "hip.csv")
        profile = read_profile(api, patient_id)
        assert len(profile["epochs"]) == 10 * 12
        check_the_doctor_is_content(stack)
        check_a_restore_into_empty_servers(stack, patient_id, profile, kit, lost)
        check_the_dashboard_and_the_rules_find_their_metrics(stack)
        check_an_outage_shows(stack)
        check_nothing_private_shows(stack, [patient_id, "Test patient", kit.password])
        discard(stack)


def discard(stack):
    """Quicker than letting each interpreter shut down in turn."""
    for name, process in stack.processes.items():
        if stack.project.containers[name].is_bodyhub:
            process.kill()


def succeed(finished):
    assert finished.returncode == 0, finished.stdout + finished.stderr
    return finished.stdout


def local(stack, name, port, path, **params):
    address = f"http://127.0.0.1:{stack.project.port(name, port)}{path}"
    return httpx.get(address, params=params, timeout=120, verify=False, trust_env=False)


def query(stack, promql):
    answer = local(stack, "prometheus", 9090, "/api/v1/query", query=promql).json()
    assert answer["status"] == "success", (promql, answer)
    return [float(series["value"][1]) for series in answer["data"]["result"]]


def wait_for_value(stack, promql, value):
    wait_until(lambda: query(stack, promql) == [value] or time.sleep(1), f"{promql} to be {value}")


def check_the_servers_want_passwords(stack):
    assert local(stack, "influxdb", 8086, "/query", q="SHOW DATABASES").status_code == 401
    with pytest.raises(redis.AuthenticationError):
        redis.Redis("127.0.0.1", stack.project.port("redis", 6379)).ping()
    with pytest.raises(psycopg.OperationalError, match="password"):
        psycopg.connect(host="127.0.0.1", port=stack.project.port("postgres", 5432), user="bodyhub")
    with stack.stores.database.read() as db:
        assert db.exec_driver_sql("SHOW is_superuser").scalar() == "off"


def check_the_first_administrator_logs_in(stack):
    form = {"username": "admin", "password": stack.secret("first_admin_password")}
    with stack.https() as browser:
        del browser.headers["Authorization"]
        assert browser.get("/api/v1/patients").status_code == 401
        response = browser.post("/login", data=form, headers={"Origin": stack.https_url})
        assert response.status_code == 303
        assert "Secure" in response.headers["Set-Cookie"]
        assert "Strict-Transport-Security" in response.headers
        assert browser.get("/api/v1/patients").status_code == 200
        assert browser.get("/metrics").status_code == 404


def enrol_through_https(api, gateway_id):
    response = api.post("/api/v1/gateways", json={"id": gateway_id})
    assert response.status_code == 201, response.text
    return decode_enrolment(response.text)


def stream_a_recording(stack, enrolment, path):
    patient_id = pipeline.enrol(stack.stores, enrolment.gateway_id)
    start_us = (now_us() // MINUTE_US - 30) * MINUTE_US
    steps = [(Activity.WALKING, 5), (Activity.SITTING, 5)]
    write_plain(pipeline.simulated_runs(start_us, steps), path)
    with stack.gateway(enrolment, {"hip": path}) as gateway:
        assert gateway.child.wait(240) == 0, gateway.log.read_text()

    def is_idle():
        with stack.stores.database.read() as db:
            return pending.is_idle(db)

    wait_until(is_idle, "the pipeline to settle", 240)
    fleet.report(stack.stores, enrolment.gateway_id, now_us())  # the replay has said goodbye
    return patient_id


def read_profile(api, patient_id):
    address = f"/api/v1/patients/{patient_id}"
    profile = {name: read_all(api, f"{address}/{name}") for name in ("epochs", "minutes", "days")}
    assert all(profile.values())
    for day in profile["days"]:  # today's grow as the clock runs
        del day["unseen_s"], day["long_unseen_s"], day["awaited_s"]
    return profile | {"patient": api.get(address).raise_for_status().json()}


def check_the_doctor_is_content(stack):
    findings = json.loads(succeed(stack.command("doctor", "--json")))
    of_the_host = ("disk", "clock")
    others = [one for one in findings if one["verdict"] != "ok" and one["check"] not in of_the_host]
    assert (len(findings), others) == (17, [])


def check_a_restore_into_empty_servers(stack, patient_id, profile, enrolled, revoked):
    assert "does not hold secrets/" in succeed(stack.command("backup", "nightly"))
    with Production(only=["postgres", "influxdb"], secrets=stack.folder / "secrets") as new:
        shutil.copytree(stack.folder / "files/nightly", new.folder / "files/nightly")
        restored = new.command("restore", "nightly")
        assert (restored.returncode, restored.stderr) == (0, "")
        new.up(["setup", "mosquitto"])
        with running(new.settings) as address:
            headers = {"Authorization": f"Bearer {new.token()}"}
            with httpx.Client(base_url=address, headers=headers, timeout=120) as api:
                assert read_profile(api, patient_id)["patient"]["withheld_from"]
                succeed(new.command("patient", "confirm", "--all"))
                assert read_profile(api, patient_id) == profile
        Probe.of(replace(enrolled, port=new.mqtts_port)).close()
        with pytest.raises(RefusedError):
            Probe.of(replace(revoked, port=new.mqtts_port))


def check_the_dashboard_and_the_rules_find_their_metrics(stack):
    services = 7  # two ingests, dispatcher, worker, web, alerts, monitor
    twice = "count(count_over_time(bodyhub_ready[5m]) >= 2)"
    wait_for_value(stack, twice, services)
    expected = {
        'sum(bodyhub_ingest_messages_total{outcome="stored"}) >= bool 60': 1,
        'count(bodyhub_ingest_messages_total{outcome="stored"} > 0)': 2,
        "sum(bodyhub_worker_delay_seconds_count) > bool 0": 1,  # counted in the worker's child
        "bodyhub_dispatcher_tasks_total > bool 0": 1,
        'bodyhub_web_responses_total{status="2xx"} > bool 0': 1,
        "bodyhub_alerts_evaluations_total > bool 0": 1,
        'bodyhub_gateways{state="online"}': 1,
        'bodyhub_gateways{state="revoked"}': 1,
        "count(bodyhub_certificate_expiry_timestamp_seconds > time())": 2,
        "min(bodyhub_probe_success)": 1,
        "min(bodyhub_ready)": 1,
    }
    for promql, value in expected.items():
        wait_for_value(stack, promql, value)

    panels = json.loads((ROOT / "deploy/grafana/fleet.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel.get("targets", ())]
    empty = [one for one in queries if not query(stack, one.replace("$__rate_interval", "5m"))]
    assert empty == ['count by (alertname) (ALERTS{alertstate="firing"})']

    written = yaml.safe_load((ROOT / "deploy/prometheus/rules.yml").read_text())["groups"]
    loaded = local(stack, "prometheus", 9090, "/api/v1/rules").json()["data"]["groups"]
    rules = [rule for group in loaded for rule in group["rules"]]
    assert len(rules) == sum(len(group["rules"]) for group in written)
    assert [rule["name"] for rule in rules if rule.get("lastError")] == []
    selectors = {s for one in rules for s in re.findall(r"bodyhub_\w+(?:{.*?})?", one["query"])}
    assert [selector for selector in selectors if not query(stack, selector)] == []


def check_an_outage_shows(stack):
    stack.processes["influxdb"].kill()
    assert not stack.project.containers["worker"].is_healthy()
    assert "InfluxDB cannot be reached" in local(stack, "worker", 9100, "/readyz").text
    assert stack.project.containers["ingest"].is_healthy()
    failing = 'bodyhub_probe_success{probe="activity_log"} 0'
    wait_until(lambda: failing in local(stack, "monitor", 9100, "/metrics").text, "the probe")


def check_nothing_private_shows(stack, private):
    passwords = [path.read_text() for path in (stack.folder / "secrets").glob("*_password")]
    for name, process in stack.processes.items():
        text = process.log.read_text()
        if stack.project.containers[name].is_bodyhub:
            assert all(json.loads(line)["service"] in name for line in text.splitlines())
            text += local(stack, name, 9100, "/metrics").text
        assert [word for word in private + passwords if word in text] == [], name
