"""The bouts that are worth listing: exercise, and long spells of sitting."""

from datetime import date, timedelta
from typing import Literal, NamedTuple

from bodyhub_cloud.analysis.log_rows import Rows
from bodyhub_cloud.analysis.profile.bouts import Bout, find_bouts, find_sedentary_bouts
from bodyhub_cloud.analysis.profile.days import DAY_CONTEXT_US
from bodyhub_cloud.analysis.profile.rest import Rest, find_rest
from bodyhub_cloud.analysis.vocabulary import STILL_ACTIVITIES
from bodyhub_cloud.clinic.patients import Patient
from bodyhub_cloud.storage.log import ActivityLog, Series
from bodyhub_cloud.storage.log.reading import local_span

SHORTEST_MINUTES = 3


class Listed(NamedTuple):
    kind: Literal["active", "sedentary"]
    bout: Bout


def read_around(log: ActivityLog, patient: Patient, first: date, last: date) -> Rows:
    """The minutes of these dates, and those on either side that bouts and nights reach into."""
    start_us, end_us = local_span(first, last, patient.time_zone)
    return log.read(Series.MINUTES, patient.id, start_us - DAY_CONTEXT_US, end_us + DAY_CONTEXT_US)


def rests_around(minutes: Rows, first: date, last: date, zone: str) -> list[Rest]:
    mornings = (first + timedelta(days) for days in range((last - first).days + 2))
    return [rest for morning in mornings if (rest := find_rest(minutes, morning, zone))]


def list_bouts(
    minutes: Rows, first: date, last: date, zone: str, shortest_minutes: int = SHORTEST_MINUTES
) -> list[Listed]:
    """Those that start on these dates, in time order, given what `read_around` returns."""
    bouts = find_bouts(minutes, shortest_minutes=shortest_minutes)
    listed = [Listed("active", bout) for bout in bouts if bout.activity not in STILL_ACTIVITIES]
    rests = rests_around(minutes, first, last, zone)
    listed += [Listed("sedentary", bout) for bout in find_sedentary_bouts(minutes, rests)]
    start_us, end_us = local_span(first, last, zone)
    own = (each for each in listed if start_us <= each.bout.start_us < end_us)
    return sorted(own, key=lambda each: each.bout.start_us)
