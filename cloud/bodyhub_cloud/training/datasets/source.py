"""A data set's files, read in place from a zip archive or an unpacked folder."""

import hashlib
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from scipy.io.matlab import MatReadError

from bodyhub_cloud.training.datasets.records import DatasetError

MAX_FILE_BYTES = 1 << 30
_REMEDY = "Give the publisher's archive, or the folder that it unpacks to, unchanged."
_DAMAGE = (ValueError, LookupError, EOFError, OSError, zlib.error, zipfile.BadZipFile, MatReadError)


class _Entry(NamedTuple):
    size: int
    stamp: int  # a checksum or a modification time


class Source:
    def __init__(self, path: Path, archive: zipfile.ZipFile | None) -> None:
        self.path = path
        self._archive = archive
        entries = _list_folder(path) if archive is None else _list_archive(archive)
        self._entries = {name: entries[name] for name in sorted(entries) if not _is_litter(name)}

    def find(self, pattern: str) -> list[re.Match[str]]:
        """The files whose path ends with `pattern`, at any depth. `.string` is the whole path."""
        expression = re.compile(f"(?:^|/){pattern}$", re.IGNORECASE)
        return [match for name in self._entries if (match := expression.search(name))]

    def fingerprint(self) -> str:
        return hashlib.sha256(ascii(self._entries).encode()).hexdigest()[:16]

    @contextmanager
    def reading(self, name: str) -> Iterator[bytes]:
        """A file's content. A failure to parse it within the block is reported with its name."""
        if name not in self._entries:
            raise DatasetError(f"{self.path} lacks {name}", _REMEDY)
        if self._entries[name].size > MAX_FILE_BYTES:
            raise DatasetError(f"{self.path}: {name} is larger than 1 GiB", _REMEDY)
        try:
            yield self._archive.read(name) if self._archive else (self.path / name).read_bytes()
        except _DAMAGE as error:
            reason = str(error).partition("\n")[0][:200]
            raise DatasetError(f"{self.path}: cannot read {name} ({reason})", _REMEDY) from error


@contextmanager
def open_source(path: Path) -> Iterator[Source]:
    if path.is_dir():
        yield Source(path, None)
        return
    try:
        archive = zipfile.ZipFile(path)
    except FileNotFoundError:
        raise DatasetError(f"{path} does not exist", _REMEDY) from None
    except zipfile.BadZipFile:
        raise DatasetError(f"{path} is not a whole zip archive", _REMEDY) from None
    with archive:
        yield Source(path, archive)


def _list_archive(archive: zipfile.ZipFile) -> dict[str, _Entry]:
    return {i.filename: _Entry(i.file_size, i.CRC) for i in archive.infolist() if not i.is_dir()}


def _list_folder(folder: Path) -> dict[str, _Entry]:
    files = ((path, path.stat()) for path in folder.rglob("*") if path.is_file())
    return {p.relative_to(folder).as_posix(): _Entry(s.st_size, s.st_mtime_ns) for p, s in files}


def _is_litter(name: str) -> bool:
    return any(part.startswith(".") or part == "__MACOSX" for part in name.split("/"))
