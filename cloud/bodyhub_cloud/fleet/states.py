"""A gateway's state, as commands and metrics give it."""

from enum import StrEnum

from bodyhub_cloud.fleet.gateways import Gateway
from bodyhub_cloud.fleet.health import Report
from bodyhub_cloud.fleet.kits import Kit


class State(StrEnum):
    ONLINE = "online"
    OFFLINE = "offline"
    NEVER_SEEN = "never_seen"
    REVOKED = "revoked"


def state_of(gateway: Gateway, report: Report | None, time_us: int) -> State:
    kit = Kit(gateway.id, gateway, report, uses={})
    if kit.revoked:
        return State.REVOKED
    if report is None:
        return State.NEVER_SEEN
    return State.ONLINE if kit.is_online(time_us) else State.OFFLINE
