"""A day as it stands now. Stored minutes and days lag the epochs, by longer in a large clinic."""

from datetime import date

from bodyhub_cloud.analysis import log_rows
from bodyhub_cloud.analysis.log_rows import Rows
from bodyhub_cloud.analysis.profile.days import profile_day
from bodyhub_cloud.clinic import patients
from bodyhub_cloud.clinic.care import completeness
from bodyhub_cloud.core.clock import HOUR_US, MINUTE_US
from bodyhub_cloud.pipeline.stages.rolling_up import reroll
from bodyhub_cloud.storage.log.reading import local_span
from bodyhub_cloud.web.charts import timeline
from bodyhub_cloud.web.charts.periods import Period, by_day
from bodyhub_cloud.web.http.context import Context
from bodyhub_cloud.web.pages.patient_frame import Case
from bodyhub_cloud.web.views import bouts, whereabouts

LONGEST_TAIL_US = HOUR_US


def read(ctx: Context, case: Case, day: date, stored_days: Rows) -> tuple[Rows, Period]:
    """The minutes around a day and its totals, with the epochs not yet rolled up laid over them."""
    patient, log, days = case.patient, ctx.stores.log, stored_days
    minutes = bouts.read_around(log, patient, day, day)
    day_start_us, day_end_us = local_span(day, day, patient.time_zone)
    end_us = case.last_data_us or 0
    last_stored_us = int(minutes["time_us"][-1]) if len(minutes) else 0  # it may be a part of one
    start_us = max(last_stored_us, (end_us - LONGEST_TAIL_US) // MINUTE_US * MINUTE_US)
    if max(start_us, day_start_us) < min(end_us, day_end_us):
        with ctx.read() as db:
            facts = patients.facts(db, [patient.id]).get(patient.id)
        if facts and len(tail := reroll(log, patient.id, facts, (start_us, end_us))[1]):
            minutes = log_rows.overlay(minutes, tail)
            days = profile_day(minutes, day, facts)
    return minutes, by_day(case.horizon.show(days, (day, day), minutes), day, day)[0]


def draw(
    ctx: Context, case: Case, day: date, minutes: Rows, hours: tuple[int, int] = (0, 24)
) -> timeline.Timeline:
    with ctx.read() as db:
        found = completeness.lost(db, case.patient.id, local_span(day, day, case.horizon.zone))
    lost = [(one.span, whereabouts.cause(one.cause)) for one in found]
    return timeline.draw(minutes, day, case.horizon, hours, lost)
