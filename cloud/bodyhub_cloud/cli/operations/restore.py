"""`bodyhub restore`: fill empty stores from a backup."""

import argparse
import sys
from pathlib import Path

from bodyhub_cloud.cli.operations.backup import describe, show_progress
from bodyhub_cloud.core.clock import to_datetime
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.ops.backup import authority, manifest, restore


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Run it before the services first start on the new stores."
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="from `bodyhub backup`")
    parser.add_argument("--check", action="store_true", help="only verify the backup's files")


def run(args: argparse.Namespace) -> int:
    if args.check:
        print(f"{args.folder} is whole: {describe(manifest.verify(args.folder))}.")
        return 0
    settings = Settings.load()
    found = restore(settings, args.folder, show_progress)
    print(
        f"Restored the backup of {to_datetime(found.created_us):%Y-%m-%d %H:%M} UTC: "
        f"{describe(found)}.\n"
        "Repeat every erasure and revocation made since then."
    )
    if found.ca_pem and found.ca_pem != authority(settings):
        print(
            "Warning: its gateways trust another certificate authority than this deployment's. "
            "Put the old ca.pem and ca.key in secrets/, remove the other certificates, and run "
            "`bodyhub init HOST`; or else enrol every gateway again.",
            file=sys.stderr,
        )
    return 0
