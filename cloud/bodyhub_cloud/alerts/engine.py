"""Runs the rules against the stores."""

import logging
from collections import deque
from collections.abc import Collection

from sqlalchemy import select

from bodyhub_cloud.alerts import register, thresholds, transitions
from bodyhub_cloud.alerts.delivery import outbox
from bodyhub_cloud.alerts.delivery.outbox import Destination, ServiceState
from bodyhub_cloud.alerts.delivery.sending import GIVE_UP_US
from bodyhub_cloud.alerts.rules import operator_rules
from bodyhub_cloud.alerts.rules.patient_rules import PatientRules, load_cases
from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.core.clock import DAY_US
from bodyhub_cloud.core.errors import StoreUnavailableError
from bodyhub_cloud.core.settings.alerts import AlertSettings
from bodyhub_cloud.observability import metrics
from bodyhub_cloud.storage.sql import clock_runs, tables
from bodyhub_cloud.storage.sql.database import Database
from bodyhub_cloud.storage.stores import Stores
from bodyhub_shared.samples import SECOND_US

# Patients take turns, so a check costs the same in any clinic. 5,000 take ten minutes.
PATIENTS_PER_CHECK = 250

log = logging.getLogger(__name__)


def check_fleet(
    database: Database, settings: AlertSettings, destinations: Collection[Destination], time_us: int
) -> None:
    """Apply the operator's rules, clear out what has expired, and leave a sign of life."""
    with database.read() as db:
        findings = operator_rules.find(db, settings, time_us)
    with database.write() as db:
        transitions.apply(db, findings, settings, time_us)
        believed_us = clock_runs.believed_us(db, time_us)
        register.expire(db, believed_us - settings.alert_retention_days * DAY_US)
        if lost := outbox.drop(db, keep=destinations, older_than_us=believed_us - GIVE_UP_US):
            log.error("Gave up on %d notifications after three days.", lost)
        interval_us = round(settings.alert_interval_s * SECOND_US)
        outbox.record_service(db, ServiceState(time_us, interval_us, tuple(destinations)))
    metrics.alerts.evaluations.inc()


class PatientRound:
    def __init__(self, stores: Stores, settings: AlertSettings, recogniser: Recogniser) -> None:
        self._database = stores.database
        self._settings = settings
        self._patient_rules = PatientRules(stores.log, recogniser)
        self._turns: deque[str] = deque()
        self._checked_us: int | None = None

    def check(self, time_us: int) -> None:
        """Judge the patients whose turn it is, and any whose thresholds have just been changed."""
        with self._database.read() as db:
            if not self._turns:
                self._turns.extend(db.scalars(select(tables.patients.c.id)))
            changed = thresholds.changed_since(db, self._checked_us or time_us)
        self._checked_us = time_us
        due = [self._turns.popleft() for _ in range(min(PATIENTS_PER_CHECK, len(self._turns)))]
        self._judge(sorted({*due, *changed}), time_us)

    def _judge(self, patient_ids: list[str], time_us: int) -> None:
        if not patient_ids:
            return
        try:
            with self._database.read() as db:
                cases = load_cases(db, patient_ids, time_us)
            findings = [finding for case in cases for finding in self._patient_rules.find(case)]
            with self._database.write() as db:
                transitions.apply(db, findings, self._settings, time_us, patient_ids)
        except StoreUnavailableError:
            raise
        except Exception:
            # One patient's damaged record, or their erasure just now, must cost the others nothing.
            if len(patient_ids) == 1:
                log.exception("One patient's alerts could not be worked out.")
                return
            half = len(patient_ids) // 2
            self._judge(patient_ids[:half], time_us)
            self._judge(patient_ids[half:], time_us)
