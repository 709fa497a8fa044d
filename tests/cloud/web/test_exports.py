import csv
import io
import json
import zipfile
from datetime import date, timedelta
from operator import itemgetter
from unittest.mock import Mock
from uuid import UUID

import numpy as np
import pytest
from fhir.resources.R4B.bundle import Bundle
from hypothesis import given
from hypothesis import strategies as st
from sqlalchemy import MetaData, select

from bodyhub_cloud.analysis.patient import Weight
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.clinic import assignments
from bodyhub_cloud.clinic.exports import patient_data, spreadsheet
from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.core.errors import StoreUnavailableError
from bodyhub_cloud.core.local_days import local_date
from bodyhub_cloud.core.settings.web import WebSettings
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.raw import batches
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.placements import Placement
from bodyhub_shared.samples import SECOND_US, HeartRates, Run
from bodyhub_shared.wire import Batch, BatchKey, decode_batch, encode_batch
from tests.support import diary
from tests.support.records import AWKWARD_NAME, furnish
from tests.support.web import open_site

MONDAY = date(2026, 3, 23)  # Lisbon's clocks go forward on the Sunday


def table(content):
    assert content.startswith(b"\xef\xbb\xbf")
    return list(csv.DictReader(io.StringIO(content.decode("utf-8-sig"))))


def send(site, sensor_id, *contents):
    keys = (BatchKey(bytes(8), number) for number in range(len(contents)))
    sent = [Batch(key, "hip", content) for key, content in zip(keys, contents, strict=True)]
    with site.stores.database.write() as db:
        return batches.store(db, [batches.Incoming(sensor_id, b, encode_batch(b)) for b in sent])


def ten_seconds(first_us, first_value):
    """A sample a second, which counts up."""
    values = np.arange(first_value, first_value + 10, dtype=np.int16)
    return Run(first_us, first_us + 9 * SECOND_US, np.column_stack([values] * 3))


@pytest.fixture(params=["settings", "production_settings"], ids=["embedded", "servers"])
def any_site(request):
    with open_site(request.getfixturevalue(request.param)) as site:
        yield site


def test_csv_leaves_unknown_empty_and_marks_a_formula_as_text(site):
    ids = furnish(site, reference="-2+3")
    address = f"/api/v1/patients/{ids['patient_id']}/export.csv"
    response = site.client("clinician").get(address)
    assert response.headers["Content-Disposition"].endswith(f'"{ids["patient_id"]}-days.csv"')
    off, worn = table(response.content)
    assert (worn["name"], worn["reference"]) == (f"'{AWKWARD_NAME}", "'-2+3")
    assert (worn["steps"], worn["valid"], worn["simulated"]) == ("3000.0", "true", "true")
    assert (off["steps"], off["kcal"], off["moderate_s"], off["non_wear_s"]) == (
        "",
        "",
        "",
        "86400",
    )
    one_day = {"rows": "minutes", "start": worn["date"], "end": worn["date"]}
    minutes = table(site.client("clinician").get(address, params=one_day).content)
    assert (len(minutes), sum(float(row["steps"]) for row in minutes)) == (1440, 3000)


@given(st.text("=+-@;,\t\r\n\"' a1", max_size=12), st.sampled_from(",;\t"))
def test_no_text_becomes_a_formula_whichever_separator_a_spreadsheet_assumes(text, separator):
    written = b"".join(spreadsheet.write(["a", "b"], [["id", text]])).decode("utf-8-sig")
    rows = list(csv.reader(io.StringIO(written, newline=""), delimiter=separator))
    assert not [cell for row in rows for cell in row if cell.lstrip().startswith(tuple("=+-@"))]
    assert spreadsheet.defuse(text).replace("'", "") == text.replace("'", "")


def test_numbers_and_ordinary_names_are_left_alone():
    written = b"".join(spreadsheet.write(["n"], [[-1.5, "Anne-Marie O'Neil", "a@b", None]]))
    assert written.endswith(b"-1.5,Anne-Marie O'Neil,a@b,\r\n")


@pytest.fixture
def week(site):
    details = {"time_zone": "Europe/Lisbon", "weight": Weight(MONDAY, 120.5), "simulated": True}
    patient = site.enrol(AWKWARD_NAME, reference="R-1", sex="female", birth_year=1980, **details)
    plans = [diary.ordinary_day(minutes) for minutes in (30, 5, 0, 0, 0, 0)]
    plans += [diary.ordinary_day(20, Activity.RUNNING), [(Activity.SITTING, 60)]]
    diary.write(site.stores, patient, {MONDAY + timedelta(n): p for n, p in enumerate(plans)})
    return f"/api/v1/patients/{patient.id}/export.fhir"


def test_fhir_is_valid_and_has_the_guides_codes_and_units(site, week):
    response = site.client("clinician").get(f"{week}?start={MONDAY}&end=2026-04-05")
    assert response.headers["Content-Type"] == "application/fhir+json"
    Bundle.model_validate_json(response.content)  # R4B's Bundle, Patient and Observation are R4's
    entries = response.json()["entry"]
    patient, *observations = (entry["resource"] for entry in entries)
    assert patient["name"] == [{"text": AWKWARD_NAME}]
    assert len({entry["fullUrl"] for entry in entries}) == len(entries)

    found = {}
    for each in observations:
        coding, *general = each["code"]["coding"]
        assert (coding["system"], each["status"]) == ("http://loinc.org", "final")
        assert each["subject"]["reference"] == entries[0]["fullUrl"]
        assert each["meta"]["security"][0]["code"] == "HTEST"
        categories = [category["coding"][0]["code"] for category in each["category"]]
        expected = (
            ["vital-signs"] if coding["code"] == "29463-7" else ["activity", "PhysicalActivity"]
        )
        is_heart_rate = coding["code"] in ("40443-4", "55425-3")  # by R4's profile
        assert categories == expected + ["vital-signs"] * is_heart_rate
        assert general == [{"system": "http://loinc.org", "code": "8867-4"}] * is_heart_rate
        quantity = each.get("valueQuantity", {})
        value = quantity["value"] if quantity else each["valueCodeableConcept"]["text"]
        found.setdefault((coding["code"], quantity.get("code")), []).append(value)
    assert found == {
        ("41950-7", "/d"): [3000, 500, 0, 0, 0, 0, 3000],  # and nothing for the eighth, short day
        ("41979-6", "kcal/d"): [1650, 1525, 1500, 1500, 1500, 1500, 1640],
        ("40443-4", "/min"): [60] * 7,
        ("8873-2", "/min"): [110, 110, 80, 80, 80, 80, 150],
        ("73985-4", None): ["Walking", "Running"],
        ("55411-3", "min"): [30, 20],
        ("77592-4", "min"): [30, 0],
        ("77593-2", "min"): [0, 20],
        ("55424-6", "kcal"): [180, 220],
        ("55425-3", "/min"): [110, 150],
        ("55426-1", "/min"): [110, 150],
        ("89555-7", "d/wk"): [2],
        ("68516-4", "min/d"): [25],
        ("82290-8", "min/wk"): [50],
        ("29463-7", "kg"): [120.5],
    }
    sunday = {"start": "2026-03-29T00:00:00+00:00", "end": "2026-03-29T23:59:59+01:00"}
    assert sunday in [each.get("effectivePeriod") for each in observations]


@pytest.mark.parametrize("start", ["2026-02-21", "2026-02-22", "2025-12-24"])  # cut around MONDAY
def test_a_long_fhir_export_is_one_collection_with_the_same_ids(site, week, start):
    client = site.client("clinician")
    response = client.get(f"{week}?start={start}&end=2026-04-05")
    bundle = Bundle.model_validate_json(response.content)
    assert (bundle.type, bundle.link) == ("collection", None)  # so a client that pages has it all
    short = client.get(f"{week}?start={MONDAY}&end=2026-04-05").json()["entry"]
    assert len(short) == 47
    by_id = itemgetter("fullUrl")
    assert sorted(response.json()["entry"], key=by_id) == sorted(short, key=by_id)


def test_a_fhir_export_of_no_days_is_the_patient_and_an_outage_is_an_error(site, week, monkeypatch):
    client, today = site.client("clinician"), local_date(now_us(), "UTC")
    assert len(client.get(f"{week}?start={today + timedelta(2)}").json()["entry"]) == 1
    monkeypatch.setattr(site.stores.log, "read", Mock(side_effect=StoreUnavailableError("Down")))
    assert client.get(week).status_code == 503


def reference_system(site, reference):
    patient = site.enrol(reference=reference)
    bundle = site.client("clinician").get(f"/api/v1/patients/{patient.id}/export.fhir").json()
    _, number = bundle["entry"][0]["resource"]["identifier"]
    assert number["value"] == reference
    return number["system"]


def test_clinic_numbers_share_a_system_that_no_other_clinic_has(site, production_settings):
    system = reference_system(site, "R-1")
    assert system == UUID(system).urn == reference_system(site, "R-2")
    with open_site(production_settings) as other:
        assert system != reference_system(other, "R-1") == reference_system(other, "R-2")


def test_a_hospital_can_name_the_system_of_its_numbers(site, monkeypatch):
    monkeypatch.setenv("BODYHUB_FHIR_IDENTIFIER_SYSTEM", "urn:oid:2.999.1")
    monkeypatch.setattr(site.app.state, "web_settings", WebSettings.load())
    assert reference_system(site, "R-1") == "urn:oid:2.999.1"
    monkeypatch.setenv("BODYHUB_FHIR_IDENTIFIER_SYSTEM", "2.999.1")
    with pytest.raises(BodyhubError, match="FHIR_IDENTIFIER_SYSTEM is not valid"):
        WebSettings.load()


def test_the_archive_has_all_of_one_patient_and_nothing_of_the_kits_next(any_site, monkeypatch):
    site = any_site
    monkeypatch.setattr(patient_data, "_BATCHES_PER_QUERY", 2)
    ids, follower = furnish(site), site.enrol("Simulated follower")
    edge_us = (now_us() // SECOND_US - 100) * SECOND_US
    with site.stores.database.write() as db:
        use = assignments.get_assignment(db, ids["assignment_id"])
        assignments.set_period(db, use.id, use.start_us, edge_us)
        assignments.assign(db, follower.id, "kit-1", "hip", Placement.HIP, edge_us)
    runs = [ten_seconds(edge_us + (n - 24) * SECOND_US, n) for n in (0, 10, 20, 30)]
    pulse = HeartRates(edge_us + np.array([-1, 0]) * SECOND_US, np.array([70, 99], np.uint8))
    send(site, use.sensor_id, *runs, pulse)

    response = site.client("clinician").get(f"/api/v1/patients/{ids['patient_id']}/export.zip")
    archive = zipfile.ZipFile(io.BytesIO(response.content))
    record = json.loads(archive.read("record.json"))
    assert record["patients"][0]["name"] == record["notes"][0]["text"] == AWKWARD_NAME
    filled = {name for name, rows in record.items() if rows}
    assert filled >= {"weights", "goals", "alerts", "assignments", "sensors", "teams", "audit_log"}
    assert follower.id not in json.dumps(record)
    assert [len(table(archive.read(f"{name}.csv"))) for name in ("days", "minutes")] == [2, 2880]

    stream, contents = io.BytesIO(archive.read(f"raw/{use.id}-hip.batches")), []
    while length := int.from_bytes(stream.read(4), "little"):
        contents.append(decode_batch(stream.read(length)).content)
    assert np.concatenate([run.acc_mg[:, 0] for run in contents[:3]]).tolist() == list(range(24))
    assert [rates.bpm.tolist() for rates in contents[3:]] == [[70]]


def test_erasure_leaves_only_the_audit_log_and_late_batches_cannot_undo_it(any_site):
    site = any_site
    ids, kept = furnish(site, "Simulated Zyxwv"), furnish(site, "Simulated other", "kit-2")
    with site.stores.database.read() as db:
        sensor_id = assignments.get_assignment(db, ids["assignment_id"]).sensor_id
    assert send(site, sensor_id, ten_seconds(now_us() - 100 * SECOND_US, 0)) == 1
    admin, address = site.client("administrator"), f"/api/v1/patients/{ids['patient_id']}"
    for page in ("/patients", "/audit", "/accounts", f"/patients/{ids['patient_id']}/kit"):
        assert admin.get(page).status_code == 200  # so these queries also meet PostgreSQL

    assert admin.delete(address).status_code == 204
    assert send(site, sensor_id, ten_seconds(now_us() - 50 * SECOND_US, 0)) == 0
    assert admin.get(f"{address}/days").status_code == 404
    with site.stores.database.read() as db:
        schema = MetaData()
        schema.reflect(db)
        contents = {name: str(db.execute(select(t)).all()) for name, t in schema.tables.items()}
    assert not [name for name, rows in contents.items() if "Zyxwv" in rows]
    holding_id = {name for name, rows in contents.items() if ids["patient_id"] in rows}
    assert holding_id == {
        "audit_log",
        "pending_spans",
    }  # the second has a worker clear the log again
    assert contents["raw_batches"] == "[]"
    assert not any(len(site.stores.log.read(series, ids["patient_id"])) for series in Series)
    assert len(site.stores.log.read(Series.DAYS, kept["patient_id"])) == 2
