"""A gateway's state, as commands and metrics give it."""

from enum import StrEnum

from bodyhub_cloud.analysis.vocabulary import MINUTE_US
from bodyhub_cloud.storage.gateways import Gateway
from bodyhub_cloud.storage.health import Report

_SILENT_AFTER_US = 5 * MINUTE_US  # five heartbeats; a last will can be lost with the broker


class State(StrEnum):
    ONLINE = "online"
    OFFLINE = "offline"
    NEVER_SEEN = "never_seen"
    REVOKED = "revoked"


def state_of(gateway: Gateway, report: Report | None, time_us: int) -> State:
    if gateway.revoked_us is not None:
        return State.REVOKED
    if report is None:
        return State.NEVER_SEEN
    heard = report.health.online and time_us - report.seen_us < _SILENT_AFTER_US
    return State.ONLINE if heard else State.OFFLINE
