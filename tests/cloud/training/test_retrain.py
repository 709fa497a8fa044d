"""From taps to a model in use, on a real class that no shipped model knows: DSADS's jumping."""

import os
from datetime import date

import msgspec
import numpy as np

from bodyhub_cloud.analysis.patient import Weight
from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.cli import main
from bodyhub_cloud.cli.research import retrain
from bodyhub_cloud.clinic import erasure
from bodyhub_cloud.clinic.accounts import audit
from bodyhub_cloud.clinic.labelling import consents
from bodyhub_cloud.core.local_days import local_date
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.training import runs
from bodyhub_cloud.training.datasets import load_public
from bodyhub_cloud.training.datasets.cache import cache_folder
from bodyhub_cloud.training.retraining.comparison import Comparison
from bodyhub_cloud.training.scores import Predictions, score
from tests.support import visits
from tests.support.corrections import change, days_ago, expire_samples
from tests.support.pipeline import assert_same_rows, settle, work_off
from tests.support.public_sets import copy_part
from tests.support.web import site  # noqa: F401

MASSES_KG = {"dsads/1": 65, "dsads/3": 105, "dsads/4": 130}  # made up, to fill BMI groups
STRANGER = "dsads/6"


def row(text, title):
    """The cells of the first row of a table that starts so."""
    line = next(line for line in text.splitlines() if line.startswith(f"| {title}"))
    return [cell.strip() for cell in line.split("|")[2:-1]]


def test_a_clinic_teaches_jumping(site, public_data, tmp_path, monkeypatch, capsys):  # noqa: F811
    part = copy_part(public_data, "dsads", r"a(01|02|09|12|18)/p[1346]/s0[1-9]", tmp_path)
    recordings = load_public("dsads", part).recordings
    copy_part(public_data, "hugadb", r"various_0[13]_0[01]", tmp_path)
    client, stores, patients = site.client("clinician"), site.stores, {}
    for person in (*MASSES_KG, STRANGER):
        weight = Weight(date(2020, 1, 1), MASSES_KG.get(person, 70))
        patients[person] = patient_id = visits.patient_for(
            site, client, person, height_cm=170, weight=weight
        )
        own = [each for each in recordings if each.person.id == person]
        seen = visits.wear(site, patient_id, own, days_ago(60 if person in MASSES_KG else 2), 45)
        for each in seen if person in MASSES_KG else ():
            assert visits.label(client, patient_id, *each).status_code == 201
    settle(stores)
    expire_samples(stores)
    stranger, jumps = patients[STRANGER], seen[-1][1:]
    before = stores.log.read(Series.EPOCHS, stranger)
    assert Activity.JUMPING not in before["activity"]

    for name in [name for name in os.environ if name.startswith("BODYHUB_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("BODYHUB_DATA_DIR", str(site.settings.data_dir))
    monkeypatch.setenv("BODYHUB_CACHE", str(tmp_path / "cache"))
    command = ["retrain", "--data", str(tmp_path), "--sets", "hugadb", "--effort", "0.08"]
    command += ["--folds", "3", "--out", str(tmp_path / "new"), "--install"]
    train, trained = runs.train, []
    monkeypatch.setattr(runs, "train", lambda *given: trained.append(train(*given)) or trained[0])
    assert main(command) == 1
    told = capsys.readouterr().out
    assert "it no longer knows lying" in told  # so few sets make a poorer model, which is held back
    assert site.settings.own_models_dir is None
    people, _, _, _, f1_now, f1_new = row(told, "jumping (new)")
    assert (people, f1_now) == ("3", "0.0")
    assert float(f1_new) > 70
    assert [
        row(told, group)[0] for group in ("normal", "obese, class II ", "obese, class III")
    ] == ["1"] * 3
    assert row(told, f"clinic/{patients['dsads/4']}")[0] == "45.0"
    assert "obese, class III" in (tmp_path / "new/report.html").read_text()
    for path in cache_folder().glob("examples-*"):
        with np.load(path) as cached:
            assert not any(str(person).startswith("clinic") for person in cached["person"])

    def trained_already(*_):
        return trained[0]

    monkeypatch.setattr(runs, "train", trained_already)
    monkeypatch.setattr(retrain, "write_report", lambda *_, **__: "")  # its plots take a second
    quick = [*command, "--force"]
    assert main(quick) == 0
    recogniser = Recogniser.load(site.settings.own_models_dir)
    first = recogniser.models["thigh"]
    assert (
        patients["dsads/3"].encode() not in (site.settings.install_dir / "thigh.model").read_bytes()
    )
    with stores.database.read() as db:
        entries = audit.find(db, audit.Search(patients["dsads/3"], audit.COMMAND_LINE))
    assert ("train_model", first.id) in [(each.act.action, each.act.subject) for each in entries]

    assert work_off(stores, recogniser, site.settings) == []
    assert_same_rows(stores.log.read(Series.EPOCHS, stranger), before)
    assert main(["reprocess", "--patient", stranger]) == 0
    assert work_off(stores, recogniser, site.settings) == []
    epochs = stores.log.read(Series.EPOCHS, stranger)
    truth = (epochs["time_us"] >= jumps[0]) & (epochs["time_us"] < jumps[1])
    assert ((epochs["activity"] == Activity.JUMPING) != truth).sum() <= 2 < truth.sum()
    assert np.all(epochs["kcal"][truth] > 0)
    day = client.get(f"/patients/{stranger}/day?date={local_date(jumps[0], 'UTC')}")
    assert "Jumping" in day.text

    capsys.readouterr()
    assert main(quick) == 0
    told = capsys.readouterr().out
    assert f"clinic/{patients['dsads/3']} *" in told  # the model in use may not score its own pupil
    assert row(told, "jumping")[-2] == "0.0"
    assert (
        Recogniser.load(site.settings.install_dir / "retired" / first.id).models["thigh"].id
        == first.id
    )

    def withdraw_meanwhile(*_):
        change(stores, consents.withdraw, patients["dsads/4"], "clinician")
        return trained[0]

    installed = (site.settings.install_dir / "thigh.model").read_bytes()
    monkeypatch.setattr(runs, "train", withdraw_meanwhile)
    assert main(quick) == 2
    assert "withdrew" in capsys.readouterr().err
    assert (site.settings.install_dir / "thigh.model").read_bytes() == installed

    for person in ("dsads/1", "dsads/3"):
        change(stores, erasure.erase_patient, patients[person])
    assert main(quick) == 2  # no label is left, so nothing will replace it
    assert f"{first.id}, in use, learnt from 3 patients whose" in capsys.readouterr().err


def test_only_a_model_that_is_no_worse_on_enough_patients_is_fit_to_install():
    current = Recogniser.load().models["hip"]
    truth = np.tile(np.uint8([Activity.SITTING, Activity.WALKING]), 3)

    def objections(called=truth, people="aabbcc", new=current):
        person = np.array(list(people))
        before, after = (score(Predictions(truth, each, person)) for each in (truth, called))
        return "; ".join(Comparison(current, new, before, after, {}, frozenset()).objections())

    assert objections() == ""
    assert objections(people="aabbbb") == "it was scored on 2 patients, and needs 3"
    assert "accuracy on the patients falls from 100.0 to 0.0" in objections(truth[::-1])
    poor = msgspec.structs.replace(current.card.scores[0], accuracy=0.5)
    card = msgspec.structs.replace(current.card, scores=(poor,))
    assert f"on {poor.subject} falls" in objections(new=msgspec.structs.replace(current, card=card))
    unscored = msgspec.structs.replace(current, card=msgspec.structs.replace(card, scores=()))
    assert objections(new=unscored) == "it was scored on no public set"
    lent = msgspec.structs.replace(current, classes=(*current.classes[:-1], "side_stepping"))
    assert "side stepping is new, and has 0 patients of the 3 needed" in objections(new=lent)
