"""What the API says about the stored data, in a form that does not depend on the day of asking."""

import csv
import io
import json
import zipfile
from contextlib import suppress

from bodyhub_shared.wire import decode_batch
from tests.upgrade.traffic import fingerprint

_DATES = "start=2025-03-01&end=2025-03-09"
_OF_A_PATIENT = (
    *("", "/weights", "/assignments", "/goals", "/notes", "/thresholds", "/imports"),
    *("/alerts?state=all", "/epochs", "/minutes", "/days", f"/summary?{_DATES}"),
    *(f"/summaries?unit=week&{_DATES}", f"/bouts?shortest_minutes=1&{_DATES}"),
    *("/export.csv?rows=days", f"/export.fhir?{_DATES}", "/export.zip"),
)
_OF_THE_CLINIC = (
    *("/patients?order=name", "/patient-alerts?state=all", "/alerts?state=all", "/calibrations"),
    *("/gateways?show=all", "/quarantine", "/me", "/users", "/teams", "/tokens?everyone=true"),
    "/audit?limit=1000",
)
# By the last step of the route: fields that are worked out from the time of asking, or that asking
# changes, or that are the program's prose and not stored.
_PASSING = {
    "patients": {"daily_steps", "steps_trend", "progress"},
    "tokens": {"last_used"},
    "gateways": {"state", "completeness", "title", "advice"},
    "alerts": {"title", "advice"},
    "patient-alerts": {"title", "advice"},
    "calibrations": {"description"},
    "export.fhir": {"timestamp", "link"},
    "export.zip": {"exported_us", "README.txt"},
}
# Lists that may gain items, and the field by which an item is known.
_GROWING = {"audit": "id", "calibrations": "name"}


def addresses(patient_ids):
    own = [f"/patients/{one}{route}" for one in patient_ids for route in _OF_A_PATIENT]
    return [*own, *_OF_THE_CLINIC]


def ask(api, address):
    response = api.get(f"/api/v1{address}")
    assert response.status_code == 200, f"{address}: {response.status_code} {response.text}"
    route = address.partition("?")[0].rpartition("/")[2]
    if route == "export.zip":
        answer = _archive(response.content)
    elif route == "export.csv":
        answer = csv_rows(response.content)
    elif "items" in (answer := response.json()):
        page, answer = answer, answer["items"]
        while page["next"]:
            page = api.get(page["next"]).raise_for_status().json()
            answer += page["items"]
    if route in _GROWING:
        answer = {str(item[_GROWING[route]]): item for item in answer}
    if route == "me":  # a role may gain scopes
        answer["scopes"] = dict.fromkeys(answer["scopes"], True)
    return _without(answer, _PASSING.get(route, ()))


def csv_rows(content):
    rows = csv.DictReader(io.StringIO(content.decode("utf-8-sig"), newline=""))
    return [{name: _cell(text) for name, text in row.items()} for row in rows]


def _cell(text):
    with suppress(ValueError):
        return float(text)
    return text


def _archive(content):
    found = {}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name in archive.namelist():
            data = archive.read(name)
            if name.endswith(".csv"):
                found[name] = csv_rows(data)
            elif name.endswith(".batches"):
                found[name] = fingerprint(_contents(io.BytesIO(data)))
            else:
                found[name] = json.loads(data) if name.endswith(".json") else None
    record = found["record.json"]
    record["audit_log"] = {str(entry["id"]): entry for entry in record["audit_log"]}
    return found


def _contents(file):
    while length := int.from_bytes(file.read(4), "little"):
        yield decode_batch(file.read(length)).content


def _without(value, names):
    if isinstance(value, dict):
        return {key: _without(item, names) for key, item in value.items() if key not in names}
    return [_without(item, names) for item in value] if isinstance(value, list) else value
