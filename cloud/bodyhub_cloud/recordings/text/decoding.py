"""Turns text in any common encoding, with any line ends, into blocks of whole UTF-8 lines.

charset-normalizer does not fit: in a table of numbers it has too few letters to go by, and reads
Windows-1252's `Muñoz` as `Muńoz` and `(µs)` as Chinese.
"""

import codecs
import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import chain

from bodyhub_cloud.recordings.errors import FORMATS_REMEDY, RecordingError

MAX_LINE_BYTES = 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]")
# What text in another script looks like when it is read as Windows-1252.
_NOT_WESTERN = re.compile(r"[^\0-\x7f]{3,}|[^\0-\x7f][¡-¿ƒ†‡‰]|[¡-¿ƒ†‡‰][^\0-\x7f]")


def line_blocks(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Every line ends in LF, except that the file's last comes alone if it has no end."""
    rest = b""
    for block in in_single_bytes(iter(blocks)):
        text = rest + block.replace(b"\0", b"").replace(b"\x1a", b"")
        held = b"\r" if text.endswith(b"\r") else b""  # its LF may be in the next block
        if b"\r" in text:
            text = text.removesuffix(held).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        end = text.rfind(b"\n") + 1
        rest = text[end:] + held
        if len(rest) > MAX_LINE_BYTES:
            raise RecordingError(
                f"a line is longer than the limit of {MAX_LINE_BYTES // 2**20} MiB",
                "Give a table with one row to a line.",
            )
        if end:
            yield _as_utf8(text[:end])
    if rest:
        yield _as_utf8(rest.replace(b"\r", b"\n"))


def plain_characters(text: str) -> str:
    """Full-width digits, typographic minus signs and unusual spaces as their ASCII fellows."""
    return unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-")


def text_start(head: bytes) -> str:
    """A file's first bytes as text, without any mark or space in front."""
    text = head.decode(_wide_encoding(head[:1024]) or "utf-8", "replace")
    return text.lstrip("\ufeff \t\r\n").replace("\r\n", "\n").replace("\r", "\n")


def is_binary(head: bytes) -> bool:
    return len(_CONTROL.findall(head)) > 0.02 * len(head) or bool(
        head and not head.strip(b"\0\xff")
    )


def in_single_bytes(blocks: Iterator[bytes]) -> Iterator[bytes]:
    first = next(blocks, b"")
    encoding = _wide_encoding(first[:1024])
    if encoding is None:
        if is_binary(first[:4096]):
            raise RecordingError("this is binary data in no known format", FORMATS_REMEDY)
        yield from chain([first], blocks)
    else:
        decoder = codecs.getincrementaldecoder(encoding)("replace")
        yield from (decoder.decode(block).encode() for block in chain([first], blocks))


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.4 * len(head) and min(even, odd) < 0.05 * len(head):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _as_utf8(lines: bytes) -> bytes:
    if lines.isascii():
        return lines
    try:
        text = lines.decode()
    except UnicodeDecodeError:
        # Digits, separators and the names that we look for are the same in every code page.
        text = _NOT_WESTERN.sub("\ufffd", lines.decode("cp1252", "replace"))
    return text.replace("\ufeff", "").replace("\u200b", "").encode()
