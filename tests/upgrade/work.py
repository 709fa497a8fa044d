"""Work that the release does with its own fixtures, and that today's code must do alike."""

import json

import msgspec
import redis

from bodyhub_gateway.config import load_config
from tests.support.mqtt import Probe
from tests.upgrade import traffic
from tests.upgrade.answers import ask, csv_rows
from tests.upgrade.deployment import call, next_task_name


def publish(cloud, password, topics, messages):
    """Send (channel, payload) pairs as kit-1, and give the receipts for all its batches."""
    batches = sum(channel == "batch" for channel, _ in messages)
    with Probe(cloud.mqtt_port, "kit-1", password) as kit:
        assert kit.subscribe(topics["receipt"])
        for channel, payload in messages:
            kit.publish(topics[channel], payload)

        def receipts():
            return [payload for _, payload in list(kit.messages)]

        cloud.wait(lambda: sum(map(len, verdicts(receipts()).values())) >= batches, "receipts")
        return receipts()


def verdicts(receipts):
    """The batches that receipts confirm, as SPOOL/NUMBER. It reads them as plain JSON."""
    return {
        verdict: sorted(
            f"{receipt['spool']}/{number}"
            for receipt in map(json.loads, receipts)
            for first, last in receipt.get(verdict, ())
            for number in range(first, last + 1)
        )
        for verdict in ("stored", "rejected")
    }


def carry_on(cloud, release):
    """With the pipeline running: drain the spool, repeat old batches, and correct a weight.

    Labels and energy come from the release's own model and calibration. Steps and the like are
    left out of the outcome, since a later release may count them better.
    """
    clinic, sent = release.read("clinic"), release.read("messages")
    api = cloud.client(clinic["test_only"]["tokens"]["admin"])
    first, second = (f"/patients/{one}" for one in clinic["patients"])
    with redis.Redis(port=cloud.redis.port, host="127.0.0.1", socket_timeout=120) as queue:
        monitor = cloud.enter_context(queue.monitor())
        cloud.send(release.copy("gateway", cloud.folder) / "gateway.toml")
        task = next_task_name(monitor)
    repeats = [(m["channel"], traffic.payload_of(m)) for m in sent if m["channel"] != "receipt"]
    password = clinic["test_only"]["gateways"]["kit-1"]
    receipts = publish(cloud, password, release.read("surface/topics"), repeats)
    call(api, "PUT", f"{first}/weights/2025-03-02", {"mass_kg": 95})
    call(api, "POST", f"{second}/notes", {"text": "Written after the upgrade."})
    cloud.settle(api)
    outcome = {"task": task, "verdicts": verdicts(receipts)}
    for name, patient in (("reweighed", first), ("drained", second)):
        archive = ask(api, f"{patient}/export.zip")
        outcome[name] = {
            "raw": {file: found for file, found in archive.items() if file.startswith("raw/")},
            "epochs": _columns(ask(api, f"{patient}/epochs"), "time", "activity"),
            "days": _columns(ask(api, f"{patient}/days"), "date", "wear_s", "kcal"),
            "notes": _columns(ask(api, f"{patient}/notes"), "text", "author"),
        }
    return outcome, receipts


def classify(cloud, release):
    """The epochs of the fixed signal, by the release's model and its calibration."""
    files, out = release.folder / "analysis", cloud.folder / "epochs.csv"
    cloud.run(
        *("classify", "--sensor", f"hip={files / 'simulated.csv'}", "--epochs", out),
        *("--models", files, "--calibration", files / "calibration.json"),
        *("--weight-kg", 118, "--height-cm", 166),
    )
    return csv_rows(out.read_bytes())


def read_configuration(path):
    """The gateway's reading of its file, without the folder that it happens to lie in."""
    text = msgspec.json.encode(load_config(path)).decode()
    return json.loads(text.replace(f"{path.parent}/", ""))


def _columns(rows, *names):
    return [{name: row[name] for name in names} for row in rows]
