"""What `bodyhub classify` would warn of, worked out from what is stored of a patient's sensors."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
from sqlalchemy import Connection

from bodyhub_cloud.analysis.alignment import wording
from bodyhub_cloud.analysis.alignment.aligning import REACH_US
from bodyhub_cloud.analysis.log_rows import Rows, between
from bodyhub_cloud.analysis.profile import cautions
from bodyhub_cloud.analysis.profile.cautions import Caution, Sensor
from bodyhub_cloud.analysis.wear.sensor_minutes import SENSOR_MINUTE
from bodyhub_cloud.clinic import assignments
from bodyhub_cloud.clinic.assignments import Assignment
from bodyhub_cloud.clinic.patients import Patient
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import DAY_US, FOREVER_US, MINUTE_US
from bodyhub_cloud.pipeline.imports import ledger
from bodyhub_cloud.storage.raw import batches
from bodyhub_cloud.storage.sql import alignments, sensor_days
from bodyhub_cloud.storage.sql.sensor_days import DayKey

EVER = (0, FOREVER_US)
MAX_SENSOR_DAYS = 120  # the minutes of the latest so many are read, which bounds a page's work


def find(db: Connection, patient: Patient, span: spans.Span = EVER) -> list[Caution]:
    """Of the kits and imports worn in a span, those that put figures in doubt first."""
    every = assignments.find_assignments(db, patient_ids=[patient.id])
    uses = {use.id: use for use in every if spans.overlap(use.logged, span)}
    files = {entry.source: entry.file_name for entry in ledger.find(db, patient.id)}
    days = spans.widen(span, REACH_US * any(use.alignment.trusted for use in every), DAY_US)
    recent = sensor_days.latest_days(db, uses, days, MAX_SENSOR_DAYS)
    # A misplacement is told from its beginning to its end, whichever dates are on show.
    suspects = {use_id for _, use_id in sensor_days.misplaced(db, span, patient.id)}
    keys = {*recent, *(sensor_days.latest_days(db, suspects, EVER) if suspects else ())}
    periods, sensors = sensor_days.load_periods(db, keys), []
    for use in uses.values():
        if own := sorted(key for key in keys if key.assignment_id == use.id):
            minutes = _minutes(db, [key for key in recent if key.assignment_id == use.id])
            held = spans.widen(use.span, unit_us=MINUTE_US)
            minutes = between(between(minutes, *held), *use.alignment.to_own(span))
            name = files.get(use.sensor_id, use.sensor_name)
            worn = tuple(chain.from_iterable(periods.get(key, ()) for key in own))
            known = name, use.placement, minutes, worn, use.sensor_id, held
            sensors.append(Sensor(*known, use.alignment, is_kit=not use.is_file))
    found = [
        caution
        for caution in cautions.of_sensors(sensors, patient.time_zone)
        if not caution.misplacement or spans.overlap(caution.misplacement.span, span)
    ]
    for pair in _left_apart(db, patient.id, list(uses.values())):
        named = ((files.get(use.sensor_id, use.sensor_name), use) for use in pair)
        both = (Sensor(n, use.placement, _minutes(db, []), (), use.sensor_id) for n, use in named)
        found.append(Caution(wording.TOO_LATE, "Clocks differ", tuple(both)))
    return sorted(found, key=lambda caution: not caution.doubt)


def _left_apart(
    db: Connection, patient_id: str, uses: list[Assignment]
) -> Iterator[list[Assignment]]:
    """Two whose clocks differ, of which one was brought back after samples had expired."""
    unmoved = {use.sensor_id: use for use in reversed(uses) if not use.alignment.trusted}
    for sources in alignments.parted(db, patient_id) if len(unmoved) > 1 else ():
        if len(pair := [unmoved[source] for source in sources if source in unmoved]) == 2:
            span = spans.widen(pair[0].span, REACH_US)
            if not all(batches.covered(db, use.sensor_id, span) for use in pair):
                yield pair


def _minutes(db: Connection, keys: list[DayKey]) -> Rows:
    by_day = {}
    if keys:
        days = min(keys).day_us, max(keys).day_us + 1
        by_day = sensor_days.load_minutes(db, keys[0].assignment_id, days)
    return np.concatenate([np.zeros(0, SENSOR_MINUTE), *(by_day[day] for day in sorted(by_day))])
