"""Broker passwords, hashed as Mosquitto does it, so that its list can be rebuilt from the registry.

A password is 256 random bits, never a person's choice. A slow hash would add no safety, and would
stall a broker to which thousands of gateways return at once.
"""

import hashlib
import hmac
import secrets
from base64 import b64decode, b64encode
from typing import NamedTuple, Self

_SCHEME = "7"  # PBKDF2 with SHA-512, in Mosquitto's numbering
_ITERATIONS = 101
_SALT_BYTES = 12


class PasswordHash(NamedTuple):
    iterations: int
    salt: str  # Base64, as is the digest
    digest: str

    @classmethod
    def of(cls, password: str) -> Self:
        salt = b64encode(secrets.token_bytes(_SALT_BYTES)).decode()
        return cls(_ITERATIONS, salt, _digest(password, salt, _ITERATIONS))

    @classmethod
    def parse(cls, text: str) -> Self:
        iterations, salt, digest = text.removeprefix(f"${_SCHEME}$").split("$")
        return cls(int(iterations), salt, digest)

    def matches(self, password: str) -> bool:
        return hmac.compare_digest(self.digest, _digest(password, self.salt, self.iterations))

    def __str__(self) -> str:
        return f"${_SCHEME}${self.iterations}${self.salt}${self.digest}"


def new_password() -> str:
    """Hexadecimal, so that it needs no quoting in a URL, a file or a command."""
    return secrets.token_hex(32)


def _digest(password: str, salt: str, iterations: int) -> str:
    key = hashlib.pbkdf2_hmac("sha512", password.encode(), b64decode(salt), iterations)
    return b64encode(key).decode()
