"""Prometheus's alert rules, run by promtool on made-up series of one value a minute."""

import re
import subprocess

import yaml

from tests.support.compose import ROOT
from tests.support.servers import program

RULES_FILE = ROOT / "deploy/prometheus/rules.yml"
RULES = {
    rule["alert"]: rule
    for group in yaml.safe_load(RULES_FILE.read_text())["groups"]
    for rule in group["rules"]
}
MESSAGES = 'bodyhub_ingest_messages_total{outcome="%s"}'
AGE = 'bodyhub_pending_age_seconds{stage="%s"}'
ONLINE = 'bodyhub_gateways{state="online"}'
EXPIRY = 'bodyhub_certificate_expiry_timestamp_seconds{server="broker"}'
FAILED_NOTIFICATIONS = 'bodyhub_alerts_notifications_total{outcome="failed"}'
MINUTES = 90

HEALTHY = {
    'up{job="ingest"}': "1x90",
    'up{job="worker"}': "1x90",
    'up{job="web"}': "1x90",
    'bodyhub_ready{job="web"}': "1x90",
    'bodyhub_probe_success{probe="redis"}': "1x90",
    'bodyhub_web_responses_total{status="2xx"}': "0+100x90",
    'bodyhub_web_responses_total{status="5xx"}': "0+1x90",
    "bodyhub_alerts_evaluations_total": "0+2x90",
    FAILED_NOTIFICATIONS: "0x10 1x79",
    MESSAGES % "stored": "0+600x90",
    MESSAGES % "health": "0+100x90",
    MESSAGES % "rejected": "0x10 3x79",
    MESSAGES % "throttled": "0x10 5000x79",
    "bodyhub_broker_connections": "102x90",
    "bodyhub_broker_dropped_messages_total": "0x10 900x79",
    "bodyhub_identity_mismatches": "0x10 1 0x78",
    ONLINE: "100x10 70x79",
    AGE % "analyse": "20x10 400 20x78",
    AGE % "review": "600x90",
    "bodyhub_failing_spans": "0x10 1x3 0x75",
    EXPIRY: f"{31 * 86400}x90",
    "bodyhub_disk_free_bytes": "500000-10x90",
    "bodyhub_disk_size_bytes": "1000000x90",
}
SILENT = {MESSAGES % "stored": "5x90", MESSAGES % "health": "5x90"}

# alert, its labels, the series that differ from HEALTHY, a minute too early, the minute it fires
FAULTS = [
    ("ServiceDown", {"job": "web"}, {'up{job="web"}': "1x9 0x80"}, 11, 12),
    ("ServiceDown", {"job": "worker"}, {'up{job="worker"}': "1x9 stale"}, 11, 12),
    ("ServiceDown", {"job": "ingest"}, {'up{job="ingest"}': "1x9 stale"}, 11, 12),
    ("ServiceNotReady", {"job": "web"}, {'bodyhub_ready{job="web"}': "1x9 0x80"}, 12, 13),
    ("ProbeFailing", {"probe": "redis"}, {'bodyhub_probe_success{probe="redis"}': "0x90"}, 1, 2),
    ("WebErrors", {}, {'bodyhub_web_responses_total{status="5xx"}': "0+10x90"}, 10, 11),
    ("AlertsNotEvaluated", {}, {"bodyhub_alerts_evaluations_total": "0+2x10 20x80"}, 28, 30),
    ("NotificationsFailing", {}, {FAILED_NOTIFICATIONS: "0+1x90"}, 18, 19),
    ("IngestStalled", {}, SILENT, 2, 3),
    ("FleetOffline", {}, {ONLINE: "100x9 49x80"}, 19, 20),
    ("BatchesRejected", {}, {MESSAGES % "rejected": "0+1x90"}, 9, 11),
    ("IngestThrottling", {}, {MESSAGES % "throttled": "0+1x90"}, 15, 16),
    ("BrokerDropping", {}, {"bodyhub_broker_dropped_messages_total": "0+1x90"}, 5, 6),
    ("IdentitiesDiffer", {}, {"bodyhub_identity_mismatches": "1x90"}, 4, 5),
    ("AnalysisLate", {}, {AGE % "analyse": "0+60x90"}, 7, 8),
    ("BackgroundWorkLate", {"stage": "review"}, {AGE % "review": "0+60x90"}, 65, 66),
    ("SpansFailing", {}, {"bodyhub_failing_spans": "1x90"}, 9, 10),
    ("CertificateExpiring", {"server": "broker"}, {EXPIRY: f"{30 * 86400 + 600}x90"}, 10, 11),
    ("DiskFilling", {}, {"bodyhub_disk_free_bytes": "90000x90"}, 59, 60),
    ("DiskFilling", {}, {"bodyhub_disk_free_bytes": "500000-200x90"}, 60, 61),
]


def case(changes, **expectations):
    series = [{"series": name, "values": values} for name, values in (HEALTHY | changes).items()]
    return {"interval": "1m", "input_series": series, **expectations}


def firing(alert, labels, changes, early, due):
    annotations = {
        name: re.sub(r"\{\{ \$labels\.(\w+) \}\}", lambda match: labels[match[1]], text)
        for name, text in RULES[alert]["annotations"].items()
    }
    fired = {"exp_labels": labels | RULES[alert]["labels"], "exp_annotations": annotations}
    moments = [
        {"eval_time": f"{early}m", "alertname": alert, "exp_alerts": []},
        {"eval_time": f"{due}m", "alertname": alert, "exp_alerts": [fired]},
    ]
    return case(changes, alert_rule_test=moments)


def promtool(folder, cases):
    path = folder / "cases.yml"
    path.write_text(yaml.safe_dump({"rule_files": [str(RULES_FILE)], "tests": cases}))
    done = subprocess.run([program("promtool"), "test", "rules", path], capture_output=True)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()


def test_each_alert_fires_when_due_and_not_before(tmp_path):
    promtool(tmp_path, [firing(*fault) for fault in FAULTS])


def test_brief_troubles_and_a_tiny_fleet_switched_off_raise_nothing(tmp_path):
    ever = f'count_over_time(ALERTS{{alertstate="firing"}}[{MINUTES}m])'
    never = [{"expr": ever, "eval_time": f"{MINUTES}m", "exp_samples": []}]
    tiny = SILENT | {"bodyhub_broker_connections": "3x90", ONLINE: "2x9 0x80"}
    promtool(tmp_path, [case(changes, promql_expr_test=never) for changes in ({}, tiny)])


def test_every_alert_has_a_case_and_a_runbook():
    assert {fault[0] for fault in FAULTS} == RULES.keys()
    runbooks = (ROOT / "docs/operators/runbooks.md").read_text()
    assert set(re.findall(r"^## (\w+)$", runbooks, re.MULTILINE)) == RULES.keys()
    for name, rule in RULES.items():
        assert rule["annotations"]["runbook"] == f"docs/operators/runbooks.md#{name.lower()}"
