"""`bodyhub import`: add recordings to a patient's log."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path
from zoneinfo import ZoneInfo

from bodyhub_cloud.clinic import patients
from bodyhub_cloud.core.clock import to_datetime
from bodyhub_cloud.core.settings import Settings
from bodyhub_cloud.pipeline.imports import ledger
from bodyhub_cloud.pipeline.imports.importing import import_file
from bodyhub_cloud.pipeline.imports.ledger import Import, State
from bodyhub_cloud.recordings import (
    ReadOptions,
    add_read_arguments,
    open_recording,
    parse_sensor_argument,
    progress_bar,
    read_options,
)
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
    action.add_argument("--undo", type=int, metavar="N", help="take back what import N added")
    add_read_arguments(parser)
    parser.epilog = "--tz defaults to the patient's zone. Importing a file again changes nothing."


def run(args: argparse.Namespace) -> int:
    options, settings = read_options(args), Settings.load()
    sensors = [parse_sensor_argument(text) for text in args.sensor or ()]
    with Stores.for_command(settings) as stores:
        with stores.database.read() as db:
            zone = ZoneInfo(patients.get(db, args.patient).time_zone)
            earlier = ledger.find(db, args.patient) if args.list else []
        if args.list:
            print("\n".join(_describe(entry, zone) for entry in earlier) or "No imports.")
        elif args.undo is not None:
            with stores.database.write() as db:
                ledger.undo(db, args.patient, args.undo)
            print(f"Import {args.undo} is undone. The workers take it out of the log.")
        else:
            options = replace(options, time_zone=options.time_zone or zone)
            for _, path in sensors:  # a slip in the last name should not wait for the first file
                open_recording(path, options)
            entries = [
                _import(stores, settings, args.patient, *one, options, zone) for one in sensors
            ]
            if any(entry.new_runs for entry in entries):
                print("The workers add it to the log as soon as they are running.")
    return 0


def _import(
    stores: Stores,
    settings: Settings,
    patient_id: str,
    placement: Placement,
    path: Path,
    options: ReadOptions,
    zone: ZoneInfo,
) -> Import:
    with stores.database.write() as db:
        entry = ledger.start(db, patient_id, placement, path.name)
    with progress_bar(entry.file_name) as progress:
        entry = import_file(stores, settings, entry, path, options, progress)
    for warning in entry.warnings:
        print(f"warning: {path}: {warning}", file=sys.stderr)
    if entry.new_runs:
        print(_describe(entry, zone))
    else:
        with stores.database.write() as db:
            ledger.undo(db, patient_id, entry.id)  # it added nothing but this record
        print(f"{entry.file_name} was imported already; nothing changed.")
    return entry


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
