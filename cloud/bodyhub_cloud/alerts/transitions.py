"""Turns the rules' findings into alerts that open once and close without flapping.

An alert opens when its rule has fired for a while without a break, and closes when the rule has
had nothing to say for a while. The timers are stored, so a restart neither resets nor repeats them.
"""

import logging
from collections.abc import Collection, Iterable

from sqlalchemy import Connection, bindparam, delete, insert, select

from bodyhub_cloud.alerts import register
from bodyhub_cloud.alerts.kinds import Audience, Kind
from bodyhub_cloud.alerts.register import Finding, Search
from bodyhub_cloud.core.clock import SKEW_US
from bodyhub_cloud.core.settings.alerts import AlertSettings
from bodyhub_cloud.storage.sql.alert_tables import alert_timers
from bodyhub_cloud.storage.sql.database import take_lock
from bodyhub_shared.samples import SECOND_US

log = logging.getLogger(__name__)
_timer = alert_timers.c


def apply(
    db: Connection,
    findings: Iterable[Finding],
    settings: AlertSettings,
    time_us: int,
    patient_ids: Collection[str] | None = None,
) -> None:
    """Act on all the findings about the named patients or, with None, on all the operator's."""
    take_lock(db, "alerts")
    audience = Audience.OPERATOR if patient_ids is None else Audience.CARE_TEAM
    active = {
        alert.key: alert for alert in register.find(db, Search(audience, False, None, patient_ids))
    }
    found = {finding.subject.key(finding.kind): finding for finding in findings}
    scope = (
        _timer.patient_id.is_(None) if patient_ids is None else _timer.patient_id.in_(patient_ids)
    )
    db.execute(delete(alert_timers).where(scope, _timer.since_us > time_us + SKEW_US))
    timers = dict(db.execute(select(_timer.key, _timer.since_us).where(scope)).all())
    running: dict[str, str | None] = {}

    def has_waited(key: str, patient_id: str | None, wait_s: float) -> bool:
        if time_us - timers.get(key, time_us) >= wait_s * SECOND_US:
            return True
        running[key] = patient_id
        return False

    opening = [
        finding
        for key, finding in found.items()
        if key not in active
        and finding.detail is not None
        and has_waited(key, finding.subject.patient_id, _open_after_s(finding.kind, settings))
    ]
    # Patients' rules judge whole days, and keep their own distance between opening and closing.
    close_after_s = settings.alert_close_after_s if patient_ids is None else 0
    closing = [
        alert
        for key, alert in active.items()
        if key not in found and has_waited(key, alert.patient_id, close_after_s)
    ]

    if stopped := [{"stopped": key} for key in timers if key not in running]:
        db.execute(delete(alert_timers).where(_timer.key == bindparam("stopped")), stopped)
    if started := [
        {"key": key, "patient_id": patient_id, "since_us": time_us}
        for key, patient_id in running.items()
        if key not in timers
    ]:
        db.execute(insert(alert_timers), started)
    register.open_all(db, opening, time_us)
    register.close_all(db, closing, time_us)
    if opening or closing:
        log.info("Alerts (%s): %d opened, %d closed.", audience, len(opening), len(closing))


def _open_after_s(kind: Kind, settings: AlertSettings) -> float:
    # A wearer leaves the house every day, and takes the sensor out of range.
    return settings.alert_sensor_lost_s if kind == Kind.SENSOR_LOST else settings.alert_open_after_s
