"""What every page of one patient has in common: templates/patient/frame.html."""

from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

from fastapi import Response

from bodyhub_cloud.alerts import register
from bodyhub_cloud.analysis.log_rows import Rows, between
from bodyhub_cloud.analysis.patient import PatientFacts, Weight
from bodyhub_cloud.analysis.profile.unseen import Horizon
from bodyhub_cloud.clinic import patients
from bodyhub_cloud.clinic.accounts import teams, users
from bodyhub_cloud.clinic.assignments import Assignment
from bodyhub_cloud.clinic.care import completeness, goals
from bodyhub_cloud.clinic.patients import Patient
from bodyhub_cloud.core.clock import MINUTE_US, now_us
from bodyhub_cloud.core.local_days import local_date
from bodyhub_cloud.storage.log import Series
from bodyhub_cloud.storage.log.reading import date_span, local_span
from bodyhub_cloud.storage.sql import summaries
from bodyhub_cloud.web.charts import styles
from bodyhub_cloud.web.http.context import Context
from bodyhub_cloud.web.http.rendering import render
from bodyhub_cloud.web.views import energy_basis, explanations, sensor_cautions, whereabouts
from bodyhub_cloud.web.views.kit_states import held_by

_LIVE_US = 10 * MINUTE_US


@dataclass(frozen=True)
class Case:
    patient: Patient
    team: teams.Team | None
    today: date
    last_data_us: int | None
    recent_days: Rows  # as stored
    facts: PatientFacts
    goals: list[goals.Goal]
    alerts: list[register.Alert]  # the open ones
    kit: list[Assignment]
    staff: dict[str, str]  # names by user name
    horizon: Horizon
    whereabouts: list[str]

    @property
    def withheld_from(self) -> date | None:
        return self.horizon.withheld_from

    @property
    def weights(self) -> tuple[Weight, ...]:
        return self.facts.weights

    def energy_note(self, days: Rows, first: date, last: date) -> str | None:
        return energy_basis.note(between(days, *date_span(first, last)), self.facts)

    @property
    def yesterday(self) -> date:
        return self.today - timedelta(1)

    @property
    def latest_day(self) -> date:
        """Today while data is awaited; for a patient who has finished, their last day."""
        if self.kit or not self.last_data_us:
            return self.today
        return min(local_date(self.last_data_us - 1, self.patient.time_zone), self.today)

    @property
    def is_live(self) -> bool:
        return now_us() - (self.last_data_us or 0) < _LIVE_US

    def weight_on(self, day: date) -> Weight | None:
        return next((weight for weight in reversed(self.weights) if weight.day <= day), None)

    def starting_weight(self, day: date) -> Weight | None:
        """What a change of weight up to `day` is counted from, if there is one to count."""
        surgery, latest = self.patient.surgery_date, self.weight_on(day)
        if not latest:
            return None
        start = (surgery and surgery < latest.day and self.weight_on(surgery)) or self.weights[0]
        return start if start != latest else None

    def bmi(self, weight: Weight) -> float | None:
        height_cm = self.patient.height_cm
        return weight.mass_kg / (height_cm / 100) ** 2 if height_cm else None


def load_case(ctx: Context, patient_id: str) -> Case:
    with ctx.read() as db:
        patient = patients.get(db, patient_id)
        outlook = completeness.load(db, [patient_id], now_us())[patient_id]
        summary = summaries.load(db, [patient_id])[patient_id]
        return Case(
            patient=patient,
            team=teams.teams_of(db, [patient_id]).get(patient_id),
            today=local_date(now_us(), patient.time_zone),
            last_data_us=summary.last_data_us,
            recent_days=summary.days,
            facts=patients.facts(db, [patient_id])[patient_id],
            goals=goals.load(db, [patient_id])[patient_id],
            alerts=register.open_for_patients(db, [patient_id])[patient_id],
            kit=held_by(db, patient_id),
            staff={user.username: user.name for user in users.find(db)},
            horizon=outlook.horizon,
            whereabouts=whereabouts.of_patient(outlook),
        )


def read_days(ctx: Context, case: Case, first: date, last: date) -> Rows:
    stored = ctx.stores.log.read(Series.DAYS, case.patient.id, *date_span(first, last))
    return case.horizon.show(stored, (first, last))


def render_case(
    ctx: Context,
    case: Case,
    template: str,
    *,
    rows: Rows | None = None,
    dates: tuple[date | None, date | None] | None = None,
    **values: Any,
) -> Response:
    """`rows` are the days or minutes on show, whose methods and models the page then explains.

    `dates` are the first and last on show, for which it gets the sensors' warnings.
    """
    shown, cautions = case.recent_days if rows is None else rows, []
    if dates:
        with ctx.read() as db:
            span = local_span(*dates, case.patient.time_zone)
            cautions = sensor_cautions.find(db, case.patient, span)
    return render(
        ctx.request,
        template,
        case=case,
        patient=case.patient,
        api=f"/api/v1/patients/{case.patient.id}",
        home=f"/patients/{case.patient.id}",
        styles=styles,
        cautions=cautions,
        explanations=explanations.NUMBERS,
        provenance=explanations.provenance(shown, ctx.recogniser),
        **values,
    )
