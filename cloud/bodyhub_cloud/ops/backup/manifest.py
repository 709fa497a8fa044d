"""`manifest.json`, which is written last: a folder without one is not a whole backup."""

import hashlib
import os
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from bodyhub_cloud.ops.deployment.private_files import write_whole
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.versions import stated_version

VERSION = 1
_NAME = "manifest.json"
_MAX_BYTES = 1_000_000
_FileName = Annotated[str, Meta(pattern=r"^(sql|log|lan)/[\w-][\w.-]*\Z")]
_USE_ANOTHER = "Copy the backup again, or use another."


class Manifest(Struct, frozen=True, kw_only=True):
    version: int
    created_us: Annotated[int, Meta(ge=0, lt=2**53)]
    revision: Annotated[str, Meta(pattern=r"^\d{4}\Z")]  # of the SQL schema
    rows: dict[str, int]
    ca_pem: str | None
    files: dict[_FileName, str]  # SHA-256


def seal(
    folder: Path, created_us: int, revision: str, rows: dict[str, int], ca_pem: str | None
) -> Manifest:
    files = {name: _digest(folder / name, flush=True) for name in _contents(folder)}
    sealed = Manifest(
        version=VERSION,
        created_us=created_us,
        revision=revision,
        rows=rows,
        ca_pem=ca_pem,
        files=files,
    )
    write_whole(folder / _NAME, msgspec.json.format(msgspec.json.encode(sealed)))
    return sealed


def verify(folder: Path) -> Manifest:
    found = _read(folder / _NAME)
    tables = {name for name in _contents(folder) if name.endswith(".parquet")}
    for name in sorted({*found.files, *tables, "sql/patients.parquet"}):
        path = folder / name
        if not path.is_file() or _digest(path) != found.files.get(name):
            raise BodyhubError(f"{path} is missing, damaged or not of this backup", _USE_ANOTHER)
    return found


def _read(path: Path) -> Manifest:
    if not path.is_file():
        raise BodyhubError(
            f"{path.parent} is not a whole backup: it has no {_NAME}",
            "Give a folder that `bodyhub backup` finished writing.",
        )
    with path.open("rb") as file:
        text = file.read(_MAX_BYTES)
    try:
        if (version := stated_version(text)) > VERSION:
            raise BodyhubError(
                f"The backup is in format {version}, from a later release", "Upgrade bodyhub."
            )
        return msgspec.json.decode(text, type=Manifest)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise BodyhubError(f"{path} is damaged: {error}", _USE_ANOTHER) from None


def _contents(folder: Path) -> list[str]:
    """Without the hidden files that file managers leave behind."""
    return sorted(path.relative_to(folder).as_posix() for path in folder.glob("*/[!.]*"))


def _digest(path: Path, *, flush: bool = False) -> str:
    with path.open("rb") as file:
        if flush:
            os.fsync(file.fileno())
        return hashlib.file_digest(file, "sha256").hexdigest()
