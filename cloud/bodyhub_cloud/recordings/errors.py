"""How a file is refused."""

from collections.abc import Iterator
from contextlib import contextmanager

from bodyhub_shared.errors import BodyhubError

FORMATS_REMEDY = (
    "Raw acceleration is needed: give a CSV, .xlsx or Parquet table, a .gt3x, .cwa or GENEActiv "
    ".bin file, a Movesense log, or a phone app's zip."
)
_PHONE_REMEDY = (
    "From Sensor Logger, give the whole zip or TotalAcceleration.csv; in phyphox, record "
    "'Acceleration with g'."
)


class RecordingError(BodyhubError):
    """A file cannot be read, or could be read in more than one way."""


class NotRawError(RecordingError):
    """It holds something that was made from acceleration, and cannot be turned back into it."""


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


def epoch_counts(device: str = "") -> RecordingError:
    """`device` is one that keeps nothing else."""
    if device:
        return NotRawError(
            f"this is an {device} export of epoch counts, not raw acceleration",
            f"Raw acceleration is needed, and an {device} export cannot be converted to it. Use a "
            "logger that keeps it, such as an ActiGraph, Axivity, GENEActiv or activPAL.",
        )
    return NotRawError(
        "it holds epoch counts or other summaries, not raw acceleration",
        "Raw acceleration is needed: export the raw data, or give the device's own file.",
    )


def gravity_removed() -> RecordingError:
    return NotRawError(
        "its acceleration has had gravity removed, so posture cannot be told",
        f"Give raw acceleration, and not linear or user acceleration. {_PHONE_REMEDY}",
    )


def gravity_only() -> RecordingError:
    return NotRawError(
        "it holds only the direction of gravity, with the movement taken out",
        f"Give raw acceleration, which has both. {_PHONE_REMEDY}",
    )


def undated(cause: str) -> RecordingError:
    return RecordingError(
        cause,
        "Give the time of the first row with --start, such as --start 2026-03-02T09:00+01:00.",
    )
