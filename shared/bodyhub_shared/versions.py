"""A stored JSON object's version is read first, as a later one may have any other fields."""

import msgspec


class _Versioned(msgspec.Struct):
    version: int


def stated_version(text: bytes | str) -> int:
    return msgspec.json.decode(text, type=_Versioned).version
