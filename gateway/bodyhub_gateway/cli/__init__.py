"""The `bodyhub-gateway` command."""

import argparse
import importlib
import logging
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from bodyhub_gateway.config import ADAPTER_PATTERN, DEFAULT_PATH
from bodyhub_gateway.health import SOFTWARE
from bodyhub_shared.errors import BodyhubError


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    logging.basicConfig(level=logging.INFO, format="%(levelname)s %(message)s")
    try:
        return int(importlib.import_module(f"{__name__}.{args.command}").run(args))
    except BodyhubError as error:
        print(f"bodyhub-gateway: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bodyhub-gateway", description="Record BLE wearables and send their data to bodyhub."
    )
    parser.add_argument("--version", action="version", version=SOFTWARE)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    config = argparse.ArgumentParser(add_help=False)
    config.add_argument(
        "--config", type=Path, default=DEFAULT_PATH, metavar="FILE", help="default: %(default)s"
    )

    run = commands.add_parser("run", parents=[config], help="record and send until stopped")
    run.add_argument(
        "--until-done",
        action="store_true",
        help="exit when every replay has ended and the cloud has confirmed every batch",
    )
    run.add_argument(
        "--memory-limit-mb",
        type=_megabytes,
        metavar="N",
        help="stop, keeping what was recorded, once the gateway uses more memory than this",
    )

    radio = argparse.ArgumentParser(add_help=False)
    radio.add_argument(
        "--seconds", type=_seconds, default=10.0, metavar="N", help="how long to scan; default: 10"
    )
    radio.add_argument("--adapter", type=_adapter, default="hci0", help="default: %(default)s")
    commands.add_parser("scan", parents=[radio], help="list the wearables nearby or plugged in")

    setup = commands.add_parser(
        "setup", parents=[config, radio], help="write the configuration, choosing sensors"
    )
    setup.add_argument("enrolment", type=Path, help="the enrolment file that the cloud issued")
    setup.add_argument(
        "--sensor",
        action="append",
        metavar="PLACEMENT=ADDRESS",
        help="use this sensor without asking; add ,MAKE to the address to do without a scan. "
        "For a logger, write PLACEMENT=SERIAL,axivity",
    )

    dock = commands.add_parser(
        "dock", parents=[config], help="read an Axivity logger; udev does so when one is plugged in"
    )
    dock.add_argument("port", type=Path, help="its serial port, such as /dev/ttyACM0")
    dock.add_argument(
        "--drive", type=Path, metavar="FOLDER", help="where its drive is mounted already"
    )
    dock.add_argument(
        "--until-done",
        action="store_true",
        help="exit when it is ready, and not when it is unplugged",
    )

    check = commands.add_parser(
        "check", parents=[config, radio], help="try a real sensor at the desk, in a few minutes"
    )
    check.add_argument(
        "sensor",
        nargs="?",
        metavar="SENSOR",
        help="an id from the configuration, or ADDRESS[,MAKE]; default: the only one configured",
    )
    check.add_argument("--gyroscope", action="store_true", help="try its gyroscope too")
    check.add_argument(
        "--erase", action="store_true", help="erase any log that it holds, even a patient's"
    )
    check.add_argument(
        "--output", type=Path, metavar="FILE", help="default: check-MAKE-TIME.json.gz"
    )

    commands.add_parser("status", parents=[config], help="say what works, and what to do if not")
    return parser


def _seconds(text: str) -> float:
    if not re.fullmatch(r"\d{1,3}(\.\d+)?", text):
        raise argparse.ArgumentTypeError("give a number of seconds under 1000")
    return float(text)


def _megabytes(text: str) -> int:
    if not re.fullmatch(r"[1-9]\d{0,5}", text):
        raise argparse.ArgumentTypeError("give a whole number of megabytes, such as 200")
    return int(text)


def _adapter(text: str) -> str:
    if not re.fullmatch(ADAPTER_PATTERN, text):
        raise argparse.ArgumentTypeError("give an adapter's name, such as hci1")
    return text
