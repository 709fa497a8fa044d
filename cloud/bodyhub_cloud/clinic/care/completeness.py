"""Up to when a patient's data is complete."""

from sqlalchemy import Connection

from bodyhub_cloud.analysis.profile.unseen import Horizon
from bodyhub_cloud.clinic import assignments, confirmation, patients
from bodyhub_cloud.core.clock import MINUTE_US, now_us
from bodyhub_cloud.fleet import health
from bodyhub_cloud.fleet.sensors import IMPORT_GATEWAY
from bodyhub_cloud.storage.sql import summaries
from bodyhub_shared.samples import SECOND_US

_STALE_US = 5 * MINUTE_US  # a gateway's report of this age no longer speaks for the present


def horizon(db: Connection, patient_id: str) -> Horizon:
    """Now, unless their kit is silent, has a backlog or awaits confirmation: then its last data."""
    zone, time_us = patients.get(db, patient_id).time_zone, now_us()
    kit = [
        use
        for use in assignments.find_assignments(db, patient_ids=[patient_id])
        if use.start_us <= time_us < use.end_us and use.gateway_id != IMPORT_GATEWAY
    ]
    reports = health.latest(db, {use.gateway_id for use in kit})
    behind = [use for use in kit if not _is_current(reports.get(use.gateway_id), time_us)]
    if behind or confirmation.withheld_from(db, [patient_id]):
        last_data_us = summaries.load(db, [patient_id])[patient_id].last_data_us or 0
        since_us = min((use.start_us for use in behind), default=0)
        time_us = min(time_us, max(last_data_us, since_us))
    return Horizon(time_us, zone)


def _is_current(report: health.Report | None, time_us: int) -> bool:
    if not report or not report.health.online or time_us - report.seen_us > _STALE_US:
        return False
    age_s = report.health.spool_age_s
    return not report.health.spool_batches or (age_s is not None and age_s * SECOND_US < _STALE_US)
