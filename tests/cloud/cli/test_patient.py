"""`bodyhub patient` and `bodyhub reprocess`, and what the workers make of them."""

import json
import os
import pty
import subprocess
import sys

import msgspec
import numpy as np
import pytest

from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.analysis.recognition.model_file import save_model
from bodyhub_cloud.analysis.vocabulary import Activity, Method
from bodyhub_cloud.cli import main
from bodyhub_cloud.core.clock import DAY_US
from bodyhub_cloud.fleet import gateways
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.sql.tables import raw_batches
from tests.support.pipeline import (
    ingest,
    messages,
    settle,
    shipped_models,
    simulated_runs,
    work_off,
)

NOON_US = 1_767_268_800_000_000  # 2026-01-01


@pytest.fixture
def bodyhub(settings, monkeypatch, capsys):
    monkeypatch.setenv("BODYHUB_DATA_DIR", str(settings.data_dir))

    def run(*arguments, status=0):
        assert main(list(map(str, arguments))) == status
        return "".join(capsys.readouterr()).strip()

    return run


@pytest.fixture
def patient_id(bodyhub, stores):
    """A patient who walked for a minute on each of two days."""
    with stores.database.write() as db:
        gateways.add(db, "kit", "", "unused")
    body = ("--height-cm", 170, "--weight-kg", 120, "--on", "2025-12-01")
    patient_id = bodyhub("patient", "add", "Test patient", *body)
    bodyhub("patient", "assign", patient_id, "kit", "hip", "hip", "--since", "2026-01-01T00:00Z")
    days = [simulated_runs(NOON_US + day * DAY_US, [(Activity.WALKING, 1)]) for day in (0, 1)]
    ingest(stores, messages(days[0] + days[1]))
    settle(stores)
    return patient_id


def test_reprocessing_traces_the_chosen_days_to_the_new_model(
    bodyhub, stores, settings, patient_id, tmp_path
):
    old = shipped_models().models["hip"]
    new = msgspec.structs.replace(old, temperature=3.0)
    save_model(new, tmp_path / "models")
    bodyhub("reprocess", "--patient", patient_id, "--since", "2026-01-02")
    assert work_off(stores, Recogniser.load(tmp_path / "models"), settings) == []
    ids = [old.id.encode(), new.id.encode()]
    assert (
        stores.log.read(Series.EPOCHS, patient_id)["model"].tolist()
        == [ids[0]] * 12 + [ids[1]] * 12
    )
    assert stores.log.read(Series.DAYS, patient_id)["model"].tolist() == ids


def test_a_clinics_calibration_is_assigned_and_its_name_keeps_its_meaning(
    bodyhub, stores, patient_id, tmp_path
):
    equation = {"site": "hip", "metric": "mad_mg"}
    equation |= {"intercept": 0, "linear": 0.01, "quadratic": 0, "per_kg": 0.05}
    equation |= {"sedentary_up_to": 10, "moderate_from": 20, "vigorous_from": 900}
    path = tmp_path / "calibration.json"
    document = {"version": 1, "name": "ours", "people": 30, "equations": [equation]}
    path.write_text(json.dumps(document))
    bodyhub("patient", "calibration", path, patient_id)
    bodyhub("patient", "weigh", patient_id, 100, "--on", "2026-01-02")
    settle(stores)
    epochs = stores.log.read(Series.EPOCHS, patient_id)
    per_minute = 0.01 * epochs["mad_mg"] + 0.05 * np.repeat([120, 100], 12)
    assert epochs["kcal"] == pytest.approx(per_minute / 12, abs=1e-4)
    assert {Method(code).label[:6] for code in epochs["method"]} == {"clinic"}

    equation["linear"] = 0.02
    path.write_text(json.dumps(document))
    assert "another name" in bodyhub("patient", "calibration", path, status=2)


def test_listing_returning_and_refusals(bodyhub, patient_id):
    assert bodyhub("patient", "list").split("\t")[2:] == ["UTC", "obesity", "kit/hip (hip)"]
    assert "Returned 1" in bodyhub("patient", "return", patient_id)
    assert "kit/hip" not in bodyhub("patient", "list")
    assert "no such patient" in bodyhub("reprocess", "--patient", "p0", status=2)
    assert "between 20 and 500" in bodyhub("patient", "weigh", patient_id, 12, status=2)
    assert "gateway" in bodyhub("patient", "assign", patient_id, "typo", "hip", "hip", status=2)


def days_of(stores, patient_id):
    settle(stores)
    return len(stores.log.read(Series.DAYS, patient_id))


def test_a_command_says_how_many_days_it_will_touch(bodyhub, stores, patient_id):
    def rehearse(*arguments):
        return bodyhub(*arguments, "--dry-run").partition(" Nothing was changed")[0]

    late = ("patient", "return", patient_id, "--at", "2026-01-02T00:00Z")
    assert rehearse(*late) == "This hides data of 1 stored day. It can be brought back."
    assert rehearse("patient", "return", patient_id) == "This changes no stored day."
    assert rehearse("patient", "weigh", patient_id, 99, "--on", "2025-12-01") == (
        "This works out 2 stored days again."
    )
    bodyhub("patient", "assign", patient_id, "kit", "spare", "hip", "--since", "2025-01-01T00:00Z")
    assert rehearse("patient", "unassign", patient_id, 2) == "This changes no stored day."
    with stores.database.write() as db:
        db.execute(raw_batches.delete().where(raw_batches.c.first_us < NOON_US + DAY_US))
    for arguments in (
        ("reprocess", "--all"),
        ("patient", "correct", patient_id, 1, "--placement", "thigh"),
    ):
        assert rehearse(*arguments) == (
            "This works out 1 stored day again. "
            "The samples of 1 stored day have expired, and cannot be analysed again."
        )
    assert days_of(stores, patient_id) == 2
    assert "hides data of 1 stored day" in bodyhub(*late)
    assert days_of(stores, patient_id) == 1


def test_a_script_that_is_run_from_a_terminal_is_told_and_not_asked(settings, stores, patient_id):
    keyboard, terminal = pty.openpty()
    os.write(keyboard, b"\n")  # which would decline
    command = [sys.executable, "-m", "bodyhub_cloud", "patient", "unassign", patient_id, "1"]
    assert subprocess.run(command, stdin=terminal, stderr=terminal).returncode == 0
    assert b"2 stored days. It can be brought back." in os.read(keyboard, 9999)
    assert days_of(stores, patient_id) == 0
    for descriptor in (keyboard, terminal):
        os.close(descriptor)


def test_an_assignment_is_corrected_undone_and_brought_back(bodyhub, stores, patient_id):
    bodyhub("patient", "correct", patient_id, 1, "--until", "2026-01-02T00:00Z")
    assert bodyhub("patient", "assignments", patient_id).split("\t") == [
        *("1", "kit/hip", "hip", "2026-01-01T00:00+00:00", "2026-01-02T00:00+00:00")
    ]
    assert days_of(stores, patient_id) == 1
    advice = bodyhub("patient", "unassign", patient_id, 1).splitlines()[0]
    assert days_of(stores, patient_id) == 0
    bodyhub(*advice.partition(": bodyhub ")[2].split())
    assert days_of(stores, patient_id) == 1
    assert "open" in bodyhub("patient", "correct", patient_id, 2, "--until", "open")
    assert days_of(stores, patient_id) == 2
    assert "no assignment 1" in bodyhub("patient", "unassign", patient_id, 1, status=2)
    assert "nothing to correct" in bodyhub("patient", "correct", patient_id, 2, status=2)
    assert "that kit" in bodyhub("patient", "return", patient_id, "--gateway", "x", status=2)


def test_a_return_that_was_dated_in_the_future_can_be_made_again(bodyhub, stores, patient_id):
    assert "in the future" in bodyhub("patient", "return", patient_id, "--at", "2099-01-02T00:00Z")
    assert "Returned 1" in bodyhub("patient", "return", patient_id, "--at", "2026-01-02T00:00Z")
    assert days_of(stores, patient_id) == 1


def test_a_date_in_the_future_is_warned_of_once(bodyhub, patient_id):
    ahead = "2099-01-02T00:00Z"
    for arguments in (
        ("add", "Other", "--weight-kg", 99, "--on", ahead[:10]),
        ("weigh", patient_id, 99, "--on", ahead[:10]),
        ("return", patient_id, "--at", ahead),
        ("assign", patient_id, "kit", "thigh", "thigh", "--since", ahead),
        ("correct", patient_id, 2, "--since", "2098-01-02T00:00Z"),
    ):
        assert bodyhub("patient", *arguments).count("in the future") == 1, arguments
    assert "Warning" not in bodyhub("patient", "weigh", patient_id, 99)
    assert "Warning" not in bodyhub("patient", "assign", patient_id, "kit", "chest", "chest")


def test_a_return_cancels_a_booking_and_says_how_to_correct_an_earlier_one(bodyhub, patient_id):
    bodyhub("patient", "return", patient_id, "--at", "2026-01-03T00:00Z")
    assert "patient correct" in bodyhub("patient", "return", patient_id, "--at", "2026-01-02T00Z")
    booked = ("--since", "2099-01-01T00:00Z", "--until", "2099-02-01T00:00Z")
    bodyhub("patient", "assign", patient_id, "kit", "hip", "hip", *booked)
    assert bodyhub("patient", "return", patient_id) == "Returned 1 sensor(s)."
    assert "2099" not in bodyhub("patient", "assignments", patient_id)


def test_a_sensor_of_another_patient_s_kit_is_assigned_with_a_warning(bodyhub, patient_id):
    other = bodyhub("patient", "add", "Other")
    said = bodyhub("patient", "assign", other, "kit", "thigh", "thigh")
    assert said.count(f"{patient_id} has kit/hip") == 1
