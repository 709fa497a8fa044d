"""MQTT topics, and the identifiers that may stand in them. No topic names a patient."""

import re
from enum import StrEnum

from bodyhub_shared.errors import WireError

ID_PATTERN = r"[a-z0-9][a-z0-9_-]{0,23}"
ID_RULE = "1 to 24 lower-case letters, digits, '-' or '_', starting with a letter or digit"
_ID = re.compile(ID_PATTERN)
_ROOT = "bodyhub"


class Channel(StrEnum):
    BATCH = "batch"  # gateway to cloud
    HEALTH = "health"  # gateway to cloud
    RECEIPT = "receipt"  # cloud to gateway


def is_id(text: str) -> bool:
    """Whether `text` can name a gateway or a sensor."""
    return _ID.fullmatch(text) is not None


def topic(gateway_id: str, channel: Channel) -> str:
    """The topic of one gateway's channel; with `+` for the id, the filter for all gateways."""
    return f"{_ROOT}/{gateway_id}/{channel}"


def parse_topic(name: str) -> tuple[str, Channel]:
    """The gateway and the channel that a topic names."""
    match name.split("/"):
        case [root, gateway_id, "batch" | "health" | "receipt" as channel] if (
            root == _ROOT and is_id(gateway_id)
        ):
            return gateway_id, Channel(channel)
    raise WireError("The topic is not a gateway's", f"Publish to {_ROOT}/<gateway id>/batch.")
