"""The gateway's TOML configuration, as docs/installers/reference.md describes it."""

import difflib
import ipaddress
import re
import ssl
import tomllib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, get_args

import msgspec
from msgspec import Meta, Struct

from bodyhub_gateway.errors import ConfigError
from bodyhub_gateway.text import UNREADABLE, read_text
from bodyhub_shared.enrolment import Enrolment
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.messages import MAX_SENSORS
from bodyhub_shared.placements import Placement, parse_placement
from bodyhub_shared.topics import ID_RULE, is_id

VERSION = 1
DEFAULT_PATH = Path("/etc/bodyhub-gateway/gateway.toml")
DEFAULT_DATA_DIR = "/var/lib/bodyhub-gateway"
MAKES = ("polar", "movesense", "metamotion", "witmotion")
ADAPTER_PATTERN = "hci[0-9]{1,2}"
_MAX_CHARACTERS = 256 * 1024
_SEE_REFERENCE = "See docs/installers/reference.md."
_TYPOGRAPHY = str.maketrans("\u00a0\u201c\u201d\u201e\u2018\u2019", ' """\'\'')
# Values that mean the same in any letter case.
_WORDS = {"id", "make", "clock", "adapter", "axes", "gateway_id"}

_Table = dict[str, Any]
_Section = TypeVar("_Section", bound=Struct)


_Seconds = Annotated[float, Meta(ge=0, le=1e9)]


class ReplayConfig(Struct, frozen=True, kw_only=True):
    id: str
    make: Literal["replay"] = "replay"
    placement: Placement | None = None
    file: str
    speed: Annotated[float, Meta(ge=0, le=1e6)] = 1.0
    keep_times: bool = True
    range_g: Annotated[int, Meta(ge=1, le=255)] | None = None
    # When it is out of range: seconds into the recording, and for how many.
    away_s: tuple[tuple[_Seconds, _Seconds], ...] = ()
    logging: bool = False


class WearableConfig(Struct, frozen=True, kw_only=True, omit_defaults=True):
    id: str
    make: str
    placement: Placement | None = None
    address: str
    rate_hz: Annotated[float, Meta(ge=12.5, le=208)] = 50.0
    gyroscope: bool = False
    heart_rate: bool = True
    sdk_mode: bool = True
    logging: bool | None = None  # None is off, and tells `setup` that nobody chose so
    axes: str = "x,y,z"
    adapter: Annotated[str, Meta(pattern=rf"^{ADAPTER_PATTERN}\Z")] = "hci0"


class AxivityConfig(Struct, frozen=True, kw_only=True, omit_defaults=True):
    id: str
    make: Literal["axivity"]
    placement: Placement | None = None
    serial: int
    rate_hz: Annotated[float, Meta(ge=12.5, le=208)] = 50.0
    gyroscope: bool = False
    axes: str = "x,y,z"


SensorConfig = ReplayConfig | WearableConfig | AxivityConfig


class _Settings(Struct, frozen=True, kw_only=True):
    version: int = VERSION
    data_dir: Annotated[str, Meta(min_length=1)] = DEFAULT_DATA_DIR
    spool_limit_mb: Annotated[float, Meta(ge=0.1, le=1e6)] = 4000.0
    clock: Literal["ntp", "trusted"] = "ntp"


class Config(_Settings, frozen=True, kw_only=True):
    broker: Enrolment
    sensors: tuple[SensorConfig, ...] = ()

    @property
    def loggers(self) -> dict[int, AxivityConfig]:
        return {s.serial: s for s in self.sensors if isinstance(s, AxivityConfig)}


def load_config(path: Path) -> Config:
    """Read and check a configuration. Relative paths in it start from its own folder."""
    if path == DEFAULT_PATH and _is_missing(path):
        raise ConfigError(
            f"This gateway is not set up: there is no {path}",
            "Run `sudo bodyhub-gateway setup ENROLMENT_FILE`, or give --config.",
        )
    text = read_text(path, _MAX_CHARACTERS)
    try:
        return parse_config(_parse_toml(text), path.absolute().parent)
    except BodyhubError as error:
        raise ConfigError(f"{path}: {error.cause}", error.remedy) from None


def parse_config(table: _Table, folder: Path) -> Config:
    table = _tidy(table, "the file")
    if str(table.get("version", VERSION)) != str(VERSION):
        raise ConfigError(
            f"the file is in version {table['version']}, and this release reads {VERSION}",
            "Upgrade the gateway.",
        )
    _check_keys(table, Config.__struct_fields__, "the file")
    if "broker" not in table:
        raise ConfigError("[broker] is missing", "Run `bodyhub-gateway setup ENROLMENT_FILE`.")
    broker = _convert(_tidy(table.pop("broker"), "[broker]"), Enrolment, "[broker]")
    check_broker(broker)
    sensors = _parse_sensors(table.pop("sensors", []), folder)
    settings = msgspec.structs.asdict(_convert(table, _Settings, "the file"))
    settings["data_dir"] = _resolve(settings["data_dir"], folder)
    return Config(**settings, broker=broker, sensors=sensors)


def check_broker(broker: Enrolment) -> None:
    if not re.fullmatch(r"[\w.:-]+", broker.host) or not _is_host(broker.host):
        raise ConfigError(
            f"the broker's host {broker.host!r} is not a host name or an address",
            "Give the name alone, with the port under `port`.",
        )
    if broker.ca_pem is not None:
        tls_context(broker.ca_pem)
    elif not _is_loopback(broker.host):
        raise ConfigError(
            f"the broker {broker.host} is on another machine, and there is no `ca_pem` for TLS",
            "Use an enrolment file from a cloud that has TLS turned on.",
        )


def tls_context(ca_pem: str) -> ssl.SSLContext:
    """TLS 1.2 or later that checks the host name, and trusts this authority alone."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        context.load_verify_locations(cadata="\n".join(map(str.strip, ca_pem.splitlines())))
    except (ssl.SSLError, ValueError, TypeError):
        raise ConfigError(
            "`ca_pem` is not a certificate in PEM form", "Take it from the enrolment file again."
        ) from None
    return context


def parse_address(text: str) -> str:
    digits = re.sub(r"[:\-\s]", "", text).upper()
    if not re.fullmatch(r"[0-9A-F]{12}", digits):
        raise ConfigError(
            f"{text!r} is not a Bluetooth address", "Copy one from `bodyhub-gateway scan`."
        )
    return ":".join(re.findall("..", digits))


def parse_serial(text: str) -> int:
    """The number on a logger's case, also as USB gives it: CWA17_12345."""
    if not (found := re.fullmatch(r"(?i)(?:(?:CWA|AX)\w*[_-])?([0-9]{1,10})", text.strip())):
        raise ConfigError(
            f"{text!r} is not an Axivity's serial number",
            "Plug the logger in, and copy the number from `bodyhub-gateway scan`.",
        )
    return int(found[1])


def parse_axes(text: str) -> tuple[list[int], list[int]]:
    """The columns and the signs that turn a sensor's axes into up, right and forward."""
    names = text.replace(",", " ").replace("+", "").split()
    if sorted(name.removeprefix("-") for name in names) != ["x", "y", "z"]:
        raise ConfigError(
            f"`axes` is {text!r}",
            'Name the sensor\'s axes that point up, right and forward, such as "-y,x,z".',
        )
    return ["xyz".index(name[-1]) for name in names], [-1 if "-" in name else 1 for name in names]


def _parse_toml(text: str) -> _Table:
    with suppress(ValueError, RecursionError):
        return tomllib.loads(text)
    try:  # as pasted from a web page or a word processor
        return tomllib.loads(re.sub(r"(?m)^```.*$", "", text.translate(_TYPOGRAPHY)))
    except (ValueError, RecursionError) as error:
        remedy = 'Mend that line: text goes in "quotes", and true and false in lower case.'
        raise ConfigError(f"the file is not valid TOML: {error}", remedy) from None


def _parse_sensors(tables: object, folder: Path) -> tuple[SensorConfig, ...]:
    tables = tables if isinstance(tables, list) else [tables]
    if len(tables) > MAX_SENSORS:
        raise ConfigError(f"there are {len(tables)} sensors", f"List at most {MAX_SENSORS}.")
    sensors = tuple(
        _parse_sensor(table, f"sensor {number}", folder) for number, table in enumerate(tables, 1)
    )
    _check_unique("id", [sensor.id for sensor in sensors])
    _check_unique("address", [s.address for s in sensors if isinstance(s, WearableConfig)])
    _check_unique("serial", [str(s.serial) for s in sensors if isinstance(s, AxivityConfig)])
    return sensors


def _parse_sensor(value: object, where: str, folder: Path) -> SensorConfig:
    table = _tidy(value, where)
    keys = {key for kind in get_args(SensorConfig) for key in kind.__struct_fields__}
    _check_keys(table, keys, where)
    if not is_id(str(table.get("id", ""))):
        raise ConfigError(f"{where} has no valid `id`", f"Use {ID_RULE}.")
    where = f"sensor {table['id']!r}"
    if "placement" in table:
        table["placement"] = parse_placement(str(table["placement"]))
    if table.get("make") == "replay":
        replay = _convert(table, ReplayConfig, where)
        return msgspec.structs.replace(replay, file=_resolve(replay.file, folder))
    if table.get("make") == "axivity":
        if "serial" in table:
            table["serial"] = parse_serial(str(table["serial"]))
        logger = _convert(table, AxivityConfig, where)
        parse_axes(logger.axes)
        return logger
    if table.get("make") not in MAKES:
        found = f"the unknown make {table['make']!r}" if "make" in table else "no `make`"
        raise ConfigError(
            f"{where} has {found}", f"Use one of: {', '.join(MAKES)}, axivity, replay."
        )
    wearable = _convert(table, WearableConfig, where)
    parse_axes(wearable.axes)
    return msgspec.structs.replace(wearable, address=parse_address(wearable.address))


def _tidy(table: object, where: str) -> _Table:
    """Forgive letter case, dashes for underscores and stray spaces."""
    if not isinstance(table, dict):
        raise ConfigError(f"{where} is not a table of keys and values", _SEE_REFERENCE)
    tidy: _Table = {}
    for name, value in table.items():
        key = re.sub(r"[\s-]+", "_", name.strip().lower())
        if key in tidy:
            raise ConfigError(f"{where} has `{key}` twice", "Remove one.")
        if isinstance(value, str) and key != "password":
            value = value.strip().lower() if key in _WORDS else value.strip()
        if isinstance(value, str) and (UNREADABLE in value or "\0" in value):
            raise ConfigError(f"`{key}` in {where} has an unreadable character", "Save as UTF-8.")
        tidy[key] = value
    return tidy


def _convert(table: _Table, kind: type[_Section], where: str) -> _Section:
    _check_keys(table, kind.__struct_fields__, where)
    try:
        return msgspec.convert(table, kind, strict=False)
    except msgspec.ValidationError as error:
        raise ConfigError(f"in {where}: {str(error).replace('$.', '')}", _SEE_REFERENCE) from None


def _check_keys(table: _Table, known: Iterable[str], where: str) -> None:
    known = sorted(known)
    for key in table:
        if key not in known:
            close = difflib.get_close_matches(key, known, n=1)
            remedy = f"Did you mean `{close[0]}`?" if close else f"Use: {', '.join(known)}."
            raise ConfigError(f"{where} has the unknown key `{key}`", remedy)


def _check_unique(key: str, values: list[str]) -> None:
    for value in values:
        if values.count(value) > 1:
            raise ConfigError(f"two sensors have the {key} {value!r}", "Give each its own.")


def _resolve(path: str, folder: Path) -> str:
    return str(Path.home() / path[2:] if path.startswith("~/") else folder / path)


def _is_missing(path: Path) -> bool:
    try:
        return not path.exists()
    except PermissionError:
        return False


def _is_host(host: str) -> bool:
    try:
        return bool(ipaddress.ip_address(host) if ":" in host else host.encode("idna"))
    except ValueError:
        return False


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
