"""Says how many stored days a command will change or hide, before it does."""

import argparse
import sys
from collections.abc import Callable

from sqlalchemy import Connection

from bodyhub_cloud.clinic import impact
from bodyhub_cloud.clinic.impact import Impact
from bodyhub_cloud.storage.stores import Stores
from bodyhub_cloud.storage.work import pending


def add_consent_arguments(parser: argparse.ArgumentParser) -> None:
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument(
        "--dry-run", action="store_true", help="only say how many stored days would change"
    )
    choice.add_argument("--yes", action="store_true", help="do not ask first on a terminal")


def agrees(args: argparse.Namespace, effect: Impact) -> bool:
    """Only a person at a terminal is asked, so a script goes on as it always has."""
    if args.dry_run:
        print(f"{effect} Nothing was changed, as this is a dry run.")
        return False
    if any(effect):
        print(effect, file=sys.stderr)
        if not args.yes and sys.stdin.isatty() and sys.stderr.isatty():
            print("Go on? [y/N] ", end="", file=sys.stderr, flush=True)
            if sys.stdin.readline().strip().lower() not in ("y", "yes"):
                raise KeyboardInterrupt
    return True


def carry_out(
    stores: Stores, args: argparse.Namespace, change: Callable[[Connection], str]
) -> None:
    """Try a change, and once its effect is agreed to, make it and print what it returns."""
    with stores.database.trial() as db, pending.watching(db) as marks:
        change(db)
        effect = impact.assess(db, stores.log, marks)
    if agrees(args, effect):
        with stores.database.write() as db:
            outcome = change(db)
        print(outcome)
