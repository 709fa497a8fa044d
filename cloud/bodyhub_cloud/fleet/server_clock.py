"""Holds the server's clock against those of the gateways."""

from statistics import median_high

from sqlalchemy import Connection

from bodyhub_cloud.core.clock import HOUR_US, MINUTE_US
from bodyhub_cloud.core.formats import rough_duration
from bodyhub_cloud.fleet import health
from bodyhub_cloud.storage.sql import clock_runs
from bodyhub_shared.messages import Health
from bodyhub_shared.samples import SECOND_US

AGREEMENT_US = 10 * MINUTE_US


def own_time_us(report: Health) -> int | None:
    """A gateway's time, unless it is old, as in a last will, or only echoes this server's."""
    return report.time_us if report.online and report.asked_us is None else None


def error_us(db: Connection, time_us: int) -> int | None:
    """How far the clock is ahead, by the median of the gateways that have just told their time."""
    errors_us = [
        report.seen_us - told_us
        for report in health.latest(db).values()
        if abs(time_us - report.seen_us) < HOUR_US and (told_us := own_time_us(report.health))
    ]
    return median_high(errors_us) if errors_us else None


def watch(db: Connection, time_us: int) -> int | None:
    """Note what the clock shows. Returns its error, if that is known."""
    found_us = error_us(db, time_us)
    clock_runs.record(db, time_us, found_us)
    return found_us


def doubt(db: Connection, time_us: int) -> str | None:
    """Why retention is held back, if it is."""
    if not (lead_us := time_us - clock_runs.believed_us(db, time_us)):
        return None
    return (
        f"Retention is held back by {rough_duration(lead_us / SECOND_US)}: the server's clock has "
        "jumped that far, or is that far ahead of the gateways'."
    )
