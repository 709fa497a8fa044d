"""A logger's serial commands."""

import os
import re
import select
import termios
import time
import tty
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from bodyhub_gateway.errors import SensorError
from bodyhub_shared.samples import SECOND_US

ANSWER_S = 3.0
FORMAT_S = 30.0
PLUG_IN_AGAIN = "Unplug it and plug it in again. If this repeats, try another cable."
_MAX_LINE_BYTES = 4096


class UnpluggedError(Exception):
    """The end of every visit, and no fault."""


@dataclass(frozen=True, slots=True)
class Identity:
    model: str
    firmware: str
    serial: int


class Port:
    def __init__(self, path: Path) -> None:
        try:
            self._fd = os.open(path, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
        except OSError as error:
            raise SensorError(
                f"{path} cannot be opened: {error.strerror}",
                "Plug the logger in, and give its serial port as a member of the group `dialout`.",
            ) from None
        if not os.isatty(self._fd):
            self.close()
            raise SensorError(f"{path} is not a serial port", "Give one such as /dev/ttyACM0.")
        with _while_plugged_in():
            tty.setraw(self._fd)
        self._heard = b""

    def close(self) -> None:
        os.close(self._fd)

    def wait(self, seconds: float) -> None:
        """Do nothing, but notice at once if the cable is pulled."""
        deadline_s = time.monotonic() + seconds
        while self._line(deadline_s) is not None:
            pass

    def identity(self) -> Identity:
        kind, firmware, serial = self._ask("ID", r"ID=(CWA|AX6),\w+,(\w{1,9}),(\d{1,10})\b.*")
        return Identity("AX3" if kind == "CWA" else kind, firmware, int(serial))

    def battery_percent(self) -> int:
        return min(int(self._ask("SAMPLE 1", r"\$BATT=\d+,\d+,mV,(\d+)\b.*")[0]), 100)

    def clock_us(self) -> int | None:
        """In whole seconds. None if the clock holds no date."""
        (text,) = self._ask("TIME", r"\$?TIME=(.*)")
        try:
            moment = datetime.strptime(re.sub(r"\D", " ", text), "%Y %m %d %H %M %S")  # noqa: DTZ007
        except ValueError:
            return None
        return int(moment.replace(tzinfo=UTC).timestamp()) * SECOND_US

    def set_clock(self, time_us: int) -> None:
        moment = datetime.fromtimestamp(round(time_us / SECOND_US), UTC)
        self._ask(f"TIME {moment:%Y-%m-%d %H:%M:%S}", r"\$?TIME=.*")

    def log_whenever_unplugged(self) -> None:
        self._ask("HIBERNATE 0", "HIBERNATE=.*")
        self._ask("STOP -1", "STOP=.*")

    def begin_file(self, rate: str, session: int, *, erase: bool) -> None:
        """Only this makes the settings last. The drive must not be mounted."""
        self._ask(f"RATE {rate}", rf"RATE={rate.partition(',')[0]},.*")
        self._ask(f"SESSION {session}", f"SESSION={session}")
        self._ask("FORMAT QC" if erase else "COMMIT", "COMMIT", FORMAT_S)

    def _ask(self, command: str, answer: str, within_s: float | None = None) -> tuple[str, ...]:
        self.wait(0)  # a refusal is followed by the old setting, in the form of a success
        with _while_plugged_in():
            os.write(self._fd, f"\r\n{command}\r\n".encode())
        name, deadline_s = command.split()[0], time.monotonic() + (within_s or ANSWER_S)
        while (line := self._line(deadline_s)) is not None:
            if line.startswith("ERROR: Locked"):
                raise SensorError(
                    "It is locked, so it can be neither set up nor erased",
                    "Remove its lock code with Axivity's software, and plug it in again.",
                )
            if line.startswith("ERROR"):
                raise SensorError(f"It refused {name} with {line[:80]!r}", PLUG_IN_AGAIN)
            if found := re.fullmatch(answer, line):
                return found.groups()
        raise SensorError(f"It does not answer {name} as an Axivity should", PLUG_IN_AGAIN)

    def _line(self, deadline_s: float) -> str | None:
        while b"\n" not in self._heard:
            left_s = deadline_s - time.monotonic()
            if left_s < -ANSWER_S or not select.select([self._fd], [], [], max(left_s, 0))[0]:
                return None
            with _while_plugged_in():
                if not (data := os.read(self._fd, _MAX_LINE_BYTES)):
                    raise UnpluggedError
            self._heard = self._heard[-_MAX_LINE_BYTES:] + data
        line, _, self._heard = self._heard.partition(b"\n")
        return line.decode("ascii", "replace").strip()


@contextmanager
def _while_plugged_in() -> Iterator[None]:
    try:
        yield
    except BlockingIOError:
        raise SensorError("Its serial port is stuck", PLUG_IN_AGAIN) from None
    except (OSError, termios.error):
        raise UnpluggedError from None
