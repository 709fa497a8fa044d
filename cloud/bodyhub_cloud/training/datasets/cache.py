"""Arrays that are slow to derive, kept in the user's cache folder without pickle."""

import hashlib
import logging
import os
import tempfile
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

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


def _store(path: Path, arrays: Arrays) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        draft = Path(scratch, path.name)
        np.savez(draft, allow_pickle=False, **arrays)
        draft.replace(path)
