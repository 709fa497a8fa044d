"""The enrolment file: what the cloud issues so that one gateway can connect. It is a secret."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.topics import ID_PATTERN

MAX_ENROLMENT_BYTES = 64 * 1024


class Enrolment(Struct, frozen=True, kw_only=True):
    version: Literal[1] = 1
    # Also the MQTT user name and client id.
    gateway_id: Annotated[str, Meta(pattern=rf"^{ID_PATTERN}\Z")]
    host: Annotated[str, Meta(min_length=1, max_length=253)]
    port: Annotated[int, Meta(ge=1, le=65535)]
    password: str
    # The only authority to trust for the broker. None means no TLS, which is for loopback alone.
    ca_pem: str | None = None

    def __repr__(self) -> str:
        return f"Enrolment({self.gateway_id!r} at {self.host}:{self.port})"


def encode_enrolment(enrolment: Enrolment) -> bytes:
    return msgspec.json.format(msgspec.json.encode(enrolment)) + b"\n"


def decode_enrolment(text: str) -> Enrolment:
    remedy = "Download the gateway's enrolment file again, and use it unchanged."
    if len(text) > MAX_ENROLMENT_BYTES:
        raise BodyhubError("The file is too large to be an enrolment file", remedy)
    try:
        return msgspec.json.decode(text, type=Enrolment)
    except (msgspec.DecodeError, RecursionError, UnicodeError) as error:
        raise BodyhubError(f"The enrolment file is not valid: {error}", remedy) from None
