"""`bodyhub intake`: see to the data that ingest could not file."""

import argparse
import sys
from datetime import UTC, datetime

from sqlalchemy import Connection

from bodyhub_cloud.clinic import assignments
from bodyhub_cloud.core import spans
from bodyhub_cloud.core.clock import now_us, to_us
from bodyhub_cloud.core.formats import duration, plural, timestamp
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.fleet import deferrals, kits
from bodyhub_cloud.pipeline.ingest import placing
from bodyhub_cloud.pipeline.ingest.intake import Intake
from bodyhub_cloud.storage.raw import boots, quarantine
from bodyhub_cloud.storage.stores import Stores
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.samples import SECOND_US


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(required=True, metavar="ACTION")
    listing = actions.add_parser("list", help="show what is deferred, quarantined or unplaced")
    listing.set_defaults(action=_list)
    replay = actions.add_parser("replay", help="store the quarantined batches that now can be")
    replay.add_argument("gateway", nargs="?", metavar="GATEWAY", help="default: all")
    replay.set_defaults(action=_replay)
    parsers = {}
    for name, action, summary in (
        ("discard", _discard, "delete a gateway's quarantined messages"),
        ("take-in", _take_in, "keep and confirm deferred batches whose cause will not pass"),
        ("place", _place, "give an unplaced boot its time, or correct that"),
        ("take-back", _place, "make a placed boot unplaced again"),
    ):
        parsers[name] = actions.add_parser(name, help=summary, description=summary)
        parsers[name].add_argument("gateway", metavar="GATEWAY")
        parsers[name].set_defaults(action=action, start=None)
    parsers["take-in"].add_argument("cause", choices=[cause.value for cause in deferrals.Cause])
    for name in ("place", "take-back"):
        parsers[name].add_argument("boot", metavar="BOOT", help="as `list` shows it")
    parsers["place"].add_argument(
        "start",
        type=datetime.fromisoformat,
        metavar="START",
        help="of its first sample, such as 2026-03-02T09:00+01:00; UTC without an offset",
    )
    for name in ("discard", "place", "take-back"):
        parsers[name].add_argument("--yes", action="store_true", help="do it, not just describe it")


def run(args: argparse.Namespace) -> int:
    args.settings = Settings.load()
    with Stores.for_command(args.settings) as stores:
        args.action(stores, args)
    return 0


def _list(stores: Stores, _args: argparse.Namespace) -> None:
    with stores.database.read() as db:
        lines = [
            f"{one.gateway_id}: {'taken in' if one.taken_in else 'deferred'} ({one.cause}). "
            + one.reason
            for one in deferrals.current(db, now_us())
        ]
        for name, count in kits.quarantine_counts(db).items():
            lines.append(f"{name}: {plural(count, 'message')} in quarantine.")
        for name in sorted({*boots.unplaced_counts(db), *boots.gateways_with_placings(db)}):
            for boot in boots.find(db, name):
                start_us, end_us = boot.span
                state = "unplaced" if boot.shift_us is None else f"placed at {timestamp(start_us)}"
                bounds = zip(("after", "before"), boots.bounds(db, boot)[:2], strict=True)
                hints = "".join(f", {word} {timestamp(us)}" for word, us in bounds if us)
                length = duration((end_us - start_us) / SECOND_US)
                lines.append(f"{name}: boot {boot.id} is {state}. It ran {length}{hints}.")
    print("\n".join(lines) or "Nothing is deferred, quarantined or unplaced.")


def _replay(stores: Stores, args: argparse.Namespace) -> None:
    intake = Intake(stores.database, future_limit_s=args.settings.future_limit_s)
    stored, left = intake.replay(args.gateway)
    print(f"Stored {plural(stored, 'batch', 'batches')}. Still in quarantine: {left:,}.")


def _discard(stores: Stores, args: argparse.Namespace) -> None:
    with stores.database.write() as db:
        messages = plural(quarantine.discard(db, args.gateway), "message")
        _require_yes(args, f"This would delete {messages}, of which there is no other copy")
    print(f"Deleted {messages}.")


def _take_in(stores: Stores, args: argparse.Namespace) -> None:
    with stores.database.write() as db:
        deferrals.take_in(db, args.gateway, deferrals.Cause(args.cause))
    print("For a day, such batches are kept and confirmed. `bodyhub intake list` shows where.")


def _place(stores: Stores, args: argparse.Namespace) -> None:
    start = args.start and args.start.replace(tzinfo=args.start.tzinfo or UTC)
    with stores.database.write() as db:
        boot = placing.get(db, args.gateway, args.boot)
        placing.place(db, stores.log, args.gateway, args.boot, start and to_us(start))
        if start:
            print(_wearers(db, boot, to_us(start)), file=sys.stderr)
        days = boot.days * (2 if start and boot.shift_us is not None else 1)
        _require_yes(args, f"This would change up to {days} days of the wearer's log")
    print(f"Placed at {timestamp(start)}." if start else "Taken back. Its samples are kept.")


def _wearers(db: Connection, boot: boots.Boot, start_us: int) -> str:
    span = start_us, start_us + boot.span[1] - boot.span[0]
    uses = assignments.find_assignments(db, sensor_ids=boot.sensor_ids)
    if names := sorted({use.patient_id for use in uses if spans.overlap(use.span, span)}):
        return f"At that time it goes to the log of {' and '.join(names)}."
    return "Warning: nobody had the kit at that time, so it goes to no log. Check the date."


def _require_yes(args: argparse.Namespace, effect: str) -> None:
    """Raised inside a transaction, this undoes it."""
    if not args.yes:
        raise BodyhubError(effect, "Repeat it with --yes.")
