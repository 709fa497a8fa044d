"""Empties the outbox. Each notification arrives at least once, or is given up after three days."""

import logging

from bodyhub_cloud.alerts import register
from bodyhub_cloud.alerts.delivery import outbox
from bodyhub_cloud.alerts.delivery.channels import Channel, DeliveryError
from bodyhub_cloud.alerts.delivery.notifications import describe
from bodyhub_cloud.alerts.delivery.outbox import LONGEST_WAIT_US, Destination
from bodyhub_cloud.core.clock import DAY_US
from bodyhub_cloud.core.settings.alerts import AlertSettings
from bodyhub_cloud.observability import metrics
from bodyhub_cloud.storage.sql.database import Database
from bodyhub_shared.samples import SECOND_US

GIVE_UP_US = 3 * DAY_US
_TIMEOUTS_IN_A_LEASE = 8  # sending a mail takes about that many exchanges

log = logging.getLogger(__name__)


def deliver_next(
    database: Database,
    destination: Destination,
    channel: Channel,
    settings: AlertSettings,
    time_us: int,
) -> bool:
    """Send the next notifications that are due. False if there were none, or they failed."""
    lease_us = round(_TIMEOUTS_IN_A_LEASE * settings.alert_timeout_s * SECOND_US)
    with database.write() as db:
        notices = outbox.claim(
            db, destination, time_us, limit=channel.batch_size, lease_us=lease_us
        )
        about = register.by_id(db, [notice.alert_id for notice in notices]) if notices else {}
    notifications = [
        describe(about[notice.alert_id], notice.event, notice.created_us, settings.public_url)
        for notice in notices
        if notice.alert_id in about
    ]
    if not notifications:
        return False
    try:
        channel.send(notifications)
    except DeliveryError as error:
        log.warning("Not delivered to %s, and to be tried again: %s.", destination, error.cause)
        metrics.alerts.notifications.labels("failed").inc(len(notices))
        due_us = {notice.id: time_us + _wait_us(notice.attempts, settings) for notice in notices}
        with database.write() as db:
            outbox.postpone(db, due_us, error.cause)
        return False
    metrics.alerts.notifications.labels("sent").inc(len(notices))
    with database.write() as db:
        outbox.remove(db, notices)
    return True


def _wait_us(attempts: int, settings: AlertSettings) -> int:
    return min(round(settings.alert_retry_s * SECOND_US) << min(attempts, 30), LONGEST_WAIT_US)
