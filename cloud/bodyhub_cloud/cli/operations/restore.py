"""`bodyhub restore`: fill empty stores from a backup."""

import argparse
import sys
from pathlib import Path

from bodyhub_cloud.cli.operations.backup import describe, show_progress
from bodyhub_cloud.clinic import confirmation
from bodyhub_cloud.core.clock import to_datetime
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.ops.backup import authority, manifest, restore
from bodyhub_cloud.storage.stores import Stores
from bodyhub_shared.errors import BodyhubError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Run it before the services first start on the new stores."
    what = parser.add_mutually_exclusive_group(required=True)
    what.add_argument(
        "folder", type=Path, nargs="?", metavar="FOLDER", help="from `bodyhub backup`"
    )
    what.add_argument(
        "--rewound",
        action="store_true",
        help="the database was put back by other means, such as point-in-time recovery",
    )
    parser.add_argument("--check", action="store_true", help="only verify the backup's files")


def run(args: argparse.Namespace) -> int:
    if args.rewound:
        if args.check:
            raise BodyhubError("--check verifies a backup's folder", "Leave out --rewound.")
        with Stores.for_command() as stores, stores.database.write() as db:
            confirmation.doubt(db, confirmation.last_sign_of_life_us(db))
        _tell_of_assignments(Settings.load())
        return 0
    if args.check:
        print(f"{args.folder} is whole: {describe(manifest.verify(args.folder))}.")
        return 0
    settings = Settings.load()
    found = restore(settings, args.folder, show_progress)
    print(
        f"Restored the backup of {to_datetime(found.created_us):%Y-%m-%d %H:%M} UTC: "
        f"{describe(found)}.\n"
        "Repeat every erasure and revocation made since then, once their kits are returned, "
        "and every withdrawal of consent to training."
    )
    _tell_of_assignments(settings)
    if found.ca_pem and found.ca_pem != authority(settings):
        print(
            "Warning: its gateways trust another certificate authority than this deployment's. "
            "Put the old ca.pem and ca.key in secrets/, remove the other certificates, and run "
            "`bodyhub init HOST`; or else enrol every gateway again.",
            file=sys.stderr,
        )
    return 0


def _tell_of_assignments(settings: Settings) -> None:
    with Stores.open(settings) as stores, stores.database.read() as db:
        unconfirmed = confirmation.count(db)
    print(confirmation.notice(unconfirmed) if unconfirmed else "No assignment was open.")
