"""`bodyhub patient` and `bodyhub reprocess`, and what the workers make of them."""

import json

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
