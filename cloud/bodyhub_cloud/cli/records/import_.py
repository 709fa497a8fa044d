"""`bodyhub import`: add recordings to a patient's log."""

import argparse
import sys
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from zoneinfo import ZoneInfo

from sqlalchemy import Connection

from bodyhub_cloud.cli.records.consent import add_consent_arguments, agrees, carry_out
from bodyhub_cloud.clinic import patients
from bodyhub_cloud.clinic.impact import Impact
from bodyhub_cloud.core.clock import to_datetime
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.pipeline.imports import ledger
from bodyhub_cloud.pipeline.imports.importing import DeclinedError, bring_back, import_file
from bodyhub_cloud.pipeline.imports.ledger import Import, State
from bodyhub_cloud.recordings import (
    ReadOptions,
    add_read_arguments,
    open_recording,
    parse_sensor_argument,
    progress_bar,
    read_options,
)
from bodyhub_cloud.recordings.repeats import refuse_repeats
from bodyhub_cloud.storage.stores import Stores
from bodyhub_shared.placements import Placement


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--patient", required=True, metavar="ID", help="see `bodyhub patient list`")
    action = parser.add_mutually_exclusive_group(required=True)
    action.add_argument(
        "--sensor",
        action="append",
        metavar="PLACEMENT=FILE",
        help=f"a recording and where it was worn ({', '.join(Placement)}); may be repeated",
    )
    action.add_argument("--list", action="store_true", help="show the patient's imports")
    action.add_argument("--undo", type=int, metavar="N", help="take import N out of the log")
    action.add_argument("--bring-back", type=int, metavar="N", help="put an undone import back")
    add_consent_arguments(parser)
    add_read_arguments(parser)
    parser.epilog = "--tz defaults to the patient's zone. Importing a file again changes nothing."


def run(args: argparse.Namespace) -> int:
    options, settings = read_options(args), Settings.load()
    sensors = [parse_sensor_argument(text) for text in args.sensor or ()]
    with Stores.for_command(settings) as stores:
        with stores.database.read() as db:
            zone = ZoneInfo(patients.get(db, args.patient).time_zone)
            earlier, undone = (ledger.find(db, args.patient, undone=u) for u in (False, True))
        if args.list:
            print("\n".join(_describe(entry, zone) for entry in earlier) or "No imports.")
            for entry in undone:
                print(f"undone: {_describe(entry, zone)}", file=sys.stderr)
        elif not sensors:
            carry_out(stores, args, lambda db: _undo_or_bring_back(db, args))
        else:
            options = replace(options, time_zone=options.time_zone or zone)
            for _, path in sensors:  # a slip in the last name should not wait for the first file
                open_recording(path, options)
            refuse_repeats([(at, partial(open_recording, path, options)) for at, path in sensors])
            added = [_import(stores, settings, args, *one, options, zone) for one in sensors]
            if any(added):
                print("The workers add it to the log as soon as they are running.")
    return 0


def _undo_or_bring_back(db: Connection, args: argparse.Namespace) -> str:
    if args.undo is None:
        stood = {entry.id for entry in ledger.find(db, args.patient)}
        bring_back(db, args.patient, args.bring_back)
        gone = stood - {entry.id for entry in ledger.find(db, args.patient)}
        told = "".join(f" Import {number} is undone in its place." for number in sorted(gone))
        return f"Import {args.bring_back} is back. The workers add it to the log.{told}"
    ledger.undo(db, args.patient, args.undo)
    return f"Import {args.undo} is undone. The workers take it out of the log."


def _import(
    stores: Stores,
    settings: Settings,
    args: argparse.Namespace,
    placement: Placement,
    path: Path,
    options: ReadOptions,
    zone: ZoneInfo,
) -> bool:
    def approve(outcome: Import, effect: Impact) -> None:
        bar.close()
        for warning in outcome.warnings:
            print(f"warning: {path}: {warning}", file=sys.stderr)
        if not outcome.new_runs:
            print(f"{outcome.file_name} was imported already; nothing changed.")
        if not (outcome.new_runs and agrees(args, effect)):
            raise DeclinedError

    with stores.database.write() as db:
        entry = ledger.start(db, args.patient, placement, path.name)
    with ExitStack() as bar, suppress(DeclinedError):
        progress = bar.enter_context(progress_bar(entry.file_name))
        print(
            _describe(import_file(stores, settings, entry, path, options, progress, approve), zone)
        )
        return True
    return False


def _describe(entry: Import, zone: ZoneInfo) -> str:
    head = f"Import {entry.id}, {entry.file_name} ({entry.placement})"
    if entry.state is not State.DONE or entry.first_us is None or entry.last_us is None:
        return f"{head}: {entry.problem or f'{entry.progress:.0%} read'}"
    first, last = (to_datetime(us).astimezone(zone) for us in (entry.first_us, entry.last_us))
    share = (
        "" if entry.new_runs == entry.runs else f", {entry.new_runs / entry.runs:.0%} of them new"
    )
    return (
        f"{head}: {entry.format}, {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} {zone}, "
        f"{entry.samples:,} samples{share}"
    )
