"""A file's bytes in blocks, out of any gzip or zip wrapping and within the stated limits."""

import copy
import gzip
import io
import stat
import struct
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import IO, Self

from bodyhub_cloud.recordings.errors import RecordingError

BLOCK_BYTES = 4 * 2**20
MAX_BYTES = 16 * 2**30
# An archive may unpack to the larger of these. Real recordings shrink 3 to 30 times.
MAX_UNPACK_RATIO = 200
FREE_UNPACK_BYTES = 512 * 2**20
MAX_ZIP_MEMBERS = 100

_GZIP = b"\x1f\x8b"
_ZIP = b"PK\x03\x04"
ARCHIVE_SIGNATURES = (_GZIP, _ZIP)
_MAX_NESTING = 2  # a workbook or a .gt3x is itself a zip
_LOCAL_HEADER = struct.Struct("<8xH8xI4xHH")  # method, packed size, name length, extra length
_MAX_DIRECTORY_BYTES = 8 * 2**20
_SMALL_GZIP_BYTES = 16 * 2**20
_COPY_AGAIN = "Copy or download it again."

_Read = Callable[[], Iterator[bytes]]


class Source:
    """Bytes that can be read from the start any number of times."""

    def __init__(self, path: Path, name: str = "") -> None:
        try:
            status = path.stat()
            if not stat.S_ISREG(status.st_mode):
                raise RecordingError("this is not a file", "Name the file, not a folder or pipe.")
            self._file = _GuardedFile(io.FileIO(path))
        except OSError as error:
            raise RecordingError(
                (error.strerror or "cannot be opened").lower(),
                "Check the path and its permissions.",
            ) from None
        weakref.finalize(self, self._file.close)
        self.cut_off = False
        self.name = name or path.name
        self.container: str | None = None  # the format from which its text was converted
        self.member_bytes: dict[str, int] = {}
        self._member_readers: Mapping[str, _Read] = {}
        self._outer: tuple[Source, ...] = ()  # which keep the file open
        self._nesting = 0
        self._size = status.st_size
        self._limit = min(MAX_BYTES, max(FREE_UNPACK_BYTES, MAX_UNPACK_RATIO * self._size))
        self._check_size(self._size)
        self._read: _Read = self._plain
        self._unwrap()

    @property
    def members(self) -> list[str]:
        """Of a zip."""
        return list(self._member_readers)

    @property
    def share_read(self) -> float:
        return min(self._file.tell() / max(self._size, 1), 1.0)

    def blocks(self) -> Iterator[bytes]:
        total = 0
        with _unpacking():
            for block in self._read():
                total += len(block)
                self._check_size(total)
                yield block

    def head(self, size: int) -> bytes:
        head = b""
        for block in self.blocks():
            head += block[: size - len(head)]
            if len(head) == size:
                break
        return head

    def select(self, member: str) -> None:
        """Make `blocks` give this member of the zip."""
        self._read = self._member_readers[member]

    def member(self, name: str, *, unpack: bool = True) -> Self:
        """A member as a source of its own, within the limits of this one."""
        inner = self.converted(self.container, read=self._member_readers[name])
        inner.name, inner._nesting = name, self._nesting + 1
        if unpack and inner._nesting < _MAX_NESTING and inner.head(4).startswith((_GZIP, _ZIP)):
            inner._unpack_to_disk()
            inner._unwrap()
        return inner

    def converted(
        self,
        container: str | None,
        *,
        read: _Read | None = None,
        members: Mapping[str, _Read] | None = None,
    ) -> Self:
        """The same file, seen as other bytes or as other members."""
        inner = copy.copy(self)
        inner.container, inner._outer = container, (self,)
        inner._read, inner._member_readers = read or self._read, members or {}
        return inner

    def seekable(self) -> IO[bytes]:
        """The bytes as a file, for a library that moves about in them."""
        if self._read != self._plain:
            self._unpack_to_disk()
        self._file.guarded = False
        return self._file

    def _unwrap(self) -> None:
        if self.head(2) == _GZIP:
            self._read = self._gunzipped
            if self.head(4) == _ZIP:
                self._unpack_to_disk()
            elif self._size <= _SMALL_GZIP_BYTES:
                for _ in self.blocks():  # meets the limit far sooner than parsing would
                    pass
        if self.head(4) == _ZIP:
            with _unpacking():
                self._member_readers = self._list_zip()

    def _check_size(self, size: int) -> None:
        if size > MAX_BYTES:
            raise RecordingError(
                f"it holds more than the limit of {MAX_BYTES // 2**30} GiB",
                "Export the recording in parts.",
            )
        if size > self._limit:
            raise RecordingError(
                f"it unpacks to more than the limit of {MAX_UNPACK_RATIO} times its size",
                "If it is a recording, unpack it first.",
            )

    def _plain(self, start: int = 0, size: int = MAX_BYTES) -> Iterator[bytes]:
        while size > 0:
            self._file.seek(start)  # another member may have been read in between
            if not (block := self._file.read(min(BLOCK_BYTES, size))):
                break
            start, size = start + len(block), size - len(block)
            yield block

    def _gunzipped(self) -> Iterator[bytes]:
        self._file.seek(0)
        block = bytearray()
        try:
            with gzip.GzipFile(fileobj=self._file, mode="rb") as file:
                # Unlike `read`, `read1` hands over what came before the point of a cut.
                while part := file.read1(BLOCK_BYTES):
                    block += part
                    if len(block) >= BLOCK_BYTES:
                        yield bytes(block)
                        block.clear()
        except EOFError:
            self.cut_off = True
        yield bytes(block)

    def _unpack_to_disk(self) -> None:
        file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (it lives as long as the source)
        weakref.finalize(self, file.close)
        file.writelines(self.blocks())
        self._size = file.tell()
        self._file, self._read = _GuardedFile(file), self._plain

    def _list_zip(self) -> dict[str, _Read]:
        try:
            archive = zipfile.ZipFile(self._file)
        except zipfile.BadZipFile:
            self.cut_off = True
            return self._list_cut_zip()
        entries = [entry for entry in archive.infolist() if not entry.is_dir()]
        if len(entries) > MAX_ZIP_MEMBERS:
            raise _too_many_members()
        if any(entry.flag_bits & 1 for entry in entries):
            raise RecordingError("the archive has a password", "Unpack it first.")
        if any(entry.compress_type not in (0, zipfile.ZIP_DEFLATED) for entry in entries):
            raise RecordingError("the archive is packed in an unusual way", "Unpack it first.")
        self.member_bytes = {entry.filename: entry.file_size for entry in entries}
        self._check_size(sum(entry.file_size for entry in entries))

        def reader(entry: zipfile.ZipInfo) -> _Read:
            def read() -> Iterator[bytes]:
                with closing(archive.open(entry)) as file:
                    yield from iter(lambda: file.read(BLOCK_BYTES), b"")

            return read

        return {entry.filename: reader(entry) for entry in entries}

    def _list_cut_zip(self) -> dict[str, _Read]:
        """A zip's directory is at its end, but each member also has a header of its own."""

        def reader(method: int, start: int, size: int) -> _Read:
            if method == zipfile.ZIP_STORED:
                return lambda: self._plain(start, size)
            return lambda: _inflated(self._plain(start, size))

        readers, position = {}, 0
        for _ in range(MAX_ZIP_MEMBERS):
            self._file.seek(position)
            header = self._file.read(_LOCAL_HEADER.size)
            if len(header) < _LOCAL_HEADER.size or not header.startswith(_ZIP):
                break
            method, size, name_bytes, extra_bytes = _LOCAL_HEADER.unpack(header)
            name = self._file.read(name_bytes).decode(errors="replace")
            start = position + len(header) + name_bytes + extra_bytes
            readers[name] = reader(method, start, size or self._size)
            position = start + (size or self._size)
        return readers


class _GuardedFile(io.BufferedReader):
    """`zipfile` reads a directory in one call, whatever size it claims to have."""

    guarded = True

    def read(self, size: int | None = -1, /) -> bytes:
        if self.guarded and size is not None and size > _MAX_DIRECTORY_BYTES:
            raise _too_many_members()
        return super().read(size)


def _too_many_members() -> RecordingError:
    return RecordingError(
        f"the archive holds more than the limit of {MAX_ZIP_MEMBERS} files",
        "Unpack it, and give one recording at a time.",
    )


def _inflated(blocks: Iterator[bytes]) -> Iterator[bytes]:
    inflater = zlib.decompressobj(-zlib.MAX_WBITS)
    for block in blocks:
        while block and not inflater.eof:
            yield inflater.decompress(block, BLOCK_BYTES)
            block = inflater.unconsumed_tail


@contextmanager
def _unpacking() -> Iterator[None]:
    try:
        yield
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        NotImplementedError,
        OSError,
        OverflowError,
        ValueError,
    ):
        raise RecordingError("the file is damaged and cannot be unpacked", _COPY_AGAIN) from None
