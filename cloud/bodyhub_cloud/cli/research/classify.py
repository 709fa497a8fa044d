"""`bodyhub classify`: recordings in, a daily profile out."""

import argparse
import json
import sys
from pathlib import Path

from bodyhub_cloud.cli.wearer_options import add_wearer_arguments, wearer_arguments
from bodyhub_cloud.offline.api import classify
from bodyhub_cloud.offline.results import check_output
from bodyhub_cloud.offline.wording import keeping_flags
from bodyhub_cloud.recordings import add_read_arguments, parse_sensor_argument, progress_bar
from bodyhub_cloud.recordings.options import OPTION_NAMES
from bodyhub_shared.placements import Placement


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--sensor",
        action="append",
        required=True,
        metavar="PLACEMENT=FILE",
        help=f"a recording and where it was worn ({', '.join(Placement)}); may be repeated",
    )
    parser.add_argument("--epochs", type=Path, metavar="OUT.csv", help="write every 5 s epoch")
    parser.add_argument(
        "--details",
        action="store_true",
        help="add each epoch's method, signal quality, site and counts to --epochs",
    )
    parser.add_argument("--json", action="store_true", help="print JSON instead of tables")
    parser.add_argument(
        "--models", type=Path, metavar="FOLDER", help="models from `bodyhub train` to use"
    )
    add_wearer_arguments(parser)
    add_read_arguments(parser)


def run(args: argparse.Namespace) -> int:
    sensors = [parse_sensor_argument(text) for text in args.sensor]
    if args.epochs:
        check_output(args.epochs, [path for _, path in sensors])
    flags = wearer_arguments(args) | {name: getattr(args, name) for name in OPTION_NAMES}
    with keeping_flags():
        with progress_bar("Classifying") as progress:
            profile = classify(sensors, models=args.models, progress=progress, **flags)
        if args.epochs:
            profile.write_epochs(args.epochs, details=args.details)
        print(json.dumps(profile.to_dict(), indent=2, allow_nan=False) if args.json else profile)
    for warning in () if args.json else profile.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    return 0
