"""`bodyhub-gateway setup`"""

import argparse
import os
import re
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
import tomli_w

from bodyhub_gateway.cli.scan import NONE_FOUND, find_wearables
from bodyhub_gateway.config import (
    DEFAULT_PATH,
    VERSION,
    Config,
    SensorConfig,
    WearableConfig,
    check_broker,
    load_config,
    parse_address,
    parse_config,
    parse_serial,
)
from bodyhub_gateway.errors import ConfigError
from bodyhub_gateway.text import read_text
from bodyhub_shared.enrolment import MAX_ENROLMENT_BYTES, Enrolment, decode_enrolment
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.placements import Placement, parse_placement

SERVICE_GROUP = "bodyhub"
LOGGING_MAKES = ("movesense", "metamotion")

_Choice = tuple[Placement, str, str]  # placement, address or serial number, make


def run(args: argparse.Namespace) -> int:
    enrolment = read_enrolment(args.enrolment)
    earlier = _earlier_config(args.config)
    if args.sensor:
        choices = _from_flags(args)
    elif earlier and earlier.sensors and _keeps_sensors(earlier):
        choices = []
    else:
        choices = _from_questions(args)
    table = _compose(enrolment, choices, earlier, args)
    config = parse_config(table, args.config.absolute().parent)
    _write(args.config, tomli_w.dumps(table, multiline_strings=True))
    print(f"Wrote {args.config} for gateway {enrolment.gateway_id}.")
    for sensor in config.sensors:
        print(f"  Sensor {sensor.id}: {sensor.make}, worn at {sensor.placement or 'any place'}")
        if advice := _advice(sensor):
            print(f"    {advice}")
    if earlier and earlier.broker.gateway_id != enrolment.gateway_id:
        print(
            f"It was gateway {earlier.broker.gateway_id}. Any unsent data in {config.data_dir} "
            "will now go under the new name."
        )
    print(f"Delete {args.enrolment}: it holds the gateway's password.")
    if args.config == DEFAULT_PATH:
        print("Next: sudo systemctl restart bodyhub-gateway; sudo bodyhub-gateway status")
    return 0


def read_enrolment(path: Path) -> Enrolment:
    text = read_text(path, MAX_ENROLMENT_BYTES)
    try:
        enrolment = decode_enrolment(text)
        check_broker(enrolment)
    except BodyhubError as error:
        raise ConfigError(f"{path}: {error.cause}", error.remedy) from None
    return enrolment


def _advice(sensor: SensorConfig) -> str | None:
    if sensor.make == "axivity":
        return "Plug it into the gateway, which sets it up. It records whenever it is unplugged."
    if isinstance(sensor, WearableConfig) and sensor.make in LOGGING_MAKES:
        if sensor.logging:
            return "If the model has the memory, it also records away from the gateway."
        if sensor.logging is None:
            return "It could also record away from the gateway: give it `logging = true`."
    return None


def _earlier_config(path: Path) -> Config | None:
    folder = next(parent for parent in path.absolute().parents if os.path.isdir(parent))  # noqa: PTH112
    if not os.access(folder, os.W_OK | os.X_OK):
        raise ConfigError(f"{path} may not be written", "Run the command with sudo.")
    if not path.exists():
        return None
    try:
        return load_config(path)
    except ConfigError as error:
        raise ConfigError(error.cause, f"{error.remedy} Or delete it, to start anew.") from None


def _keeps_sensors(earlier: Config) -> bool:
    names = ", ".join(sensor.id for sensor in earlier.sensors)
    try:
        return not input(f"Keep the sensors ({names})? [Y/n] ").strip().lower().startswith("n")
    except EOFError:
        return True


def _from_flags(args: argparse.Namespace) -> list[_Choice]:
    choices = []
    for flag in args.sensor:
        placement, equals, rest = flag.partition("=")
        if not equals:
            raise ConfigError(f"--sensor {flag} has no placement", "Write PLACEMENT=ADDRESS.")
        address, _, make = rest.partition(",")
        make = make.strip().lower()
        if make in ("", "ax3", "ax6") and re.fullmatch(r"\s*[0-9]{1,10}\s*", address):
            make = "axivity"  # an address has twelve digits
        address = str(parse_serial(address)) if make == "axivity" else parse_address(address)
        choices.append((parse_placement(placement), address, make))
    if all(make for _, _, make in choices):
        return choices
    makes = {found.address: found.make for found in find_wearables(args.adapter, args.seconds)}
    for _, address, make in choices:
        if not make and address not in makes:
            raise ConfigError(f"{address} was not found", "Switch it on, or add ,MAKE after it.")
    return [(placement, address, make or makes[address]) for placement, address, make in choices]


def _from_questions(args: argparse.Namespace) -> list[_Choice]:
    nearby = find_wearables(args.adapter, args.seconds)
    if not nearby:
        raise ConfigError(NONE_FOUND)
    print(f"Say where each sensor is worn ({', '.join(Placement)}), or press Enter to skip it.")
    choices = [
        (placement, found.address, found.make)
        for found in nearby
        if (placement := _ask_placement(f"{found}\n  worn at: "))
    ]
    if not choices:
        raise ConfigError("No sensor was chosen, so nothing was written", "Run the set-up again.")
    return choices


def _ask_placement(question: str) -> Placement | None:
    while True:
        try:
            answer = input(question).strip()
            return parse_placement(answer) if answer else None
        except EOFError:
            return None
        except BodyhubError as error:
            print(error)


def _compose(
    enrolment: Enrolment, choices: list[_Choice], earlier: Config | None, args: argparse.Namespace
) -> dict[str, Any]:
    """A sensor that was there before keeps its settings and, at the same placement, its id."""
    before = earlier.sensors if earlier else ()
    known = {str(s.get("address", s.get("serial"))): s for s in map(msgspec.to_builtins, before)}
    sensors: list[dict[str, Any]] = [] if choices else list(msgspec.to_builtins(before))
    for placement, address, make in choices:
        sensor = {"id": "", **known.get(address, {})}
        if sensor.get("placement") != placement:
            sensor["id"] = ""
        sensor |= {"make": make, "placement": placement.value}
        if make == "axivity":
            sensor["serial"] = int(address)
        else:
            sensor["address"] = address
            sensor |= {} if args.adapter == "hci0" else {"adapter": args.adapter}
        if make in LOGGING_MAKES and address not in known:
            sensor["logging"] = True
        sensors.append(sensor)
    for sensor in sensors:
        names = [sensor.get("placement"), *(f"{sensor.get('placement')}-{n}" for n in range(2, 99))]
        taken = {other["id"] for other in sensors}
        sensor["id"] = sensor["id"] or next(name for name in names if name not in taken)
    table = msgspec.to_builtins(earlier) if earlier else {"version": VERSION}
    if not earlier and args.config != DEFAULT_PATH:
        table["data_dir"] = "data"
    broker = _without_none(msgspec.to_builtins(enrolment))
    del broker["version"]
    return {**table, "broker": broker, "sensors": list(map(_without_none, sensors))}


def _without_none(table: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if value is not None}


def _write(path: Path, text: str) -> None:
    """Replace the file in one step. Only its owner, and the installed service, may read it."""
    draft = path.with_name(f"{path.name}.new")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.unlink(missing_ok=True)
        draft.touch(0o600, exist_ok=False)
        with draft.open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if path == DEFAULT_PATH:
            with suppress(LookupError):
                shutil.chown(draft, group=SERVICE_GROUP)
                draft.chmod(0o640)
        draft.replace(path)
    except OSError as error:
        raise ConfigError(
            f"{path} cannot be written: {error.strerror}", "Check the disk."
        ) from None
