"""Which patients need a look. The rules judge whole local days, from the summaries in SQL.

While data of the days that a rule judges is awaited, it holds: it opens nothing and closes nothing.
"""

import logging
from collections.abc import Collection, Iterator
from datetime import date, timedelta
from functools import partial
from typing import NamedTuple

from sqlalchemy import Connection

from bodyhub_cloud.alerts import register, thresholds
from bodyhub_cloud.alerts.kinds import Kind
from bodyhub_cloud.alerts.register import Alert, Finding, Subject
from bodyhub_cloud.alerts.rules import low_activity
from bodyhub_cloud.alerts.thresholds import Thresholds
from bodyhub_cloud.analysis.log_rows import Rows, between
from bodyhub_cloud.analysis.profile import unseen
from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.clinic import patients
from bodyhub_cloud.clinic.care import adherence, completeness, goals
from bodyhub_cloud.clinic.care.adherence import Verdict
from bodyhub_cloud.clinic.care.completeness import Outlook
from bodyhub_cloud.clinic.care.goals import Goal
from bodyhub_cloud.clinic.patients import Patient
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.errors import StoreUnavailableError
from bodyhub_cloud.core.formats import duration, plural, recent_dates
from bodyhub_cloud.core.local_days import date_key_us, day_bounds_us, local_date
from bodyhub_cloud.storage.log import ActivityLog, Series
from bodyhub_cloud.storage.sql import summaries

_DISCHARGED_DAYS = 14  # without a kit or data for this long, a patient is no longer watched
_AWAY_S = 3600  # in long gaps, on one day
_AWAY_DAYS_TO_OPEN, _AWAY_DAYS_TO_STAY = 4, 2  # of the last seven

log = logging.getLogger(__name__)


class Case(NamedTuple):
    patient: Patient
    limits: Thresholds
    today: date
    days: Rows
    goals: list[Goal]
    outlook: Outlook
    active: dict[Kind, Alert]

    @property
    def kit_since_us(self) -> int | None:
        return min((use.start_us for use in self.outlook.kit), default=None)

    def finding(
        self, kind: Kind, detail: str | None = None, baseline: str | None = None
    ) -> Finding:
        return Finding(kind, Subject(patient_id=self.patient.id), detail, baseline)

    def last_days(self, count: int) -> Rows:
        """The rows of the last whole days, and of today."""
        first_us = date_key_us(self.today - timedelta(count))
        return between(self.days, first_us, date_key_us(self.today + timedelta(1)))

    def awaits(self, count: int) -> bool:
        """Whether data of the last whole days may still come."""
        whole = between(self.last_days(count), 0, date_key_us(self.today))
        return bool(unseen.to_wait_for_s(whole))


def load_cases(db: Connection, patient_ids: Collection[str], time_us: int) -> list[Case]:
    limits = thresholds.load(db, patient_ids)
    outlooks = completeness.load(db, patient_ids, time_us, recent=True)
    recent = summaries.load(db, patient_ids)
    active = register.open_for_patients(db, patient_ids)
    prescribed = goals.load(db, patient_ids)
    cases = []
    for patient in patients.find(db, recent.keys() & outlooks.keys()):
        own, outlook = patient.id, outlooks[patient.id]
        today = local_date(time_us, patient.time_zone)
        dates = today - timedelta(_DISCHARGED_DAYS), today
        days = outlook.horizon.show(recent[own].days, dates)
        alerts = {alert.kind: alert for alert in active[own]}
        cases.append(Case(patient, limits[own], today, days, prescribed[own], outlook, alerts))
    return cases


class PatientRules:
    def __init__(self, activity_log: ActivityLog, recogniser: Recogniser) -> None:
        self._recogniser = recogniser
        self._log = activity_log
        # Judging may read weeks of minutes, so a verdict is kept until the days behind it change.
        self._verdicts: dict[str, tuple[int, Finding | None]] = {}

    def find(self, case: Case) -> Iterator[Finding]:
        if case.outlook.horizon.withheld_from:  # the kit may be another's by now
            yield from map(case.finding, case.active)
            return
        if case.kit_since_us is None and not len(case.last_days(_DISCHARGED_DAYS)):
            return
        if case.limits.low_activity:
            yield from self._low_activity(case)
        if case.limits.not_worn:
            yield from _not_worn(case)
            yield from _out_of_range(case)
        if case.limits.goal_missed:
            yield from self._goal_missed(case)

    def _goal_missed(self, case: Case) -> Iterator[Finding]:
        """Last week's, until the goal is met this week, changed, or another week is over."""
        monday = case.today - timedelta(case.today.weekday())
        missed, waits = [], False
        for goal in case.goals:
            assess = partial(
                adherence.assess, goal, case.days, today=case.today, recogniser=self._recogniser
            )
            if not goal.holds_on(case.today):
                continue
            last = assess(monday - timedelta(7))
            waits |= last.awaited
            short = (
                last.verdict is Verdict.MISSED
                and 100 * (last.most_share or 0) < case.limits.goal_percent
            )
            if short and assess(monday).verdict is not Verdict.MET:
                week = recent_dates(last.first, last.last)
                missed.append(
                    f"{goal.title}: {last.achieved or 0:,.0f} in {week}, "
                    f"with {plural(last.valid_days, 'valid day')}."
                )
        if missed or waits:
            yield case.finding(Kind.GOAL_MISSED, " ".join(missed) or None)

    def _low_activity(self, case: Case) -> Iterator[Finding]:
        if case.awaits(max(case.limits.low_activity_days, low_activity.RECOVERY_DAYS)):
            yield case.finding(Kind.LOW_ACTIVITY)
            return
        patient, alert = case.patient, case.active.get(Kind.LOW_ACTIVITY)
        whole_days = between(case.days, 0, date_key_us(case.today))
        basis = hash((whole_days.tobytes(), case.today, case.limits, patient, alert and alert.id))
        known = self._verdicts.get(patient.id)
        if known is None or known[0] != basis:
            try:
                known = self._verdicts[patient.id] = basis, self._judge_activity(case, alert)
            except StoreUnavailableError as error:
                log.warning("%s", error)
                known = basis, case.finding(Kind.LOW_ACTIVITY)
        if known[1]:
            yield known[1]

    def _judge_activity(self, case: Case, alert: Alert | None) -> Finding | None:
        patient, days, today, limits = case.patient, case.days, case.today, case.limits
        read = partial(self._log.read, Series.MINUTES, patient.id)
        if alert and not low_activity.is_over(alert, days, today, patient.time_zone, limits, read):
            return case.finding(Kind.LOW_ACTIVITY)
        decline = low_activity.find_decline(days, today, patient, limits, read)
        return case.finding(Kind.LOW_ACTIVITY, *decline) if decline else None


def _not_worn(case: Case) -> Iterator[Finding]:
    """A sensor seen lying on a table is not worn. One that is not heard may well be."""
    if case.kit_since_us is None:
        return
    count = case.limits.not_worn_days
    first = case.today - timedelta(count)
    days = case.last_days(count)
    start_us, end_us = (day_bounds_us(on, case.patient.time_zone)[0] for on in (first, case.today))
    if days["valid"].any() or start_us < case.kit_since_us:
        return
    for kind in (Kind.NOT_WORN, Kind.NO_DATA):
        if kind in case.active:  # one episode is one alert, whichever way it goes on
            yield case.finding(kind)
            return
    if case.awaits(count):
        return
    whole = days[days["time_us"] < date_key_us(case.today)]
    worn_h, off_h = (int(whole[name].sum()) / count / 3600 for name in ("wear_s", "non_wear_s"))
    docked = spans.within(case.outlook.horizon.docked, (start_us, end_us))
    off_h += spans.length_s(docked) / count / 3600
    unknown_h = max(24 - worn_h - off_h, 0)
    could_be_valid = (worn_h + unknown_h) * 60 >= case.patient.valid_day_wear_minutes
    yield case.finding(
        Kind.NO_DATA if could_be_valid else Kind.NOT_WORN,
        f"{recent_dates(first, case.today - timedelta(1))}: {worn_h:.1f} h a day worn, "
        f"{off_h:.1f} h taken off, {unknown_h:.1f} h unknown.",
    )


def _out_of_range(case: Case) -> Iterator[Finding]:
    if case.kit_since_us is None:
        return
    first = max(
        case.today - timedelta(7),
        local_date(case.kit_since_us, case.patient.time_zone) + timedelta(1),
    )
    days = between(case.days, date_key_us(first), date_key_us(case.today))
    away_s = unseen.seconds(days[days["wear_s"] > 0], "long_unseen_s")
    away_s = away_s[away_s >= _AWAY_S]
    if len(away_s) >= _AWAY_DAYS_TO_OPEN:
        remedy = "Consider a sensor that logs to its own memory."
        if case.outlook.memories:
            remedy = "The sensor logs, but did not keep that time; the Day tab has any known cause."
        yield case.finding(
            Kind.OUT_OF_RANGE,
            f"{recent_dates(first, case.today - timedelta(1))}: {duration(away_s.mean())} a day "
            f"not seen, on {plural(len(away_s), 'day')}. {remedy}",
        )
    elif len(away_s) >= _AWAY_DAYS_TO_STAY or case.awaits(7):
        yield case.finding(Kind.OUT_OF_RANGE)
