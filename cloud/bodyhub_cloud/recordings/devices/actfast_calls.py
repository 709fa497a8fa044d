"""Calls actfast on one piece of a file at a time, as it holds whatever it reads in memory."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bodyhub_cloud.recordings.errors import RecordingError


def decode_piece(content: bytes) -> Mapping[str, Any]:
    """The tables in a small file that has these bytes."""
    import actfast

    with tempfile.TemporaryDirectory(prefix="bodyhub-") as folder:
        path = Path(folder, "piece")
        path.write_bytes(content)
        try:
            return actfast.read(path)["timeseries"]
        except BaseException as error:  # a Rust panic is not an Exception
            if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                raise
            raise damaged() from None


def damaged() -> RecordingError:
    return RecordingError(
        "the file is damaged and cannot be decoded",
        "Download it from the device again, or export a raw CSV with the maker's software.",
    )
