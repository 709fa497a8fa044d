"""What routes share about alerts: which to list, a patient's one, and the service's state."""

from datetime import datetime
from typing import Annotated, Literal

from fastapi import Query
from pydantic import BaseModel, Field
from sqlalchemy import Connection

from bodyhub_cloud.alerts import register
from bodyhub_cloud.alerts.delivery import outbox
from bodyhub_cloud.alerts.delivery.outbox import Destination, Queue
from bodyhub_cloud.clinic.accounts import teams
from bodyhub_cloud.core.clock import MINUTE_US, now_us
from bodyhub_cloud.web.http.context import Context
from bodyhub_cloud.web.views.shapes import PatientAlert, moment

Which = Annotated[
    Literal["open", "closed", "all"], Query(description="`open` includes the acknowledged.")
]
IS_CLOSED = {"open": False, "closed": True, "all": None}
_MISSED_CHECKS = 3


class Delivery(BaseModel):
    destination: Destination
    waiting: int
    error: str | None = Field(description="Why a waiting notification last failed.")


class AlertService(BaseModel):
    running: bool = Field(description="While it is false, no alert opens or closes.")
    checked_at: datetime | None
    deliveries: list[Delivery] = Field(description="One for each destination that is set.")


def patient_alert(ctx: Context, alert_id: int) -> PatientAlert:
    """One alert of the caller's patients. Its path names no patient, so it is audited here."""
    with ctx.read() as db:
        alert = register.get(db, alert_id, teams.visible_patients(ctx.caller.user))
    ctx.audit_reading([str(alert.patient_id)])
    return PatientAlert.of(alert)


def service(db: Connection) -> AlertService:
    state, queues = outbox.service_state(db), outbox.queues(db)
    if state is None:
        return AlertService(running=False, checked_at=None, deliveries=[])
    deliveries = []
    for destination in state.destinations:
        waiting, _, error = queues.get(destination, Queue())
        deliveries.append(Delivery(destination=destination, waiting=waiting, error=error))
    running = abs(now_us() - state.checked_us) < _MISSED_CHECKS * state.interval_us + MINUTE_US
    return AlertService(running=running, checked_at=moment(state.checked_us), deliveries=deliveries)
