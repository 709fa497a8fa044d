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
    parser.add_argument(
        "--dry-run", action="store_true", help="only say how many stored days would change"
    )


def agrees(args: argparse.Namespace, effect: Impact) -> bool:
    """Nobody is asked: a script that is run from a terminal would wait for ever."""
    if args.dry_run:
        print(f"{effect} Nothing was changed, as this is a dry run.")
        return False
    if any(effect):
        print(effect, file=sys.stderr)
    return True


def warn(args: argparse.Namespace, text: str) -> None:
    """Once, though `carry_out` makes each change twice."""
    if text not in (told := vars(args).setdefault("warnings", set())):
        told.add(text)
        print(f"Warning: {text}", file=sys.stderr)


def carry_out(
    stores: Stores, args: argparse.Namespace, change: Callable[[Connection], str]
) -> None:
    """Try a change, tell its effect, then make it and print what it returns."""
    with stores.database.trial() as db, pending.watching(db) as marks:
        change(db)
        effect = impact.assess(db, stores.log, marks)
    if agrees(args, effect):
        with stores.database.write() as db:
            outcome = change(db)
        print(outcome)
