"""Uploading recordings, through the API and in a browser."""

import gzip
import threading
from contextlib import suppress
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from bodyhub_cloud.clinic import patients
from bodyhub_cloud.pipeline.imports import ledger, process
from bodyhub_cloud.pipeline.imports.importing import import_file
from bodyhub_cloud.recordings import ReadOptions, RecordingError
from bodyhub_cloud.recordings.options import OPTION_NAMES
from bodyhub_cloud.web.http import uploads
from bodyhub_cloud.web.views.import_fields import LABELS, with_field_names
from bodyhub_shared.placements import Placement
from bodyhub_shared.runs import cut_runs
from tests.support import pipeline
from tests.support.browser import assert_accessible
from tests.support.recording_files import as_counts, signal, table
from tests.support.servers import wait_until

SIGNAL = signal(120, 25)


@pytest.fixture
def held_children(monkeypatch):
    """Stands in for the importing processes, which all die once the event is set."""
    release = threading.Event()
    monkeypatch.setattr(process, "start", lambda *_: SimpleNamespace(wait=release.wait))
    monkeypatch.setattr(uploads, "_slots", threading.BoundedSemaphore(uploads.MAX_AT_ONCE))
    yield release
    release.set()


def address_of(patient):
    return f"/api/v1/patients/{patient.id}/imports"


def test_an_upload_reaches_the_log_and_leaves_no_file(site):
    patient, client = site.enrol(time_zone="Asia/Tokyo"), site.client("clinician")
    content = gzip.compress(table(SIGNAL, "a,b,c", None).encode())
    told = {"start": "2026-03-17T10:00", "tz": "Europe/Berlin", "rate_hz": 25, "columns": "a,b,c"}
    sent = client.post(address_of(patient), params={"placement": "hip", **told}, content=content)
    assert (sent.status_code, sent.json()["state"]) == (202, "reading")

    def state():
        return client.get(f"{address_of(patient)}/{sent.json()['id']}").json()["state"]

    wait_until(lambda: state() != "reading", "the import")
    (entry,) = client.get(address_of(patient)).json()["items"]
    assert (entry["problem"], entry["first"], entry["samples"]) == (
        None,
        "2026-03-17T09:00:00Z",
        3000,
    )
    pipeline.settle(site.stores)
    pipeline.assert_log_is_that_of_files(site.stores, patient.id, hip=cut_runs(SIGNAL))
    assert list((site.settings.data_dir / "uploads").iterdir()) == []


def test_only_the_patient_s_carers_reach_an_import(site, held_children):
    own, second = site.enrol(), site.enrol()
    with site.stores.database.write() as db:
        stranger = patients.enrol(db, name="Simulated stranger")

    def upload(user, patient):
        return site.client(user).post(f"{address_of(patient)}?placement=hip", content=b"1")

    refused = [upload(None, own), upload("operator", own), upload("clinician", stranger)]
    assert [response.status_code for response in refused] == [401, 403, 404]
    elsewhere = f"{address_of(second)}/{upload('clinician', own).json()['id']}"
    client = site.client("clinician")
    assert (client.get(elsewhere).status_code, client.delete(elsewhere).status_code) == (404, 404)


def test_uploads_past_a_limit_are_refused_at_once(site, held_children, monkeypatch):
    client, patient = site.client("clinician"), site.enrol()

    def upload(query="", content=b"1", **headers):
        address = f"{address_of(patient)}?placement=hip{query}"
        return client.post(address, content=content, headers=headers)

    assert upload(**{"Content-Length": str(uploads.MAX_UPLOAD_BYTES + 1)}).status_code == 413
    assert "empty" in upload(content=b"").json()["cause"]
    assert "not a time zone" in upload("&tz=Mars").json()["cause"]
    with monkeypatch.context() as patch:
        patch.setattr(uploads.shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
        assert "disk space" in upload().json()["cause"]
    assert [upload().status_code for _ in range(5)] == [202, 202, 202, 202, 409]

    assert client.get(f"/patients/{patient.id}/imports").text.count('"Read so far"') == 4

    held_children.set()

    def problems():
        return [entry["problem"] or "" for entry in client.get(address_of(patient)).json()["items"]]

    wait_until(lambda: all("interrupted" in text for text in problems()), "the dead imports")
    wait_until(lambda: upload().status_code == 202, "a free place")


def test_a_clinician_uploads_a_file_settles_its_dates_and_undoes_it(site, open_page):
    patient, page = site.enrol(time_zone="Europe/Berlin"), open_page("clinician")
    text = table(SIGNAL, stamp="07/03/%Y %H:%M:%S.%f")[:-9]
    file = {"name": "<b>hip</b>.csv", "mimeType": "text/csv", "buffer": text.encode()}
    page.goto(f"/patients/{patient.id}/imports")
    expect(page.get_by_text("Up to 4 GiB a file")).to_be_visible()

    def upload():
        page.locator("[type=file]").set_input_files(file)
        page.get_by_label("Worn on").select_option("hip")
        page.get_by_role("button", name="Upload and import").click()

    page.locator("#upload").evaluate("form => form.dataset.maxBytes = 1000")
    upload()
    expect(page.locator("#upload .form-error")).to_contain_text("larger than the limit")

    page.reload()
    upload()
    expect(page.locator("#imports .card > .notice.bad")).to_contain_text(
        "<b>hip</b>.csv: the date in"
    )

    page.get_by_text("If the file does not say").click()
    page.get_by_label("Order of dates").select_option("dmy")
    upload()
    expect(page.locator("#imports")).to_contain_text("7 Mar 2026, 09:00 to 7 Mar 2026, 09:01")
    expect(page.locator("#imports .notice.warn")).to_contain_text("The file is cut off")
    assert_accessible(page)

    page.get_by_role("button", name="Undo").click()
    page.get_by_role("button", name="Go on").click()
    expect(page.get_by_role("button", name="Bring back")).to_be_visible()


def test_the_tab_names_its_fields_and_holds_a_file_that_comes_twice(site, open_page, tmp_path):
    patient, page, path = site.enrol(), open_page("clinician"), tmp_path / "counts.csv"
    path.write_text(table(as_counts(SIGNAL, 128, 512), number="{:.0f}"))
    for options in (ReadOptions(), ReadOptions(scale=(128,), offset=(512,))):
        with site.stores.database.write() as db:
            entry = ledger.start(db, patient.id, Placement.THIGH, "thigh --tz.csv")
        with suppress(RecordingError):
            import_file(site.stores, site.settings, entry, path, options)
    page.goto(f"/patients/{patient.id}/imports")
    refusal = page.locator("#imports .card > .notice.bad")
    expect(refusal).to_contain_text("thigh --tz.csv: its values are whole numbers")
    expect(refusal).to_contain_text("in 1 g with “Scale”, and any count at 0 g with “Offset”")

    page.locator("[type=file]").set_input_files(path)
    page.get_by_label("Worn on").select_option("lower_back")
    page.get_by_text("If the file does not say").click()
    page.get_by_label("Offset").fill("512")
    for scale, place, text in (
        ("many", "#upload .form-error", "“Scale” is 'many'"),
        ("128", "#imports", "one file cannot serve two placements"),
    ):
        page.get_by_label("Scale").fill(scale)
        page.get_by_role("button", name="Upload and import").click()
        expect(page.locator(place)).to_contain_text(text)
    listed = site.client("clinician").get(address_of(patient)).json()["items"]
    assert [entry["state"] for entry in listed] == ["waiting", "done", "failed"]


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("Give the zone with --tz, such as --tz Europe/London.", "“Time zone”, such as Europe/Lon"),
        ("with --start, such as --start 2026-03-02T09:00+01:00.", "with “First sample at”."),
        ("Say which with --date-order dmy or", "with dmy in “Order of dates” or"),
        ("If that is the unit, give --units m/s2.", "give m/s2 in “Unit of acceleration”."),
        ("the sensor's cell ' --tz' and its --rate-hz", "' --tz' and its “Sample rate (Hz)”"),
    ],
)
def test_a_flag_becomes_its_field(message, shown):
    assert shown in with_field_names(message)
    assert set(LABELS) == set(OPTION_NAMES)
