"""Hashing of passwords and of random secrets."""

import hashlib
import secrets
import threading
import unicodedata
from functools import cache

from argon2 import PasswordHasher
from argon2.exceptions import InvalidHashError, VerificationError

from bodyhub_cloud.core.errors import InvalidError

PASSWORD_LENGTH = (12, 256)
_MIN_DISTINCT_CHARACTERS = 5
_hasher = PasswordHasher(time_cost=3, memory_cost=32 * 1024, parallelism=1)  # Argon2id
_turns = threading.BoundedSemaphore(4)  # so that a burst of log-ins cannot exhaust the memory


def new_password() -> str:
    """About 99 random bits, in groups that can be read aloud."""
    alphabet = "abcdefghjkmnpqrstuvwxyz23456789"
    return "-".join("".join(secrets.choice(alphabet) for _ in range(5)) for _ in range(4))


def hash_password(password: str) -> str:
    shortest, longest = PASSWORD_LENGTH
    if not shortest <= len(password) <= longest or len(set(password)) < _MIN_DISTINCT_CHARACTERS:
        raise InvalidError(
            "The password is too short, too long or too repetitive",
            f"Use {shortest} to {longest} characters. A few unrelated words work well.",
        )
    with _turns:
        return _hasher.hash(_to_bytes(password))


def password_matches(password_hash: str | None, password: str) -> bool:
    """Takes as long without a hash as with one, so timing does not reveal which accounts exist."""
    try:
        with _turns:
            return _hasher.verify(password_hash or _decoy_hash(), _to_bytes(password))
    except (VerificationError, InvalidHashError):
        return False


def digest(secret: str) -> str:
    """What is stored in place of a session's or a token's secret, which is too long to guess."""
    return hashlib.sha256(_to_bytes(secret)).hexdigest()


def _to_bytes(text: str) -> bytes:
    # Keyboards differ in how they compose accented letters.
    return unicodedata.normalize("NFKC", text).encode(errors="surrogatepass")


@cache
def _decoy_hash() -> str:
    return _hasher.hash(secrets.token_bytes(32))
