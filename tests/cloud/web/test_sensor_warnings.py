"""The pages and the API say of a sensor what `classify` says of its file."""

import html

import bodyhub
from bodyhub_cloud.analysis.profile import cautions
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.core.clock import to_datetime
from bodyhub_shared.runs import cut_runs, join_runs
from tests.support.corrections import days_ago, doing, import_runs
from tests.support.motion import turned


def shown(site, patient, tab):
    return html.unescape(site.client("clinician").get(f"/patients/{patient.id}{tab}").text)


def upside_down_import(site, path):
    patient = site.enrol()
    walk = join_runs(doing(days_ago(2), Activity.WALKING))
    entry = import_runs(site.stores, patient.id, path, cut_runs(turned(walk, signs=(-1, -1, 1))))
    return patient, entry


def test_a_warning_of_the_command_is_on_the_pages_of_its_dates_and_in_the_api(site, tmp_path):
    patient, entry = upside_down_import(site, path := tmp_path / "<b>.csv")
    said = [text for text in bodyhub.classify({"hip": path}).warnings if "upside down" in text]
    (text,) = (warning.partition(": ")[2] for warning in said)
    day, before = (to_datetime(days_ago(days)).date() for days in (2, 3))
    for tab in ("/kit", "/imports", f"/day?date={day}"):
        assert text in shown(site, patient, tab), tab
    for tab in ("", "/report", f"/day?date={before}"):
        assert text not in shown(site, patient, tab), tab
    client, address = site.client("clinician"), f"/api/v1/patients/{patient.id}/sensor-warnings"
    assert "<b>" not in client.get(f"/patients/{patient.id}/kit").text
    expected = {"sources": [entry.source], "text": f"<b>.csv: {text}", "doubt": None}
    assert expected | {"placement": None} in client.get(address).json()["items"]
    assert client.get(address, params={"end": str(before)}).json()["items"] == []


def test_a_warning_that_puts_figures_in_doubt_is_on_every_page_with_figures(
    site, tmp_path, monkeypatch
):
    patient, _ = upside_down_import(site, tmp_path / "walk.csv")
    new = cautions.Caution("it is of a new kind.", doubt="Steps in doubt")
    monkeypatch.setattr(cautions, "sensor_cautions", lambda *_: [new])
    day = to_datetime(days_ago(2)).date()
    for tab in ("", f"/day?date={day}", "/actogram", "/trends", "/care", "/report", "/kit"):
        assert new.text in shown(site, patient, tab), tab
