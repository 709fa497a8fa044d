"""`bodyhub backup`: copy the stores to a new folder."""

import argparse
import sys
from pathlib import Path

from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.ops.backup import back_up
from bodyhub_cloud.ops.backup.manifest import Manifest


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The services can keep running."
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="it must not exist yet")


def run(args: argparse.Namespace) -> int:
    settings = Settings.load()
    manifest = back_up(settings, args.folder, show_progress)
    print(f"Wrote {args.folder}: {describe(manifest)}. It holds patient data, unencrypted.")
    if manifest.ca_pem and "lan/ca.key" not in manifest.files:
        print("It does not hold secrets/, without which gateways cannot connect after a restore.")
    return 0


def show_progress(part: str) -> None:
    if sys.stderr.isatty():
        print(f"{part:40}", end="\r", file=sys.stderr, flush=True)


def describe(manifest: Manifest) -> str:
    parts = ("patients", "gateways", "raw_batches", "epochs")
    return ", ".join(f"{part.replace('_', ' ')} {manifest.rows.get(part, 0):,}" for part in parts)
