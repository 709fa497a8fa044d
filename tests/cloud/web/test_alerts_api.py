import pytest

from bodyhub_cloud.alerts import register
from bodyhub_cloud.alerts.delivery.outbox import Destination
from bodyhub_cloud.alerts.engine import check_fleet
from bodyhub_cloud.alerts.kinds import Kind
from bodyhub_cloud.alerts.register import Finding, Subject
from bodyhub_cloud.clinic import patients
from bodyhub_cloud.core.clock import HOUR_US, now_us
from bodyhub_cloud.core.settings.alerts import AlertSettings
from tests.support.web import read_all


def open_alert(site, kind, **subject):
    with site.stores.database.write() as db:
        return register.open_all(db, [Finding(kind, Subject(**subject), "A detail.")], now_us())[0]


def test_each_alert_is_seen_and_acknowledged_only_by_its_own_audience(site):
    own = site.enrol()
    with site.stores.database.write() as db:
        stranger = patients.enrol(db, name="In another team's care")
    ours = open_alert(site, Kind.NOT_WORN, patient_id=own.id)
    theirs = open_alert(site, Kind.NOT_WORN, patient_id=stranger.id)
    device = open_alert(site, Kind.GATEWAY_SILENT, gateway_id="kit")
    operator, clinician = site.client("operator"), site.client("clinician")

    assert [one["id"] for one in read_all(operator, "/api/v1/alerts", state="all")] == [device.id]
    assert operator.get(f"/api/v1/alerts/{ours.id}").status_code == 404
    assert operator.post(f"/api/v1/alerts/{ours.id}/acknowledge").status_code == 404
    for address in ("/api/v1/patient-alerts", f"/api/v1/patients/{own.id}/alerts"):
        assert [one["id"] for one in read_all(clinician, address)] == [ours.id]
    for other in (theirs, device):
        assert clinician.get(f"/patient-alerts/{other.id}").status_code == 404
        answer = clinician.post(f"/api/v1/patients/{own.id}/alerts/{other.id}/acknowledge")
        assert answer.status_code == 404

    assert clinician.get(f"/patient-alerts/{ours.id}").headers["Location"] == f"/patients/{own.id}"
    taken = clinician.post(f"/api/v1/patients/{own.id}/alerts/{ours.id}/acknowledge").json()
    assert (taken["state"], taken["acknowledged_by"]) == ("acknowledged", "clinician")


def test_thresholds_are_kept_for_each_patient_and_checked(site):
    clinician = site.client("clinician")
    first, second = (f"/api/v1/patients/{site.enrol().id}/thresholds" for _ in range(2))
    defaults = clinician.get(first).json()
    changed = defaults | {"low_activity_percent": 30, "not_worn": False}
    assert clinician.put(first, json=changed).status_code == 200
    assert (clinician.get(first).json(), clinician.get(second).json()) == (changed, defaults)
    for wrong in ({"low_activity_days": 0}, {"goal_percent": 101}, {"not_worn_day": 2}):
        answer = clinician.put(first, json=wrong)
        assert (answer.status_code, answer.json()["field"]) == (422, *wrong)


@pytest.mark.parametrize(("ago_us", "running"), [(None, False), (HOUR_US, False), (0, True)])
def test_the_pages_say_when_nobody_is_checking(site, ago_us, running):
    if ago_us is not None:
        check_fleet(site.stores.database, AlertSettings(), (), now_us() - ago_us)
    operator = site.client("operator")
    assert operator.get("/api/v1/alert-service").json()["running"] is running
    assert ("No alert is being raised" in operator.get("/alerts").text) is not running


def test_a_test_alert_is_queued_once_and_closes_by_itself(site):
    operator = site.client("operator")
    assert operator.post("/api/v1/alert-service/test").status_code == 201
    assert operator.post("/api/v1/alert-service/test").status_code == 409
    for time_us in (now_us(), now_us() + HOUR_US):
        check_fleet(site.stores.database, AlertSettings(), [Destination.OPERATOR_EMAIL], time_us)
    assert [one["kind"] for one in read_all(operator, "/api/v1/alerts", state="closed")] == ["test"]
    assert operator.get("/api/v1/alert-service").json()["deliveries"] == [
        {"destination": "operator_email", "waiting": 2, "error": None}
    ]
