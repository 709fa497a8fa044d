"""Arrays that are slow to derive, kept in the user's cache folder without pickle."""

import hashlib
import logging
import os
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from bodyhub_cloud.training.datasets.records import Recording

Arrays = Mapping[str, NDArray[Any]]
_log = logging.getLogger(__name__)


def cache_folder() -> Path:
    if folder := os.environ.get("BODYHUB_CACHE"):
        return Path(folder)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bodyhub"


def cached_arrays(name: str, key: object, compute: Callable[[], Arrays]) -> Arrays:
    """Return `compute()`, or its earlier result for an equal `repr(key)`.

    The key must cover all that the result depends on, including a version of the code.
    A damaged entry is computed again, and a folder that cannot be written only costs time.
    """
    path = cache_folder() / f"{name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.npz"
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            return dict(stored)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        pass
    arrays = compute()
    try:
        _store(path, arrays)
    except OSError as error:
        _log.warning("Cannot cache in %s (%s). Set BODYHUB_CACHE.", path.parent, error.strerror)
    return arrays


def cached_recordings(
    name: str, fingerprint: str, read: Callable[[], Iterable[Recording]]
) -> tuple[Recording, ...]:
    """As `cached_arrays`. An index in JSON holds the recordings, with a key for each array."""
    found: dict[str, NDArray[Any]] = {}

    def keep(array: NDArray[Any]) -> str:
        key = str(len(found))
        found[key] = np.ascontiguousarray(array)
        return key

    def compute() -> Arrays:
        index = msgspec.json.encode(list(read()), enc_hook=keep)
        return {**found, "index": np.frombuffer(index, np.uint8)}

    arrays = cached_arrays(f"recordings-{name}", fingerprint, compute)
    return msgspec.json.decode(
        arrays["index"].tobytes(), type=tuple[Recording, ...], dec_hook=lambda _, key: arrays[key]
    )


def _store(path: Path, arrays: Arrays) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        draft = Path(scratch, path.name)
        np.savez(draft, allow_pickle=False, **arrays)
        draft.replace(path)
