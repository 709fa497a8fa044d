from datetime import date, timedelta

import pytest

from bodyhub_cloud.alerts import register
from bodyhub_cloud.alerts.engine import check_fleet
from bodyhub_cloud.alerts.kinds import Kind
from bodyhub_cloud.alerts.register import Finding, Subject
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.clinic.accounts import teams
from bodyhub_cloud.core.clock import now_us
from bodyhub_cloud.core.settings.alerts import AlertSettings
from bodyhub_cloud.fleet import gateways
from tests.support import diary, fleet
from tests.support.web import read_all

PATIENTS = "/api/v1/patients"


@pytest.fixture
def client(site):
    return site.client("clinician")


def names(client, **params):
    return [patient["name"] for patient in read_all(client, PATIENTS, **params)]


def test_enrolling_chooses_the_calibration_once_and_the_clinicians_only_team(site, client):
    wish = {"name": "A", "time_zone": "Europe/Lisbon", "height_cm": 170, "mass_kg": 120}
    patient = client.post(PATIENTS, json=wish | {"weighed_on": "2026-01-05"}).json()
    assert (patient["calibration"], patient["team_id"]) == ("obesity", site.team.id)
    address = f"{PATIENTS}/{patient['id']}"
    for day, mass_kg in (
        ("2026-06-01", 8),
        ("2026-06-01", 88),
        ("2026-06-01", 80),
        ("2190-01-01", 70),
    ):
        client.put(f"{address}/weights/{day}", json={"mass_kg": mass_kg})
    assert read_all(client, f"{address}/weights", limit=1) == [
        {"date": "2026-01-05", "mass_kg": 120},
        {"date": "2026-06-01", "mass_kg": 80},
    ]
    changed = client.patch(address, json={"sex": "male", "height_cm": None}).json()
    assert changed == patient | {"sex": "male", "height_cm": None}
    assert client.patch(address, json={"name": None}).status_code == 422
    assert [client.delete(f"{address}/weights/2026-06-01").status_code for _ in "12"] == [204, 404]


def test_a_clinician_cannot_put_a_patient_out_of_their_own_care(site, client):
    with site.stores.database.write() as db:
        other = teams.create(db, "Other")
    wish = {"name": "B", "time_zone": "UTC", "team_id": other.id}
    assert client.post(PATIENTS, json=wish).status_code == 422
    address = f"{PATIENTS}/{site.enrol('A').id}"
    for team_id in (other.id, None):
        assert client.patch(address, json={"team_id": team_id}).status_code == 422
    assert names(site.client("administrator")) == names(client) == ["A"]


def test_the_list_puts_the_gravest_unseen_alert_first_and_says_why(site, client):
    kinds = {"A well": None, "B seen": Kind.LOW_ACTIVITY, "C goal": Kind.GOAL_MISSED}
    kinds |= {"D low": Kind.LOW_ACTIVITY}
    site.enrol("E new")
    for days_ago, (name, kind) in enumerate(kinds.items(), 1):
        patient = site.enrol(name)
        diary.write(site.stores, patient, {days_ago: diary.ordinary_day()})
        with site.stores.database.write() as db:
            findings = [Finding(kind, Subject(patient_id=patient.id), "Why.")] if kind else []
            for alert in register.open_all(db, findings, now_us()):
                if name == "B seen":
                    register.acknowledge(db, alert.id, "clinician")
    assert names(client, limit=2) == ["D low", "C goal", "E new", "B seen", "A well"]
    assert names(client, order="name") == [*kinds, "E new"]
    assert names(client, order="last_data") == ["E new", *reversed(kinds)]
    first = client.get(PATIENTS).json()["items"][0]
    assert [(r["kind"], r["detail"]) for r in first["attention"]] == [("low_activity", "Why.")]
    assert first["steps_trend"] == [None] * 10 + [3000, None, None, None]
    assert "5 patients · 2 need attention" in client.get("/patients").text


def test_the_list_says_no_alerts_only_while_they_are_being_checked(site, client):
    diary.write(site.stores, site.enrol(), {1: diary.ordinary_day()})
    page = client.get("/patients").text
    assert ("not being checked" in page, "No alerts" in page) == (True, False)
    check_fleet(site.stores.database, AlertSettings(), [], now_us())
    page = client.get("/patients").text
    assert ("not being checked" in page, "No alerts" in page) == (False, True)


@pytest.mark.parametrize(
    ("search", "found"),
    [
        ("zoe", ["Zoë Straße"]),
        ("STRASSE zo", ["Zoë Straße"]),
        ("娜", ["李娜"]),
        ("r-17", ["李娜"]),
        ("%", ["100% _"]),
        ("' OR 1=1 --", []),
        ("p", []),
    ],
)
def test_search_ignores_case_and_accents_and_has_no_wildcards(site, client, search, found):
    for name, reference in (("Zoë Straße", None), ("李娜", "R-17"), ("100% _", None)):
        site.enrol(name, reference=reference)
    assert names(client, search=search) == found


def test_the_page_of_the_list_has_25_and_a_page_past_the_end_is_the_last(site, client):
    for number in range(27):
        site.enrol(f"Simulated {number:02}")
    first, beyond = client.get("/patients").text, client.get("/patients?page=9").text
    assert (first.count("<bdi>Simulated"), beyond.count("<bdi>Simulated")) == (25, 2)
    assert "26–27 of 27" in beyond


def test_a_kit_passes_from_one_patient_to_the_next(site, client):
    with site.stores.database.write() as db:
        gateways.add(db, "kit-1", "Blue box", "no password")
        gateways.add(db, "kit-2", "", "no password")
        gateways.revoke(db, "kit-2")
    fleet.report(site.stores, "kit-1", now_us())
    first, second = (f"{PATIENTS}/{site.enrol(time_zone='Asia/Tokyo').id}" for _ in range(2))

    def assign(address, start, gateway_id="kit-1", sensor="hip"):
        worn = [{"name": sensor, "placement": "hip"}, {"name": "unused", "placement": None}]
        wish = {"gateway_id": gateway_id, "sensors": worn, "start": start}
        return client.post(f"{address}/kits", json=wish).status_code

    (spare,) = read_all(client, "/api/v1/spare-kits")
    assert (spare["gateway_id"], spare["online"], list(spare["sensors"])) == (
        "kit-1",
        True,
        ["hip"],
    )
    assert [assign(first, None, other) for other in ("kit-2", "kit-3", "_import")] == [
        409,
        404,
        404,
    ]
    assert assign(first, "2026-01-01T09:00") == 201
    assert read_all(client, "/api/v1/spare-kits") == []
    for online, battery_percent in ((True, 80), (False, None)):
        fleet.report(site.stores, "kit-1", now_us(), online=online)
        (held,) = read_all(client, f"{first}/kits")
        assert (held["online"], held["sensors"][0]["battery_percent"]) == (online, battery_percent)
    assert assign(second, None, sensor="thigh") == 409
    assert client.post(f"{first}/kits/kit-1/return", json={"end": "2025-01-01T09:00"}).is_error
    assert client.post(f"{first}/kits/kit-1/return", json={"end": "2026-02-01T09:00Z"}).is_success
    assert (assign(second, "2026-01-31T00:00"), assign(second, "2026-02-01T18:00")) == (409, 201)

    (use,) = read_all(client, f"{first}/assignments")
    assert (use["start"], use["end"]) == ("2026-01-01T00:00:00Z", "2026-02-01T09:00:00Z")
    own = f"{first}/assignments/{use['id']}"
    assert client.put(own, json={"start": use["start"], "end": None}).status_code == 409
    corrected = client.put(own, json={"start": "2026-01-02T09:00", "end": use["end"]}).json()
    assert corrected == use | {"start": "2026-01-02T00:00:00Z"}
    client.delete(own)
    assert read_all(client, f"{first}/assignments") == []


def test_a_new_goal_replaces_the_old_from_its_start_and_weeks_keep_their_own(site, client):
    patient = site.enrol()
    monday = diary.today(patient) - timedelta(diary.today(patient).weekday() + 14)
    diary.write(
        site.stores, patient, {monday + timedelta(n): diary.ordinary_day() for n in range(14)}
    )
    address = f"{PATIENTS}/{patient.id}"
    for target, start in ((200, monday), (300, monday + timedelta(7))):
        wish = {"kind": "active_minutes", "target": target, "start": str(start)}
        goal = client.post(f"{address}/goals", json=wish).json()
    weeks = read_all(client, f"{address}/adherence")
    assert [(w["goal"]["target"], w["achieved"], w["verdict"]) for w in weeks] == [
        (200, 210, "met"),
        (300, 210, "missed"),
        (300, None, "under_way"),
    ]
    assert [client.post(f"{address}/goals/{goal['id']}/stop").status_code for _ in "12"] == [
        204,
        409,
    ]
    ends = [each["end"] for each in read_all(client, f"{address}/goals")]
    assert ends == [str(monday + timedelta(6)), str(diary.today(patient) - timedelta(1))]


@pytest.mark.parametrize(
    "wish",
    [
        {"kind": "sessions", "target": 8, "activity": "walking", "session_minutes": 20},
        {"kind": "sessions", "target": 3, "activity": "sitting", "session_minutes": 20},
        {"kind": "sessions", "target": 3, "activity": "walking"},
        {"kind": "daily_steps", "target": 5000, "activity": "walking"},
    ],
)
def test_a_goal_that_makes_no_sense_is_refused(site, client, wish):
    assert client.post(f"{PATIENTS}/{site.enrol().id}/goals", json=wish).status_code == 422


def test_a_note_keeps_its_lines_and_only_its_author_or_an_administrator_removes_it(site, client):
    address, admin = f"{PATIENTS}/{site.enrol().id}/notes", site.client("administrator")
    own = client.post(address, json={"text": "Knee pain.\n\t- rest"}).json()
    others = admin.post(address, json={"text": "😀" * 10_000}).json()
    assert [note["text"] for note in read_all(client, address)] == ["😀" * 10_000, own["text"]]
    assert own["text"] == "Knee pain.\n\t- rest"
    assert client.post(address, json={"text": "a\0b"}).status_code == 422
    assert client.delete(f"{address}/{others['id']}").status_code == 403
    assert admin.delete(f"{address}/{own['id']}").status_code == 204


def test_summaries_and_bouts_follow_the_patients_calendar(site, client):
    patient = site.enrol(time_zone="America/New_York")
    too_short = diary.ordinary_day(90, Activity.CYCLING)[1:3]
    plans = {date(2026, 1, 30): diary.ordinary_day(20), date(2026, 1, 31): diary.ordinary_day(40)}
    diary.write(site.stores, patient, plans | {date(2026, 2, 1): too_short})
    address = f"{PATIENTS}/{patient.id}"
    week = client.get(f"{address}/summary?end=2026-02-01").json()
    assert (week["days_with_data"], week["valid_days"]) == (3, 2)
    assert (week["daily"]["steps"], week["mvpa_minutes"], week["guideline"]) == (3000, 150, "met")
    months = read_all(client, f"{address}/summaries", unit="month", start="2026-01-31")
    assert [(m["first"], m["daily"]["steps"]) for m in months] == [
        ("2026-01-01", 3000),
        ("2026-02-01", None),
    ]
    bouts = read_all(client, f"{address}/bouts", start="2026-01-31", end="2026-01-31")
    assert [(b["start"], b["minutes"], b["activity"], b["steps"]) for b in bouts[:2]] == [
        ("2026-01-31T12:00:00Z", 120, "sitting", 0),
        ("2026-01-31T14:00:00Z", 40, "walking", 4000),
    ]
    assert client.get(f"{address}/bouts?start=2026-01-01&end=2026-02-01").status_code == 422
