"""The flags that say who wore the sensors, for the commands that analyse files."""

import argparse
from datetime import date
from pathlib import Path

from bodyhub_cloud.analysis.energy.calibrations import (
    BUILT_IN,
    MAX_FILE_BYTES,
    choose_calibration,
    parse_calibration,
)
from bodyhub_cloud.analysis.patient import HEIGHT_CM, MASS_KG, PatientFacts, Weight
from bodyhub_cloud.recordings import parse_time_zone
from bodyhub_shared.errors import BodyhubError

_BEFORE_ANY_RECORDING = date(1900, 1, 1)


def add_wearer_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `wearer_facts` reads, except `--tz`, which belongs to reading files."""
    group = parser.add_argument_group("the wearer")
    group.add_argument("--weight-kg", type=float, metavar="N", help="without it, energy is unknown")
    group.add_argument(
        "--height-cm",
        type=float,
        metavar="N",
        help="a BMI of 35 or more selects the obesity calibration",
    )
    group.add_argument("--sex", choices=("female", "male"), help="refines resting energy")
    group.add_argument("--birth-year", type=int, metavar="YEAR", help="refines resting energy")
    group.add_argument(
        "--calibration",
        metavar="NAME|FILE",
        help=f"instead of the choice by BMI: {', '.join(BUILT_IN)}, "
        "or a file from `bodyhub calibrate`",
    )
    group.add_argument(
        "--valid-day-hours",
        type=float,
        default=PatientFacts().valid_day_wear_minutes / 60,
        metavar="N",
        help="the wear time that makes a day valid (default: %(default)g)",
    )


def wearer_facts(args: argparse.Namespace) -> PatientFacts:
    _check("--weight-kg", args.weight_kg, MASS_KG, "the body mass in kilograms")
    _check("--height-cm", args.height_cm, HEIGHT_CM, "the height in centimetres")
    _check("--birth-year", args.birth_year, (1900, 2100), "the year with four digits")
    _check("--valid-day-hours", args.valid_day_hours, (0, 24), "a number of hours")
    name, text = choose_calibration(args.weight_kg, args.height_cm), None
    if args.calibration is not None:
        name, text = read_calibration(args.calibration)
    return PatientFacts(
        time_zone="UTC" if args.tz is None else parse_time_zone(args.tz).key,
        weights=() if args.weight_kg is None else (Weight(_BEFORE_ANY_RECORDING, args.weight_kg),),
        height_cm=args.height_cm,
        sex=args.sex,
        birth_year=args.birth_year,
        calibration=name,
        calibration_json=text,
        valid_day_wear_minutes=round(60 * args.valid_day_hours),
    )


def read_calibration(name_or_path: str) -> tuple[str, str | None]:
    """A calibration's name and, if it is a clinic's own, the checked text of its file."""
    if name_or_path.lower() in BUILT_IN:
        return name_or_path.lower(), None
    path = Path(name_or_path).expanduser()
    if not path.is_file():
        raise BodyhubError(
            f"{name_or_path!r} is neither a built-in calibration nor a file",
            f"Use one of {', '.join(BUILT_IN)}, or the calibration.json of `bodyhub calibrate`.",
        )
    with path.open("rb") as file:
        content = file.read(MAX_FILE_BYTES + 1)
    try:
        return parse_calibration(content).name, content.decode("utf-8-sig")
    except BodyhubError as error:
        raise BodyhubError(f"{path}: {error.cause}", error.remedy) from None


def _check(flag: str, value: float | None, limits: tuple[int, int], wanted: str) -> None:
    if value is not None and not limits[0] <= value <= limits[1]:
        raise BodyhubError(
            f"{flag} {value} is not between {limits[0]} and {limits[1]}", f"Give {wanted}."
        )
