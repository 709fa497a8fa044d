"""What `bodyhub classify` would warn of, worked out from what is stored of a patient's sensors."""

from itertools import chain

import numpy as np
from sqlalchemy import Connection

from bodyhub_cloud.analysis.alignment.aligning import REACH_US
from bodyhub_cloud.analysis.log_rows import between
from bodyhub_cloud.analysis.profile import cautions
from bodyhub_cloud.analysis.profile.cautions import Caution, Sensor
from bodyhub_cloud.analysis.wear.sensor_minutes import SENSOR_MINUTE
from bodyhub_cloud.clinic import assignments
from bodyhub_cloud.clinic.assignments import Assignment
from bodyhub_cloud.clinic.patients import Patient
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import DAY_US, FOREVER_US, MINUTE_US
from bodyhub_cloud.pipeline.imports import ledger
from bodyhub_cloud.storage.sql import sensor_days
from bodyhub_cloud.storage.sql.sensor_days import DayKey

EVER = (0, FOREVER_US)
MAX_SENSOR_DAYS = 120  # the latest so many are read, which bounds the work of a page


def find(db: Connection, patient: Patient, span: spans.Span = EVER) -> list[Caution]:
    """Of the kits and imports worn in a span, those that put figures in doubt first."""
    uses = {use.id: use for use in assignments.find_assignments(db, patient_ids=[patient.id])}
    files = {entry.source: entry.file_name for entry in ledger.find(db, patient.id)}
    moved_us = REACH_US * any(use.alignment.trusted for use in uses.values())
    keys = sensor_days.latest_days(db, uses, spans.widen(span, moved_us, DAY_US), MAX_SENSOR_DAYS)
    periods, sensors = sensor_days.load_periods(db, keys), []
    for use in uses.values():
        own = sorted(key for key in keys if key.assignment_id == use.id)
        if own and (shared := spans.overlap(use.span, use.alignment.to_own(span))):
            name = files.get(use.sensor_id, use.sensor_name)
            sensors.append(_sensor(db, use, name, {key: periods[key] for key in own}, shared))
    found = cautions.of_sensors(sensors, patient.time_zone)
    return sorted(found, key=lambda caution: not caution.doubt)


def _sensor(
    db: Connection,
    use: Assignment,
    name: str,
    periods: dict[DayKey, sensor_days.Periods],
    span: spans.Span,
) -> Sensor:
    by_day = sensor_days.load_minutes(db, use.id, (min(periods).day_us, max(periods).day_us + 1))
    minutes = np.concatenate([np.zeros(0, SENSOR_MINUTE), *(by_day[day] for day in sorted(by_day))])
    minutes = between(minutes, *spans.widen(span, unit_us=MINUTE_US))
    worn = tuple(chain(*periods.values()))
    clock = use.alignment, not use.is_file
    return Sensor(name, use.placement, minutes, worn, use.sensor_id, *clock)
