"""A real recording of a person whom the model never saw, along the whole path."""

import csv
import os
import random
import subprocess
import sys
from datetime import date, datetime

import httpx
import numpy as np
import paho.mqtt.publish
import pytest
from sqlalchemy import func, select

from bodyhub_cloud.analysis.patient import Weight
from bodyhub_cloud.analysis.recognition.model_file import save_model
from bodyhub_cloud.analysis.vocabulary import EPOCH_US, Activity
from bodyhub_cloud.clinic.accounts import tokens, users
from bodyhub_cloud.clinic.accounts.roles import Role
from bodyhub_cloud.core.clock import DAY_US, to_us
from bodyhub_cloud.ops.ports import free_port
from bodyhub_cloud.storage.sql.tables import raw_batches
from bodyhub_cloud.training.datasets import load_public
from bodyhub_cloud.training.datasets.hapt import TEST_PEOPLE
from bodyhub_cloud.training.fitting import Method
from bodyhub_cloud.training.runs import Split, train
from bodyhub_shared.placements import Placement
from bodyhub_shared.runs import cut_runs
from bodyhub_shared.samples import Samples
from bodyhub_shared.topics import Channel, topic
from tests.support.pipeline import messages
from tests.support.servers import listening, wait_until
from tests.support.stack import Stack
from tests.support.web import read_all

PERSON = "hapt/02"
START_US = 1_767_225_600_000_000 - 400_000_000  # so that the recording crosses midnight
WEARER = ("--weight-kg", "118", "--height-cm", "171")
COLUMNS = ("activity", "confidence", "intensity", "enmo_mg", "mad_mg", "kcal", "steps")


class Case:
    """The person's sessions as one plain recording, and a model trained without them."""

    def __init__(self, folder, public_data):
        hapt = load_public("hapt", public_data)
        assert PERSON in TEST_PEOPLE
        split = Split.matching(sorted(TEST_PEOPLE), [hapt])
        self.models = folder / "models"
        self.models.mkdir()
        save_model(train("hip", [hapt], Method(effort=0.2), split)[0], self.models)

        tracks = [track for one, track in hapt.tracks(Placement.HIP) if one.person.id == PERSON]
        acc_g = np.concatenate([track.samples.acc_g for track in tracks])
        self.labels = np.concatenate([track.activity for track in tracks])
        self.samples = Samples(START_US + 20_000 * np.arange(len(acc_g)), acc_g)
        self.file = folder / "hip.csv"
        times = np.datetime_as_string(self.samples.time_us.astype("datetime64[us]"), "ms")
        rows = (
            f"{t}+00:00,{x:.4f},{y:.4f},{z:.4f}\n"
            for t, (x, y, z) in zip(times, acc_g, strict=True)
        )
        self.file.write_text("time,x,y,z\n" + "".join(rows))
        self.classified = self.epochs_of("classify", "--models", self.models)

    def epochs_of(self, *command):
        out = self.file.with_name(f"{command[0]}.csv")
        arguments = [*command, "--sensor", f"hip={self.file}", "--epochs", out, *WEARER]
        environment = os.environ | {"BODYHUB_MODELS_DIR": str(self.models)}
        subprocess.run(
            [sys.executable, "-m", "bodyhub_cloud", *arguments], check=True, env=environment
        )
        with out.open(newline="") as file:
            return comparable(csv.DictReader(file))


def comparable(rows):
    def value(row, name):
        if row[name] in ("", None) or (name, row[name]) == ("intensity", "unknown"):
            return None
        return row[name] if name in ("activity", "intensity") else float(row[name])

    return {
        to_us(datetime.fromisoformat(row["time"])): {name: value(row, name) for name in COLUMNS}
        for row in rows
    }


@pytest.fixture(scope="module")
def case(tmp_path_factory, public_data):
    return Case(tmp_path_factory.mktemp("case"), public_data)


@pytest.fixture(scope="module")
def stack(tmp_path_factory, case, postgres_url, influx_url):
    folder, port = tmp_path_factory.mktemp("stack"), free_port()
    with Stack(folder, postgres_url, influx_url, models_dir=case.models) as stack:
        web = stack.start_service("web", BODYHUB_WEB_PORT=str(port))
        with stack.stores.database.write() as db:
            users.create(db, "reader", Role.ADMINISTRATOR, None)
            _, secret = tokens.create(db, "reader", "test")
        wait_until(lambda: web.check() and listening(port), "the web service")
        address, headers = f"http://127.0.0.1:{port}", {"Authorization": f"Bearer {secret}"}
        with httpx.Client(base_url=address, headers=headers, timeout=60) as stack.api:
            yield stack


def enrol(stack, gateway_id):
    return stack.enrol(gateway_id, height_cm=171, weight=Weight(date(2025, 1, 1), 118))


def read_log(stack, patient_id):
    stack.settle()
    return comparable(read_all(stack.api, f"/api/v1/patients/{patient_id}/epochs"))


def stored_batches(stack):
    with stack.stores.database.read() as db:
        return db.scalar(select(func.count()).select_from(raw_batches))


def test_the_log_agrees_with_the_published_labels_and_equals_classify(stack, case):
    patient_id = enrol(stack, "plain")
    stack.replay("plain", {"hip": case.file})
    log = read_log(stack, patient_id)
    assert log == case.classified

    whole = case.labels[: len(case.labels) // 250 * 250].reshape(-1, 250)
    agreed = [
        log[START_US + index * EPOCH_US]["activity"] == Activity(labels[0]).label
        for index, labels in enumerate(whole)
        if labels[0] != Activity.UNKNOWN and (labels == labels[0]).all()
    ]
    assert len(agreed) > 50
    assert np.mean(agreed) >= 0.88

    days = read_all(stack.api, f"/api/v1/patients/{patient_id}/days")
    assert [day["date"] for day in days] == ["2025-12-31", "2026-01-01"]
    assert (
        httpx.get(stack.api.base_url.join(f"/api/v1/patients/{patient_id}/days")).status_code == 401
    )


def test_batches_that_come_twice_out_of_order_and_a_day_late(stack, case):
    patient_id, expected = enrol(stack, "muddled"), stored_batches(stack)
    runs = cut_runs(case.samples)
    batches = [message.payload for message in messages(runs)]
    next_day = Samples(case.samples.time_us[:1000] + DAY_US, case.samples.acc_g[:1000])
    later = [message.payload for message in messages(cut_runs(next_day), spool_id=b"next day")]
    shuffled = random.Random(0).sample(batches, len(batches))
    for lot in (shuffled[10:], later, shuffled[:10]):
        twice = [(topic("muddled", Channel.BATCH), payload, 1) for payload in lot * 2]
        paho.mqtt.publish.multiple(twice, "127.0.0.1", stack.settings.mqtt_port)
        expected += len(lot)
        wait_until(lambda expected=expected: stored_batches(stack) == expected, "the batches")
        stack.settle()
    log = read_log(stack, patient_id)
    assert len(log) == len(case.classified) + 4
    assert {time_us: log[time_us] for time_us in case.classified} == case.classified


def test_the_broker_killed_midway(stack, case):
    patient_id, before = enrol(stack, "cut-off"), stored_batches(stack)
    total = len(cut_runs(case.samples))
    with stack.gateway("cut-off", {"hip": case.file}, replay={"speed": 60}) as gateway:
        wait_until(lambda: stored_batches(stack) > before, "the first batches")
        stack.processes["broker"].kill()
        assert stored_batches(stack) < before + total
        stack.processes["broker"].start()
        assert gateway.child.wait(200) == 0
    assert stored_batches(stack) == before + total
    assert read_log(stack, patient_id) == case.classified


def test_the_embedded_services_give_the_same_log(case):
    assert case.epochs_of("demo", "--until-done") == case.classified
