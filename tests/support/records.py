"""A patient who has one of everything, so that every route has something to find."""

from datetime import date, timedelta

from bodyhub_cloud.alerts import register
from bodyhub_cloud.alerts.kinds import Kind
from bodyhub_cloud.alerts.register import Finding, Subject
from bodyhub_cloud.analysis.patient import Weight
from bodyhub_cloud.analysis.vocabulary import Activity
from bodyhub_cloud.clinic import assignments
from bodyhub_cloud.clinic.accounts import tokens
from bodyhub_cloud.clinic.care import goals, notes
from bodyhub_cloud.clinic.labelling import consents, labels
from bodyhub_cloud.core.clock import DAY_US, MINUTE_US, now_us
from bodyhub_cloud.fleet import gateways
from bodyhub_shared.placements import Placement
from tests.support import diary, fleet
from tests.support.corrections import days_ago, doing, expire_samples
from tests.support.pipeline import ingest, messages, settle

AWKWARD_NAME = '=1+1 <img src=x> "Zoë" O\'Neil & {{ 7*7 }} 李娜 نور'


def kit_wearer(site, days, gateway_id="kit", **details):
    """A patient whose kit sent a short walk so many days ago, of which old samples have expired."""
    patient = site.enrol(**{"weight": Weight(date(2020, 1, 1), 170)} | details)
    with site.stores.database.write() as db:
        gateways.add(db, gateway_id, "", "no password")
        assignments.assign(db, patient.id, gateway_id, "hip", Placement.HIP, days_ago(100))
    for day in days:
        ingest(site.stores, messages(doing(days_ago(day), minutes=1), gateway_id))
    settle(site.stores)
    expire_samples(site.stores)
    return patient


def furnish(site, name=AWKWARD_NAME, gateway_id="kit-1", **details):
    """Returns a value for each parameter that a route's path can have."""
    weighed = Weight(diary.date_ago(20), 120)
    details = {"height_cm": 170, "surgery_date": diary.date_ago(3), "simulated": True} | details
    patient = site.enrol(name, weight=weighed, **details)
    diary.write(site.stores, patient, {1: diary.ordinary_day(), 2: diary.NOT_WORN})
    with site.stores.database.write() as db:
        gateways.add(db, gateway_id, "", "no password")
        since_us, seen_us = now_us() - 5 * DAY_US, now_us() - MINUTE_US
        use = assignments.assign(db, patient.id, gateway_id, "hip", Placement.HIP, since_us)
        start = diary.today(patient) - timedelta(20)
        goal = goals.prescribe(db, patient.id, goals.Kind.DAILY_STEPS, 5000, start, "clinician")
        note = notes.add(db, patient.id, name, "clinician")
        consents.give(db, patient.id, name, "clinician")
        label = labels.write(
            db, patient.id, Activity.WALKING, (seen_us, seen_us + MINUTE_US), "clinician"
        )
        finding = Finding(Kind.NOT_WORN, Subject(patient_id=patient.id), "Not worn for two days.")
        (alert,) = register.open_all(db, [finding], now_us())
        token, _ = tokens.create(db, "administrator", "a token")
    fleet.report(site.stores, gateway_id, now_us())
    return {
        "patient_id": patient.id,
        "gateway_id": gateway_id,
        "assignment_id": use.id,
        "goal_id": goal.id,
        "note_id": note.id,
        "label_id": label.id,
        "alert_id": alert.id,
        "import_id": 1,
        "undone_id": 1,
        "day": str(weighed.day),
        "team_id": site.team.id,
        "token_id": token.id,
        "username": "operator",
        "name": "base.css",
    }
