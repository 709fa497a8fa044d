"""Finds the loggers that are plugged in, and mounts their drives."""

import ctypes
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from bodyhub_gateway.errors import SensorError

DEVICES = Path("/sys/bus/usb/devices")
USB_ID = ("04d8", "0057")
DRIVE_WAIT_S = 30
_READ_ONLY = 1 | 2 | 4 | 8  # mount(2): MS_RDONLY, MS_NOSUID, MS_NODEV, MS_NOEXEC
_DETACH = 2


@dataclass(frozen=True, slots=True)
class Logger:
    folder: Path
    model: str
    serial: int

    def has_port(self, port: Path) -> bool:
        return any(tty.name == port.resolve().name for tty in self.folder.glob("*/tty/*"))

    def partition(self) -> Path | None:
        found = self.folder.glob("*/host*/target*/*/block/*/*/partition")
        return min((Path("/dev", path.parent.name) for path in found), default=None)


def plugged_in() -> list[Logger]:
    """What the kernel knows already, so that no logger is disturbed."""
    found = []
    for folder in sorted(DEVICES.glob("*")):
        with suppress(OSError):
            if tuple(_read(folder / name) for name in ("idVendor", "idProduct")) == USB_ID and (
                name := re.fullmatch(r"(CWA|AX6)\w*_([0-9]{1,10})", _read(folder / "serial"))
            ):
                found.append(Logger(folder, name[1].replace("CWA", "AX3"), int(name[2])))
    return found


@contextmanager
def mounted(logger: Logger, wait: Callable[[float], None]) -> Iterator[Path]:
    """The drive, read-only, so that a pulled cable cannot harm it. It comes after the port."""
    for _ in range(DRIVE_WAIT_S):
        wait(1)
        if partition := logger.partition():
            break
    else:
        raise SensorError(
            "It shows no drive, as when it is locked or has never been formatted",
            "Unlock or clear it with Axivity's software, and plug it in again.",
        )
    folder = Path(tempfile.mkdtemp())
    try:
        _call("mount", bytes(partition), bytes(folder), b"vfat", ctypes.c_ulong(_READ_ONLY), None)
        try:
            yield folder
        finally:
            _call("umount2", bytes(folder), _DETACH)
    finally:
        with suppress(OSError):
            folder.rmdir()


def _call(name: str, *arguments: object) -> None:
    """The command `mount` insists on root, where the system call needs only one capability."""
    if getattr(ctypes.CDLL(None, use_errno=True), name)(*arguments):
        raise SensorError(
            f"Its drive cannot be mounted: {os.strerror(ctypes.get_errno())}",
            "Plug it in again. If this repeats, check the drive on a computer, and run the "
            "gateway's installer again.",
        )


def _read(path: Path) -> str:
    return path.read_text(errors="replace").strip()
