"""Opens text files however an editor saved them."""

import codecs
import io
from pathlib import Path
from typing import TextIO

from bodyhub_gateway.errors import ConfigError

UNREADABLE = "\N{REPLACEMENT CHARACTER}"


def open_text(path: Path) -> TextIO:
    """Open UTF-8, UTF-16 or UTF-32 text with any line ends. Other bytes read as UNREADABLE."""
    try:
        file = path.open("rb")
    except PermissionError:
        raise ConfigError(f"{path} may not be read", "Run the command with sudo.") from None
    except OSError as error:
        raise ConfigError(f"{path} cannot be read: {error.strerror}", "Check the path.") from None
    return io.TextIOWrapper(file, _encoding(file.peek(4)[:4]), errors="replace")


def read_text(path: Path, max_characters: int) -> str:
    with open_text(path) as file:
        text = file.read(max_characters + 1)
    if len(text) > max_characters:
        raise ConfigError(
            f"{path} is over the limit of {max_characters} characters",
            "Check that it is the right file.",
        )
    return text.lstrip("\N{ZERO WIDTH NO-BREAK SPACE}")


def _encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if start[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if start[:1] == b"\0" else "utf-8-sig"
