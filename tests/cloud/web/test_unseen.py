"""Time that was not seen is never called inactive, and every page and export says the same."""

import csv
import io
import re

import numpy as np
import pytest
from fhir.resources.R4B.bundle import Bundle

from bodyhub_cloud.analysis.patient import PatientFacts
from bodyhub_cloud.analysis.profile.days import profile_day
from bodyhub_cloud.analysis.vocabulary import Activity, Site
from bodyhub_cloud.clinic.care import goals
from bodyhub_cloud.core.local_days import date_key_us
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.sql import summaries
from tests.support import diary, fleet
from tests.support.web import read_all

LYING, SITTING, WALKING = Activity.LYING, Activity.SITTING, Activity.WALKING


def day(*afternoon, walk=10, night=LYING):
    """Up from 07:00 to 23:00, and sitting but for a walk and what the afternoon holds."""
    evening = 9 * 60 - sum(minutes for _, minutes in afternoon)
    morning = [(night, 420), (SITTING, 60), (WALKING, walk), (SITTING, 360 - walk)]
    return [*morning, *afternoon, (SITTING, evening), (night, 60)]


AWAY = day((None, 180))


class Record:
    """Two weeks of one plan, against goals of steps, minutes and sessions."""

    def __init__(self, site, plan):
        self.patient, self.client = site.enrol(), site.client("clinician")
        self.home = f"/patients/{self.patient.id}"
        self.api = f"/api/v1{self.home}"
        diary.write(site.stores, self.patient, dict.fromkeys(range(1, 15), plan))
        since = diary.date_ago(14)
        with site.stores.database.write() as db:
            for kind, target in (("daily_steps", 7000), ("active_minutes", 150)):
                goals.prescribe(db, self.patient.id, goals.Kind(kind), target, since, "dr")
            walks = {"activity": "walking", "session_minutes": 30}
            goals.prescribe(db, self.patient.id, goals.Kind.SESSIONS, 3, since, "dr", **walks)

    def progress(self):
        (listed,) = read_all(self.client, "/api/v1/patients")
        return listed["progress"]

    def summary(self):
        return self.client.get(f"{self.api}/summary").json()

    def verdicts(self):
        return {week["verdict"] for week in self.progress()}, self.summary()["guideline"]

    def days(self, *names):
        """The distinct values of the days' fields, on which the API and the CSV agree."""
        days = [tuple(row[n] for n in names) for row in read_all(self.client, f"{self.api}/days")]
        text = self.client.get(f"{self.api}/export.csv").content.decode("utf-8-sig")
        rows = csv.DictReader(io.StringIO(text))
        assert [tuple(float(row[n]) if row[n] else None for n in names) for row in rows] == days
        return set(days)

    def text(self, address):
        response = self.client.get(address)
        assert response.status_code == 200
        return " ".join(re.sub(r"<[^>]*>", " ", response.text).split())

    def observations(self, code):
        response = self.client.get(f"{self.api}/export.fhir")
        Bundle.model_validate_json(response.content)
        _, *found = (entry["resource"] for entry in response.json()["entry"])
        return [each for each in found if each["code"]["coding"][0]["code"] == code]


@pytest.mark.parametrize(
    ("plan", "unseen_s"),
    [
        (day(), 0),
        (day((None, 12), (SITTING, 60), (None, 12)), 24 * 60),
        (day(night=None), 0),
        (day((Activity.NON_WEAR, 180)), 0),
    ],
    ids=["all seen", "two short gaps", "off at night", "lying unworn"],
)
def test_a_week_of_sitting_misses_its_goals(site, plan, unseen_s):
    record = Record(site, plan)
    assert record.verdicts() == ({"missed"}, "not_met")
    assert record.days("unseen_s", "long_unseen_s", "awaited_s") == {(unseen_s, 0, 0)}
    assert not record.summary()["at_least"]
    for address in ("/patients", record.home, f"{record.home}/report"):
        assert "Below goal" in record.text(address), address
    assert "Not met" in record.text(f"{record.home}/trends?span=week")
    for code in ("41950-7", "82290-8"):
        found = record.observations(code)
        assert {each["valueQuantity"].get("comparator") for each in found} == {None}


def test_a_week_with_three_hours_a_day_away_is_unknown_in_the_api_and_exports(site):
    record = Record(site, AWAY)
    assert record.verdicts() == ({"unknown"}, "unknown")
    reasons = {
        f"at least {measured}; 3 h a day not seen"
        for measured in ("1,000 steps", "70 minutes", "0 sessions")
    }
    assert {week["reason"] for week in record.progress()} == reasons
    assert {week["reason"] for week in read_all(record.client, f"{record.api}/adherence")} > reasons
    summary = record.summary()
    assert (summary["at_least"], summary["valid_days"]) == (True, 7)
    assert summary["guideline_reason"] == "at least 70 minutes a week; 3 h a day not seen"
    assert record.days("steps", "unseen_s", "long_unseen_s") == {(1000, 10_800, 10_800)}
    for code in ("41950-7", "89555-7", "82290-8"):
        assert {
            (each["valueQuantity"]["comparator"], each["note"][0]["text"])
            for each in record.observations(code)
        } == {(">=", "A lower bound: 3 h a day not seen.")}
    assert record.observations("68516-4") == []


def test_a_week_with_three_hours_a_day_away_is_unknown_on_every_page(site):
    record = Record(site, AWAY)
    figure = "at least 1,000 a day 3 h a day not seen"
    reason = "At least 1,000 steps; 3 h a day not seen."
    guideline = "At least 70 minutes a week; 3 h a day not seen."
    for address, words in {
        "/patients": ("≥ 1,000", reason),
        record.home: (figure, reason, guideline, "at least 13.0 h a day"),
        f"{record.home}/care": (reason,),
        f"{record.home}/trends?span=week": (figure, guideline),
        f"{record.home}/report": (
            figure,
            "≥ 1,000 Not all seen",
            "Not all seen 3 h a day not seen",
            guideline,
        ),
    }.items():
        text = record.text(address)
        assert not [each for each in ("Not all seen", *words) if each not in text], address
        assert not re.search("Below goal|Not met", text), address
        if not address.endswith("report"):  # on paper there is no i to press
            assert "may have been brisk walking throughout, at 110 steps" in text, address


def test_a_lower_bound_fits_on_one_line_of_its_tile(site, open_page):
    record, page = Record(site, AWAY), open_page("clinician")
    page.goto(f"{record.home}/day?date={diary.date_ago(2)}")
    assert "at least 12.8" in page.locator(".stat", has_text="Sedentary").text_content()
    page.goto(record.home)
    heights = [page.locator(".stat-value").nth(n).bounding_box()["height"] for n in (0, 1, 2, 5)]
    assert max(heights) - min(heights) < 2


def test_the_actogram_marks_the_totals_of_a_day_away_as_lower_bounds(site):
    away, home = Record(site, AWAY), Record(site, day())
    assert "≥ 1,000" in away.text(f"{away.home}/actogram")
    assert "≥ 1,000" not in home.text(f"{home.home}/actogram")


def test_a_reason_names_the_days_that_were_not_worn(site):
    record = Record(site, day((None, 21)))
    diary.write(site.stores, record.patient, dict.fromkeys(range(1, 4), diary.NOT_WORN))
    gaps = "12 min a day not seen; 3 days not worn"
    assert f"at least 40 minutes; {gaps}" in {week["reason"] for week in record.progress()}
    assert record.summary()["guideline_reason"] == f"at least 40 minutes a week; {gaps}"


def test_a_goal_that_was_reached_is_met_whatever_is_missing(site):
    assert Record(site, day((None, 180), walk=70)).verdicts() == ({"met"}, "met")


@pytest.mark.parametrize(
    ("issued_days_ago", "verdict", "reason"),
    [(7, "unknown", "at least 50 minutes a week; 4 h 34 min a day not seen"), (5, "not_met", None)],
)
def test_a_day_with_no_data_is_unseen_only_if_the_patient_had_a_sensor(
    site, issued_days_ago, verdict, reason
):
    patient = site.enrol()
    span = (date_key_us(diary.date_ago(days)) for days in (issued_days_ago, 0))
    with site.stores.database.write() as db:
        fleet.hand_over(db, patient.id, "kit", *span)
    diary.write(site.stores, patient, dict.fromkeys(range(1, 6), day()))
    summary = site.client("clinician").get(f"/api/v1/patients/{patient.id}/summary").json()
    assert (summary["guideline"], summary["guideline_reason"]) == (verdict, reason)


@pytest.mark.parametrize(
    ("plan", "unseen_s"),
    [
        ([(None, 420), (SITTING, 660), (WALKING, 10), (Activity.STANDING, 290)], 0),
        (
            [(SITTING, 420), (Activity.STANDING, 780), (SITTING, 60), (None, 50), (SITTING, 130)],
            3000,
        ),
    ],
    ids=["a day in a chair", "an evening outing"],
)
def test_sitting_that_passes_for_the_nights_rest_neither_makes_nor_hides_a_gap(plan, unseen_s):
    dates = [diary.date_ago(days) for days in (3, 2, 1)]
    minutes = np.concatenate([diary.minutes_of(one, plan) for one in dates])
    minutes["site"] = Site.THIGH
    (row,) = profile_day(minutes, dates[1], PatientFacts())
    assert (row["rest_s"] > 0) == (plan[0][0] is SITTING)
    assert row["unseen_s"] == unseen_s


@pytest.mark.parametrize(
    ("plan", "verdicts"),
    [
        (day(), ({"missed"}, "not_met")),
        (day(night=None), ({"missed"}, "not_met")),
        (AWAY, ({"unknown"}, "unknown")),
    ],
    ids=["all seen", "off at night", "away"],
)
def test_days_of_the_first_release_are_judged_by_their_time_without_data(site, plan, verdicts):
    record = Record(site, plan)
    patient_id, log = record.patient.id, site.stores.log
    days = log.read(Series.DAYS, patient_id).copy()
    days["unseen_s"] = days["long_unseen_s"] = np.nan
    log.write(Series.DAYS, {patient_id: days})
    with site.stores.database.write() as db:
        summaries.set_days(db, patient_id, days)
    assert record.verdicts() == verdicts
    assert record.days("unseen_s", "awaited_s") == {(None, 0)}
    for tab in ("", "/trends", "/report", f"/day?date={diary.date_ago(1)}"):
        assert not re.search(r"\bnan\b|– (a day )?not seen", record.text(record.home + tab)), tab
