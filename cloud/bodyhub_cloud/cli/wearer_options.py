"""The flags that say who wore the sensors, for the commands that analyse files."""

import argparse
from typing import Any

from bodyhub_cloud.analysis.energy.calibrations import BUILT_IN
from bodyhub_cloud.offline.wearer import VALID_DAY_HOURS


def add_wearer_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `wearer_arguments` reads, except `--tz`, which is for reading files."""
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
        default=VALID_DAY_HOURS,
        metavar="N",
        help="the wear time that makes a day valid (default: %(default)g)",
    )


def wearer_arguments(args: argparse.Namespace) -> dict[str, Any]:
    names = ("weight_kg", "height_cm", "sex", "birth_year", "calibration", "valid_day_hours")
    return {name: getattr(args, name) for name in names}
