"""A simulated Axivity AX3 or AX6: a pty for its serial port, a folder for its drive.

It follows the maker's technical notes, the AX3's firmware and its host library, and none of our
code. It has not been compared with a physical logger. Guessed: the date that a flat battery leaves
on the clock, and that an AX6 words its refusals like an AX3.
"""

import calendar
import ctypes
import errno
import io
import os
import re
import select
import shutil
import struct
import threading
import time
import tty
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bodyhub_shared.samples import Samples

DATA_FILE = "CWA-DATA.CWA"
HEADER_BYTES, BLOCK_BYTES = 1024, 512
START_S = calendar.timegm((2026, 3, 9, 8, 0, 0))
LOST_CLOCK_S = calendar.timegm((2000, 1, 1, 0, 0, 0))
ALWAYS, NEVER = 0, 0xFFFFFFFF
_GYRO_CODES = {2000: 2, 1000: 3, 500: 4, 250: 5, 125: 6}
_IN_ACCESS = 1


def swaying(time_s):
    """Acceleration and rotation at these true times. The fast axis shows an error of 10 ms."""
    waves = np.sin(2 * np.pi * (time_s[:, None] % 86_400) * [1.7, 0.11, 0.0013])
    return waves * [2.5, 0.5, 0.3] + [0, 0, 1], waves * [100, -40, 10]


def playing(samples):
    """The motion of a recording, at its own times."""
    gyro_dps = np.zeros_like(samples.acc_g) if samples.gyro_dps is None else samples.gyro_dps

    def motion(time_s):
        return tuple(
            np.column_stack([np.interp(time_s, samples.time_us / 1e6, axis) for axis in values.T])
            for values in (samples.acc_g, gyro_dps)
        )

    return motion


@dataclass(frozen=True)
class Settings:
    """What the file's header holds. Changes that are not committed go with the cable."""

    session: int = 0
    start: int = ALWAYS
    stop: int = NEVER
    rate_code: int = 73
    gyro_range_dps: int = 0

    @property
    def rate_hz(self):
        return 3200 / 2 ** (15 - (self.rate_code & 15))


UNARMED = Settings(start=NEVER, rate_code=74)


@dataclass
class Run:
    """The truth about one stretch of logging."""

    samples: Samples
    first_block: int
    per_block: int
    ended_by: str  # "plugged", "battery", "memory" or "stop time"
    erased_at_s: float | None = None


@dataclass(frozen=True)
class Erasure:
    at_s: float
    command: str
    runs: list[Run]


class Axivity:
    """Starts unplugged and logging, unless `settings=UNARMED`. Close it, or use it in a `with`.

    Time passes only by `advance`, and by the seconds that COMMIT and FORMAT take. With
    `hold_activation`, those too wait for `advance`.
    """

    def __init__(
        self,
        folder,
        model="AX3",
        *,
        device_id=39434,
        settings=None,
        packed=True,
        fractional=True,
        motion=swaying,
        now_s=START_S,
        clock_error_s=0.0,
        drift_ppm=23.0,
        rate_error=-0.012,
        capacity_bytes=None,
        lock_code=0,
        lock_hides_drive=False,
    ):
        self.model, self.device_id, self.motion = model, device_id, motion
        self.packed, self.fractional = packed and model == "AX3", fractional
        self.drift_ppm, self.rate_error = drift_ppm, rate_error
        self.capacity_bytes = capacity_bytes or {"AX3": 508, "AX6": 1016}[model] * 10**6
        self.lock_code, self.lock_hides_drive = lock_code, lock_hides_drive
        self.usb_serial = f"{'CWA17' if model == 'AX3' else 'AX664'}_{device_id:05}"
        self.port, self.drive = Path(folder) / "tty", Path(folder) / "drive"
        Path(folder).mkdir(parents=True, exist_ok=True)

        self.battery_percent = 80
        self.hold_activation = False
        self.noise = []  # lines sent before each answer
        self.refusals = {}  # a command's beginning: the line sent instead, or None for silence
        self.format_fails = False
        self.on_command = lambda line: None  # called before the logger acts on it

        self.commands, self.violations, self.runs, self.erasures = [], [], [], []
        self.plugged = self.mounted = False

        self._now_s = float(now_s)
        self._clock_set = (self._now_s, self._now_s + clock_error_s)
        self._guard = threading.RLock()
        self._damaged, self._file = [], None
        self._pending = self._pull_command = self._pull_byte = self._watch = None
        self._master = self._server = None
        self._locked = False
        self.settings = self._committed = settings or Settings()
        self._write_header()
        self._logging_since_s = self._now_s

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self.unplug()
        if self._server:
            self._server.join()

    # Time

    def now_s(self):
        """The true Unix time."""
        return self._now_s

    def clock_s(self, true_s=None):
        """What the logger's own clock reads, now or at a true time since it was last set."""
        set_at_s, set_to_s = self._clock_set
        true_s = self._now_s if true_s is None else true_s
        return set_to_s + (true_s - set_at_s) * (1 + self.drift_ppm / 1e6)

    def advance(self, seconds):
        with self._guard:
            self._now_s += seconds
            if self._pending and self._pending[0] <= self._now_s:
                (_, line), self._pending = self._pending, None
                self._activate(line)
                self._show_drive()

    def _true_s(self, stamp):
        if stamp in (ALWAYS, NEVER):
            return np.inf if stamp else -np.inf
        set_at_s, set_to_s = self._clock_set
        return set_at_s + (calendar.timegm(_fields(stamp)) - set_to_s) / (1 + self.drift_ppm / 1e6)

    # What happens to it

    def plug(self):
        """Ends logging. The port and the drive appear, and a flat logger's clock starts again."""
        self.close()
        with self._guard:
            self._end_run("plugged")
            if self._clock_set is None:
                self._clock_set = (self._now_s, LOST_CLOCK_S)
            self.battery_percent = max(self.battery_percent, 20)
            self.plugged, self._locked = True, bool(self.lock_code)
            self._master, slave = os.openpty()
            tty.setraw(slave)
            os.set_blocking(self._master, False)
            self.port.symlink_to(os.ttyname(slave))
            woken, self._wake = os.pipe()
            self._server = threading.Thread(
                target=self._serve, args=(self._master, slave, woken), daemon=True
            )
            self._server.start()
            if not (self._locked and self.lock_hides_drive):
                self._show_drive()

    def unplug(self):
        """The logger restarts from its file's header, and forgets a delayed COMMIT or FORMAT."""
        with self._guard:
            if not self.plugged:
                return
            self.plugged = self.mounted = False
            self._pending = self._pull_command = self._pull_byte = None
            self._hide_drive()
            self.port.unlink()
            os.close(self._wake)
            self.settings = self._committed if self._file else UNARMED
            self._logging_since_s = self._now_s if self.battery_percent else None

    def wear(self, seconds):
        """Off the cable for this long, then on it again."""
        self.unplug()
        self.advance(seconds)
        self.plug()

    def go_flat(self, *, loses_clock=True):
        """Logging ends now. Left long enough, the cell no longer keeps the clock either."""
        self.unplug()
        self._end_run("battery")
        self.battery_percent = 0
        if loses_clock:
            self._clock_set = None

    def damage_block(self, index):
        """Spoils a sample of this block of the file, so that its words no longer sum to zero."""
        self._file[HEADER_BYTES + index * BLOCK_BYTES + 100] ^= 0x55
        run = next(r for r in reversed(self.runs) if r.first_block <= index)
        self._damaged.append((run, index - run.first_block))
        if self.drive.exists():
            self._show_drive()

    def pull_at_command(self, beginning, *, heard=False):
        """The cable comes out at this command: before the logger acts, or before it answers.

        A COMMIT or FORMAT that was `heard` is carried out. To lose one while it is delayed, set
        `hold_activation` and unplug.
        """
        self._pull_command = beginning.upper(), heard

    def pull_at_byte(self, offset):
        """The data file can be read up to here, and no further.

        `open_data` fails there, as a real drive does. A file in a folder cannot fail, so it ends
        there, and once it has been read the cable is out by the next command or `unmount`.
        """
        self._pull_byte = offset
        if self.drive.exists():
            self._show_drive()

    # The drive

    def mount(self):
        with self._guard:
            if not self.drive.exists():
                raise OSError(errno.ENOMEDIUM, os.strerror(errno.ENOMEDIUM))
            self.mounted = True
            return self.drive

    def unmount(self):
        with self._guard:
            self.mounted = False
            self._pull_if_read()

    def open_data(self):
        if not (self.drive / DATA_FILE).exists():
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), DATA_FILE)
        return _OverTheCable(self)

    def content(self):
        """The whole data file, as of the last time that logging ended."""
        return bytes(self._file or b"")

    def _show_drive(self):
        self._hide_drive()
        staged = self.drive.with_name("drive.new")
        staged.mkdir()
        if self._file:
            (staged / DATA_FILE).write_bytes(self._file[: self._pull_byte])
            if self._pull_byte is not None:
                libc = ctypes.CDLL(None)
                self._watch = libc.inotify_init1(os.O_CLOEXEC)
                libc.inotify_add_watch(self._watch, bytes(staged / DATA_FILE), _IN_ACCESS)
        staged.rename(self.drive)

    def _hide_drive(self):
        if self._watch is not None:
            os.close(self._watch)
            self._watch = None
        shutil.rmtree(self.drive, ignore_errors=True)

    def _pull_if_read(self):
        if self._watch is not None and select.select([self._watch], [], [], 0)[0]:
            self.unplug()

    # The truth

    def truth(self, *, erased=True, damaged=False):
        """Every sample ever written, with its true time and its value as stored."""
        parts = []
        for run in self.runs:
            if erased or run.erased_at_s is None:
                spoiled = [block for r, block in self._damaged if r is run and not damaged]
                blocks = np.arange(len(run.samples)) // run.per_block
                parts.append(run.samples[~np.isin(blocks, spoiled)])
        return Samples.concatenate(parts)

    # The file

    def _write_header(self):
        settings = self._committed = self.settings
        header = bytearray(b"\xff" * HEADER_BYTES)
        upper_id, lower_id = divmod(self.device_id, 65536)
        hardware = 0 if self.model == "AX3" else 0x64
        struct.pack_into("<2sHBHI", header, 0, b"MD", 1020, hardware, lower_id, settings.session)
        struct.pack_into("<HIII", header, 11, upper_id or 0xFFFF, settings.start, settings.stop, 0)
        header[26] = 0
        if self.model == "AX6":
            header[35] = _GYRO_CODES.get(settings.gyro_range_dps, 0)
        struct.pack_into("<BIB", header, 36, settings.rate_code, _stamp(self.clock_s()), 51)
        header[64:512] = b" " * 448
        self._file = header + (self._file or b"")[HEADER_BYTES:]

    def leave_out_blocks(self, first, count):
        """As if these had never been written. `truth` does not know of it."""
        start = HEADER_BYTES + first * BLOCK_BYTES
        del self._file[start : start + count * BLOCK_BYTES]

    def _end_run(self, cause):
        """Writes the blocks since logging began. Samples that did not fill a block are lost."""
        since_s, self._logging_since_s = self._logging_since_s, None
        settings = self.settings
        if since_s is None or settings.start >= settings.stop:
            return
        start_s = max(since_s + 1.3, self._true_s(settings.start))  # it has to start up
        end_s = min(self._now_s, self._true_s(settings.stop))
        true_hz = settings.rate_hz * (1 + self.rate_error)
        per_block = 40 if settings.gyro_range_dps else 120 if self.packed else 80
        blocks = int(max(end_s - start_s, 0) * true_hz) // per_block
        room = (self.capacity_bytes - len(self._file)) // BLOCK_BYTES
        cause = "memory" if blocks > room else "stop time" if end_s < self._now_s else cause
        if (blocks := min(blocks, room)) <= 0:
            return
        time_s = start_s + np.arange(blocks * per_block) / true_hz
        payload, scales, acc_g, gyro_dps = self._encode(*self.motion(time_s))

        # The clock is read whenever the chip's queue is emptied, and a block carries the latest
        # reading: that of a sample at or beyond its end, counted from the whole second before.
        queue = 25 if self.model == "AX3" else 40
        first = np.arange(blocks) * per_block
        stamped = -(-(first + per_block) // queue) * queue
        whole_s, fraction = np.divmod(self.clock_s(start_s + stamped / true_hz), 1)
        fraction = (fraction * 32768).astype(np.int64)
        offset = stamped - first - (fraction * 2 * int(settings.rate_hz) >> 16)

        words = np.zeros((blocks, 256), "<u2")
        words[:, :2] = 0x5841, 508
        words[:, 2] = 0x8000 | fraction if self.fractional else self.device_id & 0x7FFF
        words[:, 4], words[:, 3] = divmod(settings.session, 65536)
        words[:, 6], words[:, 5] = np.divmod(np.arange(blocks), 65536)
        words[:, 8], words[:, 7] = np.divmod([_stamp(s) for s in whole_s.tolist()], 65536)
        words[:, 9:12] = scales | 283, 261, 190 << 8  # light, temperature, battery
        words[0, 11] |= 1
        layout = {120: 0x30, 80: 0x32, 40: 0x62}[per_block]
        words[:, 12], words[:, 14] = layout << 8 | settings.rate_code, per_block
        words[:, 13] = offset & 0xFFFF
        words[:, 15:255] = np.frombuffer(payload.tobytes(), "<u2").reshape(blocks, 240)
        words[:, 255] = -words.sum(axis=1, dtype=np.int64) & 0xFFFF

        samples = Samples(np.rint(time_s * 1e6).astype(np.int64), acc_g, gyro_dps)
        first_block = (len(self._file) - HEADER_BYTES) // BLOCK_BYTES
        self.runs.append(Run(samples, first_block, per_block, cause))
        self._file += words.tobytes()

    def _encode(self, acc_g, gyro_dps):
        range_g, range_dps = 16 >> (self.settings.rate_code >> 6), self.settings.gyro_range_dps
        per_g = 256 if self.model == "AX3" else 32768 // range_g
        scales = (per_g.bit_length() - 9) << 13
        counts = np.rint(acc_g * per_g).clip(-range_g * per_g, range_g * per_g - 1).astype(int)
        stored_dps = None
        if range_dps:
            turns = np.rint(gyro_dps * 32768 / range_dps).clip(-32768, 32767)
            payload = np.hstack([turns, counts]).astype("<i2")
            scales |= _GYRO_CODES[range_dps] << 10
            stored_dps = (turns * range_dps / 32768).astype(np.float32)
        elif self.packed:
            largest = np.maximum(counts, ~counts).max(axis=1)
            exponent = np.searchsorted([512, 1024, 2048], largest, side="right")[:, None]
            fields = (counts >> exponent & 0x3FF) << [0, 10, 20]
            payload = (fields.sum(axis=1) | exponent[:, 0] << 30).astype("<u4")
            counts = counts >> exponent << exponent
        else:
            payload = counts.astype("<i2")
        return payload, scales, (counts / per_g).astype(np.float32), stored_dps

    # The serial port

    def _serve(self, master, slave, woken):
        rest = b""
        try:
            while woken not in select.select([master, woken], [], [])[0]:
                *lines, rest = re.split(rb"[\r\n]", rest + os.read(master, 4096))
                for line in filter(None, lines):
                    self._hear(line.decode("latin-1"))
        finally:
            with self._guard:
                for descriptor in (master, slave, woken):
                    os.close(descriptor)

    def _say(self, *lines):
        if self.plugged:
            os.write(self._master, "".join(f"{line}\r\n" for line in lines).encode("latin-1"))

    def _hear(self, line):
        self.on_command(line)
        with self._guard:
            self._pull_if_read()
            beginning, heard = self._pull_command or (None, False)
            pulled = beginning is not None and line.upper().startswith(beginning)
            if pulled and not heard:
                self.unplug()
            if not self.plugged:
                return
            self.commands.append(line)
            refused = [r for start, r in self.refusals.items() if line.upper().startswith(start)]
            answer = list(filter(None, refused)) if refused else self._answer(line)
            if pulled:
                self.plugged = False  # nothing more is said
            self._say(*self.noise, *answer)
            if self._pending and (pulled or not self.hold_activation):
                self.advance(self._pending[0] - self._now_s)
            if pulled:
                self.plugged = True
                self.unplug()

    def _answer(self, line):
        name, _, value = re.sub("[=]", " ", line.upper(), count=1).partition(" ")
        if name in ("COMMIT", "FORMAT", "CLEAR"):
            return self._rewrite(name, value)
        if name in ("SESSION", "HIBERNATE", "STOP", "RATE"):
            # A locked logger refuses, and then gives the old value in the form of a success.
            if value and not self._locked:
                self._set(name, value)
            return ["ERROR: Locked."] * bool(value and self._locked) + [self._setting(name)]
        match name:
            case "ID":
                kind = "CWA,17" if self.model == "AX3" else "AX6,100"
                return [f"ID={kind},51,{self.device_id},{self.settings.session}"]
            case "SAMPLE" if value == "1":
                percent = self.battery_percent
                raw = 590 + percent * 107 // 100
                return [f"$BATT={raw},{raw * 6000 // 1024},mV,{percent},{int(percent == 100)}"]
            case "SAMPLE" if value == "4":
                return [f"$TIME={_text(_stamp(self.clock_s()))}.{int(self.clock_s() % 1 * 1e3):03}"]
            case "TIME":
                return self._time(value)
            case "LOCK" if not value:
                return [f"LOCK={self._locked + 2 * self.lock_hides_drive}"]
            case "UNLOCK":
                return self._unlock(value)
            case "LED" | "ECHO":
                return [f"{name}={_number(value)}"]
        return [f"ERROR: Unknown command: {line}"]

    def _time(self, value):
        if value and _parse(value) in (ALWAYS, NEVER):
            return ["ERROR: Problem parsing time."]
        if value and self._locked:
            return ["ERROR: Locked."]
        if value:
            self._clock_set = (self._now_s, calendar.timegm(_fields(_parse(value))))
        return [f"$TIME={_text(_stamp(self.clock_s()))}"]

    def _unlock(self, value):
        if self._locked and _number(value) != self.lock_code:
            return ["ERROR: Locked."]
        if self._locked and self.lock_hides_drive:
            self._show_drive()
        self._locked = False
        return ["LOCK=0"]

    def _set(self, name, value):
        if name == "SESSION":
            change = {"session": _number(value) & 0xFFFFFFFF}
        elif name == "RATE":
            gyro = _number(value.partition(",")[2]) if self.model == "AX6" else 0
            change = {"rate_code": _number(value) & 255}
            change["gyro_range_dps"] = gyro if gyro in _GYRO_CODES else 0
        else:
            change = {"start" if name == "HIBERNATE" else "stop": _parse(value)}
        self.settings = replace(self.settings, **change)

    def _setting(self, name):
        settings = self.settings
        gyro = f",{settings.gyro_range_dps}" if settings.gyro_range_dps else ""
        values = {
            "SESSION": settings.session,
            "HIBERNATE": _text(settings.start),
            "STOP": _text(settings.stop),
            "RATE": f"{settings.rate_code},{int(settings.rate_hz)}{gyro}",
        }
        return f"{name}={values[name]}"

    def _rewrite(self, name, value):
        line = f"{name} {value}".strip()
        if self._locked:
            return ["ERROR: Locked."]
        if name == "CLEAR" or line.startswith("FORMAT D"):
            self.violations.append(f"{line} must never be sent")
            self._erase(line)
            self._hide_drive()
            return []
        if name == "FORMAT" and value[:1] not in ("Q", "W"):
            return ["ERROR: Must specify 'FORMAT Q' for quick or 'FORMAT W' for wipe."]
        if self.mounted:
            self.violations.append(f"{line} while the drive was mounted")
        if self._pending:
            self.violations.append(f"{line} before {self._pending[1]} had finished")
        self._hide_drive()
        takes_s = 1 if name == "COMMIT" else 4 if value[0] == "Q" else 12
        self._pending = (self._now_s + takes_s, line)
        return [f"{name}: Delayed activation."]

    def _activate(self, line):
        said = []
        if line.startswith("FORMAT"):
            if self.format_fails:
                said.append("ERROR: Problem during plain-format (0x02), failed: FMT")
            else:
                self._erase(line)
                said.append("FORMAT: Complete.")
        if line == "COMMIT" or line.endswith("C"):  # even after a format that failed
            self._write_header()
            said.append("COMMIT")
        self._say(*said)

    def _erase(self, line):
        held = [run for run in self.runs if run.erased_at_s is None]
        for run in held:
            run.erased_at_s = self._now_s
        self.erasures.append(Erasure(self._now_s, line, held))
        self._file = None


class _OverTheCable(io.RawIOBase):
    def __init__(self, logger):
        self._logger, self._data = logger, io.BytesIO(logger.content())

    def readable(self):
        return True

    def seekable(self):
        return True

    def seek(self, offset, whence=0):
        return self._data.seek(offset, whence)

    def readinto(self, buffer):
        logger, wanted = self._logger, len(buffer)
        if logger._pull_byte is not None:
            wanted = min(wanted, logger._pull_byte - self._data.tell())
            if wanted <= 0:
                logger.unplug()
        if not logger.drive.exists():
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return self._data.readinto(memoryview(buffer)[:wanted])


def _pack(year, month, day, hour, minute, second):
    return year % 100 << 26 | month << 22 | day << 17 | hour << 12 | minute << 6 | second


def _stamp(time_s):
    return _pack(*time.gmtime(int(time_s))[:6])


def _fields(stamp):
    date = 2000 + (stamp >> 26), stamp >> 22 & 15, stamp >> 17 & 31
    return *date, stamp >> 12 & 31, stamp >> 6 & 63, stamp & 63


def _text(stamp):
    if stamp in (ALWAYS, NEVER):
        return "-1" if stamp else "0"
    return "{}/{:02}/{:02},{:02}:{:02}:{:02}".format(*_fields(stamp))


def _parse(text):
    """Six numbers with anything between them. What is not a date counts as zero."""
    if text.startswith("-"):
        return NEVER
    numbers = [int(digits) for digits in re.findall(r"\d+", text)]
    limits = (0, 2063), (1, 12), (1, 31), (0, 23), (0, 59), (0, 59)
    if len(numbers) != 6 or any(not a <= n <= b for n, (a, b) in zip(numbers, limits, strict=True)):
        return ALWAYS
    return _pack(*numbers)


def _number(text):
    return int(found[0]) if (found := re.match(r"-?\d+", text)) else 0
