"""The patient list: whom a user sees, in order of need, and a few figures for each."""

import unicodedata
from collections.abc import Sequence
from datetime import date, timedelta
from enum import StrEnum
from typing import NamedTuple

from sqlalchemy import Connection, select

from bodyhub_cloud.alerts import register
from bodyhub_cloud.alerts.register import Alert
from bodyhub_cloud.analysis.arrays import known_mean, rounded
from bodyhub_cloud.analysis.log_rows import Rows, between
from bodyhub_cloud.analysis.profile import unseen
from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.clinic import confirmation, patients
from bodyhub_cloud.clinic.accounts import teams
from bodyhub_cloud.clinic.accounts.users import User
from bodyhub_cloud.clinic.care import adherence, completeness, goals
from bodyhub_cloud.clinic.patients import Patient
from bodyhub_cloud.core.clock import DAY_US, FOREVER_US, now_us
from bodyhub_cloud.core.local_days import local_date
from bodyhub_cloud.storage.log.reading import date_span
from bodyhub_cloud.storage.sql import sensor_days, summaries, tables
from bodyhub_cloud.storage.sql.account_tables import team_patients
from bodyhub_cloud.web.charts.periods import Period, by_day
from bodyhub_cloud.web.views import whereabouts

TREND_DAYS = 14


class Order(StrEnum):
    ATTENTION = "attention"
    NAME = "name"
    LAST_DATA = "last_data"  # the longest silent first


class Entry(NamedTuple):
    id: str
    name: str
    reference: str | None
    last_data_us: int | None
    alerts: list[Alert]  # the open ones, gravest first
    awaits_kit: bool  # has never had one
    withheld_from: date | None  # a kit awaits confirmation since a restore
    misplaced: bool  # a sensor seems to have been, in the days that the list shows

    @property
    def needs_attention(self) -> bool:
        new = any(alert.acknowledged_us is None for alert in self.alerts)
        return bool(self.withheld_from) or self.misplaced or new


class Week(NamedTuple):
    """The few figures of a `trends.Summary` that the list shows, at a tenth of its cost."""

    valid_days: int
    daily_steps: float | None
    at_least: bool

    @classmethod
    def of(cls, days: Rows) -> "Week":
        valid = days.compress(days["valid"])
        return cls(len(valid), rounded(known_mean(valid["steps"]), 2), unseen.understates(valid))


class Overview(NamedTuple):
    entry: Entry
    patient: Patient
    team: teams.Team | None
    today: date
    trend: list[Period]  # the last TREND_DAYS whole days
    week: Week  # the last seven whole days
    progress: list[adherence.Adherence]
    whereabouts: list[str]


def find(
    db: Connection,
    user: User,
    *,
    search: str = "",
    team_id: int | None = None,
    order: Order = Order.ATTENTION,
) -> list[Entry]:
    """Every word of `search` must be in the name, reference or id, whatever its case or accents."""
    patient, summary = tables.patients.c, tables.patient_summaries.c
    had_kit = patient.id.in_(select(tables.assignments.c.patient_id))
    query = (
        select(patient.id, patient.name, patient.reference, summary.last_data_us, had_kit)
        .join_from(tables.patients, tables.patient_summaries)
        .where(patient.id.in_(teams.visible_patients(user).correlate(None)))
    )
    if team_id is not None:
        query = query.join(team_patients).where(team_patients.c.team_id == team_id)
    open_alerts, withheld = register.open_for_patients(db), confirmation.withheld_from(db)
    shown = now_us() - (TREND_DAYS + 1) * DAY_US, FOREVER_US
    misplaced = {patient_id for patient_id, _ in sensor_days.misplaced(db, shown)}
    entries = [
        Entry(
            *(id_, name, reference, last_us, open_alerts[id_], not (kit or last_us)),
            *(withheld.get(id_), id_ in misplaced),
        )
        for id_, name, reference, last_us, kit in db.execute(query)
    ]
    if words := _fold(search).split():
        entries = [entry for entry in entries if _matches(entry, words)]
    entries.sort(key=lambda entry: (_fold(entry.name), entry.id))
    if order is Order.ATTENTION:
        entries.sort(key=_urgency)
    elif order is Order.LAST_DATA:
        entries.sort(key=lambda entry: entry.last_data_us or 0)
    return entries


def describe(db: Connection, entries: Sequence[Entry], recogniser: Recogniser) -> list[Overview]:
    """The figures for a page of the list. None of them comes from the activity log."""
    ids = [entry.id for entry in entries]
    found = {patient.id: patient for patient in patients.find(db, ids)}
    outlooks = completeness.load(db, ids, now_us(), recent=True)
    recent, prescribed, team_of = (
        summaries.load(db, ids),
        goals.load(db, ids),
        teams.teams_of(db, ids),
    )
    overviews = []
    for entry in entries:
        if entry.id in found and entry.id in recent:  # unless erased a moment ago
            patient, outlook = found[entry.id], outlooks[entry.id]
            today = local_date(now_us(), patient.time_zone)
            first, last = today - timedelta(TREND_DAYS), today - timedelta(1)
            stored = between(recent[entry.id].days, *date_span(first, last))
            days = outlook.horizon.show(stored, (first, last))
            overview = Overview(
                entry,
                patient,
                team_of.get(entry.id),
                today,
                trend=by_day(days, first, last),
                week=Week.of(between(days, *date_span(today - timedelta(7), last))),
                progress=adherence.lately(prescribed[entry.id], days, today, recogniser),
                whereabouts=whereabouts.of_patient(outlook),
            )
            overviews.append(overview)
    return overviews


def _urgency(entry: Entry) -> tuple[int, ...]:
    if new := [alert for alert in entry.alerts if alert.acknowledged_us is None]:
        return 0, new[0].kind.rank, -len(new)
    if entry.withheld_from or entry.misplaced or entry.awaits_kit:
        return 1, entry.awaits_kit
    return (2, entry.alerts[0].kind.rank) if entry.alerts else (3,)


def _matches(entry: Entry, words: list[str]) -> bool:
    text = _fold(f"{entry.name} {entry.reference or ''}")
    # A short word would match many a random id, so an id counts only in full.
    return all(word in text or word == entry.id for word in words)


def _fold(text: str) -> str:
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text.casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))
