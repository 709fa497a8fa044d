"""`bodyhub classify`: recordings in, a daily profile out."""

import argparse
import json
import sys
from collections.abc import Iterator, Sequence
from datetime import timedelta
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from bodyhub_cloud.analysis.energy.calibrations import calibration_of
from bodyhub_cloud.analysis.log_rows import Rows
from bodyhub_cloud.analysis.patient import PatientFacts
from bodyhub_cloud.analysis.profile.cautions import energy_cautions, epoch_cautions, sensor_cautions
from bodyhub_cloud.analysis.profile.days import profile_day
from bodyhub_cloud.analysis.profile.export import days_json, summary_json, write_epochs_csv
from bodyhub_cloud.analysis.profile.trends import summarise_by
from bodyhub_cloud.analysis.recognition import Recogniser
from bodyhub_cloud.cli.wearer_options import add_wearer_arguments, wearer_facts
from bodyhub_cloud.core.local_days import date_of_key
from bodyhub_cloud.offline.feeding import Profile, Source, profile_recordings
from bodyhub_cloud.recordings import (
    Recording,
    add_read_arguments,
    open_recording,
    parse_sensor_argument,
    progress_bar,
    read_options,
)
from bodyhub_shared.errors import BodyhubError
from bodyhub_shared.placements import Placement

LISTED_GAP_DAYS = 14  # days without data are listed, up to so many in a row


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
    patient, options = wearer_facts(args), read_options(args)
    sensors = [parse_sensor_argument(text) for text in args.sensor]
    recordings = [open_recording(path, options) for _, path in sensors]
    if args.epochs:
        check_output(args.epochs, [path for _, path in sensors])
    recogniser = Recogniser.load(args.models)
    profile = _analyse(sensors, recordings, patient, recogniser)

    warnings = [warning for recording in recordings for warning in recording.warnings]
    for (_, path), sensor in zip(sensors, profile.sensors, strict=True):
        cautions = sensor_cautions(sensor.minutes, sensor.periods, patient.time_zone)
        warnings += [f"{path}: {caution}" for caution in cautions]
    warnings += epoch_cautions(profile.epochs, recogniser)
    warnings += energy_cautions(profile.epochs, patient)
    warnings += _usage_warnings(args, profile)

    if args.epochs:
        with args.epochs.open("w", encoding="utf-8", newline="") as out:
            write_epochs_csv(profile.epochs, out, details=args.details)
    _print(_with_empty_days(profile, patient), warnings, patient, as_json=args.json)
    return 0


def check_output(path: Path, inputs: Sequence[Path]) -> None:
    """Fail before the long work, and never write over a recording."""
    if path.is_dir() or not path.parent.is_dir():
        cause = "this is a folder" if path.is_dir() else "its folder does not exist"
        raise BodyhubError(f"{path}: {cause}", "Give --epochs a file in an existing folder.")
    if path.exists() and any(path.samefile(recording) for recording in inputs):
        raise BodyhubError(f"{path}: this is a recording being read", "Give --epochs another name.")


def _analyse(
    sensors: Sequence[tuple[Placement, Path]],
    recordings: Sequence[Recording],
    patient: PatientFacts,
    recogniser: Recogniser,
) -> Profile:
    shares = [0.0] * len(recordings)
    with progress_bar("Classifying") as progress:

        def report(index: int, share: float) -> None:
            shares[index] = share
            progress(sum(shares) / len(shares))

        sources = [
            Source(placement, recordings[index].runs(partial(report, index)))
            for index, (placement, _) in enumerate(sensors)
        ]
        return profile_recordings(sources, patient, recogniser)


def _usage_warnings(args: argparse.Namespace, profile: Profile) -> Iterator[str]:
    if args.weight_kg is not None and args.height_cm is None and args.calibration is None:
        yield "Without --height-cm the BMI is unknown, so the general calibration is used."
    if args.weight_kg is None and args.height_cm is not None:
        yield "Without --weight-kg, energy and the BMI are unknown."
    for one, other in pairwise(profile.sensors):
        shared = np.intersect1d(one.minutes["time_us"], other.minutes["time_us"])
        if one.placement != other.placement and not len(shared):
            yield (
                f"The {one.placement} and {other.placement} recordings share no time, so each is "
                "analysed alone. If they were worn together, check their clocks."
            )
    for before, after in pairwise(map(date_of_key, profile.days["time_us"])):
        if (after - before).days - 1 > LISTED_GAP_DAYS:
            yield f"There is no data between {before} and {after}; those days are not listed."


def _with_empty_days(profile: Profile, patient: PatientFacts) -> Rows:
    empty = [
        profile_day(profile.minutes, before + timedelta(offset), patient)
        for before, after in pairwise(map(date_of_key, profile.days["time_us"]))
        if (after - before).days - 1 <= LISTED_GAP_DAYS
        for offset in range(1, (after - before).days)
    ]
    days = np.concatenate([profile.days, *empty])
    return days[days["time_us"].argsort()]


def _print(days: Rows, warnings: list[str], patient: PatientFacts, *, as_json: bool) -> None:
    if as_json:
        result = days_json(days, warnings, patient.time_zone)
        result["weeks"] = [summary_json(week) for week in summarise_by(days, "week")]
        result["calibration"] = calibration_of(patient).name
        print(json.dumps(result, indent=2, allow_nan=False))
        return
    from bodyhub_cloud.offline.summary_text import profile_text

    print(profile_text(days, patient))
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)
