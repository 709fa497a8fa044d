"""Messages name options as flags. To a Python caller, they are keyword arguments."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from bodyhub_shared.errors import BodyhubError

# A flag, and any example of its value.
_FLAG = re.compile(
    r"(?<![^\s(])--([a-z]+(?:-[a-z]+)*)\b(?: ([^\s,]*[/:][^\s,]*\w|[dmy]{3}\b|m?g\b|[A-Z,]+,Z))?"
)
_flags_kept = ContextVar("flags_kept", default=False)


@contextmanager
def keeping_flags() -> Iterator[None]:
    """For a command, whose user does type flags."""
    token = _flags_kept.set(True)
    try:
        yield
    finally:
        _flags_kept.reset(token)


def reword(text: str) -> str:
    """`--tz Europe/London` becomes `tz="Europe/London"`, and `--rate-hz` becomes `rate_hz`."""
    return text if _flags_kept.get() else _FLAG.sub(_as_argument, text)


@contextmanager
def rewording_errors() -> Iterator[None]:
    try:
        yield
    except BodyhubError as error:
        error.args = error.cause, error.remedy = reword(error.cause), reword(error.remedy)
        raise


def _as_argument(flag: re.Match[str]) -> str:
    name = flag[1].replace("-", "_")
    return f'{name}="{flag[2]}"' if flag[2] else f"`{name}`"
