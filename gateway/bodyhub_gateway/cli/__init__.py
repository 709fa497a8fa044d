"""The `bodyhub-gateway` command."""

import argparse
import importlib
import logging
import sys
from collections.abc import Sequence
from pathlib import Path

from bodyhub_gateway.config import DEFAULT_PATH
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
    return parser
