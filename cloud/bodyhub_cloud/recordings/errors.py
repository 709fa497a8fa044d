"""How a file is refused."""

from collections.abc import Iterator
from contextlib import contextmanager

from bodyhub_shared.errors import BodyhubError


class RecordingError(BodyhubError):
    """A file cannot be read, or could be read in more than one way."""


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put a file's name in front of the refusals raised inside."""
    try:
        yield
    except RecordingError as error:
        raise RecordingError(f"{name}: {error.cause}", error.remedy) from None


def quoted(text: str) -> str:
    """A cell as a message shows it: short, and with control characters escaped."""
    return repr(text if len(text) <= 40 else f"{text[:40]}…")


def epoch_counts() -> RecordingError:
    return RecordingError(
        "it holds epoch counts or other summaries, not raw acceleration",
        "Raw acceleration is needed: export the raw data, or give the device's own file.",
    )


def gravity_removed() -> RecordingError:
    return RecordingError(
        "its acceleration has had gravity removed, so posture cannot be told",
        "Record or export raw acceleration, with gravity, and not linear or user acceleration.",
    )
