import re
from datetime import date
from html.parser import HTMLParser

import numpy as np
import pytest
from fastapi.routing import iter_route_contexts

from bodyhub_cloud.analysis.log_rows import EPOCH, blank
from bodyhub_cloud.analysis.vocabulary import EPOCH_US, Activity, Intensity, Site
from bodyhub_cloud.core.clock import MINUTE_US
from bodyhub_cloud.core.local_days import date_key_us
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.sql import summaries
from tests.support import diary
from tests.support.records import AWKWARD_NAME, furnish


class Parsed(HTMLParser):
    def __init__(self, response):
        super().__init__()
        assert response.status_code == 200, response.url
        self.texts, self.tags = [], []
        self.feed(response.text)

    def handle_data(self, data):
        if data.strip():
            self.texts.append(data.strip())

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def values(self, attribute):
        return [attrs[attribute] for _, attrs in self.tags if attribute in attrs]

    def figure(self, label):
        """The value under a label, past its button."""
        return self.texts[self.texts.index("i", self.texts.index(label)) + 1]


def pages(app, prefix="/"):
    return [
        route.path
        for route in iter_route_contexts(app.routes)
        if route.name.startswith("view_") and route.path.startswith(prefix)
    ]


def test_a_name_appears_as_typed_and_a_simulated_patient_is_marked_on_every_page(site):
    ids, client = furnish(site), site.client("administrator")
    for path in [*pages(site.app, "/patients"), "/audit"]:
        page = Parsed(client.get(path.format(**ids)))
        assert page.texts[page.texts.index(AWKWARD_NAME) + 1] == "Simulated", path
        assert "x" not in page.values("src"), path
    assert AWKWARD_NAME in Parsed(client.get(f"/patients/{ids['patient_id']}/record")).values(
        "value"
    )
    found = Parsed(client.get("/patients", params={"search": AWKWARD_NAME}))
    assert AWKWARD_NAME in set(found.values("value")) & set(found.texts)
    assert client.get("/api/v1/patients").json()["items"][0]["name"] == AWKWARD_NAME
    assert "Simulated" not in Parsed(client.get(f"/patients/{site.enrol('A').id}")).texts


def test_pages_change_nothing_but_through_the_documented_api_and_their_links_work(site):
    ids, client = furnish(site), site.client("administrator")
    documented = [
        (method.upper(), re.sub(r"\{\w+\}", "[^/]+", path))
        for path, operations in client.get("/openapi.json").json()["paths"].items()
        for method in operations
    ]
    links, opened = set(), {path.format(**ids) for path in pages(site.app)}
    for path in pages(site.app):
        page = Parsed(client.get(path.format(**ids)))
        for _, attrs in page.tags:
            assert not [name for name in attrs if name == "style" or name.startswith("on")], path
            action = attrs.get("action", path)
            if attrs.get("method") == "post" and action not in ("/login", "/logout"):
                used = attrs.get("data-method", "POST")
                own = (pattern for method, pattern in documented if method == used)
                assert any(re.fullmatch(pattern, action) for pattern in own), attrs
        assert set(page.values("popovertarget") + page.values("data-open")) <= set(
            page.values("id")
        )
        assert len(page.values("id")) == len(set(page.values("id"))), path
        links |= {link for link in page.values("href") + page.values("src") if link[0] != "#"}
    for link in {link.partition("?")[0] for link in links}:
        assert link.startswith("/"), "nothing comes from another server"
        assert link in opened or client.get(link).status_code in (200, 303), link


def test_every_page_of_a_patient_with_nothing_yet_opens_and_shows_no_zero_activity(site):
    patient, client = site.enrol(), site.client("clinician")
    for path in pages(site.app, "/patients"):
        text = " ".join(Parsed(client.get(path.format(patient_id=patient.id))).texts)
        assert not re.search(r"\b(0 (steps|active)|0\xa0\w+|nan)\b|\bNone\b(?! ?[\w:])", text), path
    report = Parsed(client.get(f"/patients/{patient.id}/report"))
    assert {report.figure(label) for label in ("Steps", "Active minutes", "Weight")} == {"–"}


def test_a_day_shows_its_figures_and_bouts_and_a_day_not_worn_shows_dashes(site):
    patient, client = site.enrol(time_zone="Asia/Kolkata"), site.client("clinician")
    plans = {date(2026, 3, 2): diary.ordinary_day(25), date(2026, 3, 3): diary.NOT_WORN}
    diary.write(site.stores, patient, plans)
    worn, off = (Parsed(client.get(f"/patients/{patient.id}/day?date={day}")) for day in plans)
    labels = ("Steps", "Active minutes", "Active energy", "Worn")
    assert [worn.figure(label) for label in labels] == ["2,500", "25", "185", "24.0"]
    assert [off.figure(label) for label in labels] == ["–", "–", "–", "0.0"]
    assert "09:00 Walking Moderate 25\xa0min 2,500 100 150 110" in " ".join(worn.texts)
    assert "Used here: Class II–III obesity, hip MAD" in worn.texts


@pytest.mark.parametrize(
    ("stored", "walk", "steps"),
    [(480, "08:00–08:10", "1,080"), (0, "08:00–08:10", "1,080"), (420, "07:10–08:10", "6,480")],
    ids=["after stored minutes", "before any", "only the last hour"],
)
def test_epochs_that_are_not_yet_rolled_up_are_shown_and_counted(site, stored, walk, steps):
    patient, day = site.enrol(), date(2026, 3, 2)
    if stored:
        diary.write(site.stores, patient, {day: [(Activity.LYING, stored)]})
    time_us = np.arange((stored or 480) * MINUTE_US, 490 * MINUTE_US, EPOCH_US) + date_key_us(day)
    epochs = blank(EPOCH, len(time_us))
    epochs["time_us"], epochs["activity"], epochs["steps"] = time_us, Activity.WALKING, 9
    epochs["intensity"], epochs["mad_mg"], epochs["site"] = Intensity.MODERATE, 200, Site.HIP
    site.stores.log.write(Series.EPOCHS, {patient.id: epochs})
    with site.stores.database.write() as db:
        summaries.advance_last_data(db, {patient.id: int(time_us[-1]) + EPOCH_US})
    client = site.client("clinician")
    overview, whole = (Parsed(client.get(f"/patients/{patient.id}{view}")) for view in ("", "/day"))
    for page in (overview, whole):
        assert any(tip.startswith(f"Walking\n{walk}") for tip in page.values("data-tip"))
    assert f"at least {steps}" in " ".join(whole.texts)  # the rest of the day was not seen
    assert f"at least {steps} steps" in overview.texts


@pytest.mark.parametrize(
    ("span", "steps", "valid"), [("week", "4,000", "4"), ("year", "3,000", "8")]
)
def test_a_trend_averages_valid_days_and_marks_the_surgery(site, span, steps, valid):
    patient = site.enrol(surgery_date=diary.date_ago(5))
    plans = {
        days: diary.ordinary_day(40 if days < 7 else 20) for days in (1, 2, 3, 4, 8, 9, 10, 11)
    }
    diary.write(
        site.stores, patient, plans | {6: [(Activity.WALKING, 1)], 0: diary.ordinary_day(1)}
    )
    page = Parsed(site.client("clinician").get(f"/patients/{patient.id}/trends?span={span}"))
    assert (page.figure("Steps"), page.figure("Valid days")) == (steps, valid)
    assert ("Up from 2,000" in page.texts) == (span == "week")
    assert page.texts.count("Surgery") == 6  # on every chart but that of weight, which is empty


@pytest.mark.parametrize("zone", ["Pacific/Kiritimati", "Pacific/Apia"])
def test_dates_at_the_ends_of_the_calendar_or_left_out_of_it_open(site, zone):
    patient, client = site.enrol(time_zone=zone), site.client("clinician")
    for day in ("1971-01-01", "2011-12-30", "2198-12-31"):
        for view in ("day?date", "actogram?weeks=1&last", "trends?span=year&last", "report?last"):
            assert client.get(f"/patients/{patient.id}/{view}={day}").status_code == 200
    assert client.get(f"/patients/{patient.id}/day?date=9999-12-31").status_code == 422
