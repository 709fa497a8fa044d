"""What the dock does with a logger, from plugging in to unplugging."""

import errno
import hashlib
import logging
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from io import BytesIO
from pathlib import Path
from typing import BinaryIO

from bodyhub_gateway.clock import HostClock
from bodyhub_gateway.config import AxivityConfig
from bodyhub_gateway.dock.cwa import BLOCK_BYTES, HEADER_BYTES, Header, decode, decode_header
from bodyhub_gateway.dock.dating import EARLIEST_US
from bodyhub_gateway.dock.handover import Docking, Handover, Ledger, Progress, Recording, now
from bodyhub_gateway.dock.port import PLUG_IN_AGAIN, Port, UnpluggedError
from bodyhub_gateway.errors import SensorError
from bodyhub_shared.messages import LossCause
from bodyhub_shared.samples import SECOND_US

DATA_FILE = "CWA-DATA.CWA"
CAPACITY_BYTES = {"AX3": 508_000_000, "AX6": 1_016_000_000}
RATE_CODES = {25: 72, 50: 73, 100: 74}  # at 8 g
ERASE_AT_SHARE = 0.25
COPY_BYTES = 1024 * 1024  # 3 s over the cable, and so the most that is ever read twice
# Copying pauses well before the spool, which live sensors need, would run short.
RESERVE_BYTES = 256_000_000
POLL_S = 2.0
REPORT_EVERY_US = 30 * SECOND_US
_CLOCK_POLL_S, _CLOCK_PRECISION_US, _CLOCK_WATCH_US = 0.005, 40_000, 5 * SECOND_US
_FLAT_PERCENT = 25  # one that stopped because it was on some other cable has more
_CHARGES_WITHIN_US = 30 * 60 * SECOND_US
_FORGOTTEN_US = 4 * 3600 * SECOND_US

log = logging.getLogger(__name__)


class Visit:
    """Every step is on disk before the next, so the cable or the power may go at any point."""

    def __init__(
        self,
        config: AxivityConfig,
        port: Port,
        drive: Callable[[], AbstractContextManager[Path]],
        handover: Handover,
        clock: HostClock,
    ) -> None:
        self._config = config
        self._port = port
        self._drive = drive
        self._handover = handover
        self._clock = clock
        self._rate_code = RATE_CODES[nominal_rate_hz(config)]
        self._ledger = ledger = handover.load(Ledger)
        ledger.is_configured, ledger.is_plugged_in, ledger.problem = True, True, None
        self._docking: Docking | None = None  # the latest of this visit
        self._is_copied = self._needs_erasing = self._has_file = self._has_other_files = False
        self._failure: SensorError | None = None
        self._lacks_room = False
        self._began_us = self._charged_us = clock.boot_us()
        self._reported_us: int | None = None
        self._best_percent = 0

    def run(self, *, until_done: bool = False) -> str | None:
        """Stay until it is unplugged. Returns what is wrong, if anything."""
        try:
            while not (self.step() and until_done):
                self._port.wait(POLL_S)
        except UnpluggedError:
            self._ledger.is_plugged_in = False
            self._note(self._problem(is_gone=True))
        return self._ledger.problem

    def step(self) -> bool:
        """Do what can be done now. False if more has to wait for the gateway, or for room."""
        was_done = self._is_done()
        try:
            if self._failure is None and not self._is_copied:
                self._fetch()
            if self._failure is None and self._needs_erasing and self._is_all_spooled():
                self._rearm()
            self._lacks_room = False
        except SensorError as error:
            self._port.wait(POLL_S)  # a pulled cable may show on the drive before the port
            self._failure = error
        except OSError as error:
            if not self._lacks_room:
                log.warning("%s cannot be written: %s", self._handover.folder, error.strerror)
            self._lacks_room = True
        self._report(at_once=self._is_done() != was_done)
        return self._is_done()

    def _is_done(self) -> bool:
        return self._failure is not None or (self._is_copied and not self._needs_erasing)

    def _fetch(self) -> None:
        identity, ledger = self._port.identity(), self._ledger
        if identity.serial != self._serial:
            raise SensorError(f"It calls itself logger {identity.serial}", PLUG_IN_AGAIN)
        ledger.model, ledger.firmware = identity.model, identity.firmware
        with self._drive() as folder, open_data(folder) as file:
            if self._docking is None:
                self._arrive(folder, file)
            assert self._docking is not None
            recording, end = ledger.recordings[-1], self._docking.offset
            offset = self._copied_to(recording)
            if offset < end:
                log.info("Reading %.1f MB from logger %d.", (end - offset) / 1e6, self._serial)
            while offset < end:
                size = min(COPY_BYTES, end - offset)
                if shutil.disk_usage(self._handover.folder).free < RESERVE_BYTES + size:
                    raise OSError(errno.ENOSPC, "The disk is nearly full")
                self._handover.add_copy(recording, offset, _read(file, offset, size))
                offset += size
                self._lacks_room = False
                self._report()
        self._is_copied = True

    def _arrive(self, folder: Path, file: BinaryIO) -> None:
        """Note which file it holds, how long that is, and what its clock says."""
        with _reading():
            size = file.seek(0, 2)
            capacity = min(
                CAPACITY_BYTES[self._ledger.model or "AX3"], size + shutil.disk_usage(folder).free
            )
            self._has_other_files = any(map(_is_someones_file, folder.iterdir()))
        start = _read(file, 0, min(size, HEADER_BYTES + BLOCK_BYTES))
        header, self._has_file = decode_header(start), size > 0
        if size and (header is None or header.short_serial != self._serial & 0xFFFF):
            raise SensorError(
                f"Its {DATA_FILE} is not a recording of this logger, so it is left as it is",
                "Copy the file to a computer, delete it from the logger, and plug it in again.",
            )
        end = max(size - size % BLOCK_BYTES, HEADER_BYTES)
        ledger, battery_percent = self._ledger, self._port.battery_percent()
        docking = self._read_clock(end)
        recording = self._recognise(header, start[HEADER_BYTES:end], end)
        is_lost = (docking.clock_us or 0) < EARLIEST_US
        is_full = size >= 0.999 * capacity
        logs = recording.rate is not None and header is not None and header.always_logs
        if not logs:
            docking.stopped_by = LossCause.NOT_LOGGING
        elif is_full:
            docking.stopped_by = LossCause.MEMORY_FULL
        elif is_lost or battery_percent <= _FLAT_PERCENT:
            docking.stopped_by = LossCause.POWER_LOST
        is_as_configured = (recording.sensor_id, recording.rate) == (self._config.id, self._rate)
        if recording.sensor_id == self._config.id:
            recording.axes = self._config.axes
        self._needs_erasing = (
            not (logs and is_as_configured and header and header.rate_code == self._rate_code)
            or is_lost
            or size >= ERASE_AT_SHARE * capacity
        )
        ledger.is_armed, ledger.capacity_bytes = logs and not is_full, capacity
        self._add(docking)
        if is_lost:  # at once, as it may be unplugged long before it can be erased
            with suppress(SensorError):
                self._set_clock()

    def _recognise(self, header: Header | None, block: bytes, end: int) -> Recording:
        """Make the ledger's last recording that of this file."""
        ledger, session = self._ledger, header.session if header else 0
        digest = hashlib.sha256(block).hexdigest()[:16] if decode(block) else None
        last = ledger.recordings[-1] if ledger.recordings else None
        last_end = last.dockings[-1].offset if last and last.dockings else HEADER_BYTES
        arming, ledger.arming = ledger.arming, None
        if last and last_end > end:
            last = None
        if last and last.session == session and len({last.first_block, digest} - {None}) < 2:
            last.first_block = last.first_block or digest
            return last
        found = arming if arming and arming.session == session else self._new(session, None)
        found.first_block = digest
        if (
            last and digest and last.first_block == digest
        ):  # it has a new header, but was not erased
            found.start = self._copied_to(last)
            for docking in found.dockings:
                docking.offset = found.start
        self._begin(found)
        return found

    def _rearm(self) -> None:
        assert self._docking is not None
        ledger, now_us = self._ledger, self._clock.utc_us()
        if self._has_other_files:
            raise SensorError(
                "Its drive holds other files, which erasing it would destroy",
                f"On a computer, move all but {DATA_FILE} off it. Then plug it in again.",
            )
        self._port.log_whenever_unplugged()
        clock_us, at = self._docking.clock_us, self._docking.at
        if clock_us is None or (
            now_us and abs(clock_us + self._clock.boot_us() - at.boot_us - now_us) > SECOND_US
        ):
            self._set_clock()
        arming = self._new(1 + secrets.randbelow(2_000_000_000), self._rate)
        arming.dockings.append(self._read_clock(HEADER_BYTES))
        if ledger.recordings[-1].rate is None:
            arming.dockings[0].stopped_by = LossCause.NOT_LOGGING
        ledger.arming = arming
        self._handover.store(ledger)
        self._port.begin_file(self._rate, arming.session, erase=self._has_file)
        self._begin(arming)
        ledger.arming, ledger.is_armed = None, True
        self._docking, self._needs_erasing = arming.dockings[0], False
        log.info("Logger %d is set up, and logs from when it is unplugged.", self._serial)

    def _set_clock(self) -> None:
        assert self._docking is not None
        offset = self._docking.offset
        self._port.log_whenever_unplugged()  # finds out whether it is locked
        # Should the cable go now, the earlier reading must not be applied to the new clock.
        self._add(Docking(at=now(self._clock), clock_us=None, offset=offset))
        self._port.set_clock(self._clock.earliest_us())
        self._add(self._read_clock(offset))

    def _read_clock(self, offset: int) -> Docking:
        """It tells whole seconds, so watch for one to turn over between two quick questions."""
        clock = self._clock
        asked_us = began_us = clock.boot_us()
        before_us, turns = self._port.clock_us(), []
        while before_us is not None and asked_us - began_us < _CLOCK_WATCH_US:
            self._port.wait(_CLOCK_POLL_S)
            earlier_us, asked_us = asked_us, clock.boot_us()
            if (clock_us := self._port.clock_us()) != before_us and clock_us is not None:
                width_us = clock.boot_us() - earlier_us
                turns.append((width_us, earlier_us + width_us // 2, clock_us))
                if width_us <= _CLOCK_PRECISION_US:
                    break
            before_us = clock_us
        _, boot_us, clock_us = min(turns) if turns else (0, clock.boot_us(), None)
        return Docking(at=now(clock, boot_us), clock_us=clock_us, offset=offset)

    def _new(self, session: int, rate: str | None) -> Recording:
        name, config = secrets.token_hex(6), self._config
        return Recording(id=name, session=session, rate=rate, sensor_id=config.id, axes=config.axes)

    def _begin(self, recording: Recording) -> None:
        """Add a recording, and drop those that the gateway has left behind."""
        recordings, current = self._ledger.recordings, self._handover.load(Progress).recording
        behind = next((n for n, one in enumerate(recordings) if one.id == current), 0)
        self._ledger.recordings = [*recordings[behind:], recording]

    def _add(self, docking: Docking) -> None:
        self._ledger.recordings[-1].dockings.append(docking)
        self._docking, self._ledger.seen = docking, docking.at
        self._handover.store(self._ledger)

    def _spooled_to(self, recording: Recording) -> int:
        progress = self._handover.load(Progress)
        return progress.offset if progress.recording == recording.id else recording.start

    def _copied_to(self, recording: Recording) -> int:
        return self._handover.copied_to(recording, self._spooled_to(recording))

    def _is_all_spooled(self) -> bool:
        recording = self._ledger.recordings[-1]
        return self._spooled_to(recording) >= recording.dockings[-1].offset

    def _report(self, *, at_once: bool = False) -> None:
        now_us, ledger = self._clock.boot_us(), self._ledger
        if not at_once and self._reported_us and now_us - self._reported_us < REPORT_EVERY_US:
            return
        try:
            ledger.battery_percent = percent = self._port.battery_percent()
        except SensorError as error:
            self._failure = self._failure or error
        else:
            if percent > self._best_percent or percent >= 90:
                self._best_percent, self._charged_us = percent, now_us
        self._reported_us, ledger.seen = now_us, now(self._clock, now_us)
        if self._docking:
            self._docking.stay_us = now_us - self._docking.at.boot_us
        self._note(self._problem())

    def _note(self, problem: SensorError | None) -> None:
        text = None if problem is None else str(problem)
        if text and text != self._ledger.problem:
            log.warning("Logger %d: %s", self._serial, text)
        self._ledger.problem = text
        with suppress(OSError):  # the gateway reports a disk that cannot be written
            self._handover.store(self._ledger)

    def _problem(self, *, is_gone: bool = False) -> SensorError | None:
        now_us = self._clock.boot_us()
        if self._failure:
            return self._failure
        if self._lacks_room:
            return SensorError(
                "The gateway's disk has no room for its data, which it keeps", "Free some space."
            )
        if is_gone and not (self._is_copied and self._ledger.is_armed):
            return SensorError(
                f"It was unplugged before it was {'set up' if self._is_copied else 'read'}",
                "Nothing is lost. Plug it in again, for an hour.",
            )
        if not is_gone and now_us - self._charged_us > _CHARGES_WITHIN_US:
            return SensorError(
                "It is plugged in, but does not charge, so the port gives too little power",
                "Use one of the gateway's own ports or a powered hub, and a stronger power supply.",
            )
        if not is_gone and self._is_done() and now_us - self._began_us > _FORGOTTEN_US:
            return SensorError(
                "It has been plugged in for hours, and records nothing meanwhile",
                "Unplug it, and put it back on.",
            )
        if self._config.gyroscope and self._ledger.model == "AX3":
            return SensorError("It has no gyroscope", "Set `gyroscope = false`, or use an AX6.")
        return None

    @property
    def _rate(self) -> str:
        has_gyroscope = self._config.gyroscope and self._ledger.model == "AX6"
        return f"{self._rate_code}{',2000' if has_gyroscope else ''}"

    @property
    def _serial(self) -> int:
        return self._config.serial


def nominal_rate_hz(config: AxivityConfig) -> int:
    return min(RATE_CODES, key=lambda rate_hz: abs(rate_hz - config.rate_hz))


def open_data(folder: Path) -> BinaryIO:
    """A drive without the file is like one with an empty file."""
    with _reading():
        try:
            return (folder / DATA_FILE).open("rb")
        except FileNotFoundError:
            next(folder.iterdir(), None)  # fails if it is the drive that has gone
            return BytesIO()


def _is_someones_file(path: Path) -> bool:
    """Computers leave hidden files and folders of their own on any drive."""
    name = path.name.upper()
    usual = (DATA_FILE, "SETTINGS.INI", "SYSTEM VOLUME INFORMATION", "$RECYCLE.BIN")
    return name not in usual and not name.startswith(".")


def _read(file: BinaryIO, offset: int, size: int) -> bytes:
    with _reading():
        file.seek(offset)
        if len(data := file.read(size)) < size:
            raise OSError(errno.EIO, "The file ends early")
    return data


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SensorError(f"Its drive cannot be read: {error.strerror}", PLUG_IN_AGAIN) from None
