"""`bodyhub-gateway check`"""

import argparse
import asyncio
import os
import re
import select
import signal
import time
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path
from typing import BinaryIO

from msgspec.structs import replace

from bodyhub_gateway.ble import require_linux
from bodyhub_gateway.check.report import Outcome, exit_status
from bodyhub_gateway.cli.scan import find_wearables
from bodyhub_gateway.clock import HostClock
from bodyhub_gateway.config import (
    DEFAULT_PATH,
    MAKES,
    Config,
    WearableConfig,
    load_config,
    parse_address,
)
from bodyhub_gateway.errors import ConfigError, SensorError
from bodyhub_gateway.health import SOFTWARE
from bodyhub_gateway.status import read_status, status_path

KEY_POLL_S = 0.05
SENSOR_ID = "under-test"  # its own is free text, which might name a patient
_STOP_IT = "Stop it with `sudo systemctl stop bodyhub-gateway`, and start it again afterwards."
_AXIVITY = (
    "An Axivity is not checked with this command",
    "Plug it in, and follow docs/installers/dock.md.",
)


def run(args: argparse.Namespace) -> int:
    require_linux()
    config = _config(args.config)
    if config and read_status(status_path(config)):
        raise SensorError("The gateway is running, and needs the radio to itself", _STOP_IT)
    sensor, is_configured = _choose(args, config)
    sensor = replace(sensor, id=SENSOR_ID, gyroscope=sensor.gyroscope or args.gyroscope)
    return asyncio.run(_check(args, sensor, is_configured))


class Terminal:
    """An installer at a keyboard. The check outlasts an SSH session for long enough to tidy up."""

    def __init__(self) -> None:
        self.stop = asyncio.Event()

    def say(self, text: str) -> None:
        with suppress(OSError):
            os.write(1, f"{text}\n".encode())

    async def ask(self, instruction: str) -> bool:
        while os.isatty(0) and self._key():  # an impatient Enter is no answer to this
            pass
        self.say(f"\n{instruction}: press Enter. (s and Enter skips.)")
        line = b""
        while (key := self._key()) != b"\n":
            line += key or b""
            if key == b"":
                self.stop.set()
            await asyncio.sleep(0 if key else KEY_POLL_S)
        return not line.strip().lower().startswith((b"s", b"n"))

    def _key(self) -> bytes | None:
        """None if there is none yet, and empty once the input has ended."""
        try:
            return os.read(0, 1) if select.select([0], [], [], 0)[0] else None
        except OSError:
            return b""


def _config(path: Path) -> Config | None:
    with suppress(PermissionError):
        if path == DEFAULT_PATH and not path.exists():
            return None
    return load_config(path)


def _choose(args: argparse.Namespace, config: Config | None) -> tuple[WearableConfig, bool]:
    """The sensor, and whether it is in the configuration."""
    sensors = [sensor for sensor in (config.sensors if config else ()) if sensor.make != "replay"]
    name, _, make = (part.strip().lower() for part in (args.sensor or "").partition(","))
    ids = ", ".join(sensor.id for sensor in sensors)
    remedy = "Give an address from `bodyhub-gateway scan`" + (
        f", or one of: {ids}." if ids else "."
    )
    if not name and len(sensors) != 1:
        raise ConfigError("It is not clear which sensor to check", remedy)
    if chosen := next((sensor for sensor in sensors if name in ("", sensor.id)), None):
        if not isinstance(chosen, WearableConfig):
            raise ConfigError(*_AXIVITY)
        return chosen, True
    if make == "axivity" or re.fullmatch(r"axivity|/dev/.*|(cwa|ax\d)\w*|\d{1,10}", name):
        raise ConfigError(*_AXIVITY)
    try:
        address = parse_address(name)
    except ConfigError:
        raise ConfigError(f"There is no sensor {name!r}", remedy) from None
    for sensor in sensors:
        if isinstance(sensor, WearableConfig) and sensor.address == address:
            return sensor, True
    if not make:
        makes = {found.address: found.make for found in find_wearables(args.adapter, args.seconds)}
        if not (make := makes.get(address, "")):
            raise ConfigError(f"{address} was not found", "Switch it on, or add ,MAKE after it.")
    if make not in MAKES:
        raise ConfigError(f"{make!r} is not a make", f"Use one of: {', '.join(MAKES)}.")
    return WearableConfig(id=SENSOR_ID, make=make, address=address, adapter=args.adapter), False


async def _check(args: argparse.Namespace, sensor: WearableConfig, is_configured: bool) -> int:
    from bodyhub_gateway.ble.radio import Radio
    from bodyhub_gateway.check.session import run_check
    from bodyhub_gateway.check.tape import Tape, encode_tape

    terminal, clock = Terminal(), HostClock("check", is_synchronised=lambda: True)
    clock.update()
    tape = Tape(
        software=SOFTWARE,
        sensor=sensor,
        is_configured=is_configured,
        may_erase=args.erase,
        boot_us=clock.boot_us(),
        offset_us=clock.offset_us or 0,
    )
    path = args.output or Path(f"check-{sensor.make}-{time.strftime('%Y%m%d-%H%M%S')}.json.gz")
    with closing(Radio(sensor.adapter, {sensor.address})) as radio:
        if sensor.address in (await radio.survey(0))[1]:
            raise SensorError(
                "Another program on this machine holds the sensor, most likely the gateway",
                f"{_STOP_IT} If it is stopped, run `bluetoothctl disconnect {sensor.address}`.",
            )
        file = _create(path)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, terminal.stop.set)
        terminal.say(f"Checking {sensor.make} {sensor.address}. No patient may be wearing it.")
        try:
            await run_check(tape, radio, clock, terminal)
        finally:
            _save(file, path, encode_tape(tape))
    counts = Counter(verdict.outcome for verdict in tape.verdicts)
    terminal.say(
        f"\n{counts[Outcome.PASS]} passed, {counts[Outcome.FAIL]} failed, "
        f"{counts[Outcome.SKIP]} not judged. The exchange is saved as {path}."
    )
    if is_configured and args.config == DEFAULT_PATH:
        terminal.say("Next: sudo systemctl start bodyhub-gateway")
    return exit_status(tape.verdicts)


def _create(path: Path) -> BinaryIO:
    try:
        return path.open("xb")
    except OSError as error:
        remedy = "Name a new file with --output."
        raise ConfigError(f"{path} cannot be created: {error.strerror}", remedy) from None


def _save(file: BinaryIO, path: Path, content: bytes) -> None:
    try:
        with file:
            file.write(content)
    except OSError as error:
        raise ConfigError(f"{path} was not saved: {error.strerror}", "Check the disk.") from None
